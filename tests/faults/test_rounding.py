"""Real data in its own units. Each answer is right and `ok`, with no warning.

A traced call gives float32, so there each asks for something that float32 can hold, such as a
position from a nearby origin. The NumPy arrays that it closes over keep their digits.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from scipy import optimize, signal, special, stats

import estimax as ex
from tests import reference
from tests.differential.fits import by_qr
from tests.faults.conftest import is_bare
from tests.helpers import CRITICAL, close, fails, holds, slow

K, M, S, fit_curve = ex.kalman, ex.models, ex.Status, ex.nonlinear_least_squares
UNIX, JULIAN = 1.7e9 + 0.37, 2_460_000.37
ECEF = np.array([3_785_108.11, 899_901.49, 5_037_234.46])


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def closed_over(call, function):
    """`function()`, bare or within the transformation."""
    return jax.device_get(call(lambda _: function(), 0.0))


def regression(H, y):
    value, variance = by_qr(H, y)
    return value, variance * np.sum((y - H @ value) ** 2) / (len(y) - len(value))


def variances(cov):
    return np.diagonal(cov, 0, -2, -1)


def test_a_precise_fit_is_not_taken_for_an_exact_one(call):
    k = np.arange(2000.0)
    H = np.c_[k**0, k]
    # A traced call estimates the drift, and not one plus that.
    known = 0 * k if is_bare(call) else k
    for sigma in (1e-3, 1e-4, 1e-6)[0 if is_bare(call) else 2 :]:
        y = 0.25 + k * (1 + 12.34e-6) + sigma * noise(2000)
        both = lambda y=y: (
            ex.least_squares(H, y, offset=known),
            fit_curve(lambda p: known + p[0] + p[1] * k, y, [0, 1]),
        )
        value, variance = regression(H, y - known)
        for fit in closed_over(call, both):
            holds(fit, fit.value[1], fit.std[1] ** 2, value[1], variance[1])
    if not is_bare(call):
        assert jax.jit(lambda: ex.least_squares(H, y))().status == S.INACCURATE


def test_designs_of_unix_times(call):
    t = UNIX + np.arange(0, 86_400, 60.0)
    day = 2 * np.pi * (t % 86_400) / 86_400
    y = 3 + 1e-4 * (t - UNIX) + 2 * np.cos(day + 1) + 0.1 * noise(len(t))
    designs = lambda: ex.linear.polynomial(t, 1), lambda: ex.linear.fourier(t, 1 / 86_400)
    line, waves = closed_over(call, lambda: [ex.least_squares(H(), y) for H in designs])
    slope, variance = (x[1] for x in regression(np.c_[t**0, t - UNIX], y))
    holds(line, line.value[1], line.std[1] ** 2, slope, variance)
    holds(waves, waves.value, waves.std**2, *regression(np.c_[np.cos(day), np.sin(day)], y))


@pytest.mark.parametrize(("origin", "step"), [(UNIX, 0.5), (JULIAN, 1e-3)], ids=["Unix", "Julian"])
def test_times_that_a_model_captures(call, origin, step):
    k = np.arange(600.0)
    t, start = origin + step * k, origin * is_bare(call)
    peak = lambda x, p, xp: p[0] * xp.exp(-(((x - p[1]) / p[2]) ** 2) / 2)
    y = peak(k, [1, 300.3, 40], np) + 0.01 * noise(600)
    value, cov = optimize.curve_fit(
        lambda x, *p: peak(x, p, np), t - origin, y, [1, 280 * step, 60 * step]
    )
    curve = lambda p: peak(t, [p[0], p[1] + (origin - start), p[2]], jnp)
    fit = closed_over(call, lambda: fit_curve(curve, y, [1, start + 280 * step, 60 * step]))
    holds(fit, fit.value - [0, start, 0], fit.std**2, np.abs(value), np.diag(cov))


@pytest.mark.parametrize(
    ("origin", "std"), [(ECEF, 0.02), (np.array([48.137, 11.575]), 2e-7)], ids=["ECEF", "degrees"]
)
def test_a_track_far_from_zero(call, origin, std):
    t, n = UNIX + np.arange(200.0), len(origin)
    near = std * (np.cumsum(np.cumsum(noise(200, n), 0), 0) / 10 + noise(200, n, seed=1))
    model = M.constant_velocity(t, n, q=std**2 / 100, R=std**2)
    right, shift = reference.kalman(reference.arrays(model), near), origin * is_bare(call)
    found = closed_over(call, lambda: K.smooth(model.replace(d=origin - shift), origin + near))
    mean = found.mean - np.r_[shift, 0 * shift]
    holds(found, mean, variances(found.cov), right.mean, variances(right.cov))


def test_a_gnss_fix(call):
    directions = ECEF / np.linalg.norm(ECEF) + 0.5 * noise(9, 3)
    satellites = 2.66e7 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    ranges = lambda p, xp: xp.linalg.norm(satellites - p[:3], axis=1) + p[3]
    truth = np.r_[ECEF, 1234.5]
    y, origin = ranges(truth, np) + 0.01 * noise(9, seed=1), truth.round(-2) * (not is_bare(call))
    slopes = lambda d: np.c_[(truth[:3] + d[:3] - satellites) / y[:, None], np.ones(9)]
    right = optimize.least_squares(lambda d: ranges(truth + d, np) - y, np.zeros(4), slopes)
    curve = lambda p: ranges(origin + p, jnp)
    fit = closed_over(call, lambda: fit_curve(curve, y, np.zeros(4), noise=1e-4))
    variance = 1e-4 * by_qr(right.jac, y)[1]
    holds(fit, fit.value + (origin - truth), fit.std**2, right.x, variance)


def streamed(step, state, rows, traced):
    if traced:
        return jax.jit(lambda *x: jax.lax.scan(lambda s, x: (step(s, *x), None), *x)[0])(
            state, rows
        )
    for row in zip(*rows, strict=True):
        state = step(state, *row)
    return state


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=CRITICAL)])
def test_streams(traced):
    near = np.cumsum(0.01 * noise(4000)) + 0.5 * noise(4000, seed=1)
    model = M.level(1e-4, R=0.25)
    step = lambda state, y: K.update(model, K.predict(model, state), y)
    level = 50 if traced else 5.4e6
    found = streamed(step, K.initial(model), [level + near], traced)
    right = reference.kalman(reference.arrays(model), near[-1500:])
    holds(found, found.mean - level, found.cov[0], right.mean[-1], right.cov[-1, 0])
    if traced:
        assert streamed(step, K.initial(model), [5.4e6 + near], True).status == S.INACCURATE

    year = 2020 + np.arange(600) / 120
    H, y = np.c_[year**0, year], 0.02 * (year - 2000) + 0.1 * noise(600)
    step = lambda state, h, y: ex.linear.rls_update(state, h, y, noise=0.01)
    found = streamed(step, ex.linear.rls_initial(2), [H, y], traced)
    holds(found, found.mean, np.diag(found.cov), *by_qr(10 * H, 10 * y))


def test_a_stable_predictor_stays_so():
    x = signal.sosfilt(signal.butter(8, 0.1, output="sos"), noise(4000))
    fit = ex.wiener.burg(x, 16).check()
    radius = lambda taps: np.abs(np.roots(np.r_[1, -taps])).max()
    assert 0.97 < radius(fit.coefficients) < 0.99
    ahead = fit.forecast(x, 50).check()
    assert abs(ahead.mean[-1]) < 3 * x.std() and ahead.error_variance[-1] < 1.1 * x.var()
    fails("INACCURATE", ex.wiener.burg, jnp.asarray(x), 16)  # float32 has no stable such predictor


def test_a_chirp_in_si_units(call):
    t = np.linspace(0, 1, 500)
    phase = lambda p: 2 * np.pi * (p[1] * t + p[2] * t**2)
    model = lambda p: ex.Gaussian(p[0] * jnp.cos(phase(p)), 1e-47)
    truth = np.array([1e-22, 30, 40])
    bound = call(lambda p: ex.crlb(model, p), truth)
    turn = -2 * np.pi * np.sin(phase(truth))
    right = by_qr(np.c_[np.cos(phase(truth)), turn * t, turn * t**2] / 1e-3**0.5, t)[1] ** 0.5
    assert bound.ok
    close(bound.std / (right * [1e-22, 1, 1]), np.ones(3), 1e-5)


def test_the_gradient_of_a_likelihood_near_a_latitude(call):
    y = np.float32(48.137 + np.cumsum(4e-13**0.5 * noise(1000)) + 2e-5 * noise(1000, seed=1))
    total = lambda scale, y: K.log_likelihood(M.level(4e-13 * scale, R=4e-10), y)
    steps = np.diff(y.astype(float))
    beside = np.eye(999, k=1) + np.eye(999, k=-1)
    inverse = np.linalg.inv(4e-13 * np.eye(999) + 4e-10 * (2 * np.eye(999) - beside))
    right = 4e-13 * (np.sum((inverse @ steps) ** 2) - np.trace(inverse)) / 2
    close(call(lambda y: jax.grad(total)(1.0, y), y), right, 1e-5)


@slow
@pytest.mark.critical
def test_a_batch_of_noise_fits_at_a_high_level():
    ys = np.float32(1e5 + np.cumsum(0.05 * noise(100, 200), 1) + 0.1 * noise(100, 200, seed=1))
    fits = jax.jit(jax.vmap(lambda y: K.learn_noise(M.level(), y)))(ys)
    assert fits.ok.all()
    for i, y in enumerate(ys[:3]):
        total = lambda v, y=y: reference.kalman(reference.arrays(M.level(v[0], R=v[1])), y - 1e5)[2]
        best = optimize.minimize(lambda w, f=total: -f(np.exp(w)), [-6, -4.6], method="Nelder-Mead")
        for name, right in zip("QR", np.exp(best.x), strict=True):
            assert abs(fits.value[name][i] - right) < 0.1 * fits.std[name][i]


def test_an_imm_that_trusts_its_sensor_too_much(call):
    modes = 3 if is_bare(call) else 2
    angle = np.cumsum(0.1 * (np.arange(150) // 30 % 2))
    y = np.float32(np.cumsum(30 * np.c_[np.cos(angle), np.sin(angle)], 0) + 10 * noise(150, 2))
    F, H, first = np.eye(4) + np.eye(4, k=2), np.eye(2, 4), np.array([30.0, 0, 30, 0])
    noises = [q * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2)) for q in (0.1, 9, 1)[:modes]]
    transition, R = 0.9 * np.eye(modes) + 0.1 / modes, np.eye(2)
    model = ex.Switching([ex.StateSpace(F, H, Q, R, first, 100.0) for Q in noises], transition)
    found = call(lambda y: K.filter(model, y), y)

    peers, rows = [KalmanFilter(4, 2) for _ in noises], []
    for one, Q in zip(peers, noises, strict=True):
        one.F, one.H, one.Q, one.R, one.x, one.P = F, H, Q, R, first, 100 * np.eye(4)
    imm = IMMEstimator(peers, np.ones(modes), transition)
    for reading in y.astype(float):
        imm.update(reading)
        rows.append((imm.x.copy(), np.diag(imm.P).copy()))
        imm.predict()
    holds(found, found.mean, variances(found.cov), *map(np.array, zip(*rows, strict=True)))


def test_another_librarys_density(call):
    y = np.random.default_rng(0).negative_binomial(1000, 1000 / 3000, 400).astype(float)
    model = lambda p: nd.NegativeBinomial2(p[0], p[1])
    fit = call(lambda y: ex.mle(model, y, ex.Positive([1000, 100])), y)
    mean, n = y.mean(), len(y)
    score = lambda r: np.sum(special.psi(y + r) - special.psi(r)) - n * np.log1p(mean / r)
    size = optimize.brentq(score, 100, 1e4)
    bend = np.sum(special.polygamma(1, size) - special.polygamma(1, y + size))
    right = mean * (1 + mean / size) / n, 1 / (bend - n * mean / (size * (size + mean)))
    holds(fit, fit.value, fit.std**2, [mean, size], right)
    close(fit.log_likelihood, stats.nbinom.logpmf(y, size, size / (size + mean)).sum(), 1e-6)


@slow
def test_a_users_products_are_at_full_precision_on_a_gpu():
    F = np.eye(64) + np.eye(64, k=2)  # small products are broadcasts, which have no TF32
    model = ex.NonlinearStateSpace(lambda x: F @ x, lambda x: F[:2] @ x, 1, 1, np.full(64, 3e3), 1)
    batch = jax.jit(jax.vmap(lambda y: K.filter(model, y).mean))
    text = jax.export.export(batch, platforms=["cuda"])(jnp.zeros((1000, 9, 2))).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in x and "f32" not in x for x in products)
