"""One set of noise parameters learnt from many sequences."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.sharding import Mesh

from estimax import _progress
from estimax._batching import check_mesh
from estimax._checks.arrays import as_count, as_key, cast, common_dtype, is_traced
from estimax._checks.static import Static
from estimax._types import Data, Key, Vector
from estimax.bounds._problem import Problem
from estimax.fit._likelihood import Options, maximise
from estimax.fit._steppers import descend
from estimax.kalman._base import Sequential
from estimax.kalman._pool import Pool, gather
from estimax.kalman._structures import NoiseModel
from estimax.params._layout import Layout
from estimax.results._estimate import Estimate
from estimax.results._result import announce
from estimax.results._status import Status

_STEPS_IN_A_ROUND = 4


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
        progress: Show a progress bar. By default, once a run outside `jit` has taken two seconds.

    Returns:
        An `Estimate` as from `learn_noise`. Its `model` is a list if `model` was.

    >>> level = ex.StateSpace(F=1, H=1, Q=0, R=1)
    >>> print(ex.kalman.learn_pooled(level, [[1, 3, 5], [0, 2]], Q="fixed").value["R"].round(3))
    [[3.333]]
    """
    first, models, data = gather(model, sequences)
    first, models, data = cast((first, models, data), common_dtype(first, data))
    noise = NoiseModel.of(first, Q, R)
    pool = Pool(noise, models, as_count("chunk_size", chunk_size), check_mesh(mesh))
    problem = Problem(Static(pool), Layout.of(noise.start(), "model"), data)
    options, start = Options.checked(optimizer=optimizer, max_steps=max_steps), problem.layout.flat
    if batch_size is not None:
        size = min(as_count("batch_size", batch_size), len(data))
        start = _warm_up(
            problem, optimizer, as_key(key), size, as_count("epochs", epochs), progress
        )
        options = Options.checked(max_steps=max_steps)
    if is_traced(problem) or progress is False or options.rule is not None:
        fit = _maximise(problem, options, start)
    else:
        fit = _in_rounds(problem, options, start, progress)
    report = noise.report(fit)
    if models is not None:
        report = dataclasses.replace(report, model=[noise.on(one)(fit.value) for one in model])  # type: ignore[union-attr]
    return announce(report)


_maximise = jax.jit(maximise)


def _in_rounds(
    problem: Problem, options: Options, start: Vector, progress: bool | None
) -> Estimate:
    """A few steps at a time, so that the host can show progress."""
    steps, short = 0, Options.checked(max_steps=min(options.max_steps, _STEPS_IN_A_ROUND))
    for _ in _progress.steps(-(-options.max_steps // short.max_steps), "Newton rounds", progress):
        fit = _maximise(problem, short, start)
        start, steps = fit._flat, steps + int(fit.steps)
        if fit.status != Status.MAX_STEPS:
            break
    return dataclasses.replace(fit, steps=jnp.int32(steps))


def _warm_up(
    problem: Problem, optimizer: Any, key: Key, size: int, epochs: int, progress: bool | None
) -> Vector:
    """The free scalars after some epochs of stochastic gradient steps."""
    problem, layout = lax.stop_gradient((problem, problem.layout))
    if optimizer is None:
        optimizer = optax.adam(
            optax.cosine_decay_schedule(0.3, epochs * (len(problem.data) // size)), b2=0.9
        )
    point = layout.loosen(layout.encode(layout.flat))
    carry, rule = (point, jax.tree.map(jnp.asarray, optimizer.init(point))), Static(optimizer)
    for epoch in _progress.steps(epochs, "Epochs", False if is_traced(problem) else progress):
        carry = jax.block_until_ready(
            _epoch(problem, rule, carry, jax.random.fold_in(key, epoch), size)
        )
    flat = layout.decode(layout.tighten(carry[0]))
    return jnp.where(jnp.isfinite(flat).all(), flat, layout.flat)


@jax.jit(static_argnames="size")
def _epoch(problem: Problem, rule: Static, carry: Any, key: Key, size: int) -> Any:
    layout, optimizer = problem.layout, optax.with_extra_args_support(rule.value)

    def step(carry: Any, index: Array) -> tuple[Any, None]:
        pool, y = problem.model.value.subset(index), problem.data[index]
        loss = lambda point: (
            -pool(layout.unpack(layout.decode(layout.tighten(point))))._total(y) / y.size
        )
        return descend(optimizer, loss, *carry)[:2], None

    order = jax.random.permutation(key, len(problem.data))
    return lax.scan(step, carry, order[: len(order) // size * size].reshape(-1, size))[0]
