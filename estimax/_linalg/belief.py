"""A Gaussian belief that is updated one step at a time, accurately and differentiably."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from estimax._linalg import conditioning
from estimax._linalg.conditioning import Gain
from estimax._linalg.derivatives import pin
from estimax._linalg.factor import square_root, triangularize
from estimax._linalg.small import gram, mm, sandwich, symmetric
from estimax._types import Mask, Matrix, Vector


class Belief(NamedTuple):
    """N(mean, cov + κ diffuse diffuseᴴ) as κ → ∞.

    `root` carries the value of the covariance and `cov` its derivatives; see `pin`.
    """

    mean: Vector
    cov: Matrix
    root: Matrix
    diffuse: Matrix | None

    @property
    def total_cov(self) -> Matrix:
        """The covariance, infinite where nothing is known yet."""
        return conditioning.with_infinities(self.cov, self.diffuse)


def believe(mean: Vector, cov: Matrix, diffuse: Matrix | None = None) -> Belief:
    """The belief with these moments."""
    return Belief(mean, cov, square_root(lax.stop_gradient(cov)), diffuse)


def rebuild(mean: Vector, cov: Matrix, wide_root: Matrix, diffuse: Matrix | None) -> Belief:
    """The belief whose covariance has the value of `wide_root` and the derivatives of `cov`."""
    root = triangularize(lax.stop_gradient(wide_root))
    return Belief(mean, pin(symmetric(cov), gram(root)), root, diffuse)


def observe(
    belief: Belief, H: Matrix, R: Matrix, innovation: Vector, observed: Mask
) -> tuple[Belief, Gain, Vector]:
    """Condition on y = H x + v. Returns the new belief, the gain and each channel's surprise."""
    root, diffuse, still_H, still_R = lax.stop_gradient((belief.root, belief.diffuse, H, R))
    root, _, known = conditioning.condition_root(
        root, diffuse, still_H, square_root(still_R), observed
    )
    cov, diffuse, gain = conditioning.condition_cov(
        belief.cov, belief.diffuse, H, R, observed, known
    )
    mean, surprise = conditioning.correct(gain, belief.mean, jnp.where(observed, innovation, 0))
    return rebuild(mean, cov, root, diffuse), gain, surprise


def advance(belief: Belief, mean: Vector, F: Matrix, Q: Matrix) -> Belief:
    """The belief about F x + w, whose mean the caller supplies."""
    root = jnp.concatenate([mm(F, belief.root), square_root(lax.stop_gradient(Q))], 1)
    diffuse = None if belief.diffuse is None else conditioning.map_diffuse(F, belief.diffuse)
    return rebuild(mean, sandwich(F, belief.cov) + Q, root, diffuse)
