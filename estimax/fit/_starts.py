"""Grids of starts, and choosing among several."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from estimax._batching import map_chunks
from estimax._checks.arrays import as_array, expect
from estimax._types import Data, Matrix, Params, Scalar, Vector
from estimax.params._layout import Layout
from estimax.results._estimate import Estimate


def other_starts(layout: Layout, starts: Sequence[Params] | None) -> Matrix | None:
    """The free scalars of each extra start, as rows."""
    if starts is None:
        return None
    expect("starts", starts, (list, tuple), "a list of starts")
    rows = [layout.pack_like(f"starts[{i}]", start) for i, start in enumerate(starts)]
    return jnp.stack(rows).astype(layout.flat.dtype) if rows else None


def grid_axes(layout: Layout, grid: Mapping[str, Data] | None) -> dict[int, Array] | None:
    """The values to try for some of the free scalars, by position."""
    if grid is None:
        return None
    expect("grid", grid, Mapping, "a dict from parameter names to values")  # type: ignore[type-abstract]
    axes = {}
    for name, values in grid.items():
        if name not in layout.names:
            raise ValueError(f"grid names {name!r}; expected one of {', '.join(layout.names)}.")
        axis = as_array(f"grid[{name!r}]", values)
        if axis.ndim != 1 or axis.size == 0:
            raise ValueError(f"grid[{name!r}] has shape {axis.shape}; expected a list of values.")
        axes[layout.names.index(name)] = axis.astype(layout.flat.dtype)
    return axes or None


def best_on_grid(loss: Callable[[Vector], Scalar], start: Vector, axes: dict[int, Array]) -> Vector:
    """The start with the least loss among every combination of the axes' values."""
    mesh = jnp.stack([x.ravel() for x in jnp.meshgrid(*axes.values(), indexing="ij")], 1)
    place = lambda values: start.at[jnp.array(list(axes))].set(values)
    losses = map_chunks(lambda values: loss(place(values)), mesh, 64)
    return place(mesh[jnp.argmin(jnp.where(jnp.isnan(losses), jnp.inf, losses))])


def best_fit(
    fit: Callable[[Vector], Estimate],
    loss: Callable[[Vector], Scalar],
    first: Vector,
    others: Matrix | None,
    axes: dict[int, Array] | None,
) -> Estimate:
    """Fit from each start. The best fit that is `ok` wins, or failing that the best of all."""
    if axes is not None:
        first = lax.stop_gradient(best_on_grid(loss, first, axes))
    if others is None:
        return fit(first)
    fits: Any = jax.vmap(fit)(jnp.concatenate([first[None], others]))
    losses = -fits.log_likelihood if fits.rss is None else fits.rss
    eligible = (fits.ok | ~fits.ok.any()) & ~jnp.isnan(losses)
    return jax.tree.map(lambda x: x[jnp.argmin(jnp.where(eligible, losses, jnp.inf))], fits)
