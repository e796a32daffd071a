"""Turn what users hand in into arrays, or say why that cannot be done."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimax._checks.conversion import described, to_numpy, to_seconds
from estimax._jax.meshes import unplaced
from estimax._jax.namespace import is_host, xp
from estimax._jax.precision import note_rounding
from estimax._jax.residence import is_found, is_resident, where_it_lies
from estimax._jax.trees import anew, frozen, is_inexact, is_key, is_traced
from estimax._types import Data, Key

_LONG = 2**14  # values
THREEFRY = "threefry2x32"


def first_position(mask: Any) -> str:
    """Words for where a concrete mask is first true."""
    index = [int(i) for i in np.argwhere(mask)[0]]
    return f" at index {index[0] if len(index) == 1 else tuple(index)}" if index else ""


def checked(
    name: str,
    value: Data,
    *,
    missing: bool = False,
    allow_complex: bool = False,
    infinite: bool = False,
) -> Any:
    """Floating-point numbers, left where they are: in a JAX array, NumPy or a Python float.

    `missing` allows NaN, and `infinite` infinities. Nothing is rounded.
    """
    if is_traced(value):
        array: Any = value if isinstance(value, Array) else unplaced(jnp.asarray, value)
        array = array if is_inexact(array) else array.astype(float)
    elif is_resident(value):
        kind = np.promote_types(value.dtype, np.float32) if is_inexact(value) else float
        array = where_it_lies(lambda x: xp.asarray(x, jax.dtypes.canonicalize_dtype(kind)), value)
        refused = lambda x: (xp.isinf(x) & (not infinite)) | (xp.isnan(x) & (not missing))
        if is_found(refused, array):  # only a refusal fetches it, to say where
            _refuse_non_finite(name, np.asarray(array), missing, infinite)
    else:
        host = to_numpy(name, value)
        array = host.astype(float) if host.dtype.kind in "biu" else anew(host)
        if not np.isfinite(array).all():
            _refuse_non_finite(name, array, missing, infinite)
        if type(value) in (int, float):
            return float(value)
        if isinstance(value, Array) and value.dtype == array.dtype and array.itemsize >= 4:
            array = value
    if array.dtype.kind == "c" and not allow_complex:
        raise ValueError(
            f"{name} is complex, but real values are expected here. "
            "Stack the real and imaginary parts as separate entries."
        )
    array = array if array.dtype.itemsize >= 4 else array.astype(np.float32)
    if array.ndim > 1 and not missing:  # a matrix, and no data
        note_rounding(array)
    return array


def stored(x: Any) -> Array:
    """What `checked` gave, as an array that the user cannot alter."""
    if is_host():
        return xp.asarray(x)
    return x if isinstance(x, Array) else frozen(x)


def as_array(name: str, value: Data, **options: bool) -> Array:
    """A floating-point array. The options are those of `checked`."""
    return stored(checked(name, value, **options))


def reshaped(x: Any, shape: tuple[int, ...]) -> Any:
    """What `checked` gave, reshaped or if a scalar repeated, by NumPy wherever that can be."""
    if np.shape(x) == shape:
        return x
    if is_traced(x):
        return jnp.broadcast_to(x, shape) if x.ndim == 0 else x.reshape(shape)
    if is_resident(x):
        return where_it_lies(lambda x: x.reshape(shape), x)
    x = np.asarray(x)
    return np.broadcast_to(x, shape) if x.ndim == 0 else x.reshape(shape)


def _refuse_non_finite(name: str, exact: np.ndarray, missing: bool, infinite: bool) -> None:
    if not infinite and np.isinf(exact).any():
        hint = " Use NaN for a missing value." if missing else ""
        where = first_position(np.isinf(exact))
        raise ValueError(f"{name} is infinite{where}; expected finite values.{hint}")
    if not missing and np.isnan(exact).any():
        raise ValueError(f"{name} is NaN{first_position(np.isnan(exact))}; expected numbers.")


def as_data(name: str, value: Data, *, allow_complex: bool = False) -> Array:
    """Observations: not empty, finite or NaN. Those that came from the host stay there."""
    array = checked(name, value, missing=True, allow_complex=allow_complex)
    array = stored(array) if type(array) is float else array
    if array.size == 0:
        raise ValueError(f"{name} is empty (shape {array.shape}); expected at least one value.")
    return array


def as_duration(name: str, value: Data) -> Any:
    """What `checked` gives, in seconds, from numbers or from any library's durations."""
    as_it_is = is_traced(value) or isinstance(value, float | int | Array)
    return checked(name, value if as_it_is else to_seconds(name, value, False))


def refuse_size(like: Any) -> None:
    """A length or a shape given as `like` would pass for a very short data set."""
    sizes = like if isinstance(like, tuple) else (like,)
    if 0 < len(sizes) <= 3 and all(isinstance(n, int | np.integer) and n > 0 for n in sizes):
        raise ValueError(
            f"like is {like!r}, which looks like a size; expected data, such as np.zeros({like!r})."
        )


def as_key(key: Any) -> Key:
    """A JAX random key."""
    raw = getattr(key, "dtype", None) == np.uint32 and key.ndim == 1
    if not raw and not (isinstance(key, Array) and is_key(key)):
        raise ValueError(f"key must be a JAX random key such as jax.random.key(0); got {key!r}.")
    return key


def is_threefry(key: Key) -> bool:
    return key.dtype.name == "key<fry>"


def as_threefry(key: Key) -> Key:
    """A key of the kind whose draws under `vmap` do not depend on the rest of the batch."""
    if not is_key(key):
        key = jax.random.wrap_key_data(key)
    if is_threefry(key):
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl=THREEFRY)


def as_count(name: str, value: Any, least: int = 1) -> int:
    """A size that is known at trace time."""
    if is_traced(value) or not np.issubdtype(np.asarray(value).dtype, np.integer) or np.ndim(value):
        raise ValueError(f"{name} must be an integer that is known at trace time; got {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}; got {value}.")
    return int(value)


def as_probability(name: str, value: Any) -> Any:
    """A number strictly between zero and one."""
    if not is_traced(value) and not np.all((np.asarray(value) > 0) & (np.asarray(value) < 1)):
        raise ValueError(f"{name} must lie strictly between 0 and 1, such as 0.95; got {value}.")
    return value


def one_of(name: str, value: Any, options: tuple[str, ...]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return value


def expect(name: str, value: Any, kind: type | tuple[type, ...], wanted: str) -> None:
    """Refuse an argument of the wrong type, as when two are swapped."""
    if not isinstance(value, kind):
        hint = " Pass its .model." if isinstance(getattr(value, "model", None), kind) else ""
        raise ValueError(f"{name} must be {wanted}; got {described(value)}.{hint}")


def expect_function(name: str, value: Any, wanted: str) -> None:
    """Refuse an argument that cannot be called."""
    if not callable(value):
        raise ValueError(f"{name} must be a function {wanted}; got {described(value)}.")


def expect_shape(name: str, array: Array, *shapes: tuple[int, ...], why: str = "") -> None:
    """Refuse an array that has none of these shapes."""
    if np.shape(array) not in shapes:
        wanted = " or ".join(dict.fromkeys(str(shape) for shape in shapes))
        raise ValueError(f"{name} has shape {np.shape(array)}; expected {wanted}{why}.")


def all_finite(*trees: Any) -> Any:
    """Whether no entry of any leaf is NaN or infinite."""
    flags = (xp.isfinite(x).all() for x in jax.tree.leaves(trees))
    return functools.reduce(operator.and_, flags, np.True_)


def has_infinity(x: Array) -> Array:
    """`isinf(x).any()`, for long data in a slower form for which XLA allocates no mask."""
    return xp.isinf(x.ravel()[xp.argmax(xp.isinf(x))]) if x.size > _LONG else xp.isinf(x).any()
