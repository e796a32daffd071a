"""The float64 matrices from which some float32 ones were rounded.

A smooth prior's covariance loses its small eigenvalues in float32, as soon as it is stored. A bare
call that works in float64 can have them back, for as long as the stored array lives.
"""

import weakref
from typing import Any

import jax
import numpy as np

from estimax._jax.namespace import is_wide
from estimax._jax.trees import is_traced, wider

_originals: dict[int, np.ndarray] = {}


def remember(stored: Any, given: Any) -> None:
    """`stored` is the JAX array that was made from the user's matrix."""
    known = isinstance(stored, jax.Array) and not is_traced(stored)
    if not known or isinstance(given, jax.Array) or wider(stored.dtype) == stored.dtype:
        return
    exact = np.asarray(given)
    if exact.dtype.kind in "iu" or exact.dtype == wider(stored.dtype):
        _originals[id(stored)] = exact.astype(wider(stored.dtype))
        weakref.finalize(stored, _originals.pop, id(stored))


def original(stored: Any) -> Any:
    """In a widened call, the matrix as the user gave it."""
    return _originals.get(id(stored), stored) if is_wide() else stored
