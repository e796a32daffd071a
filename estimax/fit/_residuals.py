"""Minimise a sum of squares and attach its errors: the core of curve fits and moment methods."""

from typing import Any

from estimax._checks.arrays import all_finite
from estimax._jax.namespace import xp
from estimax._linalg.information import Information, Inverse
from estimax._linalg.small import or_one
from estimax._types import Integer, Matrix, Scalar, Vector
from estimax.fit._loop import Search, implicitly
from estimax.fit._marquardt import marquardt
from estimax.fit._newton import Settings, minimise
from estimax.fit._objective import Chart
from estimax.fit._squares import Squares
from estimax.results._status import Status, first_failure, inherited


def solve_residuals(
    squares: Squares,
    start: Vector,
    *,
    method: str,
    max_steps: int,
    rounding: Scalar,
    dof: Scalar | None,
) -> Search:
    """Minimise from these free scalars. The noise is of unit variance, or estimated with `dof`."""

    def unit(value: Scalar) -> Any:
        if dof is None:
            return 1
        return xp.maximum(2 * value / xp.maximum(dof, 1), rounding**2 + xp.finfo(value.dtype).tiny)

    if method == "newton":
        return minimise(squares, start, Settings(squares.size, max_steps, unit=unit)).search
    solve = lambda u: marquardt(
        squares, u, max_steps=max_steps, rounding=rounding, unit=unit, damped=method == "lm"
    )
    return implicitly(squares, solve, squares.layout.encode(start))


def conclude(
    jacobian: Matrix, chart: Chart, status: Integer, variance: Scalar | float
) -> tuple[Inverse, Integer]:
    """The Gauss-Newton covariance before any scale estimate, and the status, at a search's end.

    `jacobian` is in the chart's coordinates, and `variance` is that of the residuals.
    """
    finite = all_finite(jacobian.sum())
    information = Information(xp.where(finite, jacobian, 0), factored=True)
    if chart.layout.restricted:
        # The errors of parameters on a limit are reckoned in units of log-likelihood.
        level = xp.sqrt(or_one(xp.asarray(variance, jacobian.dtype)))
        edged = chart.with_edges(information._replace(values=information.values / level))
        inverse = edged._replace(values=edged.values * level).invert().mapped(chart.jacobian())
    else:
        inverse = information.invert()
    return inverse, first_failure(
        inherited(status), (~finite, Status.NON_FINITE), (inverse.singular, Status.UNIDENTIFIABLE)
    )
