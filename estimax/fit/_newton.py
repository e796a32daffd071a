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
from estimax._jax.loops import either
from estimax._jax.namespace import is_host, xp
from estimax._jax.platforms import LOOPS_ARE_KERNELS
from estimax._jax.tracing import TracedClosure, trace
from estimax._linalg.small import eps, mv, safe_sqrt
from estimax._types import Flag, Integer, Mask, Matrix, Scalar, Vector
from estimax.distributions._base import Expansion, Trial
from estimax.fit._descent import CONCAVE, course, line_search, propose
from estimax.fit._kinks import PATIENCE, across_kinks, idling, is_held_up
from estimax.fit._loop import GROUP, Search, begin, implicitly, iterate, outcome, snap, tolerances
from estimax.fit._objective import Chart, Objective, Plain
from estimax.fit._steppers import Stepper
from estimax.params._layout import Layout
from estimax.results._status import Status

STEADY = 0.25
"""The change in curvature along the last step that a true minimum may show."""

_HANDOVER = 0.25  # standard errors from the optimum at which a stepper's work is done
# Steps in a row along a curvature that fades, after which the objective is taken to level off.
# Further on, a density from another library can be all rounding error, and seem to rise again.
_MOST_FADING = 4
_CLOSING = 0.9  # of the way to a limit is left after a step towards it; a quartic leaves 2/3
_WORTH_ESCAPING = 1e-3  # the least gain for which to leave a false minimum of the chart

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
    fading: Integer  # those of them that gained more than the curvature foretold
    on_kink: Flag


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

    def is_kinked(self, objective: Objective) -> bool:
        return objective.kinked and self.scores is not None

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


def _rounding(value: Scalar, terms: Any) -> Scalar:
    return 16 * eps(value) * (xp.abs(value) + xp.asarray(terms, value.dtype))


def _unseen(u: Vector) -> float:
    """How much an exact step near the optimum may seem to rise, since a model's own terms can
    cancel. It is a twentieth in float32."""
    return 30 * eps(u) ** 0.4


def _newton(objective: Objective, start: Vector, settings: Settings) -> Search:
    layout, (terms, max_steps, stepper, approximate, unit, *_) = objective.layout, settings
    value_at, expand = evaluators(objective, settings, start.dtype)
    (tight, loose), terms = tolerances(start), xp.asarray(terms, start.dtype)

    def step(search: Search) -> Search:
        u, past = search.u, search.memory
        at = expand(u, search.edge)
        finite, size, drift = all_finite(at), unit(at.value), at.hessian - past.at.hessian
        if is_host() and past.arrived:
            status = outcome(finite, past.arrived, ~past.arrived, ~past.arrived)
            return search._replace(status=status, memory=past._replace(at=at, drift=drift))
        value, gradient, curvature = (x / size for x in at)
        move, polish, decrement, saddle, scale, _ = proposal = propose(
            u, gradient, curvature, terms
        )

        # Has it arrived? If the likelihood only levels off, the curvature shrinks with the slope.
        resolution = tight + 4 * eps(u) * xp.linalg.norm(scale * u)
        close = ~saddle & (decrement < loose)
        judged = _away_from_limits(layout, u, past.last_step, curvature)
        along = lambda matrix: xp.abs((judged * mv(matrix, judged)).sum())
        steady = along(drift) <= STEADY * along(at.hessian)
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
        slack = _rounding(value, terms) + xp.where(close & (approximate is None), _unseen(u), 0)

        def descend() -> tuple[Vector, Scalar]:
            rate, shift = course(layout, u, proposal, gradient, curvature)
            path = lambda t: u * xp.exp(t * rate) + t * shift
            fall = xp.maximum(-(gradient * (u * rate + shift)).sum(), 0)
            line = line_search(lambda t: value_at(path(t)) / size, value, fall, slack, own)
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
        stuck, fading = own & (target == u).all(), past.fading
        if settings.is_kinked(objective):
            outran = ~saddle & ~steady & (value - lowest > decrement**2 / 2)
            closing = _nears_limit(layout, u, target).any()
            fading = xp.where(outran & (idle > 0) & ~closing, fading + 1, 0)
            stuck |= own & (idle > PATIENCE)
        converged = converged | (stuck & close & steady)
        arriving = converged & ~past.arrived
        finish = lambda: snap(layout, xp.where(stuck, u, u + polish), safe_sqrt(xp.diag(curvature)))
        last, edge = loops.if_needed(arriving, finish, (u, search.edge))
        target = xp.where(arriving, last, target)
        best = either(finite & (at.value < past.best.at.value), _Visit(u, at, decrement), past.best)
        status = outcome(finite, past.arrived, stuck & ~converged, exhausted)
        levelled = fading > _MOST_FADING
        return Search(
            xp.where(levelled, u, target),
            xp.where(arriving, edge, search.edge),
            xp.where(active, steps, search.steps),
            xp.where(levelled, Status.NOT_AN_OPTIMUM.value, status),
            Memory(at, drift, target - u, decrement, arriving, state, best, idle, fading, no),
        )

    zero, far = xp.zeros_like(start), xp.full((), xp.inf, start.dtype)
    state = None if stepper is None else stepper.begin(objective, start)
    flat = xp.diag(zero)
    nowhere, no = _Visit(start, Expansion(far, zero, flat), far), xp.array(False)
    memory = Memory(nowhere.at, flat, zero, far, no, state, nowhere, xp.int32(0), xp.int32(0), no)
    end = _no_worse(iterate(step, begin(start, memory)), settings)
    return _past_kinks(objective, end, settings, expand) if settings.is_kinked(objective) else end


def _nears_limit(layout: Layout, u: Vector, target: Vector) -> Mask:
    """Where a step closes in on a limit, at which the chart makes the curvature fade too."""
    if not layout.restricted:
        return xp.zeros(len(u), bool)
    fold = layout.fold(u)
    return xp.abs(target - fold) < _CLOSING * xp.abs(u - fold)


def _away_from_limits(layout: Layout, u: Vector, step: Vector, curvature: Matrix) -> Vector:
    """The step that led to u, without the coordinates that it has all but put on a limit.

    If the objective has no slope there, as at a moving average's unit root, the chart makes it a
    quartic, whose curvature never steadies.
    """
    if not layout.restricted:
        return step
    edge = snap(layout, u, safe_sqrt(xp.diag(curvature)))[1]
    return xp.where((edge > 0) & _nears_limit(layout, u - step, u), 0, step)


def _no_worse(end: Search, settings: Settings) -> Search:
    """The end of a search, unless that is not finite or is higher than a point on the way."""
    best, last = end.memory.best, end.memory.at
    size = settings.unit(best.at.value)
    allowed = _unseen(end.u) + _rounding(best.at.value / size, settings.terms)
    fine = all_finite(last) & ((last.value - best.at.value) / size <= allowed)
    short = (end.status == 0) & (best.decrement > tolerances(end.u)[1])
    drift, status = xp.zeros_like(last.hessian), xp.where(short, Status.STALLED.value, end.status)
    memory = end.memory._replace(at=best.at, drift=drift, decrement=best.decrement)
    back = Search(best.u, xp.zeros_like(end.u), end.steps, status, memory)
    return either(xp.isfinite(best.at.value) & ~fine, back, end)


def _past_kinks(objective: Objective, end: Search, settings: Settings, expand: Any) -> Search:
    """Finish a search that has stalled."""
    wanted = is_held_up(end.status, end.steps, settings.max_steps)

    def finish() -> Search:
        layout, (value, _, hessian) = objective.layout, end.memory.at
        size, scores = settings.unit(value), settings.scores(Chart(layout, end.u, 0 * end.u))  # type: ignore[misc]
        u, status = across_kinks(objective, end.u, scores, size, wanted)
        u, edge = snap(layout, u, safe_sqrt(xp.diag(hessian) / size))
        at, terms = expand(u, edge), xp.asarray(settings.terms, u.dtype)
        left = propose(u, xp.where(edge > 0, 0, at.gradient) / size, at.hessian / size, terms)
        on_kink = (status == 0) & (left.saddle | (left.decrement > tolerances(u)[1]))
        drift, decrement = xp.zeros_like(hessian), xp.zeros_like(left.decrement)
        memory = end.memory._replace(at=at, drift=drift, decrement=decrement, on_kink=on_kink)
        return Search(u, edge, end.steps, status, memory)

    return either(wanted, loops.if_needed(wanted, finish, end), end)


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
    bending = xp.where(xp.diag(matrix) < CONCAVE * bending, bending, xp.maximum(bending, 0))
    gradient = mv(chart.jacobian().T, slope)
    return Expansion(value.astype(slope.dtype), gradient, matrix + xp.diag(bending))
