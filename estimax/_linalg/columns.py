"""Tall matrices with few columns, held as one array for each column.

Under `vmap`, XLA fuses a product and a sum over whole columns several times better than the same
work on slices of a matrix.
"""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from estimax._jax.cores import SHORT_SUM
from estimax._jax.namespace import is_host, is_thrifty, xp
from estimax._linalg.factor import triangularize
from estimax._linalg.small import adjoint, gram, mm, or_one
from estimax._types import Matrix, Scalar, Vector

FEW = 4


def is_few(count: int) -> bool:
    """Whether so many columns are best written out, which runs faster but compiles slower."""
    return count <= FEW and not is_thrifty()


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


def products(columns: Sequence[Any], *, hot: bool = False) -> Matrix:
    """The inner product of every pair of columns.

    A `hot` call is in a search's loop, and needs no derivative. It reads short columns only once.
    """
    size = range(len(columns))
    pairs = [(i, j) for i in size for j in range(i + 1)]
    terms = (columns[i].conj() * columns[j] for i, j in pairs)
    one_pass = hot and not is_host() and len(columns) <= FEW + 1 and len(columns[0]) <= SHORT_SUM
    sums = _sums_in_one_pass(list(terms)) if one_pass else [x.sum() for x in terms]
    lower = dict(zip(pairs, sums, strict=True))
    return xp.array([[lower[i, j] if j <= i else lower[j, i].conj() for j in size] for i in size])


def _sums_in_one_pass(terms: list[Vector]) -> list[Scalar]:
    zeros = [np.zeros((), x.dtype) for x in terms]
    return lax.reduce(terms, zeros, lambda a, b: list(map(operator.add, a, b)), (0,))
