"""A program's loop over rows, read a window at a time where that keeps XLA on its quick path."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from estimax._jax.context import now
from estimax._jax.loops import count_rows, read, write
from estimax._jax.platforms import LOOPS_ARE_KERNELS

# When XLA's CPU back end cannot compile a loop as one kernel, it schedules the body through a
# dependency graph, unless every buffer that it touches is this small. That is 2-3 times faster.
_WINDOW_BYTES = 512
_USUAL_WINDOW = 16  # rows, where too few would fit in that
_WORTH_WINDOWS = 2**10  # rows, from which those repay the time that they take to compile
# From JAX 0.12.2 a loop is not one kernel if two of its operations each touch 256 KiB, as do any
# that index a long record. It then runs 2-5 times slower. So a loop sees only a slab at a time.
_NEEDS_SLABS = jax.__version_info__ >= (0, 12, 2)
_SLAB_BYTES = 2**16  # of each array
_THINNEST_SLAB = 32  # rows; those too large for that hide the cost of each operation anyway


def row_bytes(x: Array) -> int:
    """The size of one row."""
    return math.prod(x.shape[1:]) * x.dtype.itemsize


def take_rows(
    step: Callable[[Any, Any], Any], state: Any, rows: Any, start: Any, stop: Any, reverse: bool
) -> Any:
    """Take rows `start` to `stop`, with (carry, outputs) as the state."""

    def take(i: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        i = start + stop - 1 - i if reverse else i
        carry, output = step(state[0], read(rows, i))
        return carry, write(state[1], i, output)

    return lax.fori_loop(jnp.int32(start), jnp.int32(stop), take, state)


def _slab(rows: Any, outputs: Any) -> int:
    """The rows in one, or zero if the record is best taken whole."""
    fits = _SLAB_BYTES // max(1, *map(row_bytes, jax.tree.leaves((rows, outputs))))
    return fits if _NEEDS_SLABS and _THINNEST_SLAB <= fits < count_rows(rows) / 2 else 0


def _window(rows: Any, outputs: Any) -> int:
    """The rows in one."""
    fits = _WINDOW_BYTES // max(map(row_bytes, jax.tree.leaves((rows, outputs))))
    return _slab(rows, outputs) or min(count_rows(rows), fits if fits > 2 else _USUAL_WINDOW)


def _rows_from(edge: Array, width: int, tree: Any) -> Any:
    cut = lambda x: lax.dynamic_slice_in_dim(x, edge, width, allow_negative_indices=False)
    return jax.tree.map(cut, tree)


def scan_window(
    step: Callable[[Any, Any], Any],
    carry: Any,
    rows: Any,
    outputs: Any,
    start: Any,
    stop: Any,
    reverse: bool = False,
    most: int | None = None,
) -> tuple[Any, Any, Array]:
    """Take the first few of the rows from `start` to `stop`, or the last few. Says how many."""
    length = count_rows(rows)
    width = min(most or length, _window(rows, outputs))
    # A window at either end of the record overlaps its neighbour, and skips what they share.
    edge = jnp.clip(stop - width if reverse else start, 0, length - width)
    first, last = jnp.maximum(start - edge, 0), jnp.minimum(stop - edge, width)
    inputs, part = _rows_from(edge, width, (rows, outputs))
    carry, part = take_rows(step, (carry, part), inputs, first, last, reverse)
    return carry, write(outputs, edge, part), last - first


def scan_while(
    wanted: Callable[[Any], Array],
    step: Callable[[Any, Any], Any],
    carry: Any,
    rows: Any,
    outputs: Any,
    start: Array,
    stop: Array,
) -> tuple[Any, Any, Array]:
    """Take the rows from `start` up to `stop`, or to the first that is not wanted. Says which."""

    def run(take: Callable[..., Any], rows: Any, stop: Array, *state: Any) -> Any:
        going = lambda state: (state[2] < stop) & wanted(read(rows, state[2]))
        return lax.while_loop(going, lambda state: take(rows, *state), state)

    def one(rows: Any, carry: Any, outputs: Any, t: Array) -> Any:
        carry, output = step(carry, read(rows, t))
        return carry, write(outputs, t, output), t + 1

    def slab(rows: Any, carry: Any, outputs: Any, t: Array) -> Any:
        edge = jnp.minimum(t, count_rows(rows) - width)
        inputs, part = _rows_from(edge, width, (rows, outputs))
        carry, part, end = run(one, inputs, jnp.minimum(stop - edge, width), carry, part, t - edge)
        return carry, write(outputs, edge, part), edge + end

    width = _slab(rows, outputs)
    return run(slab if width else one, rows, stop, carry, outputs, start)


def blank_outputs(step: Callable[[Any, Any], Any], carry: Any, rows: Any) -> Any:
    """Zeros for the outputs of every row."""
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    shapes = jax.eval_shape(lambda row: step(carry, row)[1], row)
    return jax.tree.map(lambda y: jnp.zeros((count_rows(rows), *y.shape), y.dtype), shapes)


def _gains_by_windows(rows: Any, outputs: Any) -> bool:
    if now().accelerated or count_rows(rows) < _WORTH_WINDOWS:
        return False
    return not LOOPS_ARE_KERNELS or _slab(rows, outputs) > 0


def scan_quickly(
    step: Callable[[Any, Any], Any], carry: Any, rows: Any, length: int, reverse: bool
) -> Any:
    """`lax.scan`, for a program that is being lowered."""
    if jax.tree.leaves(rows) and length >= _WORTH_WINDOWS:
        outputs = blank_outputs(step := jax.jit(step), carry, rows)
        if _gains_by_windows(rows, outputs):
            return fill_rows(step, carry, rows, outputs, 0, length, reverse)
    return lax.scan(step, carry, rows, length, reverse)


def fill_rows(
    step: Callable[[Any, Any], Any],
    carry: Any,
    rows: Any,
    outputs: Any,
    start: Any,
    stop: Any,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """Within a program, fill in the outputs of rows `start` to `stop`."""
    if not _gains_by_windows(rows, outputs):
        return take_rows(step, (carry, outputs), rows, start, stop, reverse)

    def window(state: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
        carry, outputs, left = state
        ends = (start, start + left) if reverse else (stop - left, stop)
        carry, outputs, taken = scan_window(step, carry, rows, outputs, *ends, reverse)
        return carry, outputs, left - taken

    state = (carry, outputs, jnp.int32(stop - start))
    return lax.while_loop(lambda state: state[2] > 0, window, state)[:2]
