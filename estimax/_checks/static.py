"""Pass users' functions through `jax.jit` without stale results or needless compilation.

`jit` keys a function by identity. A model that reads a variable which has since changed would
return the old answer, and a lambda written anew for each call would compile every time. Here a
function is keyed by its code and by the values that it captures.
"""

import argparse
import functools
import hashlib
import types
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from estimax._checks.calls import call, is_library

_DEPTH = 12


def _is_own_namespace(value: Any) -> bool:
    if isinstance(value, types.ModuleType):
        return not is_library(value.__name__)
    return isinstance(value, type) and not is_library(value.__module__)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _captured(function: types.FunctionType) -> list[Any]:
    values = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # a variable that has not been assigned yet
            values.append(None)
    if not is_library(function.__module__):
        names, scope = list(_names(function.__code__)), function.__globals__
        values += [scope[name] for name in names if name in scope]
        # Settings kept on the user's own modules and classes count too.
        for holder in [value for value in values if _is_own_namespace(value)]:
            values += [vars(holder)[name] for name in names if name in vars(holder)]
    return values


def _fingerprint(value: Any, seen: dict[int, tuple[int, Any]], depth: int = 0) -> Any:
    if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
        return type(value), repr(value)
    if id(value) in seen:
        return "again", seen[id(value)][0]
    seen[id(value)] = len(seen), value  # holding the value keeps its id from being reused
    inner = lambda items: tuple(_fingerprint(item, seen, depth + 1) for item in items)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.shape, value.dtype, hashlib.sha1(value.tobytes()).digest()
    if depth > _DEPTH or isinstance(value, jax.Array | types.ModuleType | type):
        return id(value)
    if isinstance(value, _Key):
        return value
    if isinstance(value, types.FunctionType):
        return value.__code__, inner(_captured(value))
    if isinstance(value, types.MethodType):
        return inner([value.__func__, value.__self__])
    if isinstance(value, functools.partial):
        # JAX's own Partial hides its function in a wrapper.
        return inner([getattr(value.func, "fun", value.func), value.args, value.keywords])
    if isinstance(value, list | tuple):
        return type(value), inner(value)
    if isinstance(value, dict):
        return type(value), inner(value), inner(value.values())
    if hasattr(value, "to_numpy") and hasattr(value, "shape"):
        return inner([np.asarray(value.to_numpy()), *getattr(value, "columns", ())])
    if isinstance(value, eqx.Module | types.SimpleNamespace | argparse.Namespace):
        return type(value), inner([vars(value)])
    if _is_own_namespace(type(value)) and hasattr(value, "__dict__"):
        shared = [
            x for name, x in vars(type(value)).items() if name == "__call__" or name[:2] != "__"
        ]
        return type(value), inner([vars(value), shared])
    return id(value)


class _Key:
    def __init__(self, value: Any) -> None:
        self.value = value
        self._held: dict[int, tuple[int, Any]] = {}
        self._print = _fingerprint(value, self._held)

    def __hash__(self) -> int:
        return hash(self._print)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self._print == other._print


class Static(eqx.Module):
    """Any object as a `jit` argument. Arrays in a pytree, such as a network's, stay dynamic."""

    arrays: Any
    key: _Key = eqx.field(static=True)

    def __init__(self, value: Any) -> None:
        self.arrays, rest = eqx.partition(value, eqx.is_inexact_array)
        self.key = _Key(rest)

    @property
    def value(self) -> Any:
        return eqx.combine(self.arrays, self.key.value)

    def __call__(self, *args: Any) -> Any:
        return call(self.value, *args)
