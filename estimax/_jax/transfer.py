"""Small NumPy arrays as JAX's, at the speed of a control loop.

`jax.device_put` takes longer than a whole filter step, and nearly all of that is Python.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from estimax._jax.meshes import at_once

_MOST_BYTES = 2**12  # larger arrays come in too many shapes to remember


@functools.lru_cache(256)
def _mover(shape: tuple[int, ...], kind: Any, *_settings: Any) -> Callable[[Any], Array]:
    """The call that `device_put` ends in, for arrays of this type or else for Python's floats.

    It is not public, so it serves only if on a trial it gives just what `device_put` does.
    """
    trial = 1.0 if kind is float else np.ones(shape, kind)
    like = _put(trial)
    type_, sharding, devices = jax.typeof(like), like.sharding, list(like.devices())
    if isinstance(sharding, jax.NamedSharding):
        return _put
    dtype = like.dtype
    try:
        from jaxlib.xla_client import batched_device_put

        def put(x: Any) -> Any:
            hosts, committed, copied = [np.asarray(x, dtype)], False, True
            return batched_device_put(
                type_, sharding, hosts, devices, committed, copied, enable_x64=True
            )

        moved = put(trial)
        agrees = jax.typeof(moved) == type_ and not moved.committed and np.array_equal(moved, trial)
    except (ImportError, AttributeError, TypeError, ValueError, RuntimeError):
        agrees = False
    return put if agrees else _put


def _put(x: Any) -> Array:
    return at_once(jax.device_put, x)


def move(x: Any) -> Array:
    """A NumPy array, or a weakly typed float, on the default device; known within a trace too."""
    if type(x) is not float and x.nbytes > _MOST_BYTES:
        return _put(x)
    settings: Any = jax.config
    shape, kind = ((), float) if type(x) is float else (x.shape, x.dtype)
    return _mover(shape, kind, settings.jax_default_device, settings.jax_enable_x64)(x)
