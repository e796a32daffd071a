"""Every example in a docstring runs and prints what it says, in JAX's default float32."""

import doctest
import importlib
import pkgutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import estimax as ex
from tests.helpers import needs_jaxlie

needs_jaxlie()
MODULES = [importlib.import_module(m.name) for m in pkgutil.walk_packages(ex.__path__, "estimax.")]
EXAMPLES = [test for m in MODULES for test in doctest.DocTestFinder().find(m) if test.examples]


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda test: test.name.removeprefix("estimax."))
def test_example(example, float32):
    example.globs = {"ex": ex, "jax": jax, "jnp": jnp, "np": np}
    with np.printoptions(precision=3, suppress=True):
        assert doctest.DocTestRunner().run(example).failed == 0
