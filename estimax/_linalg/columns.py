"""Tall matrices with few columns, held as one array for each column.

Under `vmap`, XLA fuses a product and a sum over whole columns several times better than the same
work on slices of a matrix.
"""

from collections.abc import Sequence
from typing import Any

from estimax._jax.namespace import xp
from estimax._linalg.factor import triangularize
from estimax._linalg.small import adjoint, gram, mm, or_one
from estimax._types import Matrix, Vector

FEW = 4


def reduce(columns: Sequence[Vector]) -> Matrix:
    """Rᵀ of the QR factorisation, by modified Gram-Schmidt. Not differentiable."""
    if len(columns) > FEW + 1:
        return triangularize(xp.stack(columns))
    rest, factor = list(columns), []
    for j in range(len(columns)):
        pivot, *rest = rest
        dots = [(pivot.conj() * column).sum() for column in (pivot, *rest)]
        square = or_one(dots[0].real)
        rest = [column - dot / square * pivot for column, dot in zip(rest, dots[1:], strict=True)]
        factor.append(xp.stack([0 * dots[0]] * j + dots) / xp.sqrt(square))
    return xp.stack(factor, 1)


def gram_along(tall: Matrix, basis: Matrix) -> Matrix:
    """(tall basis)ᴴ (tall basis)."""
    size = tall.shape[1]
    if size > FEW or len(tall) <= 2 * FEW:
        return gram(adjoint(mm(tall, basis)))
    return products([sum(tall[:, k] * basis[k, j] for k in range(size)) for j in range(size)])


def products(columns: Sequence[Any]) -> Matrix:
    """The inner product of every pair of columns."""
    size = range(len(columns))
    lower = {(i, j): (columns[i].conj() * columns[j]).sum() for i in size for j in range(i + 1)}
    return xp.array([[lower[i, j] if j <= i else lower[j, i].conj() for j in size] for i in size])
