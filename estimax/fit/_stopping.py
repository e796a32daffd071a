"""When Newton's method has arrived. Distances are in standard errors, so they have no units."""

from typing import Any, NamedTuple

from estimax._jax.namespace import xp
from estimax._linalg.small import eps, mv, safe_sqrt
from estimax._types import Flag, Mask, Matrix, Scalar, Vector
from estimax.fit._direction import Direction
from estimax.fit._loop import snap, tolerances
from estimax.params._layout import Layout

STEADY = 0.25
"""The change in curvature along the last step that a true minimum may show."""

_CLOSING = 0.9  # of the way to a limit is left after a step towards it; a quartic leaves 2/3


class Stopping(NamedTuple):
    close: Flag  # the distance left is no more than rounding may force
    small: Flag  # it is as small as it will get
    steady: Flag  # if the likelihood only levels off, the curvature shrinks with the slope

    @classmethod
    def judge(
        cls,
        layout: Layout,
        u: Vector,
        curvature: Matrix,
        drift: Matrix,
        direction: Direction,
        past: Any,
    ) -> "Stopping":
        """`drift` is the change in curvature over the `past` step."""
        (tight, loose), (move, _, decrement, saddle, scale, _) = tolerances(u), direction
        close = ~saddle & (decrement < loose)
        resolved = ~saddle & (decrement <= tight + 4 * eps(u) * xp.linalg.norm(scale * u))
        # The rounding of other coordinates does not excuse a slope that has no curvature at all.
        resolved &= ~((xp.diag(curvature) == 0) & (xp.abs(move * scale) > 1)).any()
        judged = _away_from_limits(layout, u, past.last_step, curvature)
        along = lambda matrix: xp.abs((judged * mv(matrix, judged)).sum())
        # A step that landed exactly on the optimum leaves no shorter one to judge that by.
        landed = ((xp.abs(move) <= 8 * eps(u) * xp.abs(u)) & (xp.diag(curvature) > 0)).all()
        steady = landed | (along(drift) <= STEADY * along(curvature))
        return cls(close, resolved | (close & (decrement >= past.decrement)), steady)


def rounding_of(value: Scalar, terms: Any) -> Scalar:
    """Of an objective that adds up about this many terms."""
    return 16 * eps(value) * (xp.abs(value) + xp.asarray(terms, value.dtype))


def unseen_rise(u: Vector) -> float:
    """How much an exact step near the optimum may seem to rise, since a model's own terms can
    cancel. It is a twentieth in float32."""
    return 30 * eps(u) ** 0.4


def nears_limit(layout: Layout, u: Vector, target: Vector) -> Mask:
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
    return xp.where((edge > 0) & nears_limit(layout, u - step, u), 0, step)
