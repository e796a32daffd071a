"""Loops over time under either driver, and what reverse mode keeps of them."""

import enum
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from estimax._jax.chunks import Body, in_chunks
from estimax._jax.derivatives import with_derivative
from estimax._jax.loops import cond_in_loop, count_rows, read, stack, write
from estimax._jax.namespace import is_host, xp
from estimax._jax.padding import pad, pad_rows, rows_of
from estimax._jax.programs import compiled
from estimax._jax.trees import is_key
from estimax._jax.windows import blank_outputs, fill_rows

_LONGEST_STORED = 2**14  # rows, past which reverse mode recomputes a loop instead of storing it


@compiled
def _step(body: Body, given: Any, carry: Any, row: Any) -> tuple[Any, Any]:
    """A body that is traced once, however often it is used."""
    return body(given, carry, row)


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
            return in_chunks(body, given, carry, rows, reverse, chunk)
        carry, outputs = in_chunks(body, given, carry, rows_of(rows, 0, length), reverse, chunk)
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
        return fill_rows(step, carry, rows, blank_outputs(step, carry, rows), 0, length, reverse)

    def stored(parts: tuple[Any, ...]) -> Any:
        given, carry, rows, length = parts
        step, stop = stepper(given), count if length is None else length
        outputs = blank_outputs(step, carry, rows)
        blank = jax.tree.map(lambda y: jnp.zeros(y.shape[1:], y.dtype), outputs)
        choose = cond_in_loop if length is None else lax.cond  # only the host pads a record
        guarded = lambda carry, item: choose(
            item[0] < stop, lambda: step(carry, item[1]), lambda: (carry, blank)
        )
        run: Any = _scan_in_blocks if count > _LONGEST_STORED else lax.scan
        return run(guarded, carry, (jnp.arange(count), rows), reverse=reverse)

    as_it_is = backward is Reverse.REFUSE or (length is None and count <= _LONGEST_STORED)
    return (plain if as_it_is else with_derivative(plain, stored))((given, carry, rows, length))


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
    return carry, stack(outputs)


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
        return fill_rows(step, carry, rows, outputs, start, count if length is None else length)
    if start == count:
        return state
    left = None if length is None else xp.maximum(length - start, 0)
    carry, rest = scan(body, given, carry, rows_of(rows, start, count), length=left)
    return carry, write(outputs, start, rest)
