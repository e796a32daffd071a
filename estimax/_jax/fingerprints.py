"""Know that a plain function has not changed, without tracing it again.

Tracing takes forty times as long as a streaming step. But a function that reads only numbers,
arrays and other such functions is settled by their values. Any other has no fingerprint.
"""

import builtins
import dis
import functools
import types
from typing import Any

import jax
import numpy as np

_PURE_LIBRARIES = ("jax", "jaxlie", "math", "numpy")
_IMPURE_NAMES = {"random", "load", "loadtxt", "genfromtxt", "fromfile", "memmap"}  # in NumPy
_PURE_BUILTINS = {"abs", "enumerate", "float", "int", "len", "list", "max", "min", "range"}
_PURE_BUILTINS |= {"dict", "sum", "tuple", "zip"}
_MOST_BYTES, _DEEPEST = 2**16, 8  # past these, looking costs too much or may never end


class Unsettled(ValueError):
    """Something may change unseen."""


@functools.lru_cache(256)
def _globals_read(code: types.CodeType) -> tuple[str, ...]:
    steps = list(dis.get_instructions(code))
    writes = any(x.opname in ("IMPORT_NAME", "STORE_GLOBAL", "STORE_ATTR") for x in steps)
    if writes or not _IMPURE_NAMES.isdisjoint(code.co_names):
        raise Unsettled
    inner = (_globals_read(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return sum(inner, tuple(x.argval for x in steps if x.opname == "LOAD_GLOBAL"))


def _is_pure(module: Any) -> bool:
    parts = str(module).split(".")
    return parts[0] in _PURE_LIBRARIES and _IMPURE_NAMES.isdisjoint(parts)


def fingerprint(x: Any) -> Any:
    """A hashable value that is equal only for functions that act the same; or None."""
    try:
        return _fingerprint(x, 0)
    except ValueError:  # `Unsettled`, or a variable that has no value yet
        return None


def _fingerprint(x: Any, depth: int) -> Any:
    within = lambda items: tuple([_fingerprint(item, depth + 1) for item in items])
    if depth > _DEEPEST or isinstance(x, jax.core.Tracer):
        raise Unsettled
    if x is None or type(x) in (bool, int, float, complex, str):
        return repr(x)
    if type(x) is np.ndarray or isinstance(x, np.generic | jax.Array):
        plain = isinstance(x.dtype, np.dtype) and x.dtype.kind in "biufc"
        if not plain or x.nbytes > _MOST_BYTES or not getattr(x, "is_fully_addressable", True):
            raise Unsettled
        return type(x), x.dtype, x.shape, getattr(x, "weak_type", False), np.asarray(x).tobytes()
    if type(x) in (tuple, list, dict):
        return type(x), within(x.items() if type(x) is dict else x)
    if isinstance(x, types.ModuleType) and _is_pure(x.__name__):
        return x
    if not isinstance(x, types.FunctionType) or vars(x):
        raise Unsettled
    names = [k for k in _globals_read(x.__code__) if k in x.__globals__ or k not in _PURE_BUILTINS]
    read = [x.__globals__.get(name, builtins) for name in names]  # which is no pure module
    held = [cell.cell_contents for cell in x.__closure__ or ()]
    return x.__code__, within([*read, *held, x.__defaults__, x.__kwdefaults__])
