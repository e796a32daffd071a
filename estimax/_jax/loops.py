"""Loops and branches under either driver: JAX's in a program, Python's on the host.

A loop over time is too slow for Python, and is in `scans`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from estimax._jax.namespace import is_host, xp
from estimax._jax.padding import pad
from estimax._jax.platforms import by_platform
from estimax._jax.trees import is_key

_State = TypeVar("_State")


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


def stack(rows: list[Any], axis: int = 0) -> Any:
    """One pytree from several, with their leaves along a new axis."""
    return jax.tree.map(lambda *leaves: xp.stack(leaves, axis), *rows)


def repeat(body: Callable[[_State], tuple[_State, Any]], state: _State, count: int) -> Any:
    """A few rounds of something long, such as a search. Gives the state and the stacked outputs."""
    if not is_host():
        return lax.scan(lambda state, _: body(state), state, length=count)
    outputs = []
    for _ in range(count):
        state, output = body(state)
        outputs.append(output)
    return state, stack(outputs)


def each(function: Callable[..., Any], *rows: Any, axis: int = 0) -> Any:
    """`vmap` of something long, over a few rows."""
    count = jax.tree.leaves(rows)[0].shape[axis]
    if not is_host() and count != 1:  # batching a loop takes longer than tracing it
        return jax.vmap(function, axis, axis)(*rows)
    row = lambda i: jax.tree.map(lambda x: xp.moveaxis(x, axis, 0)[i], rows)
    return stack([function(*row(i)) for i in range(count)], axis)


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
