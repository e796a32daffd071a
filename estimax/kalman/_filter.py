"""Filtering, the likelihood, forecasts and gains."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimax._checks.arrays import all_finite, as_count, as_probability, checked, reshaped
from estimax._checks.warning import warn
from estimax._jax.namespace import is_host, xp
from estimax._jax.padding import pad, rows_of
from estimax._jax.programs import staged
from estimax._jax.trees import cast, common_dtype, is_traced
from estimax._linalg.conditioning import Gain, map_diffuse, with_infinities
from estimax._linalg.noise import dense
from estimax._linalg.small import matmul, mv, sandwich, symmetric
from estimax._types import Data, Flag, Integer, Scalar
from estimax.kalman._kinds.arguments import as_observations
from estimax.kalman._kinds.base import Sequential, accept, check_model, expect_exact
from estimax.kalman._kinds.intake import is_lost
from estimax.kalman._kinds.walk import believed_system, outliers
from estimax.kalman._model import StateSpace
from estimax.kalman._recursion.forward import check_method, forward
from estimax.kalman._recursion.system import time_first, time_last, whole_observations
from estimax.kalman._results import Filtered, Forecast, Gains
from estimax.kalman._rounding import is_inaccurate, is_too_alike
from estimax.results._precision import precisely
from estimax.results._result import void_unless
from estimax.results._status import Status, first_failure, inherited

_REPORTED = (
    *("predicted_mean", "predicted_cov", "predicted_diffuse"),
    *("mean", "cov", "diffuse", "white", "terms", "spread"),
)
_WALKED = (
    *("mean", "cov", "predicted_mean", "predicted_cov", "predicted_y", "innovation_cov", "white"),
    *("rejected", "linearised"),
)


@precisely
def filter(
    model: Sequential, y: Data, *, method: str = "auto", gate: float | None = None
) -> Filtered:
    """The distribution of each state given the observations up to it.

    Args:
        model: A `StateSpace` or a `NonlinearStateSpace`.
        y: (T, m) observations, or (T,) for one channel. NaN marks a missing entry.
        method: "covariance", "sqrt", "parallel" or "auto". All give the same answer. A model
            that is nonlinear or has `dof` is always filtered by square root.
        gate: A probability such as 0.999. A step whose normalised innovation squared lies past
            that chi-square quantile is treated as missing and marked in `outlier`.

    >>> walk = ex.StateSpace(F=1, H=1, Q=1, R=1, m0=0, P0=1)
    >>> print(ex.kalman.filter(walk, [2, 1]).mean.round(3).ravel())
    [1. 1.]
    """
    gate = None if gate is None else as_probability("gate", gate)
    model, y = accept(model, y)
    if gate is not None and model.dof is not None:
        raise ValueError("gate is for Gaussian noise; the model's dof already discounts outliers.")
    return _filter(model, y, gate, check_method(method))


@precisely
def log_likelihood(model: Sequential, y: Data, *, method: str = "auto") -> Scalar:
    """log p(y), storing nothing for each step. It is a plain differentiable loss.

    A diffuse start counts the 2π constant for every observed value. Under `jit` or `vmap`, where
    nothing can be raised, an invalid model or infinite data give NaN, and no data give zero.

    >>> walk = lambda q: ex.StateSpace(F=1, H=1, Q=q, R=1, m0=0, P0=1)
    >>> slope = jax.grad(lambda q: ex.kalman.log_likelihood(walk(q), [1, np.nan, 2]))(1.0)
    >>> print(f"{49 * slope:.3f}")
    -5.000
    """
    model, y = accept(model, y)
    if not is_traced(y) and np.isnan(np.asarray(y)).all():
        raise ValueError("y is all missing; expected at least one value that is not NaN.")
    value = _log_likelihood(model, y, check_method(method))
    if not is_traced(value) and not np.isfinite(total := np.asarray(value)):
        cause = Status.SINGULAR if total == -np.inf else Status.NON_FINITE
        warn(f"The log-likelihood is {value}. {cause.message}")
    return value


@precisely
def forecast(
    model: Sequential, y: Data, steps: int, *, method: str = "auto", **future: Data
) -> Forecast:
    """The `steps` states and observations that follow y, with their covariances.

    Whatever changes from step to step must cover the forecast too. A model built from time stamps
    takes those to come as its `future`.

    Args:
        future: Rows to append to the model's own, by name: `u` for controls, `H` for regressors,
            and likewise `d`, `s`, `R`, `F`, `Q`, `G` and `B`.

    >>> walk = ex.StateSpace(F=1, H=1, Q=1, R=1)
    >>> print(ex.kalman.forecast(walk, [5], 2).observation_cov.round(3).ravel())
    [3. 4.]
    """
    check_model(model)
    steps, y = as_count("steps", steps), as_observations("y", y, model.channels)
    model = _extended(model, future)
    model._steps(len(y) + steps, "y with the forecast")
    return _forecast(model._traced(y), y, steps, check_method(method))


def _extended(model: Sequential, future: dict[str, Data]) -> Sequential:
    fields = {}
    for name, value in future.items():
        if name not in (known := model._per_step()):
            raise ValueError(
                f"{name} is not among the model's per-step fields ({', '.join(known) or 'none'}), "
                "so it has no rows to add to."
            )
        past, rows = getattr(model, name), checked(name, value)
        shape = past.shape[1:]
        if np.ndim(rows) == 0 or [n for n in rows.shape[1:] if n > 1] != [
            n for n in shape if n > 1
        ]:
            raise ValueError(f"{name} has shape {np.shape(rows)}; expected rows of shape {shape}.")
        library: Any = jnp if is_traced((past, rows)) else np
        fields[name] = library.concatenate([past, reshaped(rows, (len(rows), *shape))])
    return model._with(**fields)


@precisely
def gains(model: StateSpace, steps: int | None = None, *, like: Data = None) -> Gains:
    """The gains and covariances of `steps` steps, or of data with the gaps of `like`.

    >>> print(ex.kalman.gains(ex.StateSpace(F=1, H=1, Q=0, R=1), 4).gain.round(2).ravel())
    [1.   0.5  0.33 0.25]
    """
    expect_exact(model, "a StateSpace, since other gains depend on the data")
    return _gains(model, model._blank(steps, like))


def verdict(
    status: Integer,
    y: Array,
    total: Scalar,
    finite: Flag,
    unresolved: Flag,
    spoilt: Flag,
    lost: Any = False,
) -> Integer:
    """The status of a pass over the data, given that of the model."""
    return first_failure(
        inherited(status),
        (xp.isnan(y).all(), Status.NO_DATA),
        (finite & (total == -xp.inf), Status.SINGULAR),
        (~finite | xp.isnan(total), Status.NON_FINITE),
        (unresolved, Status.UNIDENTIFIABLE),
        (lost, Status.LOST),
        (spoilt, Status.INACCURATE),
    )


@staged
def _log_likelihood(model: Sequential, y: Array, method: str) -> Scalar:
    return model._total(y, None, method)


def _whole(cov: Array, diffuse: Array | None, H: Array | None = None) -> Array:
    """Covariances, time last, infinite along the diffuse directions, or what H sees of them."""
    if diffuse is None:
        return cov
    # On the host it is known that only the first few steps have any.
    count = len(np.trim_zeros(diffuse.any((0, 1)), "b")) if is_host() else cov.shape[-1]
    diffuse = (
        diffuse[..., :count] if H is None else map_diffuse(H[..., :count], diffuse[..., :count])
    )
    return xp.concatenate([with_infinities(cov[..., :count], diffuse), cov[..., count:]], -1)


class _Pass(NamedTuple):
    """A filter's result, and what the other routines need of it."""

    result: Filtered
    predicted_y: Array
    gain: Gain | None = None


def _run(model: Sequential, y: Array, method: str, judged: int = 0) -> _Pass:
    """Only the rows from `judged` on count for the result's accuracy."""
    return _exactly(model, y, method, judged) if model._is_exact else _by_walking(model, y, judged)


def _by_walking(model: Sequential, y: Array, judged: int) -> _Pass:
    model, found, status = model._walked(y, _WALKED)
    y, space, total = y.reshape(len(y), -1), model._space, found.log_likelihood.sum()
    fields = {
        "mean": space.unpack(found.mean),
        "cov": found.cov,
        "predicted_mean": space.unpack(found.predicted_mean),
        "predicted_cov": found.predicted_cov,
        "innovation": y.astype(total.dtype) - found.predicted_y,
        "innovation_cov": found.innovation_cov,
        "normalized_innovation": found.white,
        "log_likelihood": total,
        "log_likelihoods": found.log_likelihood,
    }
    system = believed_system(model, found)
    diffuse = xp.isinf(found.cov) & (system.diffuse is not None)
    finite = all_finite(found.mean, xp.where(diffuse, 0, found.cov))
    spoilt = is_too_alike(model, system.diffuse) | is_inaccurate(
        system, space.sizes(found.mean), found.cov, "filtered", model._magnification, judged
    )
    fields, predicted = void_unless(status == 0, (fields, found.predicted_y))
    lost = is_lost(y, found.rejected)
    status = verdict(status, y, total, finite, diffuse[-1].any(), spoilt, lost)
    return _Pass(Filtered(status=status, outlier=xp.zeros(len(y), bool), **fields), predicted)


def _exactly(model: Any, y: Array, method: str, judged: int, *more: str) -> _Pass:
    system, status = model._system(y)
    totals, records = forward(system, (*_REPORTED, *more), method)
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
        "log_likelihood": totals.log_likelihood,
        "log_likelihoods": by_step(records.terms).sum(1),
    }
    finite = all_finite(records.mean, records.cov)
    spoilt = is_inaccurate(
        system, fields["mean"], fields["cov"], "filtered", model._magnification, judged
    )
    fields, predicted = void_unless(status == 0, (fields, time_first(predicted)))
    status = verdict(status, y, totals.log_likelihood, finite, totals.unresolved, spoilt)
    result = Filtered(status=status, outlier=xp.zeros(len(y), bool), **fields)
    return _Pass(result, predicted, records.gain)


@staged
def _filter(model: Sequential, y: Array, gate: Any, method: str) -> Filtered:
    if gate is None:
        return _run(model, y, method).result
    y = y.reshape(len(y), -1)
    model, y = cast((model, y), common_dtype(model, y))
    outlier = outliers(model, y, gate)
    return _run(model, xp.where(outlier[:, None], xp.nan, y), method).result._with(outlier=outlier)


@staged
def _forecast(model: Sequential, y: Array, steps: int, method: str) -> Forecast:
    result, predicted, _ = _run(model, pad(y, len(y) + steps, np.nan), method, judged=len(y))
    fields = (result.predicted_mean, result.predicted_cov, predicted, result.innovation_cov)
    return Forecast(result.status, *rows_of(fields, -steps, None))


@staged
def _gains(model: StateSpace, like: Array) -> Gains:
    # With no drive and no data the means stay at zero, so nothing can contradict the model.
    R = dense(model.R, model.channels)
    quiet = model._with(m0=xp.zeros_like(model.m0), B=None, u=None, d=None, R=R)
    gaps = xp.where(xp.isnan(like), xp.nan, 0).astype(common_dtype(model))
    result, _, gain = _exactly(quiet, gaps, "auto", 0, "gain")
    assert gain is not None
    total = matmul(gain.state.swapaxes(1, 2), gain.unmix)
    return Gains(result.status, total, result.cov, result.predicted_cov, result.innovation_cov)
