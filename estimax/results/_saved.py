"""Reading saved results and models."""

from pathlib import Path
from typing import IO, Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from estimax._checks.warning import ROUNDED_ON_LOADING, warn
from estimax._jax.transfer import move

_Tree = TypeVar("_Tree")


def load(file: str | Path | IO[bytes], like: _Tree) -> _Tree:
    """`equinox.tree_deserialise_leaves`, for a file that may have been saved in another precision.

    Arrays take the precision of `like`. It warns if that rounds any of them.
    """
    rounded = False

    def read(stream: IO[bytes], leaf: Any) -> Any:
        nonlocal rounded
        if not isinstance(leaf, jax.Array | jax.ShapeDtypeStruct | np.ndarray):
            return eqx.default_deserialise_filter_spec(stream, leaf)
        saved = np.load(stream)
        if saved.dtype.kind != leaf.dtype.kind:
            raise ValueError(f"file holds {saved.dtype} where like has {leaf.dtype}.")
        with np.errstate(over="ignore"):
            array = saved.astype(leaf.dtype)
        rounded |= not np.array_equal(array, saved, equal_nan=True)
        return array if isinstance(leaf, np.ndarray) else move(array)

    loaded = eqx.tree_deserialise_leaves(file, like, read)
    if rounded:
        warn(ROUNDED_ON_LOADING)
    return loaded
