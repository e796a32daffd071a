"""Grids of starts, and choosing among several."""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from estimax._checks.arrays import as_array, expect
from estimax._jax import loops
from estimax._jax.batching import map_chunks
from estimax._jax.namespace import on_host, xp
from estimax._jax.programs import compiled_on_host, is_bare, settled
from estimax._jax.trees import common_dtype
from estimax._types import Data, Matrix, Params, Vector
from estimax.fit._objective import Objective
from estimax.params._layout import Layout
from estimax.results._estimate import Estimate

_POINTS_AT_ONCE = 64  # of a grid; each needs the memory of one evaluation


def other_starts(layout: Layout, starts: Sequence[Params] | None) -> Matrix | None:
    """The free scalars of each extra start, as rows."""
    if starts is None:
        return None
    expect("starts", starts, (list, tuple), "a list of starts")
    with on_host(is_bare((layout, starts))):
        rows = [layout.pack_like(f"starts[{i}]", start) for i, start in enumerate(starts)]
        return xp.stack(rows).astype(common_dtype(layout)) if rows else None


def grid_axes(layout: Layout, grid: Mapping[str, Data] | None) -> dict[int, Array] | None:
    """The values to try for some of the free scalars, by position."""
    if grid is None:
        return None
    expect("grid", grid, Mapping, "a dict from parameter names to values")
    axes = {}
    for name, values in grid.items():
        if name not in layout.names:
            raise ValueError(f"grid names {name!r}; expected one of {', '.join(layout.names)}.")
        axis = as_array(f"grid[{name!r}]", values)
        if axis.ndim != 1 or axis.size == 0:
            raise ValueError(f"grid[{name!r}] has shape {axis.shape}; expected a list of values.")
        axes[layout.names.index(name)] = settled(axis, common_dtype(layout))
    return axes or None


@compiled_on_host
def _best_on_grid(objective: Objective, axes: dict[int, Array]) -> Vector:
    """The start with the least loss among every combination of the axes' values."""
    mesh = jnp.stack([x.ravel() for x in jnp.meshgrid(*axes.values(), indexing="ij")], 1)
    place = lambda values: objective.layout.flat.at[jnp.array(list(axes))].set(values)
    losses = map_chunks(lambda values: objective.loss(place(values)), mesh, _POINTS_AT_ONCE)
    return place(mesh[jnp.argmin(jnp.where(jnp.isnan(losses), jnp.inf, losses))])


def best_fit(
    fit: Callable[[Vector], Estimate],
    objective: Objective,
    others: Matrix | None,
    axes: dict[int, Array] | None,
) -> Estimate:
    """Fit from each start. The best fit that is `ok` wins, or failing that the best of all."""
    first = objective.layout.flat
    if axes is not None:
        first = _best_on_grid(*xp.stop_gradient((objective, axes)))
    if others is None:
        return fit(first)
    fits = loops.each(fit, xp.concatenate([first[None], others]))
    losses = -fits.log_likelihood if fits.rss is None else fits.rss
    eligible = (fits.ok | ~fits.ok.any()) & ~xp.isnan(losses)
    best = xp.argmin(xp.where(eligible, losses, xp.inf))
    return jax.tree.map(lambda x: x[best], fits)
