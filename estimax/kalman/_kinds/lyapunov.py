"""The stationary covariance of a linear recursion."""

from estimax._jax import loops
from estimax._jax.namespace import xp
from estimax._linalg.small import eps, mm, sandwich, symmetric
from estimax._types import Flag, Matrix


def stationary_cov(F: Matrix, Q: Matrix) -> tuple[Matrix, Flag]:
    """Solve P = F P Fᵀ + Q by doubling (Smith, 1968), and say whether F decays; if not, P is Q."""
    doublings = 56 if F.dtype == xp.float64 else 27
    # The margin refuses a unit root that rounding has nudged inward.
    edge = xp.stop_gradient(F) * (1 + 16 * eps(F))
    remainder = loops.fori_loop(0, doublings, lambda _, power: mm(power, power), edge)
    decays = (xp.abs(remainder) <= eps(F) ** 3).all()

    def double(_: int, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        power, total = carry
        return mm(power, power), total + symmetric(sandwich(power, total))

    return loops.fori_loop(0, doublings, double, (xp.where(decays, F, 0), Q))[1], decays
