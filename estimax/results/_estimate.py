"""Estimates with their errors."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Inexact

from estimax._checks.arrays import as_probability
from estimax._linalg.small import or_one
from estimax._types import Integer, Matrix, Params, Scalar
from estimax.results._quantiles import two_sided
from estimax.results._result import Result, std_of
from estimax.results._table import Table


def describe_null(null: Matrix, names: tuple[str, ...]) -> str:
    """Words for the directions in which the parameters can move unseen."""
    directions = []
    for column in np.asarray(null).T:
        if (moving := np.flatnonzero(column)).size:
            column = column / column[moving[0]]
            terms = " ".join(f"{column[i]:+.4g}*{names[i]}" for i in moving[1:])
            directions.append(f"{names[moving[0]]} {terms}".strip())
    return f"Nothing changes along: {'; '.join(directions[:5])}." if directions else ""


class Estimate(Result):
    """Parameter values with their covariance.

    Attributes:
        value: The estimate: a pytree like the start, in natural units.
        std: Standard errors, like `value`. Zero if fixed, infinite if unidentifiable.
        cov: Covariance of the free scalars, in the order of `names`.
        names: One name for each free scalar; a covariance counts its lower triangle.
        null: Its non-zero columns are directions that the data cannot see.
        on_boundary: Like `value`: true where a parameter sits on its limit. Its `std` is then
            the distance inward over which the log-likelihood falls by a half.
        log_likelihood: At the estimate, where there is one.
        rss: The weighted residual sum of squares of a least-squares fit.
        dof: Residual degrees of freedom, if the noise level was estimated.
        steps: Iterations taken.
        model: For `learn_noise` and `kalman.em`, the model with the learnt covariances.
        history: For the EM routines, the log-likelihood before each step and after the last.
    """

    value: Params
    std: Params
    cov: Inexact[Array, "p p"]
    names: tuple[str, ...] = eqx.field(static=True)
    null: Inexact[Array, "p q"]
    on_boundary: Params
    _flat: Inexact[Array, " p"]
    _root: Inexact[Array, "p r"]  # of the finite part of `cov`
    _slots: Params  # like `value`: which free scalar each entry follows, from 1; 0 if none
    _weights: Params = None  # like `value`: each entry's slope in that scalar, if not one
    _limits: tuple[Params, Params] | None = None
    log_likelihood: Scalar | None = None
    rss: Scalar | None = None
    dof: Scalar | None = None
    steps: Integer | None = None
    model: Any = None
    history: Array | None = None

    def interval(self, level: float = 0.95) -> tuple[Params, Params]:
        """Lower and upper confidence limits, each like `value`.

        They are value ± z·std, with Student's t for z if the noise level was estimated. A
        well-determined positive parameter gets the interval of its logarithm, which covers
        better, and no interval leaves a wrapper's range. For a complex parameter the limits
        apply to the real and imaginary parts separately.
        """
        as_probability("level", level)
        dof = jnp.full(jnp.shape(self.status), jnp.inf, self.cov.real.dtype)
        critical = two_sided(level, dof if self.dof is None else self.dof)

        def limit(sign: int, value: Array, std: Array, low: Any = None, high: Any = None) -> Array:
            z = sign * critical.reshape(dof.shape + (1,) * (value.ndim - dof.ndim))
            if jnp.iscomplexobj(value):
                return value + jax.lax.complex(z * std, z * std) / 2**0.5
            if low is None:
                return value + z * std
            skewed = (low == 0) & (high == jnp.inf) & jnp.isfinite(std)
            spread = jnp.where(skewed, std, 0)
            scale = or_one(jnp.maximum(value, 2 * spread))
            step = jnp.where(skewed, scale * jnp.expm1(z * spread / scale), z * std)
            return jnp.clip(value + step, low, high)

        trees = (self.value, self.std, *(self._limits or ()))
        return jax.tree.map(lambda *x: limit(-1, *x), *trees), jax.tree.map(
            lambda *x: limit(1, *x), *trees
        )

    def _detail(self) -> str:
        return describe_null(self.null, self.names)

    def _table(self) -> Table:
        rows = self._rows({"parameter": self.names}, value=self._flat, std=std_of(self.cov))
        marks = jax.tree_util.tree_leaves_with_path(self.on_boundary)
        marked = [leaf_name(path) for path, mark in marks if np.any(mark)]
        notes = {
            "log-likelihood": self.log_likelihood,
            "residual sum of squares": self.rss,
            "steps": self.steps,
            "on the boundary": ", ".join(marked) or None,
        }
        return Table(rows, notes)


def leaf_name(path: tuple[Any, ...], root: str = "theta") -> str:
    """A readable name for a pytree path: `gain`, `filter.taps`, `theta[0]`."""
    name = ""
    for entry in path:
        word = getattr(entry, "key", getattr(entry, "name", None))
        if isinstance(word, str):
            name += f".{word}" if name else word
        else:
            name = f"{name or root}[{getattr(entry, 'idx', word)}]"
    return name or root
