"""Diffuse and stationary starts against statsmodels, and the steady state against SciPy."""

import jax
import numpy as np
import pytest
import scipy.linalg
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import estimax as ex
from tests.helpers import METHODS, close, fails, slope, slow
from tests.kalman.dense import random_cov

F = np.array([[1, 1, 0], [0, 1, 0], [0, 0, 0.6]])
H = np.array([[1, 0, 1], [2, 0, -1.0]])


@pytest.mark.parametrize("partly", [False, pytest.param(True, marks=slow)])
@pytest.mark.parametrize("method", METHODS)
def test_diffuse_starts(method, partly):
    rng = np.random.default_rng(0)
    Q, R, y = np.diag([1, 0.1, 2]), np.diag([0.5, 2]), rng.normal(size=(12, 2))
    y[0, 1] = y[1] = np.nan
    peer = KalmanSmoother(2, 3, design=H, obs_cov=R, transition=F, selection=np.eye(3), state_cov=Q)
    peer.bind(y)
    start = Initialization(3)
    start.set((0, 2), "diffuse")
    start.set(2, "stationary" if partly else "diffuse")
    peer.initialize(start)
    expected = peer.smooth()
    how = {"P0": "stationary", "diffuse": [True, True, False]} if partly else {}
    model = ex.StateSpace(F, H, Q, R, **how)
    filtered, smoothed = (
        call(model, y, method=method) for call in (ex.kalman.filter, ex.kalman.smooth)
    )
    close((filtered.log_likelihoods, filtered.mean), (expected.llf_obs, expected.filtered_state.T))
    close(filtered.cov[3:], expected.filtered_state_cov.T[3:])
    close(
        (smoothed.mean, smoothed.cov),
        (expected.smoothed_state.T, expected.smoothed_state_cov.T),
        1e-8,
    )
    assert filtered.cov[0, 1, 1] == np.inf and filtered.ok


@slow
def test_steady_state():
    rng = np.random.default_rng(0)
    for Q, R in [
        (random_cov(rng, 3), random_cov(rng, 2)),
        (np.diag([0, 1e-6, 1]), np.diag([0, 1.0])),
    ]:
        limit = ex.kalman.steady_state(ex.StateSpace(F, H, Q, R))
        expected = scipy.linalg.solve_discrete_are(F.T, H.T, Q, R)
        close(limit.predicted_cov, expected, 1e-8)
        close(limit.gain, expected @ H.T @ np.linalg.inv(H @ expected @ H.T + R), 1e-7)
    fails("UNSTABLE", ex.kalman.steady_state, ex.StateSpace(F, 0 * H, Q, np.eye(2)))


def test_scalar_steady_state_and_gains_ahead_of_data():
    a, h, Q, R = 0.9, 2.0, 0.5, 3.0
    root = lambda Q: np.roots([a**2 * h**2 / R, h**2 * Q / R + 1 - a**2, -Q]).max()
    model = ex.StateSpace(a, h, Q, R, P0=5.0)
    variance = lambda Q: ex.kalman.steady_state(model.replace(Q=Q)).cov[0, 0]
    close(jax.jit(jax.value_and_grad(variance))(Q), (root(Q), slope(root, Q)), 1e-8)
    ahead = ex.kalman.gains(model, 200)
    close((ahead.cov[-1, 0, 0], ahead.gain[-1, 0, 0]), (root(Q), root(Q) * h / R))
    close(ex.kalman.gains(model.replace(H=0.0), 200).cov[-1, 0, 0], Q / (1 - a**2))
