"""Run a loop over a `vmap` batch with the batch on the last axis.

`vmap` puts the batch first, which leaves SIMD units idle on tiny matrices, and it turns each
data-dependent loop and branch into a select over whole buffers. Here a function written for a
trailing lane axis takes the batch itself, a cache-sized group at a time, and decides for the
group with `any` and `all`.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from estimax._jax.namespace import is_host

LOOPS_ARE_KERNELS = jax.__version_info__ >= (0, 12)
"""Whether XLA's CPU back end compiles a loop of any size as one kernel. Before, it dispatches each
operation of the body, and only a batch can hide that cost."""


def across_lanes(run: Callable[[Any], Any], width: int) -> Callable[[Any], Any]:
    """Adapt `run` to unbatched arguments and to `vmap`. The result is not differentiable.

    Each leaf that `run` receives has a last axis: the lanes, or length one if they share it.
    Each leaf it returns has every lane. On a CPU it gets at most `width` lanes at once.
    """

    @custom_vmap
    def batch(tree: Any) -> Any:
        specs = (jax.typeof(x).sharding.spec for x in jax.tree.leaves(tree))
        if split := [spec[0] for spec in specs if spec[0] is not None]:
            # The batch is sharded over explicit mesh axes; let the compiler place what is inside.
            whole = lambda tree: _by_group(run, tree, sys.maxsize)
            return jax.sharding.auto_axes(whole, out_sharding=jax.P(split[0]))(tree)
        return _by_group(run, tree, width)

    @batch.def_vmap
    def merge_batches(outer: int, batched: list[Any], tree: Any) -> tuple[Any, Any]:
        sizes = jax.tree.leaves(jax.tree.map(lambda x, b: x.shape[int(b)], tree, batched[0]))
        inner = max(sizes) if all(sizes) else 0

        def merge(x: Array, is_batched: bool) -> Array:
            if not is_batched and len(x) == 1:
                return x
            x = x if is_batched else x[None]
            rest = x.shape[2:]
            return jnp.broadcast_to(x, (outer, inner, *rest)).reshape(outer * inner, *rest)

        merged = batch(jax.tree.map(merge, tree, batched[0]))
        result = jax.tree.map(lambda x: x.reshape(outer, inner, *x.shape[1:]), merged)
        return result, jax.tree.map(lambda _: True, result)

    return lambda tree: jax.tree.map(lambda x: x[0], batch(jax.tree.map(lambda x: x[None], tree)))


def in_groups(function: Callable[[Array], Any], argument: Array, width: int) -> Any:
    """`function(argument)`, which `vmap` on a CPU runs `width` lanes at a time. Not differentiable.

    A batched loop runs until its slowest lane ends; here a lane waits only for its own group.
    `function` may close over batched values, and over ones that are being differentiated. Its
    argument is batched whenever any of those is.
    """
    if is_host():
        return function(argument)
    body, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
    # Its constants become inputs, so that the batching rule holds no traced value.
    opened = body.jaxpr.replace(constvars=[], invars=[*body.jaxpr.constvars, *body.jaxpr.invars])
    one = lambda *inputs: jax.core.eval_jaxpr(opened, [], *inputs)

    def run(inputs: list[Array]) -> list[Array]:
        *constants, given = inputs
        lanes = max(x.shape[-1] for x in inputs)
        inputs = [*constants, jnp.broadcast_to(given, (*given.shape[:-1], lanes))]
        axes = [None if x.shape[-1] == 1 else 0 for x in inputs]
        inputs = [x[..., 0] if x.shape[-1] == 1 else jnp.moveaxis(x, -1, 0) for x in inputs]
        if 0 not in axes:
            return [jnp.expand_dims(x, -1) for x in one(*inputs)]
        return jax.vmap(one, axes, -1)(*inputs)

    inputs = lax.stop_gradient([jnp.asarray(x) for x in (*body.consts, argument)])
    return jax.tree.unflatten(jax.tree.structure(shapes), across_lanes(run, width)(inputs))


def _by_group(run: Callable[[Any], Any], tree: Any, width: int) -> Any:
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    size = max(len(x) for x in leaves)
    if any(len(x) == 0 for x in leaves):
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct((1, *x.shape[1:]), x.dtype), tree)
        shapes = jax.eval_shape(lambda tree: _by_group(run, tree, width), one)
        return jax.tree.map(lambda x: jnp.zeros((0, *x.shape[1:]), x.dtype), shapes)

    def group(own: dict[int, Array]) -> Any:
        lanes_last = [jnp.moveaxis(own.get(i, x), 0, -1) for i, x in enumerate(leaves)]
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), run(structure.unflatten(lanes_last)))

    if size <= width or jax.default_backend() != "cpu":
        return group({})

    def visit(index: Array, result: Any) -> Any:
        # The last group overlaps the one before it, which spares a padded copy of the batch.
        start = jnp.minimum(index * width, size - width)
        own = {
            i: lax.dynamic_slice_in_dim(x, start, width) for i, x in enumerate(leaves) if len(x) > 1
        }
        write = lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0)
        return jax.tree.map(write, result, group(own))

    group = jax.jit(group)  # traced once for its shapes and for the loop
    first = {i: x[:width] for i, x in enumerate(leaves) if len(x) > 1}
    empty = jax.tree.map(
        lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), jax.eval_shape(group, first)
    )
    return lax.fori_loop(0, -(-size // width), visit, empty)
