"""Products and loops, chosen by size.

On small matrices the cost is per operation, and a library call in a loop body stops XLA from
compiling the loop as one kernel. Small products are therefore written as broadcasts. The matrix
axes come first; any axes after them are independent lanes.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimax._jax.context import now
from estimax._jax.layout import BROADCAST_WORK
from estimax._jax.loops import fori_loop
from estimax._jax.namespace import is_host, is_thrifty, xp
from estimax._jax.platforms import by_platform
from estimax._jax.precision import present
from estimax._types import Matrix, Vector

_Carry = TypeVar("_Carry")

_BROADCAST_WORK = 12**3
_WRITTEN_OUT_TERMS = 4
_LIBRARY_REDUCTION = 4096  # values, from which XLA hands a sum to a library
_UNROLLED_STEPS = 4
_ORDINARY = 2.0**16


def einsum(subscripts: str, *operands: Array) -> Array:
    """`einsum` at full precision."""
    return xp.einsum(subscripts, *operands)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` at full precision, with any batch axes first."""
    if is_host() or not _is_slow_when_exact(np.shape(a), np.shape(b)):
        return xp.matmul(a, b)
    on_cpu = lambda: jnp.matmul(a, b, precision=jax.lax.Precision.DEFAULT)  # which is full there
    return by_platform(on_cpu, lambda: xp.matmul(a, b))


def _is_slow_when_exact(a: tuple[int, ...], b: tuple[int, ...]) -> bool:
    """From JAX 0.12.2, a CPU takes ten times as long over a matrix and a vector of these shapes
    if it is asked for full precision."""
    outer_sizes = math.prod(a[:-1]), math.prod(b[1:])
    plain = jax.__version_info__ >= (0, 12, 2) and 0 < len(a) <= 2 and 0 < len(b) <= 2
    return plain and min(outer_sizes) == 1 and max(outer_sizes) * b[0] > _BROADCAST_WORK


@functools.cache
def _spacing(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def eps(x: Any) -> float:
    """The spacing of floating-point numbers near one, in the precision of `x`."""
    return _spacing(x.dtype)


def given_eps(x: Any) -> float:
    """The same in the precision in which the model's matrices came."""
    return _spacing(np.float32) if present().rounded else eps(x)


def held_eps(x: Any) -> float:
    """The same in the precision that the results will have."""
    return _spacing(np.float32) if present().narrowed else eps(x)


def abs2(x: Array) -> Array:
    """|x|², differentiable at zero."""
    return x.real**2 + x.imag**2 if xp.iscomplexobj(x) else x * x


def safe_sqrt(x: Array) -> Array:
    """The root of `x`; zero with a zero derivative where `x` is not positive."""
    flat = (x <= 0) | (x == xp.inf)
    return xp.where(flat, xp.where(x > 0, xp.inf, 0), xp.sqrt(xp.where(flat, 1, x)))


def or_one(x: Array) -> Array:
    """`x` where it is positive and one elsewhere: a divisor that is always safe."""
    return xp.where(x > 0, x, 1)


def norm(x: Array, axis: int = 0) -> Array:
    """Euclidean length along an axis, without overflow or underflow in the squares."""
    peak = or_one(xp.stop_gradient(xp.max(xp.abs(x), axis, keepdims=True, initial=0)))
    return safe_sqrt(abs2(x / peak).sum(axis)) * peak.squeeze(axis)


def power_of_two(x: Array) -> Array:
    """The greatest that |x| reaches, by which one can scale without rounding; zero for zero."""
    x, bits = xp.asarray(xp.stop_gradient(x)), np.dtype(f"int{8 * x.dtype.itemsize}")
    return (x.view(bits) & np.array(np.inf, x.dtype).view(bits)).view(x.dtype)


def magnitude(x: Array) -> Array:
    """A power of two near |x| if that is so far from one that its powers may leave the range of
    float32, and otherwise one."""
    size = power_of_two(x)
    extreme = xp.isfinite(size) & (size > 0) & ((size < 1 / _ORDINARY) | (size > _ORDINARY))
    return xp.where(extreme, size, 1)


def compensated(total: Array, lost: Array | None, term: Array) -> tuple[Array, Array | None]:
    """total + term, and what rounding has taken from the total (Kahan, 1965), if that is kept."""
    if lost is None:
        return total + term, None
    term = term + lost
    after = total + term
    return after, xp.where(xp.isfinite(after), term - (after - total), 0)


def log_sum(logs: Array) -> Array:
    """log Σ exp, along the first axis."""
    top = xp.stop_gradient(logs.max(0))
    top = xp.where(xp.isfinite(top), top, 0)
    return top + xp.log(xp.exp(logs - top[None]).sum(0))


def shares_of(logs: Array) -> Array:
    """exp, scaled to add up to one along the first axis."""
    raw = xp.exp(logs - xp.stop_gradient(logs.max(0))[None])
    return raw / raw.sum(0)[None]


def plus(total: Array, term: Array | None) -> Array:
    """Their sum, where None is zero."""
    return total if term is None else total + term


def conj(a: Array) -> Array:
    """The complex conjugate, which for real values is not worth tracing."""
    return a.conj() if a.dtype.kind == "c" else a


def adjoint(a: Matrix) -> Matrix:
    """The conjugate transpose."""
    return conj(a.swapaxes(0, 1))


def symmetric(a: Matrix) -> Matrix:
    """The Hermitian part."""
    return (a + adjoint(a)) * 0.5


def outer(a: Vector, b: Vector) -> Matrix:
    """a bᴴ."""
    return a[:, None] * conj(b)[None]


def _is_plain(a: Matrix, b: Array) -> bool:
    return now().laid_out and not is_host() and a.ndim == 2 and b.ndim <= 2


def _dot(a: Matrix, b: Array, first: int = 1, second: int = 0) -> Array:
    """A sum over these axes as one operation, which `layout.py` spells out only after JAX has
    transformed it."""
    if a.dtype != b.dtype:
        a, b = (x.astype(jnp.result_type(a, b)) for x in (a, b))
    return jax.lax.dot_general(a, b, (((first,), (second,)), ((), ())), jax.lax.Precision.HIGHEST)


def mm(a: Matrix, b: Matrix) -> Matrix:
    """The matrix product, at full precision."""
    rows, inner = a.shape[:2]
    if is_host() and inner != 1:
        return a @ b if a.ndim == 2 else np.matmul(a, b, axes=[(0, 1)] * 3)
    if _is_plain(a, b):
        return _dot(a, b)
    if inner == 1:
        return a * b
    work = rows * inner * b.shape[1]
    # JAX 0.10 miscompiles chains of large broadcast sums that have an axis of length one, as `vmap`
    # can give them. So with lanes they are kept to small ones of the host's.
    lanes = math.prod(map(max, a.shape[2:], b.shape[2:]))
    summable = is_thrifty() and work * lanes < _LIBRARY_REDUCTION
    # Without a lane axis we may be under vmap, where a reduction over a short axis is slow.
    if work <= _BROADCAST_WORK and 0 < inner <= _WRITTEN_OUT_TERMS and not summable:
        return functools.reduce(operator.add, (a[:, k, None] * b[None, k] for k in range(inner)))
    most = _BROADCAST_WORK if is_thrifty() or a.ndim > 2 else BROADCAST_WORK
    if work > most or not (summable or a.ndim == 2):
        return matmul(a, b) if a.ndim == b.ndim == 2 else einsum("ik...,kj...->ij...", a, b)
    return (a[:, :, None] * b[None]).sum(1)


def mv(a: Matrix, x: Vector) -> Vector:
    """The matrix-vector product."""
    if _is_plain(a, x):
        return _dot(a, x)
    if is_thrifty() and a.size <= _BROADCAST_WORK:
        return (a * x[None]).sum(1)
    return mm(a, x[:, None])[:, 0]


def hm(a: Matrix, b: Array) -> Array:
    """aᴴ b, for a matrix or a vector b."""
    if _is_plain(a, b):
        return _dot(conj(a), b, 0, 0)
    return (mm if b.ndim == a.ndim else mv)(adjoint(a), b)


def mh(a: Matrix, b: Matrix) -> Matrix:
    """a bᴴ."""
    return _dot(a, conj(b), 1, 1) if _is_plain(a, b) else mm(a, adjoint(b))


def gram(a: Matrix) -> Matrix:
    """a aᴴ."""
    return mh(a, a)


def sandwich(a: Matrix, middle: Matrix) -> Matrix:
    """a middle aᴴ."""
    return mh(mm(a, middle), a)


def block_diagonal(a: Array, b: Array) -> Array:
    """Two matrices on a diagonal. Here any other axes come first, and are the same for both."""
    zeros = lambda rows, columns: xp.zeros((*rows.shape[:-1], columns.shape[-1]), a.dtype)
    top, bottom = xp.concatenate([a, zeros(a, b)], -1), xp.concatenate([zeros(b, a), b], -1)
    return xp.concatenate([top, bottom], -2)


def diagonal(a: Matrix) -> Vector:
    """The real part of the diagonal."""
    if is_host():
        return a[(np.arange(len(a)),) * 2].real
    if now().laid_out:
        return jax.lax.slice_in_dim(a.reshape(-1, *a.shape[2:]), 0, None, len(a) + 1).real
    if len(a) <= _UNROLLED_STEPS:
        return xp.stack([a[i, i] for i in range(len(a))]).real
    return xp.where(eye(len(a), a) != 0, a, 0).sum(0).real


def eye(size: int, like: Matrix) -> Matrix:
    """An identity with the dtype and lanes of `like`."""
    lanes = like.shape[2:]
    identity = np.eye(size, dtype=like.dtype).reshape(size, size, *(1 for _ in lanes))
    return xp.broadcast_to(identity, (size, size, *lanes))


def below(size: int, like: Matrix) -> Any:
    """A mask of the entries under the diagonal, shaped to broadcast against `like`."""
    return np.tri(size, k=-1, dtype=bool).reshape(size, size, *(1 for _ in like.shape[2:]))


def positions(like: Vector) -> Any:
    """0, 1, 2, ... along the first axis of `like`, shaped to broadcast against it."""
    return np.arange(len(like), dtype=jax.dtypes.canonicalize_dtype(int)).reshape(
        -1, *(1 for _ in like.shape[1:])
    )


def largest(score: Vector) -> Array:
    """A mask that is true at the first maximum only. Pivoting by mask avoids gathers."""
    # Not `score == score.max()`: XLA may compute `score` twice and round it differently.
    return positions(score) == xp.argmax(score, 0)[None]


def pick(mask: Array, a: Array) -> Array:
    """The row of `a` that a mask from `largest` points at."""
    return xp.where(mask[:, None] if a.ndim > mask.ndim else mask, a, 0).sum(0)


def put(a: Array, index: Any, row: Array) -> Array:
    """`a` with one row replaced."""
    return xp.where(positions(a) == index, row[None], a)


def loop(
    count: int, body: Callable[[Any, _Carry], _Carry], carry: _Carry, hot: bool = False
) -> _Carry:
    """`lax.fori_loop`, written out when short. That runs faster, but takes longer to compile, so
    it goes further in a `hot` loop: one within a loop over time or over a search's steps."""
    if count > (_UNROLLED_STEPS if hot and not is_thrifty() else 2):
        return fori_loop(0, count, body, carry)
    for index in range(count):
        carry = body(index, carry)
    return carry
