"""What in a linear model follows from the rest of it, and must go on following."""

from typing import Any, NamedTuple

import numpy as np

from estimax._jax.namespace import xp
from estimax._jax.programs import folded
from estimax._jax.trees import cast, common_dtype
from estimax._linalg.factor import solve
from estimax._linalg.lyapunov import stationary_cov
from estimax._linalg.noise import dense
from estimax._types import Matrix, Vector


class Ties(NamedTuple):
    """Models hold m0 and P0 as arrays, so those are found again whenever one is changed."""

    mean: tuple[int, ...] = ()  # the states whose m0 is their stationary mean
    cov: tuple[int, ...] = ()  # those whose part of a P0 array is their stationary covariance
    future: int | None = None  # if the steps come from time stamps, how many lie past the data

    def beside(self, other: "Ties", states: int) -> "Ties":
        """For the sum with another model, whose states follow these."""
        if None not in (self.future, other.future) and self.future != other.future:
            raise ValueError("The models differ in their future time stamps; expected the same.")
        mean, cov = (
            a + tuple(states + i for i in b) for a, b in zip(self[:2], other[:2], strict=True)
        )
        return Ties(mean, cov, other.future if self.future is None else self.future)


def _steady_step(model: Any, states: tuple[int, ...], longest: bool) -> tuple[Any, ...]:
    """A mask of these states, and their F, Q and drift in the first step.

    Every step between time stamps has the same stationary state, and the longest shows it best.
    """
    mask = np.isin(np.arange(model.states), states)
    if longest and model.F.ndim == 3:
        gained = xp.diagonal(model._dynamics(len(model.F)).Q, 0, -2, -1)
        step = xp.argmax(
            xp.stop_gradient(xp.where(mask, gained, 0).sum(-1) + xp.zeros(len(model.F)))
        )
        first = {name: getattr(model, name)[0] for name in model._per_step().keys() & {"u"}}
        model = model._at(step)._with(**first)
    now, both = model._dynamics(None), np.outer(mask, mask)
    return mask, xp.where(both, now.F, 0), xp.where(both, now.Q, 0), now.c


@folded
def stationary_mean(model: Any) -> Vector:
    """m0, with (I - F)⁻¹ B u for the states that are tied to it."""
    model, ties = cast(model, common_dtype(model)), model._ties
    mask, F, _, drift = _steady_step(model, ties.mean, ties.future is not None)
    if drift is None:
        return xp.where(mask, 0, model.m0)
    mean = solve(xp.eye(len(F), dtype=F.dtype) - F, xp.where(mask, drift, 0)[:, None])[:, 0]
    return xp.where(mask, mean, model.m0)


@folded
def stationary_part(model: Any) -> Matrix:
    """P0, with the stationary covariance for the states that are tied to it."""
    model, ties = cast(model, common_dtype(model)), model._ties
    mask, F, Q, _ = _steady_step(model, ties.cov, ties.future is not None)
    cov, decays = stationary_cov(F, Q)
    # Time stamps that never advance say nothing of the dynamics, and leave P0 as it was.
    kept = dense(model._P0, len(F)) if ties.future is not None else xp.nan
    return xp.where(np.outer(mask, mask), xp.where(decays, cov, kept), dense(model._P0, len(F)))
