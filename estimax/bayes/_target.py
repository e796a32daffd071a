"""The unnormalised posterior, in coordinates w that range over the whole real line."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from estimax._jax.batching import map_chunks
from estimax._jax.derivatives import pin
from estimax._types import Mask, Matrix, Scalar, Vector
from estimax.bounds._problem import Problem
from estimax.distributions._prior import Prior

_VALUES_AT_ONCE = 2**18


class Range(eqx.Module):
    """θ(w) for each scalar: the identity, an exponential from one limit, or a logistic curve."""

    low: Vector
    high: Vector

    def _ends(self) -> tuple[Array, ...]:
        floored, capped = jnp.isfinite(self.low), jnp.isfinite(self.high)
        return floored, capped, jnp.where(floored, self.low, 0), jnp.where(capped, self.high, 1)

    @property
    def bounded(self) -> Mask:
        return jnp.isfinite(self.low) | jnp.isfinite(self.high)

    def value(self, w: Vector) -> Vector:
        floored, capped, low, high = self._ends()
        # Each branch measures from the nearest of the ends and the middle, for full precision.
        near_end = (high - low) * jax.nn.sigmoid(-jnp.abs(w))
        middle = (low + high) / 2 + (high - low) / 2 * jnp.tanh(w / 2)
        both = jnp.where(jnp.abs(w) < 1, middle, jnp.where(w < 0, low + near_end, high - near_end))
        gap = jnp.exp(jnp.where(floored ^ capped, jnp.where(floored, w, -w), 0))
        one = jnp.where(floored, low + gap, jnp.where(capped, high - gap, w))
        return jnp.where(floored & capped, both, one)

    def log_slope(self, w: Vector) -> Vector:
        floored, capped, low, high = self._ends()
        width = jnp.where(floored & capped, high - low, 1)
        both = jnp.log(width) + jax.nn.log_sigmoid(w) + jax.nn.log_sigmoid(-w)
        return jnp.where(floored & capped, both, jnp.where(floored, w, jnp.where(capped, -w, 0)))

    def coordinates(self, theta: Vector) -> Vector:
        """w for a start. A value outside the range is reflected in, or sent to the middle."""
        floored, capped, low, high = self._ends()
        up, down = jnp.log(jnp.abs(theta - low)), jnp.log(jnp.abs(high - theta))
        w = jnp.where(self.bounded, jnp.where(floored, up, 0) - jnp.where(capped, down, 0), theta)
        return jnp.where(jnp.isfinite(w), w, 0)


class Target(eqx.Module):
    """Likelihood times prior."""

    problem: Problem
    prior: Prior
    range: Range

    def log_joint(self, theta: Vector) -> Scalar:
        likelihood = self.problem.build(theta)._total(self.problem.data)
        return likelihood.astype(theta.dtype) + self.prior.log_prob(theta)

    def log_density(self, w: Vector) -> Scalar:
        return self.log_joint(self.range.value(w)) + self.range.log_slope(w).sum()

    def _map(self, points: Matrix) -> Vector:
        return map_chunks(self.log_density, points, _VALUES_AT_ONCE // self.problem.data.size + 1)

    def survey(self, points: Array) -> Array:
        """Log-densities with no derivatives; -inf wherever the model is undefined."""
        values = lax.stop_gradient(
            self._map(lax.stop_gradient(points).reshape(-1, points.shape[-1]))
        )
        return jnp.where(jnp.isfinite(values), values, -jnp.inf).reshape(points.shape[:-1])

    def differentiable(self, points: Matrix, values: Vector) -> Vector:
        """The surveyed `values` with derivatives, which far-off points would fill with NaN."""
        matters = values > values.max() + 0.5 * math.log(jnp.finfo(values.dtype).tiny)
        safe = jnp.where(matters[:, None], points, points[jnp.argmax(values)][None])
        return pin(jnp.where(matters, self._map(safe), 0), values)


def log_reach(like: Any) -> float:
    """How far a logarithmic coordinate is followed from a mode: squares of θ must not overflow."""
    return 0.4 * math.log(jnp.finfo(like.dtype).max)
