"""Independent counts and waiting times."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from estimax._checks.arrays import as_array, first_position
from estimax._jax.namespace import xp
from estimax._jax.programs import compiled_on_host
from estimax._jax.trees import common_dtype, is_traced
from estimax._linalg.information import Information
from estimax._linalg.small import or_one
from estimax._types import Data, Flag, Key, Vector
from estimax.distributions._base import Distribution


def _refuse(name: str, x: Array, is_bad: Callable[[np.ndarray], Any], expected: str) -> None:
    if not is_traced(x) and (bad := is_bad(np.asarray(x))).any():
        came = np.asarray(x)[bad][0]
        raise ValueError(f"{name} is {came:g}{first_position(bad)}; expected {expected}.")


class _Rate(Distribution):
    rate: Array

    def _shape(self) -> tuple[int, ...]:
        return self.rate.shape

    def _limits(self) -> tuple[Any, Any]:
        return 0.0, jnp.inf

    def _spread(self) -> Array:
        """The standard deviation with which one observation measures its rate."""
        raise NotImplementedError

    @compiled_on_host
    def _information(self, build: Any, at: Vector, like: Array, length: Any) -> Information:
        slopes = jax.jacfwd(lambda z: jnp.broadcast_to(build(z).rate, like.shape))(at)
        weight = jnp.where(jnp.isnan(like), 0, 1 / self._spread())
        root = (slopes * weight[..., None]).reshape(-1, len(at))
        return Information(root.astype(at.dtype), factored=True)


class Poisson(_Rate):
    """Independent counts, each with mean and variance `rate`: a scalar, or the data's shape.

    >>> print(f"{ex.crlb(ex.Poisson, 4.0, like=np.zeros(100)).std:.3f}")
    0.200
    """

    def __init__(self, rate: Data) -> None:
        self.rate = as_array("rate", rate)
        _refuse("rate", self.rate, lambda r: r < 0, "a rate of zero or more")

    def _accept(self, name: str, x: Data) -> Array:
        x = super()._accept(name, x)
        _refuse(name, x, lambda k: (k < 0) | (k % 1 > 0), "counts: whole numbers from zero")
        return x

    def _valid(self) -> Flag:
        return (xp.isfinite(self.rate) & (self.rate >= 0)).all()

    def _terms(self, x: Array) -> Array:
        count = jnp.where(jnp.isnan(x), 0, x)
        rate = jnp.broadcast_to(self.rate, x.shape)
        terms = count * jnp.log(jnp.where(count > 0, rate, 1)) - rate - gammaln(count + 1)
        terms = jnp.where((count < 0) | (count % 1 > 0), -jnp.inf, terms)
        return jnp.where(jnp.isnan(x), 0, jnp.where(rate < 0, jnp.nan, terms))

    def _draw(self, key: Key, like: Array) -> Array:
        return jax.random.poisson(key, self.rate, like.shape).astype(common_dtype(self))

    def _spread(self) -> Array:
        return jnp.sqrt(or_one(self.rate))

    @compiled_on_host
    def _information(self, build: Any, at: Vector, like: Array, length: Any) -> Information:
        # A rate of zero adds nothing if it stays there, and infinite information if it can move.
        root = super()._information(build, at, like, length).values
        silent = jnp.broadcast_to(self.rate == 0, like.shape).reshape(-1, 1)
        return Information(jnp.where(silent & (root != 0), jnp.inf, root), factored=True)


class Exponential(_Rate):
    """Independent waiting times, each with mean 1/`rate`: a scalar, or the data's shape.

    >>> print(f"{ex.mle(ex.Exponential, [1, 3], ex.Positive(1)).value:.3f}")
    0.500
    """

    def __init__(self, rate: Data) -> None:
        self.rate = as_array("rate", rate)
        _refuse("rate", self.rate, lambda r: r <= 0, "a positive rate")

    def _accept(self, name: str, x: Data) -> Array:
        x = super()._accept(name, x)
        _refuse(name, x, lambda t: t < 0, "waiting times that are not negative")
        return x

    def _valid(self) -> Flag:
        return (xp.isfinite(self.rate) & (self.rate > 0)).all()

    def _terms(self, x: Array) -> Array:
        time = jnp.where(jnp.isnan(x), 0, x)
        rate = jnp.broadcast_to(self.rate, x.shape)
        return jnp.where(
            jnp.isnan(x), 0, jnp.where(time < 0, -jnp.inf, jnp.log(rate) - rate * time)
        )

    def _draw(self, key: Key, like: Array) -> Array:
        rate = jnp.broadcast_to(self.rate, like.shape)
        return jax.random.exponential(key, like.shape, common_dtype(self)) / rate

    def _spread(self) -> Array:
        return self.rate
