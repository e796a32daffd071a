"""A linear system as a function of a model's parameters, and its derivatives in them.

Autodiff sees as little as it can, since the host must compile all that it sees. It does not see
the checks on the model, nor the solve for a stationary start P = F P Fᵀ + Q. In place of that it
sees one round of the recursion from the known P, and the implicit function theorem does the rest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from estimax._jax.derivatives import sparse_jacobian
from estimax._jax.namespace import is_host, xp
from estimax._jax.padding import pad_rows, rows_of
from estimax._jax.programs import compiled_hastily
from estimax._linalg.lyapunov import solve_lyapunov
from estimax._types import Flag, Integer, Matrix, Vector
from estimax.kalman._likelihood.score import contract
from estimax.kalman._recursion.system import System


class Family(NamedTuple):
    """The `StateSpace` that `build` gives, with data. On the host `build` must be a pytree."""

    build: Callable[[Vector], Any]
    y: Array
    length: Integer | None

    def __call__(self, z: Vector) -> tuple[System, Integer]:
        """The system and its status."""
        return self.build(z)._system(self.y, self.length)


class _Near(NamedTuple):
    """A family around a point at which it has been checked and its start solved for."""

    family: Family
    at: Vector
    valid: Flag
    P0: Matrix | None  # if it is stationary
    P0_slope: Array | None = None

    def __call__(self, z: Vector) -> System:
        (build, y, length), P0 = self.family, self.P0
        if P0 is not None and self.P0_slope is not None:
            P0 = P0 + (self.P0_slope * (z - self.at)[None, None]).sum(2)
        return build(z)._system_near(y, length, self.valid, P0)


@compiled_hastily
def _slopes(near: _Near) -> System:
    return sparse_jacobian(near.__call__, near.at)[1]


@compiled_hastily
def _bending(near: _Near, score: System) -> Matrix:
    return jax.hessian(lambda z: contract(score, near(z)))(near.at)


class Linearised(NamedTuple):
    """A family at one point. On the host, the system and its slopes have no padding."""

    system: System
    status: Integer
    slopes: System  # None for the fields that stay put
    near: _Near
    settling: Matrix | None  # the F of a stationary start

    def bending(self, score: System) -> Matrix:
        """The Hessian that comes from the fields not being linear in the parameters, given the
        gradient in the fields."""
        rows = len(self.near.family.y) * self.system.stride
        score = score.replace(varying=pad_rows(score.varying, rows, 0))
        if self.settling is not None:
            score = score.replace(P0=solve_lyapunov(self.settling.T, score.P0))
        return _bending(self.near, score)


def linearise(family: Family, at: Vector) -> Linearised:
    """The system at this point, and the slopes of its fields."""
    model = family.build(at)
    system, status = model._system(family.y, family.length)
    near = _Near(family, at, status == 0, system.P0 if model._stationary else None)
    slopes, settling = _slopes(near), None
    if model._stationary and slopes.P0 is not None:
        F = model._settling(model._dynamics(None))[0]
        settling = xp.where(near.valid, F, 0).astype(system.P0.dtype)
        slopes = slopes.replace(P0=solve_lyapunov(settling[..., None], slopes.P0))
        near = near._replace(P0_slope=slopes.P0)
    if is_host():
        system = system.unpadded()
        slopes = slopes.replace(varying=rows_of(slopes.varying, 0, system.rows))
    return Linearised(system, status, slopes, near, settling)
