"""The stationary covariance of a linear recursion."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from estimax._jax import loops
from estimax._jax.derivatives import divide
from estimax._jax.namespace import is_host, xp
from estimax._linalg.pairs import Pair
from estimax._linalg.small import adjoint, eps, given_eps, sandwich, symmetric
from estimax._types import Flag, Matrix

# Squarings that take the slowest decay which the precision can tell from a unit root to zero.
_DOUBLINGS = {np.dtype("float32"): 27, np.dtype("float64"): 56}


def _by_doubling(F: Matrix, Q: Matrix) -> Matrix:
    """Σ Fᵏ Q Fᵏᵀ (Smith, 1968). Near a double root the powers cancel, so they get more digits."""

    def double(_: int, carry: tuple[Pair, Pair]) -> tuple[Pair, Pair]:
        power, total = carry
        return power.times(power), total.plus(power.times(total).times(power.T))

    return _doubled(double, (Pair.of(F), Pair.of(Q)), lambda carry: carry[0])[1].high


def _doubled(step: Any, carry: Any, power: Callable[[Any], Pair]) -> Any:
    """The host stops once the power has vanished."""
    count, tiny = _DOUBLINGS[power(carry).high.dtype], eps(power(carry).high) ** 3
    if not is_host():
        return loops.fori_loop(0, count, step, carry)
    for index in range(count):
        if (xp.abs(power(carry := step(index, carry)).high) <= tiny).all():
            break
    return carry


def decays(F: Matrix) -> Flag:
    """Whether the powers of F tend to zero."""
    F = xp.stop_gradient(F)
    start = Pair(F, F * (16 * given_eps(F)))  # refuses a unit root that rounding has nudged inward
    if len(F) == 1:
        return (xp.abs(start.high + start.low) < 1).all()
    remainder = _doubled(lambda _, power: power.times(power), start, lambda power: power).high
    return (xp.abs(remainder) <= eps(F) ** 3).all()


def solve_lyapunov(F: Matrix, Q: Matrix) -> Matrix:
    """The P with P = F P Fᵀ + Q, for an F that decays. Q may have lanes if F has their axis."""
    if len(F) == 1:
        return divide(Q, (1 - F) * (1 + F))
    if is_host():
        return symmetric(_by_doubling(F, Q))
    # A derivative is another solve, which spares differentiating the loop.
    forth, back = lambda _, Q: _by_doubling(F, Q), lambda _, Q: _by_doubling(adjoint(F), Q)
    return symmetric(lax.custom_linear_solve(lambda P: P - sandwich(F, P), Q, forth, back))


def stationary_cov(F: Matrix, Q: Matrix) -> tuple[Matrix, Flag]:
    """`solve_lyapunov`, and whether F decays; if not, P is just Q."""
    stable = decays(F)
    return solve_lyapunov(xp.where(stable, F, 0), Q), stable
