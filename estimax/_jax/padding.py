"""Records padded to a few sizes, so that a new length needs no new program."""

from typing import Any

import jax
from jax import Array

from estimax._jax.namespace import xp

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


def rows_of(tree: Any, start: Any, stop: Any) -> Any:
    """These rows of every leaf."""
    return jax.tree.map(lambda x: x[start:stop], tree)
