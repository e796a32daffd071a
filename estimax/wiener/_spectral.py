"""Wiener smoothing in the frequency domain, for long records."""

import numpy as np
from jax import Array

from estimax._checks.arrays import all_finite, checked, first_position, one_of, reshaped
from estimax._jax.derivatives import divide
from estimax._jax.namespace import xp
from estimax._jax.programs import staged
from estimax._jax.trees import cast, common_dtype, is_traced
from estimax._linalg.small import or_one
from estimax._types import Data, Vector
from estimax.results._result import announce, void_unless
from estimax.results._status import Status, first_failure
from estimax.wiener._correlation import as_autocorrelation, as_record
from estimax.wiener._estimation import SignalEstimate, to_lags

_RIPPLE = 1e-3  # how far below zero, relative to its peak, truncation may take a spectrum


def smooth_spectral(
    x: Data, signal: Data, noise: Data, *, given: str = "correlations"
) -> SignalEstimate:
    """Apply the gain Pss / (Pss + Pww) to the DFT of x, in O(N log N) time and O(N) memory.

    No mean is removed. The record is treated as periodic, so within a correlation length of
    its ends the estimate differs from `smooth` and its error is understated. A frequency with
    neither signal nor noise gets no gain.

    Args:
        x: (N,) real or complex samples, with no gaps.
        signal: As in `smooth`, and so is `noise`.
        given: "spectra" if they are instead power spectra at `numpy.fft.fftfreq(N)`, scaled so
            that their mean is the variance. A scalar is white either way.

    >>> print(ex.wiener.smooth_spectral([4, 0], [3, 0], [1, 0], given="spectra").mean.round(3))
    [1.5 1.5]
    """
    x = as_record("x", x, gaps=False)
    spectra = one_of("given", given, ("correlations", "spectra")) == "spectra"
    check = (
        (lambda name, value: _as_spectrum(name, value, len(x))) if spectra else as_autocorrelation
    )
    return announce(_smooth_spectral(x, check("signal", signal), check("noise", noise), spectra))


def _as_spectrum(name: str, value: Data, size: int) -> Vector:
    power = checked(name, value)
    if np.shape(power) not in ((), (size,)):
        raise ValueError(f"{name} has shape {power.shape}; expected a scalar or ({size},), like x.")
    if not is_traced(power) and (bad := np.asarray(power) < 0).any():
        raise ValueError(f"{name} is negative{first_position(bad)}; expected a power spectrum.")
    return reshaped(power, (np.size(power),))


@staged
def _smooth_spectral(x: Vector, signal: Vector, noise: Vector, spectra: bool) -> SignalEstimate:
    n, x = len(x), cast(x, common_dtype(x, signal, noise))
    real = not xp.iscomplexobj(x)
    forth, back = (xp.fft.rfft, xp.fft.irfft) if real else (xp.fft.fft, xp.fft.ifft)
    bins = n // 2 + 1 if real else n

    def power(given: Vector) -> Array:
        if len(given) == 1:
            return xp.broadcast_to(given.real, (bins,))
        if not spectra:
            return 2 * forth(to_lags(cast(given, x.dtype), n)).real - given[0].real
        # A real signal has the same power at f and -f.
        return ((given + xp.roll(given[::-1], 1)) / 2)[:bins] if real else given

    powers = [power(given).astype(x.real.dtype) for given in (signal, noise)]
    valid = all_finite(x, powers) & xp.stack([p.min() >= -_RIPPLE * p.max() for p in powers]).all()
    wanted, unwanted = (xp.where(valid & (p >= 0), p, 0) for p in powers)
    gain = divide(wanted, or_one(wanted + unwanted))
    index = xp.arange(bins)
    twins = xp.where(real & (index > 0) & (2 * index < n), 2, 1).astype(gain.dtype)
    variance = xp.full(n, (twins * gain * unwanted).sum() / n)
    spectrum = forth(xp.where(valid, x, 0))
    mean = back(spectrum * gain.astype(spectrum.dtype), n)
    return SignalEstimate(
        first_failure((~valid, Status.INVALID_INPUT)), *void_unless(valid, (mean, variance))
    )
