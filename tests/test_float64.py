"""Float64 inside with JAX at its defaults, and the caller's kind of array outside."""

import gc

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from jax.experimental.ode import odeint

import estimax as ex
from estimax._jax.boundary import in_float64
from tests.helpers import KEY, close, fails, slow

pytestmark = pytest.mark.usefixtures("float32")
K, fit_curve = ex.kalman, ex.nonlinear_least_squares
UNIX, STEPS = 1.7e9 + 0.37, np.arange(20.0)
NOISE = 0.01 * np.random.default_rng(0).normal(size=20)


def cubed(x):
    """x³, by way of a sum that leaves nothing of x in float32."""
    return in_float64(lambda: (jnp.asarray(x, float) + 1e8 - jnp.asarray(1e8)) ** 3, x)


def summed_by_a_loop(x):
    return jax.lax.scan(lambda total, _: (total + cubed(x + 0 * total), None), 0.0, length=2)[0] / 2


def in_a_branch(x):
    return jax.lax.cond(x > 0, cubed, lambda x: x, x)


def exported(x):
    return jax.export.export(jax.jit(cubed))(x).call(x)


AROUND = {
    "nothing": cubed,
    "jit": jax.jit(cubed),
    "vmap": lambda x: jax.vmap(cubed)(x * jnp.ones(2))[1],
    "scan": summed_by_a_loop,
    "cond": in_a_branch,
    "checkpoint": jax.checkpoint(cubed),
}


@pytest.mark.parametrize("name", AROUND)
def test_every_derivative_around_every_transformation(name):
    f, modes = AROUND[name], (jax.grad, jax.jacfwd)
    second = [outer(inner(f)) for outer in modes for inner in modes]
    every = lambda x: jnp.stack([g(x) for g in (f, *(mode(f) for mode in modes), *second)])
    for run in (every, jax.jit(every), lambda x: jax.vmap(every)(x[None])[0]):
        found = run(jnp.float32(1.5))
        assert found.dtype == np.float32
        close(found, [3.375, 6.75, 6.75, 9, 9, 9, 9], 1e-6)
    assert not jax.enable_x64.value


def test_an_export():
    close(exported(jnp.float32(1.5)), 3.375, 1e-6)


def test_a_gradient_has_one_forward_pass():
    sine = lambda x: in_float64(lambda: jnp.sin(jnp.asarray(x, float)), x)
    text = jax.jit(jax.value_and_grad(lambda x: sine(x) ** 2)).lower(1.0).as_text()
    assert text.count("stablehlo.sine") == text.count("stablehlo.cosine") == 1


def test_what_a_batch_shares_stays_shared_and_what_is_unused_is_dropped():
    both = lambda a, b: in_float64(lambda: (jnp.sin(a), jnp.exp(b)), (a, b))
    close(jax.vmap(both, (0, None), (0, None))(jnp.zeros(3), 0.0), (np.zeros(3), 1))
    assert "exponential" not in jax.jit(lambda x: both(x, x)[0]).lower(1.0).as_text()


@pytest.mark.parametrize("ordered", [pytest.param(False, marks=slow), True])
def test_a_model_may_call_back(ordered):
    seen = []

    def f(x):
        jax.debug.callback(lambda x: seen.append(x), x, ordered=ordered)
        return x

    total = lambda q: K.log_likelihood(
        ex.NonlinearStateSpace(f, lambda x: x, q, 1, 0, 1), [1, np.nan, 2]
    )
    close(jax.jit(jax.value_and_grad(total))(1.0), (-3.38226071, -5 / 49), 1e-6)
    jax.effects_barrier()
    assert len(seen) >= 3


def test_numpy_gives_numpy_and_jax_gives_jax():
    H, y = ex.linear.polynomial(STEPS, 1), STEPS + NOISE
    model = ex.models.trend(0.1, 0.1) + ex.models.seasonal(4)
    assert type(H) is type(model.F) is np.ndarray and H.dtype == model.F.dtype == np.float64
    for given, kind, dtype in (
        (y, np.ndarray, np.float64),
        (jnp.asarray(y), jax.Array, np.float32),
    ):
        fit, state = ex.least_squares(H, given), K.update(model, K.initial(model), given[1])
        draw = ex.Gaussian(given, 1).sample(KEY)
        for x in (fit.value, *fit.interval(), fit.transform(jnp.exp).std, state.cov, draw):
            assert isinstance(x, kind) and x.dtype == dtype
    assert isinstance(jax.jit(lambda: K.initial(model))().mean, jax.Array)


def test_results_are_the_users_own_and_models_cannot_be_altered():
    F, y = np.eye(1), STEPS + NOISE
    fit = K.learn_noise(model := ex.StateSpace(F, 1, 1, 1), y)
    F[:], fit.value["R"][:] = 2, -1
    assert model.F == fit.model.F == 1 and fit.model.R >= 0 and round(fit.log_likelihood, 1)
    for one in (model, fit.model):
        with pytest.raises(ValueError, match="read-only"):
            one.F[:] = 2


def test_a_traced_part_of_a_sum_leaves_the_others_their_digits():
    def built(q):
        model = ex.models.regression(UNIX + STEPS) + ex.models.level(q)
        np.testing.assert_array_equal(model.H[:, 0, 0], UNIX + STEPS)
        return model.Q

    close(jax.jit(built)(2.0), [0, 2])


def test_a_key_draws_what_it_draws_for_the_caller():
    np.testing.assert_array_equal(
        ex.Gaussian(STEPS * 0, 1).sample(KEY), jax.random.normal(KEY, (20,))
    )
    design = lambda: jax.random.normal(KEY, (20,))
    fit = fit_curve(lambda a: a * design(), 2 * np.asarray(design(), float), 0.0, noise=1)
    close(fit.value, 2, 1e-6)


def in_a_float32_loop(t):
    step = lambda total, x: (total + x, None)
    return lambda a: a * jnp.subtract(t, 1.7e9) + 0 * jax.lax.scan(step, jnp.float32(0), a[None])[0]


def through_a_loop(t):
    body = lambda a, i: (a, a * (jnp.asarray(t)[i] - 1.7e9))
    return lambda a: jax.lax.scan(body, a, jnp.arange(20))[1]


READERS = {
    "plain": lambda t: lambda a: a * (jnp.asarray(t) - 1.7e9),
    "jitted": lambda t: jax.jit(lambda a: a * jnp.subtract(t, 1.7e9)),
    "jitted within": lambda t: lambda a: jax.jit(lambda a: a * jnp.subtract(t, 1.7e9))(a),
    "custom rule": lambda t: lambda a: a * jax.nn.relu(jnp.subtract(t, 1.7e9)),
    "loop": through_a_loop,
    "float32 loop": in_a_float32_loop,
}


@pytest.mark.parametrize("met_before", [False, True])
@pytest.mark.parametrize("name", READERS)
def test_captured_arrays_keep_their_digits_and_stay_usable(name, met_before):
    t = UNIX + STEPS
    curve, own = READERS[name](t), jax.jit(lambda a: a * t)
    if met_before:
        own(1.0)
    gc.disable()  # nothing may depend on when it runs
    try:
        for _ in range(2):
            close(fit_curve(curve, 2 * (t - 1.7e9), 0.0, noise=1).value, 2, 1e-9)
        for function in (own, curve, jax.jit(lambda a: a * t)):
            assert function(jnp.float32(1)).dtype == np.float32
    finally:
        gc.enable()


def test_a_function_that_fails_leaves_its_arrays_usable():
    t = UNIX + STEPS
    with pytest.raises(TypeError, match="shapes"):
        fit_curve(lambda a: a * t + jnp.ones(3), STEPS, 0.0)
    assert jax.jit(lambda a: a * t)(1.0).dtype == np.float32


def test_an_array_made_beside_a_float32_loop_is_guarded():
    t, loop = UNIX + 500 * STEPS, in_a_float32_loop(0 * STEPS + 1.7e9)
    fails(
        "INACCURATE",
        fit_curve,
        lambda a: a * jnp.sin(t / 300) + loop(a),
        np.sin(t / 300),
        0.0,
        noise=1,
    )


def test_another_librarys_distribution_keeps_its_digits():
    t = UNIX + STEPS
    close(ex.mle(lambda a: nd.Normal(t + a, 1), t + 0.25, 0.0).value, 0.25, 1e-6)
    assert jax.jit(lambda a: a * t)(1.0).dtype == np.float32


def test_models_that_differ_past_the_seventh_digit_are_told_apart():
    build = lambda d: ex.NonlinearStateSpace(lambda x: x, lambda x: x + d - 1.7e9, 0, 1, 0, 1)
    assert jax.tree.structure(build(UNIX)) == jax.tree.structure(build(UNIX))
    assert jax.tree.structure(build(UNIX)) != jax.tree.structure(build(UNIX + 1))


def by_odeint(rate, t):
    return odeint(lambda x, _, rate: -rate * x, 1.0, t, rate)


def by_diffrax(rate, t):
    term, steps = diffrax.ODETerm(lambda _, x, k: -k * x), diffrax.PIDController(1e-8, 1e-8)
    options = {"saveat": diffrax.SaveAt(ts=t), "stepsize_controller": steps, "max_steps": 256}
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), t[0], t[-1], 0.1, 1.0, rate, **options).ys


@slow
@pytest.mark.parametrize("solve", [by_odeint, by_diffrax])
def test_an_ode_in_unix_time(solve):
    t = UNIX + STEPS
    fit = fit_curve(lambda k: solve(k, t), np.exp(-STEPS / 5), 0.3, noise=1e-6)
    assert fit.ok and abs(fit.value - 0.2) < 0.1 * fit.std


def by_callback(a):
    double = jax.custom_jvp(
        lambda x: jax.pure_callback(
            lambda x: 2 * x, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims"
        )
    )
    double.defjvps(lambda tangent, *_: 2 * tangent)
    return double(a)


def test_an_opaque_model_runs_in_float32_behind_a_guard():
    fit = fit_curve(by_callback, 6 + NOISE, 0.0)
    assert fit.ok and fit.value.dtype == np.float64
    close(fit.value, 3 + NOISE.mean() / 2, 1e-6)
    fails("INACCURATE", fit_curve, by_callback, 6e4 + NOISE, 0.0)
    t = UNIX + STEPS
    fails("INACCURATE", fit_curve, lambda a: by_callback(a) * jnp.sin(t), np.sin(t) + NOISE, 0.0)


@pytest.mark.parametrize("call", [K.filter, pytest.param(jax.jit(K.filter), marks=slow)])
def test_a_covariance_that_rounding_has_made_indefinite(call):
    push = np.array([1, 1 / 3, 1 / 7])
    exact = ex.StateSpace(np.eye(3), [[1, -3, 0], [1, 0, 0]], np.outer(push, push), [1e-3, 1], P0=1)
    rounded = exact.replace(Q=np.float32(exact.Q))
    assert np.linalg.eigvalsh(np.float64(rounded.Q))[0] < 0
    y = K.simulate(exact, KEY, 20).observations
    found, right = call(rounded, y), K.filter(exact, y, method="sqrt")
    assert found.ok
    close((found.mean, found.cov), (right.mean, right.cov), 1e-4)
