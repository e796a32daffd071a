"""The filter one step at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimax._checks.arrays import all_finite, checked, expect
from estimax._checks.covariance import is_covariance
from estimax._jax.derivatives import with_derivative
from estimax._jax.namespace import on_host, xp
from estimax._jax.programs import compiled, folded, is_bare, staged
from estimax._jax.trees import cast, common_dtype, is_traced, to_host
from estimax._linalg import noise
from estimax._linalg.belief import Belief, believe, rebuild
from estimax._linalg.conditioning import with_infinities
from estimax._types import Data, Integer, Matrix, Scalar, Vector
from estimax.distributions._gaussian import Gaussian
from estimax.kalman._kinds.arguments import TRANSITION
from estimax.kalman._kinds.base import Sequential, check_model
from estimax.kalman._recursion import step
from estimax.results._result import Result, announce, std_of, void_unless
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
        belief = self._belief
        return belief.cov if belief.diffuse is None else _total_cov(belief)  # type: ignore[return-value]

    def _table(self) -> Table:
        rows = self._rows(
            {"state": range(self.mean.shape[-1])}, mean=self.mean, std=std_of(self.cov)
        )
        return Table(rows, {"step": self.step, "log-likelihood": self.log_likelihood})


@folded
def _total_cov(belief: Belief) -> Matrix:
    """For one belief or a batch."""
    lanes = lambda x: None if x is None else xp.moveaxis(x, (-2, -1), (0, 1))
    return xp.moveaxis(with_infinities(lanes(belief.cov), lanes(belief.diffuse)), (0, 1), (-2, -1))


def initial(model: Sequential) -> FilterState:
    """The belief about the first state, before `update` sees the first observation.

    >>> model = ex.StateSpace(F=2, H=1, Q=1, R=1, m0=1, P0=1)
    >>> state = ex.kalman.update(model, ex.kalman.initial(model), 3)
    >>> print(state.mean.round(3), ex.kalman.predict(model, state).mean.round(3))
    [2.] [4.]
    """
    check_model(model)
    return announce(_initial(model._traced()))


def update(model: Sequential, state: FilterState | Gaussian, y: Data) -> FilterState:
    """Condition on one observation of shape (m,), in which NaN marks a missing channel.

    The model may differ from call to call, as when sensors take turns.
    """
    state = _as_state(model, state, moving=False)
    y = checked("y", y, missing=True)
    if np.ndim(y) > 1 or np.size(y) != model.channels:
        raise ValueError(
            f"y has shape {np.shape(y)}; expected one observation, ({model.channels},)."
        )
    return announce(_update(_now(model, state)._traced(state.mean), state, y))


def predict(model: Sequential, state: FilterState | Gaussian) -> FilterState:
    """Carry the belief through one transition."""
    state = _as_state(model, state, moving=True)
    return announce(_predict(_now(model, state)._traced(state.mean), state))


def _now(model: Sequential, state: FilterState) -> Sequential:
    """Without its other steps, if possible, so that the program does not depend on their number."""
    if not model._per_step() or not is_bare((model, state)):
        return model
    with on_host():
        rows = to_host(model._with(**{k: None for k in model._fields().keys() - model._per_step()}))
        return model._with(**rows._at(np.asarray(state.step))._fields())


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
    return FilterState(status, xp.zeros((), belief.mean.dtype), xp.int32(0), belief)


@staged
def _from_gaussian(prior: Gaussian, n: int) -> FilterState:
    prior = cast(prior, common_dtype(prior))
    belief = believe(xp.broadcast_to(prior.mean, (n,)), noise.dense(prior.cov, n))
    return _begin(belief, all_finite(prior.mean) & is_covariance(prior.cov))


@staged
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


def _in_best_form(take: Callable[..., Any], belief: Belief, *given: Any) -> tuple[Belief, Any]:
    """Take a step by square root alone, unless it is differentiated. The state keeps both forms."""

    def by_root(parts: tuple[Any, ...]) -> tuple[Belief, Any]:
        belief, rest = take(parts[0]._replace(cov=None), *parts[1:])
        return belief._replace(cov=belief.finite_cov), rest

    return with_derivative(by_root, lambda parts: take(*parts))((belief, *given))


@compiled
def _update(model: Sequential, state: FilterState, y: Array) -> FilterState:
    model, state, y = cast((model, state, y.reshape(-1)), common_dtype(model, state, y))

    def take_in(belief: Belief, now: Sequential, y: Vector) -> tuple[Belief, Scalar]:
        after = step.update(belief, y, now._observation(belief, y), strict=True)
        return rebuild(*after.belief), after.terms.sum()

    belief, term = _in_best_form(take_in, state._belief, model._at(state.step), y)
    return _commit(
        model,
        state,
        state._with(log_likelihood=state.log_likelihood + term, _belief=belief),
        False,
        (jnp.isinf(y).any(), Status.INVALID_INPUT),
        (term == -jnp.inf, Status.SINGULAR),
    )


@compiled
def _predict(model: Sequential, state: FilterState) -> FilterState:
    model, state = cast((model, state), common_dtype(model, state))
    move = lambda belief, now: (step.predict(belief, now._transition(belief)), None)
    belief = _in_best_form(move, state._belief, model._at(state.step))[0]
    return _commit(model, state, state._with(step=state.step + 1, _belief=belief), True)
