import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special

import estimax as ex
from tests.helpers import KEY, close, fails, slope, slow
from tests.kalman.dense import random_cov

N = 40
LIKE, n = np.zeros(N), np.arange(N)
constant = lambda a: ex.Gaussian(a, 2.0)


@pytest.mark.parametrize(
    "model, variance",
    [
        (constant, 2 / N),
        (lambda a: ex.Gaussian(a, a), 9 / (N * 3.5)),
        (ex.Poisson, 3 / N),
        (ex.Exponential, 9 / N),
        (lambda v: ex.Gaussian(0j, v), 9 / N),
    ],
)
def test_closed_forms(model, variance):
    close(ex.crlb(model, 3.0, like=LIKE).cov, [[variance]])


def test_gaps_and_functions():
    close(ex.fisher(constant, 3.0, like=np.where(n < 10, np.nan, 0)), [[15]])
    close(ex.crlb(constant, 3.0, like=LIKE, transform=jnp.square).cov, [[4 * 9 * 2 / N]])


def test_tones():
    truth, long = {"A": 2.0, "f": 0.21, "phi": 0.4}, np.arange(2000)
    real = ex.crlb(
        lambda p: ex.Gaussian(p["A"] * jnp.cos(2 * jnp.pi * p["f"] * long + p["phi"]), 0.1), truth
    )
    close(real.std["f"] ** 2, 12 / ((2 * np.pi) ** 2 * 20 * 2000 * (2000**2 - 1)), 3e-3)
    tone = ex.crlb(
        lambda p: ex.Gaussian(p["A"] * jnp.exp(1j * (p["f"] * n + p["phi"])), 0.1), truth
    )
    close(tone.std["f"] ** 2, 6 * 0.1 / (4 * N * (N**2 - 1)))


@pytest.mark.parametrize("circular", [False, True])
def test_mean_and_dense_covariance_both_moving(circular):
    rng = np.random.default_rng(0)
    A, B, s = random_cov(rng, 5), random_cov(rng, 5), rng.normal(size=5)
    if circular:
        twist = np.exp(1j * rng.normal(size=5))
        B, s = B * np.outer(twist, twist.conj()), s * twist**2
    W, dcov, dmean = np.linalg.inv(2 * A + 3 * B), np.array([A, B]), np.array([s, 0 * s])
    expected = np.einsum("ab,ibc,cd,jda->ij", W, dcov, W, dcov) / 2 + dmean.conj() @ W @ dmean.T
    found = ex.fisher(lambda p: ex.Gaussian(p[0] * s, p[0] * A + p[1] * B), [2, 3])
    close(found, expected.real * (1 + circular))


def test_constraints_and_known_parameters():
    H, A = np.random.default_rng(0).normal(size=(N, 3)), np.array([[1.0, 1, 1]])
    P, model = np.linalg.inv(H.T @ H), lambda b: ex.Gaussian(H @ jnp.asarray(b), 1.0)
    close(
        ex.crlb(model, np.ones(3), constraint=lambda b: A @ b - 3).cov,
        P - P @ A.T @ A @ P / (A @ P @ A.T),
    )
    close(ex.crlb(model, (1.0, ex.Fixed(1.0), ex.Fixed(1.0))).cov, [[1 / (H[:, 0] @ H[:, 0])]])


@slow
def test_constrained_bound_is_differentiable():
    model = lambda p: ex.Gaussian(p, np.array([1.0, 4.0]))
    circle = lambda angle: ex.crlb(
        model, jnp.array([jnp.cos(angle), jnp.sin(angle)]), constraint=lambda p: p @ p - 1
    ).cov[0, 0]
    exact = lambda angle: np.sin(angle) ** 2 / (np.sin(angle) ** 2 + np.cos(angle) ** 2 / 4)
    close(jax.jit(jax.value_and_grad(circle))(0.7), (exact(0.7), slope(exact, 0.7)), 1e-8)


def test_unidentifiable_combination_is_named():
    model, truth = (
        lambda p: ex.Gaussian(p["a"] + p["b"] + p["c"] * n, 1.0),
        {"a": 1.0, "b": 2.0, "c": 0.0},
    )
    bound = fails("UNIDENTIFIABLE", ex.crlb, model, truth)
    assert bound.std["a"] == bound.std["b"] == np.inf and "a -1*b" in str(bound)
    P = np.linalg.inv(np.vander(n, 2).T @ np.vander(n, 2))
    close(
        (bound.std["c"] ** 2, ex.crlb(model, truth, transform=lambda p: p["a"] + p["b"]).cov[0, 0]),
        tuple(np.diag(P)),
    )


def test_sensor_layout_gradient_at_a_symmetric_layout():
    def spread(shift):
        angles = jnp.arange(4) * jnp.pi / 2 + shift * jnp.array([1, 0, 0, 0])
        sensors = jnp.stack([jnp.cos(angles), jnp.sin(angles)], 1)
        return ex.crlb(
            lambda x: ex.Gaussian(jnp.linalg.norm(sensors - x, axis=1), 1.0), np.zeros(2)
        ).cov[0, 1]

    close(jax.jit(jax.grad(spread))(0.0), -0.25)


def test_a_million_samples_build_no_matrix():
    close(ex.crlb(lambda a: ex.Gaussian(a, a * jnp.ones(10**6)), 3.0).cov, [[9 / 3.5e6]])


@slow
def test_simulated_information_is_within_its_error():
    bound = ex.crlb(lambda p: dist.Gamma(p[0], p[1]), [3, 2], like=np.zeros(5), key=KEY)
    exact = 5 * np.array([[special.polygamma(1, 3), -1 / 2], [-1 / 2, 3 / 4]])
    assert (abs(bound.fisher - exact) < 3.5 * bound.fisher_error).all()
    assert (abs(bound.std - np.sqrt(np.diag(np.linalg.inv(exact)))) < 3.5 * bound.std_error).all()
    assert (bound.std_error < 0.02 * bound.std).all()
    with pytest.raises(ValueError, match="key is needed"):
        ex.crlb(lambda p: dist.Normal(p, 1), 0.0)


@slow
def test_simulated_information_of_discrete_data_has_the_right_slope():
    information = lambda p: ex.fisher(lambda p: dist.Bernoulli(p), p, key=KEY)[0, 0]
    close(jax.grad(information)(0.3), slope(lambda p: 1 / (p * (1 - p)), 0.3), 0.06)


class Window:
    def __init__(self, centre):
        self.centre = centre

    def log_prob(self, x):
        return jnp.where(abs(x - self.centre) <= 0.5, 0.0, -jnp.inf)

    def sample(self, key):
        return self.centre + jax.random.uniform(key, (5,)) - 0.5


@pytest.mark.filterwarnings("ignore:Out-of-support")
@pytest.mark.parametrize("model", [lambda high: dist.Uniform(0, high), Window])
def test_moving_support_has_no_bound(model):
    assert np.isnan(fails("IRREGULAR", ex.crlb, model, 2.0, key=KEY).std)


@slow
def test_van_trees():
    rng = np.random.default_rng(0)
    H, P = rng.normal(size=(6, 2)), random_cov(rng, 2)
    bound = ex.bayesian_crlb(
        lambda b: ex.Gaussian(H @ b, 2.0), ex.Gaussian(np.zeros(2), P), key=KEY
    )
    close(bound.cov, np.linalg.inv(np.linalg.inv(P) + H.T @ H / 2))
    fails("IRREGULAR", ex.bayesian_crlb, ex.Poisson, ex.Exponential(1.0), key=KEY)


@slow
def test_van_trees_with_a_gamma_prior():
    bound = ex.bayesian_crlb(ex.Poisson, dist.Gamma(9.0, 2.0), key=KEY, like=np.zeros(10))
    assert abs(bound.std - (10 * 2 / 8 + 4 / 7) ** -0.5) < 3.5 * bound.std_error < 0.03
