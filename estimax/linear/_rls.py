"""Recursive least squares over a whole record."""

from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Bool, Inexact

from estimax._checks.arrays import all_finite, as_count, as_data, checked
from estimax._checks.covariance import checked_covariance, is_covariance, or_identity
from estimax._jax import scans
from estimax._jax.derivatives import divide
from estimax._jax.lanes import divisible
from estimax._jax.namespace import xp
from estimax._jax.precision import note_rounding
from estimax._jax.programs import staged
from estimax._jax.trees import cast, common_dtype, is_traced
from estimax._linalg.noise import whitener
from estimax._linalg.small import diagonal, or_one
from estimax._types import Data, Flag, Mask, Matrix, Scalar
from estimax.distributions._gaussian import Gaussian
from estimax.linear._adaptive.fits import Fits, Record, Settings, fits
from estimax.linear._recursion import check_prior, prior_rounding
from estimax.results._precision import precisely
from estimax.results._result import Result, void_unless
from estimax.results._rounding import (
    MOST_CHANGE,
    is_displaced,
    is_out_of_range,
)
from estimax.results._status import Status, first_failure
from estimax.results._table import Table

# Innovations this many times larger than `noise` says make its standard errors no yardstick.
_GROSS = 10.0


class RecursiveFit(Result):
    """The fit after each sample. It is `ok` if the last one is identified.

    Attributes:
        mean: (T, p).
        cov: (T, p, p), infinite for what is not yet known, or forgotten. Without `cov_history`,
            the last one alone, (p, p).
        identified: (T,) whether every variance is finite.
        output: With `a_priori`, H[t] θ from the fit before sample t, shaped like y.
        error: With `a_priori`, y - `output`.
    """

    mean: Inexact[Array, "T p"]
    cov: Inexact[Array, "*T p p"]
    identified: Bool[Array, " T"]
    output: Inexact[Array, " T *m"] | None = None
    error: Inexact[Array, " T *m"] | None = None

    def _table(self) -> Table:
        if self.cov.ndim > self.mean.ndim:
            return Table(self._series(self.mean, self.cov, "parameter"), {})
        labels = {"step": range(self.mean.shape[-2]), "parameter": range(self.mean.shape[-1])}
        return Table(self._rows(labels, mean=self.mean), {})


@precisely
def rls(
    H: Data,
    y: Data,
    *,
    prior: Gaussian | None = None,
    noise: Data = 1.0,
    forgetting: Data = 1.0,
    weights: Data = None,
    window: int | None = None,
    a_priori: bool = False,
    cov_history: bool = True,
) -> RecursiveFit:
    """After each sample t, the θ that minimises Σ λ^(t-k) w[k] |y[k] - H[k] θ|² / noise[k].

    A sample costs O(p²). Wherever rounding could build up, as after nearly singular first rows
    or an outlier, a batch fit replaces the recursion's. Real or complex; NaN marks a missing value.

    Args:
        H: (T, p), or (T, m, p) for m observations at a time.
        y: (T,), or (T, m).
        prior: A `Gaussian`, discounted by λ^(t+1). Without one, the fit is exactly the batch fit
            as soon as there is one.
        noise: A variance, or T of them. For m observations at a time: a variance, m of them, an
            (m, m) matrix, or (T, m, m).
        forgetting: λ, in (0, 1].
        weights: T multipliers of each sample's information.
        window: Use only this many of the latest samples, instead of forgetting.
        a_priori: Also give each sample's `output` and `error` before the fit has seen it.
        cov_history: If false, keep the last covariance alone. Memory is then O(Tp + p²).

    >>> fit = ex.rls([[1, 1], [1, 1], [1, 2]], [1, 3, 4])
    >>> print(fit.identified, abs(fit.mean[-1].round(3)))
    [False False  True] [0. 2.]
    """
    H, y = as_data("H", H, allow_complex=True), as_data("y", y, allow_complex=True)
    if y.ndim not in (1, 2) or H.shape[: y.ndim] != y.shape or H.ndim not in (y.ndim + 1, 1):
        raise ValueError(
            f"H has shape {H.shape} and y {y.shape}; "
            "expected (T, p) and (T,), or (T, m, p) and (T, m)."
        )
    options = {"definite": True, "allow_complex": True}
    noise = checked_covariance("noise", noise, y.shape[-1], per_step=y.ndim == 2, **options)
    if y.ndim == 1 and np.ndim(noise) == 2:
        raise ValueError("noise is a matrix; a recursive fit expects independent samples.")
    if np.ndim(noise) == 3 and len(noise) != len(y):
        raise ValueError(f"noise has {len(noise)} steps; expected {len(y)}, like y.")
    weights = checked_covariance("weights", 1.0 if weights is None else weights, len(y))
    if np.ndim(weights) == 2:
        raise ValueError(f"weights has shape {weights.shape}; expected ({len(y)},).")
    if prior is not None:
        check_prior(prior, H.size // y.size)
    note_rounding(H)
    factor = as_forgetting(forgetting)
    if window is not None:
        window = as_count("window", window)
        if factor is not None:
            raise ValueError("window and forgetting were both given; expected at most one.")
        window = window if window < len(y) else None  # no sample would ever leave it
    settings = Settings(
        window, "total" if cov_history else None, (H if prior is None else prior.cov).dtype.name
    )
    return _rls(H, y, prior, noise, weights, factor, settings, bool(a_priori))


def as_forgetting(forgetting: Data) -> Scalar | None:
    """The factor as an array, or None for the plain 1 that means no forgetting."""
    if isinstance(forgetting, int | float) and forgetting == 1:
        return None
    if type(forgetting) is float and 0 < forgetting < 1:
        return forgetting  # type: ignore[return-value]
    factor = checked("forgetting", forgetting)
    if np.ndim(factor) or (not is_traced(factor) and not 0 < np.asarray(factor) <= 1):
        raise ValueError(f"forgetting must be a scalar in (0, 1]; got {forgetting}.")
    return factor


def valid_forgetting(factor: Scalar | None, dtype: Any) -> tuple[Scalar | None, Array]:
    """A factor that is safe to use, and whether it is the one given."""
    if factor is None:
        return None, xp.array(True)
    valid = (factor > 0) & (factor <= 1)
    return xp.where(valid, factor, 1).astype(xp.finfo(dtype).dtype), valid


def _whiten(shared: Matrix | None, step: tuple[Matrix, Mask, Matrix | None]) -> Matrix:
    rows, observed, own = step
    return whitener(own if shared is None else shared, observed).apply(rows)  # type: ignore[arg-type]


def _whitened(rows: Array, noise: Array, weights: Array) -> tuple[Array, Mask]:
    """Rows of [H y], (T, m, p + 1), with unit noise and zero where missing; and which are not."""
    weights = xp.broadcast_to(weights.real, (len(rows),))[:, None]
    observed = xp.isfinite(rows).all(-1) & (weights > 0)
    rows, std = xp.where(observed[..., None], rows, 0), xp.rsqrt(or_one(weights))
    if noise.ndim < 2:
        std = std * xp.sqrt(noise.real).reshape(1, -1)
    elif rows.shape[1] == 1:
        std = std * xp.sqrt(noise.real).reshape(-1, 1)
    else:
        shared, own = (None, noise) if noise.ndim == 3 else (noise, None)
        rows = scans.map_rows(_whiten, shared, (rows, observed, own))
    return divide(rows, xp.broadcast_to(std[..., None], rows.shape).astype(rows.dtype)), observed


def _prior_moments(prior: Gaussian | None, p: int) -> tuple[Any, Any, Flag]:
    """A mean and a covariance that are safe to use, and whether they are the ones given."""
    if prior is None:
        return None, None, xp.array(True)
    valid = all_finite(prior.mean) & is_covariance(prior.cov)
    mean, cov = xp.broadcast_to(xp.where(valid, prior.mean, 0), (p,)), or_identity(prior.cov, valid)
    return mean, cov if cov.ndim == 2 else xp.broadcast_to(cov, (p,)), valid


def _is_displaced(found: Fits) -> Flag:
    """Whether the last fit cannot be held."""
    scatter = found.stds * xp.maximum(found.surprise / _GROSS, 1)
    return is_displaced(found.mean[-1], scatter) | is_out_of_range(found.stds)


def _is_blurred(found: Fits, cov: Array | None, settings: Settings) -> Flag:
    """Whether a nearly singular prior's rounding matters beside what the data have left of it."""
    if cov is None or not (level := prior_rounding(cov, settings.given_as)):
        return xp.array(False)
    cov = xp.stop_gradient(cov)
    error, fixed = level / MOST_CHANGE * diagonal(cov), diagonal(cov) == 0
    regular = is_covariance(
        cov - xp.diag(xp.where(fixed, -1, error)).astype(cov.dtype), definite=True
    )
    return ~regular & (xp.stop_gradient(found.stds) ** 2 < error).any()


@staged
@divisible()
def _rls(
    H: Array,
    y: Array,
    prior: Gaussian | None,
    noise: Array,
    weights: Array,
    factor: Scalar | None,
    settings: Settings,
    a_priori: bool,
) -> RecursiveFit:
    dtype, shape = common_dtype(H, y, prior, noise, weights), y.shape
    H, y, prior, noise, weights = cast((H, y, prior, noise, weights), dtype)
    if y.ndim == 1:
        H, y = H.reshape(len(y), 1, -1), y[:, None]
        noise = noise.reshape(-1, 1, 1) if noise.ndim else noise
    first, spread, valid = _prior_moments(prior, H.shape[-1])
    factor, in_range = valid_forgetting(factor, dtype)
    rows = xp.concatenate([H, y[..., None]], -1)
    valid = valid & in_range & is_covariance(noise, definite=True) & is_covariance(weights)
    valid = valid & ~xp.isinf(rows).any()
    rows, observed = _whitened(rows, or_identity(noise, valid), or_identity(weights, valid))
    found = fits(settings, Record(rows, factor, first, spread))
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (~observed.any(), Status.NO_DATA),
        (~all_finite(found.mean), Status.NON_FINITE),
        (~found.identified[-1], Status.UNIDENTIFIABLE),
        (_is_displaced(found) | _is_blurred(found, spread, settings), Status.INACCURATE),
    )
    fields = [found.mean, found.cov, found.identified]
    if a_priori:
        first = xp.zeros_like(found.mean[0]) if first is None else first
        before, known = xp.concatenate([first[None], found.mean[:-1]]), xp.isfinite(H)
        output = (xp.where(known, H, 0) * before[:, None]).sum(-1)
        output = xp.where(known.all(-1), output, xp.nan)
        fields += [output.reshape(shape), (y - output).reshape(shape)]
    return RecursiveFit(status, *void_unless(valid, fields))
