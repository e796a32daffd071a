import jax
import numpy as np
import pytest
from scipy import stats

import estimax as ex
from tests.helpers import close, fails, slow
from tests.kalman.dense import random_cov

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("rows", [2, 9])
def test_linear_model_in_both_forms(rows):
    H, y, C, m = (
        RNG.normal(size=(rows, 3)),
        RNG.normal(size=rows),
        random_cov(RNG, rows),
        np.arange(3.0),
    )
    for P in (random_cov(RNG, 3), random_cov(RNG, 3, rank=1)):
        S = H @ P @ H.T + C
        gain, posterior = P @ H.T @ np.linalg.inv(S), ex.bayes.linear(H, y, ex.Gaussian(m, P), C)
        close((posterior.mean, posterior.cov), (m + gain @ (y - H @ m), P - gain @ H @ P))
        close(posterior.log_evidence, stats.multivariate_normal(H @ m, S).logpdf(y))


def test_amplitude_and_its_limits():
    s, y, C = RNG.normal(size=6), RNG.normal(size=6), random_cov(RNG, 6)
    w = np.linalg.solve(C, s)
    for v in (1e-30, 1.0, 1e30):
        posterior = ex.bayes.linear(s, y, ex.Gaussian(2.0, v), C)
        close(
            (posterior.cov[0, 0], posterior.mean[0]),
            (1 / (1 / v + s @ w), (2 / v + y @ w) / (1 / v + s @ w)),
        )
    mean = lambda v: ex.bayes.linear(s, y, ex.Gaussian(2.0, v), C).mean[0]
    close(jax.jit(jax.value_and_grad(mean))(0.0), (2, (y - 2 * s) @ w))


def test_scalar_gain():
    close(ex.bayes.linear([3], [1], ex.Gaussian(0, 2), 5).mean, [3 * 2 / (9 * 2 + 5)])


@slow
def test_sequential_equals_batch_on_complex_data():
    H, y = RNG.normal(size=(6, 2)) + 1j * RNG.normal(size=(6, 2)), RNG.normal(size=6) * (1 + 2j)
    prior = ex.Gaussian([1j, 0], [[2, 0.5j], [-0.5j, 1]])
    steps = ex.bayes.sequential(H, y, prior, 0.5)
    for t in (1, 6):
        S = H[:t] @ prior.cov @ H[:t].conj().T + 0.5 * np.eye(t)
        mean = prior.mean + prior.cov @ H[:t].conj().T @ np.linalg.solve(
            S, y[:t] - H[:t] @ prior.mean
        )
        batch = ex.bayes.linear(H[:t], y[:t], prior, 0.5)
        close((batch.mean, steps.mean[t - 1], steps.cov[t - 1]), (mean, mean, batch.cov))


def test_conditioning_and_lmmse_with_a_singular_data_covariance():
    root = RNG.normal(size=(5, 4))
    root[4] = root[2] - root[3]
    C, mean = root @ root.T, np.arange(5.0)
    x = (mean + root @ RNG.normal(size=4))[2:]
    gain = C[:2, 2:] @ np.linalg.pinv(C[2:, 2:])
    expected = mean[:2] + gain @ (x - mean[2:]), C[:2, :2] - gain @ C[2:, :2]
    estimator = ex.bayes.lmmse(
        C[:2, :2], C[:2, 2:], C[2:, 2:], mean_theta=mean[:2], mean_x=mean[2:]
    )
    posterior = ex.bayes.condition(ex.Gaussian(mean, C), np.r_[np.nan, np.nan, x])
    close((estimator(x), estimator.cov), expected)
    close((posterior.mean[:2], posterior.cov[:2, :2]), expected)
    fails("INVALID_INPUT", ex.bayes.lmmse, 1, 2, 1)


def test_lmmse_error_is_orthogonal_to_the_data():
    x = RNG.normal(size=(300, 2)) + 1j * RNG.normal(size=(300, 2)) + 3
    theta = np.exp(x[:, :1] / 4) + x[:, 1:]
    estimator = ex.bayes.lmmse_from_samples(theta, x)
    error = theta - estimator(x)
    close(
        (error.mean(), x.conj().T @ error, estimator.cov[0, 0]),
        (0, np.zeros((2, 1)), np.mean(abs(error) ** 2)),
    )
