"""The edge of a public routine: float64 within, and the caller's kind of array without."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from estimax._jax.context import now
from estimax._jax.island import island
from estimax._jax.meshes import at_once
from estimax._jax.namespace import is_host
from estimax._jax.precision import (
    Precision,
    Unwidenable,
    is_within_call,
    loses_variation,
    narrower,
    note_rounding,
    present,
    wider,
    working,
)
from estimax._jax.residence import is_resident
from estimax._jax.trees import ARRAYS, Module, frozen, is_key, is_traced

_WITH_FLOAT64 = ("cpu", "gpu")

with jax.core.eval_context():
    _NO_TRANSFORMATION = get_opaque_trace_state()


def is_outermost() -> bool:
    """Whether this call is under no transformation."""
    return get_opaque_trace_state() == _NO_TRANSFORMATION


def _is_numbers(x: Any) -> bool:
    """Whether this is an array, and no typed key."""
    return isinstance(x, ARRAYS) and not is_key(x)


def has_jax_arrays(tree: Any) -> bool:
    """Random keys aside, which JAX also makes as two unsigned integers."""
    any_key = lambda x: not _is_numbers(x) or (x.dtype == np.uint32 and x.shape == (2,))
    return any(isinstance(x, jax.Array) and not any_key(x) for x in jax.tree.leaves(tree))


def as_numpy(tree: Any) -> Any:
    """In float64. A model's arrays are read-only, as they are when it is built."""

    def leaf(x: Any) -> Any:
        # What the user gave comes in as a view, so an array that owns its memory is ours to give.
        ours = type(x) is np.ndarray and x.flags.owndata and x.flags.writeable
        copy = np.array(x, wider(x.dtype), copy=None if ours else True)
        return copy if copy.ndim else copy[()]

    def part(node: Any) -> Any:
        if is_model(node):
            return jax.tree.map(lambda x: frozen(leaf(x)) if _is_numbers(x) else x, node)
        return leaf(node) if _is_numbers(node) else node

    is_model = lambda node: getattr(type(node), "_read_only", False)
    return jax.tree.map(part, tree, is_leaf=is_model)


@np.errstate(over="ignore")
def _as_jax(tree: Any, x64: bool) -> Any:
    """With each known array on its device, in JAX's precision."""

    def typed(x: Any) -> Any:
        dtype = x.dtype if x64 else _narrowest(x.dtype)
        return x.astype(dtype) if is_resident(x) else np.array(x, dtype)

    leaves, structure = jax.tree.flatten(tree)
    known = {i: x for i, x in enumerate(leaves) if _is_numbers(x) and not is_traced(x)}
    moved = at_once(lambda: jax.device_put(jax.tree.map(typed, known)))
    return jax.tree.unflatten(structure, [moved.get(i, x) for i, x in enumerate(leaves)])


def _narrowest(dtype: np.dtype) -> np.dtype:
    """What JAX's defaults make of a type."""
    return np.dtype(f"{dtype.kind}4") if dtype in (np.int64, np.uint64) else narrower(dtype)


def for_its_errors(function: Callable[..., Any], *args: Any) -> None:
    """Within a call, run a user's function on values, so that what it builds can refuse them.

    A bare call does so as their own program would. A trace keeps the values' digits instead, or
    rounding could be the only fault; the function may then fail for its types, which is none.
    """
    wide = jax.enable_x64.value and not (present().single_caller and is_outermost())
    with (
        working(None, wide, present().single_caller),
        jax.numpy_dtype_promotion("standard"),
        contextlib.suppress(TypeError),
    ):
        function(*_as_jax(args, wide))


def _on_an_island(function: Callable[[], Any], precision: Precision) -> Any:
    static = []

    def narrowed() -> Any:
        arrays, rest = eqx.partition(function(), eqx.is_array)
        static.append(rest)
        narrow = lambda x: jnp.asarray(x, _narrowest(x.dtype)) if _is_numbers(x) else x
        return jax.tree.map(narrow, arrays)

    return eqx.combine(island(narrowed, precision), *static)


def in_float64(function: Callable[[], Any], given: Any, known: bool = False) -> Any:
    """`function()`, which reads the arguments `given`.

    Its result is in NumPy, unless one of those is JAX's or the call is under a transformation.
    If `known`, it reads nothing else, and so can be run at once within a trace too.
    """
    if is_within_call():
        return function()
    x64, nested = jax.enable_x64.value, now().users
    traced = is_traced(given) or not (known or is_host() or is_outermost())
    in_jax = traced or has_jax_arrays(given)
    # Within a user's function float32 is provisional: its trace will be evaluated in float64.
    precision = Precision(
        single_caller=nested or not x64,
        narrowed=in_jax and not x64 and not nested,
        rounded=None if nested and not x64 else False,
    )

    def run() -> Any:
        modules = jax.tree.leaves(given, lambda node: isinstance(node, Module))
        arrays = jax.tree.leaves([x for x in modules if isinstance(x, Module)])
        note_rounding(*(x for x in arrays if np.ndim(x) > 1))
        return function()

    def scoped(precision: Precision, wide: bool) -> Any:
        with working(precision, wide):
            return _as_jax(run(), x64) if in_jax else as_numpy(run())

    captured = None
    if x64 or jax.default_backend() in _WITH_FLOAT64:
        try:
            return _on_an_island(run, precision) if traced and not x64 else scoped(precision, True)
        except Unwidenable as error:
            if nested:  # the choice is for the call that is tracing this one
                raise
            captured = error.args
    coarse = any(map(loses_variation, jax.tree.leaves((given, captured))))
    return scoped(precision._replace(narrowed=False, coarse=coarse), False)
