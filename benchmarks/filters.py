"""Likelihoods, gradients and smoothers."""

import jax
import numpy as np

import estimax as ex
from benchmarks import peers
from benchmarks.harness import Contender, Row, compiled
from benchmarks.workloads import likelihood, model_of, tracking

JAX_LIKELIHOODS = {
    "estimax": likelihood,
    "dynamax": peers.dynamax_likelihood,
    "cuthbert": peers.cuthbert_likelihood,
}


def with_gradient(function, argnums):
    """Peers differ in how they share an off-diagonal slope between its two entries."""

    def both(*arguments):
        value, slopes = jax.value_and_grad(function, argnums)(*arguments)
        return value, [slope + slope.mT for slope in slopes]

    return both


def on_jax(arguments, transform=lambda function: function):
    return [compiled(name, transform(f), *arguments) for name, f in JAX_LIKELIHOODS.items()]


def constant():
    *matrices, y = arguments = tracking(20_000)
    kalman_py, y_device = peers.kalman_py_model(*matrices), jax.device_put(y)
    others = [
        Contender("statsmodels", peers.statsmodels_model(*arguments).loglike),
        Contender("kalman-py", lambda: kalman_py.filter(y_device, backend="jax").log_likelihood),
    ]
    return Row("likelihood, constant model", on_jax(arguments) + others, {"statsmodels": (5, 10)})


def varying():
    arguments = tracking(20_000, per_step=True)
    others = [Contender("statsmodels", peers.statsmodels_model(*arguments).loglike)]
    return Row("likelihood, per-step R", on_jax(arguments) + others, {"dynamax": (4, 25)})


def gradient():
    contenders = on_jax(tracking(20_000), lambda f: with_gradient(f, (2, 3)))
    return Row("with gradient, constant model", contenders, {"dynamax": (5, 30)})


def gradient_varying():
    contenders = on_jax(tracking(20_000, per_step=True), lambda f: with_gradient(f, (2, 3)))
    return Row("with gradient, per-step R", contenders, {"dynamax": (5, 30)})


def smoother():
    *matrices, y = arguments = tracking(20_000)
    ours = lambda *a: ((result := ex.kalman.smooth(model_of(*a[:4]), a[4])).mean, result.cov)
    model, kalman_py = peers.statsmodels_model(*arguments), peers.kalman_py_model(*matrices)
    # The pure-Python peers smooth a tenth of the record, whose first half the rest cannot affect.
    tenth = lambda name, run: Contender(name, lambda: [x[:1000] for x in run(y[:2000])], 0.1)
    contenders = [
        compiled("estimax", ours, *arguments),
        compiled("dynamax", peers.dynamax_smoother, *arguments),
        compiled("cuthbert", peers.cuthbert_smoother, *arguments),
        Contender("statsmodels", lambda: peers.statsmodels_smoother(model)),
        Contender("kalman-py", lambda: peers.kalman_py_smoother(kalman_py, y)),
        tenth("simdkalman", lambda y: peers.simdkalman_run(*matrices, y[None], smooth=True)),
        tenth("filterpy", lambda y: peers.filterpy_smoother(*matrices, y)),
        tenth("pykalman", peers.pykalman_model(*matrices).smooth),
    ]
    return Row("smoother", contenders, {"dynamax": (3, 10), "statsmodels": (5, 15)})


def _thousand():
    F, H, Q, R, y = tracking(200_000)
    return F, H, Q * np.linspace(0.5, 2, 1000)[:, None, None], R, y.reshape(1000, 200, 2)


def _lanes(function):
    return jax.vmap(function, (None, None, 0, None, 0))


def batch():
    arguments = _thousand()
    others = [Contender("simdkalman", lambda: peers.simdkalman_run(*arguments))]
    return Row("1,000 filters", on_jax(arguments, _lanes) + others, {"dynamax": (8, 14)})


def batch_gradient():
    contenders = on_jax(_thousand(), lambda f: _lanes(with_gradient(f, (2,))))
    return Row("1,000 filters, with gradient", contenders, {"dynamax": (4, 6)})


def _large():
    rng = np.random.default_rng(0)
    F = 0.95 * np.linalg.qr(rng.normal(size=(32, 32)))[0]
    return F, rng.normal(size=(8, 32)), 0.1 * np.eye(32), np.eye(8), rng.normal(size=(2000, 8))


def large():
    others = [Contender("statsmodels", peers.statsmodels_model(*_large()).loglike)]
    return Row("32 states", on_jax(_large()) + others, {"dynamax": (1.5, 1.5)})


def large_gradient():
    contenders = on_jax(_large(), lambda f: with_gradient(f, (2, 3)))
    return Row("32 states, with gradient", contenders, {"dynamax": (1.5, 1.5)})
