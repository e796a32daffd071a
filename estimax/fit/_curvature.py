"""What the curvature at the end of a search is worth as information."""

from typing import Any

import numpy as np

from estimax._checks.arrays import all_finite
from estimax._jax import loops
from estimax._jax.namespace import xp
from estimax._linalg.information import Information, Inverse
from estimax._linalg.small import abs2, adjoint, eps, gram, mm, mv
from estimax._types import Flag, Mask, Matrix, Vector
from estimax.fit._loop import Search
from estimax.fit._newton import Minimum, Settings, evaluators
from estimax.fit._objective import Chart, Objective
from estimax.results._rounding import MOST_SHIFT
from estimax.results._status import Status

_MOST_DRIFT = 10.0  # of a curvature over the last, tiny step, in units of what is left of it
_LEVEL = 1e-3  # a change of log-likelihood, over a standard error, that is as good as none


def _lasting(inverse: Inverse, search: Search) -> Inverse:
    """Without the curvature that was still vanishing as the search converged.

    Beside the floor of a flat, bent valley there is some, in proportion to the gradient left.
    """
    root, drift = xp.stop_gradient((inverse.root, search.memory.drift))
    root = xp.where(search.edge[:, None] > 0, 0, root)  # those coordinates changed their meaning
    vanishing = xp.abs((root * mm(drift, root)).sum(0)) > _MOST_DRIFT
    converged = search.status == Status.OK
    return inverse.without(converged & vanishing)


def falls_short(end: Minimum, inverse: Inverse) -> Flag:
    """Whether the slope that is left puts the optimum further off than `ok` allows.

    The search's own distance understates that along a direction of very little curvature.
    """
    memory, root = xp.stop_gradient((end.search.memory, inverse.root))
    slope = xp.where(end.chart.on_edge | memory.on_kink, 0, memory.at.gradient)
    return abs2(mv(root.T, slope)).sum() > MOST_SHIFT**2


def endless_axes(
    objective: Objective, end: Minimum, root: Matrix, first: Vector, settings: Settings
) -> Mask:
    """The columns of the root along which the likelihood only levels off, and has no maximum.

    Its slope and its curvature then vanish together, so Newton's method sees an optimum with a huge
    standard error. Going that far, and half as far, costs nothing.
    """
    objective, u, value, root = xp.stop_gradient((objective, end.chart.u, end.value, root))
    root = xp.where(end.chart.on_edge[:, None], 0, root)
    value_at = evaluators(objective, settings, u.dtype)[0]
    level = _LEVEL + 16 * eps(u) * xp.abs(value)

    def levels_off(axis: Vector) -> Flag:
        is_level = lambda share: xp.abs(value_at(u + share * axis) - value) < level
        probe = lambda: loops.each(is_level, xp.asarray([1, 0.5, -1, -0.5], u.dtype))
        suspect = (xp.abs(axis) > 3 * xp.abs(u - xp.stop_gradient(first))).any()
        is_flat = loops.if_needed(suspect, probe, np.zeros(4, bool))
        return suspect & is_flat.reshape(2, 2).all(1).any()

    return loops.each(levels_off, root.T)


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

    def by_scores() -> tuple[Information, Inverse]:
        found = on_chart(Information(gram(adjoint(scores_at(end.chart))), False), end.chart)
        return found, found.invert()

    wanted = (end.search.status == 0) & (
        end.search.memory.on_kink | (xp.diag(information.values) == 0).any()
    )
    given = information, inverse
    return loops.either(wanted, loops.if_needed(wanted, by_scores, given), given)
