"""Seeded property tests of the small-matrix kernels against NumPy."""

import jax
import numpy as np
import pytest

from estimax._jax.derivatives import pin
from estimax._linalg import columns, factor
from estimax._linalg.information import Information
from tests.helpers import close


@pytest.mark.parametrize("size", [1, 2, 4, 7])
def test_factorisations(size):
    rng = np.random.default_rng(size)
    roots = rng.normal(size=(200, size, size + 1))
    roots[::2, :, size // 2 + 1 :] = 0  # half are singular
    covs = roots @ roots.mT

    def check(root, cov):
        values, vectors = factor.eigh(cov - np.eye(size))
        made = factor.square_root(cov), factor.triangularize(root)
        ranks = Information(root.T, True).invert().rank, Information(cov, False).invert().rank
        return [x @ x.T for x in made] + [vectors * (values + 1) @ vectors.T], ranks

    rebuilt, ranks = jax.jit(jax.vmap(check))(roots, covs)
    close(tuple(rebuilt), [covs] * 3, 1e-13)
    assert all((rank == np.linalg.matrix_rank(roots)).all() for rank in ranks)


def test_pinned_derivatives_survive_reverse_mode_through_a_scan():
    def cube(x):
        times_x = lambda total, _: (pin(total * x, jax.lax.stop_gradient(total * x)), None)
        return jax.lax.scan(times_x, 1.0, length=3)[0]

    close((jax.hessian(cube)(2.0), jax.grad(jax.grad(cube))(2.0)), (12, 12))


@pytest.mark.parametrize(("rows", "tolerance"), [(1, 1e-6), (256, 1e-6), (10**6, 1e-5)])
def test_a_searchs_products_keep_their_digits_at_any_length(rows, tolerance):
    tall = np.random.default_rng(0).uniform(1, 2, (2, 4, rows)).astype("float32")
    found = jax.jit(jax.vmap(lambda x: columns.products(list(x), hot=True)))(tall)
    assert found.dtype == np.float32
    close(found, tall.astype(float) @ tall.swapaxes(1, 2), tolerance)
