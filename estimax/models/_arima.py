"""Autoregressive moving-average models, plain, integrated and seasonal.

A polynomial in the lag is a vector of its coefficients, from the constant up.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from estimax._checks.arrays import as_count, checked, reshaped
from estimax._jax.namespace import xp
from estimax._jax.padding import pad
from estimax._jax.programs import folded
from estimax._jax.trees import common_dtype, is_traced
from estimax._linalg.small import matmul
from estimax._types import Data, Matrix, Vector
from estimax.kalman._kinds.parts import named
from estimax.kalman._kinds.roles import Roles
from estimax.kalman._model import StateSpace
from estimax.models._structural import as_variance


class _Coefficients(NamedTuple):
    """None stands for none."""

    ar: Vector | None
    ma: Vector | None
    seasonal_ar: Vector | None = None
    seasonal_ma: Vector | None = None

    @classmethod
    def of(cls, **given: Data) -> "_Coefficients":
        return cls(**{name: _as_coefficients(name, value) for name, value in given.items()})


def _as_coefficients(name: str, value: Data) -> Vector | None:
    x = checked(name, value)
    if np.ndim(x) > 1:
        raise ValueError(f"{name} has shape {np.shape(x)}; expected a vector of coefficients.")
    return reshaped(x, (np.size(x),)) if np.size(x) else None


def arma(ar: Data = (), ma: Data = (), *, q: Data = 1.0, R: Data = 0.0) -> StateSpace:
    """y[t] = Σ ar[k] y[t-1-k] + w[t] + Σ ma[k] w[t-1-k], with var w = q. It starts stationary.

    Fit the coefficients with `mle`, wrapped in `Stationary` and `Invertible`.

    >>> model = ex.models.arma([0.5])
    >>> print(ex.kalman.forecast(model, [7, 8], 2).observation_mean.round(3).ravel())
    [4. 2.]
    """
    return _stationary("arma", _Coefficients.of(ar=ar, ma=ma), 1, q, R)


def arima(
    ar: Data = (),
    ma: Data = (),
    *,
    d: int = 0,
    seasonal_ar: Data = (),
    seasonal_ma: Data = (),
    D: int = 0,
    period: int = 1,
    q: Data = 1.0,
    R: Data = 0.0,
) -> StateSpace:
    """φ(B) Φ(Bˢ) (1 - B)ᵈ (1 - Bˢ)ᴰ y = θ(B) Θ(Bˢ) w, for the lag B and var w = q.

    The signs are those of `arma`, R, Stata and statsmodels: φ(B) = 1 - Σ ar[k] Bᵏ⁺¹ and
    θ(B) = 1 + Σ ma[k] Bᵏ⁺¹. It takes the undifferenced data, which may have gaps. Without gaps
    or `R`, its likelihood is that of the differences. Add a `regression` for a mean or a drift.

    Args:
        d: The number of ordinary differences; `D` is that of seasonal ones.
        period: s, the length of a season in samples.
        R: The variance of any measurement noise.

    >>> model = ex.models.arima([0.5], d=1)
    >>> print(ex.kalman.forecast(model, [1, 2, 6], 2).observation_mean.round(3).ravel())
    [8. 9.]
    """
    given = _Coefficients.of(ar=ar, ma=ma, seasonal_ar=seasonal_ar, seasonal_ma=seasonal_ma)
    d, D, period = as_count("d", d, 0), as_count("D", D, 0), as_count("period", period)
    if period == 1 and (D or given.seasonal_ar is not None or given.seasonal_ma is not None):
        raise ValueError("period is 1, but there are seasonal terms; expected a season's length.")
    for name in ("ar", "seasonal_ar"):
        _refuse_explosive(name, getattr(given, name))
    if not (lost := d + D * period):
        return _stationary("arima", given, period, q, R)
    F, G = _by_forecasts(given, d, D, period)
    first, diffuse = np.eye(len(F), dtype=F.dtype)[0], np.arange(len(F)) < lost
    model = StateSpace(F, first, as_variance("q", q), R, P0="stationary", G=G, diffuse=diffuse)
    ahead = (f"arima{'' if j < lost else ' difference'}[t+{j}]" for j in range(1, len(F)))
    return named(model._with(_roles=Roles(tuple(range(lost)))), "arima", ["arima", *ahead])


def _refuse_explosive(name: str, ar: Vector | None) -> None:
    if ar is None or is_traced(ar):
        return
    if (radius := np.abs(np.roots(np.append(1, -np.asarray(ar, float)))).max(initial=0)) >= 1:
        raise ValueError(
            f"{name} is not stationary: it has a pole of size {radius:g}. Give a unit root as "
            f"{'d' if name == 'ar' else 'D'}=1, and in a fit wrap {name} in Stationary."
        )


def _stationary(name: str, given: _Coefficients, period: int, q: Data, R: Data) -> StateSpace:
    F, G = _companion(given, period)
    first = np.eye(len(F), dtype=F.dtype)[0]
    model = StateSpace(F, first, as_variance("q", q), R, P0="stationary", G=G)
    return named(model, name, [name, *(f"{name} memory[{j}]" for j in range(1, len(F)))])


def _multiplier(polynomial: Vector, rows: int, columns: int, spacing: int = 1) -> Matrix:
    """The matrix that multiplies by it a polynomial in this power of the lag."""
    # Copies laid end to end, and read in shorter lines, each come out further to the right.
    width = max(rows, len(polynomial) + spacing * (columns - 1))
    copies = xp.broadcast_to(pad(polynomial, width + spacing, 0), (columns, width + spacing))
    return copies.reshape(-1)[: columns * width].reshape(columns, width)[:, :rows].T


def _reciprocal(polynomial: Vector, terms: int) -> Vector:
    """The first terms of its inverse's series. Each of Newton's steps doubles those known."""
    series = xp.concatenate([polynomial[:1], -polynomial[1:2]])
    while (known := len(series)) < terms:
        excess = matmul(_multiplier(polynomial, min(2 * known, terms), known)[known:], series)
        series = xp.concatenate([series, -matmul(_multiplier(series, *excess.shape * 2), excess)])
    return series


def _polynomials(given: _Coefficients, period: int) -> tuple[Vector, Vector]:
    """φ(B) Φ(Bˢ) and θ(B) Θ(Bˢ)."""
    dtype = common_dtype(given)

    def product(sign: int, plain: Vector | None, seasonal: Vector | None) -> Vector:
        one: Any = np.ones(1, dtype)
        whole = lambda x: one if x is None else xp.concatenate([one, sign * xp.asarray(x, dtype)])
        a, b = whole(plain), whole(seasonal)
        if seasonal is None:
            return a
        return matmul(_multiplier(a, len(a) + period * len(seasonal), len(b), period), b)

    return product(-1, given.ar, given.seasonal_ar), product(1, given.ma, given.seasonal_ma)


@folded
def _companion(given: _Coefficients, period: int) -> tuple[Matrix, Vector]:
    """F and G in Harvey's form."""
    ar, ma = _polynomials(given, period)
    n = max(len(ar) - 1, len(ma))
    F = xp.concatenate([pad(-ar[1:], n, 0)[:, None], xp.eye(n, n - 1, dtype=ar.dtype)], 1)
    return F, pad(ma, n, 0)


@folded
def _by_forecasts(given: _Coefficients, d: int, D: int, period: int) -> tuple[Matrix, Vector]:
    """F and G for a state of y and its forecasts, as far as the differencing reaches, and then
    forecasts of the differences (after Akaike, 1974, and Gómez and Maravall, 1994).

    The first are diffuse and the rest stationary. That takes 14 states for the airline model,
    where keeping lags of y beside an ARMA takes 27.
    """
    ar, ma = _polynomials(given, period)
    factors = [[1, -1]] * d + [[1, *[0] * (period - 1), -1]] * D
    differencing = functools.reduce(np.convolve, factors, np.ones(1))
    lost, order, dtype = len(differencing) - 1, len(ar) - 1, ar.dtype
    n = max(lost + order, len(ma))

    # A shock moves each forecast by the impulse response at its lead.
    response = matmul(_multiplier(_reciprocal(ar, n), n, len(ma)), ma) if order else pad(ma, n, 0)
    sums, F = np.eye(n), np.eye(n, k=1)
    for row in range(1, lost):
        sums[row] -= differencing[row:0:-1] @ sums[:row]
    F[lost - 1, :lost] = -differencing[:0:-1]
    F = xp.asarray(F, dtype)
    if order:
        F = xp.concatenate([F[:-1], pad(-ar[1:], n, 0)[::-1].reshape(1, n)])
    return F, matmul(xp.asarray(sums, dtype), response) if lost > 1 else response
