import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import optax
import pytest
from jax.scipy.special import erf
from scipy import optimize, stats

import estimax as ex
from tests.fit import mgh
from tests.helpers import KEY, close

fit_curve, S = ex.nonlinear_least_squares, ex.Status


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def every_row(call, function, rows):
    """Bare calls one by one, or traced ones as one batch."""
    if call.__name__ == "_bare":
        return jax.tree.map(lambda *x: np.stack(x), *(call(function, row) for row in rows))
    return call(jax.vmap(function), rows)


def test_rates_that_merge(call):
    t = np.linspace(0, 5, 30)
    ys = np.array([2 * np.exp(-t) + 0.02 * noise(30, seed=seed) for seed in range(300)])
    signal = lambda p, xp=jnp: xp.exp(-p[0] * t) + xp.exp(-p[1] * t)
    fits = every_row(call, lambda y: fit_curve(signal, y, [0.5, 2]), ys)
    peer = [
        2 * optimize.least_squares(lambda p, y=y: signal(p, np) - y, [0.5, 2], method="lm").cost
        for y in ys
    ]
    assert np.isin(fits.status, [S.OK, S.UNIDENTIFIABLE]).all() and fits.steps.max() < 100
    assert (fits.rss < np.array(peer) * (1 + 1e-4)).all()


def test_freudenstein_roth(call):
    starts = np.array([[0, -1], [0.5, -2], [15, -2], [6, 3], [-20, 0], [100, -30]], float)
    fits = every_row(call, lambda x: fit_curve(mgh.freudenstein_roth, [0, 0], x, noise=1), starts)
    assert np.isin(fits.status, [S.OK, S.UNIDENTIFIABLE]).all()
    assert (np.minimum(fits.rss, np.abs(fits.rss - 48.9842)) < 1e-3).all()


@pytest.mark.parametrize("x64", [False, True])
def test_large_residuals(call, x64):
    t = np.arange(1, 21) / 5
    signal = lambda x: (
        (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2
    )
    with jax.enable_x64(x64):
        fit = call(lambda x: fit_curve(signal, np.zeros(20), x), np.array([25.0, 5, -5, -1]))
    assert fit.status == S.OK and fit.steps < 100
    close(fit.rss, 85822.2, 1e-5)


def test_a_saddle_is_left(call):
    # The Jacobian has full rank at x = 0, where the sum of squares is stationary and falls slowly.
    signal = lambda p: jnp.array([p[0], 0.51 * p[0] ** 2, p[1]])
    starts = np.array([[0, 0], [1e-6, 3], [-1e-3, 0]])
    fits = every_row(call, lambda p: fit_curve(signal, [0, 1, 0], p, noise=1), starts)
    assert (fits.status == S.OK).all()
    close(np.abs(fits.value[:, 0]), np.full(3, (0.02 / 2) ** 0.5 / 0.51), 1e-2)


@pytest.mark.parametrize("x64", [False, True])
def test_a_parameter_that_runs_away_is_named(call, x64):
    x, y = np.repeat([0.0, 1], [6, 4]), np.array([0.0, 1, 0, 0, 1, 0, 1, 1, 1, 1])
    model = lambda p: nd.Bernoulli(logits=p["intercept"] + p["slope"] * x)
    with jax.enable_x64(x64):
        fit = call(lambda y: ex.mle(model, y, {"intercept": 0.0, "slope": 0.0}), y)
    with pytest.raises(ex.EstimationError, match=r"(in|along:) slope[,.]"):
        fit.check()
    close(fit.value["intercept"], np.log(0.5), 1e-3)


def test_a_density_that_is_all_rounding_is_never_ok(call):
    ys = np.random.default_rng(0).poisson(5, (40, 200))
    ys = ys[ys.var(1) < ys.mean(1)][:8].astype(float)  # then the size has no maximum
    model = lambda p: nd.NegativeBinomial2(p["mean"], p["size"])
    start = {"mean": ex.Positive(1), "size": ex.Positive(1)}
    assert (every_row(call, lambda y: ex.mle(model, y, start), ys).status != S.OK).all()


@pytest.mark.slow
def test_a_runaway_stops_before_another_librarys_density_is_all_rounding():
    y = np.random.default_rng(0).binomial(10, 0.5, 200)  # less spread than a Poisson's
    model = lambda p: nd.NegativeBinomial2(p["mean"], p["size"])
    with pytest.warns(ex.EstimationWarning, match="NOT_AN_OPTIMUM.* in size,"):
        fit = ex.mle(model, y, {"mean": ex.Positive(1), "size": ex.Positive(1)})
    close(fit.value["mean"], y.mean(), 1e-5)
    close(fit.log_likelihood, stats.poisson.logpmf(y, y.mean()).sum(), 1e-5)


@pytest.mark.parametrize("slope", [1e-2, 1e-3, 1e-4])
def test_a_slow_approach_to_a_limit_is_no_runaway(slope):
    fit = ex.mle(lambda p: nd.Normal(p, 1.0), [-slope], ex.Positive(1))
    assert fit.ok and fit.on_boundary


@pytest.mark.parametrize(("link", "start"), [(lambda v: v, ex.Positive(1)), (jnp.exp, 0.0)])
def test_an_unbounded_likelihood_names_its_variance(call, link, start):
    model = lambda p: ex.Gaussian(p["mean"], link(p["variance"]))
    fit = call(lambda y: ex.mle(model, y, {"mean": 3.0, "variance": start}), np.full(9, 3.0))
    with pytest.raises(ex.EstimationError, match="variance, which may run away"):
        fit.check()
    assert np.isfinite(fit.log_likelihood)


def test_a_hinge(call):
    x = np.linspace(0, 10, 30)
    signal = lambda p: p[0] + p[1] * x + p[2] * jnp.maximum(x - p[3], 0)
    ys = 1 + 0.5 * x + 2 * np.maximum(x - 5.1, 0) + 0.5 * noise(60, 30)
    fits = every_row(call, lambda y: fit_curve(signal, y, [0, 1, 1, 4]), ys)
    assert (fits.status == S.OK).all()
    on_kink = np.abs(fits.value[:, 3, None] - x).min(1) < 1e-3
    assert on_kink.sum() >= 3
    for y, knee, rss in zip(ys, fits.value[:, 3], fits.rss, strict=True):
        design = lambda k: np.stack([x**0, x, np.maximum(x - k, 0)], 1)
        nearby = [np.linalg.lstsq(design(k), y)[1][0] for k in knee + np.linspace(-1e-3, 1e-3, 5)]
        assert rss < min(nearby) * (1 + 1e-4)


@pytest.mark.parametrize("count", [101, 100])
def test_laplace_location_and_scale(call, count):
    ys = 3 + np.random.default_rng(0).laplace(size=(8, count))
    model, start = lambda p: nd.Laplace(p["at"], p["scale"]), {"at": 0.0, "scale": ex.Positive(1)}
    fits = every_row(call, lambda y: ex.mle(model, y, start), ys)
    assert (fits.status == S.OK).all()
    middle = np.sort(ys)[:, [(count - 1) // 2, count // 2]]
    assert np.abs(np.clip(fits.value["at"], *middle.T) - fits.value["at"]).max() < 1e-3
    scale = np.abs(ys - middle[:, :1]).mean(1)
    close(fits.value["scale"], scale, 1e-3)
    close(fits.std["at"], scale / count**0.5, 0.05)


def test_least_absolute_deviations():
    X = np.column_stack([np.ones(80), noise(80, 3)])
    y = X @ [1, 2, -1, 0] + np.random.default_rng(1).laplace(size=80)
    fit = ex.mle(lambda b: nd.Laplace((X * b).sum(1), 1.0), y, np.zeros(4))
    best = optimize.linprog(-y, A_eq=X.T, b_eq=np.zeros(4), bounds=(-1, 1))
    close(fit.value, -best.eqlin.marginals, 1e-3)


@pytest.mark.parametrize("outside", [-np.inf, np.nan, -1e10])
def test_an_optimum_at_a_cliff_has_no_standard_error(call, outside):
    class Delayed:
        def __init__(self, p):
            self.delay, self.scale = p

        def log_prob(self, x):
            inside = (self.delay - x) / self.scale - jnp.log(self.scale)
            return jnp.where(x >= self.delay, inside, outside)

    y = 3 + 2 * np.random.default_rng(0).exponential(size=100)
    fit = call(lambda y: ex.mle(Delayed, y, [0.0, 1.0]), y)
    assert fit.status == S.IRREGULAR
    close(fit.value[0], y.min(), 1e-5)


DOSE = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100])
HILL = {
    "power": lambda p, xp: p[0] / (1 + (DOSE / p[1]) ** p[2]),
    "inverse": lambda p, xp: p[0] - p[0] / (1 + (p[1] / DOSE) ** p[2]),
    "logarithm": lambda p, xp: p[0] / (1 + xp.exp(p[2] * xp.log(DOSE / p[1]))),
}


@pytest.mark.parametrize("form", HILL)
def test_a_dose_of_zero(call, form):
    y, curve = HILL["power"]([10, 2, 0.8], np) + 0.1 * noise(8), lambda p: HILL[form](p, jnp)
    value, cov = optimize.curve_fit(lambda _, *p: HILL["power"](p, np), DOSE, y, [8, 1, 0.8])
    by_likelihood = lambda y: ex.mle(lambda p: ex.Gaussian(curve(p), 0.01), y, [8, 1, 0.8])
    fit, other = call(lambda y: (fit_curve(curve, y, [8, 1, 0.8]), by_likelihood(y)), y)
    assert fit.ok and other.ok
    close((fit.value, other.value, fit.cov), (value, value, cov), 1e-3)


def test_a_rate_of_zero(call):
    edges = np.arange(-15.5, 16)
    share = lambda centre: jnp.diff(erf((edges - centre) / 2**0.5)) / 2
    spot = lambda p: ex.Poisson(p[0] * share(p[1])[:, None] * share(p[2]))
    bound = call(lambda p: ex.crlb(spot, p), np.array([1000, 0.2, -0.1]))
    assert bound.ok
    close(bound.std / np.array([31.62, 0.032914, 0.032914]), np.ones(3), 1e-3)
    assert not call(lambda b: ex.crlb(lambda b: ex.Poisson(b + np.arange(3.0)), b), 0.0).ok


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.noisy_sgd(0.01, eta=1e-4, key=0),
        optax.MultiSteps(optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau()), 2),
        optax.sgd(1e3),
    ],
    ids=["a key in its state", "extra arguments", "divergent"],
)
def test_optax(call, optimizer, request):
    y, start = 3 + noise(50), {"mean": 0.0, "variance": ex.Positive(1)}
    model = lambda p: ex.Gaussian(p["mean"], p["variance"])
    fit = call(lambda y: ex.mle(model, y, start, optimizer=optimizer), y)
    if "divergent" in request.node.name:  # the best point is kept
        assert not fit.ok and fit.log_likelihood >= ex.Gaussian(0, 1).log_prob(y) - 1e-3
    else:
        assert fit.ok
        close(fit.value, {"mean": y.mean(), "variance": y.var()}, 1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"optimizer": optax.sgd(1e-6)}, {"batch_size": 2, "key": KEY}]
)
def test_pooled_learning_keeps_to_max_steps(call, options):
    ys = np.cumsum(30 * noise(4, 20), 1)
    fit = call(lambda ys: ex.kalman.learn_pooled(ex.models.level(), ys, max_steps=2, **options), ys)
    assert fit.steps == 2 and fit.status == S.MAX_STEPS
