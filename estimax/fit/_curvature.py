"""What the curvature at the end of a search is worth as information."""

from typing import Any

from estimax._checks.arrays import all_finite
from estimax._jax import loops
from estimax._jax.fallback import rarely
from estimax._jax.namespace import xp
from estimax._linalg.information import Information, Inverse
from estimax._linalg.small import abs2, adjoint, eps, gram, mm, mv
from estimax._types import Flag, Mask, Matrix, Scalar, Vector
from estimax.fit._loop import Search
from estimax.fit._newton import Minimum
from estimax.fit._objective import Chart, Objective, evaluators
from estimax.fit._stopping import STEADY
from estimax.results._rounding import MOST_SHIFT
from estimax.results._status import Status

_MOST_DRIFT = 10.0  # of a curvature over the last, tiny step, in units of what is left of it
_SHEER = 100.0  # a slope of log-likelihood, per standard error, beside which there is no curvature
_LEVEL = 1e-3  # a change of log-likelihood, over a standard error, that is as good as none


def _lasting(inverse: Inverse, search: Search) -> Inverse:
    """Without the curvature that was still vanishing as the search converged.

    Beside the floor of a flat, bent valley there is some, in proportion to the gradient left.
    """
    converged = search.status == Status.OK
    return inverse.without(converged & (_drifts(inverse.root, search) > _MOST_DRIFT))


def _drifts(root: Matrix, search: Search) -> Vector:
    """How far the last step changed the curvature along each column, relative to what is left."""
    root, drift = xp.stop_gradient((root, search.memory.drift))
    root = xp.where(search.edge[:, None] > 0, 0, root)  # those coordinates changed their meaning
    return xp.abs((root * mm(drift, root)).sum(0))


def falls_short(end: Minimum, inverse: Inverse) -> Flag:
    """Whether the slope that is left puts the optimum further off than `ok` allows.

    The search's own distance understates that along a direction of very little curvature.
    """
    memory, root = xp.stop_gradient((end.search.memory, inverse.root))
    slope = xp.where(end.chart.on_edge | memory.on_kink, 0, memory.at.gradient)
    return abs2(mv(root.T, slope)).sum() > MOST_SHIFT**2


def _is_flat(given: tuple[Objective, Any, Vector, Vector, Scalar]) -> Flag:
    """Whether it costs nothing to go along this axis, and half as far, one way or the other."""
    objective, approximate, u, axis, value = given
    value_at, level = (
        evaluators(objective, approximate, u.dtype)[0],
        _LEVEL + 16 * eps(u) * xp.abs(value),
    )
    is_level = lambda share: xp.abs(value_at(u + share * axis) - value) < level
    return loops.each(is_level, xp.asarray([1, 0.5, -1, -0.5], u.dtype)).reshape(2, 2).all(1).any()


def endless_axes(
    objective: Objective, end: Minimum, root: Matrix, first: Vector, approximate: Any
) -> Mask:
    """The columns of the root along which the likelihood has no maximum.

    If it levels off, its slope and its curvature vanish together, so Newton's method may see an
    optimum with a huge standard error. If it rises without limit, only the curvature vanishes.
    """
    objective, u, value, root = xp.stop_gradient((objective, end.chart.u, end.value, root))
    root = xp.where(end.chart.on_edge[:, None], 0, root)
    status, gradient = end.search.status, xp.stop_gradient(end.search.memory.at.gradient)
    travelled = xp.maximum(xp.abs(u - xp.stop_gradient(first)), eps(u) * xp.abs(u))

    def is_endless(axis: Vector) -> Flag:
        suspect = (xp.abs(axis) > 3 * travelled).any()
        is_flat = rarely(
            suspect, _is_flat, (objective, approximate, u, axis, value), xp.array(False)
        )
        is_sheer = (status != Status.MAX_STEPS) & (xp.abs((gradient * axis).sum()) > _SHEER)
        return suspect & (is_sheer | is_flat)

    faded = (status == Status.NOT_AN_OPTIMUM) & (_drifts(root, end.search) > STEADY)
    return faded | loops.each(is_endless, root.T)


def on_chart(information: Information, chart: Chart) -> Information:
    """Ready to invert: zero unless it is finite, and with the chart's edges."""
    values = xp.where(all_finite(information.values), information.values, 0)
    return chart.with_edges(information._replace(values=values))


def observed(objective: Objective, end: Minimum, scores_at: Any) -> tuple[Information, Inverse]:
    """From the Hessian. That misses a kink's curvature, which the scores' outer products have."""
    information = on_chart(Information(end.hessian, False), end.chart)
    inverse = _lasting(information.invert(), end.search)
    if not objective.kinked:
        return information, inverse
    wanted = (end.search.status == 0) & (
        end.search.memory.on_kink | (xp.diag(information.values) == 0).any()
    )
    return rarely(wanted, _by_scores, (scores_at, objective, end.chart), (information, inverse))


def _by_scores(given: tuple[Any, Objective, Chart]) -> tuple[Information, Inverse]:
    scores_at, objective, chart = given
    found = on_chart(Information(gram(adjoint(scores_at(objective, chart))), False), chart)
    return found, found.invert()
