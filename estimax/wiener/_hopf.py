"""Toeplitz systems and fixed FIR Wiener filters."""

from jax import Array
from jaxtyping import Inexact

from estimax._checks.arrays import as_count, expect_shape
from estimax._jax.namespace import xp
from estimax._jax.programs import staged
from estimax._jax.trees import cast, common_dtype
from estimax._linalg.conditioning import rounding_level
from estimax._types import Data, Scalar, Vector
from estimax.results._result import Result, announce, void_unless
from estimax.results._status import Status, first_failure, inherited
from estimax.results._table import Table
from estimax.wiener import _lattice
from estimax.wiener._correlation import (
    as_autocorrelation,
    as_correlation,
    as_record,
    check_lag,
    correlate,
    mean_of,
)


class Solution(Result):
    """The `value` (N,) that solves a linear system."""

    value: Inexact[Array, " N"]

    def _table(self) -> Table:
        return Table(self._rows({"index": range(self.value.shape[-1])}, value=self.value), {})


class FIRFilter(Result):
    """ŝ[n] = offset + Σ coefficients[k] x[n - k], with its `error_variance`. Call it on x."""

    coefficients: Inexact[Array, " taps"]
    error_variance: Scalar
    offset: Scalar

    def __call__(self, x: Data) -> Vector:
        """Filter x (N,), taken as zero before it starts."""
        return _apply(self, as_record("x", x, gaps=False))

    def _table(self) -> Table:
        rows = self._rows(
            {"lag": range(self.coefficients.shape[-1])}, coefficient=self.coefficients
        )
        return Table(rows, {"error variance": self.error_variance})


def solve_toeplitz(r: Data, b: Data) -> Solution:
    """Solve T x = b, where T is Hermitian positive definite Toeplitz with first column r.

    It takes O(N²) time and O(N) memory.

    >>> print(ex.wiener.solve_toeplitz([2, 1], [4, 5]).value.round(3))
    [1. 2.]
    """
    r, b = as_autocorrelation("r", r), as_correlation("b", b)
    expect_shape("b", b, r.shape, why=", like r")
    return announce(_solve_toeplitz(r, b))


def fir(r_xx: Data, r_sx: Data, r_ss: Data) -> FIRFilter:
    """The FIR filter that best estimates s[n] from x[n], x[n-1], ... (Wiener and Hopf).

    No mean is removed.

    Args:
        r_xx: The autocorrelation of x, with one lag for each tap.
        r_sx: E[s[n] conj(x[n - k])] for the same lags. For an l-step predictor, the
            autocorrelation from lag l on.
        r_ss: The variance of s.

    >>> print(f"{ex.wiener.fir([2], [1], 1).error_variance:.3f}")
    0.500
    """
    r_xx, r_sx = as_autocorrelation("r_xx", r_xx), as_correlation("r_sx", r_sx)
    expect_shape("r_sx", r_sx, r_xx.shape, why=", like r_xx")
    return announce(_fir(r_xx, r_sx, as_autocorrelation("r_ss", r_ss)))


def fir_from_data(x: Data, desired: Data, taps: int, *, remove_mean: bool = True) -> FIRFilter:
    """`fir` from estimated correlations of x and the desired signal, each (N,).

    Their means are removed, and put back by `offset`, unless `remove_mean` is false. A sample
    missing from either is left out of both.

    >>> x = np.random.default_rng(0).normal(size=5000)
    >>> print(ex.wiener.fir_from_data(x, np.convolve(x, [1, 0.5])[:-1], 2).coefficients.round(2))
    [1.  0.5]
    """
    x, desired = as_record("x", x), as_record("desired", desired)
    expect_shape("desired", desired, x.shape, why=", like x")
    check_lag("taps - 1", as_count("taps", taps) - 1, len(x))
    return announce(_fir_from_data(x, desired, int(taps), bool(remove_mean)))


@staged
def _apply(fit: FIRFilter, x: Vector) -> Vector:
    x, taps = cast((x, fit.coefficients), common_dtype(x, fit))
    return fit.offset + xp.convolve(x, taps)[: len(x)]


@staged
def _solve_toeplitz(r: Vector, b: Vector) -> Solution:
    x, _, status = _lattice.solve(*cast((r, b), common_dtype(r, b)))
    return Solution(status, void_unless(status != Status.INVALID_INPUT, x))


@staged
def _fir(r_xx: Vector, r_sx: Vector, power: Vector) -> FIRFilter:
    taps, explained, status = _lattice.solve(*cast((r_xx, r_sx), common_dtype(r_xx, r_sx, power)))
    error = power[0].real - explained
    possible = error >= -(rounding_level(error) ** 0.5) * explained
    status = first_failure(inherited(status), (~possible, Status.INVALID_INPUT))
    fields = void_unless(status != Status.INVALID_INPUT, (taps, xp.maximum(error, 0)))
    return FIRFilter(status, *fields, xp.zeros((), taps.dtype))  # type: ignore[call-arg]


@staged
def _fir_from_data(x: Vector, s: Vector, taps: int, remove_mean: bool) -> FIRFilter:
    gaps = xp.isnan(x) | xp.isnan(s)
    x, s = (xp.where(gaps, xp.nan, record) for record in cast((x, s), common_dtype(x, s)))
    lags = lambda a, b, count: correlate(a, b, count, remove_mean)
    fit = _fir(lags(x, x, taps), lags(s, x, taps), lags(s, s, 1))
    offset = mean_of(s, remove_mean) - mean_of(x, remove_mean) * fit.coefficients.sum()
    status = first_failure((gaps.all(), Status.NO_DATA), inherited(fit.status))
    return FIRFilter(status, fit.coefficients, fit.error_variance, offset)
