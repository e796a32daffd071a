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
from estimax._jax.namespace import by_driver, xp
from estimax._jax.padding import pad_rows, rows_of
from estimax._jax.programs import compiled_hastily
from estimax._linalg.lyapunov import solve_lyapunov
from estimax._linalg.small import adjoint, einsum, mm
from estimax._types import Flag, Integer, Matrix, Scalar, Vector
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


_Parts = tuple[System, _Settling]
_Entries = tuple[Any, ...]


def _entries(system: System, settling: _Settling) -> _Entries:
    """All that may move, in an order that a system shares with a gradient in it."""
    return (*system.constant, *system.varying, system.m0, system.P0, *settling)


class _Near(NamedTuple):
    """A family around a point at which it has been checked and its start solved for."""

    family: Family
    at: Vector
    valid: Flag | None  # the host has no other lanes to keep NaN from, and gives None
    P0: Matrix | None  # if it is stationary

    def __call__(self, z: Vector) -> _Parts:
        build, y, length = self.family
        system, settling = build(z)._system_near(y, length, self.valid, self.P0)
        return system, _Settling(*settling)


@compiled_hastily
def _slopes(near: _Near) -> _Parts:
    return sparse_jacobian(near.__call__, near.at)[1]


@compiled_hastily
def _bending(near: _Near, score: _Entries, with_slopes: bool) -> tuple[Matrix | None, Any]:
    """The Hessian of the entries, weighted by this score; None if they are linear. It finds their
    slopes on the way."""

    def total(z: Vector) -> tuple[Scalar, _Parts | None]:
        pairs = zip(score, _entries(*(parts := near(z))), strict=True)
        terms = ((a * b).sum() for a, b in pairs if a is not None)
        return sum(terms, xp.zeros((), z.dtype)), parts if with_slopes else None

    return sparse_jacobian(jax.grad(total, has_aux=True), near.at)[1]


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

    def pulled_back(self, score: Matrix, slope: Array) -> tuple[_Settling, Matrix | None]:
        """From a gradient in P: those in F and Q, and any Hessian if these two were linear."""
        weight = solve_lyapunov(self.F.T, score)
        if self.slopes.F is None:
            return _Settling(None, weight), None
        pulled = 2 * mm(weight[..., None], self.slopes.F)
        moved = mm(self.F[..., None], slope) + mm(self.slopes.F, self.P[..., None]) / 2
        half = einsum("abi,abj->ij", pulled, moved)
        return _Settling(2 * mm(weight, mm(self.F, self.P)), weight), half + half.T


class Linearised(NamedTuple):
    """A family at one point. On the host, the system and its slopes have no padding."""

    system: System
    status: Integer
    slopes: System  # None for the fields that stay put
    near: _Near
    start: _Start | None
    blank: _Entries | None  # the score of zeros with which `_bending` gave the slopes, if it did

    def bending(self, score: System) -> Matrix:
        """The Hessian that comes from the fields not being linear in the parameters, given the
        gradient in the fields."""
        rows, at = len(self.near.family.y) * self.system.stride, self.near.at
        by_start, products = _Settling(), None
        if self.start is not None:
            by_start, products = self.start.pulled_back(score.P0, self.slopes.P0)
        entries = _entries(score.replace(varying=pad_rows(score.varying, rows, 0)), by_start)
        if self.blank is not None:
            entries = tuple(b if a is None else a for a, b in zip(entries, self.blank, strict=True))
        terms = _bending(self.near, entries, self.blank is not None)[0], products
        return sum(jax.tree.leaves(terms), xp.zeros((len(at), len(at)), at.dtype))


def linearise(family: Family, at: Vector, will_bend: bool = False) -> Linearised:
    """The system at this point, and the slopes of its fields.

    If its `bending` will be wanted too, the host compiles one program for both. That finds the
    Hessian twice, which is too dear only for a model with per-step fields.
    """
    model = family.build(at)
    system, status = model._system(family.y, family.length)
    valid, start, blank = status == 0, None, None
    near = _Near(family, at, by_driver(None, valid), system.P0 if model._stationary else None)
    if by_driver(will_bend and not model._per_step(), False):
        blank = jax.tree.map(xp.zeros_like, _entries(system, _Settling(near.P0, near.P0)))
    slopes, settling = _slopes(near) if blank is None else _bending(near, blank, True)[1]
    if jax.tree.leaves(settling):
        F = xp.where(valid, model._settling(model._dynamics(None))[0], 0)
        start = _Start(F.astype(system.P0.dtype), system.P0, settling)
        slopes = slopes.replace(P0=start.slope())
    system = system.unpadded()
    slopes = slopes.replace(varying=rows_of(slopes.varying, 0, system.rows))
    return Linearised(system, status, slopes, near, start, blank)
