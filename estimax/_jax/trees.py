"""Pytrees: their base classes, their precision, and moving them to and from the host."""

import dataclasses
import functools
import types
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from estimax._checks.warning import ROUNDED_ON_LOADING, warn
from estimax._jax.namespace import xp
from estimax._jax.precision import narrower, wider

ARRAYS = (jax.Array, np.ndarray, np.generic)
_Module = TypeVar("_Module", bound="Module")
_DOUBLE = "_saved_in_float64"  # marks a pickle, since JAX rounds its arrays before we see them


class Module(eqx.Module):
    """An Equinox module whose fields, private methods and `replace` are quick to reach.

    Equinox makes a pytree of each bound method, which takes longer than a whole filter step.
    """

    _read_only: ClassVar[bool] = False  # whether its NumPy arrays are, as a model's must be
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
        return found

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
        labels = fields.pop("_aside", _labels_of(self))
        copy = assembled(type(self), fields_of(self) | fields)
        object.__setattr__(copy, "_labels", labels)
        return copy


def _labels_of(module: Module) -> Any:
    try:
        return object.__getattribute__(module, "_labels")
    except AttributeError:
        return None


def fields_of(module: Module) -> dict[str, Any]:
    """`vars`, without the detour through Python."""
    return object.__getattribute__(module, "__dict__")


def assembled(kind: type[_Module], fields: dict[str, Any]) -> _Module:
    """A module with just these fields, unchecked and unlabelled."""
    module = object.__new__(kind)
    object.__setattr__(module, "__dict__", fields)
    return module


def frozen(x: Any) -> Any:
    """A NumPy copy that nobody can alter; a scalar if it has no axes."""
    copy = np.array(x)
    copy.flags.writeable = False
    return copy if copy.ndim else copy[()]


def apart(x: Any) -> Any:
    """A part of a streaming state, which the user may alter without altering that."""
    return x.copy() if type(x) is np.ndarray else x


def anew(x: Any) -> Any:
    """JAX remembers the precision in which it holds a NumPy array, but a view is new to it."""
    return x.view() if type(x) is np.ndarray else x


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


def is_key(x: Any) -> bool:
    """Whether a leaf, or its abstract value, holds JAX's typed random keys."""
    return hasattr(x, "dtype") and not isinstance(x.dtype, np.dtype)


@functools.cache
def _is_inexact(dtype: Any) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.inexact))


def is_inexact(x: Any) -> bool:
    """Whether this is a real or complex floating-point array or number."""
    return _is_inexact(x.dtype) if isinstance(x, ARRAYS) else isinstance(x, float | complex)


def common_dtype(*trees: Any) -> np.dtype:
    """The working precision's type for all of these: complex if any is."""
    leaves = filter(is_inexact, jax.tree.leaves(trees, _is_sealed))
    return jax.dtypes.canonicalize_dtype(complex if any(map(np.iscomplexobj, leaves)) else float)


def widened(tree: Any) -> Any:
    """Arguments in the working precision, as JAX arrays."""

    def convert(x: Any) -> Any:
        if not isinstance(x, ARRAYS) or not is_inexact(x):
            return x
        dtype = jax.dtypes.canonicalize_dtype(wider(x.dtype))
        return x if isinstance(x, jax.Array) and x.dtype == dtype else jnp.asarray(anew(x), dtype)

    return jax.tree.map(convert, tree)


def cast(tree: Any, dtype: Any) -> Any:
    """The tree with every floating-point leaf in `dtype`."""
    convert = lambda x: xp.asarray(anew(x), dtype) if is_inexact(x) else x
    return jax.tree.map(convert, tree, is_leaf=_is_sealed)


def arrays_of(tree: Any) -> tuple[list[Any], Callable[..., Any]]:
    """A pytree's arrays, and what builds it again around others in their places."""
    leaves, structure = jax.tree.flatten(tree)
    others = {i: x for i, x in enumerate(leaves) if not isinstance(x, ARRAYS)}
    places = range(len(leaves))

    def rebuilt(arrays: Sequence[Any], blank: bool = False) -> Any:
        """If `blank`, with None for its other leaves."""
        given, rest = iter(arrays), dict.fromkeys(others) if blank else others
        return jax.tree.unflatten(
            structure, [rest[i] if i in rest else next(given) for i in places]
        )

    return [x for x in leaves if isinstance(x, ARRAYS)], rebuilt


def to_host(tree: Any, widened: bool = False) -> Any:
    """NumPy arrays in place of JAX's, but for random keys; if `widened`, in working precision."""
    real, circular = map(jax.dtypes.canonicalize_dtype, (float, complex))

    def convert(x: Any) -> Any:
        if widened and is_inexact(x):
            return np.asarray(x, circular if np.iscomplexobj(x) else real)
        if isinstance(x, jax.Array) and not is_key(x):
            return np.asarray(x)
        return x

    return jax.tree.map(convert, tree)


def shapes_of(tree: Any) -> Any:
    """The shape and type of each leaf."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)
