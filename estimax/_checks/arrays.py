"""Turn what users hand in into JAX arrays, or say why that cannot be done."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimax._checks.conversion import described, to_numpy, to_seconds
from estimax._checks.warning import EstimationWarning as EstimationWarning  # pickles name it here
from estimax._checks.warning import warn
from estimax._jax.meshes import at_once, unplaced
from estimax._jax.namespace import is_host, is_wide, xp
from estimax._jax.residence import is_found, is_resident, sample_of, where_it_lies
from estimax._jax.transfer import move
from estimax._jax.trees import common_dtype, is_inexact, is_traced, is_weak, narrower
from estimax._types import Data, Key

_MOST_ROUNDING = 0.01  # of a series' variation; more would show in an estimate of its noise
_LOST = 25  # steps of this many units in the last place are rounded by that share of themselves
_NARROW = 1e-2  # values that span more of their size than this are close only by being many
_FEWEST_TO_JUDGE, _MANY_VALUES = 8, 32
_LONG = 2**14  # values
_SHARE = 64  # one part in this many of a long array is looked at first
THREEFRY = "threefry2x32"


def first_position(mask: Any) -> str:
    """Words for where a concrete mask is first true."""
    index = [int(i) for i in np.argwhere(mask)[0]]
    return f" at index {index[0] if len(index) == 1 else tuple(index)}" if index else ""


def _warn_if_rounded(name: str, exact: np.ndarray, rounded: np.ndarray) -> None:
    if exact.ndim == 0 or len(exact) < 2:
        return
    with np.errstate(all="ignore"):
        known = lambda x: np.where(np.isfinite(x), np.abs(x), 0).sum(0)
        if exact.size > _LONG:  # a share of its rows usually has more variation than could be lost
            limits, peak = np.finfo(rounded.dtype), np.fmax.reduce(np.abs(rounded), 0)
            most = len(exact) * (float(limits.eps) * peak.astype(float) + float(limits.tiny))
            least = known(np.diff(exact[: len(exact) // _SHARE], axis=0))
            unsure = ~(most < _MOST_ROUNDING * least)
            exact, rounded = exact[:, unsure], rounded[:, unsure]
        variation = known(np.diff(exact, axis=0))
        varies = variation > 1e-13 * known(exact)
        lost = varies & (known(exact - rounded) > _MOST_ROUNDING * variation)
    if lost.any():
        _warn_of_loss(name)


def _warn_of_loss(name: str) -> None:
    warn(
        f"{name} loses its variation in float32. Subtract its offset first, or call "
        'jax.config.update("jax_enable_x64", True) before creating any array.'
    )


@np.errstate(all="ignore")
def warn_if_coarse(name: str, x: Any) -> None:
    """The same for an array that JAX has already rounded, judged by the grid that it lies on."""
    if is_traced(x) or x.dtype != np.float32 or x.size < _FEWEST_TO_JUDGE:
        return
    values = sample_of(x).ravel()
    if not (np.ptp(values) < _LOST * np.spacing(np.abs(values).max()) * len(values)):
        return
    distinct = np.unique(values)
    grid = np.spacing(np.abs(distinct).max())
    # A few values in no order are one value with its rounding, such as a grid's steps. And
    # numbers that never use their last bit, such as whole days, were not rounded.
    ordered = (np.diff(values) >= 0).all() or (np.diff(values) <= 0).all()
    if len(distinct) > (2 if ordered else _MANY_VALUES) and (distinct % (2 * grid)).any():
        dense = np.ptp(distinct) < _LOST * grid * (len(distinct) - 1)
        if dense and np.ptp(distinct) < _NARROW * np.abs(distinct).max():
            _warn_of_loss(name)


@np.errstate(over="ignore")
def _as_type(x: np.ndarray, dtype: Any) -> np.ndarray:
    return x.astype(dtype, copy=False)


def _canonical(x: np.ndarray) -> np.ndarray:
    # JAX remembers the precision in which it first saw an array, but a view is new to it.
    return _as_type(x.view() if is_wide() else x, jax.dtypes.canonicalize_dtype(x.dtype))


def checked(
    name: str,
    value: Data,
    *,
    missing: bool = False,
    allow_complex: bool = False,
    infinite: bool = False,
    measured: bool = False,
    series: bool = True,
) -> Any:
    """Floating-point numbers, left where they are: in a JAX array, NumPy or a Python float.

    `missing` allows NaN, and `infinite` infinities. Both `missing` and `measured` mark values
    whose variation matters, and warn if float32 would lose it, unless they are no `series`.
    """
    if is_traced(value):
        array: Any = value if isinstance(value, Array) else unplaced(jnp.asarray, value)
        array = array if is_inexact(array) else array.astype(float)
    elif is_resident(value):
        kind = np.promote_types(value.dtype, np.float32) if is_inexact(value) else float
        array = where_it_lies(lambda x: xp.asarray(x, jax.dtypes.canonicalize_dtype(kind)), value)
        refused = lambda x: (xp.isinf(x) & (not infinite)) | (xp.isnan(x) & (not missing))
        if is_found(refused, array):  # only a refusal fetches it, to say where
            _refuse_non_finite(name, host := np.asarray(array), host, missing, infinite)
    else:
        host = to_numpy(name, value)
        exact = host.astype(float) if host.dtype.kind in "biu" else host
        array = _canonical(exact)
        # Results must fit the caller's type.
        rounded = _as_type(array, narrower(array.dtype)) if is_wide() else array
        if not np.isfinite(rounded).all():
            _refuse_non_finite(name, exact, rounded, missing, infinite)
        if rounded.dtype != exact.dtype and series and (missing or measured):
            _warn_if_rounded(name, exact, rounded)
        if type(value) in (int, float):
            return float(value)
        if isinstance(value, Array) and value.dtype == array.dtype and array.itemsize >= 4:
            array = value
    if array.dtype.kind == "c" and not allow_complex:
        raise ValueError(
            f"{name} is complex, but real values are expected here. "
            "Stack the real and imaginary parts as separate entries."
        )
    return array if array.dtype.itemsize >= 4 else array.astype(np.float32)


def stored(x: Any) -> Array:
    """What `checked` gave, as an array of the running driver that the user cannot alter."""
    if is_host():
        return xp.asarray(x)
    if isinstance(x, Array):
        return x
    # Python numbers stay weakly typed, so that they take the precision of the data.
    return move(x if type(x) is float else np.array(x))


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
    if is_weak(x) and common_dtype() == np.float64 and not is_host():  # only JAX has weak arrays
        return at_once(jnp.reshape if np.ndim(x) else jnp.broadcast_to, x, shape)
    x = np.asarray(x, common_dtype(x))
    return np.broadcast_to(x, shape) if x.ndim == 0 else x.reshape(shape)


def _refuse_non_finite(
    name: str, exact: np.ndarray, rounded: np.ndarray, missing: bool, infinite: bool
) -> None:
    if (overflow := np.isinf(rounded) & np.isfinite(exact)).any():
        raise ValueError(
            f"{name} is too large for float32{first_position(overflow)}; rescale it, or call "
            'jax.config.update("jax_enable_x64", True).'
        )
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
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not typed and not (dtype == np.uint32 and key.ndim == 1):
        raise ValueError(f"key must be a JAX random key such as jax.random.key(0); got {key!r}.")
    return key


def is_threefry(key: Key) -> bool:
    return key.dtype.name == "key<fry>"


def as_threefry(key: Key) -> Key:
    """A key of the kind whose draws under `vmap` do not depend on the rest of the batch."""
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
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
