"""The stationary covariance of a linear recursion."""

import jax.numpy as jnp
from jax import lax

from estimax._linalg.small import eps, mm, sandwich, symmetric
from estimax._types import Flag, Matrix


def stationary_cov(F: Matrix, Q: Matrix) -> tuple[Matrix, Flag]:
    """Solve P = F P Fᵀ + Q by doubling. Also says whether F decays; if not, P is just Q."""
    doublings = 56 if F.dtype == jnp.float64 else 27
    # The margin refuses a unit root that rounding has nudged inward.
    edge = lax.stop_gradient(F) * (1 + 16 * eps(F))
    remainder = lax.fori_loop(0, doublings, lambda _, power: mm(power, power), edge)
    decays = (jnp.abs(remainder) <= eps(F) ** 3).all()

    def double(_: int, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        power, total = carry
        return mm(power, power), total + symmetric(sandwich(power, total))

    return lax.fori_loop(0, doublings, double, (jnp.where(decays, F, 0), Q))[1], decays
