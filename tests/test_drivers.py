"""A bare call, staged on the host, agrees with the same call as one program."""

import io
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import estimax as ex
from estimax._jax import progress
from tests.estimators import GAPPY, H, N, Y, normal, start
from tests.helpers import close, slow

K = ex.kalman


def both_ways(function, argument):
    with warnings.catch_warnings(action="ignore", category=ex.EstimationWarning):
        return function(argument), jax.jit(function)(argument)


LEVEL, NOTHING = ex.models.level(), np.full(24, np.nan)
EXACT, HIDDEN = ex.StateSpace(1, 1, 0, 0, 0, 1), ex.StateSpace(np.eye(2), [1, 0], 1, 1)
FAILURES = {
    "filter NO_DATA": (lambda y: K.filter(LEVEL, y), NOTHING),
    "filter SINGULAR": (lambda y: K.filter(EXACT, y), Y),
    "smooth UNIDENTIFIABLE": (lambda y: K.smooth(HIDDEN, y), np.tile(Y, 20)),
    "forecast NON_FINITE": (lambda y: K.forecast(LEVEL.replace(F=1e30), y, 30), Y),
    "update SINGULAR": (
        lambda y: K.update(EXACT, K.update(EXACT, K.initial(EXACT), y[0]), y[1]),
        Y,
    ),
    "learn_noise NO_DATA": (lambda y: K.learn_noise(LEVEL, y), NOTHING),
    "learn_noise MAX_STEPS": (lambda y: K.learn_noise(LEVEL, y, max_steps=1), GAPPY),
    "learn_noise UNIDENTIFIABLE": (lambda y: K.learn_noise(LEVEL + LEVEL, y), GAPPY),
    "mle NO_DATA": (lambda y: ex.mle(normal, y, start()), NOTHING),
    "mle UNIDENTIFIABLE": (lambda y: ex.mle(lambda p: ex.Gaussian(p.sum(), 1.0), y, [0, 1]), Y),
    "curve NON_FINITE": (lambda y: ex.nonlinear_least_squares(lambda a: jnp.log(a), y, -1.0), Y),
    "curve UNIDENTIFIABLE": (
        lambda y: ex.nonlinear_least_squares(lambda p: p.sum() * N, y, [1, 1]),
        Y,
    ),
    "least_squares UNIDENTIFIABLE": (lambda y: ex.least_squares(H[:, [0, 0]], y), Y),
    "least_squares NO_DEGREES_OF_FREEDOM": (lambda y: ex.least_squares(H[:2], y), Y[:2]),
    "rls UNIDENTIFIABLE": (lambda y: ex.rls(H[:, [0, 0]], y), Y),
    "levinson INVALID_INPUT": (ex.wiener.levinson, np.array([1, 2, 1.0])),
    "levinson SINGULAR": (ex.wiener.levinson, np.ones(3)),
    "tones NO_DATA": (lambda y: ex.fit_tones(y, 1), NOTHING),
}


@pytest.mark.parametrize(
    "name", [n if n.startswith(("least", "lev")) else pytest.param(n, marks=slow) for n in FAILURES]
)
def test_failures(name):
    bare, jitted = both_ways(*FAILURES[name])
    assert bare.status == jitted.status == ex.Status[name.split()[1]]


@pytest.mark.parametrize("steps", [2500, pytest.param(40_000, marks=slow)])
def test_records_of_several_chunks(steps):
    y = np.random.default_rng(0).normal(size=steps).cumsum()
    y[:3] = y[1000:1100] = np.nan
    bare, jitted = both_ways(lambda y: K.smooth(ex.models.trend().replace(P0=1.0), y), y)
    close(
        (bare.mean, bare.cov, bare.log_likelihood), (jitted.mean, jitted.cov, jitted.log_likelihood)
    )


@pytest.mark.parametrize("kind", ["threefry2x32", pytest.param("rbg", marks=slow)])
def test_padding_leaves_a_simulation_its_draws(kind):
    model = ex.models.trend().replace(P0=2.0, Q=np.arange(1, 31)[:, None, None] * np.eye(2))
    close(*both_ways(lambda key: K.simulate(model, key), jax.random.key(1, impl=kind)))


@pytest.mark.parametrize(("n", "m", "shocks"), [(1, 1, 1), (1, 3, 2), (5, 1, 1), (40, 3, 7)])
def test_quick_streaming_steps_of_any_shape_follow_the_textbook(n, m, shocks):
    rng = np.random.default_rng(n + m)
    F, C, G = (rng.normal(size=shape) / n**0.5 for shape in [(n, n), (m, n), (n, shocks)])
    model = ex.StateSpace(F, C, 1.0, 0.5, G=G, P0=2.0)
    state, x, P = K.initial(model), np.zeros(n), 2 * np.eye(n)
    for y in np.where(rng.random((8, m)) < 0.3, np.nan, rng.normal(size=(8, m))):
        state, A = K.predict(model, K.update(model, state, y)), C[seen := ~np.isnan(y)]
        gain = P @ A.T @ np.linalg.inv(A @ P @ A.T + 0.5 * np.eye(len(A)))
        x, P = F @ (x + gain @ (y[seen] - A @ x)), F @ (P - gain @ A @ P) @ F.T + G @ G.T
        close((state.mean, state.cov), (x, P))


def test_quick_streaming_steps_equal_the_filter_and_the_batch_fit():
    rng = np.random.default_rng(0)
    F, y = np.eye(3) + rng.normal(size=(12, 3, 3)) / 9, rng.normal(size=(12, 2))
    y[3, 0] = y[5] = np.nan
    given = {
        "H": rng.normal(size=(2, 3)),
        "G": rng.normal(size=(3, 2)),
        "u": [1, 2, 3],
        "d": [4, 5],
    }
    model = ex.StateSpace(F=F[0], Q=[1, 2], R=[[2, 1], [1, 2]], **given)
    state = K.initial(model)
    for t, row in enumerate(y):
        state = K.update(model, K.predict(model.replace(F=F[t - 1]), state) if t else state, row)
    whole = K.filter(model.replace(F=F), y)
    close(
        (state.mean, state.cov, state.log_likelihood),
        (whole.mean[-1], whole.cov[-1], whole.log_likelihood),
    )
    state.mean[:], state.cov[:] = 0, 0  # these are the user's own
    close((state.mean, state.cov), (whole.mean[-1], whole.cov[-1]))
    with pytest.raises(ValueError, match="y is infinite"):
        K.update(model, state, np.array([1, np.inf]))

    fit = ex.linear.rls_initial(2)
    for row, value in zip(H, Y, strict=True):
        fit = ex.linear.rls_update(fit, row, value, noise=2.0, forgetting=0.9)
    for row, value, noise in ((H[0] + np.inf, 1.0, 1.0), (H[0], np.inf, 1.0), (H[0], 1.0, -1.0)):
        with pytest.raises(ValueError, match=r"infinite|negative"):
            ex.linear.rls_update(fit, row, value, noise=noise)
    batch = ex.least_squares(H, Y, noise=2 / 0.9 ** N[::-1])
    close((fit.mean, fit.cov), (batch.value, batch.cov))


class Terminal(io.StringIO):
    interrupt = False

    def isatty(self):
        return True

    def write(self, text):
        if self.interrupt and "step 2" in text:
            raise KeyboardInterrupt
        return super().write(text)


def test_a_long_fit_shows_progress_on_a_terminal_and_can_be_stopped(monkeypatch):
    fit = lambda: ex.mle(normal, Y, start())

    def shown(stream):
        monkeypatch.setattr(sys, "stderr", stream)
        fit()
        return stream.getvalue()

    monkeypatch.setattr(progress, "_PATIENCE", 1e9)
    assert shown(Terminal()) == ""
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(progress, "_REFRESH", 0)
    text = shown(terminal := Terminal())
    assert "Fitting: step 2, " in text and text.endswith(" \r") and shown(io.StringIO()) == ""
    terminal.interrupt = True
    with pytest.raises(KeyboardInterrupt):
        shown(terminal)
    terminal.interrupt = False
    close(fit().value["mean"], Y.mean())


@pytest.mark.parametrize("apart", [0.5, 1e-6, 1e-10, 0])
def test_a_bare_filter_with_noise_that_is_all_but_shared(apart):
    """The host has a shorter step for noise that is clearly definite."""
    R = np.array([[1, 1], [1, 1 + apart]])
    model = ex.StateSpace(np.eye(2), [[1, 0], [1, 0]], np.eye(2), R, P0=np.eye(2))
    run = lambda: ex.kalman.filter(model, [[1, 1 + 1e-5]], method="sqrt")
    if apart:  # the first channel, then its difference from the second, which is independent
        right = norm.logpdf(1, scale=2**0.5) + norm.logpdf(1e-5, scale=(R[1, 1] - 1) ** 0.5)
        close(run().check().log_likelihood, right, 1e-6)
    else:
        with pytest.warns(ex.EstimationWarning, match="SINGULAR"):
            assert not run().ok
