"""Whether rounding has broken the promise of `ok`. Each estimate costs far less than its result."""

from typing import Any

import numpy as np
from jax import Array

from estimax._jax.namespace import is_wide, xp
from estimax._linalg.information import Inverse
from estimax._linalg.small import eps, given_eps
from estimax._types import Flag, Mask, Scalar, Vector

MOST_SHIFT = 0.1
"""Of an estimate, in its standard errors."""

MOST_CHANGE = 0.02
"""Of a variance, relative to itself."""

# Residuals within this many roundings of the data's range are an exact fit. Its standard errors
# measure nothing but rounding, so they are no yardstick for it.
_EXACT = 300
_SINGLE = np.finfo(np.float32)


def displacement(value: Array) -> Array:
    """How far a result is moved by being held in the caller's precision."""
    value = xp.stop_gradient(value)
    if not is_wide():
        return eps(value) * xp.abs(value)
    single = np.complex64 if xp.iscomplexobj(value) else np.float32
    return xp.abs(value.astype(single) - value)


def is_displaced(value: Array, inverse: Inverse) -> Flag:
    """Whether the caller's precision is too coarse or too narrow for an estimate and its errors."""
    std = xp.stop_gradient(inverse.std)
    lost = displacement(value) > MOST_SHIFT * std
    if is_wide():
        lost |= xp.isfinite(std) & ((std < _SINGLE.tiny) | (std > _SINGLE.max))
    return (lost & (std > 0)).any()


def is_out_of_range(std: Array) -> Flag:
    """Whether the caller's precision cannot hold the square of one of these, for a result that
    gives variances alone."""
    limits = _SINGLE if is_wide() else np.finfo(std.dtype)
    low, high = float(limits.tiny) ** 0.5, float(limits.max) ** 0.5
    return ((std > 0) & ((std < low) | (std > high))).any()


def is_ill_conditioned(inverse: Inverse, factored: bool = True) -> Flag:
    """Whether the rounding of the information, or of its factor, reaches the variances."""
    inflation = xp.abs(xp.stop_gradient(inverse.root) * inverse.scale[:, None]).max(initial=0)
    return eps(inflation) * (4 * inflation if factored else 8 * inflation**2) > MOST_CHANGE


def is_noisy(error: Scalar, count: Any, deviation: Scalar | float) -> Flag:
    """Whether one rounding of the residuals, of this length, matters beside their noise."""
    return 2 * error > MOST_SHIFT * deviation * xp.sqrt(count)


def is_exact(residual: Scalar, y: Vector, seen: Mask) -> Flag:
    """Whether a residual of this length is all that rounding leaves of an exact fit to y."""
    y = xp.stop_gradient(y)
    parts = (y.real, y.imag) if xp.iscomplexobj(y) else (y,)
    span: Any = sum(
        xp.where(seen, x, -xp.inf).max() - xp.where(seen, x, xp.inf).min() for x in parts
    )
    count = seen.sum().astype(span.dtype)
    return (residual <= _EXACT * given_eps(span) * span * xp.sqrt(count)) | (span == 0)
