"""Levenberg-Marquardt and Gauss-Newton steps for the shared loop.

Damping is scaled by the Jacobian's columns, so units do not matter. Geodesic acceleration
(Transtrum and Sethna, 2012) follows curved valleys, and refuses the leaps onto a plateau that
strand plain Levenberg-Marquardt.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from estimax._checks.arrays import all_finite
from estimax._jax.namespace import xp
from estimax._linalg import columns
from estimax._linalg.factor import solve_lower, solve_upper
from estimax._linalg.small import abs2, eps, norm, or_one
from estimax._types import Matrix, Scalar, Vector
from estimax.fit._loop import Search, begin, iterate, outcome, snap, tolerances
from estimax.fit._sprint import sprint
from estimax.fit._squares import Squares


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
    extra = xp.eye(p + 1, p, dtype=ridge.dtype) * ridge[None]
    both = columns.reduce(
        [xp.concatenate([row, extra[j]]) for j, row in enumerate([*lower, projected])]
    )
    return both[:p, :p], both[p, :p]


def marquardt(
    squares: Squares,
    start: Vector,
    *,
    max_steps: int,
    rounding: Scalar,
    unit: Callable[[Scalar], Any],
    damped: bool = True,
) -> Search:
    """Minimise |residual|²/2 over search coordinates.

    Args:
        rounding: The length of the residual's rounding error.
        unit: From the objective's value, how much of it makes one unit of log-likelihood.
    """
    (tight, loose), p, tiny = tolerances(start), len(start), eps(start)
    layout = squares.layout

    def step(search: Search) -> Search:
        u, past = search.u, search.memory
        (r, slopes), bending = squares.bent(squares.chart(u))
        both = columns.reduce([*slopes, r])
        energy = abs2(both[:p]).sum(1)
        bending = xp.where(xp.abs(bending) > energy / 4, bending, 0)
        lengths = xp.sqrt(energy + xp.abs(bending))
        scale = or_one(xp.maximum(lengths, past.scale))
        lower, projected, value = both[:p, :p] / scale[:, None], both[p, :p], abs2(r).sum() / 2
        finite, size = all_finite(both), unit(value)
        floor = xp.hypot(xp.sqrt(xp.abs(bending)), 64 * tiny * or_one(lengths)) / scale
        damping = past.damping if damped else 0
        ridge = xp.sqrt(floor**2 + damping)
        whole, towards = _damped(lower, projected, floor)
        factor, pull = _damped(lower, projected, ridge) if damped else (whole, towards)
        full, move = -solve_upper(whole.T, towards), -solve_upper(factor.T, pull)

        reach = norm(towards)
        decrement = reach / xp.sqrt(size)
        # On a limit that it ought to leave, a coordinate has no slope: push it off.
        trapped = -bending > 1e3 * energy
        noise = rounding + 4 * tiny * norm(lengths * u)
        close = (decrement < loose) | (reach <= 8 * noise)
        converged = (
            (decrement <= 4 * tight) | (reach <= noise) | (close & (decrement >= past.decrement))
        )
        # The step about to be taken will shrink the distance as much as the last one did.
        converged |= (
            xp.isfinite(past.decrement) & (decrement**2 <= 4 * tight * past.decrement) & close
        )
        converged &= ~trapped.any()
        kick = xp.where(trapped, xp.sqrt(value / (1 + past.damping) / or_one(-bending)) / 4, 0)

        predicted = (abs2(pull).sum() + abs2(ridge * move).sum()) / 2
        straight = xp.array(True)
        if damped:
            second = squares.second(squares.chart(u), move / scale)
            turn = xp.stack([(slope * second).sum() for slope in slopes]) / scale
            turn = -solve_upper(factor.T, solve_lower(factor, turn))
            turn = xp.where(all_finite(turn) & ~close, turn, 0)
            straight = 2 * norm(turn) <= 0.75 * norm(move)
            move = move + turn / 2
        else:
            move, predicted = move / (1 + past.damping), predicted / (1 + past.damping)
        target = u + move / scale + kick * xp.where(u < layout.fold(u), -1, 1)
        fall = value - abs2(squares.at(squares.chart(target))).sum() / 2
        slack = 16 * tiny * value + 4 * rounding * xp.sqrt(2 * value)
        accept = (straight | trapped.any()) & (
            fall > xp.where(predicted < slack, -slack, predicted / 1e4)
        )
        quality = xp.where(predicted < slack, 1, xp.minimum(fall / or_one(predicted), 1))
        relief = xp.maximum(1 - (2 * quality - 1) ** 3, xp.where(decrement < 2, 1e-2, 1 / 3))
        following = xp.where(
            accept,
            past.damping * relief,
            xp.maximum(past.damping, tiny if damped else 0.5) * past.growth,
        )
        stuck = ~accept & ((target == u).all() | (following > tiny**-2))
        converged |= stuck & close & ~trapped.any()
        target = xp.where(
            converged, xp.where(stuck, u, u + full / scale), xp.where(accept, target, u)
        )
        memory = Memory(
            following,
            xp.where(accept, 2, 2 * past.growth),
            xp.maximum(lengths, past.scale) * xp.where(accept, 0.5, 1),
            xp.where(accept & (past.damping < 1), decrement, xp.inf),
            (energy + bending) / size,
        )
        status = outcome(finite, converged, stuck, search.steps + 1 >= max_steps)
        return Search(xp.where(finite, target, u), search.edge, search.steps + 1, status, memory)

    def scalar(value: float) -> Array:
        return xp.full((), value, start.dtype)

    zero = xp.zeros_like(start)
    first = begin(start, Memory(scalar(1e-3), scalar(2), zero, scalar(xp.inf), zero))
    if damped and p <= columns.FEW and not layout.restricted:
        start, steps, last = sprint(squares, start, max_steps, unit)
        first = first._replace(u=start, steps=steps, memory=first.memory._replace(decrement=last))
    end = iterate(step, first)
    u, edge = snap(layout, end.u, end.memory.curvature)
    return end._replace(u=u, edge=edge)
