"""Reading saved results and models."""

import contextlib
import pickle
from pathlib import Path
from typing import IO, Any

import equinox as eqx
import jax
import numpy as np

from estimax._jax.boundary import as_numpy, has_jax_arrays
from estimax._jax.precision import wider
from estimax._jax.trees import is_key


def load(file: str | Path | IO[bytes], like: Any = None) -> Any:
    """Open what any release saved, in either precision, without rounding it.

    Args:
        file: Written by `equinox.tree_serialise_leaves`, or by `pickle`.
        like: For Equinox's files, an object of the same structure, which gives any functions.
            Without it the file is unpickled, which can run code: open only what you trust.

    Returns:
        It, with NumPy arrays in float64; or with JAX's, if `like` has those and they can hold it.
    """
    if like is None:
        return _unpickled(file)
    held = True

    def blank(x: Any) -> Any:
        is_numbers = hasattr(x, "shape") and not is_key(x)
        return np.zeros(x.shape, wider(x.dtype)) if is_numbers else x

    def read(stream: IO[bytes], leaf: Any) -> Any:
        nonlocal held
        if not isinstance(leaf, np.ndarray):
            return eqx.default_deserialise_filter_spec(stream, leaf)
        saved = np.load(stream)
        if saved.dtype.kind != leaf.dtype.kind:
            raise ValueError(f"file holds {saved.dtype} where like has {leaf.dtype}.")
        held &= saved.dtype.kind not in "fc" or saved.dtype == jax.dtypes.canonicalize_dtype(
            saved.dtype
        )
        return saved.astype(leaf.dtype)

    loaded = eqx.tree_deserialise_leaves(file, jax.tree.map(blank, like), read)
    if held and has_jax_arrays(like):
        return jax.tree.map(lambda x: jax.device_put(x) if eqx.is_array(x) else x, loaded)
    return as_numpy(loaded)


class _Unpickler(pickle.Unpickler):
    """It gives NumPy arrays for JAX's, which JAX's defaults would round as they are read."""

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if not (module.startswith("jax.") and name == "_reconstruct_array"):
            return found
        return lambda *state: as_numpy(x) if has_jax_arrays(x := found(*state)) else x


def _unpickled(file: str | Path | IO[bytes]) -> Any:
    opened = open(file, "rb") if isinstance(file, str | Path) else contextlib.nullcontext(file)  # noqa: SIM115
    with opened as stream, jax.enable_x64(True):
        try:
            return _Unpickler(stream).load()
        except pickle.UnpicklingError as error:
            raise ValueError(
                f"file is no pickle ({error}) If Equinox wrote it, like is needed: an object of "
                "the same structure."
            ) from error
