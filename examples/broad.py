"""The BROAD trials: an IMU with optical truth.

D. Laidig, M. Caruso, A. Cereatti and T. Seel, "BROAD: A Benchmark for Robust Inertial Orientation
Estimation", Data 6(7):72, 2021. CC BY 4.0. Each trial is a folder of three CSV files.
"""

import numpy as np

from examples.drives import read

DT = 0.0035


def load(folder):
    """Records by name. `truth` is NaN but in the rows that are scored."""
    trials = {path.parent.name: trial(path.parent) for path in sorted(folder.glob("*/truth.csv"))}
    if not trials:
        raise SystemExit(f"{folder}: expected a folder for each trial, with truth.csv in it")
    return trials


def trial(folder):
    axes = lambda file, name: read(folder / file, *(f"{name}_{axis}" for axis in "xyz")).T
    *truth, moving = read(folder / "truth.csv", "q_w", "q_x", "q_y", "q_z", "movement", gaps=True)
    return {
        "gyr": axes("inertial.csv", "gyr"),
        "acc": axes("inertial.csv", "acc"),
        "mag": axes("magnetic.csv", "mag"),
        "truth": np.where(moving == 1, truth, np.nan).T,
    }


def total_rmse(quaternion, truth):
    """The benchmark's own score, in degrees."""
    quaternion, truth = (
        x / np.linalg.norm(x, axis=1)[:, None] for x in (np.array(quaternion, float), truth)
    )
    angle = 2 * np.arccos(np.minimum(np.abs((quaternion * truth).sum(1)), 1))
    return np.degrees(np.sqrt(np.nanmean(angle**2)))
