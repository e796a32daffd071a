"""Mixtures of Gaussians."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimax._checks.arrays import all_finite, as_array, expect_shape
from estimax._checks.covariance import as_covariance, is_covariance
from estimax._jax.namespace import sized, xp
from estimax._jax.precision import drawn_as
from estimax._jax.programs import compiled_hastily
from estimax._jax.trees import common_dtype, is_traced, widened
from estimax._linalg.conditioning import gaussian_terms
from estimax._linalg.factor import cholesky_and_inverse
from estimax._linalg.small import (
    abs2,
    adjoint,
    diagonal,
    einsum,
    eps,
    eye,
    gram,
    hm,
    log_sum,
    matmul,
    mv,
    outer,
    shares_of,
    symmetric,
)
from estimax._types import Data, Flag, Integer, Key, Matrix, Scalar, Vector
from estimax.distributions._base import Build, Distribution, Expansion
from estimax.distributions._gaussian import Gaussian
from estimax.results._precision import precisely


class Fits(NamedTuple):
    """For each component and row, which are the last two axes. Gaps have zeros."""

    log_density: Matrix
    pull: Array  # a = Λ (x - μ)
    precision: Array  # Λ, of the entries that were observed


class GaussianMixture(Distribution):
    """Independent draws from Σ weights[k] N(means[k], covs[k]).

    Args:
        weights: (K,), summing to one.
        means: (K,) for scalar data, or (K, d) for data whose rows have d entries.
        covs: (K,) variances, or (K, d, d).

    >>> mixture = ex.GaussianMixture([0.5, 0.5], [-1, 1], [1, 1])
    >>> print(mixture.responsibilities([0.0]).round(3))
    [[0.5 0.5]]
    """

    weights: Array
    means: Array
    covs: Array

    def __init__(self, weights: Data, means: Data, covs: Data) -> None:
        self.weights, self.means = as_array("weights", weights), as_array("means", means)
        if self.means.ndim not in (1, 2):
            raise ValueError(f"means has shape {self.means.shape}; expected (K,) or (K, d).")
        self.covs = as_covariance("covs", covs, per_step=True, definite=True)
        expect_shape("weights", self.weights, self.means.shape[:1])
        expect_shape("covs", self.covs, self.means.shape + self.means.shape[1:])
        if not is_traced(self.weights):
            given = np.asarray(self.weights)
            if (given < 0).any() or abs(given.sum() - 1) > 1e-5:
                raise ValueError(f"weights must be non-negative and sum to one; got {given}.")

    @precisely
    def responsibilities(self, x: Data) -> Matrix:
        """(N, K): the probability that each observation came from each component."""
        mixture, x = widened((self, self._accept("x", x)))
        return shares_of(mixture._joint(mixture._fits(x))).T

    def _shape(self) -> tuple[int, ...]:
        return self.means.shape[1:]

    def _valid(self) -> Flag:
        total = xp.abs(self.weights.sum() - 1) <= max(1e-5, 8 * eps(self.weights))
        finite = all_finite(self.means) & is_covariance(self.covs, definite=True)
        return total & (self.weights >= 0).all() & finite

    @property
    def _moments(self) -> Array:
        """(d, 1 + d, K): each component's [μ | Σ]."""
        means = self.means.reshape(len(self.means), -1, 1)
        covs = self.covs.reshape(-1, means.shape[1], means.shape[1])
        return xp.moveaxis(xp.concatenate([means, (covs + covs.mT) / 2], 2), 0, -1)

    def _fits(self, x: Array) -> Fits:
        moments = self._moments[..., None]
        rows = x.reshape(-1, len(moments)).T.copy()[:, None]
        seen = ~xp.isnan(rows)
        gap = xp.where(seen, xp.where(seen, rows, 0) - moments[:, 0], 0)
        seen = seen[..., : sized(lambda: 1 if seen.all() else seen.shape[2], seen.shape[2])]
        both, covs = seen[:, None] & seen[None], moments[:, 1:]
        whiten = cholesky_and_inverse(xp.where(both, covs, eye(len(covs), covs)))[1]
        white = mv(whiten, gap)
        deviance = abs2(white) - 2 * xp.log(diagonal(whiten))
        terms = gaussian_terms(deviance, seen.astype(deviance.dtype), False)
        return Fits(terms.sum(0), hm(whiten, white), xp.where(both, gram(adjoint(whiten)), 0))

    def _joint(self, fits: Fits) -> Matrix:
        """(K, N): the log-density of each row and its component."""
        return fits.log_density + xp.log(self.weights)[:, None]

    def _terms(self, x: Array) -> Array:
        return log_sum(self._joint(self._fits(x)))

    def _value(self, build: Build, at: Vector, x: Array, length: Integer | None) -> Scalar:
        return build(at)._total(x)

    def _expansion(self, build: Build, at: Vector, x: Array, length: Integer | None) -> Expansion:
        """In closed form (Louis, 1982). With ã = [1; a], and Λ̃ = Λ bordered to match, a
        component's log-density has these derivatives along changes B and C in its [μ | Σ]:

            Σ Bᵢₗ [a | (a aᵀ - Λ) / 2]ᵢₗ      and      -Σ Bᵢₗ Cⱼₘ Λᵢⱼ (ãₗ ãₘ - Λ̃ₗₘ / 2).
        """
        here = build(at)
        log_density, a, precision = fits = here._fits(x)
        terms = log_sum(here._joint(fits))
        ratio = xp.exp(log_density - terms[None])  # a responsibility over its weight
        share = ratio * here.weights[:, None]
        precision = xp.broadcast_to(precision, (len(a), *a.shape))
        score = xp.concatenate([a[:, None], (outer(a, a) - precision) / 2], 1)
        a = xp.concatenate([xp.ones_like(a[:1]), a])
        second = outer(a, a) - xp.pad(precision, ((1, 0), (1, 0), (0, 0), (0, 0))) / 2

        bending, (dw, dB) = _through(build, at, (ratio.sum(1), (score * share[None, None]).sum(3)))
        by_component = lambda x: xp.moveaxis(x.reshape(-1, *x.shape[2:]), 1, 0)
        slopes = matmul(by_component(dB).mT, by_component(score))  # (K, p, N)
        shared = share[:, None] * slopes
        rows = matmul(dw.T, ratio) + shared.sum(0)
        cross = matmul(dw.T, (ratio[:, None] * slopes).sum(2))
        spread = matmul(shared, slopes.mT).sum(0) - matmul(rows, rows.T)
        stiffness = matmul(by_component(precision * share[None, None]), by_component(second).mT)
        stiffness = stiffness.reshape(-1, *precision.shape[:2], *second.shape[:2])
        own = einsum("ilkp,ilkq->pq", dB, einsum("kijlm,jmkq->ilkq", stiffness, dB))
        return Expansion(terms.sum(), rows.sum(1), symmetric(2 * cross + spread - own + bending))

    def _draw(self, key: Key, like: Array) -> Array:
        def row(key: Key) -> Array:
            which, where = jax.random.split(key)
            k = jax.random.categorical(
                which, jnp.log(self.weights).astype(drawn_as(self.weights.dtype))
            )
            blank = jnp.zeros(self._shape(), common_dtype(self))
            return Gaussian(self.means[k], self.covs[k])._draw(where, blank)

        return jax.vmap(row)(jax.random.split(key, like.size // int(np.prod(self._shape()))))


@compiled_hastily
def _through(build: Build, at: Vector, score: tuple[Vector, Array]) -> tuple[Matrix, Any]:
    """The Hessian of the weights and moments, weighted by this score, and their slopes."""

    def total(z: Vector) -> tuple[Scalar, Any]:
        fields = (mixture := build(z)).weights, mixture._moments
        return (score[0] * fields[0]).sum() + (score[1] * fields[1]).sum(), fields

    return jax.jacfwd(jax.grad(total, has_aux=True))(at)
