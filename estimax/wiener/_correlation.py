"""Correlation estimates. Throughout, r[k] = E[x[n + k] conj(y[n])]."""

import numpy as np
from jax import Array

from estimax._checks.arrays import as_count, as_data, checked, first_position, reshaped
from estimax._jax.namespace import xp
from estimax._jax.programs import staged
from estimax._jax.trees import cast, common_dtype, is_traced
from estimax._linalg.small import or_one
from estimax._types import Data, Scalar, Vector


def as_record(name: str, value: Data, *, gaps: bool = True) -> Vector:
    """A real or complex signal of shape (N,)."""
    x = as_data(name, value, allow_complex=True)
    if x.ndim != 1:
        raise ValueError(f"{name} has shape {x.shape}; expected (N,). For a batch, use jax.vmap.")
    if not gaps and not is_traced(x) and (missing := np.isnan(np.asarray(x))).any():
        raise ValueError(
            f"{name} has a gap{first_position(missing)}, but this estimator needs evenly spaced "
            "samples. kalman.smooth takes gaps."
        )
    return x


def as_correlation(name: str, value: Data) -> Vector:
    """Lags 0, 1, ... of a correlation. A scalar is the variance of white noise."""
    r = checked(name, value, allow_complex=True)
    if np.ndim(r) > 1 or np.size(r) == 0:
        raise ValueError(f"{name} has shape {r.shape}; expected lags 0, 1, ... as a vector.")
    return reshaped(r, (np.size(r),))


def as_autocorrelation(name: str, value: Data) -> Vector:
    r = as_correlation(name, value)
    if not is_traced(r) and (
        (power := np.asarray(r)[0]).real < 0 or abs(power.imag) > 1e-4 * power.real
    ):
        raise ValueError(f"{name} has {power} at lag 0; expected a real variance, not negative.")
    return r


def autocorrelation(x: Data, max_lag: int | None = None, *, remove_mean: bool = True) -> Vector:
    """r[k] = Σ x[n + k] conj(x[n]) / N for k = 0..max_lag, by FFT; all N lags by default.

    The mean is removed unless `remove_mean` is false. Dividing by N makes r positive
    semidefinite. Missing samples are left out of the sums and of N.

    >>> print(ex.wiener.autocorrelation([1, -2, 2, -1], 2).round(3))
    [ 2.5 -2.   1. ]
    """
    return cross_correlation(x, x, max_lag, remove_mean=remove_mean)


def cross_correlation(
    x: Data, y: Data, max_lag: int | None = None, *, remove_mean: bool = True
) -> Vector:
    """r[k] = Σ x[n + k] conj(y[n]) / N for k = 0..max_lag, by FFT.

    The means are removed unless `remove_mean` is false. For negative lags, swap x and y and
    conjugate. With gaps, N is the geometric mean of the two counts.

    >>> print(abs(ex.wiener.cross_correlation([0, 3, 0], [1, 0, 0], remove_mean=False).round(3)))
    [0. 1. 0.]
    """
    x, y = as_record("x", x), as_record("y", y)
    if x.shape != y.shape:
        raise ValueError(f"y has shape {y.shape}; expected {x.shape}, like x.")
    for name, record in (("x", x), ("y", y)):
        if not is_traced(record) and np.isnan(np.asarray(record)).all():
            raise ValueError(f"{name} is all missing; expected at least one value that is not NaN.")
    lags = len(x) if max_lag is None else check_lag("max_lag", max_lag, len(x)) + 1
    return correlate(x, y, lags, bool(remove_mean))


def tail(x: Vector, count: int) -> Vector:
    """The last samples."""
    return (x if is_traced(x) else np.asarray(x))[-count:]  # type: ignore[return-value]


def check_lag(name: str, lag: int, length: int) -> int:
    if as_count(name, lag, 0) >= length:
        raise ValueError(f"{name} is {lag}; expected less than the {length} samples of the data.")
    return int(lag)


def mean_of(x: Vector, remove: bool) -> Scalar:
    """The mean of the observed samples, or zero if it is not to be removed."""
    seen = ~xp.isnan(x)
    return xp.where(seen & remove, x, 0).sum() / or_one(seen.sum()).astype(x.dtype)


@staged
def correlate(x: Vector, y: Vector, lags: int, remove_mean: bool) -> Vector:
    from scipy.fft import next_fast_len  # slow to import

    x, y = cast((x, y), common_dtype(x, y))
    size = next_fast_len(len(x) + lags - 1, real=True)
    forth, back = (xp.fft.fft, xp.fft.ifft) if xp.iscomplexobj(x) else (xp.fft.rfft, xp.fft.irfft)

    def spectrum(x: Vector) -> Array:
        root = xp.sqrt(or_one((~xp.isnan(x)).sum()).astype(x.real.dtype))
        return forth(xp.where(xp.isnan(x), 0, x - mean_of(x, remove_mean)) / root, size)

    return back(spectrum(x) * spectrum(y).conj(), size)[:lags]
