"""`inertial.attitude` beside the `vqf` package, which is C++. Their answers differ by design."""

import jax
import numpy as np
from scipy.spatial.transform import Rotation

import estimax as ex
from benchmarks.harness import Contender, Row, compiled

DT, SAMPLES, LANES = 0.0035, 50_000, 32
AGREEMENT = 0.05  # rad, RMS


def _record(seed):
    rng, t = np.random.default_rng(seed), np.arange(SAMPLES + 1) * DT
    pose = Rotation.from_rotvec(np.sin(np.outer(np.maximum(t - 10, 0), rng.uniform(0.5, 2, 3))))
    gyr, noise = (pose[:-1].inv() * pose[1:]).as_rotvec() / DT, rng.normal(size=(3, SAMPLES, 3))
    acc, mag = (pose[1:].inv().apply(x) for x in ([0, 0, 9.81], [0, 20, -40]))
    return gyr + 0.002 * noise[0], acc + 0.05 * noise[1], mag + 0.5 * noise[2]


def _ours(gyr, acc, mag):
    return ex.inertial.attitude(gyr, acc, mag, dt=DT)


def _theirs(*record):
    from vqf import VQF

    return VQF(DT).updateBatch(*map(np.ascontiguousarray, record))["quat9D"]


def _apart(ours, theirs):
    cosines = np.abs((np.asarray(ours.quaternion) * theirs).sum(-1))
    return np.sqrt(np.mean((2 * np.arccos(np.minimum(cosines, 1))) ** 2))


def _row(title, ours, theirs, data):
    mine = compiled("estimax", ours, *data)
    return Row(title, [mine, Contender("vqf", theirs, tolerance=AGREEMENT)], {}, _apart)


def attitude():
    record = _record(0)
    return _row("attitude, 50,000 samples", _ours, lambda: _theirs(*record), record)


def attitudes():
    records = [_record(seed) for seed in range(LANES)]
    theirs = lambda: np.stack([_theirs(*record) for record in records])
    return _row(f"the same, {LANES} records", jax.vmap(_ours), theirs, np.swapaxes(records, 0, 1))
