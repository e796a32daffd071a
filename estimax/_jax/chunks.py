"""The host's loop over rows: its body is compiled for one chunk, and fed any number of chunks."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimax._jax.loops import count_rows, write
from estimax._jax.namespace import thrifty, xp
from estimax._jax.padding import rows_of
from estimax._jax.programs import compiled, hastily
from estimax._jax.windows import blank_outputs, row_bytes, take_rows

Body = Callable[[Any, Any, Any], tuple[Any, Any]]
"""From what is given to every step, the carry and a row, to the next carry and an output row."""

# A chunk is long enough to hide the cost of a call, and small enough to stay in the cache.
_LONGEST_CHUNK = 1024
_CHUNK_BYTES = 2**19
# A record this short runs in a hundredth of the time that its loop takes to compile.
_SHORT_RECORD = 8192
_TINY_BYTES = 512  # a state this small gains little from the compiler's optimising


class _Packed(NamedTuple):
    """A pytree's arrays side by side, in one for each type, with flags as numbers.

    Every array that a loop writes costs two kernels to compile, whatever its size.
    """

    arrays: dict[str, Array]
    layout: "_Packing"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Packing:
    structure: Any
    places: tuple[tuple[str, int, tuple[int, ...], Any], ...]  # array, offset, shape and type


def _pack(tree: Any) -> _Packed:
    leaves, structure = jax.tree.flatten(tree)
    default = next((x.dtype for x in leaves if x.dtype != bool), np.dtype(bool))
    parts: dict[str, list[Array]] = {}
    places = []
    for x in leaves:
        dtype = default if x.dtype == bool else x.dtype
        beside = parts.setdefault(dtype.name, [])
        places.append((dtype.name, sum(map(len, beside)), x.shape, x.dtype))
        beside.append(x.astype(dtype).reshape(-1))
    arrays = {name: jnp.concatenate(beside) for name, beside in parts.items()}
    return _Packed(arrays, _Packing(structure, tuple(places)))


def _unpack_rows(packed: _Packed) -> Any:
    def leaf(name: str, start: int, shape: tuple[int, ...], dtype: Any) -> Array:
        rows = packed.arrays[name][:, start : start + math.prod(shape)]
        return rows.astype(dtype).reshape(len(rows), *shape)

    return packed.layout.structure.unflatten([leaf(*place) for place in packed.layout.places])


def _chunk(
    body: Body, given: Any, carry: Any, rows: Any, stop: Array, reverse: bool, short: bool
) -> Any:
    @jax.jit
    def step(carry: Any, row: Any) -> tuple[Any, _Packed]:
        with thrifty(short):
            carry, output = body(given, carry, row)
            return carry, _pack(output)

    return take_rows(step, (carry, blank_outputs(step, carry, rows)), rows, 0, stop, reverse)


_optimised_chunk = compiled(_chunk)


def in_chunks(
    body: Body, given: Any, carry: Any, rows: Any, reverse: bool, chunk: int | None = None
) -> tuple[Any, Any]:
    """`scans.scan`, of rows that have no padding."""
    # The outputs are not known yet, but they are about the size of the carry.
    carried = sum(x.nbytes for x in jax.tree.leaves(carry))
    size = carried + sum(map(row_bytes, jax.tree.leaves(rows)))
    length, width = count_rows(rows), chunk or min(_LONGEST_CHUNK, _CHUNK_BYTES // size + 1)
    short, outputs = length <= _SHORT_RECORD, None
    run = (
        functools.partial(hastily, _chunk) if short and carried <= _TINY_BYTES else _optimised_chunk
    )
    for start in range(0, length, width)[:: -1 if reverse else 1]:
        count = min(width, length - start)
        some = jax.tree.map(functools.partial(_cut, start, count, width), rows)
        carry, part = run(body, given, carry, some, xp.int32(count), reverse, short)
        part = _unpack_rows(rows_of(part, 0, count))
        if count == length:
            return carry, part
        if outputs is None:
            outputs = jax.tree.map(lambda y: np.empty((length, *y.shape[1:]), y.dtype), part)
        write(outputs, start, part)
    return carry, outputs


def _cut(start: int, count: int, width: int, x: np.ndarray) -> np.ndarray:
    """Some rows, in an array of a whole chunk. The loop never reads the rest."""
    chunk = np.zeros((width, *x.shape[1:]), x.dtype)
    chunk[:count] = x[start : start + count]
    return chunk
