"""Filtering, the likelihood and gains."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from estimax._checks.arrays import all_finite, as_probability
from estimax._checks.warning import warn
from estimax._jax.lanes import divisible
from estimax._jax.namespace import sized, xp
from estimax._jax.programs import staged
from estimax._jax.residence import is_found
from estimax._jax.trees import cast, common_dtype, is_traced
from estimax._linalg.conditioning import Gain, map_diffuse, with_infinities
from estimax._linalg.noise import dense
from estimax._linalg.small import matmul, mv, sandwich, symmetric
from estimax._types import Data, Scalar
from estimax.kalman._kinds.base import Dynamic, Sequential, accept, expect_exact
from estimax.kalman._kinds.intake import is_lost
from estimax.kalman._kinds.walk import typical_system
from estimax.kalman._labels import labelled
from estimax.kalman._model import StateSpace
from estimax.kalman._recursion.forward import forward
from estimax.kalman._recursion.plan import Method, check_method
from estimax.kalman._recursion.system import time_first, time_last, whole_observations
from estimax.kalman._results import Filtered, Gains, verdict
from estimax.kalman._rounding import is_inaccurate, is_too_alike
from estimax.kalman._switching import results as switching
from estimax.results._precision import precisely
from estimax.results._result import void_unless
from estimax.results._status import Status

_REPORTED = (
    *("predicted_mean", "predicted_cov", "predicted_diffuse"),
    *("mean", "cov", "diffuse", "white", "terms", "spread"),
)
_WALKED = (
    *("mean", "cov", "predicted_mean", "predicted_cov", "predicted_y", "spread", "white"),
    *("rejected", "sizes"),
)


@labelled
@precisely
def filter(model: Dynamic, y: Data, *, method: str = "auto", gate: float | None = None) -> Filtered:
    """The distribution of each state given the observations up to it.

    Args:
        model: A `StateSpace`, a `NonlinearStateSpace` or a `Switching`.
        y: (T, m) observations, or (T,) for one channel. NaN marks a missing entry.
        method: "covariance", "sqrt", "parallel" or "auto". All give the same answer. A model
            that is nonlinear or has `dof` is never filtered in parallel.
        gate: A probability such as 0.999. A step whose normalised innovation squared lies past
            that chi-square quantile is treated as missing and marked in `outlier`.

    >>> walk = ex.StateSpace(F=1, H=1, Q=1, R=1, m0=0, P0=1)
    >>> print(ex.kalman.filter(walk, [2, 1]).mean.round(3).ravel())
    [1. 1.]
    """
    gate = None if gate is None else as_probability("gate", gate)
    model, y = accept(model, y, Dynamic)
    modes: Any = getattr(model, "models", [model])
    if gate is not None and any(one.dof is not None for one in modes):
        raise ValueError("gate is for Gaussian noise; the model's dof already discounts outliers.")
    return _filter(model, y, gate, check_method(method))


@precisely
def log_likelihood(model: Dynamic, y: Data, *, method: str = "auto") -> Scalar:
    """log p(y), storing nothing for each step. It is a plain differentiable loss.

    A diffuse start counts the 2π constant for every observed value. Under `jit` or `vmap`, where
    nothing can be raised, an invalid model or infinite data give NaN, and no data give zero.

    >>> walk = lambda q: ex.StateSpace(F=1, H=1, Q=q, R=1, m0=0, P0=1)
    >>> slope = jax.grad(lambda q: ex.kalman.log_likelihood(walk(q), [1, np.nan, 2]))(1.0)
    >>> print(f"{49 * slope:.3f}")
    -5.000
    """
    model, y = accept(model, y, Dynamic)
    if is_found(lambda y: xp.isnan(y).all(), y):
        raise ValueError("y is all missing; expected at least one value that is not NaN.")
    value = _log_likelihood(model, y, check_method(method))
    if not is_traced(value) and not np.isfinite(total := np.asarray(value)):
        cause = Status.SINGULAR if total == -np.inf else Status.NON_FINITE
        warn(f"The log-likelihood is {value}. {cause.message}")
    return value


@precisely
def gains(model: StateSpace, steps: int | None = None, *, like: Data = None) -> Gains:
    """The gains and covariances of `steps` steps, or of data with the gaps of `like`.

    >>> print(ex.kalman.gains(ex.StateSpace(F=1, H=1, Q=0, R=1), 4).gain.round(2).ravel())
    [1.   0.5  0.33 0.25]
    """
    expect_exact(model, "a StateSpace, since other gains depend on the data")
    return _gains(model, model._blank(steps, like))


@staged
@divisible()
def _log_likelihood(model: Dynamic, y: Array, method: Method) -> Scalar:
    return model._total(y, None, method)


def _whole(cov: Array, diffuse: Array | None, H: Array | None = None) -> Array:
    """Covariances, time last, infinite along the diffuse directions, or what H sees of them."""
    if diffuse is None:
        return cov
    # Only the first few steps have any.
    some = diffuse.any((0, 1))
    count = sized(lambda: len(np.trim_zeros(some, "b")), len(some))
    diffuse = (
        diffuse[..., :count] if H is None else map_diffuse(H[..., :count], diffuse[..., :count])
    )
    return xp.concatenate([with_infinities(cov[..., :count], diffuse), cov[..., count:]], -1)


class _Pass(NamedTuple):
    """A filter's result, and what the other routines need of it."""

    result: Filtered
    predicted_y: Array
    gain: Gain | None = None


def run_filter(model: Dynamic, y: Array, method: Method, judged: int = 0) -> _Pass:
    """Only the rows from `judged` on count for the result's accuracy."""
    if not isinstance(model, Sequential):
        return _Pass(*switching.filtered(model, y, method, judged))
    return (
        _exactly(model, y, method, judged)
        if model._is_exact
        else _by_walking(model, y, method, judged)
    )


def _by_walking(model: Sequential, y: Array, method: Method, judged: int) -> _Pass:
    model, found, status = model._walked(y, _WALKED, None, method)
    y, space, total = y.reshape(len(y), -1), model._space, found.terms.sum()
    fields = {
        "mean": space.unpack(found.mean),
        "cov": found.cov,
        "predicted_mean": space.unpack(found.predicted_mean),
        "predicted_cov": found.predicted_cov,
        "innovation": y.astype(total.dtype) - found.predicted_y,
        "innovation_cov": found.spread,
        "normalized_innovation": found.white,
        "log_likelihood": total,
        "log_likelihoods": found.terms.sum(1),
    }
    system = typical_system(model, found, y)
    diffuse = xp.isinf(found.cov) & (system.diffuse is not None)
    finite = all_finite(found.mean, xp.where(diffuse, 0, found.cov))
    spoilt = is_too_alike(model, system.diffuse) | is_inaccurate(
        system, space.sizes(found.mean)[judged:], found.cov[judged:]
    )
    fields, predicted = void_unless(status == 0, (fields, found.predicted_y))
    lost = is_lost(y, found.rejected)
    status = verdict(status, y, total, finite, diffuse[-1].any(), spoilt, lost)
    return _Pass(Filtered(status=status, outlier=xp.zeros(len(y), bool), **fields), predicted)


def _exactly(model: Any, y: Array, method: Method, judged: int, *more: str) -> _Pass:
    system, status = model._system(y)
    total, unresolved, records = forward(system, (*_REPORTED, *more), method)
    stride, m = system.stride, model.channels
    first, last = (
        time_last(jax.tree.map(lambda x, at=at: x[at::stride], records)) for at in (0, stride - 1)
    )
    now = whole_observations(system, m)
    predicted = mv(now.H, first.predicted_mean) + (0 if now.d is None else now.d)
    spread = first.spread
    if stride > 1:
        spread = symmetric(sandwich(now.H, first.predicted_cov)) + now.R
        spread = _whole(spread, first.predicted_diffuse, now.H)
    by_step = lambda x: x.reshape(len(y), -1)[:, :m]
    series = {
        "mean": last.mean,
        "cov": _whole(last.cov, last.diffuse),
        "predicted_mean": first.predicted_mean,
        "predicted_cov": _whole(first.predicted_cov, first.predicted_diffuse),
        "innovation": now.y - predicted,
        "innovation_cov": spread,
    }
    fields = time_first(series) | {
        "normalized_innovation": by_step(records.white),
        "log_likelihood": total,
        "log_likelihoods": by_step(records.terms).sum(1),
    }
    finite = all_finite(records.mean, records.cov)
    spoilt = is_inaccurate(system, fields["mean"][judged:], fields["cov"][judged:])
    fields, predicted = void_unless(status == 0, (fields, time_first(predicted)))
    status = verdict(status, y, total, finite, unresolved, spoilt)
    result = Filtered(status=status, outlier=xp.zeros(len(y), bool), **fields)
    return _Pass(result, predicted, records.gain)


@staged
@divisible()
def _filter(model: Dynamic, y: Array, gate: Any, method: Method) -> Filtered:
    if gate is None:
        return run_filter(model, y, method).result
    y = y.reshape(len(y), -1)
    still, rows, gate = xp.stop_gradient((*cast((model, y), common_dtype(model, y)), gate))
    outlier = still._outliers(rows, gate, method) & ~xp.isinf(y).any(1)
    result = run_filter(model, xp.where(outlier[:, None], xp.nan, y), method).result
    return result._with(outlier=outlier)


@staged
def _gains(model: StateSpace, like: Array) -> Gains:
    # With no drive and no data the means stay at zero, so nothing can contradict the model.
    R = dense(model.R, model.channels)
    quiet = model._with(m0=xp.zeros_like(model.m0), B=None, u=None, d=None, R=R)
    gaps = xp.where(xp.isnan(like), xp.nan, 0).astype(common_dtype(model))
    result, _, gain = _exactly(quiet, gaps, Method.AUTO, 0, "gain")
    assert gain is not None
    total = matmul(gain.state.swapaxes(1, 2), gain.unmix)
    return Gains(result.status, total, result.cov, result.predicted_cov, result.innovation_cov)
