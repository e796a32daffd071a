"""Independent counts and waiting times."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from estimax._checks.arrays import as_array, first_position
from estimax._jax.derivatives import logarithm, pin
from estimax._jax.namespace import xp
from estimax._jax.platforms import computed_once
from estimax._jax.precision import drawn_as
from estimax._jax.programs import compiled_on_host
from estimax._jax.residence import is_found, where_it_lies
from estimax._jax.trees import common_dtype
from estimax._linalg.information import Information
from estimax._linalg.small import norm, or_one
from estimax._types import Data, Flag, Key, Vector
from estimax.distributions._base import Distribution

# A difference of two integrals, such as a pixel's share of a spot, may round to this much of the
# greatest rate below zero.
_FLOOR = 2e-5
_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_MANY = 16  # the count from which that series is exact in float64
# (atanh v - v) / v³, in powers of v². It costs far less than a second logarithm.
_ATANH = tuple(1 / odd for odd in range(33, 1, -2))
_NEAR = 1 / 3  # the |v| up to which that series is exact in float64


def _refuse(name: str, x: Array, is_bad: Callable[[np.ndarray], Any], expected: str) -> None:
    if is_found(is_bad, x):
        bad = where_it_lies(is_bad, np.asarray(x))
        came = np.asarray(x)[bad][0]
        raise ValueError(f"{name} is {came:g}{first_position(bad)}; expected {expected}.")


def _is_negative(rate: Array) -> Array:
    return rate < -_FLOOR * rate.max()


def _log_poisson(count: Array, rate: Array) -> Array:
    """For counts above zero, in a form whose terms do not cancel (Loader, 2000).

    With v = (λ - k) / (λ + k), k log(λ/k) - (λ - k) = 2k (atanh v - v) - (λ - k) v.
    """
    excess = rate - count
    direct = count * (logarithm(rate) - jnp.log(count)) - excess
    v = excess / (rate + count)
    near = v * (2 * count * v**2 * jnp.polyval(jnp.array(_ATANH, v.dtype), v**2) - excess)
    kernel = pin(direct, jnp.where(jnp.abs(v) < _NEAR, near, computed_once(direct)))
    few, inverse = jnp.minimum(count, _MANY), 1 / count
    series = inverse * jnp.polyval(jnp.array(_STIRLING, count.dtype), inverse**2)
    stirling = jnp.log(2 * jnp.pi * count) / 2 + series
    factorial = jnp.where(count < _MANY, gammaln(few + 1) - few * jnp.log(few) + few, stirling)
    return kernel - factorial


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
        _refuse(
            "rate", self.rate, lambda r: r < -_FLOOR * r.max(initial=0), "a rate of zero or more"
        )

    def _accept(self, name: str, x: Data) -> Array:
        x = super()._accept(name, x)
        _refuse(name, x, lambda k: (k < 0) | (k % 1 > 0), "counts: whole numbers from zero")
        return x

    def _valid(self) -> Flag:
        return (xp.isfinite(self.rate) & ~_is_negative(self.rate)).all()

    def _terms(self, x: Array) -> Array:
        count = jnp.where(jnp.isnan(x), 0, x)
        rate = jnp.broadcast_to(self.rate, x.shape)
        some = count > 0
        terms = _log_poisson(
            jnp.where(some, count, 1), jnp.where(some, jnp.where(rate < 0, 0, rate), 1)
        )
        terms = jnp.where(some, terms, -rate)
        terms = jnp.where((count < 0) | (count % 1 > 0), -jnp.inf, terms)
        return jnp.where(jnp.isnan(x), 0, jnp.where(_is_negative(rate), jnp.nan, terms))

    def _draw(self, key: Key, like: Array) -> Array:
        return jax.random.poisson(key, jnp.maximum(self.rate, 0), like.shape).astype(
            common_dtype(self)
        )

    def _spread(self) -> Array:
        return jnp.sqrt(or_one(self.rate))

    @compiled_on_host
    def _information(self, build: Any, at: Vector, like: Array, length: Any) -> Information:
        # A rate of zero gives infinite information if it can move. But one that was only rounded
        # to zero, as in the tail of a spot, has a slope to match and gives none.
        root = super()._information(build, at, like, length).values
        silent = jnp.broadcast_to(self.rate <= 0, like.shape).reshape(-1, 1)
        slopes, root = jnp.where(silent, root, 0), jnp.where(silent, 0, root)
        least = jnp.sqrt(_FLOOR * self.rate.max()) * norm(root)
        return Information(
            jnp.where(jnp.abs(slopes) > least[None] / 10, jnp.inf, root), factored=True
        )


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
            jnp.isnan(x), 0, jnp.where(time < 0, -jnp.inf, logarithm(rate) - rate * time)
        )

    def _draw(self, key: Key, like: Array) -> Array:
        rate = jnp.broadcast_to(self.rate, like.shape)
        return (
            jax.random.exponential(key, like.shape, drawn_as(rate.dtype)).astype(rate.dtype) / rate
        )

    def _spread(self) -> Array:
        return self.rate

    def _scatter(self, levels: np.ndarray) -> Array:
        return -np.log(levels).astype(self.rate.dtype) / self.rate[None]
