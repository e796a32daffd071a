"""Time and peak memory at full size and at a tenth, and the cost of a first call."""

import re
import sys
from pathlib import Path

import jax
import numpy as np

import estimax as ex
from benchmarks.harness import timed
from benchmarks.workloads import likelihood, model_of, tracking


def long_record(size):
    run, arguments = jax.jit(jax.value_and_grad(likelihood, (2, 3))), jax.device_put(tracking(size))
    return lambda: run(*arguments)


def many_filters(size):
    F, H, Q, R, y = jax.device_put(tracking(50 * size))
    arguments = F, H, Q * np.linspace(0.5, 2, size)[:, None, None], R, y.reshape(size, 50, 2)
    run = jax.jit(jax.vmap(jax.value_and_grad(likelihood, 2), (None, None, 0, None, 0)))
    return lambda: run(*arguments)


def spectral(size):
    x = jax.device_put(np.random.default_rng(0).normal(size=size))
    return lambda: ex.wiener.smooth_spectral(x, 0.9 ** np.arange(300), 1.0).mean


def regression(size):
    rng = np.random.default_rng(0)
    H, y, noise = jax.device_put(
        (rng.normal(size=(size, 20)), rng.normal(size=size), rng.uniform(1, 2, size))
    )
    return lambda: ex.least_squares(H, y, noise=noise).value


def one_filter(size):
    *matrices, y = tracking(size)
    return lambda: ex.kalman.filter(model_of(*matrices), y).mean


def one_fit(size):
    y = np.random.default_rng(0).normal(size=(2, size))
    return lambda: ex.kalman.learn_noise(ex.StateSpace(1, 1, 1, 1), y[0].cumsum() + y[1]).value


CASES = {
    "long": ("jitted likelihood and gradient, 4 states: steps", long_record, 10**7),
    "many": ("jitted likelihood and gradient, T = 50: filters", many_filters, 200_000),
    "spectral": ("bare spectral smoothing: samples", spectral, 10**7),
    "regression": ("bare least squares, 20 columns: rows", regression, 10**6),
    "filter": ("bare `filter`, 4 states: steps", one_filter, 20_000),
    "fit": ("bare `learn_noise`, local level: steps", one_fit, 1000),
}


def measure(name, divisor):
    title, build, size = CASES[name]
    run = build(size // divisor)
    first, answer = timed(run)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(answer)):
        raise SystemExit(f"{title}: the answer is not finite")
    del answer
    warm = min(timed(run)[0] for _ in range(2))
    status = Path("/proc/self/status")  # Linux only; getrusage would count the parent's memory too
    peak = (
        int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 1e3
        if status.exists()
        else np.nan
    )
    return f"| {title} | {size // divisor:,} | {first:.1f} | {1e3 * warm:.0f} | {peak:.0f} |"


if __name__ == "__main__":
    print(measure(sys.argv[1], int(sys.argv[2])))
