import jax.numpy as jnp
import numpy as np
import pytest

import estimax as ex
from tests.helpers import KEY, close, slow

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
