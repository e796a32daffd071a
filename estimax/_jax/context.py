"""All that the plumbing knows of the call that is running, in one record for each thread."""

import contextlib
import enum
import os
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

SWITCH = "ESTIMAX_ACCELERATOR_PATH"
"""Set to 1 before the import, this variable makes a CPU take the accelerators' path."""


class Target(enum.Enum):
    """What a recursion is to run on, or for."""

    HOST = enum.auto()
    CPU = enum.auto()  # one lane of a program
    BATCH = enum.auto()  # several on a CPU
    ACCELERATOR = enum.auto()
    DERIVATIVE = enum.auto()  # on any platform


class Context(NamedTuple):
    host: bool = False  # arrays are NumPy's, so that their values may steer Python
    thrifty: bool = False  # this trace should be quick to compile, even if it then runs slower
    laid_out: bool = False  # `layout.py` will lower this trace
    accelerated: bool = os.environ.get(SWITCH, "0") not in ("", "0")  # known to be for a GPU
    users: bool = False  # a float32 program's function is being traced, for a call in float64
    precision: Any = None  # within a public routine, its `Precision`
    callbacks: int = 0  # how many lie between the user's program and the one being lowered
    sharing: bool = True  # whether a batch that is being lowered may take more threads


class _Local(threading.local):
    context = Context()


_local = _Local()
# JAX keys its caches by this, so that a trace for one setting never serves another.
_cache_key = jax.make_user_context((_local.context.accelerated, False))


def now() -> Context:
    return _local.context


def amend(**fields: Any) -> None:
    """Set these fields, until the end of the innermost `changed` that names them."""
    _local.context = _local.context._replace(**fields)


@contextlib.contextmanager
def changed(**fields: Any) -> Iterator[None]:
    """The present context, with these values in some of its fields."""
    before = {name: getattr(_local.context, name) for name in fields}
    amend(**fields)
    try:
        with _cache_key((_local.context.accelerated, _local.context.users)):
            yield
    finally:
        amend(**before)
