"""The covariance smoother, which also supplies the derivatives of the square-root one.

It is the state smoother of Durbin and Koopman (Time Series Analysis by State Space Methods, 2012,
section 4.4).
"""

from collections.abc import Callable

import numpy as np

from estimax._jax.namespace import xp
from estimax._linalg.small import diagonal, mm, symmetric
from estimax._types import Flag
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
    """The moments, and whether rounding has spoilt them."""
    directions, system = system.diffuse, system.replace(diffuse=None, anchored=0)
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
    more = () if directions is None else (surprises, gains.precision)
    return Smoothing(totals.log_likelihood, Moments(mean, cov, lag), *more), spoilt
