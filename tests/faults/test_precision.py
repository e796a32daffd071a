import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import estimax as ex
from tests.helpers import close, fails, slow

fit_curve, S = ex.nonlinear_least_squares, ex.Status
T = np.linspace(-3, 3, 60)
Z = np.random.default_rng(0).normal(size=60)


def peak(p, xp=jnp, t=T):
    return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)


@pytest.mark.parametrize("size", [1e-22, 1e22])
def test_squares_that_leave_the_range(call, size):
    y, line = peak([2, 0.3, 0.7], np) + 0.05 * Z, lambda p: p[0] + p[1] * T

    def fits(y):
        straight = fit_curve(line, y, [0, 0]), ex.least_squares(np.stack([T**0, T], 1), y)
        return fit_curve(peak, y, [size, 0, 1]), *straight

    found = call(fits, size * y)
    curves = [(lambda _, *p: peak(p, np), [size, 1, 1])] + [
        (lambda _, *p: line(p), [size, size])
    ] * 2
    for fit, (curve, units) in zip(found, curves, strict=True):
        value, cov = optimize.curve_fit(curve, T, y, np.ones(len(units)))
        assert fit.ok
        close(
            (fit.value / np.array(units), fit.std / np.array(units)),
            (value, np.diag(cov) ** 0.5),
            1e-3,
        )


def test_slopes_that_overflow(call):
    omega, truth = np.logspace(1, 5, 60), np.array([1e9, 1e-12])
    impedance = lambda p: p[0] / (1 + 1j * omega * p[0] * p[1])
    fit = call(lambda y: fit_curve(impedance, y, truth * [2, 0.3]), impedance(truth) + 1e5 * Z)
    assert (
        fit.ok
        and (np.abs(fit.value - truth) < 3 * fit.std).all()
        and (fit.std < 1e-3 * truth).all()
    )


def test_a_logistic_whose_tail_overflows(call):
    x = np.linspace(0, 500, 200)
    curve = lambda p, xp=jnp: p[0] / (1 + xp.exp(-p[1] * (x - p[2])))
    y, start = curve([80, 0.2, 450], np) + np.random.default_rng(0).normal(size=200), [70, 0.3, 440]
    value, cov = optimize.curve_fit(lambda _, *p: curve(p, np), x, y, start)
    fit = call(lambda y: fit_curve(curve, y, start), y)
    assert fit.ok
    close((fit.value / value, fit.std / np.diag(cov) ** 0.5), (np.ones(3), np.ones(3)), 1e-3)


def test_a_small_quotient_in_float16_keeps_its_slope():
    x = np.linspace(1, 20, 30, dtype=np.float16)
    bound = ex.crlb(lambda p: ex.Gaussian((p.astype(x.dtype) / x).astype(float), 1e-8), 0.004)
    close(bound.std, 1e-4 / np.linalg.norm(1 / x.astype(float)), 1e-3)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_very_wide_limits(call, start):
    wide = ex.Bounded(start, -1e20, 1e20)
    both = lambda y: (fit_curve(lambda a: a, y, wide), ex.mle(lambda a: ex.Gaussian(a, 1), y, wide))
    curve, likelihood = call(both, 3 + Z)
    assert curve.ok and likelihood.ok
    close(
        (curve.value, likelihood.value, likelihood.std),
        (3 + Z.mean(), 3 + Z.mean(), 60**-0.5),
        1e-4,
    )


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_a_likelihood_in_extreme_units(call, unit):
    waits = np.random.default_rng(0).exponential(size=50)
    fit = call(lambda y: ex.mle(ex.Exponential, y, ex.Positive(3 / unit)), waits * unit)
    assert fit.ok
    close(np.array([fit.value, fit.std], float) * unit * waits.mean(), [1, 50**-0.5], 1e-3)


def test_large_counts(call):
    counts = np.random.default_rng(0).poisson(1e7, 50).astype(float)
    fit = call(lambda y: ex.mle(ex.Poisson, y, ex.Positive(1e4)), counts)
    assert fit.ok and abs(fit.value - counts.mean()) < 0.02 * fit.std
    close(fit.log_likelihood, stats.poisson.logpmf(counts, counts.mean()).sum(), 1e-4)
    profile = call(
        lambda y: ex.profile_likelihood(ex.Poisson, y, ex.Positive(1e4), lambda r: r), counts
    )
    assert profile.ok
    close((np.array([profile.low, profile.high]) - counts.mean()) / fit.std, [-1.96, 1.96], 0.02)


def test_the_poisson_density_at_every_size():
    counts, rates = np.meshgrid([0, 1, 2, 15, 16, 17, 300, 1e5], [1e-30, 0.3, 14, 310, 1e5, 1e12])
    with jax.enable_x64(True):
        found = jax.vmap(lambda k, r: ex.Poisson(r).log_prob(k))(counts.ravel(), rates.ravel())
    np.testing.assert_allclose(found, stats.poisson.logpmf(counts, rates).ravel(), 1e-10)


@pytest.mark.parametrize("count", [1, 40, 10**6, 10**14])
def test_the_poisson_density_keeps_its_digits_near_the_mode(count):
    rates = count * np.append([0.49, 0.51, 1.99, 2.01], 1 + np.linspace(-0.9, 3, 9) / count**0.5)
    density = lambda rate: ex.Poisson(rate).log_prob(float(count))
    with jax.enable_x64(True):
        found, peak = np.asarray(jax.vmap(density)(rates)), float(density(float(count)))
        bend = np.asarray(jax.vmap(jax.grad(jax.grad(density)))(rates))
    with decimal.localcontext(prec=50):
        exact = [count * (r / count).ln() - r + count for r in map(decimal.Decimal, rates)]
    np.testing.assert_allclose(found, peak + np.array(exact, float), 1e-13)
    np.testing.assert_allclose(bend, -count / rates**2, 1e-13)


def test_tight_sigma_points(call):
    options = {"approximation": "unscented", "sigma_points": (1e-3, 2.0, 0.0)}
    model = ex.NonlinearStateSpace(lambda x: 1.0001 * x, lambda x: 0.3 * x, 1, 1, 1e4, 1, **options)
    y = 3e3 + Z[:20]
    found = call(lambda y: ex.kalman.filter(model, y), y)
    expected = ex.kalman.filter(ex.StateSpace(1.0001, 0.3, 1, 1, 1e4, 1), y)
    assert found.ok
    close((found.mean - expected.mean + 1, found.cov), (np.ones((20, 1)), expected.cov), 0.01)


@pytest.mark.parametrize("decibels", [20, 60])
def test_a_stochastic_direction_finding_bound(call, decibels):
    m, snr = np.arange(8), 10 ** (decibels / 10)

    def model(p):
        a = jnp.exp(1j * p[0] * m)
        return ex.Gaussian(0.0, p[1] * snr * jnp.outer(a, a.conj()) + p[2] * jnp.eye(8))

    bound = call(lambda p: ex.crlb(model, p, like=np.zeros((100, 8))), np.array([0.5, 1, 1]))
    assert bound.ok
    close(bound.cov[0, 0], 6 / (100 * 8 * 63 * snr) * (1 + 1 / (8 * snr)), 1e-3)


def test_an_answer_that_float32_cannot_hold():
    y = 1e5 + 1 / 3 + 0.01 * Z
    for run in (
        lambda y: ex.least_squares(np.ones(60), y),
        lambda y: fit_curve(lambda a: a, y, 1.0),
        lambda y: ex.mle(lambda a: ex.Gaussian(a, 1e-4), y, 1.0),
        lambda y: ex.kalman.smooth(ex.models.level(0, R=1e-4), y),
    ):
        assert run(y).ok
        fails("INACCURATE", run, jnp.asarray(y))


def test_an_ill_conditioned_design_in_float32(call):
    H = np.vander(np.linspace(1, 2, 60), 6).astype(np.float32)
    y = (H.sum(1) + 0.01 * Z).astype(np.float32)
    fit = call(lambda given: ex.least_squares(*given), (H, y))
    assert fit.ok
    close(fit.value, np.linalg.lstsq(H.astype(float), y.astype(float))[0], 1e-6)


def test_columns_that_differ_only_by_rounding_are_the_same():
    x = np.float32(T)
    H = np.stack([x, np.float32(Z), np.float32(0.3) * x + np.float32(Z)], 1)
    fails("UNIDENTIFIABLE", ex.least_squares, H, Z**2)
    fails("UNIDENTIFIABLE", fit_curve, lambda p: (H * p).sum(1), Z**2, np.zeros(3))
    fails("UNIDENTIFIABLE", ex.crlb, lambda p: ex.Gaussian((H * p).sum(1), 1), np.zeros(3))


@slow
@pytest.mark.parametrize("beside_a_regressor", [False, True])
def test_a_steady_slope_under_a_large_level(beside_a_regressor):
    rng, T = np.random.default_rng(0), 1500
    x = 1000 + rng.normal(size=T)
    model = ex.models.trend(0, 0)
    if beside_a_regressor:
        model += ex.StateSpace(1.0, x[:, None, None], 0.0, 0.0)
    columns = np.c_[np.ones(T), np.arange(T), x][:, : model.states]
    smooth = jax.jit(lambda y: ex.kalman.smooth(model, y))
    for size in (3, 30_000):
        offset = size * x / 1000 if beside_a_regressor else size
        y = np.float32(offset + 0.03 * np.arange(T) + rng.normal(size=T))
        found, right = smooth(y), np.linalg.lstsq(columns, y)[0][1]
        agrees = np.abs(found.mean[:, 1] - right).max() < 0.1 * np.sqrt(12 / T**3)
        assert found.ok and agrees


def test_a_weak_coupling_is_no_reason_to_refuse(without_float64):
    y = 100 + np.random.default_rng(0).normal(size=(500, 2))
    for coupling in (1e-12, 1e-7, 1e-3):
        model = ex.StateSpace(np.array([[1, coupling], [0, 1]]), np.eye(2), 0.01, 1.0)
        assert ex.kalman.smooth(model, y).ok
