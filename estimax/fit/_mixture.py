"""Gaussian mixtures by EM."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from estimax._checks.arrays import as_count, cast, common_dtype, expect
from estimax._checks.static import Static
from estimax._linalg.belief import believe, observe
from estimax._linalg.small import einsum, or_one, outer
from estimax._types import Data, Matrix, Params, Vector
from estimax.bounds._problem import Problem
from estimax.distributions._mixture import GaussianMixture
from estimax.fit._em import em_options
from estimax.fit._likelihood import maximise
from estimax.params._layout import Layout
from estimax.params._wrappers import Bounded, Covariance
from estimax.results._estimate import Estimate
from estimax.results._result import announce


def fit_mixture(x: Data, start: GaussianMixture, *, max_steps: int = 1000) -> Estimate:
    """Fit a Gaussian mixture by EM. NaN marks a missing entry.

    A component that collapses onto a point has unbounded likelihood, and the fit is not `ok`.

    Returns:
        An `Estimate` of "weights", "means" and "covs", shaped as in `start`, whose `model` is the
        fitted mixture.

    >>> start = ex.GaussianMixture([0.5, 0.5], [0, 9], [1, 1])
    >>> print(ex.fit_mixture([1, 2, 3, 11, 13], start).value["means"].round(3))
    [ 2. 12.]
    """
    expect("start", start, GaussianMixture, "a GaussianMixture")
    x = start._accept("x", x)
    return announce(_fit_mixture(x, start, as_count("max_steps", max_steps)))


def _mixture(params: Params) -> GaussianMixture:
    """Each of the "shares" is a component's part of the weight that the earlier ones left."""
    shares = params["shares"]
    left = jnp.cumprod(jnp.concatenate([jnp.ones(1, shares.dtype), 1 - shares]))
    weights = left * jnp.concatenate([shares, jnp.ones(1, shares.dtype)])
    return GaussianMixture(weights, params["means"], jnp.stack(params["covs"]))


def _shares(weights: Vector) -> Vector:
    return (weights / or_one(lax.cumsum(weights, reverse=True)))[:-1]


def _em_step(params: Params, x: Matrix) -> Params:
    mixture, identity = _mixture(params), jnp.eye(x.shape[1], dtype=x.dtype)
    missing = jnp.isnan(x).all(1, keepdims=True)
    share = jnp.where(missing, 0, jax.nn.softmax(mixture._joint(x), axis=1))

    def component(mean: Vector, cov: Matrix, share: Vector) -> tuple[Vector, Matrix]:
        # Missing entries enter through their conditional moments.
        fill = lambda row: observe(
            believe(mean, cov), identity, 0 * identity, row - mean, ~jnp.isnan(row)
        )[0]
        filled, share = jax.vmap(fill)(x), share / or_one(share.sum())
        centre = einsum("n,ni->i", share, filled.mean)
        squares = jax.vmap(lambda row: outer(row - centre, row - centre))(filled.mean)
        return centre, einsum("n,nij->ij", share, squares + filled.cov)

    means, covs = jax.vmap(component)(mixture.means, mixture.covs, share.T)
    return {"shares": _shares(share.sum(0)), "means": means, "covs": list(covs)}


@jax.jit(static_argnames="max_steps")
def _fit_mixture(x: Array, start: GaussianMixture, max_steps: int) -> Estimate:
    x, start = cast((x, start), common_dtype(x, start))
    means = start.means.reshape(len(start.means), -1)
    count, size = means.shape
    wrapped = {
        "shares": Bounded(_shares(start.weights), 0, 1),
        "means": means,
        "covs": [Covariance(cov) for cov in start.covs.reshape(count, size, size)],
    }
    problem = Problem(Static(_mixture), Layout.of(wrapped, "start"), x.reshape(-1, size))
    shapes = {"weights": (count,), "means": start.means.shape, "covs": start.covs.shape}
    plain = lambda p: {
        name: getattr(_mixture(p), name).reshape(shape) for name, shape in shapes.items()
    }
    fit = maximise(problem, em_options(_em_step, max_steps)).transform(plain)
    return dataclasses.replace(fit, model=GaussianMixture(**fit.value))
