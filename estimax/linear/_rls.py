"""Recursive least squares over a whole record."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Inexact

from estimax._checks.arrays import all_finite, as_count, as_data, checked
from estimax._checks.covariance import checked_covariance, is_covariance, or_identity
from estimax._jax import loops
from estimax._jax.namespace import is_host, xp
from estimax._jax.padding import capacity, pad_rows
from estimax._jax.programs import staged
from estimax._jax.trees import cast, common_dtype, is_traced
from estimax._types import Data, Scalar
from estimax.distributions._gaussian import Gaussian
from estimax.linear import _recursion as recursion
from estimax.linear._recursion import Fit, Sample
from estimax.results._result import Result, announce, void_unless
from estimax.results._status import Status, first_failure
from estimax.results._table import Table


class RecursiveFit(Result):
    """The fit after each sample. It is `ok` if the last one is identified.

    Attributes:
        mean: (T, p); `cov` is (T, p, p), infinite for what is not yet known, or forgotten.
        identified: (T,) whether every variance is finite.
    """

    mean: Inexact[Array, "T p"]
    cov: Inexact[Array, "T p p"]
    identified: Bool[Array, " T"]

    def _table(self) -> Table:
        return Table(self._series(self.mean, self.cov, "parameter"), {})


def rls(
    H: Data,
    y: Data,
    *,
    prior: Gaussian | None = None,
    noise: Data = 1.0,
    forgetting: Data = 1.0,
    weights: Data = None,
    window: int | None = None,
) -> RecursiveFit:
    """After each sample t, the θ that minimises Σ λ^(t-k) w[k] |y[k] - H[k] θ|² / noise[k].

    It works on a square root of the covariance. Real or complex; NaN marks a missing value.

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
        recursion.check_prior(prior, H.size // y.size)
    factor = as_forgetting(forgetting)
    if window is not None:
        window = as_count("window", window)
        if factor is not None:
            raise ValueError("window and forgetting were both given; expected at most one.")
        window = window if window < len(y) else None  # no sample would ever leave it
    return announce(_rls(H, y, prior, noise, weights, factor, window))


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


def _slide(start: Fit, fit: Fit, samples: Sample, t: Array, window: int) -> Fit:
    """Drop the sample that leaves the window.

    A batch fit replaces the downdate when that would lose accuracy, and once for each length of
    the window, so that rounding cannot build up.
    """
    leaving = jax.tree.map(
        lambda x: jnp.where(t >= window, x[t - window], jnp.zeros((), x.dtype)), samples
    )
    belief, margin = recursion.remove(fit.belief, leaving)

    def afresh() -> Any:
        H, y = (lax.dynamic_slice_in_dim(x, t + 1 - window, window) for x in samples[:2])
        return recursion.refit(start.belief, H.reshape(-1, H.shape[-1]), y.ravel())

    stale = (t >= window) & ((margin < 0.01) | (t % window == 0))
    return fit._replace(belief=lax.cond(stale, afresh, lambda: belief))


def _step(given: tuple[Any, ...], fit: Fit, row: tuple[Array, Sample]) -> tuple[Fit, Any]:
    (start, samples, factor, window), (t, sample) = given, row
    fit = recursion.add(fit, sample, factor)
    fit = fit if window is None else _slide(start, fit, samples, t, window)
    return fit, (fit.belief.mean, recursion.reported_cov(fit, factor))


def _whiten(noise: Array | None, row: tuple[Array, ...]) -> Sample:
    H, y, own_noise, weight = row
    return recursion.whiten(H, y, own_noise if noise is None else noise, weight)


@staged
def _rls(
    H: Array,
    y: Array,
    prior: Gaussian | None,
    noise: Array,
    weights: Array,
    factor: Scalar | None,
    window: int | None,
) -> RecursiveFit:
    dtype = common_dtype(H, y, prior, noise, weights)
    H, y, prior, noise, weights = cast((H, y, prior, noise, weights), dtype)
    if y.ndim == 1:
        H, y = H.reshape(len(y), 1, -1), y[:, None]
        noise = noise.reshape(-1, 1, 1) if noise.ndim else noise
    start, valid = recursion.first_fit(prior, H.shape[-1], dtype)
    factor, in_range = valid_forgetting(factor, dtype)
    valid = valid & in_range & is_covariance(noise, definite=True) & is_covariance(weights)
    valid = valid & ~(xp.isinf(H).any() | xp.isinf(y).any())
    noise, weights = or_identity(noise, valid), xp.broadcast_to(or_identity(weights, valid), len(y))
    shared, own = (None, noise) if noise.ndim == 3 else (noise, None)
    samples = loops.map_rows(_whiten, shared, (H, y, own, weights))
    # A window looks back over all the samples, so for the host's chunks they are padded.
    past = (
        None
        if window is None
        else pad_rows(samples, capacity(len(y), H[0].size) if is_host() else len(y))
    )
    rows = xp.arange(len(y), dtype=np.int32), samples
    mean, cov = loops.scan(_step, (start, past, factor, window), start, rows)[1]
    identified = xp.isfinite(cov).all((1, 2))
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (~samples.observed.any(), Status.NO_DATA),
        (~all_finite(mean) | xp.isnan(cov).any(), Status.NON_FINITE),
        (~identified[-1], Status.UNIDENTIFIABLE),
    )
    return RecursiveFit(status, *void_unless(valid, (mean, cov, identified)))
