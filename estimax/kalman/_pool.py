"""Many independent sequences, of unequal length, as one distribution."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from estimax._batching import map_devices
from estimax._checks.arrays import as_data, is_traced
from estimax._types import Data, Flag, Params
from estimax.distributions._base import Distribution
from estimax.kalman._base import Sequential, check_model
from estimax.kalman._structures import NoiseModel


class Pool(Distribution):
    """A distribution over data of shape (sequences, T, m), at some noise parameters."""

    noise: NoiseModel
    models: Sequential | None  # stacked, if each sequence has its own
    chunk_size: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    params: Params = None

    def __call__(self, params: Params) -> "Pool":
        return Pool(self.noise, self.models, self.chunk_size, self.mesh, params)

    def subset(self, index: Array) -> "Pool":
        models = jax.tree.map(lambda x: x[index], self.models)
        return Pool(self.noise, models, self.chunk_size, self.mesh, self.params)

    def _one(self, model: Sequential | None) -> Sequential:
        return (self.noise if model is None else self.noise.on(model))(self.params)

    def _valid(self) -> Flag:
        if self.models is None:
            return self._one(None)._valid()
        return jax.vmap(lambda model: self._one(model)._valid())(self.models).all()

    def _terms(self, x: Array) -> Array:
        shared = Pool(self.noise, None, self.chunk_size, None, self.params)
        one = lambda pool, item: pool._one(item[0])._total(item[1])
        return map_devices(one, shared, (self.models, x), self.chunk_size, self.mesh)


def _pad(arrays: Sequence[Any], length: int, **how: Any) -> Array:
    """Stack after padding the first axis; on the host if possible, where shapes cost nothing."""
    library: Any = jnp if is_traced(arrays) else np
    widths = lambda x: [(0, length - len(x))] + [(0, 0)] * (x.ndim - 1)
    return jnp.asarray(
        library.stack([library.pad(library.asarray(x), widths(x), **how) for x in arrays])
    )


def gather(model: Any, sequences: Data) -> tuple[Sequential, Sequential | None, Array]:
    """A model to stand for all, the stacked models if they differ, and the data padded with NaN."""
    if (
        not isinstance(sequences, list | tuple | np.ndarray | Array)
        or np.isscalar(sequences)
        or not len(sequences)
    ):
        raise ValueError("sequences must be a list of one or more series, or an array of them.")
    shared = not isinstance(model, list | tuple)
    if not shared and len(model) != len(sequences):
        raise ValueError(
            f"model lists {len(model)} models; expected {len(sequences)}, one for each sequence."
        )
    for one in [model] if shared else model:
        check_model(one)
    if shared and isinstance(sequences, np.ndarray | Array) and sequences.ndim > 1:
        model._accept("sequences[0]", sequences[0])
        return model, None, as_data("sequences", sequences).reshape(*sequences.shape[:2], -1)
    models = [model] * len(sequences) if shared else model
    ys = [
        one._accept(f"sequences[{i}]", y)
        for i, (one, y) in enumerate(zip(models, sequences, strict=True))
    ]
    length = max(map(len, ys))
    data = _pad(
        [(y if is_traced(y) else np.asarray(y)).reshape(len(y), -1) for y in ys],
        length,
        constant_values=np.nan,
    )
    if shared:
        return model, None, data
    if (
        len({jax.tree.structure(one) for one in models}) > 1
        or len({tuple(one._per_step()) for one in models}) > 1
    ):
        raise ValueError(
            "model lists models of different forms; only values and lengths may differ."
        )
    per_step = models[0]._per_step()

    def stack(path: Any, *leaves: Array) -> Array:
        name = path[0].name
        if len({x.shape[name in per_step :] for x in leaves}) > 1:
            raise ValueError(f"{name} differs in shape among the models; expected one shape.")
        if name not in per_step:
            return _pad([x[None] if is_traced(x) else np.asarray(x)[None] for x in leaves], 1)[:, 0]
        return _pad(leaves, length, mode="edge" if all(map(len, leaves)) else "constant")

    stacked = jax.tree_util.tree_map_with_path(stack, *models)
    return jax.tree.map(lambda x: x[0], stacked), stacked, data
