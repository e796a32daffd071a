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

_NEGLIGIBLE = 30.0  # in log mass. So far down, a rise is only a ripple.


def divergence(target: Target, modes: Modes) -> Mask:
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
    room = room.min(1, keepdims=True)
    far = room * rays
    points = centre[None, None] + xp.stack([far / 4, far])
    density = target.survey(points)
    log_size = lambda w: xp.log(or_one(xp.abs(span.value(w) - span.value(centre[None]))))
    near_size, far_size = (log_size(w) - log_size((centre + std)[None]) for w in points)
    rise = xp.nan_to_num(density[1] - density[0], nan=-xp.inf)[:, None]
    height, length = density[1][:, None] - target.survey(centre[None])[0], xp.log(room)

    def grows(k: int, volume: int) -> Mask:
        rising = rise + k * (far_size - near_size) + volume * float(np.log(4)) > -0.01
        return rising & (height + k * far_size + volume * length > -_NEGLIGIBLE)

    return xp.stack(
        [(grows(k, 1) & moving).any(0) | (grows(k, p) | ~moving).all(0) for k in range(3)]
    )


def summarise(
    modes: Modes,
    points: Matrix,
    weights: Vector,
    log_evidence: Scalar,
    error: Scalar,
    ess: Scalar,
    diverges: Mask,
) -> Integral:
    marginals = loops.each(lambda w: from_draws(w, weights), points.T)
    inaccurate = ~(error < MOST_ERROR)
    return Integral(
        points, weights, marginals, log_evidence, error, modes.missed, inaccurate, diverges, ess
    )
