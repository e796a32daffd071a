"""Map over a batch in chunks of bounded memory, and across devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from estimax._checks.arrays import expect


def check_mesh(mesh: Any) -> Mesh | None:
    """All of a mesh's devices along one axis."""
    if mesh is None:
        return None
    expect("mesh", mesh, Mesh, "a jax.sharding.Mesh")
    return Mesh(mesh.devices.reshape(-1), ("batch",))


def map_chunks(
    function: Callable[[Any], Any], xs: Any, chunk_size: int, mesh: Mesh | None = None
) -> Any:
    """`vmap(function)(xs)`, with at most `chunk_size` items at once on each device.

    An uneven batch is padded with copies of its last item. With a mesh, every device, and so
    every host, gets the whole result.
    """
    size, devices = len(jax.tree.leaves(xs)[0]), 1 if mesh is None else mesh.size
    chunks = -(-size // (devices * chunk_size))
    width = -(-size // (devices * chunks))

    def fold(x: Any) -> Any:
        if devices * chunks * width > size:
            x = x[jnp.minimum(jnp.arange(devices * chunks * width), size - 1)]
        return x.reshape(devices * chunks, width, *x.shape[1:])

    def run(xs: Any) -> Any:
        if chunks > 1:  # recomputing each chunk bounds the memory of a gradient too
            return lax.map(jax.checkpoint(jax.vmap(function)), xs)
        return jax.tree.map(lambda y: y[None], jax.vmap(function)(jax.tree.map(lambda x: x[0], xs)))

    folded = jax.tree.map(fold, xs)
    if mesh is None:
        ys = run(folded)
    else:
        split = PartitionSpec("batch")
        with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
            ys = jax.shard_map(run, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(
                folded
            )
            ys = lax.with_sharding_constraint(ys, NamedSharding(mesh, PartitionSpec()))
    return jax.tree.map(lambda y: y.reshape(devices * chunks * width, *y.shape[2:])[:size], ys)
