"""A scan that works through short windows of its inputs and outputs.

When XLA's CPU back end cannot compile a loop as one kernel, it schedules the body's operations
through a dependency graph, unless every buffer that they touch is at most 512 bytes. Windows
that small make the loop two to three times faster. It is not differentiable in reverse mode.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_SMALL_BYTES = 512
_LONGEST = 16

Body = Callable[[Any, Any], tuple[Any, Any]]


def read(tree: Any, t: Array) -> Any:
    """Row t of every leaf."""
    row = lambda x: lax.dynamic_index_in_dim(x, t, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(row, tree)


def write(tree: Any, t: Array, rows: Any) -> Any:
    """Every leaf with its row, or rows, from t replaced, except where `rows` has None."""

    def one(row: Array | None, x: Any) -> Any:
        if row is None:
            return x
        return lax.dynamic_update_index_in_dim(x, row, t, 0, allow_negative_indices=False)

    return jax.tree.map(one, rows, tree, is_leaf=lambda row: row is None)


def scan_window(
    body: Body, carry: Any, xs: Any, ys: Any, done: Array, reverse: bool = False
) -> tuple[Any, Any, Array]:
    """Continue a scan, of which `done` steps are in `ys` already, for one window."""
    leaves = jax.tree.leaves((xs, ys))
    length = len(leaves[0])
    fits = _SMALL_BYTES // max(math.prod(x.shape[1:]) * x.dtype.itemsize for x in leaves)
    width = min(length, _LONGEST, fits if fits > 2 else _LONGEST)
    # The last window overlaps the one before it, and skips the steps that they share.
    before = jnp.minimum(done, length - width)
    start = length - width - before if reverse else before
    cut = lambda x: lax.dynamic_slice_in_dim(x, start, width, allow_negative_indices=False)
    inputs, outputs = jax.tree.map(cut, (xs, ys))

    def step(i: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        i = width - 1 - i if reverse else i
        carry, y = body(state[0], read(inputs, i))
        return carry, write(state[1], i, y)

    carry, outputs = lax.fori_loop(done - before, jnp.int32(width), step, (carry, outputs))
    return carry, write(ys, start, outputs), before + width


def scan(body: Body, carry: Any, xs: Any, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan`, a window at a time."""
    length, body = len(jax.tree.leaves(xs)[0]), jax.jit(body)
    shapes = jax.eval_shape(body, carry, read(xs, jnp.int32(0)))[1]
    ys = jax.tree.map(lambda y: jnp.zeros((length, *y.shape), y.dtype), shapes)
    window = lambda state: scan_window(body, state[0], xs, state[1], state[2], reverse)
    return lax.while_loop(lambda state: state[2] < length, window, (carry, ys, jnp.int32(0)))[:2]
