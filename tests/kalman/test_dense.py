"""Filter, smoother, likelihood and their derivatives against dense Gaussian conditioning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import estimax as ex
from estimax.kalman._recursion import plan
from tests.helpers import KEY, METHODS, close, slow
from tests.kalman import dense

T = 7
STEPS = np.arange(T)
PARTLY = [True, False, True]


def problems(per_step=True):
    """Random models, some with singular covariances, that share one compiled function."""
    for seed in range(6):
        model, y = dense.random_problem(seed, per_step=per_step)
        rng = np.random.default_rng(seed)
        if seed == 4:
            model["P0"] = dense.random_cov(rng, 3, rank=1)
        if seed == 5:
            model["Q"] = 0 * model["Q"] + dense.random_cov(rng, 2, rank=1)
            model["R"] = 0 * model["R"] + dense.random_cov(rng, 2, rank=1)
        yield model, y


@pytest.mark.parametrize("method", METHODS)
def test_filter(method):
    for model, y in problems():
        result = ex.kalman.filter(ex.StateSpace(**model), y, method=method)
        for t in (0, 1, 3, 6):
            upto = lambda end, y=y: ~np.isnan(y) & (end > STEPS)[:, None]
            mean, cov, total = dense.condition(model, y, seen=upto(t + 1))
            close((result.mean[t], result.cov[t]), (mean[t], cov[t, :, t]))
            close(result.log_likelihoods[: t + 1].sum(), total)
            mean, cov, _ = dense.condition(model, y, seen=upto(t))
            close((result.predicted_mean[t], result.predicted_cov[t]), (mean[t], cov[t, :, t]))
        H, R, d = (model[name][6] for name in "HRd")
        close(result.innovation[6], y[6] - H @ mean[6] - d)
        close(result.innovation_cov[6], H @ cov[6, :, 6] @ H.T + R)
        assert result.ok and (np.isnan(result.innovation) == np.isnan(y)).all()


@pytest.mark.parametrize("diffuse", [None, PARTLY])
@pytest.mark.parametrize("method", METHODS)
def test_smoother(method, diffuse):
    for model, y in list(problems())[: 4 if diffuse else 6]:
        result = ex.kalman.smooth(ex.StateSpace(**model, diffuse=diffuse), y, method=method)
        mean, cov, total = dense.condition(model, y, diffuse)
        close((result.mean, result.cov, result.log_likelihood), (mean, cov[STEPS, :, STEPS], total))
        close(result.lag_one_cov, cov[STEPS[1:], :, STEPS[:-1]])


@pytest.mark.parametrize(
    "method, diffuse",
    [("covariance", None), *(pytest.param(m, PARTLY, marks=slow) for m in ("sqrt", "parallel"))],
)
@slow
def test_closed_form_score(method, diffuse):
    def ours(moving, still, y):
        model = ex.StateSpace(**moving, **still, diffuse=diffuse)
        return ex.kalman.log_likelihood(model, y, method=method)

    ours = jax.jit(jax.value_and_grad(ours))
    for model, y in problems():
        if diffuse:
            model["P0"] = np.diag([0, 1.0, 0])
        still = {name: model.pop(name) for name in "FH"}
        reference = lambda moving, still=still, y=y: dense.condition(moving | still, y, diffuse)[2]
        close(ours(model, still, y), jax.value_and_grad(reference)(model), 1e-8)


def scaled(model, scales):
    return model | {name: model[name] * scale for name, scale in zip("QRFHu", scales, strict=False)}


@slow
@pytest.mark.parametrize(
    "method, diffuse, count",
    [("covariance", None, 2), ("sqrt", PARTLY, 5), ("parallel", None, 2), ("covariance", None, 5)],
)
def test_hessian(method, diffuse, count):
    model, y = dense.random_problem(0)
    build = lambda scales: ex.StateSpace(**scaled(model, scales), diffuse=diffuse)
    ours = lambda scales: ex.kalman.log_likelihood(build(scales), y, method=method)
    reference = lambda scales: dense.condition(scaled(model, scales), y, diffuse)[2]
    close(
        jax.jit(jax.hessian(ours))(np.ones(count)), jax.jit(jax.hessian(reference))(np.ones(count))
    )


@slow
@pytest.mark.parametrize("method, diffuse", [("covariance", None), ("sqrt", PARTLY)])
def test_smoother_gradient(method, diffuse):
    model, y = list(problems())[4]

    def ours(model):
        result = ex.kalman.smooth(ex.StateSpace(**model, diffuse=diffuse), y, method=method)
        return result.mean.sum() + result.cov.sum()

    def reference(model):
        mean, cov, _ = dense.condition(model, y, diffuse)
        return mean.sum() + cov[STEPS, :, STEPS].sum()

    close(jax.jit(jax.grad(ours))(model), jax.jit(jax.grad(reference))(model), 1e-8)


@pytest.mark.parametrize("diffuse, count", [(None, 5), pytest.param(PARTLY, 2, marks=slow)])
@slow
def test_expected_information(diffuse, count):
    model, y = dense.random_problem(1)
    moments = lambda scales: dense.observed_moments(scaled(model, scales), y)
    (_, cov), (dmean, dcov) = moments(np.ones(count)), jax.jit(jax.jacfwd(moments))(np.ones(count))
    weight = np.linalg.inv(cov)
    if diffuse:  # only contrasts that are free of the first state carry information
        _, _, H, _, _, start = dense.joint(model, T)
        X = (H @ start)[~np.isnan(y).ravel()][:, np.array(diffuse)]
        weight -= weight @ X @ np.linalg.solve(X.T @ weight @ X, X.T @ weight)
    expected = (
        dmean.T @ weight @ dmean + np.einsum("ab,bci,cd,daj->ij", weight, dcov, weight, dcov) / 2
    )
    build = lambda scales: ex.StateSpace(**scaled(model, scales), diffuse=diffuse)
    close(ex.fisher(build, np.ones(count), like=y), expected)


@pytest.mark.parametrize("method", ["covariance", "sqrt"])
def test_reusing_the_gain_changes_nothing(method, monkeypatch):
    monkeypatch.setitem(plan._WORTH_SETTLING, plan.Target.HOST, 0)
    model, _ = dense.random_problem(2, per_step=False, u=np.ones(2))
    y = np.random.default_rng(0).normal(size=(600, 2))
    y[200:300, 0] = y[450] = np.nan
    stepwise = model | {"R": np.tile(model["R"], (600, 1, 1))}
    ours, plain = (
        ex.kalman.filter(ex.StateSpace(**m), y, method=method) for m in (model, stepwise)
    )
    assert (ours.cov[190] == ours.cov[170]).all()
    close(
        (ours.mean, ours.cov, ours.log_likelihood),
        (plain.mean, plain.cov, plain.log_likelihood),
        1e-13,
    )


@slow
@pytest.mark.parametrize(
    "n, m, R", [(2, 21, np.linspace(1, 2, 21)), (14, 10, np.eye(10) + 0.3), (26, 2, 0.5)]
)
@pytest.mark.parametrize("method", ["covariance", "sqrt"])
def test_larger_sizes(n, m, R, method):
    model, y = dense.random_problem(0, n, m, 5, R=R)
    mean, cov, total = dense.condition(model, y)
    smoothed = ex.kalman.smooth(ex.StateSpace(**model), y, method=method)
    close((smoothed.mean, smoothed.log_likelihood), (mean, total))
    close(smoothed.lag_one_cov[2], cov[3, :, 2])
    filtered = ex.kalman.filter(ex.StateSpace(**model), y, method=method)
    close((filtered.cov[-1], filtered.log_likelihoods.sum()), (cov[-1, :, -1], total))


def test_many_channels_stay_diagonal():
    model = ex.StateSpace(1, np.ones((5000, 1)), 1, np.ones(5000), 0, 1)
    text = jax.jit(ex.kalman.log_likelihood).lower(model, np.zeros((3, 5000))).as_text()
    assert "5000x5000" not in text


def test_likelihood_stores_nothing_per_step_and_calls_no_library():
    model = ex.StateSpace(**dense.random_problem(0, per_step=False, u=np.ones(2))[0])
    lowered = jax.jit(ex.kalman.log_likelihood).lower(
        model, jax.ShapeDtypeStruct((10**6, 2), float)
    )
    assert "lapack" not in lowered.as_text()
    copy = 16 * 10**6 * (jax.__version_info__ < (0, 11))  # its compiler changes the data's layout
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 10**5 + copy


def test_streaming_and_forecast():
    model, y = dense.random_problem(3)
    system = ex.StateSpace(**model)
    state = ex.kalman.initial(system)
    for t in range(T):
        state = ex.kalman.update(
            system, state if t == 0 else ex.kalman.predict(system, state), y[t]
        )
    mean, cov, total = dense.condition(model, y)
    close((state.mean, state.cov, state.log_likelihood), (mean[-1], cov[-1, :, -1], total))
    with pytest.raises(ValueError, match="has 6 steps"):
        ex.kalman.predict(system, state)
    ahead = ex.kalman.forecast(system, y[:5], 2)
    mean, cov, _ = dense.condition(model, y, seen=~np.isnan(y) & (STEPS < 5)[:, None])
    H = model["H"][6]
    close((ahead.mean, ahead.cov[1]), (mean[5:], cov[6, :, 6]))
    close(ahead.observation_mean[1], H @ mean[6] + model["d"][6])
    close(ahead.observation_cov[1], H @ cov[6, :, 6] @ H.T + model["R"][6])


@slow
def test_simulation_and_posterior_draws():
    model, y = dense.random_problem(0)
    system, count = ex.StateSpace(**model), 20_000
    draws = jax.vmap(lambda key: ex.kalman.simulate(system, key)[1])(jax.random.split(KEY, count))
    mean, cov = dense.observed_moments(model, np.zeros_like(y))
    close((draws.reshape(count, -1).mean(0), np.cov(draws.reshape(count, -1).T)), (mean, cov), 0.04)
    paths = ex.kalman.sample_states(system, y, key=KEY, samples=count).reshape(count, -1)
    mean, cov, _ = dense.condition(model, y)
    close((paths.mean(0), np.cov(paths.T)), (mean.ravel(), cov.reshape(3 * T, -1)), 0.04)


@slow
def test_a_bad_lane_leaves_the_others_alone():
    model, y = dense.random_problem(0, per_step=False)
    ours = lambda Q, R, y: ex.kalman.log_likelihood(ex.StateSpace(**model | {"Q": Q, "R": R}), y)
    Qs, ys = np.tile(model["Q"], (2, 35, 1, 1)), np.tile(y, (2, 35, 1, 1))
    Qs[0, 1], ys[1, 2, 0] = [[1, 2], [2, 1]], np.inf
    lanes = jax.vmap(jax.vmap(ours, (0, None, 0)), (0, None, 0))
    total = lambda R: (jnp.nansum(values := lanes(Qs, R, ys)), values)
    gradient, values = jax.jit(jax.grad(total, has_aux=True))(model["R"])
    value, expected = jax.value_and_grad(lambda R: dense.condition(model | {"R": R}, y)[2])(
        model["R"]
    )
    assert np.argwhere(np.isnan(values)).tolist() == [[0, 1], [1, 2]]
    close((values[~np.isnan(values)], gradient), (value, 68 * expected))
