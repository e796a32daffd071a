"""Smoothing under Student-t noise: each reading is judged against all the others."""

import numpy as np
from jax import Array

from estimax._jax.namespace import xp
from estimax._linalg import student
from estimax._linalg.conditioning import rounding_level
from estimax._linalg.small import einsum, or_one
from estimax.kalman._recursion.plan import Method
from estimax.kalman._recursion.system import System
from estimax.kalman._smoothing.choice import smoothed


def reweighed(system: System, scales: Array, dof: Array, method: Method) -> System:
    """The Gaussian system with the same smoothed moments, as nearly as `student.settle` finds one.

    Every field has a time axis. `scales` (T, m) are the parts of R's diagonal with heavy tails.
    """
    steps, identity = system.varying, np.eye(system.channels, dtype=scales.dtype)[None]
    observed = xp.isfinite(steps.y)
    rest = steps.R - identity * scales[:, None]  # what the unscented transform has left over

    def with_noise(variances: Array, y: Array) -> System:
        return system.replace(varying=steps._replace(y=y, R=rest + identity * variances[:, None]))

    def gaussian(variances: Array) -> student.Verdict:
        mean, cov, _ = smoothed(with_noise(variances, steps.y), method)[1]
        noise = or_one(variances + xp.diagonal(rest, 0, 1, 2))
        residual = xp.where(observed, steps.y - steps.d - einsum("tij,tj->ti", steps.H, mean), 0)
        cov = xp.where(xp.isinf(cov), 0, cov)
        share = 1 - einsum("tij,tjk,tik->ti", steps.H, cov, steps.H) / noise
        judged = observed & (share > rounding_level(share))
        return student.Verdict(residual / noise, xp.where(judged, share / noise, 0))

    sites = student.settle(gaussian, scales, xp.broadcast_to(dof, scales.shape), student.TOGETHER)
    return with_noise(sites.variance, steps.y + sites.shift)
