"""Compiling the programs of one calculation side by side.

The host meets its programs in turn, and would wait for each before it could trace the next. In a
rehearsal a new program goes to the compiler on another thread, and zeros stand in for its output.
If that happened at all, the result is thrown away and the calculation is run again.
"""

import contextlib
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from estimax._jax.context import changed, now

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Rehearsal(NamedTuple):
    compilers: ThreadPoolExecutor
    skipped: set["Program"]


class Program:
    """An outermost jitted function that knows whether it has been compiled."""

    def __init__(self, jitted: Any) -> None:
        self.jitted, self.ready = jitted, False

    def __call__(self, *arrays: Any) -> Any:
        rehearsal = now().rehearsal
        if self.ready or rehearsal is None:
            self.ready = True
            return self.jitted(*arrays)
        traced = self.jitted.trace(*arrays)
        if self not in rehearsal.skipped:
            rehearsal.skipped.add(self)
            lowered = traced.lower()
            # Python starts no thread as it exits. The real run then compiles, and raises any error.
            with contextlib.suppress(RuntimeError):
                rehearsal.compilers.submit(lowered.compile)
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), traced.out_info)


def rehearsed(function: _Function) -> _Function:
    """For a function that has no side effects, and runs the same programs whatever they give."""

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if not now().host or now().rehearsal is not None:
            return function(*args)
        skipped: set[Program] = set()
        with ThreadPoolExecutor() as compilers, changed(rehearsal=_Rehearsal(compilers, skipped)):
            result = function(*args)
        for program in skipped:
            program.ready = True
        return function(*args) if skipped else result

    return call  # type: ignore[return-value]
