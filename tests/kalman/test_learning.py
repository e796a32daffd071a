import jax
import numpy as np
import optax
import pytest

import estimax as ex
from tests.helpers import KEY, close, fails, series, slope, slow
from tests.kalman.dense import random_cov

K = ex.kalman
LEVEL = ex.StateSpace(F=1.0, H=1.0, Q=1.0, R=1.0)
NILE = {"Q": [[1469.18]], "R": [[15098.5]]}


@pytest.fixture(scope="module")
def nile(data):
    return series(data, "nile")


def test_nile(nile):
    fit = K.learn_noise(LEVEL, nile)
    close(fit.value, NILE, 4e-6)
    close(fit.std, {"Q": [[1280.4]], "R": [[3145.5]]}, 4e-5)
    close(fit.log_likelihood, -633.46456, 1e-8)
    bound = ex.crlb(lambda noise: LEVEL.replace(**noise), fit.value, like=nile)
    close(bound.std, {"Q": [[805.6]], "R": [[2571.4]]}, 4e-5)
    assert fit.names == ("Q", "R") and fit.interval()[0]["Q"] >= 0
    assert abs(K.whiteness(K.filter(fit.model, nile), 9).statistic[0] - 8.84) < 0.005
    close(fit.transform(lambda noise: 2 * noise["Q"][0, 0]).std, 2 * fit.std["Q"][0, 0])


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=slow)])
def test_wild_starts_and_units(nile, x64):
    with jax.enable_x64(x64):
        for q in (1e-10, 1, 1e10):
            for r in (1e-10, 1, 1e10):
                close(
                    K.learn_noise(LEVEL.replace(Q=1469.0 * q, R=15098.0 * r), nile).value,
                    NILE,
                    1e-4,
                )
        for unit in (1e-8, 1e8):
            fit = K.learn_noise(LEVEL.replace(Q=unit**2, R=unit**2), nile * unit)
            close((fit.value["Q"] / unit**2, fit.std["R"] / unit**2), (NILE["Q"], [[3145.5]]), 1e-3)


def track(seed):
    """A constant-velocity model in the plane, and 200 steps from it with gaps."""
    F, H, rng = np.eye(4) + np.eye(4, k=2), np.eye(2, 4), np.random.default_rng(seed)
    x, y = np.zeros(4), np.empty((200, 2))
    for row in y:
        row[:] = H @ x + rng.normal(size=2) * [2, 3]
        x = F @ x + rng.normal(size=4) * [0.5, 0.7, 0.1, 0.2]
    y[rng.random(y.shape) < 0.05] = np.nan
    return ex.StateSpace(F, H, np.diag([0.25, 0.49, 0.01, 0.04]), np.diag([4.0, 9.0])), y


@slow
@pytest.mark.parametrize("seed", [2, 4, 5])
def test_wild_starts_with_many_variances_and_a_full_covariance(seed):
    truth, y = track(seed)
    truth = truth.replace(P0=1e4 * np.eye(4))
    best = K.learn_noise(truth, y, R="full")
    assert best.log_likelihood > K.log_likelihood(truth, y)
    for q in (1e-10, 1, 1e10):
        for r in (1e-10, 1, 1e10):
            fit = K.learn_noise(truth.replace(Q=q * np.eye(4), R=r * np.eye(2)), y, R="full")
            close(fit.value, best.value, 1e-6)


@slow
def test_more_noise_parameters_than_autocovariances():
    """Twice differenced, the data have 10 free autocovariances; Q and R have 13 entries."""
    for seed in range(6):
        fails("UNIDENTIFIABLE", K.learn_noise, *track(seed), Q="full", R="full")


def test_a_variance_of_zero_is_an_ordinary_outcome():
    y = np.tile([1.0, -1.0], 50)
    fit = K.learn_noise(LEVEL, y)
    assert fit.ok and fit.value["Q"] == 0 and fit.on_boundary["Q"] and not fit.on_boundary["R"]
    close(fit.value["R"], [[y.var(ddof=1)]])
    assert 0 < fit.std["Q"] < np.inf and "on the boundary: Q" in str(fit)
    fails("NO_DATA", K.learn_noise, LEVEL, y * np.nan)


@slow
def test_implicit_derivatives(nile):
    def learnt(shift):
        fit = K.learn_noise(LEVEL, nile + shift * (np.arange(100) == 40))
        return fit.value["Q"][0, 0] + fit.std["R"][0, 0]

    close(jax.jit(jax.grad(learnt))(0.0), slope(learnt, 0.0, 0.01), 1e-6)


@slow
@pytest.mark.parametrize(
    "options", [{"optimizer": optax.adam(0.3)}, {"method": "lbfgs"}, {"method": "scoring"}]
)
def test_other_optimisers(nile, options):
    close(K.learn_noise(LEVEL, nile, **options).value, NILE, 1e-4)


@slow
@pytest.mark.parametrize("Q, R", [("full", "scale"), ("scale", "full"), ("diagonal", "fixed")])
def test_em_never_falls_and_ends_where_learn_noise_does(Q, R):
    rng = np.random.default_rng(1)
    truth = ex.StateSpace([[0.9, 0.2], [0, 1]], np.eye(2), random_cov(rng, 2), random_cov(rng, 2))
    y = np.array(K.simulate(truth, KEY, 150).observations)
    y[rng.random(y.shape) < 0.1] = np.nan
    start = truth.replace(Q=3 * np.eye(2), R=truth.R * 2)
    direct, em = K.learn_noise(start, y, Q=Q, R=R), K.em(start, y, Q=Q, R=R)
    close((em.value, em.std), (direct.value, direct.std), 1e-6)
    assert np.diff(em.history).min() > -1e-9 and em.history[5] > em.history[0] and em.steps > 10
    if R == "fixed":
        assert (em.model.R == start.R).all() and (em.std["R"] == 0).all()


def test_per_step_noise_is_not_discarded():
    with pytest.raises(ValueError, match='use "scale" or "fixed"'):
        K.learn_noise(LEVEL.replace(R=np.ones((3, 1, 1))), [1, 2, 3])


@slow
def test_pooled_fit_equals_the_sum_of_likelihoods():
    rng = np.random.default_rng(0)
    models = [ex.models.constant_velocity(np.cumsum(rng.exponential(size=T))) for T in (30, 12, 21)]
    ys = [
        np.cumsum(np.cumsum(rng.normal(size=len(m.F)))) + rng.normal(size=len(m.F)) for m in models
    ]
    fit = K.learn_pooled(models, ys, chunk_size=2)
    total = lambda q, r: sum(
        K.log_likelihood(m.replace(Q=q, R=r), y) for m, y in zip(models, ys, strict=True)
    )
    q, r = fit.value["Q"][0, 0], fit.value["R"][0, 0]
    close(fit.log_likelihood, total(q, r))
    assert (
        abs(slope(lambda q: total(q, r), q)) < 1e-6 and abs(slope(lambda r: total(q, r), r)) < 1e-6
    )
    assert [len(m.F) for m in fit.model] == [30, 12, 21]


@slow
def test_pooled_minibatches(capsys):
    ys = jax.vmap(lambda key: K.simulate(LEVEL.replace(R=9.0), key, 40)[1])(
        jax.random.split(KEY, 50)
    )
    ragged = [np.asarray(y)[: 10 + i % 30] for i, y in enumerate(ys)]
    full = K.learn_pooled(LEVEL, ragged)
    mini = K.learn_pooled(LEVEL, ragged, batch_size=8, key=KEY, progress=True)
    close(mini.value, full.value, 1e-7)
    assert abs(full.value["R"] - 9) < 3 * full.std["R"] and mini.steps < full.steps
    assert "Epochs" in capsys.readouterr().err
