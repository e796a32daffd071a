import numpy as np
import pytest
from scipy import stats

import estimax as ex
from tests.helpers import KEY, close, within_sampling_error

K = ex.kalman
MODEL = ex.StateSpace(0.5 * np.eye(2), [[1, 0], [1, 1]], 1.0, [[1, 0.5], [0.5, 2]], P0=1.0)
T = 3000


@pytest.fixture(scope="module")
def run():
    states, y = map(np.array, K.simulate(MODEL, KEY, T))
    y[5, 0] = y[9] = np.nan
    return states, y


def test_a_tuned_filter_passes(run):
    states, y = run
    filtered = K.filter(MODEL, y)
    nis, nees = K.nis(filtered), K.nees(filtered, states)
    v, e = filtered.innovation[3], states[3] - filtered.mean[3]
    close(nis.values[3], v @ np.linalg.solve(filtered.innovation_cov[3], v))
    close(nees.values[3], e @ np.linalg.solve(filtered.cov[3], e))
    close((nis.low[4:6], nis.high[4:6]), stats.chi2.interval(0.95, [2, 1]))
    close(nis.mean_high, stats.chi2.ppf(0.975, 2 * T - 3) / (2 * T - 3))
    within_sampling_error(np.array([nis.inside, nees.inside]), 0.95, T)
    assert nis.consistent and np.isnan(nis.values[9]) and K.whiteness(filtered).white.all()


def test_a_mistuned_filter_fails(run):
    filtered = K.filter(MODEL.replace(Q=0.1), run[1])
    assert not K.nis(filtered).consistent and not K.whiteness(filtered).white.any()


def test_gating_treats_outliers_as_missing(run):
    y = run[1].copy()
    y[[100, 700]] += 40
    gated = K.filter(MODEL, y, gate=0.99999)
    assert np.flatnonzero(gated.outlier).tolist() == [100, 700]
    y[[100, 700]] = np.nan
    close(gated.mean, K.filter(MODEL, y).mean)
