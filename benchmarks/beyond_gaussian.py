"""The particle filter beside cuthbert's, and the interacting multiple model beside filterpy's."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import estimax as ex
from benchmarks.harness import Contender, Row, compiled, measure
from benchmarks.workloads import model_of, tracking

PARTICLES, PARTICLE_STEPS, SWITCHING_STEPS = 10_000, 200, 5000
NOISES, TRANSITION = (0.1, 1, 10), 0.85 * np.eye(3) + 0.05


def _cuthbert(first, move, weigh, y, key):
    """Its first state comes before the first observation, so that step makes no move."""
    import cuthbert
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import adaptive, systematic

    propagate = lambda key, x, row: jnp.where(row[0] == 0, x, move(key, x))
    resample = adaptive.ess_decorator(systematic.resampling, 0.5)
    peer = build_filter(first, propagate, lambda _, x, row: weigh(x, row[1]), PARTICLES, resample)
    keys = jax.random.split(key)
    states = cuthbert.filter(
        peer, (jnp.arange(len(y)), y), peer.init_prepare(key=keys[0]), key=keys[1]
    )
    weights = jax.nn.softmax(states.log_weights[1:])
    points = states.particles[1:].reshape(len(y), PARTICLES, -1)
    return states.log_normalizing_constant[-1], (weights[..., None] * points).sum(1)


def _particle_row(title, model, *peer):
    key = jax.random.key(0)
    y = ex.kalman.simulate(model, key, PARTICLE_STEPS).observations

    def ours(y, key):
        result = ex.particle.filter(model, y, key=key, particles=PARTICLES)
        return result.log_likelihood, result.mean, result

    theirs = compiled("cuthbert", lambda *x: _cuthbert(*peer, *x), y, key, tolerance=0.05)
    apart = lambda a, b: max(abs(a[0] / b[0] - 1), np.std(a[1] - b[1]) / np.std(b[1]))
    return Row(
        title,
        [compiled("estimax", ours, y, key), theirs],
        {"cuthbert": (1.5, 1.5)},
        apart,
        random=True,
    )


def particles():
    F, H, Q, R, _ = tracking(1)
    return _particle_row(
        "particle filter, 4 states",
        model_of(F, H, Q, R),
        lambda key: jax.random.normal(key, (4,)),
        lambda key, x: F @ x + np.diag(Q) ** 0.5 * jax.random.normal(key, (4,)),
        lambda x, y: jax.scipy.stats.norm.logpdf(y, H @ x, np.diag(R) ** 0.5).sum(),
    )


def particle_counts():
    drift, counts = lambda x: ex.Gaussian(0.9 * x, 0.02), lambda x: ex.Poisson(18 * jnp.exp(x))
    return _particle_row(
        "particle filter, Poisson counts",
        ex.MarkovModel(ex.Gaussian(0, 0.1), drift, counts),
        lambda key: 0.1**0.5 * jax.random.normal(key),
        lambda key, x: 0.9 * x + 0.02**0.5 * jax.random.normal(key),
        lambda x, y: jax.scipy.stats.poisson.logpmf(y[0], 18 * jnp.exp(x)),
    )


def switching():
    from filterpy.kalman import IMMEstimator, KalmanFilter

    F, H, Q, R, _ = tracking(1)
    build = lambda: ex.Switching([model_of(F, H, scale * Q, R) for scale in NOISES], TRANSITION)
    with jax.enable_x64(True):  # draws depend on the precision
        y = np.asarray(ex.kalman.simulate(build(), jax.random.key(0), SWITCHING_STEPS).observations)

    def ours(model, y):
        result = ex.kalman.filter(model, y)
        return result.mean, result.cov, result.mode_probability

    def theirs():
        filters, rows = [KalmanFilter(4, 2) for _ in NOISES], []
        for one, scale in zip(filters, NOISES, strict=True):
            one.F, one.H, one.Q, one.R = F, H, scale * Q, R
        peer = IMMEstimator(filters, np.ones(len(NOISES)), TRANSITION)
        for reading in y[: SWITCHING_STEPS // 5]:
            peer.update(reading)
            rows.append((peer.x.flatten(), peer.P.copy(), peer.mu.copy()))
            peer.predict()
        return tuple(map(np.array, zip(*rows, strict=True)))

    contenders = [compiled("estimax", ours, build(), y), Contender("filterpy", theirs, 1 / 5)]
    return Row("IMM, 3 modes", contenders, {"filterpy": (30, 100)})


if __name__ == "__main__":
    print(*measure(globals()[sys.argv[1]]), sep="\n")
