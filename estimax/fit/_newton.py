"""Newton's method, safeguarded, for an objective in units of log-likelihood.

It is the line search with eigenvalue modification of Nocedal and Wright (Numerical Optimization,
2006, section 3.4). Steps and stopping rules use the curvature's own metric, so the units of the
parameters do not matter. Other methods plug in as a `Stepper`: they travel, and Newton's method
judges arrival.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from estimax._checks.arrays import all_finite
from estimax._jax import loops
from estimax._jax.derivatives import with_derivative
from estimax._jax.fallback import rarely
from estimax._jax.lanes import alone_if_looping
from estimax._jax.loops import either
from estimax._jax.namespace import is_certain, xp
from estimax._jax.platforms import computed_once
from estimax._jax.tracing import TracedClosure, trace
from estimax._linalg.small import mv, safe_sqrt
from estimax._types import Flag, Integer, Matrix, Scalar, Vector
from estimax.distributions._base import Expansion
from estimax.fit._direction import CONCAVE, Direction, newton_direction, search_curve
from estimax.fit._kinks import PATIENCE, across_kinks, idling, is_held_up
from estimax.fit._line_search import line_search
from estimax.fit._loop import GROUP, Search, begin, implicitly, iterate, outcome, snap, tolerances
from estimax.fit._objective import Chart, Objective, Plain, evaluators
from estimax.fit._steppers import Stepper
from estimax.fit._stopping import Stopping, nears_limit, rounding_of, unseen_rise
from estimax.params._layout import Layout
from estimax.results._status import Status

_HANDOVER = 0.25  # standard errors from the optimum at which a stepper's work is done
# Steps in a row along a curvature that fades, after which the objective is taken to level off.
# Further on, a density from another library can be all rounding error, and seem to rise again.
_MOST_FADING = 4
_WORTH_ESCAPING = 1e-3  # the least gain for which to leave a false minimum of the chart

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
    """How to run Newton's method. For a kinked objective its functions must be pytrees."""

    terms: Any  # about how many terms the objective adds up, which sets its rounding error
    max_steps: int = 300
    stepper: Stepper | None = None
    # A stand-in for `objective.expand` whose curvature is not the Hessian.
    approximate: Callable[[Objective, Chart], Expansion] | None = None
    # From the objective's value, how much of it makes one unit of log-likelihood.
    unit: Callable[[Scalar], Any] = lambda _: 1
    recursive: bool = False  # whether the objective is a loop over time
    # For a kinked objective: rows whose outer products add up to about its curvature.
    scores: Callable[[Objective, Chart], Matrix] | None = None

    def is_kinked(self, objective: Objective) -> bool:
        return objective.kinked and self.scores is not None

    @property
    def width(self) -> int:
        """The lanes of a batch that should search together."""
        width = _WIDE if isinstance(self.terms, int) and self.terms <= _FEW_TERMS else GROUP
        return alone_if_looping(width) if self.recursive else width


class _Newton:
    """One search."""

    def __init__(self, objective: Objective, settings: Settings, dtype: Any) -> None:
        self.objective, self.layout, self.settings = objective, objective.layout, settings
        self.value_at, self.expand = evaluators(objective, settings.approximate, dtype)
        self.terms = xp.asarray(settings.terms, dtype)

    def begin(self, start: Vector) -> Search:
        zero, far, no = xp.zeros_like(start), xp.full((), xp.inf, start.dtype), xp.array(False)
        state = self.settings.stepper and self.settings.stepper.begin(self.objective, start)
        nowhere, none = _Visit(start, Expansion(far, zero, flat := xp.diag(zero)), far), xp.int32(0)
        return begin(start, Memory(nowhere.at, flat, zero, far, no, state, nowhere, none, none, no))

    def step(self, search: Search) -> Search:
        """u ← u - t |H|⁻¹ g, with t by line search. On arrival, one more step measures the end."""
        u, past, max_steps = search.u, search.memory, self.settings.max_steps
        at = computed_once(self.expand(u, search.edge))
        finite, unit, drift = (
            all_finite(at),
            self.settings.unit(at.value),
            at.hessian - past.at.hessian,
        )
        if is_certain(lambda: past.arrived):
            status = outcome(finite, past.arrived, ~past.arrived, ~past.arrived)
            return search._replace(status=status, memory=past._replace(at=at, drift=drift))
        here = Expansion(*(x / unit for x in at))
        direction = computed_once(newton_direction(u, here.gradient, here.hessian, self.terms))
        stop = Stopping.judge(self.layout, u, here.hessian, drift / unit, direction, past)
        converged = stop.small & stop.steady & (search.steps > 0) & finite
        exhausted = (search.steps >= max_steps) & ~converged
        converged = computed_once(converged)
        active = finite & ~past.arrived & ~converged & ~exhausted

        state, target, steps, own = self.travel(search, direction, active)
        exact = stop.close & (self.settings.approximate is None)
        slack = rounding_of(here.value, self.terms) + xp.where(exact, unseen_rise(u), 0)
        descend = lambda: self.descend(u, here, direction, unit, slack, own)
        lower, lowest = loops.if_needed(own, descend, (u, here.value))
        target = xp.where(own, lower, target)
        if self.layout.correlated:
            free = (own | converged) & ~past.arrived & (search.steps < max_steps)
            other, escapes = self.escape(u, direction, unit, lowest - slack, free)
            target, converged = xp.where(escapes, other, target), converged & ~escapes
            active = active | escapes

        idle = idling(past.idle, xp.where(own, here.value - lowest, 1))
        stuck, fading = own & (target == u).all(), past.fading
        if self.settings.is_kinked(self.objective):
            outran = (
                ~direction.saddle
                & ~stop.steady
                & (here.value - lowest > direction.decrement**2 / 2)
            )
            closing = nears_limit(self.layout, u, target).any()
            fading = xp.where(outran & (idle > 0) & ~closing, fading + 1, 0)
            stuck |= own & (idle > PATIENCE)
        converged = converged | (stuck & stop.close & stop.steady)
        arriving, levelled = converged & ~past.arrived, fading > _MOST_FADING
        polished, stiffness = (
            xp.where(stuck, u, u + direction.polish),
            safe_sqrt(xp.diag(here.hessian)),
        )
        last, edge = loops.if_needed(
            arriving, lambda: snap(self.layout, polished, stiffness), (u, search.edge)
        )
        target, visit = xp.where(arriving, last, target), _Visit(u, at, direction.decrement)
        best = either(finite & (at.value < past.best.at.value), visit, past.best)
        status = outcome(finite, past.arrived, stuck & ~converged, exhausted)
        return Search(
            xp.where(levelled, u, target),
            xp.where(arriving, edge, search.edge),
            xp.where(active, steps, search.steps),
            xp.where(levelled, Status.NOT_AN_OPTIMUM.value, status),
            Memory(
                at,
                drift,
                target - u,
                visit.decrement,
                arriving,
                state,
                best,
                idle,
                fading,
                past.on_kink,
            ),
        )

    def travel(
        self, search: Search, direction: Direction, active: Flag
    ) -> tuple[Any, Vector, Integer, Flag]:
        """Any stepper moves while the optimum is far. Gives its state, the point, the count of
        steps, and whether the move is left to Newton's method."""
        u, state, stepper = search.u, search.memory.stepper, self.settings.stepper
        if stepper is None:
            return state, u, search.steps + 1, active
        far = active & (direction.saddle | (direction.decrement > _HANDOVER))
        most = xp.where(far, xp.int32(self.settings.max_steps), 0)
        state, target, count = stepper.advance(
            self.objective, state, u, direction.scale, search.steps, most
        )
        own = active & (~far | (stepper.fallback & (target == u).all()))
        return state, target, xp.where(own, count + 1, count), own

    def descend(
        self,
        u: Vector,
        here: Expansion,
        direction: Direction,
        unit: Any,
        slack: Scalar,
        wanted: Flag,
    ) -> tuple[Vector, Scalar]:
        """The point that the line search finds, and the value there."""
        rate, shift = computed_once(
            search_curve(self.layout, u, direction, here.gradient, here.hessian)
        )
        curve = lambda t: u * xp.exp(t * rate) + t * shift
        fall = xp.maximum(-(here.gradient * (u * rate + shift)).sum(), 0)
        line = line_search(
            lambda t: self.value_at(curve(t)) / unit, here.value, fall, slack, wanted
        )
        return curve(line.best), line.lowest

    def escape(
        self, u: Vector, direction: Direction, unit: Any, lowest: Scalar, wanted: Flag
    ) -> tuple[Vector, Flag]:
        """A point beyond a false minimum of a covariance's chart, and whether it is lower."""
        other = self.layout.reopen(u, 1 / direction.scale)
        better = lambda: self.value_at(other) / unit < lowest - _WORTH_ESCAPING
        return other, loops.cond(wanted & (other != u).any(), better, lambda: xp.array(False))


def _newton(objective: Objective, start: Vector, settings: Settings) -> Search:
    newton = _Newton(objective, settings, start.dtype)
    end = _no_worse(iterate(newton.step, newton.begin(start)), settings)
    if not settings.is_kinked(objective):
        return end
    wanted = is_held_up(end.status, end.steps, settings.max_steps)
    return rarely(wanted, _past_kinks, (objective, end, settings, wanted), end)


def _no_worse(end: Search, settings: Settings) -> Search:
    """The end of a search, unless that is not finite or is higher than a point on the way."""
    best, last = end.memory.best, end.memory.at
    size = settings.unit(best.at.value)
    allowed = unseen_rise(end.u) + rounding_of(best.at.value / size, settings.terms)
    fine = all_finite(last) & ((last.value - best.at.value) / size <= allowed)
    short = (end.status == 0) & (best.decrement > tolerances(end.u)[1])
    drift, status = xp.zeros_like(last.hessian), xp.where(short, Status.STALLED.value, end.status)
    memory = end.memory._replace(at=best.at, drift=drift, decrement=best.decrement)
    back = Search(best.u, xp.zeros_like(end.u), end.steps, status, memory)
    return either(xp.isfinite(best.at.value) & ~fine, back, end)


def _past_kinks(given: tuple[Objective, Search, Settings, Flag]) -> Search:
    """Finish a search that has stalled."""
    objective, end, settings, wanted = given
    newton, (value, _, hessian) = _Newton(objective, settings, end.u.dtype), end.memory.at
    scores = settings.scores(objective, Chart(newton.layout, end.u, 0 * end.u))  # type: ignore[misc]
    u, status = across_kinks(objective, end.u, scores, unit := settings.unit(value), wanted)
    u, edge = snap(newton.layout, u, safe_sqrt(xp.diag(hessian) / unit))
    at = newton.expand(u, edge)
    left = newton_direction(
        u, xp.where(edge > 0, 0, at.gradient) / unit, at.hessian / unit, newton.terms
    )
    on_kink = (status == 0) & (left.saddle | (left.decrement > tolerances(u)[1]))
    drift, decrement = xp.zeros_like(hessian), xp.zeros_like(left.decrement)
    memory = end.memory._replace(at=at, drift=drift, decrement=decrement, on_kink=on_kink)
    return Search(u, edge, end.steps, status, memory)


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
    # The chart's own own is all the curvature there is near a limit.
    own = xp.where(chart.on_edge, 0, mv(objective.layout.derivatives(chart.u)[1].T, slope))
    own = xp.where(xp.abs(own) > xp.diag(matrix) / 4, own, 0)
    own = xp.where(xp.diag(matrix) < CONCAVE * own, own, xp.maximum(own, 0))
    gradient = mv(chart.jacobian().T, slope)
    return Expansion(value.astype(slope.dtype), gradient, matrix + xp.diag(own))
