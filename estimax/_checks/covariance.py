"""Is this a covariance? The tests are on correlations, so units do not matter."""

from typing import Any

import numpy as np
from jax import Array

from estimax._checks.arrays import checked, first_position, stored
from estimax._jax.namespace import xp
from estimax._jax.programs import compiled
from estimax._jax.residence import is_resident, where_it_lies
from estimax._jax.trees import is_traced
from estimax._linalg.factor import cholesky
from estimax._linalg.small import adjoint, diagonal, eps, eye, or_one
from estimax._types import Data, Flag

# How much asymmetry, and how negative an eigenvalue, rounding can explain. Whatever its type, a
# matrix may have been through float32, or typed to seven digits.
_SKEW, _NEGATIVE = (float(np.finfo(np.float32).eps) ** power for power in (1 / 2, 2 / 3))
_WRITTEN_OUT = 8


def as_covariance(name: str, value: Data, size: int | None = None, **options: bool) -> Array:
    """`checked_covariance`, as an array."""
    return stored(checked_covariance(name, value, size, **options))


def checked_covariance(
    name: str,
    value: Data,
    size: int | None = None,
    *,
    per_step: bool = False,
    definite: bool = False,
    allow_complex: bool = False,
) -> Any:
    """A variance, a vector of variances or a matrix; with `per_step`, also a stack of matrices."""
    if type(value) is float and 0 < value < np.inf:
        return value
    cov = checked(name, value, allow_complex=allow_complex)
    sides = set(np.shape(cov)[-2:])
    if np.ndim(cov) > 2 + per_step or len(sides) > 1 or (size is not None and sides - {size}):
        n = "n" if size is None else size
        stack = f", or (T, {n}, {n}) for one matrix per step" if per_step else ""
        raise ValueError(
            f"{name} has shape {cov.shape}; expected a scalar, ({n},) variances or a "
            f"({n}, {n}) matrix{stack}."
        )
    test = lambda cov: _is_valid(cov, definite)
    if not is_traced(cov) and not (is_resident(cov) and where_it_lies(test, cov)):
        _refuse_invalid(name, np.asarray(cov), definite)
    return cov


def _refuse_invalid(name: str, cov: np.ndarray, definite: bool) -> None:
    variances = cov if cov.ndim < 2 else np.diagonal(cov, axis1=-2, axis2=-1)
    if cov.dtype.kind == "c" and (np.abs(variances.imag) > _SKEW * np.abs(variances.real)).any():
        raise ValueError(f"{name} has a complex variance; expected real ones.")
    variances = variances.real
    if (bad := variances <= 0 if definite else variances < 0).any():
        kind = "negative" if variances[bad][0] < 0 else "zero"
        raise ValueError(
            f"{name} has a {kind} variance ({variances[bad][0]:g}){first_position(bad)}; expected "
            f"{'positive' if definite else 'non-negative'} variances."
        )
    if cov.ndim < 2 or np.count_nonzero(cov) == np.count_nonzero(variances):
        return
    std = np.sqrt(np.where(variances > 0, variances, 1))
    correlation = cov / std[..., None] / std[..., None, :]
    if (bad := np.abs(correlation - correlation.swapaxes(-1, -2).conj()) > _SKEW).any():
        raise ValueError(f"{name} is not symmetric{first_position(bad)}; expected a covariance.")
    lowest = np.linalg.eigvalsh(correlation)[..., 0]
    stray = ((variances == 0)[..., None] & (cov != 0)).any((-1, -2))
    if (bad := stray | (lowest <= (eps(cov) if definite else -_NEGATIVE))).any():
        kind = "positive definite" if definite else "positive semidefinite"
        fault = "indefinite" if (stray | (lowest < -_NEGATIVE)).any() else "singular"
        raise ValueError(f"{name} is {fault}{first_position(bad)}; expected a {kind} covariance.")


def is_covariance(cov: Array, *, definite: bool = False) -> Flag:
    """The same test for values that are known only at run time."""
    cov = xp.stop_gradient(cov)
    if cov.ndim < 2 or cov.shape[-1] == 1:
        return (xp.isfinite(cov) & (cov.real > 0 if definite else cov.real >= 0)).all()
    if cov.shape[-1] == 0:
        return xp.array(True)
    if cov.ndim == 3:
        cov = xp.moveaxis(cov, 0, -1)
    variances = diagonal(cov)
    size, skew = or_one(variances), xp.abs(cov - adjoint(cov))
    even = (skew / size[:, None]) * (skew / size[None]) <= _SKEW**2  # no square leaves the range
    shift = (_NEGATIVE * size).astype(cov.dtype)[None] * eye(len(cov), cov)
    positive = _is_definite(cov if definite else cov + shift)
    return (even & ((variances > 0)[:, None] | (cov == 0)) & positive).all()


def _is_definite(a: Array) -> Array:
    """Whether every pivot is positive. Written out, the compiler can settle it for a constant."""
    if len(a) > _WRITTEN_OUT:
        return (diagonal(cholesky(a)) > 0).all(0, keepdims=True)[None]
    if len(a) == 1:
        return a.real > 0
    pivot = a[:1, :1].real
    return (pivot > 0) & _is_definite(a[1:, 1:] - a[1:, :1] * (a[:1, 1:] / pivot))


@compiled
def _is_valid(cov: Array, definite: bool) -> Flag:
    return is_covariance(cov, definite=definite)


def or_identity(cov: Array, valid: Flag) -> Array:
    """`cov` if valid, else a harmless stand-in that keeps NaN out of shared gradients."""
    harmless = xp.eye(cov.shape[-1], dtype=cov.dtype) if cov.ndim >= 2 else 1
    return xp.where(valid, cov, harmless)
