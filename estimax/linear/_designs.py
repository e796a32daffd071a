"""Design matrices."""

import jax.numpy as jnp
from jax import Array

from estimax._checks.arrays import as_array, as_count, as_data
from estimax._types import Data, Matrix


def _as_samples(name: str, value: Data, allow_complex: bool = False) -> Array:
    samples = as_data(name, value, allow_complex=allow_complex)
    if samples.ndim != 1:
        raise ValueError(f"{name} has shape {samples.shape}; expected (N,).")
    return samples


def polynomial(t: Data, degree: int) -> Matrix:
    """(N, degree + 1) with columns 1, t, t², ...

    >>> print(ex.linear.polynomial([2, 3], 2))
    [[1. 2. 4.]
     [1. 3. 9.]]
    """
    t = _as_samples("t", t, allow_complex=True)
    powers = range(1, as_count("degree", degree, 0) + 1)
    return jnp.stack([jnp.ones_like(t), *(t**k for k in powers)], 1)


def fourier(t: Data, frequencies: Data, *, constant: bool = False) -> Matrix:
    """(N, 2K) with cos(2π f t) for each frequency, then sin(2π f t); ones first if `constant`.

    >>> ex.linear.fourier(np.arange(8), [1 / 8, 2 / 8]).shape
    (8, 4)
    """
    t, frequencies = _as_samples("t", t), as_array("frequencies", frequencies)
    if frequencies.ndim > 1:
        raise ValueError(f"frequencies has shape {frequencies.shape}; expected (K,).")
    cycles = t[:, None] * frequencies.reshape(1, -1)
    angle = 2 * jnp.pi * (cycles - jnp.round(cycles))
    ones = [jnp.ones_like(angle[:, :1])] if constant else []
    return jnp.concatenate([*ones, jnp.cos(angle), jnp.sin(angle)], 1)


def fir(u: Data, taps: int, *, periodic: bool = False) -> Matrix:
    """(N, taps) with H[n, k] = u[n - k]. The input is zero before it starts, unless `periodic`.

    >>> print(ex.linear.fir([1, 2, 3], 2))
    [[1. 0.]
     [2. 1.]
     [3. 2.]]
    """
    u = _as_samples("u", u, allow_complex=True)
    index = jnp.arange(len(u))[:, None] - jnp.arange(as_count("taps", taps))[None]
    return jnp.where(periodic | (index >= 0), u[index % len(u)], 0)
