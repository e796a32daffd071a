"""Switching models, against filterpy, every path of the modes, and Hamilton's published fit."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter

import estimax as ex
from examples import manoeuvres
from tests import reference
from tests.helpers import KEY, close, compiles, fails, slow

K, M = ex.kalman, ex.models
RNG = np.random.default_rng(0)
P = np.array([[0.9, 0.07, 0.03], [0.2, 0.8, 0.0], [0.1, 0.3, 0.6]])
FIRST = np.array([0.5, 0.2, 0.3])
MODES = [
    {
        "F": 0.8 * np.eye(2) + RNG.normal(size=(2, 2)) / 4,
        "H": RNG.normal(size=(2, 2)),
        "Q": np.cov(RNG.normal(size=(2, 4))),
        "R": np.cov(RNG.normal(size=(2, 9))),
        "m0": RNG.normal(size=2),
        "P0": (1 + mode) * np.eye(2),
    }
    for mode in range(3)
]
Y = 2 * RNG.normal(size=(30, 2))
GAPPY = np.where(RNG.random(Y.shape) < 0.2, np.nan, Y)
GAPPY[7] = np.nan


def three(**changes):
    return ex.Switching([ex.StateSpace(**mode | changes) for mode in MODES], P, FIRST)


def moments(result):
    return result.mean, result.cov, result.mode_probability


@pytest.mark.parametrize("method", ["auto", pytest.param("sqrt", marks=slow)])
def test_it_is_filterpys(method):
    filters, rows, total = [KalmanFilter(2, 2) for _ in MODES], [], 0
    for one, mode in zip(filters, MODES, strict=True):
        one.F, one.H, one.Q, one.R, one.x, one.P = mode.values()
    peer = IMMEstimator(filters, FIRST, P)
    peer.cbar = FIRST  # which holds at the first observation, and not a step before
    for y in Y:
        before = peer.cbar
        peer.update(y)
        rows.append((peer.x.copy(), peer.P.copy(), peer.mu.copy()))
        total += np.log(before @ peer.likelihood)
        peer.predict()
    found = K.filter(three(), Y, method=method)
    assert found.ok
    close((*moments(found), found.log_likelihood), (*map(np.array, zip(*rows, strict=True)), total))


def test_other_values_and_lengths_compile_nothing():
    K.filter(three(), Y)
    assert compiles(lambda: K.filter(three(R=np.eye(2)), GAPPY[:25])) == 0


ALIKE = {
    "a diffuse track": lambda: M.constant_velocity(np.arange(30.0) ** 1.3),
    "a wide prior": lambda: M.trend(0, 0.1, R=1e-4).replace(P0=1e7),
    "no measurement noise": lambda: M.arima([0.5], [0.4, 0.2], d=1),
    "heavy tails": lambda: M.level().replace(P0=1.0, dof=3.0),
    "a nonlinear model": lambda: ex.NonlinearStateSpace(
        jnp.sin, lambda x: x + x**2 / 9, 1, 1, 0, 1, approximation="unscented"
    ),
}


@slow
@pytest.mark.parametrize("name", ALIKE)
def test_modes_that_are_alike_are_one_model(name):
    one, y = ALIKE[name](), GAPPY[:, 0]
    model = ex.Switching([one, one], [[0.7, 0.3], [0.4, 0.6]], [1, 0])
    chain = np.array([np.linalg.matrix_power(model.transition, t)[0] for t in range(len(y))])
    finite = lambda x: np.nan_to_num(np.asarray(x), posinf=0, neginf=0)
    fields = {K.filter: ["normalized_innovation", "innovation_cov"], K.smooth: ["lag_one_cov"]}
    for run in (K.filter, K.smooth)[: 1 + (one.dof is None)]:
        found, right = run(model, y), run(one, y)
        assert found.ok and (np.isinf(found.cov) == np.isinf(right.cov)).all()
        close(found.mode_probability, chain, 1e-6)
        first = 3 * (run is K.filter and any(getattr(one, "diffuse", ())))  # arbitrary till then
        close(found.log_likelihood, right.log_likelihood, 1e-8)
        for field in ("mean", "cov", *fields[run]):
            close(
                finite(getattr(found, field))[first:], finite(getattr(right, field))[first:], 1e-6
            )


def by_every_path(modes, transition, first, y):
    """The exact smoothed means, variances and probabilities."""
    paths, fits = np.array(list(itertools.product(range(len(modes)), repeat=len(y)))), []
    for path in paths:
        at = lambda name, path: np.array([modes[i][name] for i in path])
        model = {name: at(name, np.roll(path, -1)) for name in "FQ"} | {
            k: at(k, path) for k in "HR"
        }
        start = {name: modes[path[0]][name] for name in ("m0", "P0")}
        fits.append(reference.kalman(reference.arrays(ex.StateSpace(**model, **start)), y))
    means, covs, totals = map(np.array, zip(*fits, strict=True))
    weights = first[paths[:, 0]] * transition[paths[:, :-1], paths[:, 1:]].prod(1)
    weights = weights * np.exp(totals - totals.max())
    average = lambda x: np.average(x, 0, weights)
    variance = average(np.diagonal(covs, 0, 2, 3) + (means - average(means)) ** 2)
    return average(means), variance, average(np.eye(len(modes))[paths])


@slow
def test_the_smoother_is_near_the_sum_over_every_path():
    track = {"F": [[1, 1], [0, 1]], "H": [[1, 0]], "R": [[1]], "m0": [0, 0], "P0": 4 * np.eye(2)}
    modes = [track | {"Q": q * np.array([[1 / 3, 0.5], [0.5, 1]])} for q in (0.02, 4)]
    transition, first = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.75, 0.25])
    model = ex.Switching([ex.StateSpace(**mode) for mode in modes], transition)
    close(model.initial, first)
    y = np.array([0.3, -0.5, 0.4, 0, 3, np.nan, 11, 15.5])[:, None]
    mean, variance, probability = by_every_path(modes, transition, first, y)
    found, filtered = K.smooth(model, y), K.filter(model, y)
    astray = lambda result: np.abs(result.mode_probability - probability).mean()
    assert astray(found) < 0.1 < 0.25 < astray(filtered)
    assert np.abs((found.mean - mean) / np.sqrt(variance)).max() < 0.3
    assert np.abs(np.diagonal(found.cov, 0, 1, 2) / variance - 1).max() < 0.4
    close(found.mode_probability[-1], filtered.mode_probability[-1])

    sampled = ex.particle.smooth(model, y, key=KEY, particles=1_000_000)
    assert np.abs(sampled.mode_probability - probability).max() < 0.02
    assert np.abs((sampled.mean - mean) / np.sqrt(variance)).max() < 0.05


@slow
@pytest.mark.parametrize(
    "transition", [0.997 * np.eye(3) + 0.001, [[0.94, 0.06, 0], [0, 0.88, 0.12], [0.12, 0, 0.88]]]
)
def test_the_smoother_beats_the_filter_when_jumps_are_underrated(transition):
    modes = [manoeuvres.turning(rate) for rate in manoeuvres.TURNS.values()]
    states, y = K.simulate(ex.Switching(modes, manoeuvres.TRANSITION), KEY, 2000)
    runs = [run(ex.Switching(modes, transition), y) for run in (K.filter, K.smooth)]
    filtered, smoothed = (np.abs(x.mean - states)[:, :2] for x in runs)
    assert np.mean(smoothed**2) < np.mean(filtered**2) / 2 and smoothed.max() < 50


def hamilton(growth, stays, means, variance, ar, with_states):
    """A mode is the regimes of this quarter and the four before."""
    regimes = np.array(list(itertools.product((0, 1), repeat=5)))
    chain = jnp.array([[stays[0], 1 - stays[0]], [1 - stays[1], stays[1]]])
    follows = (regimes[:, None, :4] == regimes[None, :, 1:]).all(2)
    lagged = np.lib.stride_tricks.sliding_window_view(growth, 5)[:, ::-1]

    def mode(levels):
        if not with_states:
            d = levels[0] + (lagged[:, 1:] - levels[1:]) @ ar
            return ex.StateSpace(0.0, 0.0, 0.0, variance, P0=0.0, d=d)
        F, past, Q = (
            jnp.eye(4, k=-1).at[0].set(ar),
            lagged[0, 1:] - levels[1:],
            variance * np.eye(4)[0],
        )
        return ex.StateSpace(F, np.eye(4)[0], Q, 0.0, F @ past, Q, d=levels[0])

    transition = follows * chain[regimes[:, None, 0], regimes[None, :, 0]]
    return ex.Switching([mode(jnp.asarray(means)[x]) for x in regimes], transition), regimes[:, 0]


HAMILTON = {
    "stays": np.array([0.754673, 1 - 0.095915]),
    "means": np.array([-0.358811, 1.163516]),
    "variance": 0.769005**2,
    "ar": np.array([0.013486, -0.057521, -0.246983, -0.212923]),
}


@slow
@pytest.mark.parametrize(("with_states", "double"), [(False, False), (True, True)])
def test_hamiltons_model(data, with_states, double):
    table = pd.read_csv(data / "series" / "hamilton_gnp.csv")
    growth, table = table.growth.to_numpy(), table[4:]
    with jax.enable_x64(double):
        model, high = hamilton(growth, **HAMILTON, with_states=with_states)
        filtered, smoothed = K.filter(model, table.growth), K.smooth(model, table.growth)
    assert filtered.ok and smoothed.ok and abs(filtered.log_likelihood + 181.26339) < 1e-4
    close(np.asarray(filtered.mode_probability) @ high, table.ref_filtered_high, 2e-5)
    close(np.asarray(smoothed.mode_probability) @ high, table.ref_smoothed_high, 2e-5)


@slow
def test_hamiltons_fit(data):
    growth = pd.read_csv(data / "series" / "hamilton_gnp.csv").growth.to_numpy()
    start = {"stays": ex.Bounded([0.8, 0.8], 0, 1), "means": [0, 1], "ar": np.zeros(4)}
    model = lambda p: hamilton(growth, **p, with_states=False)[0]
    fit = ex.mle(model, growth[4:], start | {"variance": ex.Positive(1)})
    assert fit.ok and abs(fit.log_likelihood + 181.26339) < 1e-5
    close(fit.value, HAMILTON, 1e-4)


@slow
def test_a_manoeuvring_target(float32, tmp_path, monkeypatch):
    monkeypatch.setenv("ESTIMAX_OUTPUT", str(tmp_path))
    errors, fit = manoeuvres.main()
    *single, switching, smoothed = errors.values()
    assert smoothed < 0.7 * switching and switching < 0.85 * min(single)
    # A turn takes several steps to show, so the approximate likelihood finds too few of them.
    assert fit.ok and np.abs(fit.value - manoeuvres.TRANSITION).max() < 0.05

    assert not fit.on_boundary.any()  # a first search ends at a zero, 8 below the maximum

    clear = ex.Switching(
        [x.replace(R=0.25 * np.ones(2)) for x in fit.model.models], manoeuvres.TRANSITION
    )
    start = [[0.96, 0.02, 0.02], [0.06, 0.9, 0.04], [0.09, 0, 0.91]]  # the zero must not hold it
    fit = K.learn_transition(clear.replace(transition=start), K.simulate(clear, KEY, 2000)[1])
    assert fit.ok and np.all(np.abs(fit.value - manoeuvres.TRANSITION) < 3 * fit.std)


@slow
def test_streaming_forecasts_and_gates_agree_with_the_filter():
    s = np.linspace(1, 2, 30)
    bent = ex.NonlinearStateSpace(jnp.tanh, lambda x, s: s * x, 1, 1, np.zeros(2), 1, s=s)
    model = ex.Switching([*three().models[:2], bent], P, FIRST)
    whole, state = K.filter(model, GAPPY), K.initial(model)
    for t, y in enumerate(GAPPY):
        state = K.update(model, K.predict(model, state) if t else state, y)
    state = pickle.loads(pickle.dumps(state))
    close(moments(state), tuple(x[-1] for x in moments(whole)))
    close(state.log_likelihood, whole.log_likelihood)
    assert K.update(model.models[0], state, Y[0]).mode_probability is None
    close(K.update(three(), ex.Gaussian(0.0, 1.0), [np.nan] * 2).mode_probability, FIRST)

    ahead = K.forecast(model, GAPPY[:28], 2)
    close((ahead.mean[0], ahead.cov[0]), (whole.predicted_mean[28], whole.predicted_cov[28]))
    close(ahead.mode_probability[1], whole.mode_probability[27] @ P @ P)

    y = np.array(K.simulate(three(), KEY, 30).observations)
    gated = K.filter(three(), y + 100 * (np.arange(30) == 9)[:, None], gate=0.9999)
    y[9] = np.nan
    assert np.flatnonzero(gated.outlier) == [9]
    close(moments(gated), moments(K.filter(three(), y)))


@slow
def test_modes_mix_across_the_cut_of_an_angle():
    def model(wraps):
        wrapped = lambda x: (x + np.pi) % (2 * np.pi) - np.pi if wraps else x
        given = {"angles": [0], "state_angles": [0]} if wraps else {}
        turn = lambda rate: lambda x: wrapped(x + rate)
        one = lambda rate: ex.NonlinearStateSpace(
            turn(rate), lambda x: x, 0.01, 0.1, 3, 0.1, **given
        )
        return ex.Switching([one(-0.2), one(0.2)], [[0.8, 0.2], [0.2, 0.8]])

    y = np.pi + np.sin(np.arange(30) / 3) / 2
    for run in (K.filter, K.smooth):
        found, right = run(model(True), np.angle(np.exp(1j * y))), run(model(False), y)
        close(np.exp(1j * found.mean), np.exp(1j * right.mean))
        close(moments(found)[1:], moments(right)[1:])


@slow
def test_a_mode_comes_back_from_any_odds_in_float32(float32):
    modes = [ex.StateSpace(0, 0, 0, 1, P0=0, d=level) for level in (0, 3)]
    y = np.repeat([0.0, 3.0], [100, 101])
    found = jax.jit(K.filter)(ex.Switching(modes, np.eye(2)), y)
    close(found.mode_probability[-1, 1], 1 / (1 + np.exp(-4.5)), 1e-4)


@slow
def test_slopes_through_the_smoother_and_one_bad_lane():
    def summary(s):
        model = three(Q=s * np.eye(2)).replace(transition=P + (s - 1) * (np.eye(3) - P) / 9)
        found = K.smooth(model, GAPPY[:10])
        return sum((x**2).sum() for x in moments(found)) + found.log_likelihood, found.status

    run = jax.jit(jax.vmap(jax.value_and_grad(summary, has_aux=True)))
    (values, status), slopes = run(jnp.array([1, 1 - 1e-5, 1 + 1e-5, -1]))
    close(slopes[0], (values[2] - values[1]) / 2e-5, 1e-6)
    assert status.tolist() == [0, 0, 0, ex.Status.INVALID_INPUT]


@slow
def test_simulation_follows_the_chain_and_has_a_bound():
    modes = [ex.StateSpace(0, 0, 0, 1e-4, P0=0, d=level) for level in range(3)]
    model = ex.Switching(modes, P, FIRST)
    path = np.asarray(model.sample_modes(KEY, 20_000))
    assert (np.round(K.simulate(model, KEY, 20_000).observations[:, 0]) == path).all()
    counts = np.histogram2d(path[:-1], path[1:], 3)[0]
    assert np.abs(counts / counts.sum(1, keepdims=True) - P).max() < 0.04

    flips = lambda a: ex.Switching(modes[:2], jnp.array([[1 - a, a], [a, 1 - a]]))
    bound = ex.crlb(flips, 0.2, like=np.zeros(51), key=KEY, samples=2000)
    assert bound.ok and abs(bound.std - (0.2 * 0.8 / 50) ** 0.5) < 3 * bound.std_error


@slow
def test_each_modes_noise_is_learnt():
    modes = lambda q: [M.level(x, R=0.1) for x in q]
    model = ex.Switching(modes([0.1, 25]), [[0.95, 0.05], [0.2, 0.8]])
    y = K.simulate(model, KEY, 1000).observations
    fit = K.learn_noise(model.replace(models=modes([1, 2])), y, R="fixed")
    assert fit.ok and fit.names == ("models[0].Q", "models[1].Q")
    for found, std, truth in zip(fit.value, fit.std, (0.1, 25), strict=True):
        assert abs(found["Q"] - truth) < 3 * std["Q"] < truth / 2
    close(K.log_likelihood(fit.model, y), fit.log_likelihood)
    assert fit.interval()[0][1]["Q"] > 0 and fit.transform(lambda p: p[1]["Q"] / p[0]["Q"]).ok


@slow
def test_a_diffuse_start_is_the_limit_of_a_wide_one():
    t = np.arange(30.0) ** 1.3
    modes = lambda **start: [M.constant_velocity(t, q=q, **start) for q in (0.01, 3)]
    diffuse, wide = (ex.Switching(x, [[0.9, 0.1], [0.2, 0.8]]) for x in (modes(), modes(P0=1e8)))
    for run, first in ((K.filter, 2), (K.smooth, 0)):
        found, right = (moments(run(x, Y[:, 0].cumsum())) for x in (diffuse, wide))
        close(tuple(x[first:] for x in found), tuple(x[first:] for x in right), 1e-5)


def test_statuses():
    fails("NO_DATA", K.filter, three(), np.nan * Y)


@slow
def test_a_long_diffuse_start_is_refused():
    modes = [M.trend(q, 0) + M.seasonal(365.25, 10, q=0) for q in (0.1, 1)]
    fails("INACCURATE", K.initial, ex.Switching(modes, np.eye(2)))


LEVELS = [M.level(1.0), M.level(9.0)]
MISTAKES = {
    "Row 1 of transition sums to 0.9": lambda: ex.Switching(LEVELS, [[1, 0], [0.4, 0.5]]),
    "so transpose it": lambda: ex.Switching(LEVELS, [[0.9, 0.5], [0.1, 0.5]]),
    "transition is negative": lambda: ex.Switching(LEVELS, [[1.1, -0.1], [0, 1]]),
    r"transition has shape \(3, 3\)": lambda: ex.Switching(LEVELS, P),
    "initial sums to 2": lambda: ex.Switching(LEVELS, np.eye(2), [1, 1]),
    r"models\[1\] has 2 states": lambda: ex.Switching([M.level(), M.trend()], np.eye(2)),
    r"models\[1\] has 2 channels": lambda: ex.Switching([M.trend(), three().models[0]], np.eye(2)),
    r"models\[0\] must be": lambda: ex.Switching([three()], [[1]]),
    "must be a Switching": lambda: K.learn_transition(M.level(), Y),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_mistakes_are_named(words):
    with pytest.raises(ValueError, match=words):
        MISTAKES[words]()
