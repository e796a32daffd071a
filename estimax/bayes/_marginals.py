"""Tabulated marginal distributions, and what an integration method returns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from estimax._linalg.small import or_one
from estimax._types import Flag, Mask, Matrix, Scalar, Vector

_LEVELS = 257


class Marginal(NamedTuple):
    """One coordinate and its distribution function at n nodes, with their slopes per node."""

    w: Vector
    w_slope: Vector
    cdf: Vector
    cdf_slope: Vector


class Integral(NamedTuple):
    """Weighted points in w that stand for the posterior."""

    points: Matrix
    weights: Vector
    marginals: Marginal  # with a leading axis over the coordinates
    log_evidence: Scalar
    error: Scalar
    inaccurate: Flag
    diverges: Mask  # (3, p): whether the moment of order 0, 1 or 2 fails to exist
    ess: Scalar | None = None


def from_masses(w: Vector, w_slope: Vector, masses: Vector) -> Marginal:
    """From trapezoid weights on an even grid, with Euler and Maclaurin's correction."""
    padded = jnp.pad(masses, 2)
    near, far = padded[3:-1] - padded[1:-3], padded[4:] - padded[:-4]
    cdf = jnp.cumsum(masses) - masses / 2 - (82 * near - 11 * far) / 1440
    return Marginal(w, w_slope, jnp.clip(cdf, 0, 1), masses)


def from_draws(w: Vector, weights: Vector) -> Marginal:
    """From weighted draws, thinned to evenly spaced normal scores."""
    order = jnp.argsort(w)
    cdf = jnp.cumsum(weights[order]) - weights[order] / 2
    levels = ndtr(jnp.linspace(-4.5, 4.5, _LEVELS, dtype=w.dtype))
    still = lax.stop_gradient(cdf)
    nodes = jnp.interp(levels, still, w[order])
    # The nodes stay put, and the probabilities at them carry the derivatives.
    levels = levels + jnp.interp(levels, still, cdf - still)
    return Marginal(nodes, jnp.gradient(nodes), levels, jnp.gradient(levels))  # type: ignore[arg-type]


def _hermite(values: Vector, slopes: Vector, cell: Array, t: Scalar) -> Scalar:
    a, rise = values[cell], values[cell + 1] - values[cell]
    left, right = slopes[cell] - rise, slopes[cell + 1] - rise
    return a + t * (rise + (1 - t) * ((1 - t) * left - t * right))


def quantile(marginal: Marginal, probability: Scalar) -> Scalar:
    """The w below which this much of the mass lies."""
    cdf = lax.cummax(lax.stop_gradient(marginal.cdf))
    cell = jnp.clip(jnp.searchsorted(cdf, probability) - 1, 0, len(cdf) - 2)
    miss = lambda t: _hermite(marginal.cdf, marginal.cdf_slope, cell, t) - probability

    def newton(_: int, t: Scalar) -> Scalar:
        value, slope = jax.jvp(miss, (t,), (jnp.ones_like(t),))
        return jnp.clip(t - value / or_one(slope), -0.01, 1.01)

    t = lax.fori_loop(0, 6, newton, jnp.full((), 0.5, cdf.dtype))
    return _hermite(marginal.w, marginal.w_slope, cell, t)
