"""What a bare call compiles, counted and never timed. A changed model gets a new answer."""

import dataclasses
import gc
import os
import subprocess
import sys
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pandas as pd
import pytest

import estimax as ex
from estimax._jax import programs
from tests.conftest import ROOT
from tests.helpers import KEY, close, compiles, slow

K, W = ex.kalman, ex.wiener
pytestmark = pytest.mark.usefixtures("float32")


def walk(n):
    steps = np.random.default_rng(n).normal(size=(2, n))
    return np.where(np.arange(n) == n // 2, np.nan, steps[0].cumsum() + 2 * steps[1])


def noise(n):
    return np.random.default_rng(n).normal(size=n)


def stamps(n):
    return np.cumsum(1 + np.abs(noise(n)))


def line(n):
    return ex.linear.polynomial(np.linspace(0, 1, n), 1)


def normal(p):
    return ex.Gaussian(p["mean"], p["variance"])


def level(n):
    return ex.models.level(1.0 + n / 1000)


def curved(n):
    gain = 0.9 - n / 1e4
    return ex.NonlinearStateSpace(lambda x: gain * x, lambda x: x + x**3 / 100, 1, 4, 0, 1)


def two_modes(n):
    modes = [ex.StateSpace(0.9 - n / 1e4, 1, q, 1, 0, 1) for q in (0.01, 9)]
    return ex.Switching(modes, [[0.9, 0.1], [0.2, 0.8]])


def hidden(n, variance=4.0):
    move = lambda x: ex.Gaussian((0.5 - n / 1e4) * x, 0.1)
    return ex.MarkovModel(ex.Gaussian(0, 0.1), move, lambda x: ex.Gaussian(x, variance))


START = {"mean": 0.0, "variance": ex.Positive(1.0)}
ACF = 0.7 ** np.arange(30)
QUICK = {
    "filter": lambda n: K.filter(ex.models.constant_velocity(stamps(n)), walk(n)),
    "smooth": lambda n: K.smooth(level(n), walk(n)),
    "forecast": lambda n: K.forecast(level(n), walk(n), n // 10),
    "simulate": lambda n: K.simulate(level(n), KEY, n),
    "log_likelihood": lambda n: K.log_likelihood(level(n), walk(n)),
    "learn_noise": lambda n: K.learn_noise(level(n), walk(n)),
    "mle": lambda n: ex.mle(lambda p: normal(p), walk(n), START),
    "least_squares": lambda n: ex.least_squares(line(n), walk(n), noise=stamps(n), offset=noise(n)),
    "rls": lambda n: ex.rls(np.ones(n), walk(n), forgetting=0.99),
    "wiener.smooth": lambda n: W.smooth(noise(n), ACF, 1.0),
    "wiener.spectral": lambda n: W.smooth_spectral(noise(n), ACF, 1.0),
    "wiener.fir": lambda n: W.fir_from_data(noise(n), walk(n), 3)(noise(n)),
    "yule_walker": lambda n: W.yule_walker(noise(n), 2).forecast(noise(n), 3),
    "burg": lambda n: (W.burg(noise(n), 2), W.covariance_method(noise(n), 2)),
    "allan": lambda n: ex.inertial.allan_deviation(noise(n), dt=0.1),
    "continuous": lambda n: (
        ex.models.continuous(stamps(n), -1, 1, 1, 1, P0="stationary") + ex.models.seasonal(4)
    ),
}
SLOW = {
    "gated": lambda n: K.filter(level(n), walk(n), gate=0.999),
    "parallel": lambda n: K.smooth(level(n), walk(n), method="parallel"),
    "extended": lambda n: K.smooth(curved(n), noise(n)),
    "nonlinear noise": lambda n: K.learn_noise(curved(n), noise(n), Q="fixed"),
    "stamped noise": lambda n: K.learn_noise(ex.models.constant_velocity(stamps(n)), walk(n)),
    "adam": lambda n: K.learn_noise(level(n), walk(n), optimizer=optax.adam(0.2 + n / 1e4)),
    "em": lambda n: K.em(level(n), walk(n)),
    "pooled": lambda n: K.learn_pooled(level(n), [walk(n), walk(n // 2)]),
    "crlb": lambda n: ex.crlb(lambda q: ex.models.level(q), 1.0, like=walk(n)),
    "numpyro": lambda n: ex.mle(lambda m: dist.Normal(m, n / 100), walk(n), 0.0),
    "moments": lambda n: ex.method_of_moments(lambda v, x: x**2 - v, walk(n), 1.0),
    "tones": lambda n: ex.fit_tones(np.cos(np.arange(n)) + noise(n) / 9, 1),
    "mixture": lambda n: ex.fit_mixture(
        noise(n) + 9 * (np.arange(n) % 2), ex.GaussianMixture([0.5, 0.5], [1, 8], [1, 1])
    ),
    "window": lambda n: ex.rls(line(n), walk(n), window=20),
    "posterior": lambda n: ex.bayes.posterior(lambda m: ex.Gaussian(m, 1.0), ex.Flat(), noise(n)),
    "orders": lambda n: ex.linear.order_recursive(line(n), walk(n)),
    "leave_one_out": lambda n: ex.linear.leave_one_out(line(n), walk(n)),
    "wiener.predict": lambda n: W.predict(noise(n), 0.7 ** np.arange(n), 2),
    "toeplitz": lambda n: W.solve_toeplitz(0.7 ** np.arange(n), noise(n)),
    "nis": lambda n: K.nis(K.filter(level(n), walk(n))),
    "nees": lambda n: K.nees(K.filter(level(n), walk(n)), walk(n)),
    "whiteness": lambda n: K.whiteness(K.filter(level(n), walk(n))),
    "switching": lambda n: K.smooth(two_modes(n), noise(n)),
    "particles": lambda n: ex.particle.smooth(hidden(n), noise(n), key=KEY, particles=200),
}


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=slow) for name in SLOW)])
def test_two_sets_of_programs_serve_every_length(name):
    call = (QUICK | SLOW)[name]
    call(100)
    assert [compiles(call, n) for n in (101, 50, 256)] == [0, 0, 0]
    call(2000)
    assert [compiles(call, n) for n in (257, 1025, 1999)] == [0, 0, 0]


@slow
def test_a_particle_fit_of_a_similar_length_compiles_nothing_and_is_not_changed_by_padding():
    def fit(n, rows=0):
        y = np.append(2 * noise(n), np.full(rows, np.nan))
        return ex.particle.learn(lambda v: hidden(n, v), y, ex.Positive(1), key=KEY, particles=100)

    first = fit(100)
    assert first.ok and [compiles(fit, n) for n in (101, 70)] == [0, 0]
    whole = fit(100, 156)
    close((first.value, first.std, first.bic), (whole.value, whole.std, whole.bic), 1e-4)


def test_new_captured_values_and_fresh_lambdas_compile_nothing():
    def fit(seed):
        x, rate = np.random.default_rng(seed).uniform(0, 4, 50), 1 + seed / 10
        frame = pd.DataFrame({"x": x, "unit": "s"})
        signal = lambda p: p[0] * jax.nn.relu(jnp.exp(-p[1] * rate * frame.x.to_numpy()))
        found = ex.nonlinear_least_squares(signal, 2 * np.exp(-x), [1, 0.5], noise=1e-4)
        close(found.value, [2, 1 / rate], 1e-4)

    def bound(variance):
        model = jax.tree_util.Partial(lambda v, a: ex.Gaussian(a, v), variance)
        close(ex.crlb(model, variance).std, variance**0.5, 1e-6)

    fit(0), bound(1.0)
    assert compiles(fit, 1) == compiles(fit, 2) == compiles(bound, 4.0) == 0


@slow
def test_an_estimator_inside_a_users_function_compiles_once():
    def run(variance):
        model = lambda a: ex.Gaussian(a, variance)
        estimator = lambda x: ex.mle(lambda a: model(a), x, 0.0)
        return ex.monte_carlo(estimator, model, 0.0, key=KEY, trials=9, like=np.zeros(5))

    posterior = lambda scale: ex.bayes.posterior(ex.Exponential, dist.Gamma(2.0, scale), [1.0, 2])
    run(1.0), posterior(1.0)
    assert compiles(run, 2.0) == compiles(posterior, 2.0) == 0


def test_streaming_compiles_nothing_for_a_new_F():
    def steps(model):
        state = K.initial(model)
        for dt in (0.1, 0.2, 0.3):
            state = K.predict(
                model.replace(F=np.array([[1, dt], [0, 1]])), K.update(model, state, dt)
            )
        return state.mean, state.cov

    steps(ex.models.trend())
    assert compiles(steps, ex.models.trend(2.0, 3.0)) == 0


@dataclasses.dataclass(slots=True)
class Slots:
    variance: float


class Base:
    variance = 1.0

    @staticmethod
    def read():
        return Base.variance


class Derived(Base):
    pass


def holders():
    """Pairs of functions that read a variance, and that set it."""
    slots, package, array = Slots(1.0), types.ModuleType("package"), np.ones(1)
    package.config, series = types.ModuleType("package.config"), pd.Series([1.0, 4.0], ["a", "b"])
    yield lambda: slots.variance, lambda v: setattr(slots, "variance", v)
    yield lambda: Derived().read(), lambda v: setattr(Base, "variance", v)
    yield lambda: package.config.v, lambda v: setattr(package.config, "v", v)
    yield lambda: pd.test_variance, lambda v: setattr(pd, "test_variance", v)
    yield lambda: series["a"], lambda v: setattr(series, "index", list("ab" if v == 1 else "ba"))
    yield lambda: array, lambda v: array.fill(v)


def test_a_changed_value_gets_a_new_answer_however_it_is_reached():
    for read, change in holders():
        model = lambda a, read=read: ex.Gaussian(a, read())
        for variance in (1.0, 4.0, 1.0):
            change(variance)
            close(ex.crlb(model, 0.0).std, variance**0.5, 1e-6)
    del pd.test_variance


def test_a_change_of_form_or_of_a_derivative_rule_gets_a_new_answer():
    settings = Slots(1.0)

    @jax.custom_jvp
    def same(a):
        return a

    same.defjvp(lambda a, da: (a[0], settings.variance * da[0]))
    ruled = lambda a: ex.Gaussian(same(a), 1.0)
    power = lambda a: ex.Gaussian(a ** int(settings.variance), 1.0)
    looped = lambda a: ex.Gaussian(
        jax.lax.fori_loop(0, 1, lambda _, x: settings.variance * x, a), 1.0
    )
    for settings.variance in (1.0, 4.0):
        for model in (ruled, power, looped):
            close(ex.crlb(model, 1.0).std, 1 / settings.variance, 1e-6)


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=slow)])
def test_a_nonlinear_model_follows_its_functions(wrap):
    settings = Slots(2.0)
    f, ahead = lambda x: settings.variance * x, wrap(lambda m: K.predict(m, K.initial(m)).mean)
    build = lambda: ex.NonlinearStateSpace(f, lambda x: x, 1, 1, 1, 1)
    first = build()
    assert jax.tree.structure(first) == jax.tree.structure(build())
    settings.variance = 5.0
    assert ahead(first) == 5
    settings.variance = 2.0
    assert ahead(build()) == 2 and K.predict(first, K.initial(first)).mean == 2


def test_captured_arrays_are_freed_and_tracers_do_not_leak():
    x = jnp.linspace(1.0, 2, 7)
    alive = weakref.ref(x)
    ex.crlb(lambda a, x=x: ex.Gaussian(a * x, 1.0), 1.0)
    del x
    gc.collect()
    assert alive() is None
    with jax.checking_leaks():
        close(jax.jit(lambda v: ex.crlb(lambda a: ex.Gaussian(a, v), 1.0).std)(4.0), 2, 1e-6)


def test_the_store_of_programs_is_bounded():
    shifted = programs.compiled(lambda x, k: x + k)
    for k in range(programs.MOST_PROGRAMS + 9):
        jax.eval_shape(lambda x, k=k: shifted(x, k), 1.0)
    assert programs._program.cache_info().currsize == programs.MOST_PROGRAMS


@slow
def test_the_cache_on_disk_serves_a_second_process(tmp_path):
    script = (
        "import sys, jax, estimax as ex\n"
        "model, events = ex.models.level(), []\n"
        "ex.cache_on_disk(sys.argv[1])\n"
        "jax.monitoring.register_event_listener(lambda name, **_: events.append(name))\n"
        "ex.kalman.learn_noise(model, [1, 3, 2, 5, 4, 6, 9, 7])\n"
        "print(*(sum(name.endswith(end) for name in events) for end in ('hits', 'misses')))"
    )
    command = [sys.executable, "-c", script, os.fspath(tmp_path / "cache")]
    first, second = (subprocess.check_output(command, cwd=ROOT).split() for _ in range(2))
    assert int(first[1]) > 0 and second == [first[1], b"0"]
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="cannot hold the cache"):
        ex.cache_on_disk(tmp_path / "file")
