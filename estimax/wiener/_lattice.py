"""Levinson's recursion (1947), on which every Toeplitz routine rests: O(N²) time and O(N) memory.

The backward predictors b satisfy T⁻¹ = Σ b bᴴ / error over the orders, so each routine
accumulates its own sum as the orders go by.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from estimax._checks.arrays import all_finite
from estimax._jax import scans
from estimax._jax.derivatives import divide
from estimax._jax.namespace import xp
from estimax._jax.padding import pad, room_for
from estimax._linalg.small import abs2, eps, or_one
from estimax._types import Integer, Scalar, Vector
from estimax.results._rounding import MOST_CHANGE
from estimax.results._status import Status, first_failure, inherited

_ROUNDINGS = 2  # in each lag, as the recursion leaves them


class Order(NamedTuple):
    """The prediction-error filters of one order, padded with zeros."""

    forward: Vector
    backward: Vector
    error: Scalar
    reflection: Scalar  # the coefficient that led here; zero at order 0
    weight: Scalar  # 1 / error, or zero once the signal is perfectly predictable


def turn(forward: Vector, backward: Vector, reflection: Scalar) -> tuple[Vector, Vector]:
    """One lattice stage, applied to the filters or to their convolution with anything."""
    delayed = xp.concatenate([xp.zeros_like(backward[:1]), backward[:-1]])
    return forward - reflection * delayed, delayed - reflection.conj() * forward


Visit = Callable[[Any, Any, Order, Array], tuple[Any, Any]]
"""Like a scan's body: from what it is given, its carry, an order and its index."""


def roomy(x: Vector, length: int) -> Vector:
    """A vector as `recurse` holds them for `length` lags. The host pads it with zeros."""
    return pad(x, room_for(length) + len(x) - length, 0)


def _weight(error: Scalar, floor: Scalar) -> Scalar:
    return xp.where(error > floor, divide(xp.ones_like(error), or_one(error)), 0)


def _step(given: tuple[Any, ...], state: tuple[Order, Any], index: Array) -> tuple[Any, Any]:
    (later, floor, top, visit, extra), (order, carry) = given, state
    carry, output = (carry, None) if visit is None else visit(extra, carry, order, index)
    miss = (order.backward.conj() * later).sum()
    reflection = xp.where(index < top, miss * order.weight, 0)
    error = order.error * (1 - abs2(reflection))
    forward, backward = turn(order.forward, order.backward, reflection)
    following = Order(forward, backward, error, reflection, _weight(error, floor))
    # In a valid sequence no correlation exceeds the error variance that is left.
    broken = (index < top) & (xp.abs(miss) > order.error + 1e3 * floor)
    return (following, carry), (reflection, broken, output)


def recurse(
    r: Vector, level: Any, visit: Visit | None = None, given: Any = None, carry: Any = None
) -> tuple[Order, Vector, Integer, Any, Any]:
    """Run through orders 0 to len(r) - 1, visiting each. The filters are `roomy`.

    `level` is the rounding of r. Returns the last order, the reflection coefficients, the status,
    and the visits' two results.
    """
    size, sound = len(r), all_finite(r) & (r[0].real >= 0)
    r = roomy(xp.where(sound, r, 0), size)
    floor, unit = (
        8 * xp.maximum(level, eps(r)).astype(r.real.dtype) * r[0].real,
        (xp.arange(len(r)) == 0).astype(r.dtype),
    )
    first = Order(unit, unit, r[0].real, 0 * r[0], _weight(r[0].real, floor))
    given = pad(r[1:], len(r), 0), floor, np.int32(size - 1), visit, given
    # Without a visit the last order needs no step of its own, but a scan needs one row.
    orders = xp.arange(max(size - (visit is None), 1), dtype=np.int32)
    (last, carry), (reflections, broken, outputs) = scans.scan(_step, given, (first, carry), orders)
    status = first_failure(
        (~sound | broken.any(), Status.INVALID_INPUT), (last.weight == 0, Status.SINGULAR)
    )
    return last, reflections[: size - 1], status, carry, outputs


def wobble(last: Order, r: Vector) -> Scalar:
    """How far the arithmetic's rounding may move the last error variance."""
    return xp.stop_gradient(_ROUNDINGS * eps(r) * r[0].real * abs2(last.forward).sum())


def _accumulate(
    b: Vector, carry: tuple[Vector, Scalar], order: Order, _: Array
) -> tuple[Any, None]:
    overlap = (order.backward.conj() * b).sum()
    share = overlap * order.weight
    return (carry[0] + share * order.backward, carry[1] + (share * overlap.conj()).real), None


class Solved(NamedTuple):
    x: Vector  # T⁻¹ b
    form: Scalar  # bᴴ T⁻¹ b
    form_error: Scalar
    status: Integer


def solve(r: Vector, b: Vector, level: Any) -> Solved:
    """For the Hermitian Toeplitz T with first column r."""
    safe = roomy(xp.where(xp.isfinite(b), b, 0), len(b))
    start = xp.zeros_like(safe), xp.zeros((), b.real.dtype)
    last, _, status, (x, form), _ = recurse(r, level, _accumulate, safe, start)
    status = first_failure(
        (~all_finite(b), Status.INVALID_INPUT),
        inherited(status),
        (wobble(last, r) > MOST_CHANGE * last.error, Status.INACCURATE),
    )
    error = _ROUNDINGS * eps(r) * (form + r[0].real * abs2(x).sum())
    return Solved(x[: len(b)], form, xp.stop_gradient(error), status)
