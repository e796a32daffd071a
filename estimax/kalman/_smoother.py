"""Smoothing, and draws from the smoothing distribution."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from estimax._checks.arrays import all_finite, as_count, as_key, expect
from estimax._linalg.derivatives import pin, with_derivative
from estimax._types import Data, Key
from estimax.kalman._base import Sequential, accept
from estimax.kalman._disturbance_smoother import smooth_by_disturbance
from estimax.kalman._filter import verdict
from estimax.kalman._forward import TRIAL, check_method, in_lanes, on_trial, resolve
from estimax.kalman._model import StateSpace
from estimax.kalman._results import Smoothed
from estimax.kalman._root_smoother import Moments, smooth_by_root
from estimax.kalman._system import System
from estimax.results._result import announce, void_unless
from estimax.results._status import Status


def smooth(model: Sequential, y: Data, *, method: str = "auto") -> Smoothed:
    """The distribution of each state given all the observations. Arguments are as in `filter`.

    >>> level = ex.StateSpace(F=1, H=1, Q=1, R=0)
    >>> print(ex.kalman.smooth(level, [1, np.nan, 3]).mean.round(3).ravel())
    [1. 2. 3.]
    """
    y = accept(model, y)
    run = lambda method: _smooth(model, y, method)
    return announce(on_trial(run, check_method(method), model, y))


def sample_states(model: StateSpace, y: Data, *, key: Key, samples: int | None = None) -> Array:
    """Whole trajectories drawn from p(x | y): (T, n), or (samples, T, n).

    This is Durbin and Koopman's simulation smoother. Where the smoother is not `ok`, the draws
    are NaN; outside a transformation that raises instead.

    >>> level = ex.StateSpace(F=1, H=1, Q=1, R=1)
    >>> ex.kalman.sample_states(level, [1, 2, 3], key=jax.random.key(0), samples=5).shape
    (5, 3, 1)
    """
    expect("model", model, StateSpace, "a linear StateSpace")
    count = 1 if samples is None else as_count("samples", samples)
    draws, smoothed = _sample_states(model, accept(model, y), jax.random.split(as_key(key), count))
    if not isinstance(smoothed.status, jax.core.Tracer):
        smoothed.check()
    return draws[0] if samples is None else draws


def _tuned(system: System, method: str) -> Moments:
    parallel = method.startswith("parallel")
    if method == "sqrt" or (system.diffuse is not None and not parallel):
        return in_lanes(smooth_by_root, system)
    trial = method.removesuffix(TRIAL) + TRIAL
    moments, spoilt = smooth_by_disturbance(system, trial, "parallel" if parallel else "tuned")
    spoilt |= jnp.isnan(moments.log_likelihood)
    if method == trial:
        return moments._replace(log_likelihood=jnp.where(spoilt, jnp.nan, moments.log_likelihood))

    def repair(lanes: System, moments: Moments, spoilt: Array) -> Moments:
        moments = lanes.widen(moments)
        redo = lambda: jax.tree.map(
            functools.partial(jnp.where, spoilt), smooth_by_root(lanes), moments
        )
        return lax.cond(spoilt.any(), redo, lambda: moments)

    return in_lanes(repair, system, moments, spoilt)


@jax.jit(static_argnames="method")
def _smooth(model: Sequential, y: Array, method: str) -> Smoothed:
    system, status = model._system(y)
    method = resolve(method, system)

    def differentiable(system: System) -> Moments:
        accurate = _tuned(lax.stop_gradient(system), method)
        how = "parallel" if method == "parallel" else "differentiable"
        return jax.tree.map(pin, smooth_by_disturbance(system, method, how)[0], accurate)

    moments = with_derivative(lambda system: _tuned(system, method), differentiable)(system)
    mean, cov, lag = (x[system.stride - 1 :: system.stride] for x in moments[:3])
    unknown = jnp.isinf(cov).any(2)
    lag = jnp.where(unknown[1:, :, None] & unknown[:-1, None], jnp.inf, lag[:-1])
    finite = all_finite(mean) & ~jnp.isnan(cov).any()
    return Smoothed(
        verdict(status, y, moments.log_likelihood, finite, unknown.any()),
        *void_unless(status == Status.OK, (mean, cov, lag, moments.log_likelihood)),
    )


@jax.jit
def _sample_states(model: StateSpace, y: Array, keys: Key) -> tuple[Array, Any]:
    states, fakes = jax.vmap(lambda key: model._simulate(key, len(y)))(keys)
    y = y.reshape(len(y), -1)
    series = jnp.concatenate([y[None], jnp.where(jnp.isnan(y)[None], jnp.nan, fakes)])
    results = jax.vmap(lambda y: _smooth(model, y, "auto"))(series)
    real = jax.tree.map(lambda x: x[0], results)
    return void_unless(real.ok, real.mean[None] + (states - results.mean[1:])), real
