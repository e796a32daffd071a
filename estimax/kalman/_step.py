"""One step of the filter, in two halves: the covariances, which ignore the data, and the means."""

from typing import Any

import jax.numpy as jnp

from estimax._linalg import conditioning
from estimax._linalg.conditioning import Gain
from estimax._linalg.derivatives import pin
from estimax._linalg.factor import triangularize
from estimax._linalg.small import gram, mm, mv, sandwich, symmetric
from estimax._types import Matrix, Vector
from estimax.kalman._system import Step

Record = dict[str, Any]
"""What a step reports, by name. The caller of a loop names the entries to store."""

SPREADS = ("gain", "predicted_cov", "cov", "predicted_diffuse", "diffuse")
MEANS = ("predicted_mean", "mean", "surprise", "terms")


def step_spread(
    spread: Matrix, diffuse: Matrix | None, now: Step, factored: bool, known: Record | None = None
) -> tuple[Matrix, Matrix | None, Record]:
    """From one predicted covariance, or square root, to the next.

    With `known`, a record of this step from an accurate pass, derivatives are taken there.
    """
    if factored:
        after, left, gain = conditioning.condition_root(spread, diffuse, now.H, now.R, now.observed)
        ahead = triangularize(jnp.concatenate([mm(now.F, after), now.Q], 1))
        before, after = gram(spread), gram(after)
    else:
        before = spread if known is None else pin(spread, known["predicted_cov"])
        after, left, gain = conditioning.condition_cov(
            before, diffuse, now.H, now.R, now.observed, None if known is None else known["gain"]
        )
        after = after if known is None else pin(after, known["cov"])
        ahead = symmetric(sandwich(now.F, after)) + now.Q
    record = dict(zip(SPREADS, (gain, before, symmetric(after), diffuse, left), strict=True))
    return ahead, None if left is None else conditioning.map_diffuse(now.F, left), record


def innovate(mean: Vector, now: Step) -> Vector:
    """y less its prediction; zero where y is missing."""
    y = now.y if now.d is None else now.y - now.d
    return jnp.where(now.observed, y - mv(now.H, mean), 0)


def transit(mean: Vector, now: Step) -> Vector:
    """The mean one step later."""
    return mv(now.F, mean) if now.c is None else mv(now.F, mean) + now.c


def step_mean(mean: Vector, gain: Gain, now: Step, strict: bool = False) -> tuple[Vector, Record]:
    """From one predicted mean to the next. If `strict`, impossible data have density zero."""
    after, surprise = conditioning.correct(gain, mean, innovate(mean, now))
    terms = conditioning.log_density(gain, surprise, now.observed)
    if strict:
        size = jnp.where(now.observed, jnp.abs(now.y) + mv(jnp.abs(now.H), jnp.abs(mean)), 0)
        terms = jnp.where(conditioning.contradicted(gain, surprise, size), -jnp.inf, terms)
    return transit(after, now), dict(zip(MEANS, (mean, after, surprise, terms), strict=True))
