"""Tabulated marginal distributions, and what an integration method returns."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jax import Array

from estimax._jax import loops
from estimax._jax.namespace import xp
from estimax._linalg.small import or_one
from estimax._types import Flag, Mask, Matrix, Scalar, Vector

_LEVELS = np.array([NormalDist().cdf(score) for score in np.linspace(-4.5, 4.5, 257)])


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
    missed: Scalar  # the influence of the peaks that the points leave out
    inaccurate: Flag
    diverges: Mask  # (3, p): whether the moment of order 0, 1 or 2 fails to exist
    ess: Scalar | None = None


def from_masses(w: Vector, w_slope: Vector, masses: Vector) -> Marginal:
    """From trapezoid weights on an even grid, with Euler and Maclaurin's correction."""
    padded = xp.pad(masses, 2)
    near, far = padded[3:-1] - padded[1:-3], padded[4:] - padded[:-4]
    cdf = xp.cumsum(masses) - masses / 2 - (82 * near - 11 * far) / 1440
    return Marginal(w, w_slope, xp.clip(cdf, 0, 1), masses)


def from_draws(w: Vector, weights: Vector) -> Marginal:
    """From weighted draws, thinned to evenly spaced normal scores."""
    order = xp.argsort(w)
    cdf = xp.cumsum(weights[order]) - weights[order] / 2
    levels = xp.asarray(_LEVELS, w.dtype)
    still = xp.stop_gradient(cdf)
    nodes = xp.interp(levels, still, w[order])
    # The nodes stay put, and the probabilities at them carry the derivatives.
    levels = levels + xp.interp(levels, still, cdf - still)
    return Marginal(nodes, xp.gradient(nodes), levels, xp.gradient(levels))


def _hermite(values: Vector, slopes: Vector, cell: Array, t: Scalar) -> tuple[Scalar, Scalar]:
    """The cubic across a cell, and its slope."""
    a, rise = values[cell], values[cell + 1] - values[cell]
    left, right = slopes[cell] - rise, slopes[cell + 1] - rise
    value = a + t * (rise + (1 - t) * ((1 - t) * left - t * right))
    return value, rise + (1 - t) * (1 - 3 * t) * left - t * (2 - 3 * t) * right


def quantile(marginal: Marginal, probability: Scalar) -> Scalar:
    """The w below which this much of the mass lies."""
    cell = xp.clip(xp.argmax(marginal.cdf >= probability) - 1, 0, len(marginal.cdf) - 2)
    cell = xp.where((marginal.cdf >= probability).any(), cell, len(marginal.cdf) - 2)

    def newton(_: int, t: Scalar) -> Scalar:
        value, slope = _hermite(marginal.cdf, marginal.cdf_slope, cell, t)
        return xp.clip(t - (value - probability) / or_one(slope), -0.01, 1.01)

    t = loops.fori_loop(0, 6, newton, xp.full((), 0.5, marginal.cdf.dtype))
    return _hermite(marginal.w, marginal.w_slope, cell, t)[0]


def quantiles(marginals: Marginal, probability: Scalar | float) -> Vector:
    """That of each coordinate."""
    probability = xp.asarray(probability, marginals.cdf.dtype)
    one = lambda i: quantile(loops.read(marginals, i), probability)
    return loops.each(one, xp.arange(len(marginals.cdf)))
