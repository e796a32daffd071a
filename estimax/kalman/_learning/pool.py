"""Many independent sequences, of unequal length, as one distribution."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from estimax._checks.arrays import as_data, reshaped
from estimax._jax.batching import map_devices
from estimax._jax.namespace import xp
from estimax._jax.programs import compiled_on_host
from estimax._jax.residence import is_off_host
from estimax._jax.trees import is_traced
from estimax._types import Data, Flag, Integer, Params, Scalar, Vector
from estimax.bounds._problem import Problem
from estimax.distributions._base import Build, Distribution, Expansion
from estimax.kalman._kinds.base import Sequential, check_model
from estimax.kalman._learning.structures import NoiseModel


class Pool(Distribution):
    """A distribution over data of shape (sequences, T, m), at some noise parameters."""

    noise: NoiseModel
    models: Sequential | None  # stacked, if each sequence has its own
    chunk_size: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    params: Params = None

    def __call__(self, params: Params) -> "Pool":
        return self._with(params=params)

    def subset(self, index: Array) -> "Pool":
        return self._with(models=jax.tree.map(lambda x: x[index], self.models))

    def _one(self, model: Sequential | None) -> Sequential:
        return (self.noise if model is None else self.noise.on(model))(self.params)

    @compiled_on_host
    def _valid(self) -> Flag:
        if self.models is None:
            return self._one(None)._valid()
        return jax.vmap(lambda model: self._one(model)._valid())(self.models).all()

    def _summed(self, function: Callable[[Any, Any, Array], Any], shared: Any, x: Array) -> Any:
        """The sum of function(shared, model, y) over the sequences."""
        one = lambda shared, item: function(shared, *item)
        each = map_devices(one, shared, (self.models, x), self.chunk_size, self.mesh)
        return jax.tree.map(lambda terms: terms.sum(0), each)

    def _total(self, x: Array, length: Integer | None = None) -> Scalar:
        total = lambda shared, model, y: shared[0]._one(model)._total(y, shared[1])
        return self._summed(total, (self._with(models=None), length), x)

    def _counted(self, x: Array) -> Integer:
        spent = sum(getattr(self.noise.model, "diffuse", ()))
        return xp.maximum((~xp.isnan(x)).sum((1, 2)) - spent, 0).sum()

    @compiled_on_host
    def _ask_each(self, method: str, build: Any, at: Vector, x: Array, length: Any) -> Any:
        def ask(shared: Any, model: Sequential | None, y: Array) -> Any:
            build, at, length = shared
            member = lambda z: build(z)._one(model)
            return getattr(member(at), method)(member, at, y, length)

        return self._summed(ask, (build, at, length), x)

    def _value(self, build: Build, at: Vector, x: Array, length: Integer | None) -> Scalar:
        return self._ask_each("_value", build, at, x, length)

    def _expansion(self, build: Build, at: Vector, x: Array, length: Integer | None) -> Expansion:
        return self._ask_each("_expansion", build, at, x, length)


class PooledProblem(Problem):
    """A problem whose `length` is that of the data's second axis."""

    @property
    def size(self) -> Any:
        sequences, steps, channels = self.data.shape
        return sequences * channels * (steps if self.length is None else self.length)


def _pad(arrays: Sequence[Any], length: int, **how: Any) -> Array:
    """Stack after padding the first axis; on the host if possible, where shapes cost nothing."""
    library: Any = jnp if is_off_host(arrays) else np
    cut = [library.asarray(x)[:length] for x in arrays]  # a model may have future steps
    widths = lambda x: [(0, length - len(x))] + [(0, 0)] * (x.ndim - 1)
    return library.stack([library.pad(x, widths(x), **how) for x in cut])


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
        model._accept(
            "sequences[0]", (sequences if is_traced(sequences) else np.asanyarray(sequences))[0]
        )
        data = as_data("sequences", sequences)
        return model._traced(data), None, reshaped(data, (*data.shape[:2], model.channels))
    models = [model] * len(sequences) if shared else model
    ys = [
        one._accept(f"sequences[{i}]", y)
        for i, (one, y) in enumerate(zip(models, sequences, strict=True))
    ]
    length = max(map(len, ys))
    data = _pad(
        [reshaped(y, (len(y), y.size // len(y))) for y in ys],
        length,
        constant_values=np.nan,
    )
    if shared:
        return model._traced(data), None, data
    models = [one._traced(data) for one in models]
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
