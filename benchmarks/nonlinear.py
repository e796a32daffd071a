"""Extended and unscented filters."""

import jax.numpy as jnp
import numpy as np
from dynamax import nonlinear_gaussian_ssm as dynamax

import estimax as ex
from benchmarks.harness import Row, compiled

STEPS, SIGMA_POINTS = 5000, (1.0, 2.0, 0.0)


def swing(x):
    """Two damped pendulums."""
    return jnp.concatenate([x[:2] + 0.1 * x[2:], 0.98 * x[2:] - 0.1 * jnp.sin(x[:2])])


def sense(x):
    """Range and bearing from a distant sensor."""
    return jnp.stack([jnp.hypot(x[0] + 20, x[1] + 5), jnp.arctan2(x[1] + 5, x[0] + 20)])


def _row(approximation, theirs, targets):
    rng, Q, R = np.random.default_rng(0), 0.01 * np.eye(4), np.diag([0.1, 0.01])
    y = np.array([np.hypot(20, 5), np.arctan2(5, 20)]) + rng.normal(size=(STEPS, 2)) * [0.3, 0.1]

    def ours(Q, R, y):
        options = {"approximation": approximation, "sigma_points": SIGMA_POINTS}
        model = ex.NonlinearStateSpace(swing, sense, Q, R, np.zeros(4), np.eye(4), **options)
        found = ex.kalman.filter(model, y)
        return jnp.where(found.ok, found.mean, jnp.nan), found.cov, found.log_likelihood

    def peer(Q, R, y):
        params = dynamax.ParamsNLGSSM(jnp.zeros(4), jnp.eye(4), swing, Q, sense, R)
        found = theirs(params, y, output_fields=["filtered_means", "filtered_covariances"])
        return found.filtered_means, found.filtered_covariances, found.marginal_loglik

    # dynamax adds 1e-9 to the diagonal of what it factors.
    contenders = [
        compiled("estimax", ours, Q, R, y),
        compiled("dynamax", peer, Q, R, y, tolerance=1e-5),
    ]
    return Row(f"{approximation} filter", contenders, {"dynamax": targets})


def extended():
    return _row("extended", dynamax.extended_kalman_filter, (3, 10))


def unscented():
    def theirs(params, y, **options):
        settings = dynamax.UKFHyperParams(*SIGMA_POINTS)
        return dynamax.unscented_kalman_filter(params, y, settings, **options)

    return _row("unscented", theirs, (2, 5))
