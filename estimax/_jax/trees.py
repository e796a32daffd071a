"""Pytrees: their base classes, their precision, and moving them to and from the host."""

import dataclasses
import functools
import types
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from estimax._checks.warning import ROUNDED_ON_LOADING, warn
from estimax._jax.namespace import is_host, is_wide, xp
from estimax._jax.residence import is_resident
from estimax._jax.transfer import move

ARRAYS = (jax.Array, np.ndarray, np.generic)
_DOUBLE = "_saved_in_float64"  # marks a pickle, since JAX rounds its arrays before we see them


class Module(eqx.Module):
    """An Equinox module whose fields, private methods and `replace` are quick to reach.

    Equinox makes a pytree of each bound method, which takes longer than a whole filter step.
    """

    # Whether a control loop may leave NumPy arrays in the fields, to be moved when read.
    _lazy: ClassVar[bool] = False
    # A slot, because Equinox gives another structure to a module whose dict has more than fields.
    __slots__ = ("_labels",)
    _unlabelled: ClassVar[Any] = None

    @property
    def _aside(self) -> Any:
        """Labels, which `_with` and pickles keep. They are no part of the pytree, so they neither
        enter a program nor tell structures apart, and a copy that JAX makes has none."""
        labels = _labels_of(self)
        return self._unlabelled if labels is None else labels

    def _label(self, labels: Any) -> None:
        """While it is being made."""
        object.__setattr__(self, "_labels", labels)

    def __getattribute__(self, name: str) -> Any:
        found = object.__getattribute__(self, name)
        if type(found) is types.MethodType and name[0] != "_" and name != "replace":
            return eqx.Module.__getattribute__(self, name)
        lazy = type(found) is np.ndarray and found.ndim < 3 and type(self)._lazy
        return as_jax(found) if lazy else found

    def __getstate__(self) -> dict[str, Any]:
        fields = fields_of(self)
        double = any(
            narrower(x.dtype) != x.dtype for x in fields.values() if isinstance(x, jax.Array)
        )
        fields = fields if self._aside is self._unlabelled else fields | {"_aside": self._aside}
        return fields | {_DOUBLE: True} if double else fields

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fields that are newer than a pickle take their defaults."""
        known = {
            f.name: f.default
            for f in dataclasses.fields(self)
            if f.default is not dataclasses.MISSING
        }
        fields_of(self).update(known | state)
        self._label(fields_of(self).pop("_aside", None))
        if fields_of(self).pop(_DOUBLE, False) and not jax.enable_x64.value:
            warn(ROUNDED_ON_LOADING)

    def _with(self, **fields: Any) -> Self:
        """A copy with other values in these fields, or in `_aside`, unchecked."""
        copy = object.__new__(type(self))
        object.__setattr__(copy, "_labels", fields.pop("_aside", _labels_of(self)))
        object.__setattr__(copy, "__dict__", fields_of(self) | fields)
        return copy


def _labels_of(module: Module) -> Any:
    try:
        return object.__getattribute__(module, "_labels")
    except AttributeError:
        return None


def fields_of(module: Module) -> dict[str, Any]:
    """`vars`, without the detour through Python."""
    return object.__getattribute__(module, "__dict__")


def as_jax(x: Any) -> Any:
    """Off the host, a NumPy array as JAX's; anything else as it is."""
    if type(x) is not np.ndarray or is_host():
        return x
    return move(x)


class Internal(Module):
    """A module that users never see, so that all its methods can be quick."""

    __getattribute__ = object.__getattribute__


class Sealed(Internal):
    """A module whose leaves have types of their own, which `cast` and `common_dtype` pass over."""


def _is_sealed(node: Any) -> bool:
    return Sealed in type(node).__mro__


def is_traced(tree: Any) -> bool:
    """Whether any leaf is under a JAX transformation, so that its value is unknown."""
    if type(tree) in (np.ndarray, float, np.float64, np.float32):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@functools.cache
def _is_inexact(dtype: Any) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.inexact))


def is_inexact(x: Any) -> bool:
    """Whether this is a real or complex floating-point array or number."""
    return _is_inexact(x.dtype) if isinstance(x, ARRAYS) else isinstance(x, float | complex)


def is_weak(x: Any) -> bool:
    """Whether this came from a Python number, and so takes the precision of what it meets."""
    return getattr(x, "weak_type", not isinstance(x, ARRAYS))


def common_dtype(*trees: Any) -> np.dtype:
    """The floating-point type in which to work on all of these."""
    leaves = [x for x in jax.tree.leaves(trees, _is_sealed) if is_inexact(x)]
    firm = {x.dtype for x in leaves if not is_weak(x)}
    weak = [1j if np.iscomplexobj(x) else 1.0 for x in leaves if is_weak(x)]
    least = np.float64 if is_wide() else 1.0
    return jax.dtypes.canonicalize_dtype(np.result_type(least, *firm, *weak))


_WIDER = {np.dtype("float32"): np.dtype("float64"), np.dtype("complex64"): np.dtype("complex128")}
_NARROWER = {wide: narrow for narrow, wide in _WIDER.items()}


def wider(dtype: Any) -> Any:
    """Double precision for single; any other type as it is."""
    return _WIDER.get(dtype, dtype)


def narrower(dtype: Any) -> Any:
    """The reverse of `wider`."""
    return _NARROWER.get(dtype, dtype)


@np.errstate(all="ignore")
def narrowed(tree: Any) -> Any:
    """What a widened call made, as JAX arrays of the caller's types."""

    def convert(x: Any) -> Any:
        if not isinstance(x, ARRAYS) or not isinstance(x.dtype, np.dtype):
            return x
        dtype = jax.dtypes.canonicalize_dtype(narrower(x.dtype))
        if is_resident(x) or (isinstance(x, jax.Array) and x.dtype == dtype):
            return x if x.dtype == dtype else x.astype(dtype)
        return move(np.asarray(x, dtype))

    return jax.tree.map(convert, tree)


def cast(tree: Any, dtype: Any) -> Any:
    """The tree with every floating-point leaf in `dtype`."""
    convert = lambda x: xp.asarray(x, dtype) if is_inexact(x) else x
    return jax.tree.map(convert, tree, is_leaf=_is_sealed)


def _in_precision(x: Any, precision: np.dtype) -> np.ndarray:
    return np.asarray(x, np.result_type(precision, 1j) if np.iscomplexobj(x) else precision)


def to_host(tree: Any, precision: np.dtype | None = None) -> Any:
    """NumPy arrays in place of JAX's, but for random keys. Weak types take `precision`,
    and in a widened call all do."""

    def convert(x: Any) -> Any:
        if precision is not None and is_inexact(x) and (is_weak(x) or is_wide()):
            return _in_precision(x, precision)
        if isinstance(x, jax.Array) and isinstance(x.dtype, np.dtype):
            return np.asarray(x)
        return x

    return jax.tree.map(convert, tree)


def to_device(tree: Any, precision: np.dtype | None = None) -> Any:
    """JAX arrays in place of NumPy's, none wider than `precision`."""

    def convert(x: Any) -> Any:
        if not isinstance(x, np.ndarray | np.generic):
            return x
        wide = precision is not None and is_inexact(x) and np.real(x).itemsize > precision.itemsize
        return move(_in_precision(x, precision) if wide else x)  # type: ignore[arg-type]

    return jax.tree.map(convert, tree)
