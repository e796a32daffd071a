"""Learning a filter's noise covariances."""

from typing import Any

import jax
from jax import Array

from estimax._checks.arrays import cast, common_dtype
from estimax._checks.static import Static
from estimax._types import Data
from estimax.bounds._problem import Problem
from estimax.fit._likelihood import Options, maximise
from estimax.kalman._base import Sequential, accept
from estimax.kalman._structures import NoiseModel
from estimax.params._layout import Layout
from estimax.results._estimate import Estimate
from estimax.results._result import announce


def learn_noise(
    model: Sequential,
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
        model: A `StateSpace` or a `NonlinearStateSpace`.
        y: (T, m) observations, or (T,) for one channel.
        Q: What to learn: "full", "diagonal", "scale" (one multiplier) or "fixed". Likewise `R`.
        optimizer: As in `mle`, and so are `method`, `information` and `max_steps`.

    Returns:
        An `Estimate` with `value["Q"]` and `value["R"]` as matrices, and the tuned `model`.

    >>> level = ex.StateSpace(F=1, H=1, Q=1, R=1)
    >>> y = ex.kalman.simulate(level.replace(R=9), jax.random.key(0), 2000).observations
    >>> fit = ex.kalman.learn_noise(level, y)
    >>> bool(abs(fit.value["R"][0, 0] - 9) < 3 * fit.std["R"][0, 0])
    True
    """
    y = accept(model, y)
    options = Options.checked(method, optimizer, information, max_steps)
    return announce(learn(NoiseModel.of(model, Q, R), y.reshape(len(y), -1), options))


@jax.jit
def learn(noise: NoiseModel, y: Array, options: Options) -> Estimate:
    noise, y = cast((noise, y), common_dtype(noise, y))
    problem = Problem(Static(noise), Layout.of(noise.start(), "model"), y)
    return noise.report(maximise(problem, options))
