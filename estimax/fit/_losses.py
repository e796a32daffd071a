"""Robust losses, each written as a reweighting that turns it into a sum of squares."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from estimax._jax.namespace import xp
from estimax._jax.programs import compiled_on_host
from estimax._linalg.small import or_one
from estimax._types import Mask, Scalar, Vector

# 2ρ as a function of the squared residual, and the width that is 95% efficient in Gaussian noise.
LOSSES: dict[str, tuple[Callable[[Array], Array], float]] = {
    "huber": (lambda s: jnp.where(s <= 1, s, 2 * jnp.sqrt(jnp.maximum(s, 1)) - 1), 1.345),
    "soft_l1": (lambda s: 2 * s / (1 + jnp.sqrt(1 + s)), 1.287),
    "cauchy": (jnp.log1p, 2.385),
}


@compiled_on_host
def soften(loss: str, residual: Vector, width: Scalar) -> Vector:
    """Residuals whose squares add up to the loss."""
    square = (residual / width) ** 2 + jnp.finfo(residual.dtype).eps
    return residual * jnp.sqrt(LOSSES[loss][0](square) / square)


def robust_std(residual: Vector, observed: Mask) -> Scalar:
    """The median absolute residual, scaled to a Gaussian standard deviation."""
    sizes, count = xp.sort(xp.where(observed, xp.abs(residual), xp.inf)), observed.sum()
    median = (sizes[(count - 1) // 2] + sizes[count // 2]) / 2
    return xp.where(count > 0, median, 0) / 0.6744897501960817


@compiled_on_host
def huber_rss(loss: str, residual: Vector, observed: Mask, width: Scalar) -> Scalar:
    """Σψ² / mean(ψ')², which takes the place of the sum of squares in the covariance."""
    influence = jax.grad(lambda r: (width**2 * LOSSES[loss][0]((r / width) ** 2)).sum() / 2)
    psi, slope = jax.jvp(influence, (residual,), (observed.astype(residual.dtype),))
    return (psi**2).sum() / or_one(slope.sum() / observed.sum()) ** 2
