"""Linear stand-ins for a nonlinear function of a Gaussian state."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from estimax._jax.derivatives import pin
from estimax._linalg.belief import Belief
from estimax._linalg.factor import (
    cholesky,
    cholesky_and_inverse,
    solve_lower,
    solve_upper,
    triangularize,
)
from estimax._linalg.small import diagonal, gram, mm, outer, symmetric
from estimax._types import Matrix, Vector

Function = Callable[[Vector], Vector]

_LEGS = 8  # of the path to a sigma point; each may turn an angle by up to π
_MOST_INFLATION = 1e6  # of a variance by correlation; more costs a covariance too many digits
_WIDEST_TURN = 2.0  # radians, to a sigma point in a group: past π it would come round again


def wrap(difference: Array, angles: tuple[int, ...]) -> Array:
    """Bring the listed entries of the last axis into [-π, π]."""
    if not angles:
        return difference
    circular = np.broadcast_to(np.isin(np.arange(difference.shape[-1]), angles), difference.shape)
    turns = jnp.round(jnp.nan_to_num(difference) / (2 * jnp.pi))
    return difference - 2 * jnp.pi * jnp.where(circular, turns, 0)


def tangent(function: Function, at: Vector) -> tuple[Vector, Matrix]:
    """The value and the Jacobian."""
    jacobian, value = jax.jacfwd(lambda x: (y := function(x), y), has_aux=True)(at)
    return value, jacobian


def _factor(belief: Belief) -> tuple[Matrix, Callable[[Matrix], Matrix]]:
    """The Cholesky factor, and the map from rises along its columns to a slope.

    It has a root's accuracy and a covariance's derivatives. With no root it is NaN if in doubt.
    """
    if belief.root is None:
        root, inverse = cholesky_and_inverse(belief.cov)
        inflation = inverse * inverse * diagonal(belief.cov)[None]
        inverse = jnp.where(inflation < _MOST_INFLATION, inverse, jnp.nan)
        return root, lambda rises: mm(rises.T, inverse)
    root = triangularize(belief.root)
    regular = root + jnp.diag((diagonal(root) == 0).astype(root.dtype))
    if belief.cov is not None:
        root, regular = lax.stop_gradient((root, regular))
        white = solve_lower(regular, solve_lower(regular, belief.cov).T)
        correction = cholesky(pin(symmetric(white), jnp.eye(len(root), dtype=root.dtype)))
        root, regular = mm(root, correction), mm(regular, correction)
    return root, lambda rises: solve_upper(regular.T, rises).T


def _by_halves(function: Function, mean: Vector, steps: Matrix) -> tuple[Matrix, Vector]:
    """The changes along these steps and then their opposites, and the value at the mean.

    The steps are upper triangular, so the later half leave the first coordinates alone. Whatever
    reads only those, such as the bearing of a position, is then computed once for all of them.
    """
    half = len(mean) // 2
    early, late = steps[:half], steps[half:, half:]
    moved = lambda step: function(jnp.concatenate([mean[:half], mean[half:] + step]))
    first = jax.vmap(function)(mean[None] + jnp.concatenate([early, -early]))
    rest = jax.vmap(moved)(jnp.concatenate([late, -late, jnp.zeros_like(late[:1])]))
    found = jnp.concatenate([first[:half], rest[: len(late)], first[half:], rest[len(late) : -1]])
    return found - rest[-1:], rest[-1]


def unscented(
    function: Function,
    belief: Belief,
    angles: tuple[int, ...],
    settings: tuple[float, float, float],
    turning: np.ndarray | None = None,
) -> tuple[Vector, Matrix, Matrix]:
    """The unscented transform as a regression: the mean, the slope, and the covariance left over.

    With these in place of a Jacobian, the linear filter and smoother become the unscented ones.
    `turning` marks the coordinates that are rotations in a group's chart.
    """
    (alpha, beta, kappa), n = settings, len(belief.mean)
    root, slope_of = _factor(belief)
    spread = jnp.full((n, 1), alpha**2 * (n + kappa), root.dtype)
    if turning is not None:
        turns = jnp.where(turning[:, None], root * root, 0).sum(0)[:, None]
        spread = spread / jnp.maximum(spread * turns / _WIDEST_TURN**2, 1)
    steps = spread**0.5 * root.T

    def images(share: Array | int) -> tuple[Matrix, Vector]:
        moves = jnp.concatenate([steps, -steps, jnp.zeros_like(steps[:1])])  # the centre is last
        found = jax.vmap(function)(belief.mean[None] + share * moves)
        return found[:-1] - found[-1:], found[-1]

    tuned = belief.root is None and n > 1
    changes, centre = _by_halves(function, belief.mean, steps) if tuned else images(1)
    if angles:  # a sigma point may lie more than half a turn away, so follow the path to it
        shares = jnp.arange(1, _LEGS, dtype=steps.dtype) / _LEGS
        path = lax.stop_gradient(
            jnp.concatenate([0 * changes[None], jax.vmap(images)(shares)[0], changes[None]])
        )
        legs = jnp.diff(path, axis=0)
        changes = changes + (wrap(legs, angles) - legs).sum(0)
    up, down = jnp.split(changes, 2)
    bends, rises = (up + down) / 2, (up - down) / (2 * spread**0.5)
    shift = (bends / spread).sum(0)
    left = gram((bends / spread**0.5).T) + (beta - alpha**2) * outer(shift, shift)
    return centre + shift, slope_of(rises), left
