import numpy as np
import pytest

import estimax as ex
from tests.helpers import close, fails, slow

RNG = np.random.default_rng(0)
H, Y = RNG.normal(size=(25, 3)), RNG.normal(size=25)


def batch(H, y, weights, precision=0.0):
    cov = np.linalg.inv(H.conj().T * weights @ H + precision * np.eye(H.shape[1]))
    return cov @ (H.conj().T * weights @ y), cov


def test_singular_start():
    fit = ex.rls([[1, 1], [1, 1], [1, 2], [1, 3]], [1, 3, 4, 7])
    assert fit.identified.tolist() == [False, False, True, True] and np.isinf(fit.cov[1]).all()
    close(fit.mean[2:], [[0, 2], [-6 / 11, 27 / 11]])


def test_complex_weights_prior_and_forgetting():
    design, y, noise = H + 1j * H[::-1], Y + 1j * Y[::-1], np.linspace(1, 2, 25)
    fit = ex.rls(design, y, prior=ex.Gaussian(0, 4), noise=noise, weights=noise**2, forgetting=0.9)
    for t in (1, 10, 25):
        weights = noise[:t] * 0.9 ** np.arange(t)[::-1]
        close((fit.mean[t - 1], fit.cov[t - 1]), batch(design[:t], y[:t], weights, 0.9**t / 4))


def test_vector_observations_with_correlated_noise():
    noise = np.array([[1, 0.6], [0.6, 2]])
    fit = ex.rls(H[:24].reshape(12, 2, 3), Y[:24].reshape(12, 2), noise=noise)
    expected = ex.least_squares(H[:24], Y[:24], noise=np.kron(np.eye(12), noise))
    close((fit.mean[-1], fit.cov[-1]), (expected.value, expected.cov))


def test_sliding_window_passes_through_singular_stretches():
    design = H.copy()
    design[8:15, 2] = 0
    fit = ex.rls(design, Y, window=5)
    assert np.flatnonzero(~fit.identified).tolist() == [0, 1, 12, 13, 14]
    for t in (4, 7, 11, 15, 18, 24):
        close((fit.mean[t], fit.cov[t]), batch(design[t - 4 : t + 1], Y[t - 4 : t + 1], np.ones(5)))


def test_streaming_and_downdates():
    state = ex.linear.rls_initial(3)
    for t in range(4):
        state = ex.linear.rls_update(state, H[t], Y[t], noise=2.0)
    state = ex.linear.rls_downdate(state, H[1], Y[1], noise=2.0)
    close((state.mean, state.cov), batch(H[[0, 2, 3]], Y[[0, 2, 3]], np.full(3, 0.5)))
    refused = fails("SINGULAR", ex.linear.rls_downdate, state, H[0], Y[0], noise=2.0)
    assert (refused.mean == state.mean).all() and (refused.cov == state.cov).all()


@slow
def test_a_million_steps_in_float32(float32):
    rng = np.random.default_rng(1)
    design = rng.normal(size=(10**6, 3))
    y = design @ [1, -2, 3] + 0.1 * rng.normal(size=10**6)
    fit, (value, cov) = ex.rls(design, y), batch(design, y, 1.0)
    close(fit.mean[-1], value, 5e-5)
    close(fit.cov[-1], cov, 0.02)


@pytest.mark.parametrize("quiet", [[0, 0, 0], [1, 1, 0]])
def test_long_silences_under_forgetting(float32, quiet):
    rng = np.random.default_rng(2)
    design = np.concatenate(
        [rng.normal(size=(100, 3)), np.tile(quiet, (20_000, 1)), rng.normal(size=(100, 3))]
    )
    y = design @ [1, -2, 3] + 0.01 * rng.normal(size=len(design))
    fit = ex.rls(design, y, forgetting=0.9)
    assert np.isfinite(fit.mean).all() and not fit.identified[20_000]
    close(fit.mean[20_000, 2], 3, 0.01)
    close(
        (fit.mean[-1], fit.cov[-1]),
        batch(design[-200:], y[-200:], 0.9 ** np.arange(200)[::-1]),
        1e-4,
    )
