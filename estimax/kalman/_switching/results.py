"""A switching model's results, in which the modes' beliefs are merged into one."""

from typing import Any

import numpy as np
from jax import Array

from estimax._checks.arrays import all_finite
from estimax._jax.namespace import xp
from estimax._linalg.belief import Belief
from estimax._linalg.small import diagonal, eps, mv
from estimax._linalg.update import narrow
from estimax._types import Flag, Integer, Mask
from estimax.kalman._recursion.driver import Record
from estimax.kalman._recursion.plan import Method
from estimax.kalman._recursion.step import whitened
from estimax.kalman._recursion.system import time_first, time_last
from estimax.kalman._results import Filtered, Smoothed, verdict
from estimax.kalman._rounding import NOISELESS, are_displaced
from estimax.kalman._switching.backward import run_both_ways
from estimax.kalman._switching.forward import run
from estimax.kalman._switching.mixture import Mixture, collapsed
from estimax.results._result import void_unless
from estimax.results._rounding import MOST_CHANGE, may_be_rounded
from estimax.results._status import Status, first_failure, inherited

_KEPT = "terms", "before", "after", "predicted_y", "spread", "noise"


def _merged(mixture: Mixture) -> tuple[Array, Array]:
    return collapsed(mixture.beliefs.mean, mixture.beliefs.cov, mixture.probability)


def _whitened(innovation: Array, spread: Array) -> Array:
    """Time last. NaN where it is missing, or has no finite variance that is positive."""
    usable = xp.isfinite(innovation) & xp.isfinite(diagonal(spread))
    spread, none = xp.where(xp.isinf(spread), 0, spread), xp.zeros_like(innovation)[:, None]
    gain = narrow(Belief(none[0], none[:1], None, None), none, spread, usable)[1]
    return whitened(gain, mv(gain.unmix, xp.where(usable, innovation, 0)))


def _is_inaccurate(found: Record, mean: Array, cov: Array, first: int = 0) -> Any:
    """Time last. Whether float32 cannot hold some step's mean."""
    if not may_be_rounded(mean):
        return np.False_
    before = xp.stop_gradient(diagonal(_merged(found.before)[1]))
    usual = xp.where(xp.isfinite(before), before, 0).mean(1)
    exact = xp.where((found.noise > 0).all(), 0, NOISELESS * usual)[None]
    mean, cov = time_first((mean[..., first:], cov[..., first:]))
    return are_displaced(mean, cov, exact)


def _has_cancelled(found: Record, cov: Array) -> Flag:
    """Time last. Whether a smoothed variance is lost in the rounding of the filtered one."""
    variance, filtered = xp.stop_gradient((diagonal(cov), diagonal(_merged(found.after)[1])))
    lost = xp.isfinite(filtered) & (eps(cov) * filtered > MOST_CHANGE * variance)
    return (variance < 0).any() | (lost.any() & (found.noise > 0).all())


def _with_validity(status: Integer, valid: Flag) -> Integer:
    return first_failure(inherited(status), (~valid, Status.INVALID_INPUT))


def filtered(model: Any, y: Array, method: Method, judged: int) -> tuple[Filtered, Array]:
    """With the predicted observations. Only rows from `judged` on count for its accuracy."""
    modes, y, status = model._modes(y)
    valid, found = run(modes, y, _KEPT, method)
    status, terms = _with_validity(status, valid), found.terms
    found, rows = time_last((found, y))
    (mean, cov), before = _merged(found.after), _merged(found.before)
    predicted, spread = collapsed(found.predicted_y, found.spread, found.before.probability)
    on_diagonal = np.eye(len(cov), dtype=bool)[..., None]
    fields = {
        "mean": mean,
        "cov": xp.where(on_diagonal & (cov < 0), 0, cov),
        "predicted_mean": before[0],
        "predicted_cov": before[1],
        "innovation": rows - predicted,
        "innovation_cov": spread,
        "normalized_innovation": _whitened(rows - predicted, spread),
        "mode_probability": found.after.probability,
    }
    fields = time_first(fields) | {"log_likelihood": terms.sum(), "log_likelihoods": terms}
    fields |= {name: model._space.unpack(fields[name]) for name in ("mean", "predicted_mean")}
    fields, predicted = void_unless(status == 0, (fields, time_first(predicted)))
    finite, unresolved = _health(mean, cov, modes.first)
    spoilt = _is_inaccurate(found, mean, cov, judged) | model._is_too_alike()
    status = verdict(status, y, terms.sum(), finite, unresolved[-1], spoilt)
    return Filtered(status=status, outlier=xp.zeros(len(y), bool), **fields), predicted


def _health(mean: Array, cov: Array, first: Mixture) -> tuple[Flag, Mask]:
    """Time last. Whether all is finite but for what is diffuse, and the steps at which any is."""
    diffuse = xp.isinf(cov) & (first.beliefs.diffuse is not None)
    return all_finite(mean, xp.where(diffuse, 0, cov)), diffuse.any((0, 1))


def smoothed(model: Any, y: Array) -> Smoothed:
    modes, y, status = model._modes(y)
    valid, found, row = run_both_ways(modes, y)
    status, total = _with_validity(status, valid), found.terms.sum()
    found, mean, cov = time_last((found, row.mean, row.cov))
    finite, unresolved = _health(mean, cov, modes.first)
    spoilt = _is_inaccurate(found, mean, cov) | _has_cancelled(found, cov)
    spoilt |= model._is_too_alike()
    unknown = xp.isinf(row.cov).any(2)
    lag = xp.where(unknown[1:, :, None] & unknown[:-1, None], xp.inf, row.lag[:-1])
    fields = model._space.unpack(row.mean), row.cov, lag, total, row.probability
    verdicts = finite, unresolved.any(), spoilt
    return Smoothed(verdict(status, y, total, *verdicts), *void_unless(status == 0, fields))
