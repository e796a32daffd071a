"""The covariance smoother, which also supplies the derivatives of the square-root one.

It is the state smoother of Durbin and Koopman (Time Series Analysis by State Space Methods, 2012,
section 4.4).
"""

from collections.abc import Callable

import numpy as np

from estimax._jax.namespace import xp
from estimax._linalg.information import regress
from estimax._linalg.small import diagonal, gram, matmul, mm, or_one, symmetric
from estimax._types import Flag, Scalar
from estimax.kalman._recursion.backward import Adjoint, Row, sweep_back
from estimax.kalman._recursion.responses import responses
from estimax.kalman._recursion.sequential import Pass
from estimax.kalman._recursion.system import System, time_last
from estimax.kalman._smoothing.root import Moments, Smoothing

Filter = Callable[[System, tuple[str, ...]], Pass]
"""A forward pass. A log-likelihood of NaN says that it lost its accuracy."""

# The subtraction in `_visit` has a relative error of about eps times the shrinkage squared.
_MOST_SHRINKAGE = {np.dtype("float32"): 30, np.dtype("float64"): 1e3}
_MOST_GROWTH = 1.001  # smoothing never adds variance, but for rounding


def _visit(row: Row, later: Adjoint) -> tuple[None, Moments]:
    F, Q, (mean, cov) = row.step.F, row.step.Q, row.extra
    ahead = mm(F, cov)
    pulled = mm(later.N, ahead)
    lag = ahead - mm(mm(ahead, F.T) + Q, pulled)
    return None, Moments(mean + mm(ahead.T, later.r), symmetric(cov - mm(ahead.T, pulled)), lag)


def smooth_by_disturbance(system: System, filter: Filter, style: str) -> tuple[Smoothing, Flag]:
    """The moments, and whether rounding has spoilt them.

    A diffuse start is a regression on the first state (de Jong, 1991): the smoother runs from a
    proper start, on the data and on the effect of each unknown, and least squares combines them.
    """
    directions = system.diffuse
    if directions is not None:
        system, total = _made_proper(system, filter)
    totals, records = filter(system, ("gain", "cov", "mean", "surprise"))
    gains, means, surprises = records.gain, records.mean[..., None], records.surprise[..., None]
    if directions is not None:
        effects = responses(system, gains, directions, True, style)
        means = xp.concatenate([means, effects.mean], -1)
        surprises = xp.concatenate([surprises, effects.surprise], -1)
    rows = Row(system.varying, gains, surprises, (means, records.cov))
    mean, cov, lag = sweep_back(system, rows, _visit, None, style)[2]
    before, after = diagonal(time_last(records.cov)), diagonal(time_last(cov))
    sound = (after * _MOST_SHRINKAGE[system.m0.dtype] >= before) & (after <= _MOST_GROWTH * before)
    spoilt = ~sound.all() | xp.isnan(totals.log_likelihood)
    if directions is None:
        return (totals.log_likelihood, Moments(mean[..., 0], cov, lag)), spoilt
    weights = xp.where(gains.precision > 0, xp.rsqrt(or_one(gains.variance)), 0)
    white = (surprises * weights[..., None]).reshape(-1, surprises.shape[-1])
    start, inverse = regress(white[:, 1:], -white[:, 0])
    roots = matmul(mean[..., 1:], inverse.root[None])
    moments = Moments(
        mean[..., 0] + matmul(mean[..., 1:], start[None, :, None])[..., 0],
        cov + matmul(roots, roots.mT),
        lag + matmul(xp.roll(roots, -1, 0), roots.mT),
    )
    return (total, moments), spoilt | xp.isnan(total) | inverse.singular | gains.exact.any()


def _made_proper(system: System, filter: Filter) -> tuple[System, Scalar]:
    """The system with a finite variance on its diffuse states, and the diffuse likelihood.

    Any variance gives the same answer. The least that the filter predicts has the right size,
    and keeps the innovations regular when R is zero.
    """
    totals, records = filter(system, ("predicted_cov", "predicted_diffuse"))
    variances = xp.diagonal(xp.stop_gradient(records.predicted_cov), 0, 1, 2)
    known = (records.predicted_diffuse == 0).all(2) & (variances > 0)
    least = xp.where(known, variances, xp.inf).min(0)
    least = xp.where(xp.isfinite(least), least, variances.max(0))
    P0 = system.P0 + gram(system.diffuse) * least[None]  # type: ignore[arg-type]
    return system.replace(P0=P0, diffuse=None), totals.log_likelihood
