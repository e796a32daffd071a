"""Time stamps."""

import jax.numpy as jnp
import numpy as np

from estimax._checks.arrays import as_array, checked
from estimax._jax.trees import is_traced
from estimax._types import Data, Vector


def intervals(t: Data) -> Vector:
    """The T steps that follow T time stamps; the last is zero. Dates count in seconds.

    Differences are taken before any rounding to float32, so Unix times keep their resolution.
    A decreasing stamp under a trace gives NaN, which makes the model invalid.
    """
    if np.ndim(t) != 1 or np.size(t) == 0:
        raise ValueError(f"t has shape {np.shape(t)}; expected (T,) time stamps.")
    if is_traced(t):
        t = jnp.asarray(t)
        # Stamps are compared, not their difference: a fused multiply-add can make that negative.
        steps = as_array("t", jnp.maximum(jnp.diff(t), 0))
        return jnp.append(jnp.where(t[1:] < t[:-1], jnp.nan, steps), 0)
    stamps = np.asarray(t)
    if stamps.dtype == object and hasattr(stamps[0], "timestamp"):
        stamps = np.array([stamp.timestamp() for stamp in stamps])
    elif stamps.dtype.kind in "mM":
        stamps = (stamps - stamps[0]) / np.timedelta64(1, "s")
    checked("t", stamps)
    if (back := np.flatnonzero(stamps[1:] < stamps[:-1])).size:
        i = back[0] + 1
        raise ValueError(
            f"t decreases at index {i}, from {stamps[i - 1]} to {stamps[i]}; sort the data by time."
        )
    return checked("t", np.diff(stamps, append=stamps[-1:]))
