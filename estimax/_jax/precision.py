"""The precision of the call that is running.

Every public routine works in float64, within `jax.enable_x64`, whatever its caller's setting.
`boundary.py` opens and closes that scope. This is what the code inside may ask of it.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from estimax._jax.context import amend, changed, now


class Precision(NamedTuple):
    """All that a trace may depend on, of the types outside the call."""

    single_caller: bool = False  # the user's program has JAX's default types
    narrowed: bool = False  # the results will be rounded to float32
    # Some matrix of the model came in float32. None if such types only stand in for float64.
    rounded: bool | None = False
    coarse: bool = False  # the call must work in float32, in which its inputs lose their variation


class Unwidenable(Exception):
    """A function holds code that works in its own precision, so the call must do so too.

    Its argument is what the function captured.
    """


_OUTSIDE = Precision()

_FEWEST_STEPS = 1000  # of float32, across the range of some values
_CONSTANT = 1e-12  # a range of this share of the values is only their own rounding

_WIDER = {np.dtype("float32"): np.dtype("float64"), np.dtype("complex64"): np.dtype("complex128")}
_NARROWER = {wide: narrow for narrow, wide in _WIDER.items()}


def wider(dtype: Any) -> Any:
    """Double precision for single; any other type as it is."""
    return _WIDER.get(dtype, dtype)


def narrower(dtype: Any) -> Any:
    """The reverse of `wider`."""
    return _NARROWER.get(dtype, dtype)


def is_single(x: Any) -> bool:
    """Whether an array, or its type, is real or complex in single precision."""
    return getattr(x, "dtype", None) in _WIDER


def loses_variation(x: Any) -> bool:
    """Whether float32 has too few steps for the range of some column, as for Unix times."""
    if not isinstance(x, np.ndarray) or x.dtype.kind != "f" or x.size < 2:
        return False
    low, high = np.fmin.reduce(x, 0), np.fmax.reduce(x, 0)
    with np.errstate(all="ignore"):
        span = (high - low) / np.fmax(abs(low), abs(high))
    return bool(((span > _CONSTANT) & (span < _FEWEST_STEPS * np.finfo(np.float32).eps)).any())


def is_within_call() -> bool:
    return now().precision is not None


def present() -> Precision:
    return now().precision or _OUTSIDE


@contextlib.contextmanager
def working(precision: Precision | None, x64: bool = True, users: bool = False) -> Iterator[None]:
    """A call's scope; or with no `precision`, a user's function within it."""
    with jax.enable_x64(x64), changed(precision=precision, users=users):
        yield


def in_this_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that will be traced later, when this call's scope may have been left."""
    setting = now().precision, jax.enable_x64.value

    def call(*args: Any) -> Any:
        with working(*setting):
            return function(*args)

    return call


def note_rounding(*arrays: Any) -> None:
    """These hold a model's structure. If any is in float32, no widening undoes its rounding, and
    the rest of the call allows for that when it judges a rank or a zero."""
    precision = now().precision
    if precision is None or precision.rounded is not False:
        return
    if any(is_single(x) and x.size > 1 for x in arrays):
        amend(precision=precision._replace(rounded=True))


def drawn_as(dtype: Any) -> Any:
    """The type in which to make random numbers, so that a key gives what it gives the caller."""
    return narrower(np.dtype(dtype)) if present().single_caller else dtype
