import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import estimax as ex
from tests.helpers import KEY, close, slope, slow

RNG = np.random.default_rng(0)


def never_falls(fit):
    assert np.diff(fit.history).min() > -1e-9 and fit.history[-1] > fit.history[0]


def test_general_driver():
    x = 2 * RNG.normal(size=300)
    step = lambda q, x: jnp.mean((q / (q + 1) * x) ** 2) + q / (q + 1)
    fit = ex.em(lambda q: ex.Gaussian(0, q + 1), x, ex.Positive(0.05), step)
    close((fit.value, fit.std), (np.mean(x**2) - 1, np.mean(x**2) * np.sqrt(2 / 300)))
    close(fit.history[1], ex.Gaussian(0, step(0.05, x) + 1).log_prob(x))
    never_falls(fit)


@slow
def test_close_tones_end_at_the_least_squares_fit():
    n = np.arange(60)
    tones = lambda p: (
        p["amplitude"] * jnp.cos(2 * jnp.pi * p["frequency"] * n[:, None] + p["phase"])
    ).sum(1)
    truth = {
        "frequency": np.array([0.2, 0.215]),
        "amplitude": np.array([1.0, 0.7]),
        "phase": np.array([0.0, 1]),
    }
    y = np.where(n == 9, np.nan, tones(truth) + 0.1 * RNG.normal(size=60))
    fit, direct = ex.fit_tones(y, 2), ex.nonlinear_least_squares(tones, y, truth)
    close(np.sort(fit.value["frequency"]), direct.value["frequency"], 1e-8)
    never_falls(fit)


@slow
def test_mixture_with_gaps_ends_at_a_stationary_point():
    truth = ex.GaussianMixture([0.3, 0.7], [[0, 0], [3, 1]], [np.eye(2), [[1, 0.5], [0.5, 2]]])
    x = np.array(truth.sample(KEY, like=np.zeros((600, 2))))
    x[::9, 1] = np.nan
    fit = ex.fit_mixture(x, ex.GaussianMixture([0.5, 0.5], [[-1, 0], [2, 0]], [np.eye(2)] * 2))
    never_falls(fit)
    close(fit.value["weights"], fit.model.responsibilities(x).mean(0), 1e-7)
    for name in ("weights", "means", "covs"):
        assert (abs(fit.value[name] - getattr(truth, name)) < 3.5 * fit.std[name]).all()


def test_weight_of_a_mixture_by_moments():
    x = RNG.normal(size=500) * np.where(RNG.random(500) < 0.3, 3, 1)
    fit = ex.method_of_moments(lambda w, x: x**2 - (1 - w) - 9 * w, np.append(x, np.nan), 0.5)
    close((fit.value, fit.std), ((np.mean(x**2) - 1) / 8, np.std(x**2) / 8 / 500**0.5))


def test_more_moments_than_parameters():
    x = RNG.normal(size=(200, 2)) @ [[1, 0.5], [0, 2]] + 4
    fit, weight = (
        ex.method_of_moments(lambda a, x: x - a, x, 0.0),
        np.linalg.inv(np.cov(x.T, ddof=0)),
    )
    value = (weight @ x.mean(0)).sum() / weight.sum()
    close((fit.value, fit.std), (value, (200 * weight.sum()) ** -0.5))
    close(fit.rss, 200 * (x.mean(0) - value) @ weight @ (x.mean(0) - value))
    with pytest.raises(ValueError, match="expected at least 2"):
        ex.method_of_moments(lambda p, x: x[0] - p[0], x, [0, 0])


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_a_mixture_has_the_errors_of_a_dense_density(gaps):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(80, 2)) @ [[1, 0.5], [0, 1]] + np.outer(np.arange(80) % 3 == 0, [3, -2])
    x[rng.random(x.shape) < gaps] = np.nan
    start = ex.GaussianMixture([0.5, 0.5], [[0, 0], [3, -2]], [np.eye(2)] * 2)
    fit, lower = ex.fit_mixture(x, start).check(), np.tril_indices(2)

    def density(mean, entries, seen):
        cov = entries[[[0, 1], [1, 2]]][np.ix_(seen, seen)]
        rows = x[(np.isfinite(x) == seen).all(1)][:, seen]
        return stats.multivariate_normal(mean[seen], cov).pdf(rows)

    def total(p):
        patterns = np.array([[True, True], [True, False], [False, True]])[: 3 if gaps else 1]
        both = lambda s: p[0] * density(p[1:3], p[5:8], s) + (1 - p[0]) * density(p[3:5], p[8:], s)
        return sum(np.log(both(seen)).sum() for seen in patterns)

    flat = lambda x: np.r_[x["weights"][0], x["means"].ravel(), x["covs"][:, *lower].ravel()]
    at, axes = flat(fit.value), np.eye(11)
    gradient = lambda p: np.array([slope(lambda t, e=e: total(p + t * e), 0.0, 1e-4) for e in axes])
    hessian = np.array([slope(lambda t, e=e: gradient(at + t * e), 0.0, 1e-4) for e in axes])
    close(fit.log_likelihood, total(at))
    close(gradient(at), np.zeros(11), 1e-4)
    close(flat(fit.std), np.sqrt(np.diag(np.linalg.inv(-hessian))), 1e-5)
