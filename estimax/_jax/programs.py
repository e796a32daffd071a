"""The two drivers of an algorithm, and the bounded store of compiled programs.

Under a transformation an algorithm is one pure program. Called bare, the same source runs in
stages on the host: `xp` is NumPy, branches and searches are Python's, and only the functions
marked `compiled` that it actually reaches are compiled.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from estimax._jax.boundary import in_float64, is_outermost
from estimax._jax.context import now
from estimax._jax.meshes import unplaced
from estimax._jax.namespace import is_host, on_host, thrifty
from estimax._jax.precision import present
from estimax._jax.residence import is_off_host
from estimax._jax.trees import ARRAYS, anew, cast, to_host, widened

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Each program holds several memory maps, of which Linux allows a process about 65,000.
MOST_PROGRAMS = 256
# JAX 0.10 still has XLA's older CPU code generator, which compiles our loops in half the time and
# runs them as fast. Its library fusions can give wrong sums. Only an outermost program has a say.
_FOR_0_10 = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}
OPTIONS: dict[str, Any] = _FOR_0_10 if jax.__version_info__ < (0, 11) else {}
# Not optimising saves a third or more of what is left, and slows a tiny loop up to threefold.
_HASTY_OPTIONS = OPTIONS | {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",  # what it moves needs a kernel
}
_SMALL = 2**13  # values in an array that even unoptimised code gets through in microseconds
_DYNAMIC = (*ARRAYS, float, complex)


def cache_on_disk(folder: str | os.PathLike[str] = "~/.cache/estimax") -> None:
    """Keep compiled programs in `folder`, so that later processes need not compile them.

    This turns on JAX's own persistent cache, for every program of this process, however quick
    to compile. Whoever can write to the folder can run code in the process, so keep it private.
    """
    from jax.experimental.compilation_cache import compilation_cache

    path = os.path.abspath(os.path.expanduser(folder))
    try:
        os.makedirs(path, mode=0o700, exist_ok=True)
    except OSError as error:
        raise ValueError(f"folder {path!r} cannot hold the cache: {error.strerror}.") from error
    jax.config.update("jax_compilation_cache_dir", path)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    compilation_cache.reset_cache()  # JAX otherwise decides once, at its first compilation


def is_bare(tree: Any = None) -> bool:
    """Whether this call is under no transformation, with arrays that the host should handle."""
    if is_host():
        return True
    if not is_outermost():
        return False
    arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]
    return not is_off_host(arrays) and all(len(x.devices()) == 1 for x in arrays)


@functools.lru_cache(MOST_PROGRAMS)
def _program(
    function: Callable[..., Any],
    structure: Any,
    signature: tuple[Any, ...],
    options: tuple[tuple[str, Any], ...] | None,
    _manner: tuple[Any, ...],
) -> Any:
    """`signature` has a shape for each array, and (type, value) for each other leaf. A part of
    another program has no `options`."""

    def flat(*arrays: Any) -> Any:
        given = iter(widened(arrays))
        leaves = [next(given) if kind is None else value for kind, value in signature]
        return unplaced(function, *structure.unflatten(leaves))

    flat.__name__ = function.__name__.lstrip("_")
    return jax.jit(flat, compiler_options=None if options is None else dict(options))


def prepared(
    function: Callable[..., Any], args: tuple[Any, ...], options: dict[str, Any] = OPTIONS
) -> tuple[Any, list[Any]]:
    """The program for these arguments, and the arrays that it takes."""
    structure: Any
    leaves, structure = jax.tree.flatten(args)
    arrays: list[Any] = []
    signature: list[tuple[Any, Any]] = []
    for x in leaves:
        if isinstance(x, _DYNAMIC):
            arrays.append(anew(x))
            signature.append((None, getattr(x, "shape", ())))
        else:
            signature.append((type(x), x))
    chosen = tuple(options.items()) if is_outermost() else None
    manner = *map(bool, present()), now().laid_out  # what a trace depends on, unknown to JAX
    return _program(function, structure, tuple(signature), chosen, manner), arrays


def _run(function: Callable[..., Any], args: tuple[Any, ...], *options: dict[str, Any]) -> Any:
    program, arrays = prepared(function, args, *options)
    return program(*arrays)


def _from_host(function: Callable[..., Any], args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    with on_host(False):
        return to_host(_run(function, args, options))


def compiled(function: _Function) -> _Function:
    """Like `jax.jit`, for a module-level function. On the host it takes and gives NumPy arrays.

    Leaves that are not arrays or floats, such as words, counts and our own functions, are static.
    A user's function must come as a `Traced`.
    """

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return _from_host(function, args, OPTIONS) if is_host() else _run(function, args)

    return call  # type: ignore[return-value]


def compiled_hastily(function: _Function) -> _Function:
    """`compiled_on_host`, for a function with no long loop. Small arguments make it `thrifty`."""

    @functools.wraps(function)
    def quickly_traced(*args: Any) -> Any:
        with thrifty(True):
            return function(*args)

    careful = compiled_on_host(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        small = is_host() and all(np.size(x) <= _SMALL for x in jax.tree.leaves(args))
        return hastily(quickly_traced, *args) if small else careful(*args)

    return call  # type: ignore[return-value]


def hastily(function: Callable[..., Any], *args: Any) -> Any:
    """From the host, run a function that has too little to do for optimising it to pay."""
    return _from_host(function, args, _HASTY_OPTIONS)


def compiled_on_host(function: _Function) -> _Function:
    """`compiled` on the host. Within a program it is a plain call, which may take closures too."""
    program = compiled(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return (program if is_host() else function)(*args)

    return call  # type: ignore[return-value]


def _run_on_host(function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    with on_host():
        return function(*to_host(args, widened=True))


def staged(function: _Function) -> _Function:
    """The core of an estimator: run on the host if the call is bare, else as one program."""

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if is_host():
            return function(*args)
        return _run_on_host(function, args) if is_bare(args) else _run(function, args)

    return call  # type: ignore[return-value]


def settled(tree: Any, dtype: Any) -> Any:
    """The tree in this precision, by NumPy if the call is bare, so that nothing is compiled."""
    if not is_bare(tree):
        return cast(tree, dtype)
    with on_host():
        return cast(to_host(tree), dtype)


def folded(function: _Function) -> _Function:
    """Array arithmetic that NumPy does whenever its arguments are known, within a trace too.

    The function must reach nothing that is `compiled`. It works in float64, in or out of a call.
    """

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if is_host():
            return function(*args)
        if is_off_host(args):
            return in_float64(lambda: unplaced(function, *widened(args)), args)
        return in_float64(lambda: _run_on_host(function, args), args, known=True)

    return call  # type: ignore[return-value]
