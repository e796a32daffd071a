"""Newton's method, safeguarded, for an objective in units of log-likelihood.

It is the line search with eigenvalue modification of Nocedal and Wright (Numerical Optimization,
2006, section 3.4). Steps and stopping rules use the curvature's own metric, so the units of the
parameters do not matter. Other methods plug in as a `Stepper`: they travel, and Newton's method
judges arrival.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from estimax._checks.arrays import all_finite
from estimax._jax import loops
from estimax._jax.derivatives import with_derivative
from estimax._jax.lanes import LOOPS_ARE_KERNELS
from estimax._jax.loops import either
from estimax._jax.namespace import is_host, xp
from estimax._jax.tracing import TracedClosure, trace
from estimax._linalg.conditioning import rounding_level
from estimax._linalg.factor import eigh
from estimax._linalg.small import eps, mv, or_one, safe_sqrt, symmetric
from estimax._types import Flag, Integer, Matrix, Scalar, Vector
from estimax.distributions._base import Expansion, Trial
from estimax.fit._kinks import PATIENCE, across_kinks, idling, is_held_up
from estimax.fit._loop import GROUP, Search, begin, implicitly, iterate, outcome, snap, tolerances
from estimax.fit._objective import Chart, Objective, Plain
from estimax.fit._steppers import Stepper
from estimax.params._layout import Layout
from estimax.results._status import Status

_HANDOVER = 0.25  # standard errors from the optimum at which a stepper's work is done
_CONCAVE = -1e-3  # a scaled eigenvalue below this is no rounding error
_STEADY = 0.25  # the change in curvature along the last step that a true minimum may show
_FASTEST_SHRINK = 2.0  # in the logarithm of a scale, for one full step
# Of a scale in one full step, in its size plus its standard error. A longer step comes from a
# curvature near zero, and rounding would decide its length, and so which optimum is reached.
_FASTEST_GROWTH = 64.0
_JOINT_SHRINK = 0.5  # the same when all scales shrink together; the line search doubles it
_LEAST_JOINT_GROWTH = 0.5  # below this, in the same logarithm, Newton's own step does as well
_WORTH_ESCAPING = 1e-3  # the least gain for which to leave a false minimum of the chart

_SUFFICIENT = 0.1  # the share of the predicted fall that a step must achieve (Armijo)
_STEEP = 0.6  # a quadratic's full step achieves a half, so a larger share invites a longer one
_GENTLE_TRIES = 4  # halvings, after which a step shrinks by eighths
_MOST_TRIES = 40  # enough to span the range of float32
# Up to this many parameters, the host takes values from the expansion and compiles nothing more.
_FEW_PARAMETERS = 32
# Newton's searches take about equally long. Small ones go in wide groups, so that a batch of up to
# this many needs no loop over groups compiled.
_FEW_TERMS, _WIDE = 256, 1024


class _Visit(NamedTuple):
    u: Vector
    at: Expansion
    decrement: Scalar


class Memory(NamedTuple):
    """What one iteration leaves for the next, and for the caller."""

    at: Expansion
    drift: Matrix  # the change in the Hessian since the point before
    last_step: Vector
    decrement: Scalar
    arrived: Flag  # the last step converged; this iteration only measures the end point
    stepper: Any
    best: _Visit
    idle: Integer  # steps in a row that gained next to nothing
    on_kink: Flag


class _Proposal(NamedTuple):
    step: Vector
    polish: Vector  # the part of the step that is short enough to take untested
    decrement: Scalar  # the distance to the optimum, in standard errors
    saddle: Flag
    scale: Vector


def _propose(u: Vector, gradient: Vector, curvature: Matrix, terms: Any) -> _Proposal:
    """Newton's step with the curvature's eigenvalues made positive."""
    scale = xp.sqrt(xp.abs(xp.diag(curvature)))
    scale = or_one(xp.where(scale > 0, scale, xp.abs(gradient)))
    scaled = symmetric(curvature) / scale[:, None] / scale[None]
    values, vectors = eigh(xp.where(all_finite(scaled), scaled, 0))
    weight = xp.rsqrt(xp.maximum(xp.abs(values), eps(values) ** 0.75))
    slope = mv(vectors.T, gradient / scale)
    # On the floor of a flat valley the slope is rounding error. Following it would climb the
    # valley's side, where there is curvature that would pass for information.
    rounding = 4 * eps(u) * (terms**0.5 + xp.linalg.norm(scale * u))
    level = xp.abs(values) < eps(u) ** 0.5
    pull = -xp.where(level & (xp.abs(slope) < rounding), 0, slope) * weight
    # Where the objective curves down, go at least a standard error: a variance that starts
    # near zero has almost no gradient.
    down = values < _CONCAVE
    move = xp.where(down & (xp.abs(pull) < 1), xp.where(pull < 0, -1, 1), pull) * weight
    safe = ~level & (xp.abs(move) < 4 * tolerances(u)[1])
    step, polish = (mv(vectors, x) / scale for x in (move, xp.where(safe, move, 0)))
    return _Proposal(step, polish, xp.linalg.norm(pull), down.any(), scale)


def _course(
    layout: Layout, u: Vector, proposal: _Proposal, gradient: Vector, curvature: Matrix
) -> tuple[Vector, Vector]:
    """Newton's step as the curve u exp(t rate) + t shift.

    Where a scale is far too large the objective is concave in it, and it shrinks by factors.
    If they all are, they shrink together first: one at a time, some would collapse. If they all
    are far too small, they grow together to the right size in one step.
    """
    if not layout.restricted:
        return xp.zeros_like(u), proposal.step
    scales, move = layout.scales, proposal.step
    reach = xp.where(scales, xp.abs(move) / (xp.abs(u) + 1 / proposal.scale), 0).max()
    move = move / xp.maximum(reach / _FASTEST_GROWTH, 1)
    geometric = (layout.fold(u) == 0) & (xp.diag(curvature) < 0) & (move * u < 0)
    rate = xp.where(geometric, xp.maximum(move / xp.where(geometric, u, 1), -_FASTEST_SHRINK), 0)
    outward = xp.where(scales, u, 0)
    slope, bend = (outward * gradient).sum(), (outward * mv(curvature, outward)).sum()
    # Along their common logarithm t, a Gaussian likelihood is A t + B exp(-2t).
    twice_A, four_B = 3 * slope + bend, slope + bend
    floor = rounding_level(u) * four_B
    growth = xp.log(or_one(four_B / xp.maximum(twice_A, floor))) / 2
    too_small = (slope < -1) & (twice_A > -floor) & (growth > _LEAST_JOINT_GROWTH)
    together = too_small | ((bend < 0) & (slope > 1))
    # Limiting the rates turns the step, which may then lead uphill.
    downhill = (gradient * xp.where(geometric, u * rate, move)).sum() < (gradient * move).sum() / 4
    geometric = geometric & downhill
    joint = xp.where(too_small, growth, -_JOINT_SHRINK)
    rate = xp.where(together, xp.where(scales, joint, 0), xp.where(geometric, rate, 0))
    return rate, xp.where(together | geometric, 0, move)


class _Line(NamedTuple):
    """The state of a line search."""

    length: Scalar  # to try next
    best: Scalar  # the length that gave `lowest`; zero until one is accepted
    lowest: Scalar
    tries: Integer
    going: Flag


def _line_search(
    value_at: Callable[[Scalar], Scalar], value: Scalar, fall: Scalar, slack: Scalar, wanted: Flag
) -> _Line:
    """Halve the step until it lowers the objective, or double it while that keeps paying.

    `fall` is the slope's prediction for a full step, and `slack` the objective's rounding error.
    """

    def attempt(line: _Line) -> _Line:
        length, trial = line.length, value_at(line.length)
        enough = trial <= value - _SUFFICIENT * length * fall + slack
        better = xp.isfinite(trial) & xp.where(line.best > 0, trial < line.lowest, enough)
        steep = (value - trial > _STEEP * fall) & (fall > 0.5)
        grow = better & (length >= 1) & ((length > 1) | steep)
        shrink = ~better & (line.best == 0)
        return _Line(
            xp.where(grow, 2 * length, length / xp.where(line.tries < _GENTLE_TRIES, 2, 8)),
            xp.where(better, length, line.best),
            xp.where(better, trial, line.lowest),
            line.tries + 1,
            (grow | shrink) & (line.tries < _MOST_TRIES),
        )

    start = _Line(xp.ones_like(value), xp.zeros_like(value), value, xp.int32(0), wanted)
    return loops.while_loop(lambda line: line.going, attempt, start)


class Settings(NamedTuple):
    """How to run Newton's method."""

    terms: Any  # about how many terms the objective adds up, which sets its rounding error
    max_steps: int = 300
    stepper: Stepper | None = None
    # A stand-in for `objective.expand` whose curvature is not the Hessian.
    approximate: Callable[[Objective, Chart], Expansion] | None = None
    # From the objective's value, how much of it makes one unit of log-likelihood.
    unit: Callable[[Scalar], Any] = lambda _: 1
    recursive: bool = False  # whether the objective is a loop over time
    # For a kinked objective: rows whose outer products add up to about its curvature.
    scores: Callable[[Chart], Matrix] | None = None

    @property
    def width(self) -> int:
        """The lanes of a batch that should search together."""
        if self.recursive and LOOPS_ARE_KERNELS:
            return 1  # then no lane waits for another, and JAX need not batch the loops
        return _WIDE if isinstance(self.terms, int) and self.terms <= _FEW_TERMS else GROUP


def evaluators(objective: Objective, settings: Settings, dtype: Any) -> tuple[Any, Any]:
    """The objective's value at u, and its expansion at (u, edge)."""
    how = settings.approximate or type(objective).expand
    expand = lambda u, edge: how(objective, Chart(objective.layout, u, edge))
    if not is_host():
        return jax.jit(lambda u: objective.value(u)), expand
    if objective.layout.size > _FEW_PARAMETERS or settings.approximate is not None:
        return objective.value, expand

    tried: dict[bytes, Trial] = {}

    def value_at(u: Vector) -> Scalar:
        if len(tried) > 1:  # a line search ends on one of its last two trials
            del tried[next(iter(tried))]
        chart = Chart(objective.layout, u := u.astype(dtype), np.zeros_like(u))  # type: ignore[arg-type]
        trial = tried[u.tobytes()] = objective.try_out(chart)
        return trial.value

    def recall(u: Vector, edge: Vector) -> Expansion:
        trial = None if edge.any() else tried.get(u.tobytes())
        return expand(u, edge) if trial is None else trial.finish()

    return value_at, recall


def _newton(objective: Objective, start: Vector, settings: Settings) -> Search:
    layout, (terms, max_steps, stepper, approximate, unit, *_) = objective.layout, settings
    value_at, expand = evaluators(objective, settings, start.dtype)
    (tight, loose), terms = tolerances(start), xp.asarray(terms, start.dtype)

    kinked = objective.kinked and settings.scores is not None
    rounding = lambda value: 16 * eps(start) * (xp.abs(value) + terms)
    # An exact step near the optimum may seem to rise by this, since sums can cancel within.
    unseen = eps(start) ** 0.4 * 30

    def step(search: Search) -> Search:
        u, past = search.u, search.memory
        at = expand(u, search.edge)
        finite, size, drift = all_finite(at), unit(at.value), at.hessian - past.at.hessian
        if is_host() and past.arrived:
            status = outcome(finite, past.arrived, ~past.arrived, ~past.arrived)
            return search._replace(status=status, memory=past._replace(at=at, drift=drift))
        value, gradient, curvature = (x / size for x in at)
        move, polish, decrement, saddle, scale = proposal = _propose(u, gradient, curvature, terms)

        # Has it arrived? If the likelihood only levels off, the curvature shrinks with the slope.
        resolution = tight + 4 * eps(u) * xp.linalg.norm(scale * u)
        close = ~saddle & (decrement < loose)
        along = lambda matrix: xp.abs((past.last_step * mv(matrix, past.last_step)).sum())
        steady = along(drift) <= _STEADY * along(at.hessian)
        # A step that landed exactly on the optimum leaves no shorter one to judge that by.
        steady = (
            steady | ((xp.abs(move) <= 8 * eps(u) * xp.abs(u)) & (xp.diag(curvature) > 0)).all()
        )
        small = (~saddle & (decrement <= resolution)) | (close & (decrement >= past.decrement))
        converged = small & steady & (search.steps > 0) & finite
        exhausted = (search.steps >= max_steps) & ~converged
        active = finite & ~past.arrived & ~converged & ~exhausted

        # If not, a stepper moves while the optimum is far, and otherwise Newton's step does.
        state, steps, target, own = past.stepper, search.steps + 1, u, active
        if stepper is not None:
            far = active & (saddle | (decrement > _HANDOVER))
            most = xp.where(far, xp.int32(max_steps), 0)
            state, target, count = stepper.advance(objective, state, u, scale, search.steps, most)
            own = active & (~far | (stepper.fallback & (target == u).all()))
            steps = xp.where(own, count + 1, count)
        slack = rounding(value) + xp.where(close & (approximate is None), unseen, 0)

        def descend() -> tuple[Vector, Scalar]:
            rate, shift = _course(layout, u, proposal, gradient, curvature)
            path = lambda t: u * xp.exp(t * rate) + t * shift
            fall = xp.maximum(-(gradient * (u * rate + shift)).sum(), 0)
            line = _line_search(lambda t: value_at(path(t)) / size, value, fall, slack, own)
            return path(line.best), line.lowest

        lower, lowest = loops.if_needed(own, descend, (u, value))
        target = xp.where(own, lower, target)
        if layout.correlated:
            other = layout.reopen(u, 1 / scale)
            escape = (own | converged) & ~past.arrived & (search.steps < max_steps)
            better = lambda: value_at(other) / size < lowest - slack - _WORTH_ESCAPING
            escape = loops.cond(escape & (other != u).any(), better, lambda: xp.array(False))
            target, converged = xp.where(escape, other, target), converged & ~escape
            active = active | escape

        # On arrival, one more iteration measures the end point.
        idle = idling(past.idle, xp.where(own, value - lowest, 1))
        stuck = own & ((target == u).all() | (kinked & (idle > PATIENCE)))
        converged = converged | (stuck & close & steady)
        arriving = converged & ~past.arrived
        finish = lambda: snap(layout, xp.where(stuck, u, u + polish), safe_sqrt(xp.diag(curvature)))
        last, edge = loops.if_needed(arriving, finish, (u, search.edge))
        target = xp.where(arriving, last, target)
        lower = finite & (at.value < past.best.at.value)
        best = either(lower, _Visit(u, at, decrement), past.best)
        return Search(
            target,
            xp.where(arriving, edge, search.edge),
            xp.where(active, steps, search.steps),
            outcome(finite, past.arrived, stuck & ~converged, exhausted),
            Memory(at, drift, target - u, decrement, arriving, state, best, idle, past.on_kink),
        )

    zero, far = xp.zeros_like(start), xp.full((), xp.inf, start.dtype)
    state = None if stepper is None else stepper.begin(objective, start)
    flat = xp.diag(zero)
    nowhere, no = _Visit(start, Expansion(far, zero, flat), far), xp.array(False)
    memory = Memory(nowhere.at, flat, zero, far, no, state, nowhere, xp.int32(0), no)
    end = iterate(step, begin(start, memory))

    # What is returned is finite, and no worse than any point on the way.
    best, last = end.memory.best, end.memory.at
    size = unit(best.at.value)
    fine = (last.value - best.at.value) / size <= unseen + rounding(best.at.value / size)
    back = xp.isfinite(best.at.value) & ~(fine & all_finite(last))
    status = xp.where(
        (end.status == 0) & (best.decrement > loose), Status.STALLED.value, end.status
    )
    memory = end.memory._replace(at=best.at, drift=flat, decrement=best.decrement)
    end = either(back, Search(best.u, zero, end.steps, status, memory), end)
    if not kinked:
        return end

    def finish() -> Search:
        at, scores = end.memory.at, settings.scores(Chart(layout, end.u, zero))  # type: ignore[misc]
        u, arrived = across_kinks(objective, end.u, scores, unit(at.value), wanted)
        u, edge = snap(layout, u, safe_sqrt(xp.diag(at.hessian) / unit(at.value)))
        memory = end.memory._replace(
            at=expand(u, edge), drift=flat, decrement=xp.zeros_like(far), on_kink=arrived
        )
        return either(
            wanted, Search(u, edge, end.steps, xp.where(arrived, 0, end.status), memory), end
        )

    wanted = is_held_up(end.status, end.steps, max_steps)
    return loops.if_needed(wanted, finish, end)


class Minimum(NamedTuple):
    """The end of a search, with implicit derivatives."""

    search: Search
    chart: Chart
    value: Scalar
    hessian: Matrix


def minimise(objective: Objective, start: Vector, settings: Settings) -> Minimum:
    """Minimise an objective from these free scalars."""
    solve = lambda u: _newton(objective, u, settings)
    search = implicitly(objective, solve, objective.layout.encode(start), settings.width)
    chart = Chart(objective.layout, search.u, search.edge)
    if settings.approximate is None:
        # The search has the expansion there, but not its derivatives.
        known, afresh = lambda parts: parts[0], lambda parts: parts[1].expand(parts[2])
        at = with_derivative(known, afresh)((search.memory.at, objective, chart))
    else:
        at = objective.expand(chart)
    return Minimum(search, chart, at.value, at.hessian)


def minimise_function(
    loss: Callable[[Vector], Scalar], layout: Layout, start: Vector, **settings: Any
) -> Minimum:
    """Within a program, minimise a closure of the free scalars."""
    return minimise(
        Plain(layout, trace(loss, start, kind=TracedClosure)), start, Settings(**settings)
    )


def with_curvature(
    curvature: Callable[[Objective, Chart], Matrix], objective: Objective, chart: Chart
) -> Expansion:
    """Within a program, an expansion that has this stand-in for the Hessian of the loss."""
    value, slope = jax.value_and_grad(objective.loss)(chart(chart.origin))
    matrix = curvature(objective, chart)
    # The chart's own bending is all the curvature there is near a limit.
    bending = xp.where(chart.on_edge, 0, mv(objective.layout.derivatives(chart.u)[1].T, slope))
    bending = xp.where(xp.abs(bending) > xp.diag(matrix) / 4, bending, 0)
    bending = xp.where(xp.diag(matrix) < _CONCAVE * bending, bending, xp.maximum(bending, 0))
    gradient = mv(chart.jacobian().T, slope)
    return Expansion(value.astype(slope.dtype), gradient, matrix + xp.diag(bending))
