"""What the sampling methods share: from weighted draws to an integral."""

import numpy as np

from estimax._jax import loops
from estimax._jax.namespace import xp
from estimax._linalg.small import or_one
from estimax._types import Mask, Matrix, Scalar, Vector
from estimax.bayes._marginals import Integral, from_draws
from estimax.bayes._modes import Modes, spreads
from estimax.bayes._target import Target, log_reach
from estimax.results._rounding import MOST_SHIFT

MOST_ERROR = MOST_SHIFT / 3
"""The standard error of a mean, in standard deviations, at which three of them are a shift."""


def _diverges(target: Target, modes: Modes) -> Mask:
    """Judge the moments by how the density falls along rays from the main mode.

    A moment fails if it grows along any one ray, or along all of them once the volume of a shell
    is counted. This catches the usual cases, but unlike quadrature it is no proof.
    """
    centre, cov, std = modes.centre[0], modes.cov[0], spreads(modes)[0]
    p, span = len(centre), xp.stop_gradient(target.range)
    rays = xp.concatenate([xp.diag(std), cov / std[:, None]])
    rays = xp.concatenate([rays, -rays])
    moving = rays != 0
    room = xp.where(span.bounded[None] & moving, log_reach(centre) / 2 / or_one(xp.abs(rays)), 1e6)
    far = room.min(1, keepdims=True) * rays
    points = centre[None, None] + xp.stack([far / 4, far])
    density = target.survey(points)
    sizes = xp.log(or_one(xp.abs(span.value(points) - span.value(centre)[None, None])))
    rise = xp.nan_to_num(density[1] - density[0], nan=-xp.inf)[:, None]
    grows = lambda k, volume: rise + k * (sizes[1] - sizes[0]) + volume * float(np.log(4)) > -0.01
    return xp.stack(
        [(grows(k, 1) & moving).any(0) | (grows(k, p) | ~moving).all(0) for k in range(3)]
    )


def summarise(
    target: Target,
    modes: Modes,
    points: Matrix,
    weights: Vector,
    log_evidence: Scalar,
    error: Scalar,
    ess: Scalar,
) -> Integral:
    marginals = loops.each(lambda w: from_draws(w, weights), points.T)
    inaccurate, diverges = ~(error < MOST_ERROR), _diverges(target, modes)
    return Integral(points, weights, marginals, log_evidence, error, inaccurate, diverges, ess)
