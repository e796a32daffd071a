"""The primitives that take a batch and defer a fallback give what `vmap` and `where` do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from estimax._jax import loops
from estimax._jax.fallback import rarely
from estimax._jax.lanes import in_lanes, with_fallback
from tests.helpers import close

RNG = np.random.default_rng(0)
A, X = RNG.normal(size=(11, 3, 3)), RNG.normal(size=(11, 5, 3))


def recursion(a, x):
    step = lambda s, row: ((s := jnp.tanh(a @ s + row)), s[:2] / (2 + s[2]))
    last, rows = lax.scan(step, jnp.zeros(3), x, reverse=True)
    return jnp.concatenate([last, rows.T.reshape(-1)[::3], jnp.pad(a.T @ a, 1)[1]])


def data_dependent(a, x):
    grown = lax.while_loop(lambda s: (s * s).sum() < 50, lambda s: 1.5 * s, x[0])
    chosen = lax.cond(a[0, 0] > 0, lambda: jnp.asarray(x)[jnp.argmax(a[1])], lambda: jnp.sort(x[1]))
    return loops.when(a[0, 1] > 0, lambda v: v.at[1].set(a[2, 2]), grown + chosen)


def products(a, x):
    many = jnp.broadcast_to(a, (200, 3, 3)) * jnp.arange(200.0)[:, None, None]
    return (many @ many).sum(0) + x[:1].T @ x[1:2] + (x[:1] @ a[:, :1]) + jnp.einsum("ij,ij", a, a)


def laid_out(function, width=1):
    return lambda *args: in_lanes(lambda args: function(*args), args, width)


@pytest.mark.parametrize("axes", [(0, 0), (None, 0), (0, None)])
@pytest.mark.parametrize("function", [recursion, data_dependent, products])
def test_lanes_last_equals_vmap(function, axes):
    args = [x[0] if axis is None else x for x, axis in zip((A, X), axes, strict=True)]
    found = jax.jit(jax.vmap(laid_out(function, 2), axes))(*args)
    close(found, jax.vmap(function, axes)(*args), 1e-13)


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, jax.hessian])
def test_their_derivatives(transform):
    total = lambda f: lambda a: (jax.vmap(f, (None, 0))(a, X) ** 2).sum()
    close(
        jax.jit(transform(total(laid_out(recursion, 2))))(A[0]), transform(total(recursion))(A[0])
    )


def guarded(x):
    """√|x|, by a quick way that gives NaN for a negative x."""
    quick = lambda x: (x.sum() < 0, jnp.sqrt(x))
    return with_fallback(quick, lambda x: jnp.sqrt(-x), x, 1)


@pytest.mark.parametrize("deferred", [False, True])
@pytest.mark.parametrize("transform", [lambda f: f, jax.grad, jax.hessian])
def test_a_spoilt_lane_gets_the_fallback_and_spoils_no_gradient(transform, deferred, request):
    if deferred:
        request.getfixturevalue("deferring")
    x = np.array([1.0, -2, 3, 4, -5])
    total = lambda root: transform(lambda scale: (jax.vmap(root)(scale * x) * np.arange(5)).sum())
    program = jax.jit(total(guarded))
    assert ("callback" in program.lower(2.0).as_text()) == deferred
    close(program(2.0), total(lambda x: jnp.sqrt(abs(x)))(2.0))


def test_a_fallback_is_traced_once_when_it_is_first_needed(deferring):
    traces = []
    negated = lambda x: traces.append(0) or -x
    size = jax.jit(lambda x: rarely(x < 0, negated, x, x))
    assert size(1.0) == 1 and not traces
    assert (size(-2.0), size(-3.0), len(traces)) == (2, 3, 1)
    assert jax.export.export(size)(1.0).call(-4.0) == 4
