"""Models that read changing values, or that support one mode of differentiation."""

import dataclasses
import gc
import types
import weakref

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.ode import odeint
from scipy import optimize

import estimax as ex
from tests.helpers import close, compiles, slow

LIKE = np.zeros(1)


@dataclasses.dataclass(slots=True)
class Slots:
    v: float = 1.0


class Base:
    v = 1.0

    def read(self):
        return self.v

    @staticmethod
    def static():
        return Base.v


class Derived(Base):
    pass


def readers():
    slots, package, series = Slots(), types.ModuleType("package"), pd.Series([1.0, 4.0], ["v", "w"])
    package.config = types.ModuleType("package.config")
    package.config.v, Base.v = 1.0, 1.0
    installed = types.ModuleType("installed")
    installed.__file__ = "/lib/site-packages/installed.py"
    exec("v = 1.0\ndef read(): return v", vars(installed))
    return {
        "slots": (lambda: slots.v, lambda: setattr(slots, "v", 4.0)),
        "inherited": (Derived().read, lambda: setattr(Base, "v", 4.0)),
        "static": (Derived.static, lambda: setattr(Base, "v", 4.0)),
        "package": (lambda: package.config.v, lambda: setattr(package.config, "v", 4.0)),
        "series": (lambda: series["v"], lambda: setattr(series, "index", ["w", "v"])),
        "installed": (installed.read, lambda: setattr(installed, "v", 4.0)),
    }


def test_a_changed_value_is_seen_however_it_is_reached(call):
    for name in readers():
        read, change = readers()[name]
        model = lambda a, read=read: ex.Gaussian(a, read())
        bound = lambda model=model: call(lambda a: ex.crlb(model, a, like=LIKE), 0.0).std
        close(bound(), 1, 1e-6)
        change()
        close(bound(), 2, 1e-6)


def test_a_new_model_is_not_mistaken_for_one_that_changed(call):
    gain = [2.0]
    f, h = lambda x: gain[0] * x, lambda x: x
    build = lambda: ex.NonlinearStateSpace(f, h, 0, 1, 1.0, 0)
    second = lambda model: ex.kalman.filter(model, [np.nan, 1]).mean[1, 0]
    first, gain[0] = build(), 5.0
    close(call(second, first), 5)
    gain[0] = 2.0
    close(call(second, build()), 2)


def test_captured_values_are_neither_compiled_again_nor_kept(call):
    frame = pd.DataFrame({"x": [1.0, 2, 3], "label": list("abc")})
    scaled = jax.tree_util.Partial(lambda k, a: k * a * frame["x"].to_numpy(), 2.0)
    fit = lambda y: ex.nonlinear_least_squares(scaled, y, 0.0).value
    with jax.checking_leaks():
        close(call(fit, np.array([2, 4, 6.0])), 1, 1e-5)
    call(fit, np.array([3, 6, 9.0]))
    assert compiles(call, fit, np.array([1, 2, 3.0])) == 0
    held = jnp.arange(3.0)
    gone = weakref.ref(held)
    ex.nonlinear_least_squares(lambda a, held=held: a * held, [0, 1, 2], 0.0)
    del held
    gc.collect()
    assert gone() is None


def by_odeint(rate, x, times):
    return odeint(lambda x, _, rate: -rate * x, x, times, rate, rtol=1e-6, atol=1e-7)


def by_diffrax(rate, x, times):
    term, control = diffrax.ODETerm(lambda _, x, rate: -rate * x), diffrax.PIDController(1e-6, 1e-7)
    options = {"saveat": diffrax.SaveAt(ts=times), "stepsize_controller": control, "max_steps": 64}
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, times[-1], 0.1, x, rate, **options).ys


@jax.custom_vjp
def reverse_exp(x):
    return jnp.exp(x)


reverse_exp.defvjp(lambda x: (jnp.exp(x),) * 2, lambda value, weight: (value * weight,))


def by_custom_vjp(rate, x, times):
    return x * reverse_exp(-rate * times)


def by_while_loop(rate, x, times):
    def add(carry):
        k, term, total = carry
        return k + 1, term * rate * times / k, total + term

    going = lambda carry: jnp.abs(carry[1]).max() > 1e-9
    return x / jax.lax.while_loop(going, add, (1.0, jnp.ones_like(times), jnp.zeros_like(times)))[2]


SOLVERS = [by_custom_vjp, by_while_loop, by_odeint, by_diffrax]
TIMES = np.linspace(0, 3, 12)
DECAY = 2 * np.exp(-0.7 * TIMES) + 0.05 * np.random.default_rng(0).normal(size=12)


@pytest.mark.parametrize("solve", SOLVERS)
def test_one_mode_in_fits_and_bounds(call, solve):
    signal = lambda p: solve(p[0], p[1], jnp.asarray(TIMES))
    model = lambda p: ex.Gaussian(signal(p), 0.0025)

    def everything(y):
        fit = ex.nonlinear_least_squares(signal, y, [1, 1], noise=0.0025)
        return fit, ex.mle(model, y, [1, 1]), ex.crlb(model, fit.value)

    curve, likelihood, bound = call(everything, DECAY)
    known = {"sigma": np.full(12, 0.05), "absolute_sigma": True}
    value, cov = optimize.curve_fit(lambda t, k, x: x * np.exp(-k * t), TIMES, DECAY, **known)
    assert curve.ok and likelihood.ok and bound.ok
    close((curve.value, likelihood.value, curve.cov, bound.cov), (value, value, cov, cov), 1e-3)
    exact = ex.mle(lambda p: ex.Gaussian(p[1] * jnp.exp(-p[0] * TIMES), 0.0025), DECAY, [1, 1])
    close(likelihood.cov, exact.cov, 2e-3)


@pytest.mark.parametrize("solve", SOLVERS)
def test_one_mode_in_filters(call, solve):
    f = lambda x: solve(0.7, x[0], jnp.array([0, 0.25]))[1:]
    model = ex.NonlinearStateSpace(f, lambda x: x, 0.01, 0.0025, 1.0, 1.0)
    found = call(lambda y: ex.kalman.smooth(model, y), DECAY)
    expected = ex.kalman.smooth(ex.StateSpace(np.exp(-0.175), 1, 0.01, 0.0025, 1.0, 1.0), DECAY)
    assert found.ok
    close((found.mean, found.cov), (expected.mean, expected.cov), 1e-4)


@slow
@pytest.mark.parametrize("solve", SOLVERS[:3])
def test_one_mode_in_learning_a_filter(solve):
    f = lambda k: lambda x: solve(k, x[0], jnp.array([0, 0.25]))[1:]
    model = lambda k: ex.NonlinearStateSpace(f(k), lambda x: x, 1e-3, 0.0025, 1.0, 1.0)
    found = ex.mle(model, DECAY, 1.0)
    expected = ex.mle(
        lambda k: ex.StateSpace(jnp.exp(-k / 4), 1, 1e-3, 0.0025, 1.0, 1.0), DECAY, 1.0
    )
    close((found.value, found.std), (expected.value, expected.std), 2e-3)
