"""The epochs of `tune`, which keep the best parameters and take back any that fail."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from estimax._checks.arrays import all_finite
from estimax._jax import loops
from estimax._jax.namespace import is_certain, xp
from estimax._jax.programs import compiled_on_host, staged
from estimax._jax.progress import status_line
from estimax._linalg.small import or_one
from estimax._types import Flag, Integer, Key, Params, Scalar
from estimax.fit._steppers import Optimiser
from estimax.kalman._learning.scoring import Loss
from estimax.params._layout import Layout
from estimax.params._wrappers import Covariance, Positive
from estimax.results._result import Result
from estimax.results._status import Status, first_failure, inherited
from estimax.results._table import Table

# Adam's first rates, in the logarithm of a scale and in anything else, such as a network's weight.
_SCALE_RATE, _OTHER_RATE = 0.3, 0.03
_LAST_SHARE = 0.02  # of those, by the end
_MEMORY = {"b1": 0.7, "b2": 0.9}  # short, since a filter's slopes fall by orders of magnitude
_SPOILT = (Status.INVALID_INPUT, Status.NON_FINITE, Status.SINGULAR, Status.UNSTABLE)


class Tuned(Result):
    """The best parameters that `tune` met. It has no standard errors; `mle` gives those.

    It is `ok` if the loss and its gradient were finite, and the filter is `ok` on every record.

    Attributes:
        value: A pytree like the start, without its wrappers.
        epoch: The number of epochs that led to it.
        loss: Its loss on the records, and `held_out_loss` on any that were held out.
        history: (epochs + 1,) the loss from the start on; likewise `held_out_history`.
    """

    value: Params
    epoch: Integer
    loss: Scalar
    held_out_loss: Scalar | None
    history: Float[Array, " epochs"]
    held_out_history: Float[Array, " epochs"] | None

    def _table(self) -> Table:
        one = jax.tree.map(lambda x: np.asarray(x)[(0,) * np.ndim(self.status)], self.value)
        rows = self._rows({"parameter": Layout.around(one).names}, value=self._flatten(self.value))
        notes = {"loss at the start": np.asarray(self.history)[..., 0], "loss": self.loss}
        return Table(rows, notes | {"held-out loss": self.held_out_loss, "epoch": self.epoch})


class Plan(NamedTuple):
    records: int  # the number that are descended, which come first
    size: int
    epochs: int
    key: Key | None
    rescaled: bool  # whether the optimiser sees the loss in units of its first value

    @property
    def batches(self) -> int:
        return -(-self.records // self.size)


def adam(layout: Layout, steps: int) -> Any:
    """The default optimiser (Kingma and Ba, 2015)."""
    import optax

    rate = lambda leaf: _SCALE_RATE if isinstance(leaf, Positive | Covariance) else _OTHER_RATE
    rates = layout.structure.unflatten([rate(x) if x._count() else None for x in layout.leaves])
    each = optax.stateless(lambda updates, _: jax.tree.map(jnp.multiply, updates, rates))
    schedule = optax.cosine_decay_schedule(1.0, steps, _LAST_SHARE)
    return optax.chain(optax.adam(schedule, **_MEMORY), each)


class _Point(NamedTuple):
    """Parameters, in the optimiser's coordinates, and how they do."""

    at: Params
    loss: Scalar
    held_out: Scalar  # `loss` again, if no record is held out
    status: Integer
    epoch: Integer
    terms: Scalar

    @property
    def usable(self) -> Flag:
        spoilt = xp.isin(self.status, xp.asarray(_SPOILT, self.status.dtype))
        return all_finite(self.at, self.loss, self.held_out) & ~spoilt


class _Descent(NamedTuple):
    now: _Point  # the last usable one, unless the start was not
    state: Any  # the optimiser's, there
    reach: Scalar  # the share of an epoch's move that is taken; it halves at each failure
    best: _Point
    moved: Flag


def _assess(objective: Loss, plan: Plan, at: Params, epoch: Integer) -> _Point:
    total, count, status = objective.scores(u := objective.layout.tighten(at))
    mean = lambda part: (total[part].sum() / count[part].sum()).astype(u.dtype)
    learnt = slice(plan.records)
    held_out = slice(plan.records, None) if objective.records > plan.records else learnt
    spoilt = xp.isin(status, xp.asarray(_SPOILT, status.dtype))
    worst = xp.where(spoilt.any(), status[xp.argmax(spoilt)], status[xp.argmax(status != 0)])
    empty = (count[learnt].sum() == 0) | (count[held_out].sum() == 0)
    status = first_failure(inherited(worst), (empty, Status.NO_DATA))
    return _Point(at, mean(learnt), mean(held_out), status, epoch, count.sum())


@compiled_on_host
def _descend(objective: Loss, optimiser: Optimiser, at: Params, state: Any) -> tuple[Params, Any]:
    return optimiser.descend(objective, at, state)


def _epoch(
    objective: Loss, optimiser: Optimiser, at: Params, state: Any, batches: Array
) -> tuple[Params, Any]:
    step = lambda i, carry: _descend(objective._with(chosen=batches[i]), optimiser, *carry)
    return loops.fori_loop(0, len(batches), step, (at, state))


@compiled_on_host
def _shuffled(key: Key, epoch: Integer, count: int) -> Array:
    return jax.random.permutation(jax.random.fold_in(key, epoch), count).astype(jnp.int32)


def _batches(plan: Plan, epoch: Integer) -> Array:
    """The numbers of the records in each step of an epoch."""
    order = (
        xp.arange(plan.records) if plan.key is None else _shuffled(plan.key, epoch, plan.records)
    )
    filler = xp.full(plan.batches * plan.size - plan.records, -1, np.int32)
    return xp.concatenate([order.astype(np.int32), filler]).reshape(plan.batches, plan.size)


@staged
def descended(objective: Loss, optimiser: Optimiser, plan: Plan) -> Tuned:
    layout, judged = objective.layout, objective.records > plan.records
    first = _assess(objective, plan, layout.loosen(layout.encode(layout.flat)), xp.int32(0))
    if plan.rescaled:  # Adam's own floor has units
        objective = objective._with(unit=xp.stop_gradient(or_one(xp.abs(first.loss))))

    def advance(carry: tuple[_Descent, Integer]) -> tuple[tuple[_Descent, Integer], Any]:
        (now, state, reach, best, moved), epoch = carry[0], carry[1] + 1
        if is_certain(lambda: not first.usable):
            return (carry[0], epoch), (now.loss, now.held_out)
        at, after = _epoch(objective, optimiser, now.at, state, _batches(plan, epoch))
        at = jax.tree.map(
            lambda old, new: xp.where(reach < 1, old + reach * (new - old), new), now.at, at
        )
        tried = _assess(objective, plan, at, epoch)
        taken = tried.usable & (tried.terms >= now.terms)  # a term that turns NaN is no gain
        now, state = loops.either(taken, (tried, after), (now, state))
        best = loops.either(now.held_out < best.held_out, now, best)
        reach = xp.where(taken, xp.minimum(2 * reach, 1), reach / 2)
        show(lambda: _words(now, epoch, plan.epochs, judged))
        descent = _Descent(now, state, reach, best, moved | taken)
        return (descent, epoch), (now.loss, now.held_out)

    start = _Descent(
        first, optimiser.init(first.at), xp.ones_like(first.loss), first, xp.array(False)
    )
    with status_line() as show:
        (end, _), losses = loops.repeat(advance, (start, xp.int32(0)), plan.epochs)
    history, held_out = map(xp.append, (first.loss, first.held_out), losses)
    best = end.best
    return Tuned(
        first_failure(inherited(best.status), (~best.usable | ~end.moved, Status.NON_FINITE)),
        layout.unpack(layout.decode(layout.tighten(best.at))),
        best.epoch,
        best.loss,
        best.held_out if judged else None,
        history,
        held_out if judged else None,
    )


def _words(now: _Point, epoch: Integer, epochs: int, judged: bool) -> str:
    held_out = f", held out {now.held_out:.5g}" if judged else ""
    return f"Tuning: epoch {epoch} of {epochs}, loss {now.loss:.5g}{held_out}"
