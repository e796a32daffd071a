"""Inputs that a release got wrong, each called in JAX's default float32, in three ways."""

import warnings

import jax
import numpy as np
import pytest

import estimax as ex
from tests.helpers import slow


def _bare(function, x):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is not ok", ex.EstimationWarning)
        return function(x)


def _under_vmap(function, x):
    pair = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), x)
    return jax.tree.map(lambda leaf: leaf[1], jax.vmap(function)(pair))


def _under_jit(function, x):
    return jax.jit(function)(x)


_under_jit.traced = _under_vmap.traced = True
WAYS = {"bare": _bare, "jit": _under_jit, "vmap": _under_vmap}


@pytest.fixture(autouse=True)
def default_precision(float32):
    pass


@pytest.fixture(params=[pytest.param(way, marks=slow) for way in WAYS])
def call(request):
    """call(function, x) is function(x): bare, under `jit` or under `vmap`."""
    return WAYS[request.param]
