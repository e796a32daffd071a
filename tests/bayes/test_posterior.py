import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import estimax as ex
from tests.helpers import KEY, close, fails, series, slow

RNG = np.random.default_rng(0)
posterior = ex.bayes.posterior
pytestmark = pytest.mark.filterwarnings("ignore:Out-of-support")


def matches(result, exact, mode, evidence, tolerance=1e-5):
    """Locations agree to a small part of a standard deviation."""
    found = np.array([result.mean, result.median, result.mode, *result.interval(0.9), result.std])
    expected = [exact.mean(), exact.median(), mode, *exact.interval(0.9), exact.std()]
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * exact.std())
    assert result.ok and abs(result.log_evidence - evidence) < 1e-6


@slow
def test_exponential_example():
    for alpha in (1e-3, 1.0, 1e3):
        for y in (1e-3, 1.0, 1e3):
            result, total = posterior(ex.Exponential, ex.Exponential(alpha), y), alpha + y
            found = (
                np.array([result.mean, result.median, result.mode, result.cov[0, 0] * total])
                * total
            )
            np.testing.assert_allclose(found, [2, 1.67834699, 1, 2], rtol=1e-7)
    close(result.expect(jnp.log), special.digamma(2) - np.log(total), 1e-8)


@slow
def test_own_cost_and_bayes_risk():
    result = posterior(ex.Exponential, ex.Exponential(1.0), 1.0)
    decision = result.estimate(lambda a, theta: jnp.maximum(a - theta, 9 * (theta - a)))
    close(decision.value, stats.gamma(2, scale=0.5).ppf(0.9), 1e-6)
    risk = ex.bayes.risk(
        lambda y: 2 / (3 + y), ex.Exponential, ex.Exponential(3.0), key=KEY, trials=50_000
    )
    assert abs(risk.value - 2 / 27) < 3 * risk.error < 0.005


@slow
def test_gradient_in_the_prior_and_vmap_over_data():
    def estimates(alpha, y):
        result = posterior(ex.Exponential, ex.Exponential(alpha), y)
        return jnp.array([result.mean, result.median, result.mode, result.log_evidence])

    y = np.array([0.5, 3.0])
    slopes = jax.jit(jax.vmap(jax.jacrev(estimates), (None, 0)))(2.0, y)
    close(slopes[:, :3], -np.outer((2 + y) ** -2.0, [2, 1.67834699, 1]), 1e-6)
    close(slopes[:, 3], 1 / 2 - 2 / (2 + y))


@slow
@pytest.mark.parametrize("count", [1, 100_000])
def test_conjugate_cases(count):
    x = RNG.poisson(3, count)
    a, b = 2 + x.sum(), 0.5 + count
    evidence = 2 * np.log(0.5) + special.gammaln(a) - a * np.log(b) - special.gammaln(x + 1).sum()
    matches(
        posterior(ex.Poisson, dist.Gamma(2.0, 0.5), x),
        stats.gamma(a, scale=1 / b),
        (a - 1) / b,
        evidence,
    )
    for x in (np.zeros(count), RNG.random(count) < 0.3):  # the first piles up against zero
        a, b = 1 + x.sum(), 3 + count - x.sum()
        result = posterior(dist.Bernoulli, dist.Beta(1.0, 3.0), x)
        matches(
            result,
            stats.beta(a, b),
            (a - 1) / (a + b - 2),
            special.betaln(a, b) - special.betaln(1, 3),
        )
    x = 5e5 + RNG.normal(size=count)  # at least a million times narrower than the prior
    mean, variance = x.sum() / (count + 1e-12), 1 / (count + 1e-12)
    exact = stats.norm(mean, variance**0.5)
    evidence = (
        stats.norm(mean).logpdf(x).sum() + stats.norm(0, 1e6).logpdf(mean) - exact.logpdf(mean)
    )
    matches(
        posterior(lambda m: ex.Gaussian(m, 1.0), ex.Gaussian(0.0, 1e12), x), exact, mean, evidence
    )


@slow
def test_two_narrow_modes():
    result = posterior(lambda a: ex.Gaussian(a**2, 1e-8), ex.Gaussian(1.0, 4.0), 9.0)
    share = special.expit(1.5)  # the prior's odds of 3 against -3
    close((result.mean, result.mode, result.quantile(0.1)), (3 * (2 * share - 1), 3, -3), 1e-5)


@slow
def test_heavy_tails_and_missing_moments():
    call = lambda dof: posterior(
        jax.tree_util.Partial(dist.StudentT, np.array(dof)), ex.Flat(), 2.0
    )
    matches(call(3.0), stats.t(3, 2), 2, 0)
    assert call(2.0).std == np.inf
    cauchy = fails("NO_MEAN", call, 1.0)
    assert np.isnan(cauchy.mean)
    close(cauchy.interval(0.5), (1, 3), 1e-5)
    fails(
        "IMPROPER",
        posterior,
        lambda v: ex.Gaussian(0, v),
        ex.Flat(),
        [1.0, 2.0],
        support=(0, np.inf),
    )


class Below:
    def __init__(self, top):
        self.top = top

    def log_prob(self, x):
        return jnp.where(x <= self.top, -jnp.log(self.top), -jnp.inf)


@slow
def test_posterior_that_ends_in_a_cliff():
    result = posterior(Below, ex.Flat(5.0), [1.0, 3, 2, 0.5, 1], support=(0, np.inf))
    close((result.mean, result.median, result.mode), (4, 3 * 2**0.25, 3), 1e-5)


@slow
@pytest.mark.parametrize("seed", [0, 5, 11, 13])  # the last three give near ties between pivots
def test_flat_prior_and_a_nuisance_variance(seed):
    x = 10 + np.random.default_rng(seed).normal(size=8)
    model = lambda p: ex.Gaussian(p["mean"], jnp.exp(p["log_variance"]))
    result = posterior(model, {"mean": ex.Flat(), "log_variance": ex.Flat()}, x)
    exact = stats.t(7, x.mean(), stats.sem(x))
    close(tuple(limit["mean"] for limit in result.interval()), exact.interval(0.95), 1e-5)
    close(result.std["mean"], exact.std(), 1e-5)
    close(result.mode, {"mean": x.mean(), "log_variance": np.log(x.var())}, 1e-7)
    absolute = lambda a, p: (
        abs(a["mean"] - p["mean"]) + (a["log_variance"] - p["log_variance"]) ** 2
    )
    close(
        result.estimate(absolute).value,
        {"mean": x.mean(), "log_variance": result.mean["log_variance"]},
        0.01,
    )


@slow
def test_three_strongly_correlated_parameters():
    H, y, prior = (
        np.vander(np.linspace(5, 6, 12), 3),
        RNG.normal(size=12),
        ex.Gaussian(np.zeros(3), 1e4),
    )
    result, exact = (
        posterior(lambda b: ex.Gaussian(H @ b, 0.1), prior, y),
        ex.bayes.linear(H, y, prior, 0.1),
    )
    close(
        (result.mean, result.cov, result.log_evidence),
        (exact.mean, exact.cov, exact.log_evidence),
        1e-7,
    )
    close(result.interval(), exact.interval(), 1e-4)


@slow
def test_logistic_regression_agrees_with_nuts():
    X = RNG.normal(size=(200, 10))
    y = RNG.random(200) < special.expit(X @ RNG.normal(size=10))
    arguments = (lambda b: dist.Bernoulli(logits=X @ b), ex.Gaussian(np.zeros(10), 4.0), y)
    weighted, chains = (
        posterior(*arguments, key=KEY, method=method) for method in ("auto", "nuts")
    )
    error = chains.std * np.hypot(weighted.error, chains.error)
    assert weighted.ess > 5000 and (abs(weighted.mean - chains.mean) < 4 * error).all()
    assert (abs(weighted.median - chains.median) < 5 * error).all() and (
        abs(weighted.std - chains.std) < 4 * error
    ).all()


@slow
def test_noise_variances_of_a_state_space_model(data):
    y, level = series(data, "nile"), ex.StateSpace(1.0, 1.0, 1.0, 1.0)
    prior = {"Q": ex.Exponential(1e-4), "R": ex.Exponential(1e-5)}
    result = posterior(lambda noise: level.replace(**noise), prior, y)
    Q, R = np.meshgrid((np.arange(400) + 0.5) * 75, (np.arange(100) + 0.5) * 400)
    mean, variance, total = y[0], R, -1e-4 * Q - 1e-5 * R
    for value in y[1:]:
        spread = variance + Q + R
        total = total + stats.norm(mean, np.sqrt(spread)).logpdf(value)
        mean, variance = mean + (1 - R / spread) * (value - mean), R * (1 - R / spread)
    weights = special.softmax(total)
    close(result.mean, {"Q": (weights * Q).sum(), "R": (weights * R).sum()}, 1e-3)


def test_mistakes_are_named():
    model = lambda a: ex.Gaussian(a, 1.0)
    for prior, options, message in [
        (3.0, {}, "prior must be a distribution"),
        (ex.Poisson(1.0), {}, "prior is discrete"),
        (dist.Dirichlet(np.ones(2)), {}, "simplex"),
        (ex.Gaussian(np.zeros(4), 1), {}, "key is needed"),
        (ex.Exponential(1.0), {"support": (-2, -1)}, "support leaves no room"),
    ]:
        with pytest.raises(ValueError, match=message):
            posterior(model, prior, np.ones(4), **options)


@slow
def test_improper_prior_from_another_library():
    prior = dist.ImproperUniform(dist.constraints.positive, (), ())
    matches(
        posterior(ex.Exponential, prior, [1.0, 3.0]),
        stats.gamma(3, scale=0.25),
        0.5,
        np.log(2 / 64),
    )
