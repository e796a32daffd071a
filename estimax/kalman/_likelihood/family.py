"""A linear system as a function of a model's parameters, and its derivatives in them.

Autodiff sees as little as it can, since the host must compile all that it sees. It does not see
the checks on the model, nor a stationary start P = F P Fᵀ + Q. The derivatives of that P follow
from those of F and Q, by the implicit function theorem.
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
from estimax._linalg.small import adjoint, einsum, mm
from estimax._types import Flag, Integer, Matrix, Scalar, Vector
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


class _Settling(NamedTuple):
    """The matrices of a stationary start; or their slopes, with None for one that stays put."""

    F: Any = None
    Q: Any = None


class _Near(NamedTuple):
    """A family around a point at which it has been checked and its start solved for."""

    family: Family
    at: Vector
    valid: Flag | None  # the host has no other lanes to keep NaN from, and gives None
    P0: Matrix | None  # if it is stationary

    def __call__(self, z: Vector) -> tuple[System, _Settling]:
        build, y, length = self.family
        system, settling = build(z)._system_near(y, length, self.valid, self.P0)
        return system, _Settling(*settling)


@compiled_hastily
def _slopes(near: _Near) -> tuple[System, _Settling]:
    return sparse_jacobian(near.__call__, near.at)[1]


@compiled_hastily
def _bending(near: _Near, score: System, by_start: _Settling) -> Matrix:
    def total(z: Vector) -> Scalar:
        system, settling = near(z)
        pairs = zip(by_start, settling, strict=True)
        return sum(((a * b).sum() for a, b in pairs if a is not None), contract(score, system))

    return jax.hessian(total)(near.at)


class _Start(NamedTuple):
    """A stationary start that moves. Slopes have the parameters on their last axis."""

    F: Matrix
    P: Matrix
    slopes: _Settling

    def slope(self) -> Array:
        """Of P."""
        (F, P), push = (self.F[..., None], self.P[..., None]), self.slopes.Q
        if self.slopes.F is not None:
            half = mm(self.slopes.F, mm(P, adjoint(F)))
            push = half + adjoint(half) + (0 if push is None else push)
        return solve_lyapunov(F, push)

    def pulled_back(self, score: Matrix, slope: Array) -> tuple[_Settling, Any]:
        """From a gradient in P: those in F and Q, and the Hessian if these two were linear."""
        weight = solve_lyapunov(self.F.T, score)
        by_Q = None if self.slopes.Q is None else weight
        if self.slopes.F is None:
            return _Settling(None, by_Q), 0
        pulled = 2 * mm(weight[..., None], self.slopes.F)
        moved = mm(self.F[..., None], slope) + mm(self.slopes.F, self.P[..., None]) / 2
        half = einsum("abi,abj->ij", pulled, moved)
        return _Settling(2 * mm(weight, mm(self.F, self.P)), by_Q), half + half.T


class Linearised(NamedTuple):
    """A family at one point. On the host, the system and its slopes have no padding."""

    system: System
    status: Integer
    slopes: System  # None for the fields that stay put
    near: _Near
    start: _Start | None

    def bending(self, score: System) -> Matrix:
        """The Hessian that comes from the fields not being linear in the parameters, given the
        gradient in the fields."""
        rows = len(self.near.family.y) * self.system.stride
        score = score.replace(varying=pad_rows(score.varying, rows, 0))
        if self.start is None:
            return _bending(self.near, score, _Settling())
        by_start, products = self.start.pulled_back(score.P0, self.slopes.P0)
        return _bending(self.near, score.replace(P0=None), by_start) + products


def linearise(family: Family, at: Vector) -> Linearised:
    """The system at this point, and the slopes of its fields."""
    model = family.build(at)
    system, status = model._system(family.y, family.length)
    valid, start = status == 0, None
    near = _Near(family, at, None if is_host() else valid, system.P0 if model._stationary else None)
    slopes, settling = _slopes(near)
    if jax.tree.leaves(settling):
        F = xp.where(valid, model._settling(model._dynamics(None))[0], 0)
        start = _Start(F.astype(system.P0.dtype), system.P0, settling)
        slopes = slopes.replace(P0=start.slope())
    if is_host():
        system = system.unpadded()
        slopes = slopes.replace(varying=rows_of(slopes.varying, 0, system.rows))
    return Linearised(system, status, slopes, near, start)
