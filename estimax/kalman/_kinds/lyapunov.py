"""The stationary covariance of a linear recursion."""

import numpy as np
from jax import lax

from estimax._jax import loops
from estimax._jax.namespace import is_host, xp
from estimax._linalg.small import eps, mm, sandwich, symmetric
from estimax._types import Flag, Matrix

# Squarings that take the slowest decay which the precision can tell from a unit root to zero.
_DOUBLINGS = {np.dtype("float32"): 27, np.dtype("float64"): 56}


def _by_doubling(F: Matrix, Q: Matrix) -> Matrix:
    """Σ Fᵏ Q Fᵏᵀ (Smith, 1968)."""

    def double(_: int, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        power, total = carry
        return mm(power, power), total + sandwich(power, total)

    return loops.fori_loop(0, _DOUBLINGS[F.dtype], double, (F, Q))[1]


def stationary_cov(F: Matrix, Q: Matrix) -> tuple[Matrix, Flag]:
    """Solve P = F P Fᵀ + Q. Also says whether F decays; if not, P is just Q."""
    # The margin refuses a unit root that rounding has nudged inward.
    edge = xp.stop_gradient(F) * (1 + 16 * eps(F))
    remainder = loops.fori_loop(0, _DOUBLINGS[F.dtype], lambda _, power: mm(power, power), edge)
    decays = (xp.abs(remainder) <= eps(F) ** 3).all()
    F = xp.where(decays, F, 0)
    if is_host():
        return symmetric(_by_doubling(F, Q)), decays
    # A derivative is another solve, which spares differentiating the loop.
    forth, back = lambda _, Q: _by_doubling(F, Q), lambda _, Q: _by_doubling(F.T, Q)
    return symmetric(lax.custom_linear_solve(lambda P: P - sandwich(F, P), Q, forth, back)), decays
