"""Fuse GNSS with wheel speed and a gyro, and learn the noise that best bridges GNSS outages.

The noise is learnt on outages in the first half of the drive, and scored on outages in the second.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import estimax as ex
from examples.common import save
from examples.drives import folder_argument, load

OUTAGE, HALF = 10, 30  # seconds
LEARNT_ON, HELD_OUT = (4, 8, 12, 16, 20), (32, 36, 40, 44, 48)  # when each outage begins
HAND_SET = {
    "Q": np.array([0.01, 1e-7, 0.5, 1e-3, 1e-8]),  # per second, with one for east and north
    "R": np.array([0.1, 0.05**2, 0.003**2]),
}


def move(state, dt):
    east, north, heading, speed, yaw, wheel_scale = state
    course = heading + yaw * dt / 2
    east, north = east + speed * dt * jnp.cos(course), north + speed * dt * jnp.sin(course)
    return jnp.array([east, north, heading + yaw * dt, speed, yaw, wheel_scale])


def sense(state):
    east, north, _, speed, yaw, wheel_scale = state
    return jnp.array([east, north, wheel_scale * speed, yaw])


def model(noise, record):
    twice_first = lambda x: jnp.append(x[0], x)
    Q, R = lambda x, dt: dt * twice_first(noise["Q"]), twice_first(noise["R"])
    P0 = [25, 25, 0.01, 1, 0.01, 1e-3]
    return ex.NonlinearStateSpace(move, sense, Q, R, record["m0"], P0, u=record["dt"])


def squared_error(result, record):
    return ((result.mean[:, :2] - record["reference"]) ** 2).sum(1)


def outages(drive, starts, end):
    """The drive up to `end`, once for each outage. Only the outage has a reference."""
    log = ex.kalman.merge({name: drive[name] for name in ("gnss", "speed", "yaw")})
    t, y, dt = (x[log.t < end] for x in (log.t, log.y, log.dt))
    reference = np.transpose(
        [np.interp(t, drive["reference"][0], x) for x in drive["reference"][1].T]
    )
    first, (east, north) = (fixes := drive["gnss"][1])[0], fixes[20] - fixes[0]
    m0 = np.array([*first, np.arctan2(north, east), drive["speed"][1][0], 0, 1])
    for start in starts:
        dark = ((t > start) & (t < start + OUTAGE))[:, None]
        seen = np.where(dark & [True, True, False, False], np.nan, y)
        yield {
            "y": seen,
            "t": t,
            "dt": dt,
            "m0": m0,
            "reference": np.where(dark, reference, np.nan),
        }


def main(folder=None):
    drive = load(folder)
    if "speed" not in drive:
        raise SystemExit(f"{folder} has GNSS fixes only; this example needs the comma2k19 files.")
    records, start = list(outages(drive, LEARNT_ON, HALF)), jax.tree.map(ex.Positive, HAND_SET)
    tuned = ex.kalman.tune(model, records, start, loss=squared_error, epochs=30).check()
    print(tuned, "\nRMS error in each held-out outage, m", sep="\n")
    ax, scores = pyplot.subplots(figsize=(7, 4), layout="constrained")[1], {}
    tests = list(outages(drive, HELD_OUT, np.inf))
    for color, (name, noise) in enumerate({"hand-set": HAND_SET, "learnt": tuned.value}.items()):
        errors = [
            squared_error(ex.kalman.filter(model(noise, x), x["y"]).check(), x) for x in tests
        ]
        scores[name] = np.sqrt(np.nanmean(errors))
        print(f"{name:10}{np.sqrt(np.nanmean(errors, 1)).round(2)}  in all {scores[name]:.2f}")
        ax.plot(tests[0]["t"], np.sqrt(errors).T, f"C{color}")[0].set_label(name)
    ax.set(xlabel="time, s", ylabel="horizontal error in an outage, m")
    ax.legend()
    save(ax, "fusion")
    return scores


if __name__ == "__main__":
    main(folder_argument(__doc__))
