"""Levenberg-Marquardt and Gauss-Newton steps for the shared loop.

Damping is scaled by the Jacobian's columns, so units do not matter. Geodesic acceleration
(Transtrum and Sethna) follows curved valleys, and refuses the leaps onto a plateau that strand
plain Levenberg-Marquardt.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from estimax._checks.arrays import all_finite
from estimax._linalg import columns
from estimax._linalg.factor import solve_lower, solve_upper
from estimax._linalg.small import abs2, eps, norm, or_one
from estimax._types import Matrix, Scalar, Vector
from estimax.fit._loop import Search, begin, iterate, outcome, snap, tolerances
from estimax.fit._sprint import sprint
from estimax.params._layout import Layout


class Memory(NamedTuple):
    """What one iteration leaves for the next."""

    damping: Scalar  # for Gauss-Newton, the factor by which the step is shortened
    growth: Scalar  # the factor by which the next refusal raises the damping
    scale: Vector  # of each column: it rises at once and falls by halves
    decrement: Scalar
    curvature: Vector


def _damped(lower: Matrix, projected: Vector, ridge: Vector) -> tuple[Matrix, Vector]:
    """The factor and the reduced residual with rows `ridge` appended to the Jacobian."""
    p = len(ridge)
    extra = jnp.eye(p + 1, p, dtype=ridge.dtype) * ridge[None]
    both = columns.reduce(
        [jnp.concatenate([row, extra[j]]) for j, row in enumerate([*lower, projected])]
    )
    return both[:p, :p], both[p, :p]


def marquardt(
    residual: Callable[[Vector], Vector],
    layout: Layout,
    start: Vector,
    *,
    max_steps: int,
    rounding: Scalar,
    unit: Callable[[Scalar], Any],
    damped: bool = True,
) -> Search:
    """Minimise |residual|²/2 over search coordinates.

    Args:
        residual: A function of the free scalars.
        rounding: The length of the residual's rounding error.
        unit: From the objective's value, how much of it makes one unit of log-likelihood.
    """
    (tight, loose), p, tiny = tolerances(start), len(start), eps(start)
    at = lambda u: residual(layout.decode(u))

    def bend(u: Vector, r: Vector) -> Vector:
        """The curvature that the chart adds, which is all there is near a limit."""
        if not layout.restricted:
            return jnp.zeros_like(u)
        second = lambda d: jax.jvp(lambda u: jax.jvp(layout.decode, (u,), (d,))[1], (u,), (d,))[1]
        pull = lambda d: (r * jax.jvp(residual, (layout.decode(u),), (second(d),))[1]).sum()
        return jax.vmap(pull)(jnp.eye(p, dtype=u.dtype))

    def step(search: Search) -> Search:
        u, past = search.u, search.memory
        r, slopes = columns.slopes(at, u)
        both = columns.reduce([*slopes, r])
        squares, bending = abs2(both[:p]).sum(1), bend(u, r)
        bending = jnp.where(jnp.abs(bending) > squares / 4, bending, 0)
        lengths = jnp.sqrt(squares + jnp.abs(bending))
        scale = or_one(jnp.maximum(lengths, past.scale))
        lower, projected, value = both[:p, :p] / scale[:, None], both[p, :p], abs2(r).sum() / 2
        finite, size = all_finite(both), unit(value)
        floor = jnp.hypot(jnp.sqrt(jnp.abs(bending)), 64 * tiny * or_one(lengths)) / scale
        damping = past.damping if damped else 0
        ridge = jnp.sqrt(floor**2 + damping)
        whole, towards = _damped(lower, projected, floor)
        factor, pull = _damped(lower, projected, ridge) if damped else (whole, towards)
        full, move = -solve_upper(whole.T, towards), -solve_upper(factor.T, pull)

        reach = norm(towards)
        decrement = reach / jnp.sqrt(size)
        # On a limit that it ought to leave, a coordinate has no slope: push it off.
        trapped = -bending > 1e3 * squares
        noise = rounding + 4 * tiny * norm(lengths * u)
        close = (decrement < loose) | (reach <= 8 * noise)
        converged = (
            (decrement <= 4 * tight) | (reach <= noise) | (close & (decrement >= past.decrement))
        )
        # The step about to be taken will shrink the distance as much as the last one did.
        converged |= (
            jnp.isfinite(past.decrement) & (decrement**2 <= 4 * tight * past.decrement) & close
        )
        converged &= ~trapped.any()
        kick = jnp.where(trapped, jnp.sqrt(value / (1 + past.damping) / or_one(-bending)) / 4, 0)

        predicted = (abs2(pull).sum() + abs2(ridge * move).sum()) / 2
        straight = jnp.array(True)
        if damped:
            along = lambda u: jax.jvp(at, (u,), (move / scale,))[1]
            second = jax.jvp(along, (u,), (move / scale,))[1]
            turn = jnp.stack([(slope * second).sum() for slope in slopes]) / scale
            turn = -solve_upper(factor.T, solve_lower(factor, turn))
            turn = jnp.where(all_finite(turn) & ~close, turn, 0)
            straight = 2 * norm(turn) <= 0.75 * norm(move)
            move = move + turn / 2
        else:
            move, predicted = move / (1 + past.damping), predicted / (1 + past.damping)
        target = u + move / scale + kick * jnp.where(u < layout.fold(u), -1, 1)
        fall = value - abs2(at(target)).sum() / 2
        slack = 16 * tiny * value + 4 * rounding * jnp.sqrt(2 * value)
        accept = (straight | trapped.any()) & (
            fall > jnp.where(predicted < slack, -slack, predicted / 1e4)
        )
        quality = jnp.where(predicted < slack, 1, jnp.minimum(fall / or_one(predicted), 1))
        relief = jnp.maximum(1 - (2 * quality - 1) ** 3, jnp.where(decrement < 2, 1e-2, 1 / 3))
        following = jnp.where(
            accept,
            past.damping * relief,
            jnp.maximum(past.damping, tiny if damped else 0.5) * past.growth,
        )
        stuck = ~accept & ((target == u).all() | (following > tiny**-2))
        converged |= stuck & close & ~trapped.any()
        target = jnp.where(
            converged, jnp.where(stuck, u, u + full / scale), jnp.where(accept, target, u)
        )
        memory = Memory(
            following,
            jnp.where(accept, 2, 2 * past.growth),
            jnp.maximum(lengths, past.scale) * jnp.where(accept, 0.5, 1),
            jnp.where(accept & (past.damping < 1), decrement, jnp.inf),
            (squares + bending) / size,
        )
        status = outcome(finite, converged, stuck, search.steps + 1 >= max_steps)
        return Search(jnp.where(finite, target, u), search.edge, search.steps + 1, status, memory)

    def scalar(value: float) -> Array:
        return jnp.full((), value, start.dtype)

    zero = jnp.zeros_like(start)
    first = begin(start, Memory(scalar(1e-3), scalar(2), zero, scalar(jnp.inf), zero))
    if damped and p <= columns.FEW and not layout.restricted:
        start, steps, last = sprint(at, start, max_steps, unit)
        first = first._replace(u=start, steps=steps, memory=first.memory._replace(decrement=last))
    end = iterate(step, first)
    u, edge = snap(layout, end.u, end.memory.curvature)
    return end._replace(u=u, edge=edge)
