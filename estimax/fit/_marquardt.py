"""Levenberg-Marquardt (Moré, 1978):   u ← u - (JᵀJ + λ D²)⁻¹ Jᵀ r.

Damping is scaled by the Jacobian's columns, so units do not matter. Geodesic acceleration
(Transtrum and Sethna, 2012) follows curved valleys, and refuses the leaps onto a plateau that
strand plain Levenberg-Marquardt. Where the residuals are large or the Jacobian singular, the exact
Hessian predicts better and takes over (Dennis, Gay and Welsch, 1981). It also tells a minimum from
a saddle.
"""

from typing import NamedTuple

from estimax._checks.arrays import all_finite
from estimax._jax import loops
from estimax._jax.loops import either
from estimax._jax.namespace import xp
from estimax._linalg.factor import solve_lower, solve_upper
from estimax._linalg.small import abs2, eps, mv, norm, or_one
from estimax._types import Flag, Integer, Matrix, Scalar, Vector
from estimax.fit._kinks import PATIENCE, idling
from estimax.fit._loop import Search, begin, iterate, outcome, snap, tolerances
from estimax.fit._quadratic import Linear, Quadratic, Step, with_ridge
from estimax.fit._squares import Deviation, Squares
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


class _Arrival(NamedTuple):
    decrement: Scalar  # the distance left, in standard errors
    near: Flag
    at_rest: Flag
    saddle: Flag

    @property
    def converged(self) -> Flag:
        return self.at_rest & ~self.saddle


class _Direction(NamedTuple):
    move: Vector
    predicted: Scalar  # its fall
    by_hessian: Flag
    factor: Matrix  # of the damped Gauss-Newton matrix


def _arrival(here: Linear, model: Quadratic, past: Memory) -> _Arrival:
    """The stopping rule."""
    (tight, loose), tiny = tolerances(here.sizes), eps(here.sizes)
    left = xp.where(model.informed, xp.sqrt(2 * model.newton.fall), here.reach)
    decrement = left * here.precise
    near = here.close | (model.informed & ((decrement < loose) | (left <= 8 * here.noise)))
    at_rest = (decrement <= 4 * tight) | (left <= here.noise) | (decrement >= past.decrement)
    # The last step will shrink the distance at least as much as the one before did.
    at_rest |= xp.isfinite(past.decrement) & (decrement**2 <= 4 * tight * past.decrement)
    at_rest = near & (at_rest | (past.damping > tiny**-2) | (past.idle > 2 * PATIENCE))
    saddle = at_rest & (model.down.fall * past.boldness**2 > here.slack)
    return _Arrival(decrement, near, at_rest, saddle)


def _direction(
    here: Linear, model: Quadratic, arrival: _Arrival, past: Memory, damped: bool
) -> _Direction:
    """Gauss-Newton's or Newton's, damped; or a way down from a saddle."""
    ridge = xp.sqrt(model.floor**2 + (past.damping if damped else 0))
    factor, reduced = with_ridge(model.lower, here.projected, ridge)
    shortened = 1 if damped else 1 + past.damping
    move = -solve_upper(factor.T, reduced) / shortened
    plain = Step(move, (abs2(reduced).sum() + abs2(ridge * move).sum()) / 2 / shortened)
    by_hessian = model.informed & (arrival.near | past.exact | model.bent)
    chosen = either(by_hessian, model.careful, plain)
    chosen = either(arrival.saddle, Step(model.down.move * past.boldness, here.slack), chosen)
    return _Direction(*either(arrival.converged, model.newton, chosen), by_hessian, factor)


def _geodesic(
    squares: Squares, u: Vector, here: Linear, scale: Vector, direction: _Direction, near: Flag
) -> tuple[Vector, Vector]:
    """The residual's second derivative along the move, and the turn that follows it. Both are
    zero where rounding would swamp them."""

    def second() -> Vector:
        ahead = squares.at(squares.chart(u + _PROBE * direction.move * (here.length / scale)))
        rise = (ahead - here.residual) / or_one(here.length)
        linear = sum(
            x * (d / s) for x, d, s in zip(here.jacobian, direction.move, scale, strict=True)
        )
        return (rise / _PROBE - linear) * (2 / _PROBE)

    measurable = ~near & ~direction.by_hessian & (direction.predicted > (100 * here.noise) ** 2)
    bend = xp.where(measurable, loops.if_needed(measurable, second, here.residual), 0)
    gradient = xp.stack([(x / s * bend).sum() for x, s in zip(here.jacobian, scale, strict=True)])
    return bend, -solve_upper(direction.factor.T, solve_lower(direction.factor, gradient))


def _next_damping(
    past: Memory, accept: Flag, quality: Scalar, decrement: Scalar, damped: bool
) -> Scalar:
    """Nielsen's rule (1999), from the share of the predicted fall that came true. Within two
    standard errors it may drop faster."""
    relief = xp.maximum(1 - (2 * quality - 1) ** 3, xp.where(decrement < 2, 1e-2, 1 / 3))
    raised = xp.maximum(past.damping, eps(quality) if damped else 0.5) * past.growth
    return xp.where(accept, past.damping * relief, raised)


def _prefers_hessian(
    here: Linear, model: Quadratic, direction: _Direction, bend: Vector, fall: Scalar
) -> Flag:
    """By which model would have predicted this fall better."""
    move, predicted, by_hessian, _ = direction
    added = xp.where(by_hessian, (move * mv(model.extra, move)).sum(), (here.unit * bend).sum()) / 2
    error = xp.abs(fall - predicted - xp.where(by_hessian, added, 0))
    exact_error = xp.abs(fall - predicted + xp.where(by_hessian, 0, added))
    poor = error > _POOR * predicted
    return xp.where(by_hessian, exact_error <= error, poor & (2 * exact_error < error))


def marquardt(
    squares: Squares,
    start: Vector,
    steps: Integer,
    max_steps: int,
    deviation: Deviation,
    damped: bool,
) -> tuple[Search, Vector]:
    """Minimise |residual|²/2 over search coordinates, with some `steps` already taken. Also gives
    the root of each coordinate's curvature there.

    Unless it is `damped`, λ shortens Gauss-Newton's step and does not turn it. The status is
    `UNIDENTIFIABLE` at a minimum where only the exact Hessian has full rank.
    """
    layout, zero = squares.layout, xp.zeros_like(start)

    def step(search: Search) -> Search:
        u, past, chart = search.u, search.memory, squares.chart(search.u)
        here = Linear.at(squares, chart, deviation)
        # The rest of the Hessian matters at the end, near a limit, and where it predicts better.
        exact = past.exact | layout.restricted
        model = Quadratic.of(squares, chart, here, here.close | exact, past.scale, past.damping)
        decrement, near, at_rest, saddle = arrival = _arrival(here, model, past)
        move, predicted, by_hessian, _ = direction = _direction(here, model, arrival, past, damped)
        bend, turn = _geodesic(squares, u, here, model.scale, direction, near)
        turn = xp.where(all_finite(turn) & damped, turn, 0)
        target = u + (move + turn / 2) * (here.length / model.scale)

        ratio = norm(squares.at(squares.chart(target))) / or_one(here.length)
        fall = xp.where(xp.isfinite(ratio), (1 - ratio) * (1 + ratio) / 2, -xp.inf)
        slight, straight = predicted < here.slack, 2 * norm(turn) <= _MOST_TURN * norm(move)
        wanted = xp.where(arrival.converged | slight, -here.slack, predicted * _SUFFICIENT)
        accept = here.finite & straight & (fall > xp.where(saddle, here.slack, wanted))

        quality = xp.where(slight, 1, xp.minimum(fall / or_one(predicted), 1))
        damping = _next_damping(past, accept, quality, decrement, damped)
        stuck = ~accept & ~at_rest & ((target == u).all() | (damping > eps(u) ** -2))
        # Before giving up, the Hessian gets its turn, with the damping as at the start.
        retry = stuck & ~model.informed
        afresh = retry | saddle
        switch = _prefers_hessian(here, model, direction, bend, fall) & ~near
        idle = idling(past.idle, xp.where(accept, fall, 0) * here.precise**2)
        curvature = here.sizes**2 / model.scale**2 + xp.diag(model.extra)
        memory = Memory(
            damping=xp.where(afresh, _FIRST_DAMPING, xp.where(stuck, xp.inf, damping)),
            growth=xp.where(accept | afresh, 2, 2 * past.growth),
            scale=xp.maximum(here.sizes, past.scale) * xp.where(accept, 0.5, 1),
            decrement=xp.where(accept & ~saddle & (past.damping < 1), decrement, xp.inf),
            stiffness=xp.sqrt(xp.maximum(curvature, 0)) * model.scale / deviation(here.length),
            exact=afresh | switch | (by_hessian & ~accept) | (near & exact),
            boldness=xp.where(saddle, xp.where(accept, 1, past.boldness / 4), past.boldness),
            idle=idle,
        )
        stalled = ~near & ((stuck & ~retry) | (squares.kinked & (idle > PATIENCE)))
        status = outcome(here.finite, arrival.converged, stalled, search.steps + 1 >= max_steps)
        singular = here.finite & arrival.converged & ~here.close
        status = xp.where(singular, Status.UNIDENTIFIABLE.value, status)
        return Search(xp.where(accept, target, u), search.edge, search.steps + 1, status, memory)

    scalar = lambda value: xp.full((), value, start.dtype)
    numbers = scalar(_FIRST_DAMPING), scalar(2), zero, scalar(xp.inf), zero
    first = begin(start, Memory(*numbers, xp.array(False), scalar(1), xp.int32(0)))
    end = iterate(step, first._replace(steps=steps))
    u, edge = snap(layout, end.u, end.memory.stiffness)
    return end._replace(u=u, edge=edge, memory=None), end.memory.stiffness
