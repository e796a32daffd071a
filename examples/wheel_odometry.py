"""A wheeled robot on SE(2): noise learnt on one run, against the published tuning on another.

The runs are wifibot 2 and 3 of the UKF-M project (Centre for Robotics, MINES ParisTech; BSD
3-Clause). They have no position sensor, so fixes are simulated from the truth, as they are there.
"""

import argparse
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxlie import SE2, SO2

import estimax as ex
from examples.drives import read

PUBLISHED = np.array([0.15, 0.05, 0.15]) ** 2  # forward and lateral speed, and yaw rate
FIX_EVERY, FIX_STD, HEADING_ERROR = 0.5, 0.1, np.radians(30)


def records(path, seeds):
    """The same run, with other fixes in each."""
    columns = "t", "v_forward", "v_lateral", "yaw_rate", "true_heading", "true_x", "true_y"
    t, *odometry, heading, east, north = read(path, *columns)
    position, fixed = np.c_[east, north], np.diff(t // FIX_EVERY, prepend=t[0] // FIX_EVERY) > 0
    shared = {
        "u": np.c_[np.diff(t), np.transpose(odometry)[:-1]],
        "position": position,
        "heading": heading,
    }
    noise = lambda seed: FIX_STD * np.random.default_rng(seed).normal(size=position.shape)
    return [shared | {"y": np.where(fixed[:, None], position + noise(x), np.nan)} for x in seeds]


def model(Q, record):
    return ex.NonlinearStateSpace(
        lambda pose, u, w: pose @ SE2.exp((u[1:] + w) * u[0]),
        lambda pose: pose.translation(),
        Q=Q,
        R=FIX_STD**2,
        m0=SE2.from_xy_theta(*record["position"][0], record["heading"][0] + HEADING_ERROR),
        P0=[0, 0, HEADING_ERROR**2],
        u=record["u"],
        additive=False,
    )


def squared_errors(result, record):
    """In position and in heading. In their sum, a radian counts as a metre."""
    turn = (SO2.from_radians(-record["heading"]) @ result.mean.rotation()).as_radians()
    return jnp.stack([((result.mean.translation() - record["position"]) ** 2).sum(1), turn**2], 1)


def main(folder):
    training, test = (
        records(folder / "run2.csv", range(4)),
        records(folder / "run3.csv", range(4, 14)),
    )
    tuned = ex.kalman.tune(model, training, ex.Positive(PUBLISHED), loss=squared_errors, epochs=40)
    print(f"{'on run 3':12}{'position, m':>12}{'heading, °':>12}")
    scores = {}
    for name, Q in {
        "published": PUBLISHED,
        "learnt": tuned.check().value,
    }.items():
        errors = [squared_errors(ex.kalman.filter(model(Q, x), x["y"]).check(), x) for x in test]
        scores[name] = position, heading = np.sqrt(np.mean(errors, (0, 1)))
        print(f"{name:12}{position:12.4f}{np.degrees(heading):12.2f}")
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with run2.csv and run3.csv")
    main(parser.parse_args().folder)
