"""The filter one step at a time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimax._checks.arrays import all_finite, as_data, cast, common_dtype, expect, is_traced
from estimax._checks.covariance import is_covariance
from estimax._linalg import noise
from estimax._linalg.belief import Belief, advance, believe, observe
from estimax._linalg.conditioning import contradicted, log_density
from estimax._linalg.small import mv
from estimax._types import Data, Integer, Matrix, Scalar, Vector
from estimax.distributions._gaussian import Gaussian
from estimax.kalman._arguments import TRANSITION
from estimax.kalman._base import Sequential, check_model
from estimax.results._result import Result, announce, over_batch, std_of, void_unless
from estimax.results._status import Status, first_failure
from estimax.results._table import Table


class FilterState(Result):
    """A streaming filter's belief about the current state.

    A step that fails leaves the belief as it was and says why in `status`. A state that is still
    diffuse is `ok`, with infinite variance.

    Attributes:
        mean: (n,); `cov` is (n, n).
        log_likelihood: Of the observations so far.
        step: The number of calls to `predict`, which picks the row of per-step matrices.
    """

    log_likelihood: Scalar
    step: Integer
    _belief: Belief

    @property
    def mean(self) -> Vector:
        return self._belief.mean

    @property
    def cov(self) -> Matrix:
        return over_batch(lambda belief: belief.total_cov, self._belief, self.status)

    def _table(self) -> Table:
        rows = self._rows(
            {"state": range(self.mean.shape[-1])}, mean=self.mean, std=std_of(self.cov)
        )
        return Table(rows, {"step": self.step, "log-likelihood": self.log_likelihood})


def initial(model: Sequential) -> FilterState:
    """The belief about the first state, before `update` sees the first observation.

    >>> model = ex.StateSpace(F=2, H=1, Q=1, R=1, m0=1, P0=1)
    >>> state = ex.kalman.update(model, ex.kalman.initial(model), 3)
    >>> print(state.mean.round(3), ex.kalman.predict(model, state).mean.round(3))
    [2.] [4.]
    """
    check_model(model)
    return announce(_initial(model))


def update(model: Sequential, state: FilterState | Gaussian, y: Data) -> FilterState:
    """Condition on one observation of shape (m,), in which NaN marks a missing channel.

    The model may differ from call to call, as when sensors take turns.
    """
    state = _as_state(model, state, moving=False)
    y = as_data("y", y)
    if y.ndim > 1 or y.size != model.channels:
        raise ValueError(f"y has shape {y.shape}; expected one observation, ({model.channels},).")
    return announce(_update(model, state, y))


def predict(model: Sequential, state: FilterState | Gaussian) -> FilterState:
    """Carry the belief through one transition."""
    return announce(_predict(model, _as_state(model, state, moving=True)))


def _rows(model: Sequential, moving: bool) -> dict[str, int]:
    return {k: length for k, length in model._per_step().items() if (k in TRANSITION) == moving}


def _as_state(model: Sequential, state: Any, moving: bool) -> FilterState:
    check_model(model)
    expect("state", state, (FilterState, Gaussian), "the result of kalman.initial, or a Gaussian")
    n = model.states
    if isinstance(state, Gaussian) and state._shape() in ((), (n,)):
        if jnp.iscomplexobj(state.mean) or jnp.iscomplexobj(state.cov):
            raise ValueError("state is complex; the Kalman filter expects real values.")
        state = _from_gaussian(state, n)
    if state.mean.shape != (n,):
        raise ValueError(f"state has a mean of shape {state.mean.shape}; expected ({n},).")
    for name, length in _rows(model, moving).items():
        if not is_traced(state.step) and np.asarray(state.step) >= length:
            raise ValueError(f"{name} has {length} steps, but state is at step {state.step}.")
    return state


def _begin(belief: Belief, valid: Array) -> FilterState:
    status = first_failure((~valid, Status.INVALID_INPUT))
    belief = void_unless(valid, belief)
    return FilterState(status, jnp.zeros((), belief.mean.dtype), jnp.int32(0), belief)


@jax.jit(static_argnames="n")
def _from_gaussian(prior: Gaussian, n: int) -> FilterState:
    prior = cast(prior, common_dtype(prior))
    belief = believe(jnp.broadcast_to(prior.mean, (n,)), noise.dense(prior.cov, n))
    return _begin(belief, all_finite(prior.mean) & is_covariance(prior.cov))


@jax.jit
def _initial(model: Sequential) -> FilterState:
    return _begin(cast(model, common_dtype(model))._first_belief(), model._valid())


def _commit(
    model: Sequential, old: FilterState, new: FilterState, moving: bool, *faults: tuple[Any, Any]
) -> FilterState:
    beyond = old.step >= min(_rows(model, moving).values(), default=2**31 - 1)
    status = first_failure(
        (beyond | ~model._at(old.step)._sound() | ~all_finite(old), Status.INVALID_INPUT),
        *faults,
        (~all_finite(new), Status.NON_FINITE),
    )
    kept = jax.tree.map(lambda a, b: jnp.where(status == Status.OK, a, b), new, old)
    return FilterState(status, kept.log_likelihood, kept.step, kept._belief)


@jax.jit
def _update(model: Sequential, state: FilterState, y: Array) -> FilterState:
    model, state, y = cast((model, state, y.reshape(-1)), common_dtype(model, state, y))
    observed = jnp.isfinite(y)
    innovation, H, R = model._linear_observation(state._belief, state.step, y)
    belief, gain, surprise = observe(state._belief, H, R, innovation, observed)
    total = state.log_likelihood + log_density(gain, surprise, observed).sum()
    size = jnp.where(observed, jnp.abs(y) + mv(jnp.abs(H), jnp.abs(state.mean)), 0)
    return _commit(
        model,
        state,
        FilterState(state.status, total, state.step, belief),
        False,
        (jnp.isinf(y).any(), Status.INVALID_INPUT),
        (contradicted(gain, surprise, size).any(), Status.SINGULAR),
    )


@jax.jit
def _predict(model: Sequential, state: FilterState) -> FilterState:
    model, state = cast((model, state), common_dtype(model, state))
    belief = advance(state._belief, *model._linear_transition(state._belief, state.step))
    return _commit(
        model, state, FilterState(state.status, state.log_likelihood, state.step + 1, belief), True
    )
