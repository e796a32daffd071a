"""A switching model's steps, one at a time. Its beliefs are kept in both forms."""

from typing import Any

import jax
from jax import Array

from estimax._jax.namespace import xp
from estimax._linalg.belief import Belief, believe, in_best_form, rebuild
from estimax._types import Flag, Scalar, Vector
from estimax.kalman._switching.forward import Modes, predicted, updated
from estimax.kalman._switching.mixture import Mixture, collapsed


def merged(mixture: Mixture) -> Belief:
    """One belief with the mixture's moments."""
    (mean, cov, _, diffuse), weights = mixture.beliefs, mixture.probability
    if diffuse is not None:
        diffuse = xp.where(weights[None, None] > 0, diffuse, 0).reshape(len(mean), -1)
    return believe(*collapsed(mean, cov, weights), diffuse)


def _modes(model: Any, dtype: Any) -> Modes:
    return model._modes(xp.zeros((1, model.channels), dtype))[0]


def first_mixture(model: Any, belief: Belief | None, dtype: Any) -> Mixture:
    """The model's own start, or its first probabilities with this belief in every mode."""
    first = _modes(model, dtype).first
    if belief is None:
        return first
    copies = lambda x: xp.broadcast_to(x[..., None], (*x.shape, len(model.models)))
    return first._replace(beliefs=jax.tree.map(copies, belief))


def update(model: Any, before: Mixture, y: Vector) -> tuple[Mixture, Scalar, Flag]:
    """With the log-density of y, and whether the noise was valid."""

    def take(beliefs: Belief, logs: Array, modes: Modes, y: Vector) -> tuple[Belief, Any]:
        after, term, reading = updated(modes, Mixture(beliefs, logs), y)
        return rebuild(*after.beliefs), (after.log_probability, term, reading.valid.all())

    beliefs, (logs, term, valid) = in_best_form(take, *before, _modes(model, y.dtype), y)
    return Mixture(beliefs, logs), term, valid


def predict(model: Any, now: Mixture) -> tuple[Mixture, Flag]:
    def take(beliefs: Belief, logs: Array, modes: Modes) -> tuple[Belief, Any]:
        after, valid = predicted(modes, Mixture(beliefs, logs))
        return after.beliefs, (after.log_probability, valid)

    beliefs, (logs, valid) = in_best_form(take, *now, _modes(model, now.log_probability.dtype))
    return Mixture(beliefs, logs), valid
