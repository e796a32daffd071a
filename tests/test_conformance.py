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
from tests.helpers import close, slow

QUICK = ("least_squares", "wiener.smooth", "kalman.forecast models.level")
NAMES = [name if name in QUICK else pytest.param(name, marks=slow) for name in CASES]
STEP = 1e-4


def transformed(name):
    # Fresh arrays each time: JAX remembers the precision in which it first saw a NumPy constant.
    estimator, summary = runpy.run_path(estimators.__file__)["CASES"][name]
    function = lambda s: (summary(result := estimator(s)), result)
    return jax.jit(jax.vmap(jax.value_and_grad(function, has_aux=True)))


@pytest.mark.parametrize("name", NAMES)
def test_jit_vmap_and_grad_in_both_precisions_and_cuda_export(name):
    run = transformed(name)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        (values, result), slopes = run(jnp.array([1, 1 - STEP, 1 + STEP]))
    assert np.all(getattr(result, "ok", True))
    difference = (values[2] - values[1]) / (2 * STEP)
    assert abs(slopes[0] - difference) <= 1e-5 * max(abs(difference), 1)
    if hasattr(result, "ok"):
        assert "status: OK" in str(result) and len(result.to_dataframe()) % 3 == 0

    with jax.enable_x64(False):
        run, points = transformed(name), jnp.ones(3)
        (rough, result), rough_slopes = jax.device_get(run(points))
        text = jax.export.export(jax.jit(lambda s: jax.tree.leaves(run(s))), platforms=["cuda"])(
            points
        ).mlir_module()
    assert rough.dtype == np.float32 and np.all(getattr(result, "ok", True))
    close(np.array([rough[0], rough_slopes[0]]), np.array([values[0], slopes[0]]), 2e-3)

    assert not re.search(r"custom_call @\w*callback", text)
    for product in re.findall(r"stablehlo\.(?:dot_general|convolution).*", text):
        assert "HIGHEST" in product


@slow
@pytest.mark.parametrize("name", CASES)
def test_the_accelerators_path(name):
    with accelerated():
        test_jit_vmap_and_grad_in_both_precisions_and_cuda_export(name)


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
