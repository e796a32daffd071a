"""Learn the defaults of `inertial.attitude` on BROAD trials, or cross-validate that learning.

The data are by Laidig, Caruso, Cereatti and Seel (CC BY 4.0); see `examples/broad.py`.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

import estimax as ex
from examples import broad

# Orders of magnitude. The defaults cannot be the start, since they have seen every trial.
START = ex.inertial.Tuning(
    gyr=1e-8,  # measured at rest, like `acc`; neither is learnt
    gyr_turning=1e-7,
    bias=1e-9,
    calibration=1e-5,
    rest=1e-7,
    acc=7e-6,
    speed=1e-2,
    speed_shaken=1e-3,
    mag=1e-3,
    mag_upset=np.ones(3),
    mag_recent=np.ones(3),
    latency=1e-3,
)
HONESTY = 0.1  # degrees of error that are worth a variance that is off by a factor of e
FOLDS = 4


def run(tuning, record):
    sensors = record["gyr"], record["acc"], record["mag"]
    return ex.inertial.attitude(*sensors, dt=broad.DT, tuning=tuning)


def loss(result, record):
    """The RMS error in degrees. That alone would leave the scale of `cov` to chance."""
    square = (result.error(record["truth"]) ** 2).sum(1)
    claimed = jnp.trace(result.cov[:, :3, :3], axis1=1, axis2=2)
    overconfidence = jnp.log(jnp.nanmean(square / claimed))
    return jnp.degrees(jnp.sqrt(jnp.nanmean(square))) + HONESTY * overconfidence**2


def indoors(record, seed):
    """A copy in which the field wanders by up to some µT once the sensor moves, as it does in a
    building. The trials have magnets alone, which are far easier to notice."""
    rng, rows = np.random.default_rng(seed), len(record["mag"])
    wander = ndimage.gaussian_filter1d(rng.normal(size=(rows, 3)), 3 / broad.DT, axis=0)
    moving = np.cumsum(np.isfinite(record["truth"][:, 0]))
    wander *= np.minimum(moving * broad.DT / 10, 1)[:, None] * 2 * (1 + seed) / wander.std()
    pose = Rotation.from_quat(np.roll(run(START, record).quaternion, -1, 1))
    return record | {"mag": record["mag"] + pose.inv().apply(wander)}


def learn(records, epochs):
    scored = lambda record: np.flatnonzero(np.isfinite(record["truth"][:, 0]))[-1] + 1
    records = [{name: x[: scored(record)] for name, x in record.items()} for record in records]
    records += [indoors(record, seed) for seed, record in enumerate(records[:2])]
    start = jax.tree.map(ex.Positive, START)
    start = start._replace(gyr=ex.Fixed(START.gyr), acc=ex.Fixed(START.acc))
    batches = {"batch_size": len(records) // 2, "key": jax.random.key(0)}
    return ex.kalman.tune(run, records, start, loss=loss, epochs=epochs, **batches).check().value


def score(tuning, record):
    return broad.total_rmse(run(tuning, record).check().quaternion, record["truth"])


def main(folder, cross_validate=False, epochs=20):
    trials = broad.load(folder)
    if not cross_validate:
        tuning = learn(list(trials.values()), epochs)
        for name, value in tuning._asdict().items():
            print(name, "=", ", ".join(f"{x:.3g}" for x in np.ravel(value)))
        return tuning
    errors = {}
    for fold in range(FOLDS):
        held_out = list(trials)[fold::FOLDS]
        tuning = learn([x for name, x in trials.items() if name not in held_out], epochs)
        for name in held_out:
            errors[name], before = score(tuning, trials[name]), score(START, trials[name])
            print(f"{name:28}{errors[name]:6.3f}°, from {before:.3f}°", flush=True)
    print(f"{'mean':28}{np.mean(list(errors.values())):6.3f}°")
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with a folder for each trial")
    parser.add_argument(
        "--cross-validate", action="store_true", help="score trials that were left out"
    )
    main(**vars(parser.parse_args()))
