"""ARIMA, switching and particle problems."""

import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter
from scipy import linalg, signal
from statsmodels.tsa.arima_process import arma_acovf

import estimax as ex
from tests import reference
from tests.differential.filters import exactly, simulated
from tests.differential.trial import Errors, Trial, compare, log_uniform, with_gaps, worst
from tests.helpers import KEY

K, M = ex.kalman, ex.models
AHEAD = 12


def variances(cov):
    return np.diagonal(cov, 0, -2, -1)


def arima(rng):
    """Forecasts, by generalised least squares on the whole record's covariance."""
    T, unit, period = int(log_uniform(rng, 60, 400)), log_uniform(rng, 1e-6, 1e6), 4
    ar, ma, seasonal = rng.uniform(-0.95, 0.95, 3)
    d, D = rng.integers(3), rng.integers(2)
    polynomials = [1, -ar], np.convolve([1, ma], [1, 0, 0, 0, seasonal])
    sums = np.eye(T + AHEAD)
    for lag in [1] * d + [period] * D:
        sums = signal.lfilter([1], np.r_[1, np.zeros(lag - 1), -1], sums, axis=0)
    root = sums @ np.linalg.cholesky(linalg.toeplitz(arma_acovf(*polynomials, T + AHEAD)))
    offset = log_uniform(rng, 1, 3e3) * (d + D > 0)
    y = with_gaps(rng, unit * (offset + root @ rng.normal(size=len(root)))[:T])
    model = M.arima(ar, ma, d=d, seasonal_ma=seasonal, D=D, period=period, q=unit**2)

    def judge(forecast):
        seen = np.r_[np.flatnonzero(np.isfinite(y)), T + np.arange(AHEAD)]
        lower = np.linalg.qr(root[seen].T, "r").T
        past, cross, own = lower[:-AHEAD, :-AHEAD], lower[-AHEAD:, :-AHEAD], lower[-AHEAD:, -AHEAD:]
        start = sums[seen, : d + D * period]
        design, white = (linalg.solve(past, x) for x in (start[:-AHEAD], y[seen[:-AHEAD]]))
        spread = (start[-AHEAD:] - cross @ design) @ np.linalg.pinv(design, 0)
        right = (cross + spread) @ white, unit**2 * ((own**2).sum(1) + (spread**2).sum(1))
        return compare(forecast.observation_mean[:, 0], forecast.observation_cov[:, 0, 0], *right)

    return Trial(f"d = {d}, D = {D}, T = {T}", lambda y: (K.forecast(model, y, AHEAD),), y, judge)


def switching(rng):
    T, unit = int(log_uniform(rng, 30, 500)), log_uniform(rng, 1e-6, 1e6)
    q, first = unit**2 * log_uniform(rng, [1e-5, 1e-2], [1e-2, 1]), [log_uniform(rng, 1, 3e3), 1]
    P0, (a, b) = unit**2 * log_uniform(rng, 1, 1e7), log_uniform(rng, 1e-3, 0.3, 2)
    build = lambda q: M.trend(0.0, q, R=unit**2).replace(m0=unit * np.array(first), P0=P0)
    modes, transition = [exactly(lambda q=x: build(q)) for x in q], [[1 - a, a], [b, 1 - b]]
    pushes = np.array([modes[i]["Q"] for i in np.cumsum(rng.random(T) < 0.05) % 2])
    y = simulated(rng, modes[0] | {"Q": pushes}, modes[0]["m0"], T)
    model = ex.Switching([build(x) for x in q], transition)

    def judge(found):
        filters, rows = [KalmanFilter(2, 1) for _ in modes], []
        for one, mode in zip(filters, modes, strict=True):
            one.F, one.H, one.Q, one.R, one.x, one.P = list(mode.values())[:6]
        peer = IMMEstimator(filters, np.array([b, a]), np.array(transition))
        for reading in y:
            peer.update(reading)
            rows.append((peer.x.copy(), np.diag(peer.P).copy(), peer.mu.copy()))
            peer.predict()
        *right, probability = map(np.array, zip(*rows, strict=True))
        odds = Errors(0, np.abs(found.mode_probability - probability).max(), True)
        return worst(compare(found.mean, variances(found.cov), *right), odds)

    return Trial(f"T = {T}", lambda y: (K.filter(model, y),), y, judge)


def particles(rng):
    """So many that their Monte Carlo error is well within what `ok` allows of rounding."""
    T, unit = int(log_uniform(rng, 5, 30)), log_uniform(rng, 1e-6, 1e6)
    pole, q, offset = rng.uniform(0, 0.9), log_uniform(rng, 0.01, 0.1), log_uniform(rng, 1, 3e3)
    build = lambda: ex.StateSpace(pole, 1.0, q * unit**2, unit**2, P0="stationary")
    right = exactly(build)
    y, model = (
        with_gaps(rng, simulated(rng, right, np.zeros(1), T)),
        build().replace(d=offset * unit),
    )
    run = lambda y: tuple(
        x(model, y, key=KEY, particles=400_000) for x in (ex.particle.filter, ex.particle.smooth)
    )

    def judge(filtered, smoothed):
        mean, cov, total = reference.kalman(right, y)
        return worst(
            compare(filtered.mean[-1], variances(filtered.cov[-1]), mean[-1], variances(cov[-1])),
            compare(smoothed.mean, variances(smoothed.cov), mean, variances(cov)),
            Errors(abs(filtered.log_likelihood - total), 0, True),
        )

    return Trial(f"T = {T}", run, y + offset * unit, judge)
