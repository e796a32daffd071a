"""The closed-form Hessian of a fit, against autodiff of dense Gaussian conditioning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import estimax as ex
from estimax._jax.programs import staged
from estimax._jax.tracing import trace
from tests.helpers import close, fails, slow
from tests.kalman import dense


@staged
def expansion(build, at, y):
    return build(at)._expansion(build, at, y, None)


def moved(model, names, z):
    """Each named field changes in its own, curved, way."""
    waves = lambda x, k: np.cos(np.arange(x.size) + k).reshape(x.shape)
    change = lambda k, name, x: (
        x * z[k] ** 2 if name in ("Q", "R", "P0") else x + waves(x, k) * z[k] * z[0]
    )
    return model | {name: change(k, name, model[name]) for k, name in enumerate(names)}


def derivatives(function, at):
    return jax.jit(lambda z: (*jax.value_and_grad(function)(z), jax.hessian(function)(z)))(at)


@pytest.mark.parametrize(
    "names, diffuse, per_step",
    [
        ("Q R P0 m0 u d", None, False),
        ("R Q F H", [True, False, True], True),
        pytest.param("Q R F H u d", [True], True, marks=slow),
        pytest.param("Q R F H u d m0 P0", [False], False, marks=slow),
        pytest.param("Q F G B", None, True, marks=slow),
        pytest.param("R H d", [True, True, True], False, marks=slow),
    ],
)
@slow
def test_every_field(names, diffuse, per_step):
    names, at = names.split(), np.linspace(0.7, 0.4, len(names.split()))
    sizes = {"n": 1, "m": 1} if diffuse and len(diffuse) == 1 else {}
    model, y = dense.random_problem(0, per_step=per_step, **sizes)
    diffuse = diffuse if diffuse and any(diffuse) else None
    if diffuse:
        model["P0"] = np.diag(1.0 - np.array(diffuse))
    reference = lambda z: dense.condition(moved(model, names, z), y, diffuse)[2]
    build = lambda z: ex.StateSpace(**moved(model, names, z), diffuse=diffuse)
    close(expansion(trace(build, at), at, y), derivatives(reference, at), 1e-8)


@pytest.mark.parametrize("n", [2, pytest.param(1, marks=slow)])
@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=slow)])
@slow
def test_a_stationary_start_follows_F_and_Q(n, wrap):
    (model, y), at = dense.random_problem(1, n, n, per_step=False), np.array([0.4, 0.2, 0.9])
    fields = lambda z: moved(model | {"F": model["F"] / 2}, ["Q", "F", "R"], z)

    def reference(z):
        now = fields(z)
        F, gained = now["F"], now["G"] @ now["Q"] @ now["G"].T
        P0 = jnp.linalg.solve(jnp.eye(n * n) - jnp.kron(F, F), gained.ravel()).reshape(n, n)
        return dense.condition(now | {"P0": P0}, y, None)[2]

    build = trace(lambda z: ex.StateSpace(**fields(z) | {"P0": "stationary"}), at)
    close(wrap(lambda z: expansion(build, z, y))(at), derivatives(reference, at), 1e-8)


@slow
def test_directions_that_no_data_see_may_turn():
    y, at = np.random.default_rng(0).normal(size=30).cumsum(), np.array([2.0, 0.5])
    F = np.diag([1, 1, -1.0])
    build = lambda z: ex.StateSpace(F, jnp.array([[1, z[0], 1]]), z[1], 1.0)
    total = lambda z: np.asarray(ex.kalman.log_likelihood(build(z), y))
    slopes = lambda f, z, h: np.array([(f(z + h * e) - f(z - h * e)) / (2 * h) for e in np.eye(2)])
    expected = (
        total(at),
        slopes(total, at, 1e-5),
        slopes(lambda z: slopes(total, z, 1e-3), at, 1e-3),
    )
    close(expansion(trace(build, at), at, y), expected, 1e-4)


def test_an_offset_that_a_diffuse_level_absorbs_is_unidentifiable(float32):
    y = np.random.default_rng(0).normal(size=(2, 80))
    y = y[0].cumsum() + 2 * y[1]
    model = lambda p: ex.StateSpace(1, 1, p["Q"], 4.0, d=p["d"])
    fit = fails("UNIDENTIFIABLE", ex.mle, model, y, {"Q": ex.Positive(1.0), "d": 3.0})
    bound = fails("UNIDENTIFIABLE", ex.crlb, model, fit.value, like=y)
    assert fit.value["d"] == 3 and fit.std["d"] == bound.std["d"] == np.inf
    assert np.isfinite([fit.std["Q"], bound.std["Q"]]).all()


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=slow)])
def test_one_scale_of_a_per_step_noise_in_float32(wrap):
    """JAX 0.10 can miscompile the products over time that this one parameter passes through."""
    rng = np.random.default_rng(0)
    t, y = np.cumsum(1 + rng.exponential(size=150)), rng.normal(size=(150, 2)).cumsum(0).cumsum(0)
    fit = lambda y: ex.kalman.learn_noise(
        ex.models.constant_velocity(t, 2), y, Q="scale", R="fixed"
    )
    exact = fit(y)
    with jax.enable_x64(False):
        rough = wrap(fit)(y)
    assert rough.ok
    close((rough.value["Q"], rough.std["Q"]), (exact.value["Q"], exact.std["Q"]), 1e-3)
