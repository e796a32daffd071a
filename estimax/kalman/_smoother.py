"""Smoothing, and draws from the smoothing distribution."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from estimax._checks.arrays import all_finite, as_count, as_key
from estimax._jax import scans
from estimax._jax.lanes import divisible
from estimax._jax.namespace import xp
from estimax._jax.programs import compiled, staged
from estimax._linalg.small import matmul
from estimax._types import Data, Key
from estimax.kalman._kinds.base import Dynamic, Sequential, accept, expect_exact
from estimax.kalman._kinds.intake import is_lost
from estimax.kalman._kinds.space import Space
from estimax.kalman._kinds.walk import believed_system, system_of
from estimax.kalman._labels import labelled
from estimax.kalman._model import StateSpace
from estimax.kalman._recursion.plan import Method, check_method
from estimax.kalman._results import Smoothed, verdict
from estimax.kalman._rounding import is_inaccurate
from estimax.kalman._smoothing.choice import smoothed
from estimax.kalman._smoothing.robust import reweighed
from estimax.kalman._smoothing.root import Moments
from estimax.kalman._switching import results as switching
from estimax.results._precision import precisely
from estimax.results._result import void_unless

_WALKED = ("linearised", "scales", "rejected", "predicted_mean")


@labelled
@precisely
def smooth(model: Dynamic, y: Data, *, method: str = "auto") -> Smoothed:
    """The distribution of each state given all the observations. Arguments are as in `filter`.

    >>> level = ex.StateSpace(F=1, H=1, Q=1, R=0)
    >>> print(ex.kalman.smooth(level, [1, np.nan, 3]).mean.round(3).ravel())
    [1. 2. 3.]
    """
    return _smooth(*accept(model, y, Dynamic), check_method(method))


@precisely
def sample_states(model: StateSpace, y: Data, *, key: Key, samples: int | None = None) -> Array:
    """Whole trajectories drawn from p(x | y): (T, n), or (samples, T, n).

    This is Durbin and Koopman's simulation smoother. Where the smoother is not `ok`, the draws
    are NaN; outside a transformation that raises instead.

    >>> level = ex.StateSpace(F=1, H=1, Q=1, R=1)
    >>> ex.kalman.sample_states(level, [1, 2, 3], key=jax.random.key(0), samples=5).shape
    (5, 3, 1)
    """
    expect_exact(model, "a linear StateSpace")
    count = 1 if samples is None else as_count("samples", samples)
    draws, result = _sample_states(*accept(model, y), jax.random.split(as_key(key), count))
    if not isinstance(result.status, jax.core.Tracer):
        result.check()
    return draws[0] if samples is None else draws


@staged
@divisible()
def _smooth(model: Any, y: Array, method: Method) -> Smoothed:
    if not isinstance(model, Sequential):
        return switching.smoothed(model, y)
    lost: Any = False
    if model._is_exact:
        system, status = model._system(y)
        total, moments = smoothed(system, method)
        moments = Moments(*(x[system.stride - 1 :: system.stride] for x in moments))
    else:
        model, found, status = model._walked(y, _WALKED, None, method)
        total, system = found.terms.sum(), believed_system(model, found)
        whole = system_of(model, found.linearised)
        if model.dof is not None:
            whole = reweighed(whole, found.scales, model.dof, method)
        moments = smoothed(whole, method)[1]
        # A linear smoother weighs every reading afresh, wherever the filter had got to.
        lost = not isinstance(model, StateSpace) and is_lost(found.linearised.y, found.rejected)
    if model._space.curved:
        moments = _recharted(model._space, found.predicted_mean, moments)
    mean, cov, lag = moments
    spoilt = is_inaccurate(system, model._space.sizes(mean), cov)
    unknown = xp.isinf(cov).any(2)
    lag = xp.where(unknown[1:, :, None] & unknown[:-1, None], xp.inf, lag[:-1])
    finite = all_finite(mean) & ~xp.isnan(cov).any()
    return Smoothed(
        verdict(status, y, total, finite, unknown.any(), spoilt, lost),
        *void_unless(status == 0, (model._space.unpack(mean), cov, lag, total)),
    )


def _rechart(space: Space, row: tuple[Array, Array]) -> tuple[Array, Array]:
    return space.recharted(*row)


def _recharted(space: Space, origins: Array, moments: Moments) -> Moments:
    """From the charts of the filter's predictions to the smoothed means' own."""
    points, carry = scans.map_rows(_rechart, space, (origins, moments.mean))
    cov = matmul(matmul(carry, moments.cov), carry.mT)
    lag = matmul(matmul(xp.roll(carry, -1, 0), moments.lag), carry.mT)
    return Moments(points, (cov + cov.mT) / 2, lag)


@compiled
def _sample_states(model: StateSpace, y: Array, keys: Key) -> tuple[Array, Any]:
    states, fakes = jax.vmap(lambda key: model._simulate(key, len(y)))(keys)
    y = y.reshape(len(y), -1)
    series = jnp.concatenate([y[None], jnp.where(jnp.isnan(y)[None], jnp.nan, fakes)])
    results = jax.vmap(lambda y: _smooth(model, y, Method.AUTO))(series)
    real = jax.tree.map(lambda x: x[0], results)
    return void_unless(real.ok, real.mean[None] + (states - results.mean[1:])), real
