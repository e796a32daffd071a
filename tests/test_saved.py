"""Files saved by a released version still open. Never regenerate them: add a migration instead."""

import pickle
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import estimax as ex
from tests.helpers import close

SAVED = Path(__file__).parent / "saved" / "format-1.eqx"
Y = np.array([1.0, 3, 2, 5, 4, 8])


def objects():
    """A noise fit with its model, a filter's state, a least-squares fit and an RLS state."""
    fit = ex.kalman.learn_noise(ex.StateSpace(1.0, 1.0, 0.0, 1.0), Y, Q="fixed")
    state = ex.kalman.update(fit.model, ex.kalman.initial(fit.model), 7.0)
    recursive = ex.linear.rls_update(ex.linear.rls_initial(1), np.ones((6, 1)), Y)
    return fit, state, ex.least_squares(np.ones(6), Y), recursive


def test_format_1():
    fit, state, line, recursive = eqx.tree_deserialise_leaves(SAVED, eqx.filter_eval_shape(objects))
    variance = Y.var(ddof=1)
    close(
        (fit.value["R"], fit.model.R, state.mean, state.cov),
        ([[variance]], [variance], [7], [[variance]]),
    )
    close(
        (line.value, line.cov, recursive.mean, recursive.cov),
        ([Y.mean()], [[variance / 6]], [Y.mean()], [[1 / 6]]),
    )
    assert fit.ok and state.ok and line.ok and recursive.ok


def test_pickles_of_format_1():
    """Each entry is a pickle of its own, so that a failure names its class."""
    old = {
        k: pickle.loads(x)
        for k, x in pickle.loads(SAVED.with_suffix(".pickle").read_bytes()).items()
    }
    fit, state, _, recursive = objects()
    assert jax.tree.structure(old["fit"]) == jax.tree.structure(fit)
    close(tuple(jax.tree.leaves(old["state"])), jax.tree.leaves(state))
    close(old["filtered"].mean, ex.kalman.filter(old["fit"].model, Y).mean)
    close(ex.kalman.update(fit.model, old["state"], 9.0).mean, [8])
    close(ex.linear.rls_update(old["recursive"], [1], 5).mean, (recursive.mean * 6 + 5) / 7)
    close(old["efficiency"].estimator([1, 2, 6]), 3)
