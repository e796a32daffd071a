"""Fuse GNSS with wheel speed and a gyro in the extended filter, through a 10 s GNSS outage."""

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import estimax as ex
from examples.common import save
from examples.drives import folder_argument, load

OUTAGE = (30.0, 40.0)


def move(state, dt):
    east, north, heading, speed, yaw, wheel_scale = state
    course = heading + yaw * dt / 2
    east, north = east + speed * dt * jnp.cos(course), north + speed * dt * jnp.sin(course)
    return jnp.array([east, north, heading + yaw * dt, speed, yaw, wheel_scale])


def sense(state):
    east, north, _, speed, yaw, wheel_scale = state
    return jnp.array([east, north, wheel_scale * speed, yaw])


def merge(*streams):
    """One row for each time stamp of any sensor, with NaN in the other sensors' channels."""
    columns = [np.reshape(values, (len(t), -1)) for t, values in streams]
    edges = np.cumsum([0] + [block.shape[1] for block in columns])
    rows = [
        np.pad(block, ((0, 0), (edges[i], edges[-1] - edges[i + 1])), constant_values=np.nan)
        for i, block in enumerate(columns)
    ]
    t = np.concatenate([t for t, _ in streams])
    order = np.argsort(t, kind="stable")
    return t[order], np.concatenate(rows)[order]


def main(folder=None):
    drive = load(folder)
    if "speed" not in drive:
        raise SystemExit(f"{folder} has GNSS fixes only; this example needs the comma2k19 files.")
    t_fix, fixes = drive["gnss"]
    dark = lambda t: (t > OUTAGE[0]) & (t < OUTAGE[1])
    fixes = np.where(dark(t_fix)[:, None], np.nan, fixes)
    alone = ex.kalman.learn_noise(
        ex.models.constant_velocity(t_fix, 2), fixes, Q="scale", R="scale"
    )

    t, y = merge((t_fix, fixes), drive["speed"], drive["yaw"])
    dt, course = np.diff(t), fixes[20] - fixes[0]
    model = ex.NonlinearStateSpace(
        move,
        sense,
        Q=dt[:, None, None] * np.diag([0.01, 0.01, 1e-7, 0.5, 1e-3, 1e-8]),  # densities, per second
        R=[0.1, 0.1, 0.05**2, 0.003**2],
        m0=[*fixes[0], np.arctan2(course[1], course[0]), drive["speed"][1][0], 0, 1],
        P0=[25, 25, 0.01, 1, 0.01, 1e-3],
        u=dt,
    )
    tracks = {
        "GNSS only": (t_fix, ex.kalman.filter(alone.model, fixes).mean),
        "GNSS, wheels and gyro": (t, ex.kalman.filter(model, y).check().mean),
    }
    ax, worst = pyplot.subplots(figsize=(7, 4), layout="constrained")[1], []
    print(f"{'error, m':30}{'RMS with fixes':>16}{'RMS in outage':>15}{'worst':>8}")
    for name, (times, mean) in tracks.items():
        reference = np.stack(
            [np.interp(times, drive["reference"][0], axis) for axis in drive["reference"][1].T], 1
        )
        error, settled = np.linalg.norm(mean[:, :2] - reference, axis=1), (times > 2) & (times < 59)
        rms = [np.sqrt(np.mean(error[settled & part] ** 2)) for part in (~dark(times), dark(times))]
        worst.append(error[dark(times)].max())
        print(f"{name:30}{rms[0]:16.2f}{rms[1]:15.2f}{worst[-1]:8.2f}")
        ax.plot(times[settled], error[settled], label=name)
    ax.axvspan(*OUTAGE, color="0.9", zorder=0, label="outage")
    ax.set(xlabel="time, s", ylabel="horizontal error, m")
    ax.legend()
    save(ax, "fusion")
    return worst


if __name__ == "__main__":
    main(folder_argument(__doc__))
