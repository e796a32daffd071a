"""Half a sum of squared residuals, and the derivatives that least-squares solvers ask of it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from estimax._jax.namespace import by_driver, xp
from estimax._jax.programs import compiled_hastily
from estimax._linalg.columns import FEW, is_few
from estimax._linalg.small import abs2, held_eps
from estimax._types import Matrix, Scalar, Vector
from estimax.fit._objective import Chart, Objective


class Linearised(NamedTuple):
    """The residuals at a point, and the columns of their Jacobian."""

    residual: Vector
    columns: list[Vector]


class Deviation(NamedTuple):
    """How to judge the standard deviation of one residual."""

    rounding: Scalar  # the length of the residual's rounding error
    dof: Any
    noise: Any  # that deviation, if it is known

    def __call__(self, length: Scalar) -> Scalar:
        """From the residual's length. Noise that is overstated is no reason to stop early."""
        found = length * xp.rsqrt(xp.maximum(xp.asarray(self.dof, length.dtype), 1))
        least = xp.maximum(self.rounding, xp.finfo(length.dtype).tiny ** 0.5)
        if self.noise is not None:
            found = xp.minimum(found, self.noise)
            least = xp.minimum(least + held_eps(length) * self.noise, self.noise)
        return xp.maximum(found, least)

    def variance(self, loss: Scalar) -> Scalar:
        return self(xp.sqrt(2 * loss)) ** 2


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
        # For a few parameters, compiling another program would cost the host far more.
        if by_driver(len(chart.u) <= FEW, False):
            return self.linearised(chart).residual
        return _at(self, chart)

    @compiled_hastily
    def linearised(self, chart: Chart) -> Linearised:
        value, linear = jax.linearize(lambda z: self.residual(chart(z)), chart.origin)
        axes = np.eye(len(chart.u), dtype=chart.u.dtype)
        columns = map(linear, axes) if is_few(len(axes)) else jax.vmap(linear)(axes)
        return Linearised(value, list(columns))

    @compiled_hastily
    def hessians(self, chart: Chart, weights: Vector) -> Matrix:
        """The weighted sum of the residuals' Hessians: what Gauss-Newton's method leaves out."""
        residual, size = lambda z: self.residual(chart(z)), len(chart.u)
        if not is_few(size):
            return jax.hessian(lambda z: (weights * residual(z)).sum())(chart.origin)
        axes = np.eye(size, dtype=chart.u.dtype)
        along = lambda function, i: lambda z: jax.jvp(function, (z,), (axes[i],))[1]
        entry = lambda i, j: (weights * along(along(residual, i), j)(chart.origin)).sum()
        lower = {(i, j): entry(i, j) for i in range(size) for j in range(i + 1)}
        return xp.array([[lower[max(i, j), min(i, j)] for j in range(size)] for i in range(size)])


@compiled_hastily
def _at(squares: Squares, chart: Chart) -> Vector:
    return squares.residual(squares.layout.decode(chart.u))
