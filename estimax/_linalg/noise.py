"""Covariances that keep their structure: rank 0 is σ²I, rank 1 a diagonal, rank 2 a matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from estimax._linalg.derivatives import divide
from estimax._linalg.factor import cholesky, solve_lower
from estimax._linalg.information import Information
from estimax._linalg.small import diagonal, matmul, safe_sqrt, symmetric
from estimax._types import Key, Mask, Matrix


def dense(cov: Array, size: int) -> Array:
    """The covariance as a matrix, or as the stack of matrices that it already is."""
    if cov.ndim >= 2:
        return (cov + cov.swapaxes(-1, -2).conj()) / 2
    return jnp.eye(size, dtype=cov.dtype) * jnp.broadcast_to(cov, (size,))[None]


class Whitener(NamedTuple):
    """A map that makes noise white, and zeroes the rows of missing samples."""

    apply: Callable[[Array], Array]
    log_variances: Array  # of each sample given the earlier ones; zero if it is missing


def whitener(cov: Array, observed: Mask) -> Whitener:
    """The whitener of the observed samples, for arrays with the samples on their first axis."""

    def by_row(rows: Array, x: Array) -> Array:
        return rows.reshape(-1, *(1 for _ in x.shape[1:]))

    if cov.ndim < 2:
        variances = jnp.where(observed, cov.real, 1)
        std = jnp.sqrt(variances)
        return Whitener(
            lambda x: divide(jnp.where(by_row(observed, x), x, 0), by_row(std, x)),
            jnp.log(variances),
        )
    both = observed[:, None] & observed[None]
    lower = cholesky(jnp.where(both, symmetric(cov), jnp.eye(len(cov), dtype=cov.dtype)))
    return Whitener(
        lambda x: solve_lower(lower, jnp.where(by_row(observed, x), x, 0)),
        2 * jnp.log(diagonal(lower)),
    )


def smooth_root(cov: Matrix) -> Matrix:
    """A square root that is differentiable wherever the rank of `cov` does not change."""
    if len(cov) == 1:
        return safe_sqrt(cov.real).astype(cov.dtype)
    return matmul(cov, Information(cov, factored=False).invert().root)


def draw(key: Key, cov: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    """Zero-mean noise with this covariance along its last axis; a stack goes with the first."""
    white = jax.random.normal(key, shape, dtype)
    if cov.ndim < 2:
        return white * jnp.broadcast_to(safe_sqrt(cov.real), shape)
    if cov.ndim == 2:
        return matmul(white, smooth_root(cov).T)
    return matmul(jax.vmap(smooth_root)(cov), white[..., None])[..., 0]
