"""Checks on the arguments of a state-space model. Arrays stay where they are until `store`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from estimax._checks.arrays import as_data, checked, expect_shape, one_of, reshaped, stored
from estimax._checks.covariance import checked_covariance
from estimax._jax.trees import is_traced
from estimax._types import Data

RANKS = {"F": 2, "Q": 2, "G": 2, "B": 2, "u": 1, "H": 2, "R": 2, "d": 1, "s": 1}
"""The rank of each field when it is constant; one more makes it per step."""

TRANSITION = ("F", "Q", "G", "B", "u")


def as_matrix(name: str, value: Data, rows: int | None, columns: int | None) -> Array:
    """A matrix or a stack of them. A vector lies along the side whose length is known."""
    given = checked(name, value)
    size = np.size(given)
    lone = (1, size) if rows is None else (size, 1)
    matrix = reshaped(given, lone) if np.ndim(given) < 2 and size else given
    wanted = zip((rows, columns), matrix.shape[-2:], strict=False)
    if (
        matrix.ndim not in (2, 3)
        or 0 in matrix.shape[-2:]
        or any(w not in (None, s) for w, s in wanted)
    ):
        sides = f"{rows or 'm'}, {columns or 'k'}"
        raise ValueError(
            f"{name} has shape {np.shape(given)}; with {rows or columns} states, expected "
            f"({sides}), or (T, {sides}) for one matrix per step."
        )
    return matrix


def as_transition(value: Data, name: str = "F") -> Array:
    """A square matrix or a stack of them."""
    F = checked(name, value)
    if np.shape(F) in ((), (1,)):
        return reshaped(F, (1, 1))
    if F.ndim not in (2, 3) or F.shape[-1] != F.shape[-2] or F.shape[-1] == 0:
        raise ValueError(
            f"{name} has shape {F.shape}; expected a scalar, a square (n, n) matrix, or (T, n, n) "
            "for one matrix per step."
        )
    return F


def as_signal(name: str, value: Data, width: int) -> Array:
    """A constant vector, or one for each step. A single channel may leave out its axis."""
    signal = checked(name, value)
    if np.ndim(signal) == 0:
        return reshaped(signal, (width,))
    if signal.ndim == 1 and width == 1 and len(signal) != 1:
        return reshaped(signal, (len(signal), 1))
    if signal.ndim > 2 or signal.shape[-1] != width:
        raise ValueError(
            f"{name} has shape {signal.shape}; expected ({width},), or (T, {width}) for one row "
            "per step."
        )
    return signal


def swapped(fields: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any] | None:
    """New constant NumPy fields in the shapes of the old, after which nothing else need be checked
    again. None for any other changes."""
    new = {}
    for name, x in changes.items():
        if type(x) is not np.ndarray or x.ndim != RANKS.get(name):
            return None
        if x.shape != getattr(fields.get(name), "shape", None):
            return None
        new[name] = stored((checked_covariance if name in ("Q", "R") else checked)(name, x))
    return new


def as_start(
    m0: Data, P0: Any, diffuse: Any, n: int
) -> tuple[Array, Array | None, tuple[bool, ...]]:
    """The first state's mean, its covariance (None if named by a word), and its diffuse flags."""
    mean = checked("m0", 0.0 if m0 is None else m0)
    if np.shape(mean) not in ((), (n,)):
        raise ValueError(f"m0 has shape {mean.shape}; expected ({n},), one mean for each state.")
    if isinstance(P0, str):
        one_of("P0", P0, ("diffuse", "stationary"))
    all_diffuse = isinstance(P0, str) and P0 == "diffuse"
    flags = np.full(n, all_diffuse)
    if diffuse is not None:
        if (
            is_traced(diffuse)
            or (flags := np.asarray(diffuse)).dtype != bool
            or flags.shape != (n,)
        ):
            raise ValueError(f"diffuse must be {n} booleans known at trace time; got {diffuse!r}.")
        if all_diffuse and not flags.all():
            raise ValueError(
                'P0 must be a covariance or "stationary" for the states that are not diffuse.'
            )
    cov = None if isinstance(P0, str) else checked_covariance("P0", P0, n)
    return reshaped(mean, (n,)), cov, tuple(map(bool, flags))


def as_labels(tied: Any, size: int) -> tuple[int, ...]:
    """Group numbers from 0, in order of first appearance."""
    if is_traced(tied) or np.shape(tied) != (size,):
        raise ValueError(f"tied must be {size} labels, one for each entry of w; got {tied!r}.")
    labels = np.asarray(tied).tolist()
    return tuple(map(list(dict.fromkeys(labels)).index, labels))


def as_observations(name: str, value: Data, channels: int) -> Array:
    """Data of shape (T, m)."""
    y = as_data(name, value)
    if not (y.ndim == 1 and channels == 1) and y.shape[1:] != (channels,):
        alone = " or (T,)" if channels == 1 else ""
        raise ValueError(
            f"{name} has shape {y.shape}; the model has {channels} channel(s), so expected "
            f"(T, {channels}){alone}. For a batch of series, use jax.vmap."
        )
    return y


def check_lengths(per_step: dict[str, int], T: int, need: str, future: int | None = None) -> None:
    """Refuse a per-step field that does not cover T observations.

    Steps that come from time stamps may cover up to `future` more, and their last is no true one.
    """
    if future is not None and (stamps := per_step.get("F", T)) < T:
        raise ValueError(
            f"The model has {stamps} time stamps, but {need} has {T} steps. Give a stamp for each; "
            "for a forecast, build the model with future=, the time stamps to come."
        )
    for name, length in per_step.items():
        allowed = (T, T - 1) if name in TRANSITION else (T,)
        if length not in allowed and not (name in TRANSITION and T < length <= T + (future or 0)):
            raise ValueError(
                f"{name} has {length} steps, but {need} has {T}; expected "
                f"{' or '.join(map(str, allowed))}."
            )


def implied_length(per_step: dict[str, int], future: int = 0) -> int | None:
    """The number of observations that per-step fields imply, taking T transitions if in doubt."""
    observing = [length for name, length in per_step.items() if name not in TRANSITION]
    return max(observing or [length - future for length in per_step.values()], default=None)


def as_inputs(name: str, value: Data) -> Array | None:
    if value is None:
        return None
    inputs = checked(name, value)
    if np.ndim(inputs) not in (1, 2) or inputs.size == 0:
        raise ValueError(f"{name} has shape {np.shape(inputs)}; expected (T,) or (T, k).")
    return inputs


def is_diagonal(cov: Array) -> Any:
    """Whether a covariance, or a stack of them, has no correlations."""
    if cov.ndim < 2:
        return np.True_
    return ((cov == 0) | np.eye(cov.shape[-1], dtype=bool)[(None,) * (cov.ndim - 2)]).all()


def as_dof(value: Data, R: Any, channels: int) -> Array | None:
    """Degrees of freedom, for all the channels or for each."""
    if value is None:
        return None
    dof = checked("dof", value, infinite=True)
    expect_shape("dof", dof, (), (channels,), why=", one for each channel")
    if not is_traced(dof) and (np.asarray(dof) <= 0).any():
        raise ValueError(f"dof must be positive, or infinite for Gaussian noise; got {value}.")
    if not is_traced(R) and not is_diagonal(np.asarray(R)):  # type: ignore[arg-type]
        raise ValueError(
            "R has correlations, but dof makes each channel Student-t on its own. Whiten y and the "
            "measurement by R's Cholesky factor first."
        )
    return stored(dof)


def as_indices(name: str, value: Sequence[int], size: int) -> tuple[int, ...]:
    indices = np.atleast_1d(value)
    if indices.size and (
        indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= size
    ):
        raise ValueError(f"{name} must be indices from 0 to {size - 1}; got {value!r}.")
    return tuple(map(int, indices))
