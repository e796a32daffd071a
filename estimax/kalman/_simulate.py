"""Draws from a state-space model."""

from typing import Any, NamedTuple

import jax
from jax import Array
from jaxtyping import Float

from estimax._checks.arrays import as_count, as_key, is_threefry
from estimax._jax.padding import room_for, rows_of
from estimax._jax.programs import compiled_on_host, staged
from estimax._types import Key
from estimax.kalman._kinds.base import Dynamic, check_model
from estimax.results._precision import precisely


class Simulation(NamedTuple):
    """`states`, (T, n) or a pytree like `m0`, and (T, m) `observations`. It unpacks as a pair."""

    states: Any
    observations: Float[Array, "T m"]


@precisely
def simulate(model: Dynamic, key: Key, steps: int | None = None) -> Simulation:
    """Draw states and observations. A diffuse state starts at `m0`.

    Per-step matrices imply `steps`, on the assumption that there are T transitions.

    >>> walk = ex.StateSpace(F=1, H=1, Q=1, R=1)
    >>> states, y = ex.kalman.simulate(walk, jax.random.key(0), 100)
    >>> y.shape
    (100, 1)
    """
    check_model(model, Dynamic, particles=True)
    key = as_key(key)
    return _simulate(
        model._traced(), key, model._steps(None if steps is None else as_count("steps", steps))
    )


def _draws_in_order(key: Key) -> bool:
    """Whether a longer draw with this key starts with the shorter one."""
    return is_threefry(key) and jax.threefry_partitionable.value


@staged
def _simulate(model: Dynamic, key: Key, steps: int) -> Simulation:
    rows = room_for(steps, model.states + model.channels) if _draws_in_order(key) else steps
    return rows_of(_draw(model._fitted_to(rows), key, rows), 0, steps)


@compiled_on_host
def _draw(model: Dynamic, key: Key, steps: int) -> Simulation:
    points, y = model._simulate(key, steps)
    return Simulation(model._space.unpack(points), y)
