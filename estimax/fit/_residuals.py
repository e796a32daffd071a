"""Minimise a sum of squares and attach its errors: the core of curve fits and moment methods."""

from typing import Any

from jax.tree_util import Partial

from estimax._checks.arrays import all_finite
from estimax._jax.fallback import rarely
from estimax._jax.namespace import xp
from estimax._linalg.columns import FEW
from estimax._linalg.information import Information, Inverse
from estimax._linalg.small import abs2, given_eps, hm, norm, or_one
from estimax._types import Flag, Integer, Matrix, Scalar, Vector
from estimax.fit._gauss_newton import gauss_newton
from estimax.fit._kinks import across_kinks, is_held_up
from estimax.fit._loop import Search, begin, implicitly, snap, tolerances
from estimax.fit._marquardt import marquardt
from estimax.fit._newton import Settings, minimise
from estimax.fit._objective import Chart
from estimax.fit._squares import Deviation, Linearised, Squares
from estimax.results._rounding import is_ill_conditioned
from estimax.results._status import Status, first_failure, inherited

_VAST = 100.0  # a standard error of this many times the estimate


def solve_residuals(
    squares: Squares,
    start: Vector,
    *,
    method: str,
    max_steps: int,
    rounding: Scalar,
    dof: Scalar | int,
    noise: Scalar | float | None,
) -> Search:
    """Minimise from these free scalars. `noise` is its standard deviation, if that is known."""
    deviation = Deviation(rounding, dof, noise)
    if method == "newton":
        unit, scores = Partial(Deviation.variance, deviation), Partial(_scores, deviation)
        return minimise(
            squares, start, Settings(squares.size, max_steps, unit=unit, scores=scores)
        ).search

    def solve(u: Vector) -> Search:
        damped, search = method == "lm", begin(u, None)
        if not damped or len(u) > FEW or squares.layout.restricted:
            return _carefully((squares, search, max_steps, deviation, damped))
        u, steps, done = gauss_newton(squares, u, max_steps, deviation)
        search = search._replace(u=u, steps=steps, status=xp.int32(0))
        return rarely(~done, _carefully, (squares, search, max_steps, deviation, damped), search)

    return implicitly(squares, solve, squares.layout.encode(start))


def _carefully(given: tuple[Squares, Search, int, Deviation, bool]) -> Search:
    squares, start, max_steps, deviation, damped = given
    search, stiffness = marquardt(squares, start.u, start.steps, max_steps, deviation, damped)
    if not squares.kinked:
        return search
    wanted = is_held_up(search.status, search.steps, max_steps)
    return rarely(wanted, _past_kinks, (squares, search, stiffness, deviation, wanted), search)


def _past_kinks(given: tuple[Squares, Search, Vector, Deviation, Flag]) -> Search:
    squares, search, stiffness, deviation, wanted = given
    chart = squares.chart(search.u)
    scores, level = _scores(deviation, squares, chart), deviation(norm(squares.at(chart)))
    u, status = across_kinks(squares, search.u, scores, level**2, wanted)
    return Search(*snap(squares.layout, u, stiffness), search.steps, status, None)


def _scores(deviation: Deviation, squares: Squares, chart: Chart) -> Matrix:
    """The Jacobian in units of the noise."""
    residual, columns = squares.linearised(chart)
    return xp.stack(columns, 1) / deviation(norm(residual))


def conclude(
    at: Linearised, chart: Chart, status: Integer, deviation: Scalar | float
) -> tuple[Inverse, Integer]:
    """The Gauss-Newton covariance before any scale estimate, and the status, at a search's end.

    `deviation` is the standard deviation of the residuals.
    """
    jacobian = xp.stack(at.columns, 1)
    finite = all_finite(jacobian.sum())
    information = Information(xp.where(finite, jacobian, 0), factored=True)
    if chart.layout.restricted:
        # The errors of parameters on a limit are reckoned in units of log-likelihood.
        level = or_one(xp.asarray(deviation, jacobian.dtype))
        edged = chart.with_edges(information._replace(values=information.values / level))
        information = edged._replace(values=edged.values * level)
    (inverse, spoilt), doubtful = information.try_inverting(), status == Status.UNIDENTIFIABLE
    given = information, at.residual, jacobian, chart, doubtful, deviation
    inverse = rarely(spoilt | doubtful, _without_blind_axes, given, inverse)
    status = xp.where(doubtful & chart.on_edge.any(), 0, status)
    status = first_failure(
        inherited(status),
        (~finite, Status.NON_FINITE),
        (inverse.singular, Status.UNIDENTIFIABLE),
        (is_ill_conditioned(inverse), Status.INACCURATE),
    )
    return chart.in_free_scalars(inverse), status


def _without_blind_axes(given: tuple[Information, Vector, Matrix, Chart, Flag, Any]) -> Inverse:
    """The inverse for a Jacobian that may lack rank, which the search suspects if `doubtful`."""
    information, residual, jacobian, chart, doubtful, deviation = given
    inverse = information.invert(level=given_eps(jacobian))
    # At a minimum, only a direction in which the Jacobian vanishes can point at the residual.
    # A coordinate on its limit does so too, and the search cannot tell those apart.
    projected = xp.where(chart.on_edge, 0, xp.abs(hm(inverse.root, hm(jacobian, residual))))
    least = tolerances(projected)[1] * xp.sqrt(abs2(residual).mean())
    blind = doubtful & (projected >= projected.max() / 4) & (projected > least)
    # Nor is rounding to blame for errors that dwarf the parameters themselves.
    vast = (xp.abs(inverse.root) * deviation > _VAST * xp.abs(chart.u)[:, None]).any(0)
    return inverse.without(blind | (vast & is_ill_conditioned(inverse)))
