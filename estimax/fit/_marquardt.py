"""Levenberg-Marquardt and Gauss-Newton steps for the shared loop.

Damping is scaled by the Jacobian's columns, so units do not matter. Geodesic acceleration
(Transtrum and Sethna, 2012) follows curved valleys, and refuses the leaps onto a plateau that
strand plain Levenberg-Marquardt. Where the residuals are large or the Jacobian singular, the exact
Hessian predicts better and takes over (Dennis, Gay and Welsch, 1981). It also tells a minimum from
a saddle.

Nothing is squared before it is scaled: steps and falls are in units of the residual's length.
"""

from collections.abc import Callable
from typing import NamedTuple

from estimax._checks.arrays import all_finite
from estimax._jax import loops
from estimax._jax.loops import either
from estimax._jax.namespace import xp
from estimax._linalg import columns
from estimax._linalg.factor import eigh, solve_lower, solve_upper, triangularize
from estimax._linalg.small import abs2, eps, largest, mv, norm, or_one, pick, symmetric
from estimax._types import Flag, Integer, Matrix, Scalar, Vector
from estimax.fit._kinks import PATIENCE, idling
from estimax.fit._loop import RUNNING, Search, begin, iterate, outcome, snap, tolerances
from estimax.fit._sprint import sprint
from estimax.fit._squares import Squares
from estimax.results._status import Status

_FIRST_DAMPING = 1e-3
_PROBE = 0.1  # the share of a step over which its second derivative is measured
_MOST_TURN = 0.75  # the acceleration, relative to the step, past which the path is too bent
_POOR = 0.1  # the relative error of Gauss-Newton's prediction at which the Hessian is considered
_SUFFICIENT = 1e-4  # the share of the predicted fall that a step must achieve


class Memory(NamedTuple):
    """What one iteration leaves for the next."""

    damping: Scalar  # for Gauss-Newton, the factor by which the step is shortened
    growth: Scalar  # the factor by which the next refusal raises the damping
    scale: Vector  # of each column: it rises at once and falls by halves
    decrement: Scalar
    stiffness: Vector  # the root of each coordinate's curvature, or zero if that is negative
    exact: Flag  # whether to step by the exact Hessian
    boldness: Scalar  # of the next attempt to leave a saddle
    idle: Integer


class _Step(NamedTuple):
    move: Vector
    fall: Scalar  # as predicted


def _damped(lower: Matrix, projected: Vector, ridge: Vector) -> tuple[Matrix, Vector]:
    """The factor and the reduced residual with rows `ridge` appended to the Jacobian."""
    p = len(ridge)
    extra = xp.eye(p + 1, p, dtype=ridge.dtype) * ridge[None]
    both = triangularize(xp.concatenate([xp.concatenate([lower, projected[None]]), extra], 1))
    return both[:p, :p], both[p, :p]


def _by_hessian(
    lower: Matrix, projected: Vector, extra: Matrix, floor: Vector, damping: Scalar
) -> tuple[_Step, _Step, _Step]:
    """Newton's step, the same damped, and a step down the most negative curvature, if any.

    The Hessian is lower lowerᵀ + extra. Its eigenvalues are taken relative to a matrix that is
    never squared, so that small residuals leave an ill-conditioned problem its digits.
    """
    shift, identity = norm(extra.reshape(-1)), xp.eye(len(extra), dtype=extra.dtype)
    factor, pull = _damped(lower, projected, xp.sqrt(floor**2 + shift))
    relative = identity + solve_lower(factor, solve_lower(factor, extra - shift * identity).T)
    values, vectors = eigh(xp.where(all_finite(relative), symmetric(relative), identity))
    axes, slope = solve_upper(factor.T, vectors), mv(vectors.T, pull)
    least = 16 * len(extra) * eps(extra)

    def step(damping: Scalar | float) -> _Step:
        sizes = xp.maximum(xp.abs(values), least)
        along = -slope / (sizes + damping)
        return _Step(mv(axes, along), -(along * (slope + sizes * along / 2)).sum())

    worst = largest(-values)
    depth = xp.where(values.min() < -least, xp.rsqrt(or_one(-values.min())) / 4, 0)
    down = pick(worst, axes.T) * xp.where(pick(worst, slope) > 0, -depth, depth)
    return step(0), step(damping), _Step(down, -values.min() * depth**2 / 2)


def marquardt(
    squares: Squares,
    start: Vector,
    *,
    max_steps: int,
    rounding: Scalar,
    deviation: Callable[[Scalar], Scalar],
    damped: bool = True,
) -> Search:
    """Minimise |residual|²/2 over search coordinates.

    The status is `UNIDENTIFIABLE` at a minimum where only the exact Hessian has full rank.

    Args:
        rounding: The length of the residual's rounding error.
        deviation: From the residual's length, the standard deviation of one entry.
    """
    (tight, loose), p, tiny = tolerances(start), len(start), eps(start)
    layout, zero = squares.layout, xp.zeros_like(start)

    def step(search: Search) -> Search:
        u, past, chart = search.u, search.memory, squares.chart(search.u)
        r, slopes = squares.linearised(chart)
        peaks = [or_one(xp.abs(x).max()) for x in (*slopes, r)]
        both = columns.reduce([x / peak for x, peak in zip((*slopes, r), peaks, strict=True)])
        finite, both = all_finite(both), both * xp.stack(peaks)[:, None]
        sizes, length = norm(both[:p], 1), norm(both[p])
        unit, precise = r / or_one(length), length / deviation(length)
        projected = both[p, :p] / or_one(length)
        noise = (rounding + 4 * tiny * norm(sizes * u)) / or_one(length)
        slack = 8 * tiny + 4 * rounding / or_one(length)

        # Has it arrived, by Gauss-Newton's reckoning?
        least = xp.full_like(u, 16 * tiny**0.8)  # a ridge that hides the pivots made by rounding
        reach = norm(_damped(both[:p, :p] / or_one(sizes)[:, None], projected, least)[1])
        close = (reach * precise < loose) | (reach <= 8 * noise)

        # The rest of the Hessian matters at the end, near a limit, and where it predicts better.
        exact = past.exact | layout.restricted
        informed = close | exact
        extra = loops.if_needed(informed, lambda: squares.bending(chart, unit), xp.diag(zero))
        extra = xp.where(informed & all_finite(extra), extra, 0)
        bent = xp.sqrt(xp.abs(xp.diag(extra))) * xp.sqrt(length)
        scale = or_one(xp.maximum(xp.maximum(sizes, xp.where(exact | close, bent, 0)), past.scale))
        lower, stride = both[:p, :p] / scale[:, None], length / scale
        extra, floor = extra / scale[:, None] * stride[None], least * or_one(sizes / scale)
        none = _Step(zero, 0 * length)
        curved = lambda: _by_hessian(lower, projected, extra, floor, past.damping)
        newton, careful, down = loops.if_needed(informed, curved, (none, none, none))
        left = xp.where(informed, xp.sqrt(2 * newton.fall), reach)
        decrement = left * precise
        near = close | (exact & ((decrement < loose) | (left <= 8 * noise)))
        at_rest = (decrement <= 4 * tight) | (left <= noise) | (decrement >= past.decrement)
        # The last step will shrink the distance at least as much as the one before did.
        at_rest |= xp.isfinite(past.decrement) & (decrement**2 <= 4 * tight * past.decrement)
        at_rest = near & (at_rest | (past.damping > tiny**-2) | (past.idle > 2 * PATIENCE))
        saddle = at_rest & (down.fall * past.boldness**2 > slack)
        converged = at_rest & ~saddle

        # Where to try next.
        ridge = xp.sqrt(floor**2 + (past.damping if damped else 0))
        factor, pull = _damped(lower, projected, ridge)
        shortened = 1 if damped else 1 + past.damping
        move = -solve_upper(factor.T, pull) / shortened
        plain = (abs2(pull).sum() + abs2(ridge * move).sum()) / 2 / shortened
        by_hessian = informed & (near | past.exact | (bent > sizes / 2).any())
        chosen = either(by_hessian, careful, _Step(move, plain))
        chosen = either(saddle, _Step(*(down.move * past.boldness, 0 * plain + slack)), chosen)
        move, predicted = either(converged, newton, chosen)

        def second() -> Vector:
            """The residual's second derivative along the move."""
            rise = (squares.at(squares.chart(u + _PROBE * move * stride)) - r) / or_one(length)
            linear = sum(x * (step / s) for x, step, s in zip(slopes, move, scale, strict=True))
            return (rise / _PROBE - linear) * (2 / _PROBE)

        measurable = ~near & ~by_hessian & (predicted > (100 * noise) ** 2)
        bend = xp.where(measurable, loops.if_needed(measurable, second, r), 0)
        turn = xp.stack([(x / s * bend).sum() for x, s in zip(slopes, scale, strict=True)])
        turn = -solve_upper(factor.T, solve_lower(factor, turn))
        turn = xp.where(all_finite(turn) & damped, turn, 0)
        straight = 2 * norm(turn) <= _MOST_TURN * norm(move)
        target = u + (move + turn / 2) * stride

        # Was that better?
        ratio = norm(squares.at(squares.chart(target))) / or_one(length)
        fall = xp.where(xp.isfinite(ratio), (1 - ratio) * (1 + ratio) / 2, -xp.inf)
        wanted = xp.where(converged | (predicted < slack), -slack, predicted * _SUFFICIENT)
        accept = finite & straight & (fall > xp.where(saddle, slack, wanted))
        quality = xp.where(predicted < slack, 1, xp.minimum(fall / or_one(predicted), 1))
        relief = xp.maximum(1 - (2 * quality - 1) ** 3, xp.where(decrement < 2, 1e-2, 1 / 3))
        raised = xp.maximum(past.damping, tiny if damped else 0.5) * past.growth
        following = xp.where(accept, past.damping * relief, raised)

        # What the rest of the Hessian adds along the move decides which model to use next.
        added = xp.where(by_hessian, (move * mv(extra, move)).sum(), (unit * bend).sum()) / 2
        error = xp.abs(fall - predicted - xp.where(by_hessian, added, 0))
        exact_error = xp.abs(fall - predicted + xp.where(by_hessian, 0, added))
        poor = error > _POOR * predicted
        switch = xp.where(by_hessian, exact_error <= error, poor & (2 * exact_error < error))
        stuck = ~accept & ~at_rest & ((target == u).all() | (following > tiny**-2))
        # Before giving up, the Hessian gets its turn, with the damping as at the start.
        retry = stuck & ~informed
        idle = idling(past.idle, xp.where(accept, fall, 0) * precise**2)
        stalled = (stuck & ~near & ~retry) | (squares.kinked & (idle > PATIENCE) & ~near)
        curvature = sizes**2 / scale**2 + xp.diag(extra)
        memory = Memory(
            xp.where(retry | saddle, _FIRST_DAMPING, xp.where(stuck, xp.inf, following)),
            xp.where(accept | retry | saddle, 2, 2 * past.growth),
            xp.maximum(sizes, past.scale) * xp.where(accept, 0.5, 1),
            xp.where(accept & ~saddle & (past.damping < 1), decrement, xp.inf),
            xp.sqrt(xp.maximum(curvature, 0)) * scale / deviation(length),
            retry | saddle | xp.where(accept | ~by_hessian, switch & ~near, True) | (near & exact),
            xp.where(saddle, xp.where(accept, 1, past.boldness / 4), past.boldness),
            idle,
        )
        status = outcome(finite, converged, stalled, search.steps + 1 >= max_steps)
        status = xp.where(finite & converged & ~close, Status.UNIDENTIFIABLE.value, status)
        return Search(xp.where(accept, target, u), search.edge, search.steps + 1, status, memory)

    scalar = lambda value: xp.full((), value, start.dtype)
    numbers = scalar(_FIRST_DAMPING), scalar(2), zero, scalar(xp.inf), zero
    first = begin(start, Memory(*numbers, xp.array(False), scalar(1), xp.int32(0)))
    if damped and p <= columns.FEW and not layout.restricted:
        start, steps, done = sprint(squares, start, max_steps, deviation)
        first = first._replace(u=start, steps=steps, status=xp.int32(xp.where(done, 0, RUNNING)))
    end = iterate(step, first)
    u, edge = snap(layout, end.u, end.memory.stiffness)
    return end._replace(u=u, edge=edge)
