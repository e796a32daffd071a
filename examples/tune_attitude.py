"""Learn the defaults of `inertial.attitude` on BROAD trials, or cross-validate that learning.

The data are by Laidig, Caruso, Cereatti and Seel (CC BY 4.0); see `examples/broad.py`.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import estimax as ex
from examples import broad

# Orders of magnitude. The defaults cannot be the start, since they have seen every trial.
START = ex.inertial.Tuning(
    gyr=1e-8,
    gyr_turning=1e-7,
    bias=1e-9,
    calibration=1e-5,
    rest=1e-7,
    acc=1e-5,
    speed=1e-2,
    speed_shaken=1e-3,
    mag=1e-3,
    mag_upset=np.ones(3),
    mag_recent=np.ones(3),
    latency=1e-3,
)
HONESTY = 0.1  # degrees of error that are worth a variance that is off by a factor of e


def run(tuning, record):
    sensors = record["gyr"], record["acc"], record["mag"]
    return ex.inertial.attitude(*sensors, dt=broad.DT, tuning=tuning)


def loss(result, record):
    """The RMS error in degrees. That alone would leave the scale of `cov` to chance."""
    square = (result.error(record["truth"]) ** 2).sum(1)
    claimed = jnp.trace(result.cov[:, :3, :3], axis1=1, axis2=2)
    overconfidence = jnp.log(jnp.nanmean(square / claimed))
    return jnp.degrees(jnp.sqrt(jnp.nanmean(square))) + HONESTY * overconfidence**2


def learn(records, epochs):
    start = jax.tree.map(ex.Positive, START)
    return ex.kalman.tune(run, records, start, loss=loss, epochs=epochs).check().value


def score(tuning, record):
    return broad.total_rmse(run(tuning, record).check().quaternion, record["truth"])


def main(folder, cross_validate=False, epochs=40):
    trials = broad.load(folder)
    if not cross_validate:
        tuning = learn(list(trials.values()), epochs)
        for name, value in tuning._asdict().items():
            print(name, "=", ", ".join(f"{x:.3g}" for x in np.ravel(value)))
        return tuning
    errors = []
    for name, held_out in trials.items():
        tuning = learn([x for x in trials.values() if x is not held_out], epochs)
        errors.append(score(tuning, held_out))
        print(f"{name:28}{errors[-1]:6.3f}°, from {score(START, held_out):.3f}°", flush=True)
    print(f"{'mean':28}{np.mean(errors):6.3f}°")
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with a folder for each trial")
    parser.add_argument("--cross-validate", action="store_true", help="leave out each in turn")
    main(**vars(parser.parse_args()))
