"""Records that stay on their devices. A call on one is a program that gives the host only flags."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from estimax._jax.context import now
from estimax._jax.meshes import at_once, unplaced
from estimax._jax.namespace import on_host

_FEW_VALUES = 2**10  # such as a model's matrices, which the host checks wherever they lie


def is_resident(x: Any) -> bool:
    """Whether this is a known array, of more than a few values, on an accelerator or on a mesh."""
    if not isinstance(x, jax.Array) or isinstance(x, jax.core.Tracer) or x.size <= _FEW_VALUES:
        return False
    device, *others = x.devices()
    return bool(others) or device.platform != "cpu" or now().accelerated


def is_off_host(tree: Any) -> bool:
    """Whether any leaf is traced or resident, so that NumPy must leave the tree alone."""
    return any(isinstance(x, jax.core.Tracer) or is_resident(x) for x in jax.tree.leaves(tree))


def where_it_lies(function: Callable[[Any], Any], x: Any) -> Any:
    """`function` of a known array, now, with `xp` the library of the place where that is."""
    if is_resident(x):
        with on_host(False):
            return at_once(function, x)
    with on_host():
        return function(np.asarray(x))


def is_found(test: Callable[[Any], Any], x: Any) -> bool:
    """Whether the array is known, and `test` is true of any entry."""
    return not isinstance(x, jax.core.Tracer) and bool(where_it_lies(lambda x: test(x).any(), x))


def sliced(x: Any, rows: slice) -> Any:
    """These rows, by NumPy if the array is known and not resident, so that nothing is compiled."""
    if is_off_host(x):
        return _sliced(x, rows.start, rows.stop)
    return np.asarray(x)[rows]


@functools.partial(jax.jit, static_argnums=(1, 2))
def _sliced(x: jax.Array, start: int | None, stop: int | None) -> jax.Array:
    return unplaced(lambda x: x[start:stop], x)


def sample_of(x: Any) -> np.ndarray:
    """A known array on the host; of a resident one, just enough rows for a rough judgement."""
    if not is_resident(x):
        return np.asarray(x)
    part = x.addressable_data(0)
    return np.asarray(at_once(lambda: part[: max(_FEW_VALUES * len(part) // part.size, 1)]))
