"""Levinson's recursion, on which every Toeplitz routine rests: O(N²) time and O(N) memory.

The backward predictors b satisfy T⁻¹ = Σ b bᴴ / error over the orders, so each routine
accumulates its own sum as the orders go by.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from estimax._checks.arrays import all_finite
from estimax._linalg.derivatives import divide
from estimax._linalg.small import abs2, eps, or_one
from estimax._types import Integer, Scalar, Vector
from estimax.results._status import Status, first_failure


class Order(NamedTuple):
    """The prediction-error filters of one order, padded with zeros."""

    forward: Vector
    backward: Vector
    error: Scalar
    reflection: Scalar  # the coefficient that led here; zero at order 0
    weight: Scalar  # 1 / error, or zero once the signal is perfectly predictable


def turn(forward: Vector, backward: Vector, reflection: Scalar) -> tuple[Vector, Vector]:
    """One lattice stage, applied to the filters or to their convolution with anything."""
    delayed = jnp.concatenate([jnp.zeros_like(backward[:1]), backward[:-1]])
    return forward - reflection * delayed, delayed - reflection.conj() * forward


def recurse(
    r: Vector,
    visit: Callable[[Any, Order, Array], tuple[Any, Any]] | None = None,
    carry: Any = None,
) -> tuple[Order, Vector, Integer, Any, Any]:
    """Run through orders 0 to len(r) - 1, calling `visit(carry, order, index)` like a scan's body.

    Returns the last order, the reflection coefficients, the status, and the scan's two results.
    """
    sound = all_finite(r) & (r[0].real >= 0)
    r = jnp.where(sound, r, 0)
    floor, later = 8 * eps(r) * r[0].real, jnp.append(r[1:], 0)
    weigh = lambda error: jnp.where(error > floor, divide(jnp.ones_like(error), or_one(error)), 0)

    def step(state: tuple[Order, Any], index: Array) -> tuple[tuple[Order, Any], Any]:
        order, carry = state
        carry, output = (carry, None) if visit is None else visit(carry, order, index)
        miss = (order.backward.conj() * later).sum()
        reflection = jnp.where(index < len(r) - 1, miss * order.weight, 0)
        error = order.error * (1 - abs2(reflection))
        following = Order(
            *turn(order.forward, order.backward, reflection), error, reflection, weigh(error)
        )  # type: ignore[call-arg]
        # In a valid sequence no correlation exceeds the error variance that is left.
        broken = (index < len(r) - 1) & (jnp.abs(miss) > order.error + 1e3 * floor)
        return (following, carry), (reflection, broken, output)

    unit = (jnp.arange(len(r)) == 0).astype(r.dtype)
    first = Order(unit, unit, r[0].real, 0 * r[0], weigh(r[0].real))
    (last, carry), (reflections, broken, outputs) = lax.scan(
        step, (first, carry), jnp.arange(len(r) - (visit is None))
    )
    status = first_failure(
        (~sound | broken.any(), Status.INVALID_INPUT), (last.weight == 0, Status.SINGULAR)
    )
    return last, reflections[: len(r) - 1], status, carry, outputs


def solve(r: Vector, b: Vector) -> tuple[Vector, Scalar, Integer]:
    """T⁻¹ b, bᴴ T⁻¹ b and the status, for the Hermitian Toeplitz T with first column r."""

    def visit(carry: tuple[Vector, Scalar], order: Order, _: Array) -> tuple[Any, None]:
        overlap = (order.backward.conj() * safe).sum()
        share = overlap * order.weight
        return (carry[0] + share * order.backward, carry[1] + (share * overlap.conj()).real), None

    safe = jnp.where(jnp.isfinite(b), b, 0)
    _, _, status, (x, form), _ = recurse(r, visit, (jnp.zeros_like(b), jnp.zeros((), b.real.dtype)))
    return x, form, jnp.where(all_finite(b), status, jnp.int32(Status.INVALID_INPUT))
