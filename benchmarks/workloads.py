"""What several benchmarks share: a tracking problem, and the folder of reference data."""

import os
from pathlib import Path

import numpy as np

import estimax as ex

DATA = Path(os.environ.get("ESTIMAX_DATA", Path(__file__).parents[2] / "shared" / "data"))


def tracking(steps, per_step=False):
    """F, H, Q, R and data for a constant-velocity model with 4 states and 2 channels."""
    rng = np.random.default_rng(0)
    R = np.eye(2) * (rng.uniform(0.5, 2, (steps, 1, 1)) if per_step else 1)
    return (
        np.eye(4) + 0.1 * np.eye(4, k=2),
        np.eye(2, 4),
        0.1 * np.eye(4),
        R,
        rng.normal(size=(steps, 2)),
    )


def model_of(F, H, Q, R):
    return ex.StateSpace(F, H, Q, R, P0=np.eye(len(F)))


def likelihood(F, H, Q, R, y):
    return ex.kalman.log_likelihood(model_of(F, H, Q, R), y)
