"""Small NumPy arrays as JAX's, at the speed of a control loop.

`jax.device_put` takes longer than a whole filter step, and nearly all of that is Python.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

move_together = jax.jit(lambda arrays: arrays)
"""A score of arrays in the time that `device_put` takes for one, but compiled for their shapes."""


@functools.lru_cache(64)
def _mover(shape: tuple[int, ...], dtype: np.dtype, *_settings: Any) -> Callable[[Any], Array]:
    """The call that `device_put` ends in, which is twice as quick again as `move_together`.

    It is not public, so it serves only if it gives on a trial just what `device_put` does.
    """
    trial = np.ones(shape, dtype)
    with jax.core.eval_context():
        like = jax.device_put(trial)
    kind, sharding, devices = jax.typeof(like), like.sharding, list(like.devices())
    if like.dtype != dtype or isinstance(sharding, jax.NamedSharding):
        return move_together
    try:
        from jaxlib.xla_client import batched_device_put

        def put(x: np.ndarray) -> Any:
            uncommitted, copied = False, True
            return batched_device_put(
                kind, sharding, [x], devices, uncommitted, copied, enable_x64=True
            )

        moved = put(trial)
        agrees = moved.committed == like.committed and np.array_equal(moved, trial)
    except (ImportError, AttributeError, TypeError, ValueError, RuntimeError):
        agrees = False
    return put if agrees else move_together


def move(x: np.ndarray) -> Array:
    """A copy on the default device."""
    settings: Any = jax.config
    return _mover(x.shape, x.dtype, settings.jax_default_device, settings.jax_enable_x64)(x)
