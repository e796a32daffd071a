"""Student-t measurement noise, against densities and filters on a grid."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import estimax as ex
from tests.helpers import KEY, close, fails, slope, slow
from tests.kalman import dense

K = ex.kalman
LEVEL = ex.StateSpace(F=1, H=1, Q=0.1, R=1, m0=0, P0=1, dof=3)


@pytest.mark.parametrize("dof", [1, 3, 30, 1e4])
def test_one_update_is_exact_in_its_mean_and_likelihood(dof):
    for P0, y in [(0.01, 1.5), (1, 0.3), (1, 3), (4, -9), (100, 25), (0.3, 60), (1, 1e5)]:
        found = K.filter(LEVEL.replace(P0=P0, dof=dof), [y])
        x = np.linspace(-40, 40, 40_001) * P0**0.5
        log = stats.norm.logpdf(x, 0, P0**0.5) + stats.t.logpdf(y - x, dof)
        mass = integrate.trapezoid(weight := np.exp(log - log.max()), x)
        mean = integrate.trapezoid(weight * x, x) / mass
        variance = integrate.trapezoid(weight * (x - mean) ** 2, x) / mass
        assert abs(found.log_likelihood - np.log(mass) - log.max()) < 1e-3
        assert abs(found.mean.item() - mean) < 1e-3 * variance**0.5
        if variance < 0.5 * P0 or P0 < 0.1:  # it cannot grow, as the true one may
            close(found.cov.item(), variance, 0.02)


def on_a_grid(y, q, dof):
    """The exact filtered and smoothed means and variances of `LEVEL`, and its log-likelihood."""
    x = np.linspace(-25, 25, 1001)
    move = stats.norm.pdf(x[:, None], x, q**0.5) * (x[1] - x[0])
    seen = np.prod(stats.t.pdf(y[..., None] - x, dof), 1)
    belief, forth, total = stats.norm.pdf(x) * (x[1] - x[0]), [], 0
    for row in seen:
        total += np.log(belief @ row)
        forth.append(belief * row / (belief @ row))
        belief = move @ forth[-1]
    later, back = np.ones_like(x), []
    for row, belief in zip(seen[::-1], forth[::-1], strict=True):
        back.append(belief * later / (belief @ later))
        later = move.T @ (row * later) / (row @ later)
    moments = lambda p: (p @ x, p @ x**2 - (p @ x) ** 2)
    return moments(np.array(forth)), moments(np.array(back[::-1])), total


@pytest.mark.parametrize("channels", [1, pytest.param(3, marks=slow)])
def test_filter_and_smoother_are_near_the_exact_ones(channels):
    model = LEVEL.replace(H=np.ones((channels, 1)))
    y = np.array(K.simulate(model, KEY, 300).observations)
    y[0, 0], y[100:103, 0] = 40, -1000
    *right, total = on_a_grid(y, 0.1, 3)
    for run, (mean, variance) in zip((K.filter, K.smooth), right, strict=True):
        found = run(model, y)
        assert found.ok and np.sqrt(np.mean((found.mean[:, 0] - mean) ** 2 / variance)) < 0.1
        assert abs(np.mean(found.cov.ravel() / variance) - 1) < 0.05
        assert abs(found.log_likelihood - total) < 0.003 * y.size


@slow
def test_infinite_dof_is_gaussian_and_large_dof_nearly():
    given, y = dense.random_problem(0, per_step=False, R=np.diag([0.5, 2]))
    model = ex.StateSpace(**given)
    for run in (K.filter, K.smooth):
        right = run(model, y)
        for dof, tolerance in [(np.full(2, np.inf), 1e-9), (np.array([np.inf, 1e8]), 1e-4)]:
            found = run(model.replace(dof=dof), y)
            close((found.mean, found.cov), (right.mean, right.cov), tolerance)
            close(found.log_likelihood, right.log_likelihood, tolerance)


@slow
@pytest.mark.parametrize("P0", [1e8, "diffuse"])
def test_the_other_channels_outvote_an_outlier_under_any_prior(P0):
    model = ex.StateSpace(F=1, H=np.ones((3, 1)), Q=1, R=1, P0=P0, dof=4)
    for shift in range(3):
        found = K.filter(model, np.roll([[1000, 5, 5.0]], shift))
        assert found.ok and abs(found.mean.item() - 5) < 0.05 and 0.3 < found.cov.item() < 2
    torn = K.filter(model, [[1000, np.nan, 0]])
    assert torn.cov.item() > 100**2


@slow
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_any_outlier_in_any_unit_in_float32(float32, unit):
    model = LEVEL.replace(Q=0.1 * unit**2, R=unit**2, P0=unit**2)
    y = np.array(K.simulate(model, KEY, 50).observations)
    y[20] = np.nan
    right = K.smooth(model, y)
    y[20] = 1e25
    tail = stats.t.logpdf(1e25, 3, scale=unit)
    for found in (K.smooth(model, y), jax.jit(K.smooth)(model, y)):
        assert found.ok
        close((found.mean, found.cov), (right.mean, right.cov), 0.01)
        close(found.log_likelihood, right.log_likelihood + tail, 1e-3)


@slow
def test_a_filter_that_follows_a_wild_first_reading_says_so_and_the_smoother_recovers():
    model, y = LEVEL.replace(P0=1e10), np.array(K.simulate(LEVEL, KEY, 50).observations)
    y[0] = 1e4
    fails("LOST", K.filter, model, y)
    found = K.smooth(model, y)
    assert found.ok and np.abs(found.mean).max() < 10


@slow
def test_dof_and_noise_are_learnt():
    y = K.simulate(LEVEL, KEY, 4000).observations
    start = {"Q": ex.Positive(1), "R": ex.Positive(5), "dof": ex.Positive(20)}
    fit = ex.mle(lambda p: LEVEL.replace(**p), y, start)
    assert fit.ok and fit.std["dof"] < 0.3
    for name, true in {"Q": 0.1, "R": 1, "dof": 3}.items():
        assert abs(fit.value[name] - true) < 3 * fit.std[name]
    pooled = K.learn_pooled(LEVEL.replace(dof=fit.value["dof"]), [y])
    close(pooled.value["Q"].item(), fit.value["Q"], 1e-3)


@slow
def test_gradients():
    y = np.array([[0.3, 9], [np.nan, 1], [-2, -2.5], [0, 0]])

    def loss(p):
        model = ex.StateSpace(F=1, H=[[1], [2]], Q=p[0], R=p[1], dof=p[2:])
        both = K.filter(model, y), K.smooth(model, y)
        return sum(x.log_likelihood + x.mean.sum() + x.cov.sum() for x in both)

    at, both = np.array([0.3, 1, 2.5, 80]), jax.jit(jax.value_and_grad(loss))
    right = [slope(lambda step, e=e: both(at + step * e)[0], 0) for e in np.eye(4)]
    close(both(at)[1], right, 1e-6)


@slow
@pytest.mark.parametrize("approximation", ["extended", "unscented"])
def test_streams_sums_nonlinear_models_and_the_bound_agree(approximation):
    y = np.array([0.5, 30, np.nan, -1])
    right, state = K.filter(LEVEL, y), K.initial(LEVEL)
    for row in y:
        state = K.predict(LEVEL, K.update(LEVEL, state, row))
    close((state.mean, state.log_likelihood), (right.mean[-1], right.log_likelihood))
    nothing = ex.StateSpace(F=0, H=1, Q=0, R=0, m0=0, P0=0)
    close(K.log_likelihood(nothing + LEVEL, y), right.log_likelihood)
    same = lambda x: x
    model = ex.NonlinearStateSpace(same, same, 0.1, 1, 0, 1, dof=3, approximation=approximation)
    close(K.smooth(model, y).mean, K.smooth(LEVEL, y).mean, 1e-6)
    for kind in (model, LEVEL):
        close(K.posterior_crlb(kind, 2, key=KEY).cov[0], 1 / (1 + 4 / 6))


def test_mistakes_are_named():
    two = ex.StateSpace(F=1, H=[[1], [1]], Q=1, R=1, dof=3)
    for call, message in [
        (lambda: LEVEL.replace(dof=0), "dof must be positive"),
        (lambda: two.replace(dof=[1, 2, 3]), "one for each channel"),
        (lambda: two.replace(R=np.array([[1, 0.5], [0.5, 1]])), "R has correlations"),
        (lambda: K.learn_noise(two, np.ones((5, 2)), R="full"), "diagonal under dof"),
        (lambda: K.filter(LEVEL, [1], gate=0.99), "gate is for Gaussian noise"),
        (lambda: K.steady_state(LEVEL), "model has dof"),
        (lambda: K.em(LEVEL, [1, 2]), "model has dof"),
        (lambda: LEVEL + LEVEL, "Both models have dof"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
