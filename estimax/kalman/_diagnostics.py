"""Is my filter tuned? Tests of its errors against the covariances that it claims."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaincc
from jaxtyping import Bool, Float

from estimax._checks.arrays import as_count, as_data, as_probability, expect, expect_shape, reshaped
from estimax._jax import scans
from estimax._jax.namespace import xp
from estimax._jax.padding import padded
from estimax._jax.programs import compiled, staged
from estimax._jax.trees import cast
from estimax._linalg.information import Information
from estimax._linalg.small import mv, or_one
from estimax._types import Data, Flag, Integer, Scalar, Vector
from estimax.kalman._kinds.linearise import wrap
from estimax.kalman._kinds.space import Space
from estimax.kalman._results import Filtered, Smoothed
from estimax.results._precision import precisely
from estimax.results._quantiles import chi_square
from estimax.results._result import Result
from estimax.results._status import Status, first_failure, inherited
from estimax.results._table import Table


class Consistency(Result):
    """A normalised squared error at each step, against its chi-square band.

    Attributes:
        values: (T,), NaN at a step with nothing to test. `dof` counts each one's terms.
        low: (T,) the bottom of each value's band; `high` is the top.
        inside: The share of the values within their band.
        mean: The sum of the values over the sum of `dof`: one for a tuned filter.
        mean_low: The bottom of its band, if the steps are independent; `mean_high` is the top.
        consistent: Whether `mean` is within that band.
    """

    values: Float[Array, " T"]
    dof: Float[Array, " T"]
    low: Float[Array, " T"]
    high: Float[Array, " T"]
    inside: Scalar
    mean: Scalar
    mean_low: Scalar
    mean_high: Scalar
    consistent: Flag

    def _table(self) -> Table:
        columns = {"mean": self.mean, "low": self.mean_low, "high": self.mean_high}
        rows = self._rows(
            {"test": ["per degree of freedom"]}, **columns, consistent=self.consistent
        )
        return Table(rows, {"share of steps in their band": self.inside})


class Whiteness(Result):
    """The Ljung-Box test of each channel's normalised innovations.

    Attributes:
        autocorrelation: (lags, m) at lags 1, 2, ...; white noise stays within ± `band` (m,).
        statistic: (m,) Ljung and Box's Q; `p_value` is its chi-square tail.
        white: (m,) whether the test passes.
    """

    autocorrelation: Float[Array, "lags m"]
    band: Float[Array, " m"]
    statistic: Float[Array, " m"]
    p_value: Float[Array, " m"]
    white: Bool[Array, " m"]

    def _table(self) -> Table:
        channels = {"channel": range(self.statistic.shape[-1])}
        return Table(self._rows(channels, Q=self.statistic, p=self.p_value, white=self.white), {})


@precisely
def nis(filtered: Filtered, *, level: float = 0.95) -> Consistency:
    """The normalised innovation squared, vᵀ S⁻¹ v. Too large means Q or R is too small.

    >>> walk = ex.StateSpace(F=1, H=1, Q=1, R=1, m0=0, P0=1)
    >>> print(ex.kalman.nis(ex.kalman.filter(walk, [2])).values.round(3))
    [2.]
    """
    expect("filtered", filtered, Filtered, "the result of kalman.filter")
    return _nis(filtered.normalized_innovation, filtered.status, as_probability("level", level))


@precisely
def nees(
    estimate: Filtered | Smoothed,
    states: Data,
    *,
    level: float = 0.95,
    angles: tuple[int, ...] = (),
) -> Consistency:
    """The normalised estimation error squared, eᵀ P⁻¹ e, given the true `states`.

    Those are (T, n), or a pytree like the means. NaN marks a state that is not known, and `angles`
    lists those in radians. Errors are correlated from step to step, so the band on their mean is
    too narrow: judge by `inside`, or average `values` over independent runs.

    >>> walk = ex.StateSpace(F=1, H=1, Q=1, R=1, m0=0, P0=1)
    >>> print(ex.kalman.nees(ex.kalman.filter(walk, [2]), [0]).values.round(3))
    [2.]
    """
    expect("estimate", estimate, (Filtered, Smoothed), "the result of kalman.filter or smooth")
    shape, space = estimate.cov.shape[:-1], Space.of(estimate.mean, 1)
    if space.parts:
        truth = space.checked("states", states, shape[:1], missing=True)
    else:
        truth = as_data("states", states)
        expect_shape("states", truth, shape, shape[:1] if shape[1] == 1 else shape)
        truth = reshaped(truth, shape)
    level = as_probability("level", level)
    return _nees(estimate, truth, level, space, tuple(map(int, angles)))


@precisely
def whiteness(filtered: Filtered, lags: int = 10, *, level: float = 0.95) -> Whiteness:
    """Test that the innovations are uncorrelated over `lags` steps, with their mean removed.

    Correlation means that the model, or the ratio of Q to R, is wrong.

    >>> stiff = ex.StateSpace(F=1, H=1, Q=0, R=1)
    >>> print(ex.kalman.whiteness(ex.kalman.filter(stiff, np.arange(50))).white)
    [False]
    """
    expect("filtered", filtered, Filtered, "the result of kalman.filter")
    if as_count("lags", lags) >= len(filtered.cov):
        raise ValueError(f"lags is {lags}; expected less than the {len(filtered.cov)} steps.")
    return _whiteness(
        filtered.normalized_innovation,
        filtered.status,
        int(lags),
        as_probability("level", level),
    )


def _consistency(
    values: Vector, dof: Vector, most: int, level: Scalar, status: Integer
) -> Consistency:
    total = dof.sum()
    counts = xp.append(xp.arange(most + 1, dtype=dof.dtype), total)
    lows, highs = (
        chi_square(xp.asarray((1 + side * level) / 2, dof.dtype), counts) for side in (-1, 1)
    )
    low, high = lows[dof.astype(int)], highs[dof.astype(int)]
    inside = ((dof > 0) & (low <= values) & (values <= high)).sum() / or_one((dof > 0).sum())
    mean, mean_low, mean_high = (x / or_one(total) for x in (values.sum(), lows[-1], highs[-1]))
    status = first_failure(inherited(status), (total == 0, Status.NO_DATA))
    consistent = (status == Status.OK) & (mean_low <= mean) & (mean <= mean_high)
    values = xp.where(dof > 0, values, xp.nan)
    return Consistency(
        status,
        values,
        dof,
        low,
        high,
        inside.astype(dof.dtype),
        mean,
        mean_low,
        mean_high,
        consistent,
    )


@staged
def _nis(white: Array, status: Integer, level: Scalar) -> Consistency:
    seen = ~xp.isnan(white)
    values, dof = (xp.where(seen, white, 0) ** 2).sum(1), seen.sum(1).astype(white.dtype)
    return _consistency(values, dof, white.shape[1], level, status)


def _squared_error(given: tuple[Space, Any], row: tuple[Array, ...]) -> tuple[Scalar, Scalar]:
    (space, angles), (mean, cov, truth) = given, row
    known = jnp.isfinite(space.coordinates(mean, truth)) & jnp.isfinite(jnp.diag(cov))
    error = space.coordinates(mean, jnp.where(jnp.isnan(truth), mean, truth)) - space.centre(mean)
    inverse = Information(jnp.where(known[:, None] & known[None], cov, 0), factored=False).invert()
    error = wrap(jnp.where(known, error, 0), angles)
    return (mv(inverse.root.T, error) ** 2).sum(), inverse.rank.astype(mean.dtype)


@staged
def _nees(
    estimate: Any, truth: Any, level: Scalar, space: Space, angles: tuple[int, ...]
) -> Consistency:
    mean, truth = (space.pack(x, 1) for x in cast((estimate.mean, truth), estimate.cov.dtype))
    values, dof = scans.map_rows(_squared_error, (space, angles), (mean, estimate.cov, truth))
    return _consistency(values, dof, estimate.cov.shape[1], level, estimate.status)


@staged
def _whiteness(white: Array, status: Integer, lags: int, level: Scalar) -> Whiteness:
    return _ljung_box(padded(white, white.shape[1])[0], status, lags, level)


@compiled
def _ljung_box(white: Array, status: Integer, lags: int, level: Scalar) -> Whiteness:
    seen, dtype = ~jnp.isnan(white), white.dtype
    count, white = seen.sum(0).astype(dtype), jnp.where(seen, white, 0)
    centred = jnp.where(seen, white - (white.sum(0) / or_one(count))[None], 0)

    def products(x: Array, lag: Array) -> Vector:
        return jnp.where((jnp.arange(len(x)) >= lag)[:, None], x * jnp.roll(x, lag, 0), 0).sum(0)

    sums, pairs = lax.map(
        lambda lag: (products(centred, lag), products(seen.astype(dtype), lag)),
        jnp.arange(lags + 1),
    )
    correlation = sums[1:] / or_one(sums[:1])
    # Each lag is weighed by the pairs that it has, which allows for gaps.
    statistic = count * (count + 2) * (correlation**2 / or_one(pairs[1:])).sum(0)
    p_value = gammaincc(
        lax.stop_gradient(or_one((pairs[1:] > 0).sum(0)).astype(dtype) / 2), statistic / 2
    )
    band = jnp.sqrt(chi_square(level, jnp.ones((), dtype)) / or_one(count))
    status = first_failure(inherited(status), ((pairs[1:] == 0).all(0).any(), Status.NO_DATA))
    return Whiteness(
        status, correlation, band, statistic, p_value, (p_value > 1 - level) & (status == Status.OK)
    )
