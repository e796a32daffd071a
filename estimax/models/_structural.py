"""Parts of a time series model, for evenly spaced data. Add them with +."""

import numpy as np

from estimax._checks.arrays import as_count, checked, reshaped
from estimax._checks.covariance import checked_covariance
from estimax._jax.namespace import is_host, xp
from estimax._jax.padding import pad
from estimax._jax.programs import folded
from estimax._jax.trees import common_dtype, is_traced
from estimax._types import Data, Matrix, Scalar, Vector
from estimax.kalman._model import StateSpace


def _variance(name: str, value: Data) -> Data:
    variance = checked_covariance(name, value)
    if np.ndim(variance):
        raise ValueError(f"{name} has shape {variance.shape}; expected one variance.")
    return variance


def level(q: Data = 1.0, *, R: Data = 1.0) -> StateSpace:
    """A random walk whose steps have variance q, seen in noise of variance R. Diffuse.

    >>> (ex.models.level() + ex.models.seasonal(4)).states
    4
    """
    return StateSpace(1.0, 1.0, _variance("q", q), R)


def trend(q_level: Data = 1.0, q_slope: Data = 1.0, *, R: Data = 1.0) -> StateSpace:
    """A level and its slope, each a random walk, seen in noise of variance R. Diffuse.

    >>> print(ex.kalman.forecast(ex.models.trend(), [1, 3], 2).observation_mean.round(3).ravel())
    [5. 7.]
    """
    variances = _variance("q_level", q_level), _variance("q_slope", q_slope)
    dtype = common_dtype(variances)
    return StateSpace(
        np.array([[1, 1], [0, 1]], dtype), np.array([1, 0], dtype), _pair(*variances), R
    )


@folded
def _pair(first: Scalar, second: Scalar) -> Vector:
    return xp.stack([first, second])


def seasonal(
    period: Data, harmonics: int | None = None, *, q: Data = 1.0, R: Data = 0.0
) -> StateSpace:
    """A slowly changing periodic pattern with no mean, as a sum of harmonics. Diffuse.

    Args:
        period: In samples, at least 2. It need not be whole.
        harmonics: How many; by default all that the period allows.
        q: The variance that each state gains in a step. `learn_noise` learns one for all.
        R: Measurement noise; none by default, since the part that this is added to has it.

    >>> ex.models.seasonal(52.18, 3).states
    6
    """
    length = checked("period", period)
    if is_traced(length):
        count, nyquist = as_count("harmonics", harmonics), False
    else:
        if np.ndim(length) or np.asarray(length) < 2:
            raise ValueError(f"period must be a number of samples, at least 2; got {period}.")
        most = int(np.asarray(length) // 2)
        count = most if harmonics is None else as_count("harmonics", harmonics)
        if count > most:
            raise ValueError(f"harmonics is {count}; a period of {period} allows at most {most}.")
        nyquist = bool(2 * count == np.asarray(length))
    n = 2 * count - nyquist  # at half the sampling rate the sine is always zero
    F = _rotations(length, count, n)
    return StateSpace(
        F, np.asarray(np.arange(n) % 2 == 0, F.dtype), _variance("q", q), R, tied=[0] * n
    )


@folded
def _rotations(period: Scalar, count: int, size: int) -> Matrix:
    """The transition of `count` harmonics, cut to this size."""
    dtype = common_dtype(period)
    # An error in an angle grows with time, so NumPy finds them in float64 if it can.
    angles = 2 * np.pi * np.arange(1, count + 1, dtype=np.float64 if is_host() else dtype) / period
    turn = np.array([[0, 1], [-1, 0]], dtype)
    F = xp.kron(xp.diag(xp.cos(angles)), np.eye(2, dtype=dtype)) + xp.kron(
        xp.diag(xp.sin(angles)), turn
    )
    return F[:size, :size].astype(dtype)


def arma(ar: Data = (), ma: Data = (), *, q: Data = 1.0, R: Data = 0.0) -> StateSpace:
    """y[t] = Σ ar[k] y[t-1-k] + w[t] + Σ ma[k] w[t-1-k], with var w = q. It starts stationary.

    Fit the coefficients with `mle`.

    >>> model = ex.models.arma([0.5])
    >>> print(ex.kalman.forecast(model, [7, 8], 2).observation_mean.round(3).ravel())
    [4. 2.]
    """
    ar, ma = checked("ar", ar), checked("ma", ma)
    if np.ndim(ar) > 1 or np.ndim(ma) > 1:
        raise ValueError(f"ar has shape {np.shape(ar)} and ma {np.shape(ma)}; expected vectors.")
    F, G = _companion(*(reshaped(x, (np.size(x),)) if np.size(x) else None for x in (ar, ma)))
    return StateSpace(
        F, np.eye(len(F), dtype=F.dtype)[0], _variance("q", q), R, P0="stationary", G=G
    )


@folded
def _companion(ar: Vector | None, ma: Vector | None) -> tuple[Matrix, Vector]:
    """F and G in Harvey's form."""
    dtype = common_dtype(ar, ma)
    ar, ma = (xp.asarray([] if x is None else x, dtype) for x in (ar, ma))
    n = max(len(ar), len(ma) + 1)
    F = xp.concatenate([pad(ar, n, 0)[:, None], xp.eye(n, n - 1, dtype=dtype)], 1)
    return F, pad(xp.concatenate([xp.ones(1, dtype), ma]), n, 0)
