"""Probabilities as shares of a broken stick, each of which may be anywhere from zero to one.

A share is an outcome's part of the probability that the earlier ones left. The last outcome takes
the rest, and has none. Outcomes lie along the last axis.
"""

from jax import Array

from estimax._jax.namespace import xp
from estimax._linalg.small import or_one


def to_shares(weights: Array) -> Array:
    """The weights need not sum to one."""
    left = xp.cumsum(weights[..., ::-1], weights.ndim - 1)[..., ::-1]
    return (weights / or_one(left))[..., :-1]


def from_shares(shares: Array) -> Array:
    one = xp.ones((*shares.shape[:-1], 1), shares.dtype)
    left = xp.cumprod(xp.concatenate([one, 1 - shares], -1), shares.ndim - 1)
    return left * xp.concatenate([shares, one], -1)
