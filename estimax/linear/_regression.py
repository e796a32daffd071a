"""The checked, whitened form of y = H θ + s + noise."""

import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from estimax._checks.arrays import as_data, checked, expect_shape, reshaped
from estimax._checks.conversion import column_names
from estimax._checks.covariance import checked_covariance, is_covariance, or_identity
from estimax._jax import loops
from estimax._jax.namespace import by_driver, is_certain, xp
from estimax._jax.precision import narrower, note_rounding
from estimax._jax.programs import settled
from estimax._jax.trees import Internal, cast, common_dtype
from estimax._linalg.conditioning import gaussian_terms
from estimax._linalg.factor import triangle
from estimax._linalg.noise import smooth_root, whitener
from estimax._linalg.small import adjoint, matmul, safe_sqrt
from estimax._types import Data, Flag, Mask, Matrix, Scalar, Vector
from estimax.results._status import Status

_BLOCK_VALUES = 2**16  # of a tall design; they stay in the cache while they are factored
_FEWEST_BLOCKS = 8
_MOST_VALUES = 2**31  # that an index can count
_LEAST_SHRINKAGE = 16  # of a block's rows


class White(NamedTuple):
    """A regression whose noise is white. Rows that are missing are zero."""

    H: Matrix
    y: Vector
    observed: Mask
    log_det: Scalar  # of the covariance that was whitened
    valid: Flag

    @property
    def faults(self) -> tuple[tuple[Flag, Status], ...]:
        return (~self.valid, Status.INVALID_INPUT), (~self.observed.any(), Status.NO_DATA)

    @property
    def samples(self) -> Scalar:
        return self.observed.sum().astype(self.log_det.dtype)

    def log_likelihood(self, length: Array, known: bool) -> Array:
        """At a residual of this length; maximised over the noise level if not `known`."""
        level = 2 * xp.log(xp.where(length == 0, 1, length)) - xp.log(self.samples)
        deviance = length**2 if known else self.samples * (1 + level)
        total = gaussian_terms(deviance + self.log_det, self.samples, xp.iscomplexobj(self.y))
        return total if known else xp.where(length == 0, xp.inf, total)


class Regression(Internal):
    """The arguments of a linear fit, as arrays."""

    H: Matrix
    y: Vector
    noise: Array | None
    weights: Array | None
    names: tuple[str, ...] | None = eqx.field(static=True)
    # H's rounding as it came. Columns that differ by less are the same, in any working precision.
    level: float = eqx.field(static=True, default=0.0)

    @classmethod
    def of(
        cls,
        H: Data,
        y: Data,
        noise: Data = None,
        weights: Data = None,
        offset: Data = None,
        definite: bool = True,
    ) -> "Regression":
        design, data = as_data("H", H, allow_complex=True), as_data("y", y, allow_complex=True)
        if data.ndim > 1:
            raise ValueError(f"y has shape {data.shape}; expected (N,). For a batch, use jax.vmap.")
        data = reshaped(data, (data.size,))
        if design.ndim > 2 or (design.shape[:1] or (1,)) != data.shape:
            raise ValueError(
                f"H has shape {design.shape}; expected ({len(data)}, p), a row for each value of y."
            )
        if offset is not None:
            known = checked("offset", offset, allow_complex=True)
            expect_shape("offset", known, data.shape, ())
            data = operator.sub(*settled((data, known), common_dtype(data, known)))
        size = len(data)
        note_rounding(design)
        if noise is not None:
            noise = checked_covariance("noise", noise, size, definite=definite, allow_complex=True)
        if weights is not None:
            weights = checked_covariance("weights", weights, size, allow_complex=True)
        return cls(
            reshaped(design, (size, design.size // size)),
            data,
            noise,
            weights,
            column_names(H),
            float(np.finfo(design.dtype).eps),
        )

    def promoted(self, *others: Any) -> tuple[Any, ...]:
        """This and the others in one precision, all complex if any is."""
        return cast((self, *others), common_dtype(self, others))

    @property
    def _is_whole(self) -> bool:
        """Whether H is known to be finite throughout."""
        return is_certain(lambda: np.isfinite(self.H.sum()))

    def observed(self) -> Mask:
        return xp.isfinite(self.y) & (self._is_whole or xp.isfinite(self.H).all(1))

    def weigh(self, x: Array) -> Array:
        """Multiply the observed rows of a matrix by a square root of the weights."""
        observed, weights = self.observed(), self.weights
        assert weights is not None
        x = xp.where(observed[:, None], x, 0)
        if weights.ndim < 2:
            return x * xp.broadcast_to(safe_sqrt(weights.real), observed.shape)[:, None]
        return matmul(
            adjoint(smooth_root(xp.where(observed[:, None] & observed[None], weights, 0))), x
        )

    def whiten(self) -> White:
        """Whiten by the weights if there are any, else by the noise."""
        observed, valid = self.observed(), ~xp.isinf(self.y).any()
        if not is_certain(observed.all):
            valid &= ~xp.isinf(self.H).any()
        if self.noise is not None:
            valid &= is_covariance(self.noise, definite=True)
        if self.weights is None:
            noise = (
                xp.ones((), self.y.dtype) if self.noise is None else or_identity(self.noise, valid)
            )
            white = whitener(noise, observed)
            H, y, log_det = white.apply(self.H), white.apply(self.y), white.log_variances.sum()
        else:
            valid &= is_covariance(self.weights)
            safe = self._with(weights=(weights := or_identity(self.weights, valid)))
            H, y = safe.weigh(self.H), safe.weigh(self.y[:, None])[:, 0]
            own = weights if weights.ndim < 2 else xp.diag(weights)
            observed &= own.real > 0
            log_det = -whitener(weights, observed).log_variances.sum()
        return White(H, y, observed, log_det, valid)

    @property
    def _block(self) -> int:
        """The rows in one."""
        columns = self.H.shape[1] + 1
        return max(_BLOCK_VALUES // columns, _LEAST_SHRINKAGE * columns)

    @property
    def is_tall(self) -> bool:
        """Whether to go by blocks. With both noise and weights, the rows are needed again."""
        given = jax.tree.leaves((self.noise, self.weights))
        by_row = len(given) < 2 and all(x.ndim < 2 for x in given)
        return by_row and len(self.y) >= _FEWEST_BLOCKS * self._block and self.H.size < _MOST_VALUES

    def whiten_by_blocks(self) -> White:
        """`whiten`, with each block of rows replaced by its triangular factor (Demmel, Grigori,
        Hoemmen and Langou, 2012). That reads H once and copies none of it. Not differentiable."""
        total, width = len(self.y), self._block
        # Narrowing H to the type that it came in is exact, and spares a program its widened copy.
        single = by_driver(False, self.level >= np.finfo(np.float32).eps)
        given = self._with(H=self.H.astype(narrower(self.H.dtype))) if single else self
        flats = jax.tree.map(xp.ravel, given)  # XLA would turn all of a matrix to LAPACK's order

        def cut(x: Array, flat: Array, first: Array) -> Array:
            row = x.size // total
            some = loops.stretch(flat, first * row, (first + width) * row, width * row)[0]
            return xp.asarray(some.reshape(width, *x.shape[1:]), x.dtype)

        def block(start: Array) -> White:
            first = xp.minimum(start, total - width)  # the last block overlaps the one before it
            part = jax.tree.map(lambda x, flat: cut(x, flat, first) if x.ndim else x, self, flats)
            repeated = xp.arange(width, dtype=start.dtype) < start - first
            white = part._with(y=xp.where(repeated, xp.nan, part.y)).whiten()
            factor = triangle(xp.concatenate([white.H, white.y[:, None]], 1))
            return white._replace(H=factor[:, :-1], y=factor[:, -1])

        *rows, log_det, valid = loops.in_turn(block, xp.arange(0, total, width, dtype=np.int32))
        joined = (x.reshape(-1, *x.shape[2:]) for x in rows)
        return White(*joined, log_det.sum(), valid.all())  # type: ignore[call-arg]
