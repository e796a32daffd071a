"""Burg's lattice (1975), over the stretches of a record that have no gap.

Each stage uses every window that is long enough for it (de Waele and Broersen, 2000).
"""

from typing import NamedTuple

from estimax._jax import loops
from estimax._jax.derivatives import divide
from estimax._jax.namespace import xp
from estimax._linalg.small import abs2, eps, or_one, power_of_two
from estimax._types import Integer, Mask, Scalar, Vector
from estimax.results._rounding import MOST_SHIFT, is_out_of_range
from estimax.results._status import Status, first_failure
from estimax.wiener._lattice import turn


class _Stage(NamedTuple):
    errors: tuple[Vector, Vector]  # forward and backward; zero where the window is not whole
    whole: Mask
    filters: tuple[Vector, Vector]


class Lattice(NamedTuple):
    status: Integer
    coefficients: Vector
    reflection: Vector
    error_variance: Scalar


def _power(stage: _Stage) -> Scalar:
    return (abs2(stage.errors[0]) + abs2(stage.errors[1])).sum() / 2


def _next(stage: _Stage) -> tuple[_Stage, Scalar]:
    (forward, backward), delay = stage.errors, lambda x: xp.pad(x[:-1], (1, 0))
    whole = stage.whole & delay(stage.whole)
    forward, backward = xp.where(whole, forward, 0), xp.where(whole, delay(backward), 0)
    power = _power(stage._replace(errors=(forward, backward)))
    reflection = divide((forward * backward.conj()).sum(), or_one(power).astype(forward.dtype))
    errors = forward - reflection * backward, backward - reflection.conj() * forward
    return _Stage(errors, whole, turn(*stage.filters, reflection)), reflection


def lattice(x: Vector, order: int) -> Lattice:
    """The predictor of a record from which any mean has been removed."""
    seen, unit = xp.isfinite(x), (xp.arange(order + 1) == 0).astype(x.dtype)
    size = or_one(power_of_two(xp.where(seen, xp.abs(x), 0).max()))
    scaled = xp.where(seen, x, 0) / size.astype(x.dtype)
    first = _Stage((scaled, scaled), seen, (unit, unit))
    last, reflection = loops.repeat(_next, first, order) if order else (first, unit[:0])
    counts = [stage.whole.sum().astype(size.dtype) for stage in (first, last)]
    power, error = _power(first) / or_one(counts[0]), _power(last) / or_one(counts[1])
    rounding = eps(x) ** 2 * power * abs2(last.filters[0]).sum()  # of an error, squared
    status = first_failure(
        (xp.isinf(x).any(), Status.INVALID_INPUT),
        (counts[1] == 0, Status.NO_DATA),
        ((counts[1] <= order) & ~seen.all(), Status.NO_DEGREES_OF_FREEDOM),
        (error <= 64 * rounding, Status.SINGULAR),
        (rounding * counts[1] > MOST_SHIFT**2 * error, Status.INACCURATE),
        (is_out_of_range(xp.sqrt(error) * size), Status.INACCURATE),
    )
    return Lattice(status, -last.filters[0][1:], reflection, error * size * size)
