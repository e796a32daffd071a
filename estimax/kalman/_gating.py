"""Rejection of outliers by their normalised innovation squared."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from estimax._checks.arrays import cast, common_dtype
from estimax._linalg.belief import Belief, advance, observe
from estimax._types import Mask, Scalar
from estimax.kalman._base import Sequential
from estimax.results._quantiles import chi_square


def find_outliers(model: Sequential, y: Array, gate: Scalar) -> Mask:
    """The steps that fail the gate. Each is left out before the next is judged."""
    model, y = lax.stop_gradient(cast((model, y), common_dtype(model, y)))
    limits = chi_square(gate, jnp.arange(model.channels + 1, dtype=y.dtype))

    def step(belief: Belief, row: tuple[Array, Array]) -> tuple[Belief, Array]:
        t, y = row
        innovation, H, R = model._linear_observation(belief, t, y)
        updated, gain, surprise = observe(belief, H, R, innovation, jnp.isfinite(y))
        outlier = (surprise**2 * gain.precision).sum() > limits[(gain.precision > 0).sum()]
        belief = jax.tree.map(lambda old, new: jnp.where(outlier, old, new), belief, updated)
        return advance(belief, *model._linear_transition(belief, t)), outlier & ~jnp.isinf(y).any()

    return lax.scan(step, model._first_belief(), (jnp.arange(len(y)), y))[1]
