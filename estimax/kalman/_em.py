"""EM for a filter's noise covariances."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from estimax._jax.programs import compiled_on_host
from estimax._linalg.small import sandwich, symmetric
from estimax._types import Data, Params
from estimax.fit._likelihood import Likelihood, Options
from estimax.kalman._kinds.base import accept, expect_exact
from estimax.kalman._labels import keeping_names
from estimax.kalman._learn import learn
from estimax.kalman._learning.structures import Structure, check_kinds
from estimax.kalman._model import StateSpace
from estimax.results._estimate import Estimate
from estimax.results._precision import precisely


@keeping_names
@precisely
def em(
    model: StateSpace, y: Data, *, Q: str = "diagonal", R: str = "diagonal", max_steps: int = 2000
) -> Estimate:
    """Learn Q and R by EM. Arguments and result are as in `learn_noise`, which is far faster.

    `history` has the log-likelihood before each step, padded with the final one; it never falls.
    Once EM crawls, or is near the maximum, Newton's method finishes.

    >>> level = ex.StateSpace(F=1, H=1, Q=0, R=1)
    >>> print(ex.kalman.em(level, [1, 3, 5], Q="fixed").value["R"].round(3))
    [[4.]]
    """
    expect_exact(model, "a linear StateSpace")
    traced, y = accept(model, y)
    return learn(
        model, traced, y, check_kinds(model, Q, R), Options.for_em(Partial(_step), max_steps)
    )


@compiled_on_host
def _step(objective: Likelihood, params: Params) -> Params:
    """One EM step (Shumway and Stoffer, 1982). By Fisher's identity the mean of the disturbances'
    smoothed second moments is C + 2 C (∂ log L / ∂C) C / count, so the score is the E step."""
    problem = objective.problem
    noise, model = problem.model, problem.model.model
    slopes = jax.grad(lambda params: noise(params)._total(problem.data, problem.length))(params)
    steps = jnp.asarray(problem.size // model.channels, problem.data.dtype)
    # A stationary first state is made of process noise too.
    counts = {
        "Q": jnp.maximum(steps - 1, 1)
        + model.states * (model._stationary or bool(model._ties.cov)),
        "R": steps,
    }

    def update(part: Structure) -> Array:
        value, slope = params[part.name], 2 * slopes[part.name] / counts[part.name]
        if part.kind == "full":
            return symmetric(value + sandwich(value, symmetric(slope)))
        sharing = part.size if part.kind == "scale" else part.pool(jnp.ones(part.size, value.dtype))
        return value * (1 + value * slope / sharing)

    return {part.name: update(part) for part in (noise.Q, noise.R) if part.name in params}
