"""What a stream needs of a switching model. Its beliefs are kept in both forms."""

from typing import Any

import jax

from estimax._jax.namespace import xp
from estimax._linalg.belief import Belief, believe
from estimax.kalman._switching.forward import Modes
from estimax.kalman._switching.mixture import Mixture, collapsed


def merged(mixture: Mixture) -> Belief:
    """One belief with the mixture's moments."""
    (mean, cov, _, diffuse), weights = mixture.beliefs, mixture.probability
    if diffuse is not None:
        diffuse = xp.where(weights[None, None] > 0, diffuse, 0).reshape(len(mean), -1)
    return believe(*collapsed(mean, cov, weights), diffuse)


def modes_of(model: Any, dtype: Any) -> Modes:
    return model._modes(xp.zeros((1, model.channels), dtype))[0]


def first_mixture(model: Any, belief: Belief | None, dtype: Any) -> Mixture:
    """The model's own start, or its first probabilities with this belief in every mode."""
    first = modes_of(model, dtype).first
    if belief is None:
        return first
    copies = lambda x: xp.broadcast_to(x[..., None], (*x.shape, len(model.models)))
    return first._replace(beliefs=jax.tree.map(copies, belief))
