"""One set of noise parameters learnt from many sequences."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from estimax._checks.arrays import as_count, as_key
from estimax._jax.batching import check_mesh
from estimax._jax.namespace import xp
from estimax._jax.padding import capacity, pad
from estimax._jax.programs import compiled, folded, is_bare, staged
from estimax._jax.progress import asking
from estimax._jax.progress import steps as progress_steps
from estimax._jax.trees import cast, common_dtype
from estimax._types import Data, Key, Scalar, Vector
from estimax.bounds._problem import Problem
from estimax.fit._likelihood import Likelihood, Options, maximise
from estimax.fit._steppers import Optimiser
from estimax.kalman._kinds.base import Sequential
from estimax.kalman._labels import keeping_names
from estimax.kalman._learning.pool import Pool, PooledProblem, gather
from estimax.kalman._learning.structures import NoiseModel, check_kinds, with_functions
from estimax.params._layout import Layout
from estimax.results._estimate import Estimate
from estimax.results._precision import precisely

_FIRST_RATE = 0.3  # Adam's, in the logarithm of a variance


@keeping_names
@precisely
def learn_pooled(
    model: Sequential | Sequence[Sequential],
    sequences: Data,
    *,
    Q: str = "diagonal",
    R: str = "diagonal",
    batch_size: int | None = None,
    epochs: int = 10,
    optimizer: Any = None,
    key: Key | None = None,
    chunk_size: int = 256,
    mesh: Mesh | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The Q and R that maximise the joint likelihood of independent sequences.

    Args:
        model: One model for all, or a list with one for each sequence, as when their time stamps
            differ. The first one's Q and R are the start.
        sequences: A list of series of any lengths, or an array with the series on its first axis.
        Q: As in `learn_noise`, and so is `R`.
        batch_size: Start with `epochs` passes of minibatches of this many sequences, shuffled by
            `key`. Full-batch Newton steps then finish and give the errors.
        optimizer: An optax optimiser for the minibatches (Adam with a decaying rate by default),
            or without them for the full batch.
        chunk_size: The most sequences that a device works on at once.
        mesh: Devices to share the sequences among; see `batch_map`.
        max_steps: The limit on full-batch steps.
        progress: Show progress. By default, once a run outside `jit` has taken two seconds.

    Returns:
        An `Estimate` as from `learn_noise`. Its `model` is a list if `model` was.

    >>> level = ex.StateSpace(F=1, H=1, Q=0, R=1)
    >>> print(ex.kalman.learn_pooled(level, [[1, 3, 5], [0, 2]], Q="fixed").value["R"].round(3))
    [[3.333]]
    """
    first, models, data = gather(model, sequences)
    kinds, steps = check_kinds(first, Q, R), data.shape[1]
    rows = capacity(steps, data.size // steps) if is_bare((first, models, data)) else None
    plan = _Plan(kinds, rows, as_count("chunk_size", chunk_size), check_mesh(mesh))
    options, warm_up = Options.checked(optimizer=optimizer, max_steps=max_steps), None
    shaped = lambda: jax.eval_shape(lambda a, b, y: _problem(a, b, y, plan)[1], first, models, data)
    if batch_size is not None:
        size, key = min(as_count("batch_size", batch_size), len(data)), as_key(key)
        count = as_count("epochs", epochs)
        if optimizer is None:
            import optax

            rates = optax.cosine_decay_schedule(_FIRST_RATE, count * (len(data) // size))
            optimizer = optax.adam(rates, b2=0.9)
        index = np.arange(size)
        batch = jax.eval_shape(lambda problem: _minibatch(problem, index), shaped())
        warm_up = _WarmUp(Optimiser.of(optimizer, batch), key, size, count, progress)
        options = Options.checked(max_steps=max_steps)
    elif optimizer is not None:
        options = options.using(optimizer, shaped())
    with asking(progress):
        fit = _learn_pooled(first, models, data, plan, options, warm_up)
    if models is None:
        return fit._with(model=with_functions(fit.model, model))  # type: ignore[arg-type]
    return fit._with(model=_tuned(first, list(model), kinds, fit._flat))


class _Plan(NamedTuple):
    kinds: tuple[str, str]
    rows: int | None  # to pad the sequences to
    chunk_size: int
    mesh: Mesh | None


class _WarmUp(NamedTuple):
    optimiser: Optimiser
    key: Key
    size: int
    epochs: int
    progress: bool | None


def _problem(
    first: Sequential, models: Sequential | None, data: Array, plan: _Plan
) -> tuple[NoiseModel, Problem]:
    first, models, data = cast((first, models, data), common_dtype(first, data))
    noise, length = NoiseModel.of(first, *plan.kinds), None
    if (rows := plan.rows) is not None:
        longer = lambda x, fill=None: pad(x.swapaxes(0, 1), rows, fill).swapaxes(0, 1)
        if models is not None:
            models = models._with(**{k: longer(getattr(models, k)) for k in first._per_step()})
        first, length = first._with(**first._rows(rows)), xp.int32(data.shape[1])
        data = longer(data, np.nan)
    pool = Pool(noise.on(first), models, plan.chunk_size, plan.mesh)
    return noise, PooledProblem(pool, Layout.of(noise.start(), "model"), data, length)


@staged
def _learn_pooled(
    first: Sequential,
    models: Sequential | None,
    data: Array,
    plan: _Plan,
    options: Options,
    warm_up: _WarmUp | None,
) -> Estimate:
    noise, problem = _problem(first, models, data, plan)
    start = None if warm_up is None else _warmed(xp.stop_gradient(problem), warm_up)
    return noise.report(maximise(problem, options, start))


@folded
def _tuned(
    first: Sequential, models: list[Sequential], kinds: tuple[str, str], flat: Vector
) -> Any:
    noise = NoiseModel.of(cast(first, flat.dtype), *kinds)
    params = Layout.of(noise.start(), "model").unpack(flat)
    return [noise.on(model)(params) for model in models]


class _PerValue(Likelihood):
    """The loss for each value of the data, so that a learning rate suits any minibatch."""

    def loss(self, flat: Vector) -> Scalar:
        return super().loss(flat) / xp.asarray(self.problem.size, flat.dtype)


def _minibatch(problem: Problem, index: Any) -> Likelihood:
    return _PerValue.of(problem._with(model=problem.model.subset(index), data=problem.data[index]))


def _warmed(problem: Problem, plan: _WarmUp) -> Vector:
    """The free scalars after some epochs of stochastic gradient steps."""
    layout = problem.layout
    point = layout.loosen(layout.encode(layout.flat))
    carry = point, plan.optimiser.init(point)
    for epoch in progress_steps(plan.epochs, "Epochs", plan.progress):
        carry = _epoch(problem, plan.optimiser, carry, plan.key, xp.int32(epoch), plan.size)
    flat = layout.decode(layout.tighten(carry[0]))
    return xp.where(xp.isfinite(flat).all(), flat, layout.flat)


@compiled
def _epoch(
    problem: Problem, optimiser: Optimiser, carry: Any, key: Key, epoch: Array, size: int
) -> Any:
    step = lambda carry, index: (optimiser.descend(_minibatch(problem, index), *carry), None)
    order = jax.random.permutation(jax.random.fold_in(key, epoch), len(problem.data))
    return lax.scan(step, carry, order[: len(order) // size * size].reshape(-1, size))[0]
