"""When a filter's or a smoother's result is `INACCURATE`."""

from typing import Any

import numpy as np
from jax import Array

from estimax._jax import loops
from estimax._jax.fallback import rarely
from estimax._jax.namespace import xp
from estimax._jax.precision import is_single
from estimax._linalg.information import Information
from estimax._linalg.small import eps, mm, mv, safe_sqrt
from estimax._types import Matrix, Vector
from estimax.kalman._recursion.start import typical, yardsticks
from estimax.kalman._recursion.system import System
from estimax.results._rounding import MOST_SHIFT, displaced, may_be_rounded

NOISELESS = 1e-6
"""Where a channel has no noise, a variance this far below the usual stands for an exact value."""


def are_displaced(mean: Array, cov: Array, exact: Vector | float = 0.0) -> Any:
    """Whether float32 cannot hold some step's mean. Variances up to `exact` count as zero."""
    variance = xp.diagonal(xp.stop_gradient(cov), 0, 1, 2)
    return displaced(mean, safe_sqrt(xp.where(variance > exact, variance, 0)), True).any()


def is_inaccurate(system: System, mean: Array, cov: Array) -> Any:
    """`are_displaced`, for states of this system."""
    if not may_be_rounded(mean):
        return np.False_
    given = xp.stop_gradient((system, mean, cov))
    if is_single(mean):
        return _is_lost(given)
    # Allowing for exact values can only acquit.
    return rarely(are_displaced(mean, cov), _is_lost, given, xp.zeros((), bool))


def _is_lost(given: tuple[System, Array, Array]) -> Any:
    (system, mean, cov), sizes = given, yardsticks(given[0])
    noiseless = (sizes.measured <= NOISELESS * sizes.channels).any()
    exact = xp.where(noiseless, NOISELESS * sizes.states, 0)[None]
    lost = are_displaced(mean, cov, exact)
    if not is_single(mean):
        return lost
    return lost | _is_below_a_reading(system, mean, cov, exact, sizes.channels)


def _is_below_a_reading(
    system: System, mean: Array, cov: Array, exact: Array, noise: Vector
) -> Any:
    """Where the arithmetic is float32: whether some state's error, as the next observation shows
    it, is within a few roundings of that observation. A slope's under a large level may be."""
    fields, mean, cov = xp.stop_gradient((system.fields, mean, cov))
    F, H, variance = typical(xp.abs(fields.F)), typical(xp.abs(fields.H)), xp.diagonal(cov, 0, 1, 2)
    std = xp.sqrt(xp.where(variance > exact, variance, xp.inf).min(0))
    shown = mm(H, F) * xp.where(xp.isfinite(std), std, 0)[None]
    # Below a straight line's error in its slope, σ / T^1.5, the readings say nothing of a state.
    learnt = shown**2 * float(len(mean)) ** 3 > noise[:, None]
    rounding = eps(mean) * mv(H, xp.abs(mean).mean(0))
    return (learnt & (rounding[:, None] > 2 * MOST_SHIFT * shown)).any()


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
