"""Robust losses, each written as a reweighting that turns it into a sum of squares."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from estimax._jax.namespace import xp
from estimax._jax.programs import compiled_on_host
from estimax._linalg.small import or_one
from estimax._types import Mask, Scalar, Vector


class Loss(NamedTuple):
    function: Callable[[Array], Array]  # 2ρ, of the squared residual in widths
    width: float  # in standard deviations, for 95% efficiency in Gaussian noise
    # From the precision: the residual, in widths, past which its size makes no difference.
    reach: Callable[[float], float]


LOSSES = {
    "huber": Loss(
        lambda s: jnp.where(s <= 1, s, 2 * jnp.sqrt(jnp.maximum(s, 1)) - 1), 1.345, lambda _: 100.0
    ),
    "soft_l1": Loss(lambda s: 2 * s / (1 + jnp.sqrt(1 + s)), 1.287, lambda eps: eps**-0.4),
    "cauchy": Loss(jnp.log1p, 2.385, lambda eps: 1 / eps),
}


@compiled_on_host
def soften(loss: str, residual: Vector, width: Scalar) -> Vector:
    """Residuals whose squares add up to the loss."""
    square = (residual / width) ** 2 + jnp.finfo(residual.dtype).eps
    return residual * jnp.sqrt(LOSSES[loss].function(square) / square)


def robust_std(residual: Vector, observed: Mask) -> Scalar:
    """The median absolute residual, scaled to a Gaussian standard deviation."""
    sizes, count = xp.sort(xp.where(observed, xp.abs(residual), xp.inf)), observed.sum()
    median = (sizes[(count - 1) // 2] + sizes[count // 2]) / 2
    return xp.where(count > 0, median, 0) / 0.6744897501960817


@compiled_on_host
def robust_sums(
    loss: str, residual: Vector, observed: Mask, width: Scalar, parameters: int
) -> tuple[Scalar, Scalar]:
    """The loss, and what takes the place of the sum of squares in the covariance.

    That is K² Σψ² / mean(ψ')², with the correction K for few data (Huber, 1981, section 7.6).
    """
    function, count = LOSSES[loss].function, or_one(observed.sum().astype(residual.dtype))
    farthest = jnp.finfo(residual.dtype).max ** 0.25
    ratio = jnp.clip(residual, -farthest * width, farthest * width) / width
    influence = jax.grad(lambda r: function(r**2).sum() / 2)
    psi, slope = jax.jvp(influence, (ratio,), (observed.astype(residual.dtype),))
    mean = or_one(slope.sum() / count)
    correction = 1 + parameters / count * ((slope**2).sum() / count / mean**2 - 1)
    # Out there, each loss is a straight line or as good as level.
    beyond = jnp.where(jnp.abs(ratio) < farthest / 2, 0, 2 * psi * (residual - ratio * width))
    total = width * (width * function(ratio**2).sum() + beyond.sum())
    return total, (correction * width / mean) ** 2 * (psi**2).sum()
