"""What the plots share."""

from typing import Any

import numpy as np

Axes = Any


def axes_or_new(ax: Axes, count: int = 1, stacked: bool = False) -> Axes:
    """The given axes, or `count` new ones side by side, or stacked on one horizontal axis."""
    if ax is not None:
        if np.size(ax) != count:
            raise ValueError(f"ax holds {np.size(ax)} axes; expected {count}.")
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Plots need matplotlib: install the "plot" extra.') from error
    if stacked:
        return pyplot.subplots(count, sharex=True, figsize=(7, 2 * count), layout="constrained")[1]
    size = (7, 4) if count == 1 else (4 * count, 3.4)
    return pyplot.subplots(1, count, figsize=size, layout="constrained")[1]


def single(name: str, result: Any) -> None:
    """Refuse a batched result."""
    if np.ndim(getattr(result, "status", 0)):
        raise ValueError(f"{name} is a batch; pick one with jax.tree.map(lambda x: x[i], {name}).")
