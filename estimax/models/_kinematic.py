"""Motion models for irregular time stamps."""

import math
from typing import Any

import numpy as np

from estimax._checks.arrays import as_count, reshaped
from estimax._checks.covariance import checked_covariance
from estimax._jax.namespace import xp
from estimax._jax.programs import folded
from estimax._linalg.small import safe_sqrt
from estimax._types import Data, Matrices, Vector
from estimax.kalman._kinds.parts import named
from estimax.kalman._model import StateSpace
from estimax.models._time import intervals


def constant_velocity(
    t: Data, dimensions: int = 1, *, q: Data = 1.0, R: Data = 1.0, future: Data = None, **rest: Any
) -> StateSpace:
    """Positions observed at time stamps t, driven by continuous white acceleration.

    The state is every position, then every velocity. `learn_noise` learns one q for each axis, or
    with `Q="scale"` one for all; the diagonal of its Q lists them once for each half of the state.

    Args:
        t: (T,) time stamps that never decrease: numbers, or dates and durations, in seconds.
        dimensions: The number of axes.
        q: The acceleration's spectral density: a scalar, or one for each axis.
        R: The covariance of the measurements.
        future: More time stamps, at which `kalman.forecast` can predict.
        rest: For `StateSpace`: `m0`, `P0`, or an `H` that observes more than the positions.

    >>> track = ex.models.constant_velocity([0, 1, 3], q=0)
    >>> print(ex.kalman.smooth(track, [1, 3, 7]).mean[-1].round(3))
    [7. 2.]
    """
    return _kinematic(2, intervals(t, future), dimensions, q, R, rest)


def constant_acceleration(
    t: Data, dimensions: int = 1, *, q: Data = 1.0, R: Data = 1.0, future: Data = None, **rest: Any
) -> StateSpace:
    """Like `constant_velocity`, with accelerations last in the state and q the density of jerk.

    >>> ex.models.constant_acceleration([0, 1, 3], 2).states
    6
    """
    return _kinematic(3, intervals(t, future), dimensions, q, R, rest)


def _kinematic(
    order: int, times: tuple[Vector, int], dimensions: int, q: Data, R: Data, rest: dict[str, Any]
) -> StateSpace:
    d = as_count("dimensions", dimensions)
    density = checked_covariance("q", q, d)
    if np.ndim(density) == 2:
        raise ValueError(f"q has shape {density.shape}; expected a scalar or ({d},).")
    F, G = _matrices(times[0], order, d)
    Q = reshaped(density, (order * d,)) if np.ndim(density) == 0 else _tiled(density, order)
    H = np.eye(d, order * d, dtype=F.dtype)
    fields = {"F": F, "H": H, "Q": Q, "R": R, "G": G, "tied": list(range(d)) * order}
    model = StateSpace(**fields | rest)
    if "names" not in rest:
        kinds = ("position", "velocity", "acceleration")[:order]
        names = [kind + f"[{axis}]" * (d > 1) for kind in kinds for axis in range(d)]
        model = named(model, "motion", names)
    return model._with(_ties=model._ties._replace(future=times[1]))


@folded
def _tiled(density: Vector, order: int) -> Vector:
    return xp.tile(density, order)


@folded
def _matrices(dt: Vector, order: int, dimensions: int) -> tuple[Matrices, Matrices]:
    """F, and a noise gain G for which G Gᵀ is the covariance of a step under unit density."""
    depths = range(order - 1, -1, -1)  # how many times the noise is integrated into each state
    factorial = math.factorial
    unit = [[1 / (factorial(i) * factorial(j) * (i + j + 1)) for j in depths] for i in depths]
    root = np.linalg.cholesky(unit).astype(dt.dtype)
    identity, dt = np.eye(dimensions, dtype=dt.dtype), dt[:, None, None]
    shift = lambda k: np.eye(order, k=k, dtype=dt.dtype)[None]
    F = sum(shift(k) * dt**k / factorial(k) for k in range(order))
    G = xp.concatenate([dt**k for k in depths], 1) * safe_sqrt(dt) * root[None]
    return xp.kron(F, identity[None]), xp.kron(G, identity[None])
