"""The covariance smoother, which also supplies the derivatives of the square-root one.

It is the state smoother of Durbin and Koopman (Time Series Analysis by State Space Methods, 2012,
section 4.4).
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from estimax._jax import loops
from estimax._jax.namespace import xp
from estimax._linalg.belief import Belief
from estimax._linalg.small import adjoint, diagonal, mm, symmetric
from estimax._types import Flag, Integer, Matrix
from estimax.kalman._recursion.backward import (
    Adjoint,
    Row,
    as_map,
    carried_back,
    last_adjoint,
    pullback,
    sweep_back,
)
from estimax.kalman._recursion.forward import Pass
from estimax.kalman._recursion.responses import responses
from estimax.kalman._recursion.settling import filled_in, has_moved, take
from estimax.kalman._recursion.system import System
from estimax.kalman._smoothing.root import Moments, Smoothing

NEEDED = ("gain", "cov", "mean", "surprise")
"""The records that the smoother reads."""

# The subtraction in `_visit` has a relative error of about eps times the shrinkage squared.
_MOST_SHRINKAGE = {np.dtype("float32"): 30, np.dtype("float64"): 1e3}
_MOST_GROWTH = 1.001  # smoothing never adds variance, but for rounding


def _visit(row: Row, later: Adjoint) -> tuple[Array, Moments]:
    """m + P Fᵀ r and P - P Fᵀ N F P, from the filtered moments. It flags unsound variances."""
    F, Q, (mean, cov) = row.step.F, row.step.Q, row.extra
    ahead = mm(F, cov)
    pulled = mm(later.N, ahead)
    lag = ahead - mm(mm(ahead, adjoint(F)) + Q, pulled)
    smoothed = symmetric(cov - mm(adjoint(ahead), pulled))
    return ~_is_sound(cov, smoothed), Moments(
        mean + mm(cov, mm(adjoint(F), later.r)), smoothed, lag
    )


def _is_sound(filtered: Matrix, smoothed: Matrix) -> Array:
    before, after = diagonal(filtered), diagonal(smoothed)
    kept = (after * _MOST_SHRINKAGE[after.dtype] >= before) & (after <= _MOST_GROWTH * before)
    return kept


def _stepping(system: System, rows: Row, parallel: bool) -> tuple[Moments, Flag]:
    _, unsound, moments = sweep_back(system, rows, _visit, xp.zeros(len(system.m0), bool), parallel)
    return moments, ~unsound.any()


class _Return(NamedTuple):
    """The state of `_coasting`, which has smoothed the rows from t on."""

    t: Integer
    later: Adjoint
    moments: Moments
    origin: Array  # for each row, the one that holds its covariances
    sound: Flag


def _coasting(system: System, rows: Row, source: Array) -> tuple[Moments, Flag]:
    """The same for a filter that has reused its gains. Once N settles too, only the means move."""
    means, covs = rows.extra

    def step(at: _Return) -> _Return:
        t = at.t - 1
        gain, cov = loops.read((rows.gain, covs), shared := loops.read(source, t))
        varying, surprise, mean = loops.read((rows.step, rows.surprise, means), t)
        row = Row(system.constant.joined(varying), gain, surprise, (mean, cov))
        (unsound, found), (back, own) = _visit(row, at.later), as_map(row)
        now, moments = carried_back(back, own, at.later), loops.write(at.moments, t, found)
        moved = has_moved(*(Belief(x.r, x.N, None, None) for x in (at.later, now)))
        first, ahead = xp.where(moved, t, shared), adjoint(mm(row.step.F, cov))
        weighted = pullback(gain, row.step.H, row.step.F)[2]

        def coast(i: Integer, state: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
            (r, smoothed), i = state, t - 1 - i
            mean, surprise = loops.read((means, rows.surprise), i)
            return mm(weighted, surprise) + mm(back, r), loops.write(
                smoothed, i, mean + mm(ahead, r)
            )

        r, mean = loops.fori_loop(xp.int32(0), t - first, coast, (now.r, moments.mean))
        origin = loops.fori_loop(first, t, lambda i, x: loops.write(x, i, t), at.origin)
        sound = at.sound & ~unsound.any()
        return _Return(first, now._replace(r=r), moments._replace(mean=mean), origin, sound)

    start = _Return(
        xp.int32(system.rows),
        last_adjoint(system, rows),
        Moments(*map(xp.zeros_like, (means, covs, covs))),
        xp.arange(system.rows, dtype=np.int32),
        xp.ones((), bool),
    )
    end = loops.while_loop(lambda at: at.t > 0, step, start)
    return Moments(end.moments.mean, *take(end.moments[1:], end.origin)), end.sound


def smooth_by_disturbance(
    system: System, filtered: Pass, parallel: bool, source: Any = None
) -> tuple[Smoothing, Flag]:
    """The moments, and whether they are sound, given the pass over the system's proper part.

    If that came from `run_sparse`, it has a `source`.
    """
    (total, _, records), directions = filtered, system.diffuse
    system, whole = system.proper_part, filled_in(records, source)
    means, surprises = records.mean[:, :, None], records.surprise[:, :, None]
    if directions is not None:
        effects = responses(system, whole.gain, directions, True, parallel)
        means = xp.concatenate([means, effects.mean], 2)
        surprises = xp.concatenate([surprises, effects.surprise], 2)
    rows = lambda x: Row(system.varying, x.gain, surprises, (means, x.cov))
    if source is None:
        moments, sound = _stepping(system, rows(records), parallel)
    else:
        moments, sound = loops.cond(
            2 * (source == xp.arange(system.rows, dtype=np.int32)).sum() < system.rows,
            lambda: _coasting(system, rows(records), source),
            lambda: _stepping(system, rows(filled_in(records, source)), parallel),
        )
    more = () if directions is None else (surprises, whole.gain.precision)
    return Smoothing(total, moments, *more), sound
