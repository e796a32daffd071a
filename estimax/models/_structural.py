"""Parts of a time series model, for evenly spaced data. Add them with +."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from estimax._checks.arrays import as_array, as_count, common_dtype, is_traced
from estimax._checks.covariance import as_covariance
from estimax._types import Data
from estimax.kalman._model import StateSpace


def _variance(name: str, value: Data) -> Data:
    variance = as_covariance(name, value)
    if variance.ndim:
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
    Q = jnp.stack([_variance("q_level", q_level), _variance("q_slope", q_slope)])
    return StateSpace(np.array([[1, 1], [0, 1]], Q.dtype), np.array([1, 0], Q.dtype), Q, R)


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
    length = as_array("period", period)
    if is_traced(length):
        count, nyquist = as_count("harmonics", harmonics), False
    else:
        if length.ndim or np.asarray(length) < 2:
            raise ValueError(f"period must be a number of samples, at least 2; got {period}.")
        most = int(np.asarray(length) // 2)
        count = most if harmonics is None else as_count("harmonics", harmonics)
        if count > most:
            raise ValueError(f"harmonics is {count}; a period of {period} allows at most {most}.")
        nyquist = bool(2 * count == np.asarray(length))
    angles = [2 * jnp.pi * k / length for k in range(1, count + 1)]
    F = block_diag(
        *(jnp.array([[jnp.cos(a), jnp.sin(a)], [-jnp.sin(a), jnp.cos(a)]]) for a in angles)
    )
    n = 2 * count - nyquist  # at half the sampling rate the sine is always zero
    H = np.asarray(np.arange(n) % 2 == 0, F.dtype)
    return StateSpace(F[:n, :n], H, _variance("q", q), R, tied=[0] * n)


def arma(ar: Data = (), ma: Data = (), *, q: Data = 1.0, R: Data = 0.0) -> StateSpace:
    """y[t] = Σ ar[k] y[t-1-k] + w[t] + Σ ma[k] w[t-1-k], with var w = q. It starts stationary.

    Fit the coefficients with `mle`.

    >>> model = ex.models.arma([0.5])
    >>> print(ex.kalman.forecast(model, [7, 8], 2).observation_mean.round(3).ravel())
    [4. 2.]
    """
    ar, ma = jnp.atleast_1d(as_array("ar", ar)), jnp.atleast_1d(as_array("ma", ma))
    if ar.ndim > 1 or ma.ndim > 1:
        raise ValueError(f"ar has shape {ar.shape} and ma {ma.shape}; expected vectors.")
    n, dtype = max(len(ar), len(ma) + 1), common_dtype([x for x in (ar, ma) if x.size])
    F = jnp.eye(n, k=1, dtype=dtype).at[: len(ar), 0].set(ar.astype(dtype))
    G = jnp.eye(n, dtype=dtype)[0].at[1 : len(ma) + 1].set(ma.astype(dtype))
    return StateSpace(F, np.eye(n, dtype=dtype)[0], _variance("q", q), R, P0="stationary", G=G)
