import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

import estimax as ex
from tests.helpers import KEY, close, slow
from tests.kalman import dense

K = ex.kalman
F = np.eye(4) + np.eye(4, k=2)
Q, R = np.diag([0.01, 0.01, 0.001, 0.001]), np.diag([0.25, 1e-3])
M0, P0 = np.array([-30.0, 8, 0, -1]), np.diag([1, 1, 0.01, 0.01])


def radar(x):
    return jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])


def residual(a, b):
    return np.array([a[0] - b[0], np.angle(np.exp(1j * (a[1] - b[1])))])


TRACK = ex.NonlinearStateSpace(lambda x: F @ x, radar, Q, R, M0, P0, angles=[1])


@pytest.fixture(scope="module")
def y():
    observations = np.asarray(K.simulate(TRACK, KEY, 20).observations)
    assert observations[:, 1].max() > 3 and observations[:, 1].min() < -3
    return observations


def linear_pair(**options):
    model, y = dense.random_problem(0, per_step=False, G=np.eye(3), Q=np.diag([1, 0, 0.5]))
    f = lambda x, u: model["F"] @ x + model["B"] @ u
    h = lambda x: model["H"] @ x + model["d"]
    given = {name: model[name] for name in ("Q", "R", "m0", "P0", "u")}
    return model, ex.NonlinearStateSpace(f, h, **given, **options), y


@pytest.mark.parametrize(
    "options", [{"approximation": "unscented"}, pytest.param({"iterations": 3}, marks=slow)]
)
def test_equals_the_linear_smoother_on_a_linear_model(options):
    model, nonlinear, y = linear_pair(**options)
    mean, cov, total = dense.condition(model, y)
    smoothed = K.smooth(nonlinear, y)
    close((smoothed.mean, smoothed.cov[2], smoothed.log_likelihood), (mean, cov[2, :, 2], total))


def test_extended_filter_against_filterpy(y):
    peer = ExtendedKalmanFilter(4, 2)
    peer.x, peer.P, peer.F, peer.Q, peer.R = M0, P0, F, Q, R
    ours, jacobian = K.filter(TRACK, y), jax.jit(jax.jacfwd(radar))
    for t, row in enumerate(y):
        peer.update(
            row, lambda x: np.array(jacobian(x)), lambda x: np.array(radar(x)), residual=residual
        )
        close((ours.mean[t], ours.cov[t]), (peer.x, peer.P))
        peer.predict()


@slow
def test_unscented_filter_and_smoother_against_filterpy(y):
    def average(points, weights):
        return points[0] + weights @ np.array([residual(point, points[0]) for point in points])

    points = MerweScaledSigmaPoints(4, 0.5, 2.0, 1.0)
    h = lambda x: np.array(radar(x))
    peer = UnscentedKalmanFilter(
        4, 2, 1, h, lambda x, _: F @ x, points, z_mean_fn=average, residual_z=residual
    )
    peer.x, peer.P, peer.Q, peer.R = M0, P0, Q, R
    means, covs = [], []
    for row in y:
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # so that they include Q
        peer.update(row)
        means.append(peer.x)
        covs.append(peer.P)
        peer.predict()
    model = TRACK.replace(approximation="unscented", sigma_points=(0.5, 2, 1))
    filtered, smoothed = K.filter(model, y), K.smooth(model, y)
    close((filtered.mean, filtered.cov), (means, covs))
    close(
        (smoothed.mean, smoothed.cov), peer.rts_smoother(np.array(means), np.array(covs))[:2], 1e-8
    )


@slow
def test_posterior_bound_is_the_kalman_covariance_on_a_linear_model():
    model, nonlinear, y = linear_pair()
    bound = K.posterior_crlb(nonlinear, like=y, key=KEY, trajectories=8)
    close(bound.cov[-1], dense.condition(model, y)[1][-1, :, -1])


def test_posterior_bound_follows_the_information_recursion():
    model = ex.NonlinearStateSpace(jnp.sin, lambda x: x**2, 0.3, 0.5, 1.0, 0.2)
    x = 1 + np.sqrt(0.2) * np.random.default_rng(0).normal(size=200_000)
    first = 1 / 0.2 + np.mean(4 * x**2) / 0.5
    second = 1 / 0.3 - (np.cos(x).mean() / 0.3) ** 2 / (first + np.mean(np.cos(x) ** 2) / 0.3)
    second += 4 * (np.mean(np.sin(x) ** 2) + 0.3) / 0.5
    close(
        K.posterior_crlb(model, 2, key=KEY, trajectories=50_000).cov.ravel(),
        [1 / first, 1 / second],
        0.015,
    )


@slow
def test_noise_learning():
    model = ex.NonlinearStateSpace(lambda x: 0.9 * x, lambda x: x + 0.1 * x**3, 0.05, 0.2, 0.0, 0.3)
    y = K.simulate(model, KEY, 1500).observations
    fit = K.learn_noise(model.replace(Q=1.0, R=1.0), y)
    assert (
        abs(fit.value["Q"] - 0.05) < 3 * fit.std["Q"]
        and abs(fit.value["R"] - 0.2) < 3 * fit.std["R"]
    )


def test_mistakes_are_named():
    for changes, message in [
        ({"f": lambda x: x[:2]}, "f returns 2 values"),
        ({"h": lambda x, s: x}, r"h\(x\) fails"),
        ({"angles": [2]}, "angles must be indices"),
        ({"P0": "diffuse"}, "needs a prior"),
    ]:
        with pytest.raises(ValueError, match=message):
            TRACK.replace(**changes)
