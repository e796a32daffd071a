"""Parts of a time series model, for evenly spaced data. Add them with +."""

import numpy as np

from estimax._checks.arrays import as_count, checked
from estimax._checks.covariance import checked_covariance
from estimax._jax.namespace import xp
from estimax._jax.programs import folded
from estimax._jax.trees import cast, common_dtype, is_traced
from estimax._types import Data, Matrix, Scalar, Vector
from estimax.kalman._kinds.parts import named
from estimax.kalman._model import StateSpace


def as_variance(name: str, value: Data) -> Data:
    variance = checked_covariance(name, value)
    if np.ndim(variance):
        raise ValueError(f"{name} has shape {variance.shape}; expected one variance.")
    return variance


def level(q: Data = 1.0, *, R: Data = 1.0) -> StateSpace:
    """A random walk whose steps have variance q, seen in noise of variance R. Diffuse.

    >>> (ex.models.level() + ex.models.seasonal(4)).states
    4
    """
    return StateSpace(1.0, 1.0, as_variance("q", q), R, names=["level"])


def trend(q_level: Data = 1.0, q_slope: Data = 1.0, *, R: Data = 1.0) -> StateSpace:
    """A level and its slope, each a random walk, seen in noise of variance R. Diffuse.

    >>> print(ex.kalman.forecast(ex.models.trend(), [1, 3], 2).observation_mean.round(3).ravel())
    [5. 7.]
    """
    variances = as_variance("q_level", q_level), as_variance("q_slope", q_slope)
    dtype = common_dtype(variances)
    F, H = np.array([[1, 1], [0, 1]], dtype), np.array([1, 0], dtype)
    return named(StateSpace(F, H, _pair(*variances), R), "trend", ["level", "slope"])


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
    H = np.asarray(np.arange(n) % 2 == 0, F.dtype)
    names = [f"harmonic[{i // 2 + 1}]{' quadrature' * (i % 2)}" for i in range(n)]
    return named(StateSpace(F, H, as_variance("q", q), R, tied=[0] * n), "seasonal", names)


@folded
def _rotations(period: Scalar, count: int, size: int) -> Matrix:
    """The transition of `count` harmonics, cut to this size."""
    dtype = common_dtype(period)
    # An error in an angle grows with time, so NumPy finds them in float64 if it can.
    angles = 2 * np.pi * np.arange(1.0, count + 1) / xp.asarray(period, float)
    turn = np.array([[0, 1], [-1, 0]], dtype)
    F = xp.kron(xp.diag(xp.cos(angles)), np.eye(2, dtype=dtype)) + xp.kron(
        xp.diag(xp.sin(angles)), turn
    )
    return F[:size, :size].astype(dtype)


def cycle(period: Data, damping: Data = 1.0, *, q: Data = 1.0) -> StateSpace:
    """A sinusoid whose amplitude and phase wander (Harvey, 1989, section 2.3.3).

    Args:
        period: In samples, more than 2. It need not be whole.
        damping: The share of its amplitude that it keeps in a step. At 1 it starts diffuse, and
            below that stationary. One that is traced, as in a fit, must stay below 1.
        q: The variance that each of its two states gains in a step.

    >>> model = ex.models.cycle(4, q=0) + ex.models.level(0)
    >>> print(ex.kalman.forecast(model, [6, 5, 4], 2).observation_mean.round(3).ravel())
    [5. 6.]
    """
    length, kept = checked("period", period), checked("damping", damping)
    if np.ndim(length) or (not is_traced(length) and np.asarray(length) <= 2):
        raise ValueError(f"period must be a number of samples, more than 2; got {period}.")
    if np.ndim(kept) or not (is_traced(kept) or 0 <= np.asarray(kept) <= 1):
        raise ValueError(f"damping must be a number from 0 to 1; got {damping}.")
    F = _damped(length, kept)
    start = "stationary" if is_traced(kept) or np.asarray(kept) < 1 else "diffuse"
    H = np.array([1, 0], F.dtype)
    model = StateSpace(F, H, as_variance("q", q), 0.0, P0=start, tied=[0, 0])
    return named(model, "cycle", ["cycle", "cycle quadrature"])


@folded
def _damped(period: Scalar, damping: Scalar) -> Matrix:
    period, damping = cast((period, damping), common_dtype(period, damping))
    return damping * _rotations(period, 1, 2)
