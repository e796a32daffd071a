"""A Gaussian belief for each mode, and the two ways in which they are merged."""

from typing import NamedTuple

from jax import Array

from estimax._jax.derivatives import pin
from estimax._jax.namespace import xp
from estimax._linalg.belief import Belief, rebuild
from estimax._linalg.small import eps, largest, or_one
from estimax._types import Flag, Matrix, Scalar, Vector
from estimax.kalman._kinds.linearise import wrap

NEVER = -1e30
"""The logarithm of a probability of zero. Being finite, it gives no NaN in a difference."""

# A ratio of probabilities past e to this only ever multiplies zero. It shows in a derivative.
_WIDEST_ODDS = 20.0
_ROUNDINGS = 64  # that a mean may have gathered, in units of eps times its size


class Mixture(NamedTuple):
    """Saved pickles name this class."""

    beliefs: Belief
    # Logarithms, since a mode that no other leads to must be able to come back from any odds.
    log_probability: Vector

    @property
    def probability(self) -> Vector:
        return xp.exp(self.log_probability)


def logarithms(probability: Array) -> Array:
    return xp.where(probability > 0, xp.log(or_one(probability)), NEVER)


def normalised(logs: Array) -> tuple[Array, Array]:
    """Log-probabilities in these proportions along the first axis, and the log of their sum."""
    peak = xp.stop_gradient(logs.max(0))
    logs = logs - peak[None]
    total = xp.log(xp.exp(logs).sum(0))
    return xp.maximum(logs - total[None], NEVER), peak + total


def weighed(log_probability: Vector, log_likelihood: Vector) -> tuple[Vector, Scalar]:
    """Bayes' rule. Data that are impossible in every mode change nothing."""
    after, total = normalised(log_probability + xp.maximum(log_likelihood, NEVER))
    possible = ~(total < NEVER / 2)
    return xp.where(possible, after, log_probability), xp.where(possible, total, -xp.inf)


def jumped(transition: Matrix, log_probability: Vector) -> tuple[Matrix, Vector]:
    """P(mode i now | mode j next), and the logarithm of P(mode j next)."""
    logs = log_probability[:, None]
    peak = xp.stop_gradient(xp.where(transition > 0, logs, NEVER).max(0))
    joint = transition * xp.exp(xp.minimum(logs - peak[None], _WIDEST_ODDS))
    total = joint.sum(0)
    staying = xp.eye(len(transition), dtype=joint.dtype)
    origins = xp.where(total[None] > 0, joint / or_one(total)[None], staying)
    return origins, peak + xp.log(or_one(total))


def aligned(means: Array, weights: Array, angles: tuple[int, ...]) -> Array:
    """With angles on the same turn of the circle as in the likeliest mode."""
    if not angles:
        return means
    leading = xp.where(largest(weights)[None], means, 0).sum(1, keepdims=True)
    gaps = xp.moveaxis(xp.stop_gradient(means - leading), 0, -1)
    return means + xp.moveaxis(wrap(gaps, angles) - gaps, -1, 0)


def is_diffuse(beliefs: Belief) -> Flag:
    return xp.array(False) if beliefs.diffuse is None else (beliefs.diffuse != 0).any()


def mixed(beliefs: Belief, origins: Matrix) -> tuple[Belief, Array]:
    """The belief that each mode starts its move from, and each origin's distance from its mean.

    A mixture of diffuse beliefs would never settle, so until all have, each mode keeps its own.
    """
    mean, cov, root, diffuse = beliefs
    if diffuse is not None:
        origins = xp.where(is_diffuse(beliefs), xp.eye(len(origins), dtype=mean.dtype), origins)
    gaps = mean[:, :, None] - mean[:, None]
    shift = (origins[None] * gaps).sum(1)
    gaps = gaps - shift[:, None]
    if root is not None:  # beliefs that are certain of one value must not be parted by rounding
        level = _ROUNDINGS * eps(mean) * xp.abs(xp.stop_gradient(mean)).max(1)
        alike = (root == 0).all(1)[..., None] & (xp.abs(gaps) <= level[:, None, None])
        gaps = pin(gaps, xp.where(alike, 0, gaps))
    if cov is not None:
        cov = (origins[None, None] * (cov[..., None] + gaps[:, None] * gaps[None])).sum(2)
    if root is not None:
        columns = xp.broadcast_to(root[..., None], (*root.shape, len(origins)))
        columns = xp.concatenate([columns, gaps[:, None]], 1)
        shares = xp.sqrt(xp.stop_gradient(origins))[None, None]
        root = (shares * columns).reshape(len(mean), -1, len(origins))
    return rebuild(mean + shift, cov, root, diffuse), gaps


def collapsed(means: Array, covs: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and covariance of the whole. Any axes after that of the modes are lanes."""
    mean = means[:, 0] + (weights[None] * (means - means[:, :1])).sum(1)
    gaps, shares = means - mean[:, None], weights[None, None]
    infinite = xp.isinf(covs)
    cov = (shares * (xp.where(infinite, 0, covs) + gaps[:, None] * gaps[None])).sum(2)
    signs = xp.where(infinite & (shares > 0), xp.sign(xp.stop_gradient(covs)), 0).sum(2)
    return mean, xp.where(signs == 0, cov, xp.where(signs < 0, -xp.inf, xp.inf))
