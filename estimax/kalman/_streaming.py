"""The filter one step at a time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from estimax._checks.arrays import all_finite, checked, expect
from estimax._checks.covariance import is_covariance
from estimax._jax.boundary import is_outermost
from estimax._jax.namespace import on_host, xp
from estimax._jax.programs import compiled, folded, staged
from estimax._jax.trees import apart, assembled, cast, common_dtype, fields_of, is_traced
from estimax._linalg import noise
from estimax._linalg.belief import Belief, believe, in_best_form, squared
from estimax._linalg.conditioning import with_infinities
from estimax._linalg.small import diagonal, or_one, safe_sqrt
from estimax._types import Data, Integer, Matrix, Scalar, Vector
from estimax.distributions._gaussian import Gaussian
from estimax.kalman._kinds import quick
from estimax.kalman._kinds.arguments import TRANSITION
from estimax.kalman._kinds.base import Dynamic, Sequential, check_model
from estimax.kalman._kinds.repeated import again
from estimax.kalman._kinds.space import FLAT, Space, for_display
from estimax.kalman._kinds.walk import Walk
from estimax.kalman._model import StateSpace
from estimax.kalman._recursion.driver import Filter
from estimax.kalman._rounding import is_too_alike
from estimax.kalman._switching import stream
from estimax.kalman._switching.mixture import Mixture
from estimax.results._precision import precisely
from estimax.results._result import Result, std_of, void_unless
from estimax.results._rounding import is_displaced, is_drifting, may_be_rounded
from estimax.results._status import Status, first_failure, inherited
from estimax.results._table import Table


class FilterState(Result):
    """A streaming filter's belief about the current state.

    A step that fails leaves the belief as it was and says why in `status`. A state that is still
    diffuse is `ok`, with infinite variance. One that float32 cannot hold moves on, but is
    `INACCURATE`.

    Attributes:
        mean: (n,), or a pytree like the model's `m0`; `cov` is (n, n).
        log_likelihood: Of the observations so far.
        step: The number of calls to `predict`, which picks the row of per-step matrices.
    """

    log_likelihood: Scalar
    step: Integer
    _belief: Belief
    _space: Space = eqx.field(static=True, default=FLAT)
    _mixture: Mixture | None = None  # of a switching model, whose moments `_belief` has

    @property
    def mode_probability(self) -> Vector | None:
        """(k,) for a `Switching` model."""
        return None if self._mixture is None else folded(Mixture.probability.fget)(self._mixture)  # type: ignore[attr-defined]

    @property
    def mean(self) -> Any:
        fields = fields_of(self)
        return fields["_space"].unpack(apart(fields["_belief"].mean))

    @property
    def cov(self) -> Matrix:
        belief = self._belief
        return apart(belief.cov) if belief.diffuse is None else _total_cov(belief)

    def _table(self) -> Table:
        mean = for_display(self.mean, np.ndim(self.status))
        rows = self._rows({"state": range(mean.shape[-1])}, mean=mean, std=std_of(self.cov))
        return Table(rows, {"step": self.step, "log-likelihood": self.log_likelihood})


@folded
def _total_cov(belief: Belief) -> Matrix:
    """For one belief or a batch."""
    lanes = lambda x: None if x is None else xp.moveaxis(x, (-2, -1), (0, 1))
    return xp.moveaxis(with_infinities(lanes(belief.cov), lanes(belief.diffuse)), (0, 1), (-2, -1))  # type: ignore[arg-type]


@precisely
def initial(model: Dynamic) -> FilterState:
    """The belief about the first state, before `update` sees the first observation.

    It is `INACCURATE` for a diffuse start that only `filter` can settle, such as a long season's.
    Give that a finite `P0`, or start from a `Gaussian` at the end of a `filter`.

    >>> model = ex.StateSpace(F=2, H=1, Q=1, R=1, m0=1, P0=1)
    >>> state = ex.kalman.update(model, ex.kalman.initial(model), 3)
    >>> print(state.mean.round(3), ex.kalman.predict(model, state).mean.round(3))
    [2.] [4.]
    """
    check_model(model, Dynamic)
    return _initial(model._traced())


def update(model: Dynamic, state: FilterState | Gaussian, y: Data) -> FilterState:
    """Condition on one observation of shape (m,), in which NaN marks a missing channel.

    The model may differ from call to call, as when sensors take turns.
    """
    if done := _quickly(quick.update, model, state, y):
        return done
    state, row = _as_state(model, state), checked("y", y, missing=True)
    if np.ndim(row) > 1 or np.size(row) != model.channels:
        raise ValueError(
            f"y has shape {np.shape(row)}; expected one observation, ({model.channels},)."
        )
    _refuse_end(model, state, moving=False)
    return again(_update, model, state, row) or _afresh(_update, quick.update, model, state, row)


def predict(model: Dynamic, state: FilterState | Gaussian) -> FilterState:
    """Carry the belief through one transition."""
    if done := _quickly(quick.predict, model, state):
        return done
    state = _as_state(model, state)
    _refuse_end(model, state, moving=True)
    return again(_predict, model, state) or _afresh(_predict, quick.predict, model, state)


def _quickly(take: Callable[..., Any], model: Any, state: Any, *y: Any) -> FilterState | None:
    """An ordinary step in NumPy, or None. It is tried before any check, and after them."""
    if type(model) is not StateSpace or type(state) is not FilterState or not is_outermost():
        return None
    fields = take(fields_of(model), fields_of(state), *y)
    return fields and assembled(FilterState, fields)


def _afresh(core: Any, take: Any, model: Dynamic, state: FilterState, *y: Any) -> FilterState:
    """In a bare call the model sheds its other steps, whose number then does not matter."""
    if model._per_step() and is_outermost():
        fetched = lambda x: x._with(**{k: np.asarray(getattr(x, k)) for k in x._per_step()})
        with on_host():
            model = model._each(fetched)._at(np.asarray(state.step))  # type: ignore[attr-defined]
    return _quickly(take, model, state, *y) or _take(core, model, state, *y)


@precisely
def _take(
    core: Callable[..., FilterState], model: Dynamic, state: FilterState, *y: Any
) -> FilterState:
    """The general step. NumPy can take a linear Gaussian model's, but other kinds need JAX."""
    driver = staged if model._is_exact else compiled
    return driver(core)(model._traced(state._belief.mean), state, *y)


def _refuse_end(model: Dynamic, state: FilterState, moving: bool) -> None:
    for name, length in _rows(model, moving).items():
        if not is_traced(t := state.step) and int(t) >= length:
            raise ValueError(f"{name} has {length} steps, but state is at step {t}.")


def _rows(model: Dynamic, moving: bool) -> dict[str, int]:
    return {k: length for k, length in model._per_step().items() if (k in TRANSITION) == moving}


def _as_state(model: Any, state: Any) -> FilterState:
    check_model(model, Dynamic)
    n = model.states
    expect("state", state, (FilterState, Gaussian), "the result of kalman.initial, or a Gaussian")
    if not isinstance(state, FilterState):
        if model._space.curved:
            raise ValueError(
                "state is a Gaussian, which holds no groups; set the model's m0 and P0."
            )
        if state._shape() not in ((), (n,)):
            raise ValueError(f"state has a mean of shape {state._shape()}; expected ({n},).")
        if common_dtype(state).kind == "c":
            raise ValueError("state is complex; the Kalman filter expects real values.")
        state = _from_gaussian(state, n)._with(_space=model._space)
    if state._space != model._space:
        raise ValueError("state does not have the structure of the model's m0.")
    if (shape := state._belief.root.shape[:-1]) != (n,):
        raise ValueError(f"state has a mean of shape {shape}; expected ({n},).")
    if state._mixture is None:
        return state
    if isinstance(model, Sequential):
        return state._with(_mixture=None)
    if (count := len(state._mixture.log_probability)) != len(model.models):
        raise ValueError(f"state has {count} modes; expected the model's {len(model.models)}.")
    return state


def _begin(belief: Belief, valid: Array) -> FilterState:
    status = first_failure((~valid, Status.INVALID_INPUT))
    belief = void_unless(valid, belief)
    return FilterState(status, xp.zeros((), belief.mean.dtype), xp.int32(0), belief)


@folded
def _from_gaussian(prior: Gaussian, n: int) -> FilterState:
    prior = cast(prior, common_dtype(prior))
    belief = believe(xp.broadcast_to(prior.mean, (n,)), noise.dense(prior.cov, n))
    return _begin(belief, all_finite(prior.mean) & is_covariance(prior.cov))


@staged
def _initial(model: Any) -> FilterState:
    model = cast(model, dtype := common_dtype(model))
    if isinstance(model, Sequential):
        belief, mixture = model._first_belief(), None
        alike = is_too_alike(model, belief.diffuse)
    else:
        mixture = stream.first_mixture(model, None, dtype)
        belief, alike = stream.merged(mixture), model._is_too_alike()
    state = _begin(belief, valid := model._valid())
    lost = is_displaced(
        model._space.sizes(belief.mean), safe_sqrt(diagonal(belief.total_cov)), True
    )
    status = first_failure(inherited(state.status), (alike | lost, Status.INACCURATE))
    return state._with(status=status, _space=model._space, _mixture=void_unless(valid, mixture))


def _commit(
    model: Any, old: FilterState, new: FilterState, moving: bool, *faults: tuple[Any, Any]
) -> FilterState:
    beyond = old.step >= min(_rows(model, moving).values(), default=2**31 - 1)
    status = first_failure(
        (beyond | ~model._at(old.step)._sound() | ~all_finite(old), Status.INVALID_INPUT),
        *faults,
        (~all_finite(new), Status.NON_FINITE),
    )
    kept = jax.tree.map(lambda a, b: xp.where(status == Status.OK, a, b), new, old)
    return kept._with(status=status)


def _with_modes(model: Dynamic, state: FilterState) -> FilterState:
    """A single belief starts every mode of a switching model."""
    if isinstance(model, Sequential) or state._mixture is not None:
        return state
    mixture = stream.first_mixture(model, state._belief, state._belief.mean.dtype)
    return state._with(_belief=stream.merged(mixture), _mixture=mixture)


def _is_drifting(model: Any, old: FilterState, new: FilterState) -> Any:
    """Whether float32 is too coarse for the updates. They average about as many readings as the
    variance is times what one takes off it. Without noise a variance is no yardstick."""
    if not may_be_rounded(new._belief.mean):
        return np.False_
    before, after = (diagonal(xp.stop_gradient(x._belief.total_cov)) for x in (old, new))
    memory = xp.minimum(after / or_one(before - after), (old.step + 1).astype(after.dtype))
    std = xp.where(before > after, safe_sqrt(after), 0)
    noises = [noise.dense(one.R, one.channels) for one in getattr(model, "models", [model])]
    noisy = xp.stack([diagonal(R).min() > 0 for R in noises]).all()
    return noisy & is_drifting(new._space.sizes(new._belief.mean), std, memory)


def _update(model: Any, state: FilterState, y: Array) -> FilterState:
    new = _quickly(quick.update, model, state, y) or _updated(model, state, y)
    lost = _is_drifting(model._at(state.step), state, new), Status.INACCURATE
    return new._with(status=first_failure(inherited(new.status), lost))


def _take_half(
    model: Any, state: FilterState, y: Vector | None
) -> tuple[FilterState, FilterState, Any, Any]:
    """An update, or with no y a prediction. Gives the state before and after it, the log-density
    of y, and whether the noise was valid."""

    def take(held: Any, which: Filter, y: Vector | None) -> tuple[Any, Any]:
        found = which.predict(held) if y is None else which.update(held, y)
        return found.state if y is None else squared(found.state), (found.terms, found.valid)

    state, now = _with_modes(model, state), model._at(state.step)
    if state._mixture is None:
        belief, (terms, valid) = in_best_form(take, state._belief, Walk(now), y)
        return state, state._with(_belief=belief), terms, valid
    modes = stream.modes_of(now, state._belief.mean.dtype)
    mixture, (terms, valid) = in_best_form(take, state._mixture, modes, y)
    return state, state._with(_belief=stream.merged(mixture), _mixture=mixture), terms, valid


def _updated(model: Any, state: FilterState, y: Array) -> FilterState:
    model, state, y = cast((model, state, y.reshape(-1)), common_dtype(model, state, y))
    state, after, terms, valid = _take_half(model, state, y)
    return _commit(
        model,
        state,
        after._with(log_likelihood=state.log_likelihood + terms.sum()),
        False,
        (xp.isinf(y).any() | ~valid, Status.INVALID_INPUT),
        (terms.sum() == -xp.inf, Status.SINGULAR),
    )


def _predict(model: Any, state: FilterState) -> FilterState:
    if done := _quickly(quick.predict, model, state):
        return done
    model, state = cast((model, state), common_dtype(model, state))
    state, after, _, valid = _take_half(model, state, None)
    after = after._with(step=state.step + 1)
    return _commit(model, state, after, True, (~valid, Status.INVALID_INPUT))
