"""`xp`: the array library of the driver that is running.

Algorithms are written once against `xp`. It is `jax.numpy`, except within `on_host`, where it is
NumPy with JAX's default types. There an operation costs microseconds and compiles nothing.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from estimax._jax.context import changed, now
from estimax._jax.precision import narrower


def is_host() -> bool:
    """Whether arrays are NumPy's, so that their values may steer Python."""
    return now().host


def is_certain(test: Callable[[], Any]) -> bool:
    """Whether something is known to hold, so that a shortcut is safe. No program knows."""
    return now().host and bool(test())


def sized(by_data: Callable[[], Any], fixed: int) -> int:
    """A size that follows the data where they are known. A program's is fixed."""
    return int(by_data()) if now().host else fixed


def by_driver(on_the_host: Any, in_a_program: Any) -> Any:
    """One of two ways to the same end. A test lists the few algorithms that have two."""
    return on_the_host if now().host else in_a_program


@contextlib.contextmanager
def on_host(host: bool = True) -> Iterator[None]:
    """Make `xp` NumPy, or JAX again. As in JAX, overflow and NaN are values and not warnings."""
    with changed(host=host), np.errstate(all="ignore" if host else None):
        yield


def is_thrifty() -> bool:
    """Whether what is being traced should be quick to compile, even if it then runs slower."""
    return now().thrifty


@contextlib.contextmanager
def thrifty(wanted: bool) -> Iterator[None]:
    """Trace for someone who is waiting for their first answer.

    Each `jax.numpy` function is itself jitted, and tracing it as such takes twice as long.
    """
    with changed(thrifty=wanted), jax.disable_jit(wanted):
        yield


def _with_default_type(create: Callable[..., Any]) -> Callable[..., Any]:
    def canonical(*args: Any, **options: Any) -> np.ndarray:
        made = create(*args, **options)
        return made.astype(jax.dtypes.canonicalize_dtype(made.dtype), copy=False)

    return canonical


def _where(condition: Any, x: Any, y: Any) -> Any:
    """Two Python numbers give the narrowest type, so that they never widen what they meet."""
    if type(condition) is np.bool_ and type(x) is type(y) and isinstance(x, np.generic):
        return x if condition else y  # ten times quicker, and searches are full of these
    if type(x) in (int, float) and type(y) in (int, float):
        x = np.int8(x) if type(x) is type(y) is int else np.float32(x)
    return np.where(condition, x, y)


def _to_single(x: Any) -> Any:
    """The nearest float32, in the type of x. XLA may drop a conversion there and back."""
    rounded = functools.partial(lax.reduce_precision, exponent_bits=8, mantissa_bits=23)
    return lax.complex(rounded(x.real), rounded(x.imag)) if jnp.iscomplexobj(x) else rounded(x)


_CREATORS = ("arange", "array", "asarray", "eye", "full", "ones", "zeros")
_HOST = (
    vars(np)
    | {name: _with_default_type(getattr(np, name)) for name in _CREATORS}
    | {
        "fft": np.fft,
        "finfo": jnp.finfo,
        "rsqrt": lambda x: 1 / np.sqrt(x),
        "stop_gradient": lambda tree: tree,
        "to_single": lambda x: x.astype(narrower(x.dtype)).astype(x.dtype),
        "where": _where,
    }
)
_TRACED = vars(jnp) | {
    # GPUs otherwise round the factors of a product to TF32.
    "convolve": functools.partial(jnp.convolve, precision=lax.Precision.HIGHEST),
    "einsum": functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST),
    "matmul": functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST),
    "rsqrt": lax.rsqrt,
    "stop_gradient": lax.stop_gradient,
    "to_single": _to_single,
}


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        try:
            return (_HOST if now().host else _TRACED)[name]
        except KeyError:
            return object.__getattribute__(self, name)


xp: Any = _Namespace()
