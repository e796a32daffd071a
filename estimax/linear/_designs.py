"""Design matrices."""

from jax import Array

from estimax._checks.arrays import as_array, as_count, as_data
from estimax._jax.namespace import xp
from estimax._jax.programs import folded
from estimax._types import Data, Matrix, Vector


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
    return _powers(_as_samples("t", t, allow_complex=True), as_count("degree", degree, 0))


@folded
def _powers(t: Vector, degree: int) -> Matrix:
    return xp.stack([xp.ones_like(t), *(t**k for k in range(1, degree + 1))], 1)


def fourier(t: Data, frequencies: Data, *, constant: bool = False) -> Matrix:
    """(N, 2K) with cos(2π f t) for each frequency, then sin(2π f t); ones first if `constant`.

    >>> ex.linear.fourier(np.arange(8), [1 / 8, 2 / 8]).shape
    (8, 4)
    """
    t, frequencies = _as_samples("t", t), as_array("frequencies", frequencies)
    if frequencies.ndim > 1:
        raise ValueError(f"frequencies has shape {frequencies.shape}; expected (K,).")
    return _waves(t, frequencies, bool(constant))


@folded
def _waves(t: Vector, frequencies: Array, constant: bool) -> Matrix:
    cycles = t[:, None] * frequencies.reshape(1, -1)
    angle = 2 * xp.pi * (cycles - xp.round(cycles))
    ones = [xp.ones_like(angle[:, :1])] if constant else []
    return xp.concatenate([*ones, xp.cos(angle), xp.sin(angle)], 1)


def fir(u: Data, taps: int, *, periodic: bool = False) -> Matrix:
    """(N, taps) with H[n, k] = u[n - k]. The input is zero before it starts, unless `periodic`.

    >>> print(ex.linear.fir([1, 2, 3], 2))
    [[1. 0.]
     [2. 1.]
     [3. 2.]]
    """
    return _delays(_as_samples("u", u, allow_complex=True), as_count("taps", taps), periodic)


@folded
def _delays(u: Vector, taps: int, periodic: bool) -> Matrix:
    index = xp.arange(len(u))[:, None] - xp.arange(taps)[None]
    return xp.where(periodic | (index >= 0), xp.asarray(u)[index % len(u)], 0)
