"""Files saved by a released version still open. Never regenerate them: add a migration instead."""

from pathlib import Path

import equinox as eqx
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
