"""Whether rounding has moved a filter's or a smoother's means by more than `ok` allows."""

from typing import Any

import numpy as np
from jax import Array

from estimax._jax import loops
from estimax._jax.namespace import is_wide, xp
from estimax._linalg.information import Information
from estimax._linalg.small import diagonal, eps, given_eps, mm, mv, or_one
from estimax._types import Flag, Matrix, Scalar, Vector
from estimax.kalman._recursion.start import Yardsticks, typical, yardsticks
from estimax.kalman._recursion.system import System, time_last
from estimax.results._rounding import MOST_SHIFT, displacement

_PER_STEP = 0.5  # the error that a step adds to a mean, in units of eps times its size
_IN_TRANSITION = 0.125  # the same for an entry of F
_IN_READING = 1.0  # the same for the other terms of an observation, as it shows in this one
# The bias of a running sum is at most a half. A filter's rate wavers, which averages it down.
_IN_SUM = {"smoothed": 0.5, "filtered": 0.1}
_SHORT_FRACTION = 2.0**12  # entries that are whole multiples of its inverse were never rounded
_SUMS = 1e-5  # a state that keeps all but this share of itself is a running sum
_SPAN = 4  # a rate is averaged over this many times the steps in which it gains its variance
_NOISELESS = 1e-6  # a variance this far below the model's noise stands for an exact value


def is_inaccurate(
    system: System, mean: Array, cov: Array, kind: str, magnified: float, first: int = 0
) -> Flag:
    """`kind` is a key of `_IN_SUM`, and `magnified` the factor by which the model's own arithmetic
    enlarges a rounding error. The rows before the `first` are not judged.

    Each step's rounding is a process noise that the filter does not know of. It builds up over as
    many steps as the estimate averages, which is about the noise over the estimate's variance.
    """
    (mean, cov), sizes = time_last(xp.stop_gradient((mean, cov))), yardsticks(system)
    variance, modest = diagonal(cov), sizes.states[:, None]
    memory = xp.clip(modest / or_one(variance), 1, mean.shape[-1])
    error = _PER_STEP * eps(mean) * xp.abs(mean) * (xp.sqrt(memory) + magnified - 1)
    # The rounding of F itself, as in a season's cosines, errs the same way at every step.
    F = xp.stop_gradient(system.all_steps().F)
    if F.shape[-1] == 1:
        rounded = xp.where(F * _SHORT_FRACTION % 1 == 0, 0, xp.abs(F))
        error = error + _IN_TRANSITION * given_eps(mean) * memory * mv(rounded, xp.abs(mean))
    error = xp.maximum(error, _from_others(system, mean, variance, sizes, kind)[:, None])
    noiseless = (sizes.measured <= _NOISELESS * sizes.channels).any()
    exact = (variance <= 0) | (noiseless & (variance <= _NOISELESS * modest))
    error = xp.maximum(error, displacement(mean) if is_wide() else 0)
    moved = ~exact & (error > MOST_SHIFT * xp.sqrt(xp.abs(variance)))
    return moved[:, first:].any() | (magnified * misreading(system, mean) > MOST_SHIFT)


def _from_others(
    system: System, means: Array, variances: Array, noise: Yardsticks, kind: str
) -> Vector:
    """The error that each state takes from the rounding of larger ones.

    Until the terms of an observation are told apart, any of them may be as large as the whole.
    """
    fields, steps = xp.stop_gradient(system.fields), means.shape[-1]
    # A filter's first means may be far larger than the states.
    settled = means if kind == "smoothed" else means[:, steps // 2 :]
    F, H, sizes = typical(xp.abs(fields.F)), typical(xp.abs(fields.H)), xp.abs(settled).mean(-1)
    weights = H / or_one(noise.channels)[:, None]
    whole = mv(weights.T, mv(H, sizes)) / or_one((weights * H).sum(0))
    wander = ((noise.channels - noise.measured) / or_one(noise.channels)).min()
    shared = _IN_READING * xp.maximum(wander, steps**-2.0) ** -0.25 * (whole - sizes)
    bias = _IN_SUM[kind] * xp.maximum(sizes, whole)
    return eps(means) * xp.maximum(shared, _as_rates(bias, F, variances.min(1), noise, steps))


def _as_rates(bias: Vector, F: Matrix, variance: Vector, noise: Yardsticks, steps: int) -> Vector:
    """A steady rate, added to a large sum, is rounded the same way at every step. That bias passes
    for a change in the rate, as far as the rate is known through that sum. Rows are the sums."""
    std, steady = xp.sqrt(xp.abs(variance)), noise.gained * steps <= _SPAN * variance
    span = xp.where(steady, steps, 1 + _SPAN * variance / or_one(noise.gained))[None]
    level = xp.minimum(noise.states[:, None] / span, variance[:, None])
    told, fed = xp.sqrt(noise.gained[:, None] / span + level / span**2), F * std[None]
    limit = or_one(xp.maximum(told, fed))
    sums = (xp.abs(diagonal(F) - 1) < _SUMS) & (noise.states > 0)
    feeds = sums[:, None] & ~np.eye(len(F), dtype=bool)
    return xp.where(feeds, bias[:, None] / limit * (fed / limit), 0).max(0) * std


def misreading(system: System, means: Array | None = None) -> Scalar:
    """The rounding of an innovation, in units of its noise. `means` have time last."""
    fields = xp.stop_gradient(system.all_steps())
    terms = xp.where(xp.isnan(fields.y), 0, xp.abs(fields.y))
    if means is not None and system.stride == 1:
        terms = xp.maximum(
            terms, xp.where(xp.isnan(fields.y), 0, mv(xp.abs(fields.H), xp.abs(means)))
        )
    noise = yardsticks(system).channels
    return eps(terms) * xp.where(noise > 0, terms.mean(1) * xp.rsqrt(or_one(noise)), 0).max()


def is_too_alike(model: Any, directions: Matrix | None) -> Any:
    """Whether the first observations are too collinear to settle a long diffuse start, as a stream
    or a walk must. They have nowhere to keep the regression that an exact `filter` uses."""
    if (
        directions is None
        or directions.shape[1] <= 2 * model.channels
        or model._per_step().keys() & {"F", "H"}
    ):
        return False
    step = lambda moved: (mm(model.F, moved), mm(model.H, moved))
    seen = loops.repeat(step, directions, count := directions.shape[1])[1].reshape(-1, count)
    inverse = Information(xp.stop_gradient(seen), factored=True).invert()
    return inverse.rank < (seen != 0).any(0).sum()
