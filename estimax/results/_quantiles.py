"""Quantile functions that JAX lacks."""

from collections.abc import Callable
from statistics import NormalDist

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from estimax._checks.arrays import as_probability
from estimax._jax.programs import compiled


def critical(level: float) -> float:
    """The half-width, in standard deviations, of a band that holds this much of a Gaussian."""
    return -NormalDist().inv_cdf((1 - float(as_probability("level", level))) / 2)


def _invert(tail: Callable[[Array], Array], target: Array, like: Array) -> Array:
    """The positive x at which a decreasing function reaches `target`, by bisection on log x."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        above = tail(middle) > target
        return jnp.where(above, middle, low), jnp.where(above, high, middle)

    return lax.fori_loop(0, 60, halve, (jnp.full_like(like, 1e-18), jnp.full_like(like, 1e18)))[1]


@compiled
def two_sided(level: Array | float, dof: Array) -> Array:
    """The c with P(|t| < c) = level, for Student's t; infinite `dof` gives the normal."""
    level, dof = jnp.broadcast_arrays(jnp.asarray(level, dof.dtype), lax.stop_gradient(dof))
    z = -special.ndtri((1 - level) / 2)
    # Past this many degrees of freedom, Fisher's series beats the incomplete beta function.
    many = dof > (5000 if dof.dtype == jnp.float64 else 100)
    series = z + (z**3 + z) / (4 * dof) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * dof**2)
    few = jnp.where(many, 1, jnp.maximum(dof, 1))
    tail = lambda t: special.betainc(few / 2, 0.5, few / (few + t * t))
    return jnp.where(many, series, _invert(tail, lax.stop_gradient(1 - level), few))


@compiled
def chi_square(probability: Array, dof: Array) -> Array:
    """The quantile of the chi-square distribution."""
    probability, dof = jnp.broadcast_arrays(jnp.asarray(probability, dof.dtype), dof)
    tail = lambda x: special.gammaincc(dof / 2, x / 2)
    return jnp.where(dof > 0, _invert(tail, 1 - probability, dof), 0)
