"""ARIMA fits beside statsmodels', in this fresh process: `python -m benchmarks.arima`.

Both fit the same 200 series of mixed orders, with gaps. Times include compiling and the errors.
"""

import time
import warnings

import jax
import numpy as np
from scipy import signal

import estimax as ex

# (p, d, q) and (P, D, Q, period)
PLAIN = [(1, 0, 0), (2, 0, 0), (0, 0, 1), (1, 0, 1), (2, 0, 1), (0, 1, 1), (1, 1, 0), (1, 1, 1)]
PLAIN += [(2, 1, 2), (0, 2, 2)]
ORDERS = [(order, (0, 0, 0, 0)) for order in PLAIN]
ORDERS += [((0, 1, 1), (0, 1, 1, 12)), ((1, 0, 0), (1, 1, 0, 4))]
SLACK = 1e-3  # of log-likelihood, within which two maxima are one


def _polynomial(rng, order, spacing=1):
    polynomial = np.ones(1)
    for partial in rng.uniform(-0.8, 0.8, order):
        polynomial = np.append(polynomial, 0) - partial * np.append(0, polynomial[::-1])
    return np.kron(polynomial, np.eye(spacing or 1)[0])[: order * spacing + 1]


def draw(seed, orders=None, steps=None):
    """The orders, and a series with a twentieth of its values missing."""
    rng = np.random.default_rng(seed)
    (p, d, q), (P, D, Q, period) = orders = orders or ORDERS[seed % len(ORDERS)]
    ar = np.convolve(_polynomial(rng, p), _polynomial(rng, P, period))
    ma = np.convolve(_polynomial(rng, q), _polynomial(rng, Q, period))
    shocks = rng.normal(size=200 + (steps or rng.integers(100, 300))) * rng.lognormal()
    y = signal.lfilter(ma, ar, shocks)[200:]
    for lag in [1] * d + [period] * D:
        y = signal.lfilter([1], np.r_[1, np.zeros(lag - 1), -1], y)
    return orders, np.where(rng.random(len(y)) < 0.05, np.nan, y)


def ours(orders, y):
    (p, d, q), (P, D, Q, period) = orders
    start = {"ar": ex.Stationary(np.zeros(p)), "ma": ex.Invertible(np.zeros(q))}
    start |= {"seasonal_ar": ex.Stationary(np.zeros(P)), "seasonal_ma": ex.Invertible(np.zeros(Q))}
    model = lambda p: ex.models.arima(**p, d=d, D=D, period=period or 1)
    return ex.mle(model, y, start | {"q": ex.Positive(1.0)})


def _peer(orders, y, **options):
    from statsmodels.tsa.api import SARIMAX

    return SARIMAX(y, order=orders[0], seasonal_order=orders[1], **options)


def theirs(orders, y):
    fit = _peer(orders, y).fit(disp=False)
    return fit.params, fit.bse


def lead(orders, y, fit, params):
    """Our maximum less theirs, both by statsmodels' exact likelihood."""
    names = ("ar", "ma", "seasonal_ar", "seasonal_ma", "q")
    found = np.hstack([fit.value[name] for name in names]).astype(float)
    judge = _peer(orders, y, use_exact_diffuse=True).loglike
    return judge(found) - judge(params)


def _timed(function):
    start = time.perf_counter()
    return jax.block_until_ready(function()), time.perf_counter() - start


def main(count=200, lanes=1000):
    series = [draw(seed) for seed in range(count)]
    _peer(*series[0])  # the import is not timed
    warnings.simplefilter("ignore")  # after that import, which turns its own warnings on
    fits, our_time = _timed(lambda: [ours(*x) for x in series])
    peers, their_time = _timed(lambda: [theirs(*x)[0] for x in series])
    leads = np.array([lead(*x, *pair) for x, *pair in zip(series, fits, peers, strict=True)])
    print(f"{count} fits: estimax {our_time:.1f} s, statsmodels {their_time:.1f} s")
    print(f"at least as likely: {np.mean(leads > -SLACK):.1%}; more: {np.mean(leads > SLACK):.1%}")
    print(f"ok: {np.mean([fit.ok for fit in fits]):.1%}", flush=True)

    orders = ORDERS[PLAIN.index((1, 1, 1))]
    ys = np.stack([draw(seed, orders, 200)[1] for seed in range(lanes)])
    batch = jax.jit(jax.vmap(lambda y: ours(orders, y)))
    (fits, first), (_, warm) = _timed(lambda: batch(ys)), _timed(lambda: batch(ys))
    loop = _timed(lambda: [theirs(orders, y) for y in ys])[1]
    print(f"{lanes} (1, 1, 1) fits under vmap: {first:.1f} s, then {warm:.1f} s")
    print(f"ok: {fits.ok.mean():.1%}; statsmodels' loop: {loop:.1f} s")


if __name__ == "__main__":
    main()
