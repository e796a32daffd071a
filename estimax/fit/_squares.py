"""Half a sum of squared residuals, and the derivatives that least-squares solvers ask of it."""

from typing import NamedTuple

import jax
import numpy as np

from estimax._jax.namespace import is_host, xp
from estimax._jax.programs import compiled
from estimax._linalg.columns import FEW
from estimax._linalg.small import abs2
from estimax._types import Scalar, Vector
from estimax.fit._objective import Chart, Objective


class Linearised(NamedTuple):
    """The residuals at a point, and the columns of their Jacobian."""

    residual: Vector
    columns: list[Vector]


class Squares(Objective):
    """|residual|²/2. Each of its questions is asked at the origin of a chart."""

    def residual(self, flat: Vector) -> Vector:
        """Within a program, the residuals at these free scalars."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        """The number of residuals."""
        raise NotImplementedError

    def loss(self, flat: Vector) -> Scalar:
        return abs2(self.residual(flat)).sum() / 2

    def chart(self, u: Vector) -> Chart:
        return Chart(self.layout, u, xp.zeros_like(u))

    def at(self, chart: Chart) -> Vector:
        """The residuals."""
        if is_host():
            return self.linearised(chart).residual
        return self.residual(self.layout.decode(chart.u))

    def linearised(self, chart: Chart) -> Linearised:
        return _everything(self, chart, chart.origin)[0] if is_host() else _linearised(self, chart)

    def bent(self, chart: Chart) -> tuple[Linearised, Vector]:
        """With the curvature that the chart adds, which is all there is near a limit."""
        if is_host():
            return _everything(self, chart, chart.origin)[:2]
        return _linearised(self, chart), _bending(self, chart)

    def second(self, chart: Chart, direction: Vector) -> Vector:
        """The residuals' second derivative along a direction."""
        return (
            _everything(self, chart, direction)[2] if is_host() else _second(self, chart, direction)
        )


def _linearised(squares: Squares, chart: Chart) -> Linearised:
    value, linear = jax.linearize(lambda z: squares.residual(chart(z)), chart.origin)
    axes = np.eye(len(chart.u), dtype=chart.u.dtype)
    columns = map(linear, axes) if len(axes) <= FEW else jax.vmap(linear)(axes)
    return Linearised(value, list(columns))


def _bending(squares: Squares, chart: Chart) -> Vector:
    layout = squares.layout
    if not layout.restricted:
        return chart.origin
    pull = lambda bend: jax.jvp(squares.loss, (layout.decode(chart.u),), (bend,))[1]
    return jax.vmap(pull, 1)(layout.derivatives(chart.u)[1])


def _second(squares: Squares, chart: Chart, direction: Vector) -> Vector:
    along = lambda u: jax.jvp(lambda u: squares.at(squares.chart(u)), (u,), (direction,))[1]
    return jax.jvp(along, (chart.u,), (direction,))[1]


@compiled
def _everything(
    squares: Squares, chart: Chart, direction: Vector
) -> tuple[Linearised, Vector, Vector]:
    """The host asks all three questions of one program: compiling another would cost far more."""
    return _linearised(squares, chart), _bending(squares, chart), _second(squares, chart, direction)
