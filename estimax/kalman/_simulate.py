"""Draws from a state-space model."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from estimax._checks.arrays import as_count, as_key
from estimax._jax.programs import compiled
from estimax._types import Key
from estimax.kalman._kinds.base import Sequential, check_model


class Simulation(NamedTuple):
    """(T, n) `states` and (T, m) `observations`. It unpacks as a pair."""

    states: Float[Array, "T n"]
    observations: Float[Array, "T m"]


def simulate(model: Sequential, key: Key, steps: int | None = None) -> Simulation:
    """Draw states and observations. A diffuse state starts at `m0`.

    Per-step matrices imply `steps`, on the assumption that there are T transitions.

    >>> walk = ex.StateSpace(F=1, H=1, Q=1, R=1)
    >>> states, y = ex.kalman.simulate(walk, jax.random.key(0), 100)
    >>> y.shape
    (100, 1)
    """
    check_model(model)
    key = as_key(key)
    return _simulate(
        model._traced(), key, model._steps(None if steps is None else as_count("steps", steps))
    )


@compiled
def _simulate(model: Sequential, key: Key, steps: int) -> Simulation:
    return Simulation(*model._simulate(key, steps))
