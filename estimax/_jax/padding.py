"""Records padded to a few sizes, so that a new length needs no new program."""

from typing import Any

import jax
import numpy as np
from jax import Array

from estimax._jax.namespace import is_host, xp

_SHORT, _LONG = 256, 2048
# Padding to `_LONG` costs up to eight times the memory, which is harmless only below this.
_CHEAP_VALUES = 2**17
# Past this many values, padding is held to a quarter.
_COSTLY_VALUES = 2**20


def capacity(length: int, width: int = 1) -> int:
    """The rows to allow for a record of `length` rows, each of `width` values."""
    for size in (_LONG,) if width == 1 else (_SHORT, _LONG):
        if length <= size and size * width <= _CHEAP_VALUES:
            return size
    octave = 1 << (length - 1).bit_length()
    grain = octave if octave * width <= _COSTLY_VALUES else max(octave // 8, 1)
    return -(-length // grain) * grain


def pad(x: Array, length: int, fill: Any = None) -> Array:
    """`x` with rows added up to `length`: of `fill`, or else copies of its last row."""
    if len(x) >= length:
        return x
    filler = x[-1:] if fill is None and len(x) else xp.asarray(fill or 0, x.dtype)
    return xp.concatenate([x, xp.broadcast_to(filler, (length - len(x), *x.shape[1:]))])


def pad_rows(tree: Any, length: int, fill: Any = None) -> Any:
    """`pad` for every leaf."""
    return jax.tree.map(lambda x: pad(x, length, fill), tree)


def room_for(length: int, width: int = 1) -> int:
    """`capacity` on the host. A program is already for one length, and needs no more rows."""
    return capacity(length, width) if is_host() else length


def padded(x: Array, width: int) -> tuple[Array, Any]:
    """With `room_for` its rows filled with NaN, and their true number if that may differ."""
    return (pad(x, capacity(len(x), width), np.nan), np.int32(len(x))) if is_host() else (x, None)


def unpadded(tree: Any, length: Any) -> tuple[Any, Any]:
    """The true rows and no length, on the host. A program keeps both as they are."""
    return (rows_of(tree, 0, length), None) if is_host() and length is not None else (tree, length)


def rows_of(tree: Any, start: Any, stop: Any) -> Any:
    """These rows of every leaf."""
    return jax.tree.map(lambda x: x[start:stop], tree)
