"""Learning a filter's noise covariances."""

from typing import Any

import jax
import numpy as np
from jax import Array

from estimax._jax.lanes import SEARCHING, divisible
from estimax._jax.namespace import xp
from estimax._jax.padding import capacity, pad
from estimax._jax.programs import is_bare, staged
from estimax._types import Data
from estimax.bounds._problem import Problem
from estimax.fit._likelihood import Options, maximise
from estimax.kalman._kinds.base import Dynamic, accept
from estimax.kalman._labels import keeping_names
from estimax.kalman._learning.structures import NoiseModel, check_kinds, with_functions
from estimax.kalman._switching.model import Switching
from estimax.kalman._switching.noise import NoiseOfModes
from estimax.params._layout import Layout
from estimax.results._estimate import Estimate
from estimax.results._precision import precisely


@keeping_names
@precisely
def learn_noise(
    model: Dynamic,
    y: Data,
    *,
    Q: str = "diagonal",
    R: str = "diagonal",
    optimizer: Any = None,
    method: str = "auto",
    information: str = "observed",
    max_steps: int | None = None,
) -> Estimate:
    """The maximum-likelihood Q and R, with standard errors.

    The model's own Q and R are the start, and may be wrong by many orders of magnitude. A
    variance of zero is an ordinary outcome, marked in `on_boundary`. With
    `information="expected"`, the errors are the Cramér-Rao bound at the estimate.

    Args:
        model: A `StateSpace`, a `NonlinearStateSpace` or a `Switching`.
        y: (T, m) observations, or (T,) for one channel.
        Q: What to learn: "full", "diagonal", "scale" (one multiplier) or "fixed". Likewise `R`.
        optimizer: As in `mle`, and so are `method`, `information` and `max_steps`.

    Returns:
        An `Estimate` with `value["Q"]` and `value["R"]` as matrices, and the tuned `model`. For
        a `Switching` model each mode learns its own, and `value` is a list of those.

    >>> level = ex.StateSpace(F=1, H=1, Q=1, R=1)
    >>> y = ex.kalman.simulate(level.replace(R=9), jax.random.key(0), 2000).observations
    >>> fit = ex.kalman.learn_noise(level, y)
    >>> bool(abs(fit.value["R"][0, 0] - 9) < 3 * fit.std["R"][0, 0])
    True
    """
    traced, y = accept(model, y, Dynamic)
    options = Options.checked(method, optimizer, information, max_steps)
    if isinstance(model, Switching):
        kinds: Any = tuple(check_kinds(one, Q, R) for one in model.models)
    else:
        kinds = check_kinds(model, Q, R)  # type: ignore[arg-type]
    return learn(model, traced, y, kinds, options, optimizer)


def learn(
    model: Dynamic,
    traced: Dynamic,
    y: Array,
    kinds: Any,
    options: Options,
    optimizer: Any = None,
) -> Estimate:
    """Learn the noise of a model whose arguments have been checked.

    `kinds` says what to learn of Q and R; for a switching model it has such a pair for each mode.
    """
    bare = len(y) > 1 and is_bare((traced, y))
    rows = capacity(len(y), traced.channels) if bare else None
    if optimizer is not None:
        shaped = lambda model, y: _problem(model, y, kinds, rows)[1]
        options = options.using(optimizer, jax.eval_shape(shaped, traced, y))
    fit = _learn(traced, y, kinds, rows, options)
    if isinstance(model, Switching):
        modes = tuple(map(with_functions, fit.model.models, model.models))
        return fit._with(model=fit.model._with(models=modes))
    return fit._with(model=with_functions(fit.model, model))  # type: ignore[arg-type]


def _problem(model: Dynamic, y: Array, kinds: Any, rows: int | None) -> tuple[Any, Problem]:
    model, y = model._with_data(y)
    kind: Any = NoiseOfModes if isinstance(model, Switching) else NoiseModel
    noise, length = kind.of(model, *kinds), None
    if rows is not None:
        model, y, length = model._fitted_to(rows), pad(y, rows, np.nan), xp.int32(len(y))
    return noise, Problem(noise.on(model), Layout.of(noise.start(), "model"), y, length)


@staged
@divisible(SEARCHING)
def _learn(model: Dynamic, y: Array, kinds: Any, rows: int | None, options: Options) -> Estimate:
    noise, problem = _problem(model, y, kinds, rows)
    return noise.report(maximise(problem, options))
