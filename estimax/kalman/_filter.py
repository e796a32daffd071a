"""Filtering, the likelihood, forecasts and gains."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimax._checks.arrays import (
    all_finite,
    as_count,
    as_probability,
    common_dtype,
    expect,
    is_traced,
    warn,
)
from estimax._linalg.conditioning import map_diffuse, with_infinities
from estimax._linalg.noise import dense
from estimax._linalg.small import matmul, mv, sandwich, symmetric
from estimax._types import Data, Flag, Integer, Scalar
from estimax.kalman._base import Sequential, accept, check_model
from estimax.kalman._forward import check_method, forward, on_trial
from estimax.kalman._gating import find_outliers
from estimax.kalman._model import StateSpace
from estimax.kalman._results import Filtered, Forecast, Gains
from estimax.kalman._step import MEANS, SPREADS
from estimax.kalman._system import System
from estimax.results._result import announce, void_unless
from estimax.results._status import Status, first_failure, inherited


def filter(
    model: Sequential, y: Data, *, method: str = "auto", gate: float | None = None
) -> Filtered:
    """The distribution of each state given the observations up to it.

    Args:
        model: A `StateSpace` or a `NonlinearStateSpace`.
        y: (T, m) observations, or (T,) for one channel. NaN marks a missing entry.
        method: "covariance", "sqrt", "parallel" or "auto". All give the same answer.
        gate: A probability such as 0.999. A step whose normalised innovation squared lies past
            that chi-square quantile is treated as missing and marked in `outlier`.

    >>> walk = ex.StateSpace(F=1, H=1, Q=1, R=1, m0=0, P0=1)
    >>> print(ex.kalman.filter(walk, [2, 1]).mean.round(3).ravel())
    [1. 1.]
    """
    gate = None if gate is None else as_probability("gate", gate)
    y = accept(model, y)
    run = lambda method: _filter(model, y, gate, method)
    return announce(on_trial(run, check_method(method), model, y))


def log_likelihood(model: Sequential, y: Data, *, method: str = "auto") -> Scalar:
    """log p(y), storing nothing for each step. It is a plain differentiable loss.

    A diffuse start counts the 2π constant for every observed value. Under `jit` or `vmap`, where
    nothing can be raised, an invalid model or infinite data give NaN, and no data give zero.

    >>> walk = lambda q: ex.StateSpace(F=1, H=1, Q=q, R=1, m0=0, P0=1)
    >>> slope = jax.grad(lambda q: ex.kalman.log_likelihood(walk(q), [1, np.nan, 2]))(1.0)
    >>> print(f"{49 * slope:.3f}")
    -5.000
    """
    y = accept(model, y)
    if not is_traced(y) and np.isnan(np.asarray(y)).all():
        raise ValueError("y is all missing; expected at least one value that is not NaN.")
    value = on_trial(lambda method: model._total(y, method), check_method(method), model, y)
    if not is_traced(value) and not np.isfinite(value):
        cause = Status.SINGULAR if value == -np.inf else Status.NON_FINITE
        warn(f"The log-likelihood is {value}. {cause.message}")
    return value


def forecast(model: Sequential, y: Data, steps: int, *, method: str = "auto") -> Forecast:
    """The `steps` states and observations that follow y, with their covariances.

    Per-step matrices and controls must cover the data and the forecast together.

    >>> walk = ex.StateSpace(F=1, H=1, Q=1, R=1)
    >>> print(ex.kalman.forecast(walk, [5], 2).observation_cov.round(3).ravel())
    [3. 4.]
    """
    check_model(model)
    steps, y = as_count("steps", steps), model._at(jnp.array(0))._accept("y", y)
    model._steps(len(y) + steps, "y with the forecast")
    return announce(_forecast(model, y, steps, check_method(method)))


def gains(model: StateSpace, steps: int | None = None, *, like: Data = None) -> Gains:
    """The gains and covariances of `steps` steps, or of data with the gaps of `like`.

    >>> print(ex.kalman.gains(ex.StateSpace(F=1, H=1, Q=0, R=1), 4).gain.round(2).ravel())
    [1.   0.5  0.33 0.25]
    """
    expect("model", model, StateSpace, "a StateSpace, since nonlinear gains depend on the data")
    return announce(_gains(model, model._blank(steps, like)))


def verdict(status: Integer, y: Array, total: Scalar, finite: Flag, unresolved: Flag) -> Integer:
    """The status of a pass over the data, given that of the model."""
    return first_failure(
        inherited(status),
        (jnp.isnan(y).all(), Status.NO_DATA),
        (finite & (total == -jnp.inf), Status.SINGULAR),
        (~finite | jnp.isnan(total), Status.NON_FINITE),
        (unresolved, Status.UNIDENTIFIABLE),
    )


def _by_step(system: System, x: Array, channels: int) -> Array:
    """Per-channel values with the blocks of each step side by side again."""
    return x.reshape(system.length // system.stride, -1)[:, :channels]


def _run(model: Sequential, y: Array, method: str) -> tuple[Filtered, Array, Any]:
    """The filter's result, its predictions of y, and its gains."""
    system, status = model._system(y)
    result = forward(system, SPREADS + MEANS, method)
    records, stride, m = result.records, system.stride, model.channels
    first: Any = lambda name: None if (x := records[name]) is None else x[::stride]
    last: Any = lambda name: None if (x := records[name]) is None else x[stride - 1 :: stride]

    def observation(row: Any, mean: Array, cov: Array, diffuse: Array | None) -> tuple[Array, ...]:
        blocks = jax.vmap(system.step)(row)
        H = blocks.H.reshape(-1, len(mean))[:m]
        R = blocks.R[0] if stride == 1 else jnp.diag(jax.vmap(jnp.diag)(blocks.R).ravel()[:m])
        predicted = mv(H, mean) + (0 if blocks.d is None else blocks.d.ravel()[:m])
        seen = None if diffuse is None else map_diffuse(H, diffuse)
        spread = with_infinities(symmetric(sandwich(H, cov)) + R, seen)
        return predicted, blocks.y.ravel()[:m] - predicted, spread

    rows = jax.tree.map(lambda x: x.reshape(-1, stride, *x.shape[1:]), system.varying)
    before = first("predicted_mean"), first("predicted_cov"), first("predicted_diffuse")
    predicted, innovation, innovation_cov = jax.vmap(observation)(rows, *before)
    gain = records["gain"]
    white = jnp.where(gain.precision > 0, records["surprise"] / jnp.sqrt(gain.variance), jnp.nan)
    fields = {
        "mean": last("mean"),
        "cov": jax.vmap(with_infinities)(last("cov"), last("diffuse")),
        "predicted_mean": before[0],
        "predicted_cov": jax.vmap(with_infinities)(*before[1:]),
        "innovation": innovation,
        "innovation_cov": innovation_cov,
        "normalized_innovation": _by_step(system, white, m),
        "log_likelihood": result.log_likelihood,
        "log_likelihoods": _by_step(system, records["terms"], m).sum(1),
    }
    finite = all_finite(records["mean"], records["cov"])
    filtered = Filtered(
        status=verdict(status, y, result.log_likelihood, finite, result.unresolved),
        outlier=jnp.zeros(len(y), bool),
        **void_unless(status == Status.OK, fields),
    )
    return filtered, void_unless(status == Status.OK, predicted), gain


@jax.jit(static_argnames="method")
def _filter(model: Sequential, y: Array, gate: Any, method: str) -> Filtered:
    if gate is None:
        return _run(model, y, method)[0]
    y = y.reshape(len(y), -1)
    outlier = find_outliers(model, y, gate)
    filtered = _run(model, jnp.where(outlier[:, None], jnp.nan, y), method)[0]
    return dataclasses.replace(filtered, outlier=outlier)


@jax.jit(static_argnames=("steps", "method"))
def _forecast(model: Sequential, y: Array, steps: int, method: str) -> Forecast:
    padded = jnp.concatenate([y, jnp.full((steps, *y.shape[1:]), jnp.nan, y.dtype)])
    result, predicted, _ = _run(model, padded, method)
    fields = (result.predicted_mean, result.predicted_cov, predicted, result.innovation_cov)
    return Forecast(result.status, *(x[-steps:] for x in fields))


@jax.jit
def _gains(model: StateSpace, like: Array) -> Gains:
    # With no drive and no data the means stay at zero, so nothing can contradict the model.
    quiet = model.replace(m0=None, B=None, u=None, d=None, R=dense(model.R, model.channels))
    result, _, gain = _run(
        quiet, jnp.where(jnp.isnan(like), jnp.nan, 0).astype(common_dtype(model)), "auto"
    )
    total = matmul(gain.state.swapaxes(1, 2), gain.unmix)
    return Gains(result.status, total, result.cov, result.predicted_cov, result.innovation_cov)
