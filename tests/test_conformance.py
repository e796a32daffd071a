"""The rules that every estimator keeps. A new estimator joins by a line in `estimators.py`."""

import re
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import estimax as ex
from estimax._jax.platforms import accelerated
from tests import estimators
from tests.estimators import CASES
from tests.helpers import CRITICAL, close, slow

QUICK = ("wiener.smooth", "kalman.initial kalman.predict kalman.update")
MOST_USED = {"kalman.filter", "kalman.smooth", "kalman.learn_noise", "mle", "crlb"}
MOST_USED |= {"least_squares", "rls", "bayes.posterior"}
# One for each piece of code that has a second path for accelerators.
TWO_PATHS = [
    *("least_squares", "rls linear.fir", "mle", "nonlinear_least_squares", "bayes.posterior"),
    *("kalman.log_likelihood models.arma", "kalman.filter models.constant_velocity"),
    *("kalman.filter", "kalman.smooth models.trend", "kalman.smooth", "kalman.learn_noise"),
    *("particle.filter", "inertial.attitude", "wiener.smooth"),
]
STEP = 1e-4


def with_marks(name):
    marks = CRITICAL if name.split()[0] in MOST_USED else [] if name in QUICK else slow
    return pytest.param(name, marks=marks)


@pytest.mark.parametrize("name", [with_marks(name) for name in CASES])
def test_bare_and_under_jit_vmap_and_grad_and_exported_for_cuda(name, float32):
    # Fresh arrays each time: JAX remembers the precision in which it holds a NumPy constant.
    estimator, summary = runpy.run_path(estimators.__file__)["CASES"][name]
    function = lambda s: (summary(result := estimator(s)), result)
    (value, bare), (below, _), (above, _) = map(function, np.array([1, 1 - STEP, 1 + STEP]))
    for x in jax.tree.leaves(bare):
        assert isinstance(x, np.ndarray | np.generic) and x.dtype not in (np.float32, np.complex64)

    run, points = jax.jit(jax.vmap(jax.value_and_grad(function, has_aux=True))), jnp.ones(3)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        (values, result), slopes = run(points)
        flat = jax.jit(lambda s: jax.tree.leaves(run(s)))
        text = jax.export.export(flat, platforms=["cuda"])(points).mlir_module()
    for x, y in zip(jax.tree.leaves(result), jax.tree.leaves(bare), strict=True):
        assert x.shape == (3, *y.shape) and x.dtype == jax.dtypes.canonicalize_dtype(y.dtype)
    if hasattr(result, "ok"):
        assert bare.ok and "status: OK" in str(result) and len(result.to_dataframe()) % 3 == 0
    difference = (above - below) / (2 * STEP)
    close(values, np.full(3, value), 1e-4)
    assert abs(slopes[0] - difference) <= 1e-5 * max(abs(difference), 1)

    assert not re.search(r"custom_call @\w*callback", text)
    for product in re.findall(r"stablehlo\.(?:dot_general|convolution).*", text):
        assert "HIGHEST" in product


@slow
@pytest.mark.parametrize("name", TWO_PATHS)
def test_the_accelerators_path(name, float32):
    with accelerated():
        test_bare_and_under_jit_vmap_and_grad_and_exported_for_cuda(name, float32)


def test_every_public_function_has_a_case():
    modules = {"": ex} | {
        f"{name}.": getattr(ex, name)
        for name in ("bayes", "inertial", "kalman", "linear", "models", "particle", "wiener")
    }
    is_function = lambda x: callable(x) and not isinstance(x, type)
    public = {
        prefix + name
        for prefix, m in modules.items()
        for name in m.__all__
        if is_function(getattr(m, name))
    }
    assert public - {"cache_on_disk", "load", "kalman.merge"} == {
        name for key in CASES for name in key.split()
    }


@slow
@pytest.mark.parametrize(
    "name",
    [
        "least_squares",
        "rls linear.fir",
        "mle",
        "crlb",
        "kalman.filter",
        "kalman.smooth models.trend",
        "bayes.linear",
    ],
)
def test_second_derivatives(name):
    estimator, summary = CASES[name]
    slope = jax.grad(lambda s: summary(estimator(s)))
    run = jax.jit(jax.vmap(lambda s: jax.jvp(slope, (s,), (1.0,))))
    slopes, curvatures = run(jnp.array([1, 1 - STEP, 1 + STEP]))
    close(curvatures[0], (slopes[2] - slopes[1]) / (2 * STEP), 1e-5)
