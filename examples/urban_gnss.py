"""Pseudoranges in a city, where reflections add up to 150 m: Gaussian against robust noise.

Each filter learns its noise on the first half of a drive, and is scored on the second. The drive
is Berlin Potsdamer Platz of smartLoc (Reisdorf, Pfeifer, Breßler, Bauer, Weissig and Lange, TU
Chemnitz; CC BY-SA 4.0).
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import estimax as ex
from examples.drives import read

SAGNAC = 7.2921151467e-5 / 299792458  # the Earth's rate over the speed of light
GLONASS = 4
CLEAR = 40  # dB-Hz
COLUMNS = "sat_x", "sat_y", "sat_z", "variance", "cn0", "pseudorange"  # of s, for each satellite

# Q is per second: across the ground, in height, in course, and in the clock and its drift.
START = {"Q": np.array([1e-2, 1e-3, 1e-6, 1e-2, 1e-2]), "R": 1.0}
FILTERS = {
    "Gaussian": {},
    "Gaussian, by signal strength": {"fading": 1.0},
    "Student-t": {"dof": 1.0},
    "one-sided": {"skew": 1.0},
    "one-sided Student-t": {"skew": 1.0, "dof": 4.0},
}


class Car(NamedTuple):
    position: Any  # east, north and up from a first fix
    course: Any  # the heading's cosine and sine, which need no first guess
    clock: Any  # the receiver's offset in metres, and its drift
    glonass: Any  # that system's offset from GPS


def distance(point, satellites):
    spin = satellites[:, 0] * point[1] - satellites[:, 1] * point[0]
    return jnp.linalg.norm(satellites - point, axis=1) + SAGNAC * spin


def load(folder):
    """One record, with a channel for each satellite."""
    t, speed, yaw = read(folder / "odometry.csv", "t", "speed", "yaw_rate")
    names = "t", "satellite", "system", *COLUMNS
    when, satellite, system, *more = read(folder / "pseudoranges.csv", *names)
    _, first, channel = np.unique(satellite, return_index=True, return_inverse=True)
    y, s = np.full((len(t), len(first)), np.nan), np.ones((len(t), len(first), len(more)))
    y[np.searchsorted(t, when), channel] = more[-1]
    s[np.searchsorted(t, when), channel] = np.transpose(more)
    seen = np.isfinite(y[0])
    ranges = lambda p: distance(p[:3], s[0, seen, :3]) + p[3]
    fix = ex.nonlinear_least_squares(ranges, y[0, seen], np.zeros(4)).value
    up = fix[:3] / np.linalg.norm(fix[:3])
    east = np.array([-up[1], up[0], 0]) / np.hypot(*up[:2])
    axes = np.array([east, np.cross(up, east), up])
    truth = (read(folder / "truth.csv", "x", "y", "z").T - fix[:3]) @ axes.T
    rows = {
        "y": y,
        "s": s.reshape(len(t), -1),
        "u": np.c_[np.diff(t, append=t[-1]), speed, yaw],
        "truth": truth,
    }
    return rows, {"fix": fix, "axes": axes, "glonass": system[first] == GLONASS}


def move(x, u):
    dt, speed, yaw = u
    course = x.course * jnp.cos(yaw * dt) + jnp.array([-x.course[1], x.course[0]]) * jnp.sin(
        yaw * dt
    )
    position = x.position.at[:2].add(speed * dt * (x.course + course) / 2)
    return Car(position, course, x.clock.at[0].add(dt * x.clock[1]), x.glonass)


def by_formula(p, stated, strength, excess):
    scale = p["R"] * stated * jnp.exp(p.get("fading", 0) * (CLEAR - strength) / 10)
    # A reflection only ever lengthens a range, so a long one is the more suspect.
    return scale + p.get("skew", 0) * jnp.maximum(excess, 0) ** 2


def model(p, record, variances=by_formula):
    def sense(x, s):
        point = record["fix"][:3] + x.position @ record["axes"]
        return (
            distance(point, s.reshape(-1, len(COLUMNS))[:, :3])
            + x.clock[0]
            + x.glonass * record["glonass"]
        )

    def noise(x, s):
        stated, strength, pseudorange = s.reshape(-1, len(COLUMNS))[:, 3:].T
        return variances(p, stated, strength, pseudorange - sense(x, s))

    return ex.NonlinearStateSpace(
        move,
        sense,
        Q=lambda x, u: u[0] * jnp.append(p["Q"][np.array([0, 0, 1, 2, 2, 3, 4])], 0),
        R=noise,
        m0=Car(np.zeros(3), np.zeros(2), record["fix"][3] * np.array([1, 0]), 0.0),
        P0=[1e4, 1e4, 1e4, 0.5, 0.5, 1e4, 1e4, 100],
        u=record["u"],
        s=record["s"],
        dof=p.get("dof"),
    )


def squared_error(result, record):
    return ((result.mean.position - record["truth"]) ** 2).sum(1)


def halves(folder):
    """The whole drive, and its first half."""
    rows, constants = load(folder)
    return rows | constants, {name: x[: len(x) // 2] for name, x in rows.items()} | constants


def main(folder, filters=tuple(FILTERS)):
    drive, first_half = halves(folder)
    half = len(first_half["y"])
    print(f"{'3-D RMS error, m':30}{'first half':>12}{'second half':>13}")
    scores = {}
    for name in filters:
        start = jax.tree.map(ex.Positive, START | FILTERS[name])
        tuned = ex.kalman.tune(model, first_half, start, loss=squared_error, epochs=30).check()
        result = ex.kalman.filter(model(tuned.value, drive), drive["y"]).check()
        error = squared_error(result, drive)
        scores[name] = error[half:].mean() ** 0.5
        print(f"{name:30}{error[:half].mean() ** 0.5:12.1f}{scores[name]:13.1f}", flush=True)
    return scores


def folder_argument(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help="with pseudoranges, odometry and truth")
    return parser.parse_args().folder


if __name__ == "__main__":
    main(folder_argument(__doc__))
