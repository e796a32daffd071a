"""Posteriors, robust fits and mixtures."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
import statsmodels.api as sm
from scipy import stats

import estimax as ex
from tests.differential.beliefs import schools, tone_posterior
from tests.differential.robust import mixture_terms
from tests.helpers import KEY, close, compiles, holds, slow

R, posterior = np.random.default_rng, ex.bayes.posterior
TIMES = np.arange(1000) / 100
PRIORS = {
    "uniform": (lambda: nd.Uniform(0, 50), stats.uniform(0, 50), (0, 50)),
    "gaussian": (lambda: ex.Gaussian(25, 100), stats.norm(25, 10), (-60, 110)),
}


def tone(f):
    return ex.Gaussian(jnp.sin(2 * jnp.pi * f * TIMES), 1.0)


def noisy_tone(seed):
    return np.sin(2 * np.pi * 40.07 * TIMES) + R(seed).normal(size=1000)


def finds_the_tone(call, name, seed):
    (prior, exact, limits), y = PRIORS[name], noisy_tone(seed)
    post = call(lambda y: posterior(tone, prior(), y), y)
    log_prior = lambda cycles: exact.logpdf(100 * cycles) + np.log(100)
    mean, variance, evidence = tone_posterior(y, 1, log_prior, *np.divide(limits, 100), 2**19)
    holds(post, post.mean, post.std**2, 100 * mean, 1e4 * variance)
    assert abs(post.log_evidence - evidence) < 0.01
    return post


@pytest.mark.parametrize("name", PRIORS)
def test_a_narrow_peak_is_found(call, name):
    finds_the_tone(call, name, 0)


@slow
@pytest.mark.parametrize("name", PRIORS)
def test_the_peak_is_found_on_every_seed(name):
    assert all(finds_the_tone(lambda f, y: f(y), name, seed).ok for seed in range(100))


@slow
def test_a_crowd_of_peaks_in_a_training_step(float32):
    """A hundred peaks share the faint tone's mass. The loud one's has one, and skips most nodes."""
    n, amplitudes = np.arange(300.0), np.array([0.125, 1])
    y = amplitudes[:, None] * np.sin(2 * np.pi * 0.21 * n) + R(0).normal(size=(2, 300))

    def evidence(amplitude, y):
        model = lambda f: ex.Gaussian(amplitude * jnp.sin(2 * jnp.pi * f * n), 1.0)
        post = posterior(model, nd.Uniform(0, 0.5), y)
        return post.log_evidence, post

    with jax.numpy_dtype_promotion("strict"):
        slopes, posts = jax.jit(jax.vmap(jax.grad(evidence, has_aux=True)))(amplitudes, y)
    for i, amplitude in enumerate(amplitudes):
        post = jax.tree.map(lambda x: x[i], posts)  # noqa: B023
        exact = lambda a: tone_posterior(y[i], a, lambda f: np.log(2), 0, 0.5)  # noqa: B023
        holds(post, post.mean, post.std**2, *exact(amplitude)[:2])
        close(slopes[i], (exact(amplitude + 1e-5)[2] - exact(amplitude - 1e-5)[2]) / 2e-5, 1e-3)
        overlap = lambda f: y[i] @ np.sin(2 * np.pi * f * n[:, None])  # noqa: B023
        grid = np.r_[post.mode, np.linspace(0, 0.5, 20_000)]
        energy = (np.sin(2 * np.pi * grid * n[:, None]) ** 2).sum(0)
        assert np.argmax(2 * overlap(grid) - amplitude * energy) == 0


@slow
def test_peaks_that_a_program_cannot_hold_are_admitted(float32):
    """Forty aliases, each far narrower than the grid's step."""
    y = 30 * np.sin(2 * np.pi * 0.21 * np.arange(20))
    model = lambda f: ex.Gaussian(30 * jnp.sin(2 * jnp.pi * f * np.arange(20)), 1.0)
    post = jax.jit(lambda y: posterior(model, nd.Uniform(0, 40), y))(y)
    assert post.status == ex.Status.INACCURATE and post.error > 0.1


def test_a_peak_out_of_reach_is_admitted(call, monkeypatch):
    monkeypatch.setattr(ex.bayes._target, "_MOST_WORK", 2**25)  # to give up sooner
    post = call(lambda y: posterior(tone, nd.Uniform(0, 1e5), y), noisy_tone(0))
    assert post.status == ex.Status.INACCURATE and post.error == np.inf


@slow
def test_a_peak_that_needs_other_parameters_too():
    waves = lambda f: jnp.stack([jnp.sin(2 * jnp.pi * f * TIMES), jnp.cos(2 * jnp.pi * f * TIMES)])
    model, y = lambda p: ex.Gaussian(p["a"] @ waves(p["f"]), 1.0), noisy_tone(0)
    post = posterior(model, {"a": ex.Gaussian(np.zeros(2), 4), "f": nd.Uniform(0, 50)}, y)
    fit = ex.mle(model, y, {"a": np.array([1.0, 0]), "f": 40.07})
    holds(post, post.mean["f"], post.std["f"] ** 2, fit.value["f"], fit.std["f"] ** 2)


@slow
def test_a_pulse_without_noise():
    pulse = lambda delay: 5 * jnp.exp(-2 * (np.arange(5000) - delay) ** 2)
    post = posterior(lambda d: ex.Gaussian(pulse(d), 0.25), nd.Uniform(0, 5000), pulse(3210.3))
    assert post.ok and abs(post.mode - 3210.3) < 0.01 and post.std < 0.1


@pytest.mark.parametrize("noise", [1e-4, 1e-6])
def test_a_smooth_prior_keeps_its_digits(call, noise):
    t, H = np.linspace(0, 10, 100), np.eye(100)[::2]
    K, y = np.exp(-((t[:, None] - t) ** 2) / 18), np.sin(t[::2])
    total = H @ K @ H.T + noise * np.eye(50)
    gain = np.linalg.solve(total, H @ K).T
    right = gain @ y, np.diag(K - gain @ H @ K)
    post = call(lambda y: ex.bayes.linear(H, y, ex.Gaussian(0, K), noise), y)
    holds(post, post.mean, np.diag(post.cov), *right)
    evidence = stats.multivariate_normal(cov=total).logpdf(y)
    assert abs(post.log_evidence - evidence) < 0.01
    steps = call(lambda y: ex.bayes.sequential(H, y, ex.Gaussian(0, K), noise), y)
    holds(steps, steps.mean[-1], np.diag(steps.cov[-1]), *right)
    # Once rounded to float32, the kernel no longer settles the answer at the lower noise.
    rounded = call(lambda y: ex.bayes.linear(H, y, ex.Gaussian(0, jnp.asarray(K)), noise), y)
    if noise == 1e-6:
        assert rounded.status == ex.Status.INACCURATE
    else:
        holds(rounded, rounded.mean, np.diag(rounded.cov), *right)


def test_eight_schools(call):
    y, stds = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    model, prior, (mean, variance, evidence) = schools(y, stds)
    post = call(lambda y: posterior(model, prior, y, key=KEY), y)
    misses = (np.array([post.mean["mu"], post.mean["tau"]]) - mean) / np.sqrt(variance)
    assert post.ok and np.abs([*misses, post.log_evidence - evidence]).max() < 3 * post.error < 0.05


@slow
def test_thinning_many_batches_of_draws_keeps_the_answer(monkeypatch):
    monkeypatch.setattr(ex.bayes._importance, "MOST_ERROR", 0)  # so that it takes every batch
    y, stds = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.full(8, 8.0)
    model, prior, (mean, variance, evidence) = schools(y, stds)
    post = posterior(model, prior, y, key=KEY)
    misses = (np.array([post.mean["mu"], post.mean["tau"]]) - mean) / np.sqrt(variance)
    assert np.abs([*misses, post.log_evidence - evidence]).max() < 3 * post.error
    # One draw in sixteen is kept, so nearly all have the same weight.
    assert posterior(model, prior, y, key=KEY, points=20_000).ess < 19_000 < post.ess


@slow
def test_the_gradient_of_a_sampled_evidence(float32):
    """Each y is N(0, s + 1)."""
    y, s = R(0).normal(size=4), np.array([0.5, 2])
    model, prior = lambda x: ex.Gaussian(x, 1.0), lambda s: ex.Gaussian(np.zeros(4), s)
    evidence = lambda s: posterior(model, prior(s), y, key=KEY).log_evidence
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        slopes = jax.jit(jax.vmap(jax.grad(evidence)))(s)
    assert np.abs(slopes - (y @ y / (s + 1) - 4) / (s + 1) / 2).max() < 0.03


@slow
def test_a_neck_that_the_draws_do_not_reach_is_admitted():
    y, stds = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.full(8, 0.05)
    with pytest.warns(ex.EstimationWarning, match="INACCURATE"):
        posterior(*schools(y, stds)[:2], y, key=KEY)


@slow
def test_a_numpyro_prior_compiles_once():
    for prior in (lambda: nd.Uniform(0, 50), lambda: nd.Normal(40, 1)):
        run = lambda: posterior(tone, prior(), noisy_tone(0))  # noqa: B023
        run()
        assert compiles(run) == 0


X = np.vander(np.linspace(0, 10, 1000), 2, increasing=True)
LINE, INDEX = X @ [20, 0.5] + 0.1 * R(0).normal(size=1000), np.arange(1000)
OUTLIERS = {
    "many": LINE + 10 * (INDEX % 4 == 0),
    "vast": np.where(INDEX == 500, 2**31 - 1, LINE),
    "both": LINE + 1e20 * (INDEX % 4 == 0),
}


@pytest.mark.parametrize("name", OUTLIERS)
def test_huber_fits_equal_rlm_from_any_start(call, name):
    y = OUTLIERS[name]
    right = sm.RLM(np.minimum(y, 100), X).fit(maxiter=1000, tol=1e-12, conv="coefs")
    fit_from = lambda b: ex.nonlinear_least_squares(lambda b: (X * b).sum(1), y, b, loss="huber")
    for start in ([0.0, 0], [20, 0.5], [-1e4, 300]):
        fit = call(fit_from, np.array(start))
        assert fit.ok and np.abs((fit.value - right.params) / right.bse).max() < 2e-3
        close(fit.std, right.bse, 2e-4)


def test_overlapping_components_reach_the_maximum(call):
    start = ex.GaussianMixture([0.5, 0.5], [-1, 2], [1, 1])
    fit_to = lambda x: ex.fit_mixture(x, start)
    for seed in range(3):
        x = R(seed).normal(size=2000) + (np.arange(2000) >= 1000)
        fit = call(fit_to, x)
        flat = lambda p: np.r_[p["weights"][0], p["means"], p["covs"]].astype(float)
        total, gradient = mixture_terms(x, flat(fit.value))
        assert fit.ok and np.abs(gradient * flat(fit.std)).max() < 0.1
        assert total > mixture_terms(x, np.array([0.5, 0, 1, 1, 1]))[0]


@pytest.mark.parametrize(
    ("odd", "start"),
    [
        ([8], ([0, 8], [1, 1])),
        ([0.5] * 30, ([0, 0.5], [1, 0.01])),
        ([[8, 8], [9, 7]], ([[0, 0], [8, 8]], [np.eye(2)] * 2)),
        ([0], ([0, 100], [1, 1])),
    ],
    ids=["point", "ties", "plane", "empty"],
)
def test_a_collapse_is_named(call, odd, start):
    x = np.concatenate([R(0).normal(size=(100, *np.shape(odd)[1:])), odd])
    fit = call(lambda x: ex.fit_mixture(x, ex.GaussianMixture([0.9, 0.1], *start)), x)
    with pytest.raises(ex.EstimationError, match=r"COLLAPSED.*collapsed onto a point"):
        fit.check()
