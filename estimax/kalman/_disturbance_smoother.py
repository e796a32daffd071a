"""The covariance smoother, which also supplies the derivatives of the square-root one."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from estimax._linalg.conditioning import Gain
from estimax._linalg.information import regress
from estimax._linalg.small import diagonal, gram, mm, mv, symmetric
from estimax._types import Flag, Matrices, Matrix
from estimax.kalman._backward import Adjoint, pullback, sweep_back
from estimax.kalman._forward import forward
from estimax.kalman._parallel import affine_scan
from estimax.kalman._root_smoother import Moments
from estimax.kalman._system import Step, System


def smooth_by_disturbance(system: System, method: str, how: str) -> tuple[Moments, Flag]:
    """The moments, and whether rounding has spoilt them.

    A diffuse start is a regression on the first state (de Jong): the smoother runs from a proper
    start, on the data and on the effect of each unknown, and least squares combines them.
    """
    directions = system.diffuse
    if directions is not None:
        system, total = _made_proper(system, method)
    result = forward(system, ("gain", "cov", "mean", "surprise"), method)
    gains, covs = result.records["gain"], result.records["cov"]
    means, surprises = result.records["mean"][..., None], result.records["surprise"][..., None]
    if directions is not None:
        effects = _effects(system, gains, directions, how == "parallel")
        means, surprises = (
            jnp.concatenate(x, -1) for x in zip((means, surprises), effects, strict=True)
        )

    def visit(now: Step, _: Gain, __: Matrix, later: Adjoint, row: Any) -> tuple[None, Any]:
        ahead = mm(now.F, row[1])
        pulled = mm(later[1], ahead)
        lag = ahead - mm(mm(ahead, now.F.T) + now.Q, pulled)
        return None, (row[0] + mm(ahead.T, later[0]), symmetric(row[1] - mm(ahead.T, pulled)), lag)

    mean, cov, lag = sweep_back(system, gains, surprises, visit, (means, covs), how=how)[2]
    # The subtraction in `visit` has a relative error of about eps times the shrinkage squared.
    before, after = jax.vmap(diagonal)(covs), jax.vmap(diagonal)(cov)
    shrinkage = 1e3 if cov.dtype == jnp.float64 else 30
    spoilt = ~((after * shrinkage >= before) & (after <= 1.001 * before)).all()
    if directions is None:
        return Moments(mean[..., 0], cov, lag, result.log_likelihood), spoilt
    weights = jnp.where(gains.precision > 0, lax.rsqrt(gains.variance), 0)
    white = (surprises * weights[..., None]).reshape(-1, surprises.shape[-1])
    start, inverse = regress(white[:, 1:], -white[:, 0])
    roots = jax.vmap(mm, (0, None))(mean[..., 1:], inverse.root)
    moments = Moments(
        mean[..., 0] + jax.vmap(mv, (0, None))(mean[..., 1:], start),
        cov + jax.vmap(gram)(roots),
        lag + jax.vmap(mm)(jnp.roll(roots, -1, 0), roots.swapaxes(1, 2)),
        total,
    )
    return moments, spoilt | inverse.singular | gains.exact.any()


def _made_proper(system: System, method: str) -> tuple[System, Any]:
    """The system with a finite variance on its diffuse states, and the diffuse likelihood.

    Any variance gives the same answer. The least that the filter predicts has the right size,
    and keeps the innovations regular when R is zero.
    """
    result = forward(system, ("predicted_cov", "predicted_diffuse"), method)
    variances = jax.vmap(diagonal)(lax.stop_gradient(result.records["predicted_cov"]))
    known = (result.records["predicted_diffuse"] == 0).all(2) & (variances > 0)
    least = jnp.where(known, variances, jnp.inf).min(0)
    least = jnp.where(jnp.isfinite(least), least, variances.max(0))
    P0 = system.P0 + gram(system.diffuse) * least[None]  # type: ignore[arg-type]
    return system.replace(P0=P0, diffuse=None), result.log_likelihood


def _effects(
    system: System, gains: Gain, directions: Matrix, parallel: bool
) -> tuple[Matrices, Matrices]:
    """What a unit shift of the first state along each direction does to the means and surprises."""

    def respond(shift: Matrix, row: Any) -> tuple[Matrix, tuple[Matrix, Matrix]]:
        now, gain = system.step(row[0]), row[1]
        after = mm(pullback(gain, now.H)[0], shift)
        return mm(now.F, after), (after, -mm(gain.unmix, mm(now.H, shift)))

    rows = (system.varying, gains)
    if not parallel:
        return lax.scan(respond, directions, rows)[1]
    maps = jax.vmap(respond, (None, 0))(jnp.eye(len(directions), dtype=directions.dtype), rows)[0]
    first = jnp.zeros((system.length, *directions.shape), directions.dtype).at[0].set(directions)
    shifts = jax.vmap(affine_scan, (None, 2), 2)(jnp.roll(maps, 1, 0), first)
    return jax.vmap(respond)(shifts, rows)[1]
