"""EM for a filter's noise covariances."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from estimax._checks.arrays import expect
from estimax._linalg.small import sandwich, symmetric
from estimax._types import Data, Params
from estimax.fit._em import em_options
from estimax.kalman._base import accept
from estimax.kalman._learn import learn
from estimax.kalman._model import StateSpace
from estimax.kalman._structures import NoiseModel, Structure
from estimax.results._estimate import Estimate
from estimax.results._result import announce


def em(
    model: StateSpace, y: Data, *, Q: str = "diagonal", R: str = "diagonal", max_steps: int = 2000
) -> Estimate:
    """Learn Q and R by EM. Arguments and result are as in `learn_noise`, which is far faster.

    `history` has the log-likelihood before each step, padded with the final one; it never falls.
    Within a quarter of a standard error of the maximum, Newton's method finishes.

    >>> level = ex.StateSpace(F=1, H=1, Q=0, R=1)
    >>> print(ex.kalman.em(level, [1, 3, 5], Q="fixed").value["R"].round(3))
    [[4.]]
    """
    expect("model", model, StateSpace, "a linear StateSpace")
    y, noise = accept(model, y), NoiseModel.of(model, Q, R)
    return announce(learn(noise, y.reshape(len(y), -1), em_options(_Step(noise), max_steps)))


class _Step(eqx.Module):
    """One EM step. By Fisher's identity the mean of the disturbances' smoothed second moments is
    C + 2 C (∂ log L / ∂C) C / count, so the score does the work of the E step."""

    noise: NoiseModel

    def __call__(self, params: Params, y: Array) -> Params:
        slopes = jax.grad(lambda params: self.noise(params)._total(y))(params)
        model = self.noise.model
        # A stationary first state is made of process noise too.
        counts = {"Q": max(len(y) - 1, 1) + model.states * model._stationary, "R": len(y)}

        def update(part: Structure) -> Array:
            value, slope = params[part.name], 2 * slopes[part.name] / counts[part.name]
            if part.kind == "full":
                return symmetric(value + sandwich(value, symmetric(slope)))
            sharing = (
                part.size if part.kind == "scale" else part.pool(jnp.ones(part.size, value.dtype))
            )
            return value * (1 + value * slope / sharing)

        return {
            part.name: update(part) for part in (self.noise.Q, self.noise.R) if part.name in params
        }
