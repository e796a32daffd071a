"""How many of a CPU's cores a plain `jit(vmap(...))` keeps busy, and what it gains by that."""

import os
import time
from unittest import mock

import jax
import numpy as np

import estimax as ex
from benchmarks.harness import best_times, compiled, largest_error, timed

FITS, STEPS, ROUNDS = 4000, 100, 5


def _cores_busy(run):
    start = time.process_time()
    wall = timed(run)[0]
    return (time.process_time() - start) / wall


def measure():
    """Markdown lines for a batch of noise fits, on one thread and as it runs by default."""
    noise = np.random.default_rng(0).normal(size=(2, FITS, STEPS))
    ys, level = 38 * noise[0].cumsum(1) + 123 * noise[1], ex.StateSpace(1.0, 1.0, 1.0, 1.0)

    def fit(y):
        found = ex.kalman.learn_noise(level, y)
        return found.log_likelihood, found.value, found.std

    def ready(name, **variables):
        jax.clear_caches()
        with mock.patch.dict(os.environ, variables):
            return compiled(name, jax.vmap(fit), ys).ready()

    both = ready("`ESTIMAX_THREADS=1`", ESTIMAX_THREADS="1"), ready("by default")
    if not (error := largest_error(both[0].answer, both[1].answer)) <= 1e-5:
        raise SystemExit(f"The shared batch disagrees, by {error:.2g}")
    yield f"| {FITS:,} noise fits, jitted | ms | CPU time over wall time |\n|---|---|---|"
    for contender, seconds in zip(both, best_times(both), strict=True):
        busy = np.median([_cores_busy(contender.run) for _ in range(ROUNDS)])
        yield f"| {contender.name} | {1e3 * seconds:.0f} | {busy:.2f} |"
