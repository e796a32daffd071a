"""The one place where information becomes covariance.

A pivoted factorisation of the equilibrated problem finds a basis in which the information is
the identity, and the directions that carry none. That basis is held constant. The remaining,
perfectly conditioned, problem is solved differentiably, so the answer is as accurate as QR and
its derivatives are right at repeated singular values and at exact fits.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from estimax._jax.derivatives import divide, pin, with_derivative
from estimax._jax.loops import fori_loop
from estimax._jax.namespace import xp
from estimax._linalg import columns
from estimax._linalg.conditioning import with_infinities
from estimax._linalg.factor import cholesky, cholesky_and_inverse, solve_lower
from estimax._linalg.small import (
    abs2,
    adjoint,
    diagonal,
    eps,
    given_eps,
    gram,
    largest,
    mm,
    mv,
    norm,
    or_one,
    pick,
    safe_sqrt,
    symmetric,
)
from estimax._types import Flag, Matrix, Scalar, Vector

_GRAM_SCHMIDT_WORK = 2**14
_INFLATION_POWER = -1 / 3  # of eps, up to which Cholesky's factor keeps two thirds of the digits


class Inverse(NamedTuple):
    """Covariance `root rootᴴ`, plus infinite variance along the columns of `null`."""

    root: Matrix
    null: Matrix
    indefinite: Flag
    log_det: Scalar  # of the information, where it has full rank
    spare: Any = None  # `null` before its rounding-level entries were zeroed
    scale: Any = None  # the root of the information's diagonal, or one where that is zero

    @property
    def singular(self) -> Flag:
        return (self.null != 0).any()

    @property
    def rank(self) -> Array:
        return (self.root != 0).any(0).sum()

    @property
    def cov(self) -> Matrix:
        return with_infinities(gram(self.root), self.null)

    @property
    def std(self) -> Vector:
        """From the root, so that it is finite even where a variance overflows."""
        return xp.where((self.null != 0).any(1), xp.inf, norm(self.root, 1))

    def without(self, dropped: Array, least: float = 0) -> "Inverse":
        """With no information along these columns of the root. Once equilibrated, their entries
        below this share of the largest count as zero."""
        axes = xp.stop_gradient(self.root)
        sizes = xp.abs(axes) * self.scale[:, None]
        peak = or_one(sizes.max(0))[None]
        null = xp.where(
            dropped[None] & (sizes > max(least, _null_level(axes)) * peak), axes / peak, self.null
        )
        return self._replace(root=xp.where(dropped[None], 0, self.root), null=null)

    def mapped(self, jacobian: Matrix) -> "Inverse":
        """The same for `jacobian @ θ`. Functions that ignore the null space stay finite."""
        slope = xp.stop_gradient(jacobian)
        null = mm(slope, self.null)
        visible = xp.abs(null) > _null_level(null) * mm(xp.abs(slope), xp.abs(self.null))
        return self._replace(root=mm(jacobian, self.root), null=xp.where(visible, null, 0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Information:
    """An information matrix: `values` itself or, more accurately, `valuesᴴ values`."""

    values: Matrix
    factored: bool = dataclasses.field(metadata={"static": True})

    def _replace(self, values: Matrix) -> "Information":
        return Information(values, self.factored)

    @property
    def matrix(self) -> Matrix:
        return gram(adjoint(self.values)) if self.factored else symmetric(self.values)

    def along(self, basis: Matrix) -> "Information":
        """The information on z, where θ = basis z."""
        values = mm(self.values, basis)
        return self._replace(values=values if self.factored else mm(adjoint(basis), values))

    def invert(
        self, prefer: Vector | None = None, ordered: bool = False, level: Any = 0
    ) -> Inverse:
        """The covariance that this information implies.

        `prefer` has column scales to pivot by. If `ordered` there is no pivoting, and the first k
        columns of the root belong to the first k parameters alone. `level` is the relative error
        of factored values, if it is more than their rounding.
        """
        size = self.values.shape[1]
        if size == 0:
            empty = xp.zeros((0, 0), self.values.dtype)
            return Inverse(empty, empty, xp.array(False), empty.real.sum())
        if size == 1:
            return self._invert_scalar()
        basis, null, spare_basis, kept, indefinite, log_det, scale = _reveal(
            self._replace(values=xp.stop_gradient(self.values)), prefer, ordered, level
        )
        # Refining makes a factored answer more accurate. The other needs it for derivatives only.
        refine = _refine if self.factored else with_derivative(_as_found, _refine)
        root, log_det = refine((self, basis, kept, log_det))
        return Inverse(root, null, indefinite, log_det, spare_basis, scale)

    def try_inverting(self) -> tuple[Inverse, Flag]:
        """`invert` by Cholesky's factor, in a fifth of the kernels, and whether that is spoilt.

        It loses digits by the inflation of a variance through correlation, and finds no rank.
        """
        matrix = self._replace(values=xp.stop_gradient(self.values)).matrix
        squares, limits = diagonal(matrix), xp.finfo(matrix.dtype)
        scale = xp.sqrt(or_one(squares))
        lower, whiten = cholesky_and_inverse(matrix / scale[:, None] / scale[None])
        in_range = squares > limits.tiny / limits.eps
        regular = (in_range & (abs2(whiten).sum(0) < limits.eps**_INFLATION_POWER)).all()
        basis = xp.where(regular, adjoint(whiten) / scale[:, None], 0)
        log_det = xp.where(regular, 2 * xp.log(diagonal(lower) * scale).sum(), 0)
        kept = xp.broadcast_to(regular, scale.shape)
        root, log_det = with_derivative(_as_found, _refine)((self, basis, kept, log_det))
        none = xp.zeros_like(root)
        return Inverse(root, none, xp.array(False), log_det, none, scale), ~regular

    def _invert_scalar(self) -> Inverse:
        """One parameter needs no pivots, and none of the kernels that they would compile."""
        size = norm(self.values) if self.factored else safe_sqrt(self.values[0].real)
        kept, safe = size > 0, or_one(size)
        null = (~kept).astype(self.values.dtype)[None]
        root = xp.where(kept, divide(xp.ones_like(safe), safe), 0).astype(null.dtype)[None]
        indefinite = xp.array(False) if self.factored else self.values[0, 0].real < 0
        return Inverse(root, null, indefinite, 2 * xp.log(safe[0]), null, xp.stop_gradient(safe))

    def invert_within(self, constraint: Matrix) -> Inverse:
        """The covariance when θ can move only where `constraint @ dθ` is zero."""
        allowed = self.allowed(constraint)[0]
        idle = (allowed == 0).all(0)
        # Columns that stand for no direction get unit information, and are mapped to nothing.
        inner, filler = self.along(allowed).values, xp.diag(idle.astype(allowed.dtype))
        inner = xp.concatenate([inner, filler]) if self.factored else inner + filler
        scale = norm(self.values) if self.factored else safe_sqrt(diagonal(self.values))
        inverse = self._replace(values=inner).invert().mapped(allowed)
        return inverse._replace(scale=or_one(xp.stop_gradient(scale)))

    def allowed(self, constraint: Matrix) -> tuple[Matrix, Matrix]:
        """A basis, padded with zero columns, of the constraint's null space; and a right inverse.

        The elimination works in units set by the information, so the parameters' do not matter.
        """
        still = xp.stop_gradient(self.values)
        scale = norm(still) if self.factored else xp.sqrt(xp.abs(diagonal(still)))
        weights = xp.stop_gradient(xp.abs(constraint))
        rows = or_one(xp.where(scale[None] > 0, weights / or_one(scale)[None], 0).max(1))
        balanced = constraint / rows[:, None]
        inverse = Information(balanced, factored=True).invert(prefer=scale)
        right = mm(inverse.root, adjoint(mm(balanced, inverse.root)))
        # The null vectors are constants; projecting them gives them their derivatives.
        allowed = pin(inverse.spare - mm(right, mm(balanced, inverse.spare)), inverse.spare)
        return allowed, right / rows[None]


def _null_level(x: Array) -> float:
    return given_eps(x) ** 0.5


def rank_level(design: Matrix, rows: int) -> float:
    """How far rounding can part equal columns of unit length, if they had this many rows."""
    return 8 * eps(design) * design.shape[1] ** 0.5 * max(rows / 100, 1) ** 0.25


def _as_found(parts: tuple[Information, Matrix, Array, Scalar]) -> tuple[Matrix, Scalar]:
    return parts[1], parts[3]


def _refine(parts: tuple[Information, Matrix, Array, Scalar]) -> tuple[Matrix, Scalar]:
    """The root and the log-determinant, given a basis in which the information is nearly one."""
    information, basis, kept, log_det = parts
    if information.factored:
        unit = columns.gram_along(information.values, basis)
    else:
        unit = information.along(basis).matrix
    lower = cholesky(unit + xp.diag((~kept).astype(basis.dtype)))
    return adjoint(solve_lower(lower, adjoint(basis))), log_det + 2 * xp.log(diagonal(lower)).sum()


def _reveal(
    information: Information, prefer: Vector | None, ordered: bool, level: float
) -> tuple[Array, ...]:
    values, factored = information.values, information.factored
    size = values.shape[1]
    if factored:
        threshold = xp.maximum(rank_level(values, len(values)) ** 2, level**2)
        if size <= columns.FEW < len(values) / 2:
            peaks = [or_one(xp.abs(column).max()) for column in values.T]
            short = columns.reduce(
                [column / peak for column, peak in zip(values.T, peaks, strict=True)]
            )
            values = short.T * xp.stack(peaks)[None]
        scale = or_one(norm(values))
        values = values / scale[None]
        if len(values) > size and values.size > _GRAM_SCHMIDT_WORK:
            values = xp.linalg.qr(values, mode="r")
        rest = values.T
    else:
        scale = xp.sqrt(or_one(xp.abs(diagonal(values))))
        rest, threshold = symmetric(values) / scale[None] / scale[:, None], eps(values) ** 0.75

    weight = 1 if prefer is None else 1 + (scale / xp.maximum(prefer, eps(scale) * scale)) ** 2

    def eliminate(j: Any, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rest, basis, pivots = carry  # row k of `basis` is column k of the answer
        left = abs2(rest).sum(1) if factored else diagonal(rest)
        left = xp.where(pivots > 0, -1, left)
        chosen = largest(
            left if prefer is None else xp.where(left > threshold, left * weight, left)
        )
        chosen = xp.arange(size) == j if ordered else chosen
        pivot, row = pick(chosen, left), pick(chosen, rest)
        # Rounding grows with the combination that was needed to isolate this direction.
        alive = pivot > threshold * xp.maximum(abs2(pick(chosen, basis)).sum() / size, 1)
        share = (mv(rest, row.conj()) if factored else row) / or_one(pivot)
        share = xp.where(alive & ~chosen & ~(pivots > 0), share, 0)
        rest = rest - (share if factored else share.conj())[:, None] * row[None]
        basis = basis - share[:, None] * pick(chosen, basis)[None]
        return rest, basis, xp.where(chosen & alive, pivot, pivots)

    start: Any = (rest, xp.eye(size, dtype=rest.dtype), xp.zeros_like(scale))
    rest, basis, pivots = fori_loop(0, size, eliminate, start)
    kept = pivots > 0
    indefinite = xp.array(False)
    if not factored:
        indefinite = (~kept[:, None] & ~kept[None] & (xp.abs(rest) > threshold**0.5)).any()
    visible = xp.abs(basis) > _null_level(basis) * xp.abs(basis).max(1, keepdims=True)
    spare = xp.where(kept[:, None], 0, basis).T / scale[:, None]
    null = xp.where(visible.T, spare, 0)
    basis = xp.where(kept[:, None], basis / xp.sqrt(or_one(pivots))[:, None], 0)
    log_det = (xp.log(or_one(pivots)) + 2 * xp.log(scale)).sum()
    return basis.T / scale[:, None], null, spare, kept, indefinite, log_det, scale


def regress(
    design: Matrix, y: Array, ordered: bool = False, level: float = 0
) -> tuple[Vector, Inverse]:
    """Minimise |y - design θ|, for one right-hand side or several.

    Where the design is singular, θ is one of the solutions.
    """
    inverse = Information(design, factored=True).invert(ordered=ordered, level=level)
    orthonormal = mm(design, inverse.root)
    sides = y.reshape(len(y), -1)
    solution = mm(inverse.root, mm(adjoint(orthonormal), sides))
    solution += mm(inverse.root, mm(adjoint(orthonormal), sides - mm(design, solution)))
    return solution.reshape(-1, *y.shape[1:]), inverse
