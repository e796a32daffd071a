"""Each peer's filter, for a model with a standard normal state at the first observation."""

import cuthbert
import jax.numpy as jnp
import kalman_py
import numpy as np
import pykalman
import simdkalman
from cuthbert.gaussian import kalman as cuthbert_kalman
from dynamax.linear_gaussian_ssm import inference
from filterpy.kalman import KalmanFilter
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother


def dynamax_params(F, H, Q, R):
    return inference.make_lgssm_params(jnp.zeros(len(F)), jnp.eye(len(F)), F, Q, H, R)


def dynamax_likelihood(F, H, Q, R, y):
    return inference.lgssm_filter(dynamax_params(F, H, Q, R), y).marginal_loglik


def dynamax_smoother(F, H, Q, R, y):
    result = inference.lgssm_smoother(dynamax_params(F, H, Q, R), y)
    return result.smoothed_means, result.smoothed_covariances


def _cuthbert(F, H, Q, R, y):
    """Its first step is a transition, so that one is made to do nothing."""
    n, root_Q, root_R = len(F), jnp.linalg.cholesky(Q), jnp.linalg.cholesky(R)
    move = lambda t: (jnp.where(t == 0, jnp.eye(n), F), jnp.zeros(n), jnp.where(t == 0, 0, root_Q))
    see = lambda t: (H, jnp.zeros(len(H)), root_R[t] if R.ndim == 3 else root_R, y[t])
    machine = cuthbert_kalman.build_filter(jnp.zeros(n), jnp.eye(n), move, see)
    return cuthbert.filter(machine, jnp.arange(len(y)), machine.init_prepare()), move


def cuthbert_likelihood(F, H, Q, R, y):
    return _cuthbert(F, H, Q, R, y)[0].log_normalizing_constant[-1]


def cuthbert_smoother(F, H, Q, R, y):
    states, move = _cuthbert(F, H, Q, R, y)
    result = cuthbert.smoother(cuthbert_kalman.build_smoother(move), states, jnp.arange(len(y)))
    return result.mean[1:], (result.chol_cov @ result.chol_cov.mT)[1:]


def statsmodels_model(F, H, Q, R, y):
    n = len(F)
    model = KalmanSmoother(len(H), n)
    model.bind(np.ascontiguousarray(y))
    matrices = {
        "design": H,
        "obs_cov": R.T,
        "transition": F,
        "selection": np.eye(n),
        "state_cov": Q,
    }
    for name, matrix in matrices.items():
        model[name] = matrix
    model.initialize_known(np.zeros(n), np.eye(n))
    model.set_smoother_output(0, smoother_state=True, smoother_state_cov=True)
    return model


def statsmodels_smoother(model):
    result = model.smooth()
    return result.smoothed_state.T, result.smoothed_state_cov.T


def kalman_py_model(F, H, Q, R):
    """It predicts before the first update, so its prior is carried back a step."""
    back = np.linalg.inv(F)
    return kalman_py.KalmanFilter(
        F, H, Q, R, np.zeros(len(F)), back @ (np.eye(len(F)) - Q) @ back.T
    )


def kalman_py_smoother(model, y):
    result = model.smooth(model.filter(y, backend="jax"))
    return result.means, result.covs


def simdkalman_run(F, H, Q, R, ys, smooth=False):
    n = len(F)
    result = simdkalman.KalmanFilter(F, Q, H, R).compute(
        ys,
        0,
        np.zeros(n),
        np.eye(n),
        smoothed=smooth,
        observations=False,
        log_likelihood=not smooth,
    )
    if smooth:
        return result.smoothed.states.mean[0], result.smoothed.states.cov[0]
    return result.log_likelihood - ys[0].size * np.log(2 * np.pi) / 2


def filterpy_smoother(F, H, Q, R, y):
    model = KalmanFilter(len(F), len(H))
    model.F, model.H, model.Q, model.R, model.x = F, H, Q, R, np.zeros(len(F))
    return model.rts_smoother(*model.batch_filter(y, update_first=True)[:2])[:2]


def pykalman_model(F, H, Q, R):
    start = {"initial_state_mean": np.zeros(len(F)), "initial_state_covariance": np.eye(len(F))}
    return pykalman.KalmanFilter(F, H, Q, R, **start)
