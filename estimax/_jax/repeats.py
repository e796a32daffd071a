"""One small program, called again and again at the speed of a control loop.

Each array that crosses to a program costs microseconds. So what is constant stays on the device as
one vector, and the rest crosses as one vector each way.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimax._jax.precision import present, working
from estimax._jax.programs import prepared


@dataclasses.dataclass(frozen=True)
class _Cutter:
    """Makes a tree again from a vector of its numbers."""

    structure: Any
    places: tuple[tuple[int, int, tuple[int, ...], Any], ...]  # start, stop, shape and type

    @classmethod
    def of(cls, tree: Any) -> "_Cutter":
        leaves, structure = jax.tree.flatten(tree)
        ends = itertools.pairwise(itertools.accumulate((x.size for x in leaves), initial=0))
        pairs = zip(ends, leaves, strict=True)
        return cls(structure, tuple((*span, x.shape, x.dtype) for span, x in pairs))

    def __call__(self, flat: Any) -> Any:
        return self.structure.unflatten(
            [(flat[a:b].reshape(s) if s else flat[a]).astype(t) for a, b, s, t in self.places]
        )


def is_exact_in_float64(x: Any) -> bool:
    """Whether this is an array of NumPy's that can join such a vector."""
    return isinstance(x, np.ndarray | np.generic) and x.dtype in (np.float64, np.int32)


def _flatly(setting: tuple[Any, ...], rest: Any, held: Array, given: Array) -> Array:
    function, precision, cut_held, cut_given = setting
    with working(precision):
        found = function(eqx.combine(cut_held(held), rest), *cut_given(given))
    return jnp.concatenate([x.astype(given.dtype).ravel() for x in jax.tree.leaves(found)])


def repeatable(function: Callable[..., Any], constant: Any, like: tuple[Any, ...]) -> Any:
    """`function(constant, *args)`, as a function of the leaves of args like these. Its result must
    be like the first of them. Call this within a public routine; what it gives runs outside."""
    joined = lambda leaves: np.concatenate(leaves, None, dtype=float)
    parts = (plain := eqx.partition(constant, is_exact_in_float64))[0], like
    vectors = (joined([(), *jax.tree.leaves(part)]) for part in parts)
    setting = function, present(), *map(_Cutter.of, parts)
    program, arrays = prepared(_flatly, (setting, plain[1], *vectors))
    held, cut = jax.device_put(arrays[:-1]), _Cutter.of(like[0])

    def call(leaves: list[Any]) -> Any:
        with jax.enable_x64(True):
            return cut(np.asarray(program(*held, joined(leaves))))

    return call
