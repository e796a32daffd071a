import jax
import jax.numpy as jnp
import numpy as np
import pytest

import estimax as ex
from tests.helpers import KEY, close, slow

n, LIKE = np.arange(8), np.zeros(8)
constant = lambda a: ex.Gaussian(a, 1.0)


@slow
def test_linear_gaussian_model_is_efficient():
    H, x = np.vander(n, 2), np.sin(n)
    test = ex.efficiency_test(lambda b: ex.Gaussian(H @ b, 2.0), [1, 0], key=KEY)
    assert test.efficient
    close(test.estimator(x), np.linalg.lstsq(H, x)[0])


@slow
@pytest.mark.parametrize(
    "model, efficient",
    [
        (ex.Poisson, True),
        (ex.Exponential, False),
        (lambda phase: ex.Gaussian(jnp.cos(n + phase), 1.0), False),
    ],
)
def test_efficiency(model, efficient):
    test = ex.efficiency_test(model, 2.0, key=KEY, like=LIKE)
    assert test.efficient == efficient
    if efficient:
        close(test.estimator(n), n.mean())
    else:
        with pytest.raises(ValueError, match="no efficient estimator"):
            test.estimator(n)


@pytest.mark.parametrize(
    "model, statistic, sufficient",
    [
        (constant, jnp.sum, True),
        (constant, lambda x: x[0], False),
        pytest.param(constant, jnp.median, False, marks=slow),
        pytest.param(constant, lambda x: x.sum() ** 2, False, marks=slow),
        pytest.param(ex.Poisson, jnp.sum, True, marks=slow),
        pytest.param(ex.Poisson, lambda x: (x > 0).sum(), False, marks=slow),
    ],
)
def test_sufficiency(model, statistic, sufficient):
    assert ex.sufficiency_test(model, 1.0, statistic, key=KEY, like=LIKE).sufficient == sufficient


def test_rao_blackwell_turns_the_first_sample_into_the_mean():
    better = lambda x: ex.rao_blackwell(lambda x: x[0], x, key=KEY, H=np.ones(8), samples=2)
    close(better(n).value, n.mean())
    run = ex.monte_carlo(better, constant, 1.0, key=KEY, trials=4000, like=LIKE)
    assert abs(run.mse - 1 / 8) < 3.5 * run.mse_error


def test_rao_blackwell_with_a_sampler():
    better = ex.rao_blackwell(lambda x: x[0], n, key=KEY, sampler=jax.random.permutation)
    assert abs(better.value - n.mean()) < 3.5 * better.error < 0.3
