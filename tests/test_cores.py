"""A batch that a CPU's cores share gives what one core does."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import estimax as ex
from estimax._jax import cores
from estimax._jax.lanes import SAMPLING, divisible
from tests.conftest import ROOT
from tests.helpers import KEY, close, slow

RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setenv(cores.THREADS, "3")


def is_shared(function, *args):
    return "buffer_python_cpu_callback" in jax.jit(function).lower(*args).as_text()


def plain(key, x, weights):
    z = jnp.cumsum(x * weights) + 1j * jax.random.normal(key, dtype=x.dtype)
    return {"z": z, "flag": x[0] > 0, "count": (x > 0).sum()}


divided = divisible(SAMPLING)(plain)


def batch(function, lanes):
    given = jax.random.split(KEY, lanes), RNG.normal(size=(lanes, 5)), np.arange(5.0)
    return jax.vmap(function, (0, 0, None)), given


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("lanes", [7, 1001])
def test_parts_that_do_not_divide_the_batch_and_every_type(lanes, x64):
    with jax.enable_x64(x64):
        function, given = batch(divided, lanes)
        assert is_shared(function, *given)
        found, right = jax.jit(function)(*given), jax.vmap(plain, (0, 0, None))(*given)
    close(found["z"], right["z"], 1e-6)
    for name in ("flag", "count"):
        np.testing.assert_array_equal(found[name], right[name], strict=True)


def test_a_long_sum_in_a_part_keeps_its_digits():
    x = np.full((6, 2**20), 0.1, "float32")
    function = jax.vmap(divisible()(lambda x: (x * x).sum()))
    assert is_shared(function, x)
    close(jax.jit(function)(x), (x.astype(float) ** 2).sum(1), 1e-6)


def test_nested_batches_and_derivatives():
    x = RNG.normal(size=(4, 9, 5))
    total = lambda f, w: jax.vmap(jax.vmap(lambda x: f(KEY, x, w)["z"].real ** 2))(x).sum()
    for transform in (jax.jit, jax.grad, jax.hessian):
        found, right = (transform(lambda w, f=f: total(f, w))(x[0, 0]) for f in (divided, plain))
        close(found, right)


def test_what_stays_in_the_callers_program(monkeypatch):
    function, given = batch(divided, 2)
    assert not is_shared(function, *given)  # too little work
    function, given = batch(divided, 100)
    assert not is_shared(jax.vmap(divisible(SAMPLING)(printing)), given[1])
    assert not is_shared(jax.vmap(divisible(SAMPLING)(calling_back)), given[1])
    exported = jax.export.export(jax.jit(function))(*given)
    close(exported.call(*given)["z"], jax.jit(function)(*given)["z"])
    monkeypatch.setenv(cores.THREADS, "1")
    assert not is_shared(lambda *x: function(*x), *given)
    monkeypatch.setenv(cores.THREADS, "many")
    with pytest.raises(ValueError, match="ESTIMAX_THREADS is 'many'"):
        is_shared(lambda *x: function(*x), *given)


def calling_back(x):
    return jax.pure_callback(np.sin, x, x, vmap_method="expand_dims")


def printing(x):
    jax.debug.print("{}", x)
    return x


def test_it_does_without_a_device_of_its_own(monkeypatch):
    monkeypatch.setitem(sys.modules, "jaxlib.xla_client", None)
    monkeypatch.setattr(cores, "_workshop", cores._workshop.__wrapped__)
    function, given = batch(divided, 103)
    assert not is_shared(function, *given)


def test_callers_on_many_threads_do_not_wait_for_one_another():
    function, given = batch(divided, 500)
    function = jax.jit(function)
    right = np.asarray(function(*given)["z"])
    with ThreadPoolExecutor(8) as pool:
        for found in pool.map(lambda _: np.asarray(function(*given)["z"]), range(64), timeout=60):
            np.testing.assert_array_equal(found, right)


@slow
def test_a_process_may_end_with_a_batch_under_way():
    script = (
        "import jax, numpy as np, estimax as ex\n"
        "one = lambda y: ex.kalman.log_likelihood(ex.models.level(), y)\n"
        "run, ys = jax.jit(jax.vmap(one)), np.ones((20_000, 200), 'float32')\n"
        "for _ in range(4): run(ys)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True, timeout=120)


@slow
def test_shared_fits_equal_single_ones_and_a_bad_lane_stays_apart():
    ys = RNG.normal(size=(301, 40)).cumsum(1) + 2 * RNG.normal(size=(301, 40))
    ys[7, 3], level = np.inf, ex.models.level()
    function = jax.vmap(lambda y: ex.kalman.learn_noise(level, y))
    fits = jax.jit(function)(ys)
    assert is_shared(function, ys) and np.flatnonzero(~fits.ok).tolist() == [7]
    for lane in (0, 150, 300):
        close(fits.value["R"][lane], ex.kalman.learn_noise(level, ys[lane]).value["R"], 1e-6)
