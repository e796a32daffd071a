"""Map over a batch in chunks of bounded memory, and across devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from estimax._checks.arrays import expect


def check_mesh(mesh: Any) -> Mesh | None:
    """All of a mesh's devices along one axis."""
    if mesh is None:
        return None
    expect("mesh", mesh, Mesh, "a jax.sharding.Mesh")
    return Mesh(mesh.devices.reshape(-1), ("batch",))


def map_chunks(function: Callable[[Any], Any], xs: Any, chunk_size: int) -> Any:
    """`vmap(function)(xs)`, with at most `chunk_size` items at once."""
    size = len(jax.tree.leaves(xs)[0])
    chunks = -(-size // chunk_size)
    width = -(-size // max(chunks, 1))
    if width == 1:  # a batch of one runs several times slower than no batch
        return lax.map(jax.checkpoint(function) if chunks > 1 else function, xs)
    if chunks <= 1:
        return jax.vmap(function)(xs)
    folded = jax.tree.map(
        lambda x: _pad(x, chunks * width).reshape(chunks, width, *x.shape[1:]), xs
    )
    # Recomputing each chunk bounds the memory of a gradient too.
    ys = lax.map(jax.checkpoint(jax.vmap(function)), folded)
    return jax.tree.map(lambda y: y.reshape(chunks * width, *y.shape[2:])[:size], ys)


def map_devices(
    function: Callable[[Any, Any], Any], shared: Any, xs: Any, chunk_size: int, mesh: Mesh | None
) -> Any:
    """`map_chunks` of function(shared, x) on each device. Every device gets the whole result."""
    run = lambda shared, xs: map_chunks(lambda x: function(shared, x), xs, chunk_size)
    if mesh is None:
        return run(shared, xs)
    size, whole, split = len(jax.tree.leaves(xs)[0]), PartitionSpec(), PartitionSpec("batch")
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        xs = jax.tree.map(lambda x: _pad(x, -(-size // mesh.size) * mesh.size), xs)
        spread = jax.shard_map(
            run, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
        )
        ys = lax.with_sharding_constraint(spread(shared, xs), NamedSharding(mesh, whole))
        return jax.tree.map(lambda y: y[:size], ys)


def _pad(x: Array, length: int) -> Array:
    """Fill out an uneven batch with copies of its last item."""
    return x if length == len(x) else x[jnp.minimum(jnp.arange(length), len(x) - 1)]
