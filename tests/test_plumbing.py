"""The quick transfer to the device, and the rehearsal that compiles programs side by side."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from estimax._jax import transfer
from estimax._jax.programs import compiled_on_host, staged
from estimax._jax.rehearsal import rehearsed
from tests.helpers import close, compiles

GRID = np.arange(12.0).reshape(3, 4)
VALUES = [
    2.5,
    np.int32(3),
    np.array([True, False]),
    GRID,
    GRID[::-1, ::2].T,
    1j * GRID,
    np.broadcast_to(np.float32(1), (2, 2)),
    np.zeros((0, 2)),
    np.arange(9999),
]


@pytest.mark.parametrize("x64", [False, True])
def test_a_move_is_a_device_put(x64):
    with jax.enable_x64(x64):
        for value in VALUES:
            moved, put = transfer.move(value), jax.device_put(value)
            assert (jax.typeof(moved), moved.committed) == (jax.typeof(put), put.committed)
            np.testing.assert_array_equal(moved, put, strict=True)


def test_a_moved_array_is_a_copy_and_is_known_within_a_trace():
    source = np.ones(64)
    moved = transfer.move(source)
    source[:] = 2
    assert (moved == 1).all()
    assert jax.jit(lambda x: x * np.asarray(transfer.move(np.full(5, 3.0))).sum())(1.0) == 15


def test_a_move_does_without_the_private_call(monkeypatch):
    monkeypatch.setitem(sys.modules, "jaxlib.xla_client", None)
    mover = transfer._mover.__wrapped__(GRID.shape, GRID.dtype)
    assert mover is transfer._put
    close(mover(GRID), GRID)


@pytest.mark.parametrize("x64", [False, True])
def test_a_rehearsal_compiles_each_program_once_and_gives_the_real_answer(x64):
    first, second = compiled_on_host(lambda x: jnp.cos(x)), compiled_on_host(lambda x: x + 1)
    runs = []

    @staged
    @rehearsed
    def chain(x):
        runs.append(x)
        return second(first(second(x)))

    with jax.enable_x64(x64):
        x = jax.device_put(GRID)
        check = lambda: close(chain(x), np.cos(GRID + 1) + 1, 1e-6)
        assert (compiles(check), len(runs)) == (2, 2)
        assert (compiles(check), len(runs)) == (0, 3)
