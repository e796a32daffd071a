"""Loops and branches under either driver: JAX's in a program, Python's on the host.

The exception is `scan`. A loop over time is too slow for Python, so the host compiles its body
for one chunk of rows, and feeds it any number of chunks.
"""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from estimax._jax.context import now
from estimax._jax.derivatives import with_derivative
from estimax._jax.namespace import is_host, thrifty, xp
from estimax._jax.padding import pad, pad_rows, rows_of
from estimax._jax.platforms import LOOPS_ARE_KERNELS, by_platform
from estimax._jax.programs import compiled, hastily
from estimax._jax.trees import is_key

_State = TypeVar("_State")

Body = Callable[[Any, Any, Any], tuple[Any, Any]]
"""From what is given to every step, the carry and a row, to the next carry and an output row."""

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
# A chunk is long enough to hide the cost of a call, and small enough to stay in the cache.
_LONGEST_CHUNK = 1024
_CHUNK_BYTES = 2**19
# A record this short runs in a hundredth of the time that its loop takes to compile.
_SHORT_RECORD = 8192
_LONGEST_STORED = 2**14  # rows, past which reverse mode recomputes a loop instead of storing it
_TINY_BYTES = 512  # a state this small gains little from the compiler's optimising


def _typed_like(new: _State, old: _State) -> _State:
    """NumPy widens types where JAX does not, and a loop's state must keep its own."""
    retype = lambda x, like: x if is_key(like) else np.asarray(x, like.dtype)[()]
    return jax.tree.map(retype, new, old)


def while_loop(
    going: Callable[[_State], Any], body: Callable[[_State], _State], state: _State
) -> _State:
    """`lax.while_loop`."""
    if not is_host():
        return lax.while_loop(going, body, state)
    while going(state):
        state = _typed_like(body(state), state)
    return state


def fori_loop(
    start: Any, stop: Any, body: Callable[[Any, _State], _State], state: _State
) -> _State:
    """`lax.fori_loop`."""
    if not is_host():
        with jax.disable_jit(False):  # see `thrifty`
            return lax.fori_loop(start, stop, body, state)
    for index in range(start, stop):
        state = body(index, state)
    return state


def cond(flag: Any, if_true: Callable[[], _State], if_false: Callable[[], _State]) -> _State:
    """`lax.cond`. On the host, what the other branch would compile is never reached."""
    if not is_host():
        return lax.cond(flag, if_true, if_false)
    return if_true() if flag else if_false()


def either(flag: Any, if_true: _State, if_false: _State) -> _State:
    """`where` for pytrees, with the types of the second."""
    if is_host():
        return _typed_like(if_true, if_false) if flag else if_false
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b).astype(b.dtype), if_true, if_false)


def if_needed(flag: Any, compute: Callable[[], _State], stand_in: _State) -> _State:
    """Something that matters only if `flag`. A program computes it anyway, to spare a branch."""
    return stand_in if is_host() and not flag else compute()


def when(flag: Any, change: Callable[[_State], _State], state: _State) -> _State:
    """`change(state)` if `flag`. Unlike `cond`, under `vmap` it runs only if some lane needs it."""
    changed = lambda: either(flag, change(state), state)
    return cond(in_any_lane(flag), changed, lambda: state)


ANY_LANE = "estimax_any_lane"
_any_lane = Primitive(ANY_LANE)
_any_lane.def_impl(lambda flag: flag)
_any_lane.def_abstract_eval(lambda flag: flag)
mlir.register_lowering(_any_lane, lambda _, flag: [flag])
batching.fancy_primitive_batchers[_any_lane] = lambda _, flags, __: (
    in_any_lane(flags[0].any()),
    None,
)


def in_any_lane(flag: Any) -> Any:
    """The flag; under `vmap`, whether any lane has it, so that all take one path."""
    return flag if is_host() else _any_lane.bind(flag)


def cond_in_loop(
    flag: Any, if_true: Callable[[], _State], if_false: Callable[[], _State]
) -> _State:
    """`cond` at every step of a record. An accelerator takes both branches, since it would
    otherwise wait each time for the host to read the flag."""
    if_true, if_false = jax.jit(if_true), jax.jit(if_false)
    return by_platform(
        lambda: lax.cond(flag, if_true, if_false), lambda: either(flag, if_true(), if_false())
    )


def _stack(rows: list[Any], axis: int = 0) -> Any:
    return jax.tree.map(lambda *leaves: xp.stack(leaves, axis), *rows)


def repeat(body: Callable[[_State], tuple[_State, Any]], state: _State, count: int) -> Any:
    """A few rounds of something long, such as a search. Gives the state and the stacked outputs."""
    if not is_host():
        return lax.scan(lambda state, _: body(state), state, length=count)
    outputs = []
    for _ in range(count):
        state, output = body(state)
        outputs.append(output)
    return state, _stack(outputs)


def each(function: Callable[..., Any], *rows: Any, axis: int = 0) -> Any:
    """`vmap` of something long, over a few rows."""
    count = jax.tree.leaves(rows)[0].shape[axis]
    if not is_host() and count != 1:  # batching a loop takes longer than tracing it
        return jax.vmap(function, axis, axis)(*rows)
    row = lambda i: jax.tree.map(lambda x: xp.moveaxis(x, axis, 0)[i], rows)
    return _stack([function(*row(i)) for i in range(count)], axis)


def in_turn(function: Callable[[Any], Any], rows: Any) -> Any:
    """The same, for something so large that a program should hold one row at a time."""
    if is_host():
        return each(function, rows)
    return lax.map(jax.checkpoint(function, prevent_cse=False), rows)


def in_batches(function: Callable[[Array], Any], rows: Array, width: int) -> Any:
    """A compiled function of many rows. The host gives it just `width` at a time."""
    if not is_host():
        return function(rows)
    parts = [function(pad(rows[i : i + width], width)) for i in range(0, len(rows), width)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(rows)], *parts)


def read(tree: Any, t: Any) -> Any:
    """Row t of every leaf."""
    if is_host():
        return jax.tree.map(lambda x: x[t], tree)
    row = lambda x: lax.dynamic_index_in_dim(x, t, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(row, tree)


def stretch(x: Array, start: Any, stop: Any, width: int) -> tuple[Array, Array]:
    """Rows `start` to `stop`, and their numbers. A program gets `width` rows that include them."""
    if is_host():
        return x[start:stop], xp.arange(start, stop, dtype=np.int32)
    start = jnp.minimum(start, len(x) - width)
    return lax.dynamic_slice_in_dim(x, start, width), start + np.arange(width, dtype=np.int32)


def write(tree: Any, t: Any, rows: Any) -> Any:
    """Every leaf with its row, or rows, from t replaced, except where `rows` has None.

    On the host this changes the leaves in place.
    """

    def one(row: Any, x: Any) -> Any:
        if row is None:
            return x
        if is_host():
            x[t : t + (len(row) if row.ndim == x.ndim else 1)] = row
            return x
        return lax.dynamic_update_index_in_dim(x, row, t, 0, allow_negative_indices=False)

    return jax.tree.map(one, rows, tree, is_leaf=lambda row: row is None)


def count_rows(tree: Any) -> int:
    """The length of the leaves' first axis."""
    return len(jax.tree.leaves(tree)[0])


def _row_bytes(x: Array) -> int:
    return math.prod(x.shape[1:]) * x.dtype.itemsize


def _steps(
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
    fits = _SLAB_BYTES // max(1, *map(_row_bytes, jax.tree.leaves((rows, outputs))))
    return fits if _NEEDS_SLABS and _THINNEST_SLAB <= fits < count_rows(rows) / 2 else 0


def _window(rows: Any, outputs: Any) -> int:
    """The rows in one."""
    fits = _WINDOW_BYTES // max(map(_row_bytes, jax.tree.leaves((rows, outputs))))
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
    carry, part = _steps(step, (carry, part), inputs, first, last, reverse)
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


@compiled
def _step(body: Body, given: Any, carry: Any, row: Any) -> tuple[Any, Any]:
    """A body that is traced once, however often it is used."""
    return body(given, carry, row)


def _room(step: Callable[[Any, Any], Any], carry: Any, rows: Any) -> Any:
    """Zeros for the outputs of every row."""
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    shapes = jax.eval_shape(lambda row: step(carry, row)[1], row)
    return jax.tree.map(lambda y: jnp.zeros((count_rows(rows), *y.shape), y.dtype), shapes)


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

    return _steps(step, (carry, _room(step, carry, rows)), rows, 0, stop, reverse)


_optimised_chunk = compiled(_chunk)


def _in_chunks(
    body: Body, given: Any, carry: Any, rows: Any, reverse: bool, chunk: int | None = None
) -> tuple[Any, Any]:
    # The outputs are not known yet, but they are about the size of the carry.
    carried = sum(x.nbytes for x in jax.tree.leaves(carry))
    size = carried + sum(map(_row_bytes, jax.tree.leaves(rows)))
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


class Reverse(enum.Enum):
    """What reverse mode does with a loop."""

    STORE = enum.auto()  # all that each step needs
    RECOMPUTE = enum.auto()  # each step from its carry, for a long body
    REFUSE = enum.auto()  # which lets forward mode stop at a padded record's true length


def scan(
    body: Body,
    given: Any,
    carry: Any,
    rows: Any,
    *,
    length: Any = None,
    reverse: bool = False,
    backward: Reverse = Reverse.STORE,
    chunk: int | None = None,
) -> tuple[Any, Any]:
    """`lax.scan` of a module-level `body`, which gets `given` instead of closing over anything.

    Args:
        length: The number of rows that are not padding, if there is any. The rest give zeros.
        chunk: On the host, the rows in a chunk, if the outputs are not about the carry's size.
    """
    count = count_rows(rows)
    if is_host():
        if length is None:
            return _in_chunks(body, given, carry, rows, reverse, chunk)
        carry, outputs = _in_chunks(body, given, carry, rows_of(rows, 0, length), reverse, chunk)
        return carry, pad_rows(outputs, count, 0)

    def stepper(given: Any) -> Callable[[Any, Any], Any]:
        if backward is not Reverse.RECOMPUTE:
            return functools.partial(_step, body, given)
        again = _with_keys_as_bits(given)
        return jax.checkpoint(lambda *x: _step(body, again(), *x), prevent_cse=False)

    def plain(parts: tuple[Any, ...]) -> Any:
        given, carry, rows, length = parts
        step = stepper(given)
        if length is None:
            return lax.scan(step, carry, rows, reverse=reverse)
        return _fill(step, carry, rows, _room(step, carry, rows), 0, length, reverse)

    def stored(parts: tuple[Any, ...]) -> Any:
        given, carry, rows, length = parts
        step, stop = stepper(given), count if length is None else length
        blank = jax.tree.map(lambda y: jnp.zeros(y.shape[1:], y.dtype), _room(step, carry, rows))
        choose = cond_in_loop if length is None else lax.cond  # only the host pads a record
        guarded = lambda carry, item: choose(
            item[0] < stop, lambda: step(carry, item[1]), lambda: (carry, blank)
        )
        run: Any = _scan_in_blocks if count > _LONGEST_STORED else lax.scan
        return run(guarded, carry, (jnp.arange(count), rows), reverse=reverse)

    as_it_is = backward is Reverse.REFUSE or (length is None and count <= _LONGEST_STORED)
    return (plain if as_it_is else with_derivative(plain, stored))((given, carry, rows, length))


def _gains_by_windows(rows: Any, outputs: Any) -> bool:
    if now().accelerated or count_rows(rows) < _WORTH_WINDOWS:
        return False
    return not LOOPS_ARE_KERNELS or _slab(rows, outputs) > 0


def scan_quickly(
    step: Callable[[Any, Any], Any], carry: Any, rows: Any, length: int, reverse: bool
) -> Any:
    """`lax.scan`, for a program that is being lowered."""
    if jax.tree.leaves(rows) and length >= _WORTH_WINDOWS:
        outputs = _room(step := jax.jit(step), carry, rows)
        if _gains_by_windows(rows, outputs):
            return _fill(step, carry, rows, outputs, 0, length, reverse)
    return lax.scan(step, carry, rows, length, reverse)


def _with_keys_as_bits(tree: Any) -> Callable[[], Any]:
    """What gives the tree again. JAX 0.10 mistypes a random key that a `cond` has to store."""
    leaves, structure = jax.tree.flatten(tree)
    bits = [jax.random.key_data(x) if is_key(x) else None for x in leaves]
    key = lambda x, b: x if b is None else jax.random.wrap_key_data(b, impl=jax.random.key_impl(x))
    return lambda: jax.tree.unflatten(structure, map(key, leaves, bits))


def _blocked(rows: Any, width: int, fill: Any = None) -> Any:
    """Every leaf as blocks of `width` rows, the last of them padded."""
    count = -(-count_rows(rows) // width)
    cut = lambda x: pad(x, count * width, fill).reshape(count, width, *x.shape[1:])
    return jax.tree.map(cut, rows)


def _unblocked(blocks: Any, length: int) -> Any:
    join = lambda y: y.reshape(y.shape[0] * y.shape[1], *y.shape[2:])[:length]
    return jax.tree.map(join, blocks)


def _scan_in_blocks(step: Callable[[Any, Any], Any], carry: Any, rows: Any, reverse: bool) -> Any:
    """Reverse mode keeps one carry for each of √T blocks, and one block's steps (Griewank, 1992).

    The rows begin with their numbers, and `step` passes over those from T on.
    """
    length = count_rows(rows)
    width = math.isqrt(length)
    blocks = _blocked(rows[0], width, length), _blocked(rows[1], width)
    block = jax.checkpoint(functools.partial(lax.scan, step, reverse=reverse), prevent_cse=False)
    carry, outputs = lax.scan(block, carry, blocks, reverse=reverse)
    return carry, _unblocked(outputs, length)


def stepwise(body: Body, given: Any, carry: Any, rows: Any) -> tuple[Any, Any]:
    """On the host, `scan` in Python, for so few rows that compiling would take longer."""
    outputs = []
    for t in range(count_rows(rows)):
        carry, output = body(given, carry, read(rows, t))
        outputs.append(output)
    return carry, _stack(outputs)


def _without_carry(given: tuple[Any, Any], _: None, row: Any) -> tuple[None, Any]:
    return None, given[0](given[1], row)


def map_rows(function: Callable[[Any, Any], Any], given: Any, rows: Any) -> Any:
    """A module-level `function(given, row)` of every row."""
    if is_host():
        return scan(_without_carry, (function, given), None, rows)[1]
    return jax.vmap(lambda row: function(given, row))(rows)


def resume(
    body: Body, given: Any, state: tuple[Any, Any], rows: Any, start: Any, length: Any
) -> tuple[Any, Any]:
    """Go on with a `scan` from row `start`, given its carry and its outputs so far. It has a
    reverse mode if `start` is a Python integer."""
    (carry, outputs), count = state, count_rows(rows)
    if not is_host() and not isinstance(start, int):
        step = functools.partial(_step, body, given)
        return _fill(step, carry, rows, outputs, start, count if length is None else length)
    if start == count:
        return state
    left = None if length is None else xp.maximum(length - start, 0)
    carry, rest = scan(body, given, carry, rows_of(rows, start, count), length=left)
    return carry, write(outputs, start, rest)


def _fill(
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
        return _steps(step, (carry, outputs), rows, start, stop, reverse)

    def window(state: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
        carry, outputs, left = state
        ends = (start, start + left) if reverse else (stop - left, stop)
        carry, outputs, taken = scan_window(step, carry, rows, outputs, *ends, reverse)
        return carry, outputs, left - taken

    state = (carry, outputs, jnp.int32(stop - start))
    return lax.while_loop(lambda state: state[2] > 0, window, state)[:2]
