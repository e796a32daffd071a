"""Covariances that keep their structure: rank 0 is σ²I, rank 1 a diagonal, rank 2 a matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from estimax._jax.derivatives import divide
from estimax._jax.namespace import is_certain, xp
from estimax._jax.precision import drawn_as
from estimax._linalg.factor import cholesky, solve_lower, square_root
from estimax._linalg.information import Information
from estimax._linalg.small import diagonal, matmul, safe_sqrt, symmetric
from estimax._types import Key, Mask, Matrix


def dense(cov: Array, size: int) -> Array:
    """The covariance as a matrix, or as the stack of matrices that it already is."""
    if cov.ndim >= 2:
        return (cov + cov.swapaxes(-1, -2).conj()) / 2
    return xp.eye(size, dtype=cov.dtype) * xp.broadcast_to(cov, (size,))[None]


class Whitener(NamedTuple):
    """A map that makes noise white, and zeroes the rows of missing samples."""

    observed: Mask
    root: Array  # standard deviations, or a lower-triangular factor; one where missing

    def apply(self, x: Array) -> Array:
        """Whiten an array that has the samples on its first axis."""
        by_row = lambda rows: rows.reshape(-1, *(1 for _ in x.shape[1:]))
        x = x if is_certain(self.observed.all) else xp.where(by_row(self.observed), x, 0)
        if is_certain(lambda: self.root.ndim == 1 and (self.root == 1).all()):
            return x
        return divide(x, by_row(self.root)) if self.root.ndim == 1 else solve_lower(self.root, x)

    @property
    def log_variances(self) -> Array:
        """Of each sample given the earlier ones; zero if it is missing."""
        return 2 * xp.log(self.root if self.root.ndim == 1 else diagonal(self.root))


def whitener(cov: Array, observed: Mask) -> Whitener:
    """The whitener of the observed samples."""
    if cov.ndim < 2:
        return Whitener(observed, xp.sqrt(xp.where(observed, cov.real, 1)))
    both = observed[:, None] & observed[None]
    identity = xp.eye(len(cov), dtype=cov.dtype)
    return Whitener(observed, cholesky(xp.where(both, symmetric(cov), identity)))


def smooth_root(cov: Matrix) -> Matrix:
    """A square root that is differentiable wherever the rank of `cov` does not change."""
    if len(cov) == 1:
        return safe_sqrt(cov.real).astype(cov.dtype)
    return matmul(cov, Information(cov, factored=False).invert().root)


def rough_root(cov: Array, size: int) -> Matrix:
    """A square root with no derivative, which for a diagonal takes no factoring."""
    cov = xp.stop_gradient(cov)
    return dense(safe_sqrt(cov), size) if cov.ndim < 2 else square_root(dense(cov, size))


def standard(key: Key, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    """Standard normal draws."""
    return jax.random.normal(key, shape, drawn_as(dtype)).astype(dtype)


def draw(key: Key, cov: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    """Zero-mean noise with this covariance along its last axis; a stack goes with the first."""
    return colour(cov, standard(key, shape, dtype))


def colour(cov: Array, white: Array) -> Array:
    """The same from white noise."""
    if cov.ndim < 2:
        return white * xp.broadcast_to(safe_sqrt(cov.real), white.shape)
    if cov.ndim == 2:
        return matmul(white, smooth_root(cov).T)
    return matmul(jax.vmap(smooth_root)(cov), white[..., None])[..., 0]
