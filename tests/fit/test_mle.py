import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import estimax as ex
from estimax._linalg.information import Information
from estimax.fit._curvature import _lasting
from estimax.fit._loop import Search
from tests.helpers import close, fails, slope, slow, within_sampling_error

RNG = np.random.default_rng(0)
X = 2 + 1.4 * RNG.normal(size=50)
normal = lambda p: ex.Gaussian(p["mean"], p["variance"])
START = {"mean": 0.0, "variance": ex.Positive(1.0)}


@pytest.mark.parametrize(
    "options", [{}, {"method": "scoring"}, {"method": "lbfgs"}, {"optimizer": optax.adam(0.1)}]
)
def test_mean_and_variance_both_A(options):
    for start in (1.0, 1e-10, 1e10)[: 1 if "optimizer" in options else 3]:
        fit = ex.mle(
            lambda a: ex.Gaussian(a, a), X, ex.Positive(start), information="expected", **options
        )
        a = -0.5 + np.sqrt(np.mean(X**2) + 0.25)
        close((fit.value, fit.std), (a, np.sqrt(a**2 / (50 * (a + 0.5)))), 1e-8)


def test_the_optimiser_does_the_travelling_and_fixed_leaves_stay():
    start = {"mean": 50.0, "variance": ex.Fixed(2.0)}
    fit = fails(
        "MAX_STEPS",
        ex.mle,
        normal,
        X,
        start,
        optimizer=optax.adamw(1e-3, weight_decay=0.5),
        max_steps=40,
    )
    assert 45 < fit.value["mean"] < 50 and fit.value["variance"] == 2 and fit.std["variance"] == 0


def test_linear_gaussian_is_least_squares_and_sandwich_is_robust():
    H = RNG.normal(size=(50, 3))
    fit = ex.mle(lambda b: ex.Gaussian(H @ b, 7.0), X, [0, 0, 0], information="sandwich")
    expected = sm.OLS(X, H).fit(cov_type="HC0")
    close((fit.value, fit.cov), (expected.params, expected.cov_params()))


def test_start_at_the_optimum():
    model = lambda a: ex.Gaussian(a, 1.0)
    for fit in (
        ex.mle(model, [1, 3, 5], 3.0),
        ex.nonlinear_least_squares(lambda a: a, [1, 3, 5], 3.0),
    ):
        assert fit.ok and fit.steps <= 2 and abs(fit.value - 3) < 1e-14


@slow
def test_pytrees_under_jit_and_vmap():
    model = lambda p: ex.Gaussian(jnp.append(p["b"], p["a"]), 1.0)
    starts = {"a": np.array([0.0, 5, -9]), "b": RNG.normal(size=(3, 2))}
    fit = jax.jit(jax.vmap(lambda start: ex.mle(model, [1, 2, 3], start)))(starts)
    close(fit.value, {"a": [3] * 3, "b": [[1, 2]] * 3})
    assert fit.ok.tolist() == [True] * 3 and fit.names == ("a", "b[0]", "b[1]")


@slow
def test_covariance_wrapper():
    x = RNG.normal(size=(200, 2)) @ [[1e3, 0.5e-3], [0, 1e-3]]
    fit, S = ex.mle(lambda C: ex.Gaussian(0, C), x, ex.Covariance(np.eye(2))), x.T @ x / 200
    np.testing.assert_allclose(fit.value, S, rtol=1e-8)
    np.testing.assert_allclose(
        fit.std, np.sqrt((S**2 + np.outer(np.diag(S), np.diag(S))) / 200), rtol=1e-7
    )


def test_bounds():
    model = lambda a: ex.Gaussian(a, 2.0)
    for low, high in [
        (-1e12, 1e12),
        (0, np.inf),
        (-np.inf, 5),
        (-3, 1),
        (3, 4),
        (2.5, np.inf),
        (-np.inf, -1),
    ]:
        for start in (np.clip(0.3, low, high), np.clip(9.0, low, high)):
            fit = ex.mle(model, X, ex.Bounded(start, float(low), float(high)))
            close(fit.value, np.clip(X.mean(), low, high))
            assert fit.on_boundary == (not low < X.mean() < high) and 0 < fit.std < 0.2001


@slow
def test_implicit_derivatives_in_the_data_and_the_closure():
    def spread(shift):
        fit = ex.mle(
            lambda p: ex.Gaussian(p["mean"] * (1 + shift), p["variance"]), X + shift * X**2, START
        )
        return fit.value["mean"] + fit.std["variance"]

    exact = lambda s: (X + s * X**2).mean() / (1 + s) + (X + s * X**2).var() * np.sqrt(2 / 50)
    close(jax.jit(jax.grad(spread))(0.1), slope(exact, 0.1), 1e-8)


def test_what_cannot_be_estimated_is_not_ok():
    fit = fails("UNIDENTIFIABLE", ex.mle, lambda p: ex.Gaussian(p[0] * p[1], 1.0), X, [1, 1])
    assert np.isinf(fit.std).all()
    close(fit.transform(jnp.prod).std, 50**-0.5)
    t = np.linspace(-1, 1, 10)
    with pytest.warns(ex.EstimationWarning):  # separable classes: the slope runs off to infinity
        assert not ex.mle(lambda b: dist.Bernoulli(logits=b * t), t > 0, 0.0).ok


@pytest.mark.parametrize("fall, identified", [(0.5, True), (100.0, False)])
def test_a_curvature_that_is_still_vanishing_is_no_information(fall, identified):
    """Whether a search ends like this is up to rounding, so the end is set by hand."""
    valley = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 4.0]])
    residue = 1e-10 * np.outer([1, -1, 0], [1, -1, 0])
    memory = types.SimpleNamespace(drift=-fall * residue)
    search = Search(None, np.zeros(3), 1, ex.Status.OK, memory)
    inverse = Information(jnp.array(valley + residue), factored=False).invert()
    inverse = _lasting(inverse, search)
    assert np.isfinite(inverse.std).tolist() == [identified, identified, True]
    close(inverse.mapped(jnp.array([[1, 1, 0], [0, 0, 1.0]])).std, [1, 0.5])


def test_foreign_distribution_with_gaps():
    x = np.append(RNG.gamma(3, 2, 80), np.nan)
    fit = ex.mle(lambda p: dist.Gamma(p[0], 1 / p[1]), x, ex.Positive([1, 1]))
    close(fit.value, np.array(stats.gamma.fit(x[:-1], floc=0))[[0, 2]], 1e-7)


def test_grids_and_several_starts():
    n = np.arange(50)
    model = lambda p: ex.Gaussian(jnp.cos(2 * jnp.pi * p["f"] * n), 0.1)
    x = np.cos(2 * np.pi * 0.31 * n)
    for search in (
        {"grid": {"f": np.linspace(0, 0.5, 200)}},
        {"starts": [{"f": 0.2}, {"f": 0.312}]},
    ):
        close(ex.mle(model, x, {"f": 0.1}, **search).value["f"], 0.31)


@slow
def test_intervals_cover():
    xs = 2 + 3 * np.random.default_rng(1).normal(size=(3000, 200))
    low, high = jax.vmap(lambda x: ex.mle(normal, x, START))(xs).interval()
    for name, truth in (("mean", 2), ("variance", 9)):
        within_sampling_error(np.mean((low[name] < truth) & (truth < high[name])), 0.95, 3000)


@slow
def test_profile_likelihood():
    drop = stats.chi2.ppf(0.95, 1)
    profile = ex.profile_likelihood(normal, X, START, lambda p: p["mean"], values=[1.0])
    half = np.sqrt(X.var() * np.expm1(drop / 50))
    close((profile.low, profile.high), (X.mean() - half, X.mean() + half), 1e-7)
    close(profile.log_likelihoods, [stats.norm(1, np.sqrt(np.mean((X - 1) ** 2))).logpdf(X).sum()])
    skewed = ex.profile_likelihood(
        ex.Exponential, [1.0, 3.0], ex.Positive(1.0), lambda rate: 1 / rate
    )
    excess = lambda mean: 4 * (np.log(mean / 2) + 2 / mean - 1) - drop
    close(
        (skewed.low, skewed.high),
        (optimize.brentq(excess, 0.1, 2), optimize.brentq(excess, 2, 99)),
        1e-6,
    )


@slow
def test_profile_of_a_many_to_one_function():
    x = np.array([-0.5, 0.9])
    profile = ex.profile_likelihood(
        lambda a: ex.Gaussian(a, 1.0), x, 1.0, jnp.square, values=[4, -1]
    )
    close(profile.log_likelihoods[0], stats.norm(2).logpdf(x).sum())
    close((profile.low, profile.high), (0, (0.2 + stats.norm.ppf(0.975) / 2**0.5) ** 2), 1e-6)
    assert profile.log_likelihoods[1] == -np.inf


@pytest.mark.parametrize(
    "arguments, message",
    [
        ((normal, X, {"mean": 0}), "start has no entry 'variance'"),
        ((lambda a: a, X, 0), "model must return a distribution"),
        ((ex.Gaussian(0, 1), X, 0), "model must be a function"),
        ((lambda a: ex.Gaussian(a * np.ones(50), 1), X[:, None], 0), r"data has shape \(50, 1\)"),
        ((ex.Exponential, X * 1j, 1), "complex"),
        ((lambda v: ex.Gaussian(0, v), X, -1), "negative variance"),
        ((ex.Poisson, [1, 2.5], 1), "data is 2.5 at index 1"),
        ((ex.Poisson, [1], ex.Fixed(1)), "no free parameter"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        ex.mle(*arguments)


def test_a_distribution_written_by_hand():
    class Logistic:
        def __init__(self, centre):
            self.centre = centre

        def log_prob(self, x):
            return jax.scipy.stats.logistic.logpdf(x, self.centre)

    close(ex.mle(Logistic, X, 0).value, optimize.brentq(lambda a: np.tanh((X - a) / 2).sum(), 0, 4))
