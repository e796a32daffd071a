"""Least squares on delayed copies of a signal, over the samples whose whole past is known.

Nothing is assumed about a gap, or about what came before the record (Makhoul, 1975).
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from estimax._jax.namespace import by_driver, xp
from estimax._linalg.factor import cholesky, condensed, solve_lower
from estimax._linalg.information import regress
from estimax._linalg.small import abs2, adjoint, eps, mv, norm, or_one
from estimax._types import Integer, Mask, Matrix, Scalar, Vector
from estimax.results._rounding import (
    is_displaced,
    is_ill_conditioned,
    is_out_of_range,
)
from estimax.results._status import Status, first_failure
from estimax.wiener._correlation import lagged_sums, mean_of

_BLOCK_VALUES = 2**19  # of the design, factored at once on the host
_MANY_COLUMNS = 64  # from here on, the normal equations are far quicker than QR
_NORMAL_ERROR = 1e-6  # and they serve if their relative error is below this


class LaggedFit(NamedTuple):
    """target[n] ≈ offset + Σ coefficients[k] · x[n - k]."""

    status: Integer
    coefficients: Matrix  # (taps, channels)
    error_variance: Scalar
    offset: Scalar


def whole_windows(seen: Mask, length: int) -> Mask:
    """Where a sample and the `length` - 1 before it are all there."""
    counts = xp.cumsum(seen, dtype=np.int32)
    return counts - xp.pad(counts, (length, 0))[: len(seen)] == length


def _delayed(x: Matrix, at: Array, taps: int) -> Matrix:
    """x[n], x[n - 1], ... for each n, with zeros before the record."""
    index = at[:, None] - xp.arange(taps)[None]
    return xp.where(index[..., None] >= 0, x[xp.maximum(index, 0)], 0).reshape(len(at), -1)


def _products(x: Matrix, others: Matrix, used: Mask, taps: int) -> Matrix:
    """On the host, the design's Gram matrix, in O(N log N) and O(taps²) for each gap.

    Delaying both factors of a product changes its sum only where the used samples start and stop.
    """
    channels, size = x.shape[1], taps * x.shape[1]
    against = lambda a: xp.stack([lagged_sums(used * a, b, taps) for b in x.T], 1).conj().ravel()
    changes = np.diff(used.astype(int), prepend=0, append=0)
    edges = xp.flatnonzero(changes)
    gram = xp.zeros((size, size), x.dtype)
    for some in xp.array_split(edges, len(edges) * size // _BLOCK_VALUES + 1):
        rows = _delayed(x, some - 1, taps - 1)
        gram[channels:, channels:] += adjoint(rows) @ (rows * changes[some, None])
    gram[:channels] = [against(a) for a in x.T]
    gram[:, :channels] = adjoint(gram[:channels])
    for row in range(channels, size):
        gram[row, channels:] += gram[row - channels, :-channels]
    cross, others = xp.stack([against(a) for a in others.T]), others[used]
    return xp.block([[gram, adjoint(cross)], [cross, adjoint(others) @ others]])


def _by_normal_equations(gram: Matrix) -> tuple[Vector, Scalar, Vector] | None:
    """The solution, the residual's length and the stds in unit noise; None if they lose digits."""
    scale = xp.sqrt(or_one(xp.diagonal(gram).real))
    lower = cholesky(gram / scale[None] / scale[:, None])
    if not np.isfinite(lower).all():
        return None
    inverse = adjoint(solve_lower(lower, xp.eye(len(gram), dtype=gram.dtype)))
    if eps(gram) * abs2(inverse).sum() > _NORMAL_ERROR:
        return None
    root = inverse / scale[:, None]
    return -root[:-1, -1] / root[-1, -1], 1 / root[-1, -1].real, norm(root[:-1, :-1], 1)


def lagged_fit(x: Matrix, target: Vector, taps: int, with_offset: bool, level: float) -> LaggedFit:
    """`level` is the rounding of x as it came."""
    valid = ~(xp.isinf(x).any() | xp.isinf(target).any())
    used = whole_windows(xp.isfinite(x).all(1), taps) & xp.isfinite(target)
    centres = [xp.stop_gradient(mean_of(a, with_offset)) for a in (x, target)]
    x = xp.where(xp.isfinite(x), x - centres[0][None], 0)
    target = xp.where(used, target - centres[1], 0)
    others = xp.stack([used.astype(x.dtype), target][not with_offset :], 1)
    size, count = taps * x.shape[1], used.sum().astype(x.real.dtype)
    design = lambda at: xp.concatenate([_delayed(x, at, taps), others[at]], 1)

    def by_blocks() -> Matrix:
        rows = xp.zeros((size + others.shape[1],) * 2, x.dtype)
        at, step = xp.flatnonzero(used), max(_BLOCK_VALUES // size, 2 * size)
        for start in range(0, len(at), step):
            rows = condensed(xp.concatenate([rows, design(at[start : start + step])]))
        return rows

    found, singular, spoilt = None, xp.array(False), xp.array(False)
    if by_driver(size >= _MANY_COLUMNS, False):
        found = _by_normal_equations(_products(x, others, used, taps))
    if found is None:
        rows = by_driver(by_blocks, lambda: xp.where(used[:, None], design(xp.arange(len(x))), 0))()
        value, inverse = regress(rows[:, :-1], rows[:, -1], level=level)
        found = value, norm(rows[:, -1] - mv(rows[:, :-1], value)), inverse.std
        singular, spoilt = inverse.singular, is_ill_conditioned(inverse)
    value, residual, stds = found

    coefficients, deviation = value[:size].reshape(taps, -1), residual / xp.sqrt(or_one(count))
    offset = centres[1] - (coefficients.sum(0) * centres[0]).sum() + value[size:].sum()
    spoilt = spoilt | is_displaced(value, stds * deviation) | is_out_of_range(deviation)
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (~used.any(), Status.NO_DATA),
        (count <= len(value), Status.NO_DEGREES_OF_FREEDOM),
        (singular, Status.UNIDENTIFIABLE),
        (spoilt, Status.INACCURATE),
    )
    return LaggedFit(status, coefficients, deviation**2, offset)
