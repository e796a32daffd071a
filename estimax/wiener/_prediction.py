"""Linear prediction coefficients."""

from jax import Array, lax
from jaxtyping import Inexact

from estimax._checks.arrays import as_count
from estimax._jax.namespace import xp
from estimax._jax.programs import compiled, staged
from estimax._jax.trees import cast, common_dtype
from estimax._linalg.small import abs2
from estimax._types import Data, Scalar, Vector
from estimax.results._result import Result, announce, void_unless
from estimax.results._status import Status, first_failure, inherited
from estimax.results._table import Table
from estimax.wiener._correlation import (
    as_autocorrelation,
    as_record,
    check_lag,
    correlate,
    mean_of,
    tail,
)
from estimax.wiener._estimation import SignalEstimate
from estimax.wiener._lattice import recurse


class LinearPredictor(Result):
    """x[n] - mean ≈ Σ coefficients[k - 1] (x[n - k] - mean), for k = 1..p.

    Attributes:
        coefficients: (p,).
        reflection: (p,) the last coefficient at each order: the partial autocorrelations.
        error_variance: Of the one-step prediction.
        mean: What was removed from the data; zero if nothing was.
    """

    coefficients: Inexact[Array, " p"]
    reflection: Inexact[Array, " p"]
    error_variance: Scalar
    mean: Scalar

    def forecast(self, x: Data, steps: int) -> SignalEstimate:
        """The `steps` samples after x, from its last p, if x is this autoregression."""
        x, order = as_record("x", x), self.coefficients.shape[-1]
        if len(x) < order:
            raise ValueError(f"x has {len(x)} samples; expected at least the order, {order}.")
        recent = as_record("The end of x", tail(x, max(order, 1)), gaps=False)
        return announce(_forecast(self, recent, as_count("steps", steps)))

    def _table(self) -> Table:
        lags = {"lag": range(1, self.coefficients.shape[-1] + 1)}
        rows = self._rows(lags, coefficient=self.coefficients, reflection=self.reflection)
        return Table(rows, {"error variance": self.error_variance})


def levinson(r: Data) -> LinearPredictor:
    """The order-p predictor from the autocorrelation r[0..p], in O(p²). No mean is removed.

    A sequence that is not positive semidefinite gives `INVALID_INPUT`. One that is perfectly
    predictable gives `SINGULAR`, with the shortest exact predictor.

    >>> print(ex.wiener.levinson([2.5, -2, 1]).coefficients.round(3))
    [-1.333 -0.667]
    """
    return announce(_levinson(as_autocorrelation("r", r)))


def yule_walker(x: Data, order: int, *, remove_mean: bool = True) -> LinearPredictor:
    """Fit an autoregression to x, from autocorrelations divided by N.

    The mean is removed unless `remove_mean` is false. Missing samples are left out of the sums,
    which keeps the predictor stable but shrinks it towards zero if there are many.

    >>> print(f"{ex.wiener.yule_walker([1, -2, 2, -1], 2).error_variance:.3f}")
    0.500
    """
    x = as_record("x", x)
    return announce(_yule_walker(x, check_lag("order", order, len(x)), bool(remove_mean)))


@staged
def _levinson(r: Vector) -> LinearPredictor:
    last, reflection, status, _, _ = recurse(r)
    fields = (-last.forward[1 : len(r)], reflection, xp.maximum(last.error, 0))
    return LinearPredictor(  # type: ignore[call-arg]
        status, *void_unless(status != Status.INVALID_INPUT, fields), xp.zeros((), r.dtype)
    )


@staged
def _yule_walker(x: Vector, order: int, remove_mean: bool) -> LinearPredictor:
    fit = _levinson(correlate(x, x, order + 1, remove_mean))
    status = first_failure((xp.isnan(x).all(), Status.NO_DATA), inherited(fit.status))
    return LinearPredictor(
        status, fit.coefficients, fit.reflection, fit.error_variance, mean_of(x, remove_mean)
    )


@compiled
def _forecast(fit: LinearPredictor, recent: Vector, steps: int) -> SignalEstimate:
    taps, mean, recent = cast((fit.coefficients, fit.mean, recent), common_dtype(fit, recent))
    taps = xp.pad(taps, (0, len(recent) - len(taps)))

    def run_on(past: Vector) -> Vector:
        def step(past: Vector, _: None) -> tuple[Vector, Scalar]:
            following = (taps * past).sum()
            return xp.concatenate([following[None], past[:-1]]), following

        return lax.scan(step, past, length=steps)[1]

    response = run_on((xp.arange(len(taps)) == 0).astype(taps.dtype))
    variance = fit.error_variance * xp.cumsum(xp.append(1, abs2(response[:-1])))
    status = first_failure(
        inherited(fit.status), (~xp.isfinite(recent).all(), Status.INVALID_INPUT)
    )
    return SignalEstimate(status, mean + run_on(recent[::-1] - mean), variance)
