"""Forecasts, and the rows that a model needs for them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from estimax._checks.arrays import as_count, checked, reshaped
from estimax._checks.conversion import column_names
from estimax._jax.lanes import divisible
from estimax._jax.padding import pad, rows_of
from estimax._jax.programs import staged
from estimax._jax.trees import anew, is_traced
from estimax._types import Data
from estimax.kalman._filter import run_filter
from estimax.kalman._kinds.arguments import as_observations
from estimax.kalman._kinds.base import Dynamic, check_model
from estimax.kalman._labels import Labels, continued, index_of
from estimax.kalman._recursion.plan import Method, check_method
from estimax.kalman._results import Forecast
from estimax.results._precision import precisely


def forecast(
    model: Dynamic, y: Data, steps: int, *, method: str = "auto", **future: Data
) -> Forecast:
    """The `steps` states and observations that follow y, with their covariances.

    Whatever changes from step to step must cover the forecast too. A model built from time stamps
    takes those to come as its `future`. An evenly spaced pandas index is continued.

    Args:
        future: Rows to append to the model's own, by name: `X` for the regressors of
            `models.regression`, `u` for controls, and likewise `H`, `d`, `s`, `R`, `F`, `Q`, `G`
            and `B`.

    >>> walk = ex.StateSpace(F=1, H=1, Q=1, R=1)
    >>> print(ex.kalman.forecast(walk, [5], 2).observation_cov.round(3).ravel())
    [3. 4.]
    """
    check_model(model, Dynamic)
    result = _checked(model, y, steps := as_count("steps", steps), method, future)
    index = continued(index_of(y), steps)
    if index is None and index_of(y) is not None:
        index = index_of(future.get("X"))
    seen = {name: rows for name, rows in future.items() if name in ("X", "H", "d")}
    whole = _extended(model, seen) if "H" in vars(model) else model
    return result._with(_aside=Labels.of(whole, index, -steps))


@precisely
def _checked(model: Dynamic, y: Data, steps: int, method: str, future: dict[str, Data]) -> Forecast:
    y, model = as_observations("y", y, model.channels), _extended(model, future)
    model._check_history("y", len(y))
    model._steps(len(y) + steps, "y with the forecast")
    return _forecast(model._traced(y), y, steps, check_method(method))


def _extended(model: Any, future: dict[str, Data]) -> Any:
    for name in future.keys() - model._per_step().keys() - {"X"}:
        raise ValueError(
            f"{name} is not among the model's per-step fields "
            f"({', '.join(model._per_step()) or 'none'}), so it has no rows to add to."
        )
    return model._each(lambda one: _with_rows(one, future)) if future else model


def _with_rows(model: Any, future: dict[str, Data]) -> Any:
    if "X" in future:
        rest = {name: rows for name, rows in future.items() if name != "X"}
        if "H" in rest:
            raise ValueError("X and H were both given; expected one, since X is a part of H.")
        future = rest | {"H": _with_regressors(model, future["X"])}
    fields = {}
    for name in future.keys() & model._per_step().keys():
        past, rows = getattr(model, name), checked(name, future[name])
        shape, sides = past.shape[1:], lambda shape: [n for n in shape if n > 1]
        if np.ndim(rows) == 0 or sides(rows.shape[1:]) != sides(shape):
            raise ValueError(f"{name} has shape {np.shape(rows)}; expected rows of shape {shape}.")
        library: Any = jnp if is_traced((past, rows)) else np
        both = past, reshaped(rows, (len(rows), *shape))
        fields[name] = library.concatenate([library.asarray(anew(x), float) for x in both])
    return model._with(**fields)


def _with_regressors(model: Any, X: Data) -> Array:
    """Rows of H, in which the other components keep their constant entries."""
    columns = getattr(vars(model).get("_roles"), "regressors", ())
    if not columns:
        raise ValueError(
            "X is for a sum of models.regression and parts whose H is constant; for any other "
            "model, give the rows of H."
        )
    rows, count = checked("X", X), len(columns)
    if np.shape(rows)[1:] != (count,) and (np.ndim(rows), count) != (1, 1):
        raise ValueError(f"X has shape {np.shape(rows)}; expected (steps, {count}).")
    names, given = [model.names[i] for i in columns], column_names(X)
    order = list(range(count))
    if given and not names[0].startswith(("regression[", "x[")):
        if set(given) != set(names):
            raise ValueError(f"X has the columns {list(given)}; expected {names}.")
        order = list(map(given.index, names))
    library: Any = jnp if is_traced((model.H, rows)) else np
    source = np.zeros(model.states, int)
    source[list(columns)] = order
    spread = library.asarray(anew(rows), float).reshape(len(rows), 1, count)[..., source]
    is_regressor = np.isin(np.arange(model.states), columns)[None, None]
    return library.where(is_regressor, spread, library.asarray(model.H[-1:], float))


@staged
@divisible()
def _forecast(model: Dynamic, y: Array, steps: int, method: Method) -> Forecast:
    result, predicted, _ = run_filter(model, pad(y, len(y) + steps, np.nan), method, judged=len(y))
    fields = (result.predicted_mean, result.predicted_cov, predicted, result.innovation_cov)
    return Forecast(result.status, *rows_of((*fields, result.mode_probability), -steps, None))
