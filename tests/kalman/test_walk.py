"""The sizes that a filter gathers on its way, by which a float32 result is judged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import estimax as ex
from estimax.kalman._kinds.walk import typical_system, walk
from estimax.kalman._recursion.plan import Method
from tests.helpers import close


def test_the_typical_system_has_the_mean_matrices():
    Q, R, y = np.random.default_rng(0).uniform(0.5, 1, (3, 9, 1, 1))

    @jax.jit
    def typical(y):
        model = ex.NonlinearStateSpace(lambda x: x / 2, lambda x: -3 * x, Q, R, [0.0], 1.0)
        found = walk(model._traced(y), y, ("sizes",), Method.AUTO)[1]
        return typical_system(model, found, y).constant

    found = typical(y[:, 0])
    close(np.ravel([found.F, found.H, found.Q, found.R]), [0.5, 3, Q.mean(), R.mean()], 1e-12)


@pytest.mark.filterwarnings("ignore:Filtered is not ok")
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_a_state_read_without_noise_is_exact_and_a_faint_noise_is_not(transform, float32):
    @transform
    def status(R, Q):
        model = ex.NonlinearStateSpace(lambda x: x, lambda x: 3 * x, Q, R, [1000.1], Q)
        return ex.kalman.filter(model, jnp.array([3000.1, 3000.2, 3000.4])).status

    assert status(1e-14, 1.0) == ex.Status.OK
    assert status(1e-10, 1e-10) == ex.Status.INACCURATE
