"""The CPU's path and the accelerators'. Which one runs is decided when a program is lowered.

A CPU takes a batch in groups, and lets the data say how long its loops are. On a GPU the first
would leave the device idle, and the second wait for the host at every step.
"""

import contextlib
import os
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

from estimax._jax.namespace import is_host

_Result = TypeVar("_Result")

SWITCH = "ESTIMAX_ACCELERATOR_PATH"
"""Set to 1 before the import, this variable makes a CPU take the accelerators' path."""

# JAX keys its caches by this, so a function that was traced for one path is not used for the other.
_accelerated = jax.make_user_context(os.environ.get(SWITCH, "0") not in ("", "0"))


def is_accelerated() -> bool:
    """Whether what is being traced is known to be for the accelerators' path."""
    return bool(_accelerated.value)


def accelerated() -> contextlib.AbstractContextManager[None]:
    """Take the accelerators' path, whatever the platform."""
    return _accelerated(True)


def by_platform(on_cpu: Callable[[], _Result], elsewhere: Callable[[], _Result]) -> _Result:
    """Two ways to one result. A program traces both, so they should share their parts."""
    if is_host():
        return on_cpu()
    if is_accelerated():
        return elsewhere()
    return lax.platform_dependent(cpu=on_cpu, default=elsewhere)


def computed_once(tree: _Result) -> _Result:
    """The same values. On a CPU, XLA would work them out again for each term of a sum."""
    return tree if is_host() or is_accelerated() else lax.optimization_barrier(tree)
