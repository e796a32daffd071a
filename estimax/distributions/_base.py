"""The protocol through which fits and bounds see a distribution."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from estimax._checks.arrays import as_data, as_key, refuse_size
from estimax._linalg.information import Information
from estimax._types import Data, Flag, Key, Scalar, Vector


class Distribution(eqx.Module):
    """A distribution of a whole data set, in which NaN marks a missing entry."""

    def log_prob(self, x: Data) -> Scalar:
        """The total log-density of the entries of `x` that are not NaN."""
        return self._total(self._accept("x", x))

    def sample(self, key: Key, like: Data | None = None) -> Array:
        """One data set; with `like`, one that has its shape and its gaps."""
        return self._sample(as_key(key), self._template(like))

    def _sample(self, key: Key, like: Array) -> Array:
        return jnp.where(jnp.isnan(like), jnp.nan, self._draw(key, like).reshape(like.shape))

    def _accept(self, name: str, x: Data) -> Array:
        """`x` as an array whose shape and values suit this distribution."""
        x = as_data(name, x)
        self._check_shape(name, x)
        return x

    def _template(self, like: Data | None) -> Array:
        """Data with the shape and gaps that a bound refers to."""
        if like is None:
            return jnp.zeros(self._shape())
        refuse_size(like)
        like = as_data("like", like, allow_complex=True)
        self._check_shape("like", like)
        return like

    def _check_shape(self, name: str, x: Array) -> None:
        shape = self._shape()
        if x.shape[x.ndim - len(shape) :] != shape:
            raise ValueError(
                f"{name} has shape {x.shape}, but the {type(self).__name__}'s parameters have "
                f"shape {shape}; expected that shape, or independent rows of it."
            )

    def _total(self, x: Array) -> Scalar:
        return self._terms(x).sum()

    def _shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def _terms(self, x: Array) -> Array:
        """Log-densities that add up to the total and whose scores are uncorrelated."""
        raise NotImplementedError

    def _draw(self, key: Key, like: Array) -> Array:
        raise NotImplementedError

    def _valid(self) -> Flag:
        """Whether the parameters define a distribution with a density."""
        raise NotImplementedError

    def _limits(self) -> tuple[Any, Any]:
        """The range of each entry, for use as a prior."""
        return -jnp.inf, jnp.inf

    def _information(
        self, build: Callable[[Vector], Self], at: Vector, like: Array
    ) -> Information | None:
        """The expected information on z in `build(z)`, or None if it takes simulation."""
        return None
