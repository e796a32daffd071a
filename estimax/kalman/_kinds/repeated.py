"""Bare streaming steps of a nonlinear model, at the speed of a control loop.

Until the model or one of its functions changes, all that its first step found out still holds.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from estimax._jax.boundary import has_jax_arrays, in_float64, is_outermost
from estimax._jax.fingerprints import fingerprint
from estimax._jax.programs import MOST_PROGRAMS
from estimax._jax.repeats import is_exact_in_float64, repeatable
from estimax.kalman._kinds.base import Sequential
from estimax.kalman._kinds.quick import may_change
from estimax.results._result import announce

# A model, which is held so that its id stays its own; its step; and its per-step fields.
_steps: dict[Any, tuple[Any, Any, list[np.ndarray]]] = {}


def again(core: Callable[..., Any], model: Any, state: Any, *y: Any) -> Any:
    """`core(model, state, *y)` for checked arguments, or None unless their arrays are NumPy's."""
    if not (isinstance(model, Sequential) and is_outermost() and (functions := model._callables())):
        return None
    leaves, structure = jax.tree.flatten(state)
    if not all(map(is_exact_in_float64, leaves)) or any(isinstance(x, jax.Array) for x in y):
        return None
    if (mark := fingerprint([x.key.value for x in functions.values()])) is None:
        return None
    key = core, id(model), mark, structure, sum(x.size for x in leaves), jax.enable_x64.value
    if (known := _steps.get(key)) is None:
        if len(_steps) >= MOST_PROGRAMS:
            _steps.clear()
        step = in_float64(lambda: _prepared(core, model, state, len(y)), model)
        known = _steps[key] = model, step, [getattr(model, k) for k in sorted(model._per_step())]
    _, step, fields = known
    if step is None:
        return None
    after = step([*leaves, *(x[min(state.step, len(x) - 1)] for x in fields), *y])
    return announce(after) if after.status else after


def _prepared(core: Callable[..., Any], model: Any, state: Any, readings: int) -> Any:
    arrays, lengths = jax.tree.leaves(model), model._per_step()
    if has_jax_arrays(arrays) or any(map(may_change, arrays)) or 0 in lengths.values():
        return None
    traced = model._traced(state._belief.mean)._with(**dict.fromkeys(lengths))
    rows = {name: np.zeros(getattr(model, name).shape[1:]) for name in lengths}
    like = state, rows, *[np.zeros(model.channels)] * readings
    return repeatable(_with_rows, (core, traced), like) if jax.enable_x64.value else None


def _with_rows(given: tuple[Any, Any], state: Any, rows: dict[str, Any], *y: Any) -> Any:
    core, model = given
    return core(model._with(**rows), state, *y)
