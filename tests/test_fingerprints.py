"""A stream skips tracing a function only if nothing that it reads has changed."""

import types

import jax.numpy as jnp
import numpy as np
import pytest

import estimax as ex
from estimax._jax.fingerprints import fingerprint
from tests.helpers import close, fails

GAIN = 2.0


def helper(x):
    return GAIN * x


def test_a_stream_follows_every_change_to_what_its_function_reads(monkeypatch):
    array, table, settings, number = np.ones(1), {"a": [1.0]}, types.SimpleNamespace(b=1.0), 1.0
    plain = lambda x: helper(jnp.abs(x)) * array * table["a"][0] * number
    models = [
        ex.NonlinearStateSpace(f, lambda x: x, 1, 1, [1.0], 1)
        for f in (plain, lambda x: plain(x) * settings.b)
    ]
    moved = lambda: [ex.kalman.predict(x, ex.kalman.initial(x)).mean[0] for x in models]
    close(moved(), [2, 2])
    array[0] = 3
    close(moved(), [6, 6])
    table["a"][0] = 5.0
    close(moved(), [30, 30])
    number = 7.0
    close(moved(), [210, 210])
    monkeypatch.setitem(globals(), "GAIN", 1.0)
    close(moved(), [105, 105])
    settings.b = 2.0
    close(moved(), [105, 210])
    assert fingerprint(plain) == fingerprint(plain)


def importing(x):
    import os

    return x * len(os.environ)


@pytest.mark.parametrize(
    "function",
    [importing, lambda x: x + np.random.normal(), lambda x: x * next(iter(x)), lambda x: ex.Flat],
)
def test_what_may_change_unseen_has_none(function):
    assert fingerprint(function) is None


def test_a_repeated_step_takes_each_row_and_survives_a_failure():
    rng = np.random.default_rng(0)
    u, R, y = rng.normal(size=(6, 2)), rng.uniform(1, 2, (6, 1, 1)), rng.normal(size=6)
    f, h = lambda x, u: 0.9 * jnp.sin(x) + u, lambda x: jnp.sqrt(x[:1] + 50)
    model, y[2] = ex.NonlinearStateSpace(f, h, 0.1, R, np.zeros(2), 1, u=u), np.nan
    whole, state = ex.kalman.filter(model, y), ex.kalman.initial(model)
    for t, row in enumerate(y):
        state = ex.kalman.update(model, state, row)
        close((state.mean, state.cov), (whole.mean[t], whole.cov[t]))
        state = ex.kalman.predict(model, state)
    close(state.log_likelihood, whole.log_likelihood)
    assert type(state.mean) is np.ndarray and state.step == 6
    with pytest.raises(ValueError, match="R has 6 steps"):
        ex.kalman.update(model, state, 1.0)
    undefined = ex.Gaussian([-60.0, 0], 1)
    close(fails("NON_FINITE", ex.kalman.update, model, undefined, 1.0).mean, undefined.mean)
