"""Factorisations and solves that call no library at small sizes.

Besides being faster in a loop, this avoids a deadlock: on JAX 0.10, two large batched LAPACK
calls running at once can each wait for the other's thread.
"""

from typing import Any

import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from estimax._jax.derivatives import divide
from estimax._jax.loops import when
from estimax._jax.namespace import is_host, xp
from estimax._jax.precision import present
from estimax._linalg.small import (
    abs2,
    adjoint,
    below,
    diagonal,
    eps,
    eye,
    given_eps,
    largest,
    loop,
    mv,
    or_one,
    outer,
    pick,
    positions,
    put,
    safe_sqrt,
)
from estimax._types import Matrix, Vector

_LAPACK_SIZE = 24
_JACOBI_SIZE = 4
# From this many rows for each column, QR goes by recursion on panels. It is as quick as NumPy's,
# whose threads can make it thirty times slower on a busy machine.
_TALL, _PANEL = 16, 8


def cholesky(a: Matrix) -> Matrix:
    """The lower factor of a positive definite matrix; NaN for any other. Differentiable."""
    if is_host() and a.ndim == 2:
        try:
            return xp.linalg.cholesky(a)
        except np.linalg.LinAlgError:
            return xp.full_like(a, xp.nan)
    if len(a) > _LAPACK_SIZE and a.ndim == 2:
        return xp.linalg.cholesky(a)

    def eliminate(j: Any, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        rest, columns = carry
        column = rest[:, j]
        column = divide(xp.where(positions(column) >= j, column, 0), xp.sqrt(column[j].real))
        return rest - outer(column, column), put(columns, j, column)

    return loop(len(a), eliminate, (a, xp.zeros_like(a)))[1].swapaxes(0, 1)


def cholesky_and_inverse(a: Matrix) -> tuple[Matrix, Matrix]:
    """The lower factor and its inverse, for a loop: one elimination gives both, in few kernels."""
    size = len(a)

    def eliminate(j: Any, rows: Matrix) -> Matrix:
        later = positions(rows[:, j]) > j
        return rows - xp.where(later, rows[:, j] / rows[j, j], 0)[:, None] * rows[j][None]

    rows = loop(size - 1, eliminate, xp.concatenate([a, eye(size, a)], 1), hot=True)
    rows = rows * xp.rsqrt(diagonal(rows[:, :size]))[:, None]
    return xp.where(below(size, a), 0, rows[:, :size]).swapaxes(0, 1), rows[:, size:]


def solve_lower(lower: Matrix, b: Array) -> Array:
    """Forward substitution, for a vector or a matrix on the right."""
    if len(lower) > _LAPACK_SIZE and not is_host():
        dtype = xp.result_type(lower, b)
        return solve_triangular(lower.astype(dtype), b.astype(dtype), lower=True)
    # The libraries raise where the substitution below gives infinity.
    if is_host() and len(lower) > 1 and np.diagonal(lower).all():
        # An upper triangle is its own LU factor, and factoring it is cheap beside many solves.
        if len(lower) <= max(_LAPACK_SIZE, b.size // len(b)):
            return xp.linalg.solve(np.tril(lower)[::-1, ::-1], b[::-1])[::-1]
        import scipy.linalg  # slow to import

        return scipy.linalg.solve_triangular(lower, b, lower=True, check_finite=False)

    def substitute(j: Any, x: Matrix) -> Matrix:
        row = divide(x[j], lower[j, j])
        return put(x - lower[:, j, None] * row[None], j, row)

    columns = b.reshape(len(b), -1).astype(xp.result_type(lower, b))
    return loop(len(lower), substitute, columns).reshape(b.shape)


def solve_upper(upper: Matrix, b: Array) -> Array:
    """Back substitution."""
    return solve_lower(upper[::-1, ::-1], b[::-1])[::-1]


def solve(a: Matrix, b: Matrix) -> Matrix:
    """Gauss-Jordan elimination with partial pivoting."""
    eliminate = lambda j, rows: _eliminated(j, rows)[0]
    return loop(len(a), eliminate, xp.concatenate([a, b], 1))[:, len(a) :]


def inverse_and_volume(a: Matrix) -> tuple[Matrix, Array]:
    """The same for the inverse, with the logarithm of the determinant's size."""

    def eliminate(j: Any, carry: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
        rows, pivot = _eliminated(j, carry[0])
        return rows, carry[1] + xp.log(xp.abs(pivot))

    start = xp.concatenate([a, eye(len(a), a)], 1), xp.zeros_like(a[0, 0])
    rows, volume = loop(len(a), eliminate, start)
    return rows[:, len(a) :], volume


def _eliminated(j: Any, rows: Matrix) -> tuple[Matrix, Array]:
    """With column j cleared, and its pivot."""
    chosen = largest(xp.where(positions(rows[:, j]) >= j, xp.abs(rows[:, j]), -1))
    row = pick(chosen, rows)
    unit = divide(row, row[j][None])
    rows = xp.where(chosen[:, None], rows[j][None], rows)
    return put(rows - rows[:, j, None] * unit[None], j, unit), row[j]


def square_root(cov: Matrix) -> Matrix:
    """Some S with S Sᴴ = cov, for a covariance that may be singular. Not differentiable."""
    if len(cov) == 1:
        return safe_sqrt(cov.real).astype(cov.dtype)
    variances = or_one(diagonal(cov))
    if is_host() and cov.ndim == 2:  # LAPACK is far quicker, and as good unless a pivot is small
        lower = cholesky(cov)
        if (diagonal(lower) ** 2 > eps(cov) ** 0.5 * variances).all():
            return lower

    # The second bound keeps the rounding of a singular input from being divided by a tiny pivot.
    least = max(len(cov) * eps(cov), given_eps(cov) ** 1.5)

    def eliminate(j: Any, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        rest, columns = carry
        left = diagonal(rest)
        chosen = largest(left / variances)
        alive = pick(chosen, left / variances) > least
        column = pick(chosen, rest).conj() / xp.sqrt(or_one(pick(chosen, left)))[None]
        column = xp.where(alive, column, 0)
        done = chosen[:, None] | chosen[None]
        return xp.where(done, 0, rest - outer(column, column)), put(columns, j, column)

    return loop(len(cov), eliminate, (cov, xp.zeros_like(cov)))[1].swapaxes(0, 1)


def prior_root(cov: Matrix) -> Matrix:
    """`square_root`, for a matrix that may be large, smooth and singular but for its rounding.

    Elimination would magnify that rounding. So this takes eigenvalues instead, and drops those no
    larger than the negative ones show it to be. A program need do so only for a rounded matrix.
    """
    if not is_host() and not present().rounded:
        return square_root(cov)
    std = safe_sqrt(diagonal(cov)).astype(cov.dtype)
    correlation = cov / xp.outer(*[or_one(std.real)] * 2).astype(cov.dtype)

    def by_eigenvalues(_: Matrix) -> Matrix:
        values, vectors = xp.linalg.eigh(correlation)
        floor = xp.maximum(-2 * values[0], 2 * eps(cov) * values[-1])
        return vectors * xp.sqrt(xp.where(values > floor, values, 0)).astype(cov.dtype)[None]

    regular = (diagonal(lower := cholesky(correlation)) ** 2 > given_eps(cov) ** 0.5).all()
    return std[:, None] * when(~regular, by_eigenvalues, lower)


def prior_root_error(cov: Matrix) -> float:
    """The rounding that it adds to a correlation."""
    return eps(cov) * (4 if is_host() else len(cov))


def triangularize(rows: Matrix) -> Matrix:
    """The lower-triangular L with L Lᴴ = rows rowsᴴ, by modified Gram-Schmidt.

    Its diagonal is not negative. Not differentiable where L is singular.
    """
    size = len(rows)
    if size == 1:
        return xp.sqrt(abs2(rows).sum(1, keepdims=True)).astype(rows.dtype)
    if size > _LAPACK_SIZE and rows.shape[1] >= size:
        wide = xp.moveaxis(adjoint(rows), (0, 1), (-2, -1))
        lower = adjoint(xp.moveaxis(xp.linalg.qr(wide, mode="r"), (-2, -1), (0, 1)))
        return lower * xp.where(diagonal(lower) < 0, -1, 1)[None]

    def project(j: Any, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        rest, columns = carry
        length = xp.sqrt(abs2(rest[j]).sum(0))
        unit = xp.where(length > 0, rest[j] / or_one(length)[None], 0)
        column = mv(rest, unit.conj())
        column = xp.where(positions(column) >= j, column, 0)
        return rest - column[:, None] * unit[None], put(columns, j, column)

    empty = xp.zeros((size, size, *rows.shape[2:]), rows.dtype)
    return loop(size, project, (rows, empty), hot=True)[1].swapaxes(0, 1)


def triangle(rows: Matrix) -> Matrix:
    """R of the QR factorisation, for at least as many rows as columns.

    Rᴴ is also Cholesky's factor of the columns' products, which is several times quicker. The
    host takes that unless the columns are so alike that squaring costs a quarter of the digits.
    """
    if not is_host() or len(rows) < _TALL * (size := rows.shape[1]):
        return xp.linalg.qr(rows, mode="r")
    sample = rows[:: len(rows) // (_TALL * size)]  # spares most designs that need QR doing both
    if _is_regular(adjoint(sample) @ sample) and _is_regular(products := adjoint(rows) @ rows):
        return adjoint(cholesky(products))
    from scipy.linalg import get_lapack_funcs  # slow to import

    return xp.triu(get_lapack_funcs("geqrt", (rows,))(min(size, _PANEL), rows)[0][:size])


def _is_regular(products: Matrix) -> bool:
    """Whether the least eigenvalue, once equilibrated, passes eps^¼, and no square underflowed."""
    margin = eps(products) ** 0.25 * diagonal(products)
    floor = np.finfo(products.dtype).tiny / eps(products)
    return bool(np.isfinite(cholesky(products - np.diag(margin + floor))).all())


def condensed(rows: Matrix) -> Matrix:
    """An upper triangle that says as much about a least-squares fit as these many rows do."""
    if is_host() and len(rows) >= rows.shape[1]:
        return xp.linalg.qr(rows, mode="r")
    scale = or_one(xp.abs(rows).max(0)).astype(rows.dtype)  # so that no square leaves the range
    return adjoint(triangularize(adjoint(rows / scale[None]))) * scale[None]


def eigh(a: Matrix) -> tuple[Vector, Matrix]:
    """Eigenvalues, in no order, and eigenvectors of a real symmetric matrix. Jacobi's, if small."""
    size = len(a)
    if is_host():
        values, vectors = xp.linalg.eigh(a)
        return values, vectors
    if size > _JACOBI_SIZE:
        values, vectors = xp.linalg.eigh(a, symmetrize_input=False)
        return values, vectors
    pairs = xp.array(np.triu_indices(size, 1)).T

    def rotate(step: Any, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        a, vectors = carry
        i, j = pairs[step % len(pairs)]
        gap = a[j, j] - a[i, i]
        tangent = 2 * a[i, j] / or_one(xp.abs(gap) + xp.hypot(gap, 2 * a[i, j]))
        cosine = xp.rsqrt(1 + tangent**2)
        sine = xp.where(gap < 0, -tangent, tangent) * cosine

        def turn(x: Matrix) -> Matrix:
            first, second = cosine * x[i] - sine * x[j], sine * x[i] + cosine * x[j]
            return put(put(x, i, first), j, second)

        return turn(turn(a).T), turn(vectors)

    sweeps = 1 if size == 2 else 7
    a, vectors = loop(sweeps * len(pairs), rotate, (a, xp.eye(size, dtype=a.dtype)))
    return diagonal(a), vectors.T
