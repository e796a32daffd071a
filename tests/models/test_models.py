import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import statsmodels.api as sm

import estimax as ex
from tests.helpers import close, series, slope, slow

M = ex.models


def test_discretisation_against_van_loan():
    rng = np.random.default_rng(0)
    A, G, B = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(3, 1))
    ours = M.discretize(A, [1, 2], [0, 1.5], G=G, B=B)
    block = scipy.linalg.expm(1.5 * np.block([[-A, G * [1, 2] @ G.T], [0 * A, A.T]]))
    F = block[3:, 3:].T
    close(tuple(x[1] for x in ours), (F, F @ block[:3, 3:], np.linalg.solve(A, F - np.eye(3)) @ B))
    close((ours.F[0], ours.Q[0]), (np.eye(3), 0 * A))


def test_stiff_discretisation_and_its_derivative():
    rates = np.array([1e8, 1e-3])
    close(
        np.diag(M.discretize(np.diag(-rates), 1, 100).Q) * 2 * rates, -np.expm1(-200 * rates), 1e-12
    )
    close(
        jax.grad(lambda a: M.discretize(a, 1, 2).Q[0, 0])(-0.7),
        slope(lambda a: np.expm1(4 * a) / (2 * a), -0.7),
        1e-8,
    )
    close(M.continuous([0, 0, 1], -0.5, 1, 3, 1, P0="stationary").P0, [[3]])


@pytest.mark.parametrize("build, order", [(M.constant_velocity, 2), (M.constant_acceleration, 3)])
def test_kinematic_models_are_exact(build, order):
    model = build([0, 0.5, 0.5, 3], 2, q=[1, 4])
    n = 2 * order
    exact = M.discretize(np.eye(n, k=2), [1, 4], [0.5, 0, 2.5], G=np.eye(n)[:, -2:])
    close((model.F[:3], (model.G * model.Q @ model.G.swapaxes(1, 2))[:3]), exact[:2])


def test_time_stamps(float32):
    for t in (1.7e9 + np.array([0, 0.25, 2]), pd.to_datetime([0, 250, 2000], unit="ms", utc=True)):
        close(M.constant_velocity(t).F[:2, 0, 1], [0.25, 1.75], 1e-6)
    with pytest.raises(ValueError, match="t decreases at index 2"):
        M.constant_velocity([0, 2, 1])


def test_repeated_time_stamps_average():
    result = ex.kalman.filter(M.constant_velocity([0, 0, 1, 1]), [1, 3, 4, 6])
    close(result.mean[[1, 3], 0], [2, 5])


def test_arma_against_statsmodels():
    y = np.random.default_rng(0).normal(size=120)
    y[7] = np.nan
    expected = sm.tsa.SARIMAX(y, order=(2, 0, 1), tolerance=0).smooth([0.5, -0.3, 0.4, 2.0])
    smoothed = ex.kalman.smooth(M.arma([0.5, -0.3], [0.4], q=2), y)
    close(
        (smoothed.log_likelihood, smoothed.mean[:, 0]), (expected.llf, expected.smoothed_state[0])
    )
    close(smoothed.cov[:, 0, 0], expected.smoothed_state_cov[0, 0])


@slow
def test_parts_add():
    y = np.random.default_rng(0).normal(size=40)
    seasons = [{"period": 7, "harmonics": 2}]
    peer = sm.tsa.UnobservedComponents(
        y, "lltrend", freq_seasonal=seasons, autoregressive=1, use_exact_diffuse=True
    )
    model = M.trend(0.3, 0.01, R=0.5) + M.seasonal(7, 2, q=0.2) + M.arma([0.6], q=0.4)
    close(ex.kalman.log_likelihood(model, y), peer.loglike([0.5, 0.3, 0.01, 0.2, 0.4, 0.6]))
    assert model.tied == (0, 1, 2, 2, 2, 2, 3) and M.seasonal(4).states == 3


@slow
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_co2_fits_at_least_as_well_as_statsmodels(data):
    y, period = series(data, "co2"), 365.25 / 7
    fit = ex.kalman.learn_noise(M.trend() + M.seasonal(period, 2), y)
    seasons = [{"period": period, "harmonics": 2}]
    peer = sm.tsa.UnobservedComponents(
        y, "lltrend", freq_seasonal=seasons, use_exact_diffuse=True
    ).fit(disp=False)
    r, level, slope, season = peer.params
    theirs = ex.kalman.log_likelihood(
        M.trend(level, slope, R=r) + M.seasonal(period, 2, q=season), y
    )
    assert np.isnan(y).sum() == 59 and fit.log_likelihood >= max(theirs, peer.llf) - 1e-6
    widths = np.sqrt(ex.kalman.forecast(fit.model, y, 104).observation_cov[:, 0, 0])
    assert 0 < widths[0] < widths[-1] < 5
