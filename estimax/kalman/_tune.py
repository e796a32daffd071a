"""Any parameters of a filter, learnt by descending any loss on its output."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from estimax._checks.arrays import all_finite, as_count, as_key, expect_function
from estimax._jax import loops
from estimax._jax.namespace import is_host, on_host, xp
from estimax._jax.programs import compiled_on_host, is_bare, settled, staged
from estimax._jax.progress import asking, status_line
from estimax._jax.trees import common_dtype, to_device, to_host
from estimax._linalg.small import or_one
from estimax._types import Data, Flag, Integer, Key, Params, Scalar
from estimax.fit._steppers import Optimiser, check_optimizer
from estimax.kalman._learning.records import as_records, most_padded, stacked
from estimax.kalman._learning.scoring import Loss, Score, Task
from estimax.params._layout import Layout
from estimax.params._wrappers import Covariance, Positive
from estimax.results._result import Result, announce
from estimax.results._status import Status, first_failure, inherited
from estimax.results._table import Table

# Adam's first rates, in the logarithm of a scale and in anything else, such as a network's weight.
_SCALE_RATE, _OTHER_RATE = 0.3, 0.03
_LAST_SHARE = 0.02  # of those, by the end
_MEMORY = {"b1": 0.7, "b2": 0.9}  # short, since a filter's slopes fall by orders of magnitude
_SAME = 1e-4  # a relative change in a loss that rounding can explain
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


def tune(
    model: Callable[[Params, Any], Any],
    records: Data,
    start: Params,
    *,
    loss: Callable[[Any, Any], Data] | None = None,
    smooth: bool = False,
    held_out: Data = None,
    optimizer: Any = None,
    epochs: int = 100,
    batch_size: int | None = None,
    key: Key | None = None,
    progress: bool | None = None,
) -> Tuned:
    """The parameters that minimise a loss on a filter's output, such as its error from a reference.

    Records of unequal length are padded, so that they share one program. If that would change the
    loss, each length gets its own. The gradient is exact, and the steps of a long record are
    recomputed for it instead of stored.

    Args:
        model: `model(params, record)` gives a state-space model, which is run on the record's
            observations. Or it gives the result of a filter, such as `inertial.attitude`.
        records: One record or a list. Each is an array of observations, or a pytree of arrays,
            such as a dict, that has those as its `y` beside any inputs and references.
        start: A pytree, which may hold Equinox networks. Wrap leaves as in `mle`.
        loss: `loss(result, record)` gives a number, or an array with time first. The mean of all
            of these is minimised, leaving out NaN. By default it is -log-likelihood per step.
        smooth: Give `loss` the smoother's result, and not the filter's.
        held_out: Records that are never descended. The parameters that suit them best are kept.
        optimizer: Any optax optimiser. It sees `Positive` values as their logarithms. By default
            Adam, at a rate that decays from 0.3 in those and 0.03 in the rest.
        epochs: Passes over the records.
        batch_size: Records for each step, shuffled by `key`; by default all of them.
        progress: Show progress. By default, on a terminal once two seconds have passed.

    >>> level = lambda p, record: ex.StateSpace(F=1, H=1, Q=p, R=1)
    >>> truth, y = ex.kalman.simulate(level(0.1, None), jax.random.key(0), 2000)
    >>> error = lambda result, record: (result.mean - record["truth"]) ** 2
    >>> tuned = ex.kalman.tune(level, {"y": y, "truth": truth}, ex.Positive(10), loss=error)
    >>> print(f"{tuned.value:.1f}")
    0.1
    """
    expect_function("model", model, "of the parameters and a record")
    if loss is not None:
        expect_function("loss", loss, "of the filter's result and a record")
    if optimizer is not None:
        check_optimizer(optimizer)
    task, every = Task(model, loss, smooth), as_records("records", records)
    count, epochs = len(every), as_count("epochs", epochs)
    every += [] if held_out is None else as_records("held_out", held_out)
    size = count if batch_size is None else min(as_count("batch_size", batch_size), count)
    plan = _Plan(count, size, epochs, as_key(key) if size < count else None, optimizer is None)
    layout = Layout.of(start, "start")
    layout = settled(layout, common_dtype(layout, every))
    objective = _objective(task, layout, every)._with(chosen=np.zeros(size, np.int32))
    objective = objective._with(unit=np.ones((), common_dtype(layout)))
    if optimizer is None:
        optimizer = _adam(layout, epochs * plan.batches)
    optimiser = Optimiser.of(optimizer, objective)
    with asking(progress):
        return announce(_tune(objective, optimiser, plan))


class _Plan(NamedTuple):
    records: int  # the number that are descended, which come first
    size: int
    epochs: int
    key: Key | None
    rescaled: bool  # whether the optimiser sees the loss in units of its first value

    @property
    def batches(self) -> int:
        return -(-self.records // self.size)


def _first_scores(objective: Loss) -> Score:
    with on_host():
        layout = (objective := to_host(objective)).layout
        return objective.scores(layout.tighten(layout.loosen(layout.encode(layout.flat))))


def _objective(task: Task, layout: Layout, records: list[Any]) -> Loss:
    """In a bare call, it is padded if that changes nothing, and a start that fails is refused."""
    build = lambda records, padded: Loss.of(task, layout, stacked(records, padded))
    if not is_bare((layout, records)):
        return build(records, False)
    objective = build(records, True)
    if not is_bare(objective):  # the functions have closed over something that is not
        return build(records, False)
    first = _first_scores(objective)
    if (most := most_padded(objective.stacks)) is not None:
        alone = _first_scores(build([records[most]], False))
        found, right = ([x.total[i], x.terms[i]] for x, i in ((first, most), (alone, 0)))
        if not np.allclose(found, right, _SAME, 0) or first.status[most] != alone.status[0]:
            first = _first_scores(objective := build(records, False))
    for i in np.flatnonzero(first.status == Status.INVALID_INPUT)[:1]:
        task.run(to_device(layout.plain), records[i], records[i])  # this names what is wrong
    return objective


def _adam(layout: Layout, steps: int) -> Any:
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


def _assess(objective: Loss, plan: _Plan, at: Params, epoch: Integer) -> _Point:
    total, count, status = objective.scores(u := objective.layout.tighten(at))
    mean = lambda part: (total[part].sum() / count[part].sum()).astype(u.dtype)
    descended = slice(plan.records)
    held_out = slice(plan.records, None) if objective.records > plan.records else descended
    spoilt = xp.isin(status, xp.asarray(_SPOILT, status.dtype))
    worst = xp.where(spoilt.any(), status[xp.argmax(spoilt)], status[xp.argmax(status != 0)])
    empty = (count[descended].sum() == 0) | (count[held_out].sum() == 0)
    status = first_failure(inherited(worst), (empty, Status.NO_DATA))
    return _Point(at, mean(descended), mean(held_out), status, epoch)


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


def _batches(plan: _Plan, epoch: Integer) -> Array:
    """The numbers of the records in each step of an epoch."""
    order = (
        xp.arange(plan.records) if plan.key is None else _shuffled(plan.key, epoch, plan.records)
    )
    filler = xp.full(plan.batches * plan.size - plan.records, -1, np.int32)
    return xp.concatenate([order.astype(np.int32), filler]).reshape(plan.batches, plan.size)


@staged
def _tune(objective: Loss, optimiser: Optimiser, plan: _Plan) -> Tuned:
    layout, judged = objective.layout, objective.records > plan.records
    first = _assess(objective, plan, layout.loosen(layout.encode(layout.flat)), xp.int32(0))
    if plan.rescaled:  # Adam's own floor has units
        objective = objective._with(unit=xp.stop_gradient(or_one(xp.abs(first.loss))))

    def advance(carry: tuple[_Descent, Integer]) -> tuple[tuple[_Descent, Integer], Any]:
        (now, state, reach, best, moved), epoch = carry[0], carry[1] + 1
        if is_host() and not first.usable:
            return (carry[0], epoch), (now.loss, now.held_out)
        at, after = _epoch(objective, optimiser, now.at, state, _batches(plan, epoch))
        at = jax.tree.map(
            lambda old, new: xp.where(reach < 1, old + reach * (new - old), new), now.at, at
        )
        tried = _assess(objective, plan, at, epoch)
        now, state = loops.either(tried.usable, (tried, after), (now, state))
        best = loops.either(now.held_out < best.held_out, now, best)
        reach = xp.where(tried.usable, xp.minimum(2 * reach, 1), reach / 2)
        show(lambda: _words(now, epoch, plan.epochs, judged))
        return (_Descent(now, state, reach, best, moved | tried.usable), epoch), (
            now.loss,
            now.held_out,
        )

    start = _Descent(
        first, optimiser.init(first.at), xp.ones_like(first.loss), first, xp.array(False)
    )
    with status_line() as line:
        show = line if is_host() else lambda words: None
        (end, _), losses = loops.repeat(advance, (start, xp.int32(0)), plan.epochs)
    history, held_out = (xp.append(a, b) for a, b in zip(first[1:3], losses, strict=True))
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
