"""A program's quicker routes, against the host's square-root one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import estimax as ex
from tests.helpers import close, slow

F, H = np.eye(4) + 0.3 * np.eye(4, k=2), np.eye(2, 4)
MOMENTS = lambda result: (result.mean, result.cov, result.log_likelihood)


@slow
@pytest.mark.parametrize("P0", [1.0, "diffuse"])
def test_a_long_constant_smoother_with_few_gaps_and_with_many(P0):
    rng = np.random.default_rng(0)
    model = ex.StateSpace(F, H, 0.5, [1.0, 0.3], P0=P0, u=rng.normal(size=(1500, 4)))
    ys = np.repeat(rng.normal(size=(1, 1500, 2)).cumsum(1), 4, 0)
    ys[1, 700:703], ys[2, 1000:, 1], ys[3, ::3] = np.nan, np.nan, np.nan
    fields = lambda result: (*MOMENTS(result), result.lag_one_cov)
    smooth = lambda y: fields(ex.kalman.smooth(model, y))
    one, together = jax.jit(smooth), jax.jit(jax.vmap(smooth))(ys[:2])
    for lane, y in enumerate(ys):
        right = fields(ex.kalman.smooth(model, y, method="sqrt"))
        close(one(y), right)
        if lane < 2:
            close(tuple(x[lane] for x in together), right)


@slow
@pytest.mark.parametrize("states", [7, 14])
def test_a_batch_of_larger_smoothers(states):
    rng = np.random.default_rng(states)
    A, C = 0.9 * np.linalg.qr(rng.normal(size=(states, states)))[0], rng.normal(size=(1, states))
    smooth = lambda q, y, **how: MOMENTS(ex.kalman.smooth(ex.StateSpace(A, C, q, 1.0), y, **how))
    qs, ys = rng.uniform(0.5, 2, 40), rng.normal(size=(40, 50))
    found = jax.jit(jax.vmap(smooth))(qs, ys)
    close(tuple(x[-1] for x in found), smooth(qs[-1], ys[-1], method="sqrt"), 1e-7)


@slow
@pytest.mark.parametrize("approximation", ["extended", "unscented"])
def test_a_nonlinear_filter_falls_back_where_covariances_fail(approximation):
    f, h = lambda x: F @ x - 0.01 * jnp.sin(x), lambda x: x[:2] + 1e-9 * x[2:] ** 2
    y = np.random.default_rng(0).normal(size=(23, 2))
    y[4, 0] = np.nan

    def run(noise):
        model = ex.NonlinearStateSpace(f, h, *noise[:2], np.ones(4), noise[2])
        return MOMENTS(ex.kalman.filter(model.replace(approximation=approximation), y))

    # Q, R and P0: ordinary; a prior far wider than the noise; an exact sensor; a known start.
    noises = np.array([[0.1, 1, 1], [1e-9, 1e-9, 1e6], [0.1, 0, 1], [0.1, 1, 0]])
    one, together = jax.jit(run), jax.jit(jax.vmap(run))(noises)
    for lane, noise in enumerate(noises):
        close(one(noise), right := run(noise), 1e-7)
        close(tuple(x[lane] for x in together), right, 1e-7)
