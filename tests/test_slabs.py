"""Long records are taken a slab at a time on the newest JAX. Here they are on any, and thin."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import estimax as ex
from estimax._jax import scans, windows
from estimax._jax.lanes import in_lanes
from estimax._linalg.small import matmul
from tests.helpers import close, slow

X = np.random.default_rng(0).normal(size=101)
DECAY = 0.9


@pytest.fixture(autouse=True)
def thin_slabs(monkeypatch):
    settings = {"_NEEDS_SLABS": True, "_SLAB_BYTES": 128, "_THINNEST_SLAB": 2, "_WORTH_WINDOWS": 0}
    for name, value in settings.items():
        monkeypatch.setattr(windows, name, value)
    assert windows._slab(X, X) == 16
    yield
    jax.clear_caches()


def leaky_sum(decay, total, x):
    return (decay * total + x,) * 2


def by_hand(order):
    total, totals = 0.0, np.zeros_like(X)
    for t in order:
        total, totals[t] = leaky_sum(DECAY, total, X[t])
    return total, totals


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("length", [None, 32, 37])
def test_a_scan(reverse, length):
    options = {"length": length, "reverse": reverse}
    found = in_lanes(lambda x: scans.scan(leaky_sum, DECAY, jnp.zeros(()), x, **options), X, 1)
    close(found, by_hand(range(length or len(X))[:: -1 if reverse else 1]))


@pytest.mark.parametrize(
    ("start", "stop", "unwanted"),
    [(0, 101, 101), (3, 101, 19), (3, 40, 60), (90, 101, 99), (7, 7, 50), (7, 50, 7)],
)
def test_a_scan_that_the_data_ends(start, stop, unwanted):
    rows = jnp.where(np.arange(len(X)) == unwanted, np.nan, X)
    step, ends = lambda *x: leaky_sum(DECAY, *x), map(jnp.int32, (start, stop))
    *found, end = windows.scan_while(jnp.isfinite, step, jnp.zeros(()), rows, jnp.zeros(101), *ends)
    assert end == min(stop, unwanted)
    close(tuple(found), by_hand(range(start, end)))


@slow
def test_a_smoother_that_coasts_between_gaps():
    y = np.random.default_rng(0).normal(size=4400).cumsum()
    y[150:153] = y[4390] = np.nan
    smooth = lambda y: ex.kalman.smooth(ex.StateSpace(1.0, 1.0, 1.0, 0.5), y, method="covariance")
    found, bare = jax.jit(smooth)(y), smooth(y)
    close((found.mean, found.cov, found.log_likelihood), (bare.mean, bare.cov, bare.log_likelihood))


def test_a_large_matrix_and_a_vector_keep_full_precision_on_either_platform():
    a, x = np.outer(X, X[::-1]), X[:, None]
    both = jax.jit(lambda a, x: (matmul(a, x), matmul(x[:, 0], a)))
    close(both(a, x), (a @ x, X @ a))
    text = jax.export.export(both, platforms=["cuda"])(a, x).mlir_module()
    assert text.count("[HIGHEST, HIGHEST]") == text.count("stablehlo.dot_general") == 2
