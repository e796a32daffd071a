"""Seeded property tests of the small-matrix kernels against NumPy."""

import jax
import numpy as np
import pytest

from estimax._checks.covariance import is_covariance
from estimax._jax.derivatives import pin
from estimax._jax.namespace import on_host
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


def design_with(rng, condition, rows=400):
    """Three columns in very different units, with about this condition once they are scaled."""
    left, right = (np.linalg.qr(rng.normal(size=(size, 3)))[0] for size in (rows, 3))
    return left * [1, 1, 1 / condition] @ right, np.array([1e-9, 1, 1e9])


def test_a_quick_inverse_is_accurate_unless_it_says_that_it_is_spoilt():
    rng, conditions = np.random.default_rng(0), [1, 30, 300, 1e4, 1e9, np.inf]
    pairs = [design_with(rng, condition) for condition in conditions]
    designs = [plain * units for plain, units in pairs]
    designs += [1e-150 * designs[0], 1e150 * designs[0]]  # whose squares leave the range
    inverse, spoilt = jax.jit(jax.vmap(lambda x: Information(x, True).try_inverting()))(
        np.stack(designs)
    )
    assert spoilt.tolist() == [False] * 3 + [True] * 5
    for (plain, units), root, log_det in zip(
        pairs[:3], inverse.root, inverse.log_det, strict=False
    ):
        right = np.linalg.pinv(plain)
        close(np.outer(units, units) * (root @ root.T), right @ right.T, 1e-10)
        assert abs(log_det - 2 * np.log(np.linalg.svdvals(plain)).sum()) < 1e-10


@pytest.mark.parametrize("condition", [1, 50, 1e3, 1e7])
@pytest.mark.parametrize("size", [1e-160, 1, 1e150])
def test_a_tall_triangle_keeps_its_least_singular_value(condition, size):
    plain, units = design_with(np.random.default_rng(1), condition)
    with on_host():
        found = factor.triangle(plain * units * size) / units / size
    np.testing.assert_allclose(
        np.linalg.svdvals(found), [1, 1, 1 / condition], rtol=1e-12 + 1e-15 * condition
    )


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
def test_symmetry_is_judged_in_any_units(size):
    covs = size * np.array([[[2, 1], [1, 2]], [[2, 1], [0.9, 2]]])
    assert jax.jit(jax.vmap(is_covariance))(covs).tolist() == [True, False]
