"""Running signs of rest, shaking and magnetic disturbance, which set the attitude filter's noise.

None depends on the filter's own state, so a filter that has gone wrong cannot talk itself out of
the readings that would put it right. The ideas of a reference field and of a vertical found in
the gyro's frame are those of VQF (Laidig and Seel, 2023).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxlie import SO3

from estimax._types import Scalar, Vector
from estimax.inertial._blocks import Block, length, ratio

# Time constants, s.
_VERTICAL = 1.0  # of each of two stages, which average a hand's movements away
UP_LAG = 2 * _VERTICAL  # so a gyro's bias turns `Signs.up` by this many seconds' worth
_REST, _SHAKING = 0.7, 10.0
_FIELD, _UPSET = 0.5, 5.0
_FIRST_LOOK, _REFERENCE, _NEW_FIELD = 6.0, 30.0, 3.0
_SETTLING = 0.5  # of the doubt after the start or a gap, while the linearisation is poor

_FIRST_DOUBT = 0.1  # rad²; the first sample may have been taken in motion
_SLIGHT_DOUBT = 1e-4
_SAME_FIELD = 0.03  # a change, in log strength and in dip, that is no disturbance
# A field that differs by `_OTHER_FIELD` becomes the reference once it has held, to a `_STEADY`
# share of that difference, for `_TENURE` seconds of turning, which a magnet on the sensor cannot.
# Each second in which it does not hold forfeits several.
_OTHER_FIELD, _STEADY, _TENURE, _FORFEIT = 0.1, 0.4, 15.0, 2.0
_LEAST_TENURE = 4.0  # against a reference that has never held for longer
_TURNING = 0.3  # rad/s


class Signs(NamedTuple):
    """What the filter reads."""

    doubt: Scalar  # a variance of the rotation, which fades
    rate: Vector  # the recent mean rate, and the mean square about it
    wobble: Scalar
    shaking: Scalar  # the mean square acceleration
    upset: Vector  # see `Tuning.mag_upset` and `Tuning.mag_recent`
    recent: Vector
    renewed: Scalar  # one where another field has taken the place of the reference
    rival: Scalar  # the chance that another field is the Earth's, by how long each has held
    up: Vector  # the recent mean specific force, in the sensor's frame


class _Memory(NamedTuple):
    signs: Signs
    age: Vector  # for how long the gyro, accelerometer and magnetometer have been read
    rough_up: Vector  # these two are in the sensor's frame
    mag: Vector
    reference: Vector  # the undisturbed field's log strength and dip
    candidate: Vector  # the same of late, and for how long it has stood apart:
    tenure: Vector  # while turning, and at all
    proven: Scalar  # for how long the field has matched a reference


def _apart(a: Vector, b: Vector) -> Scalar:
    return ((a - b) ** 2).sum()


def _likeness(square: Scalar) -> Scalar:
    return 1 / (1 + jnp.minimum(square / _SAME_FIELD**2, 1e6) ** 2)


def _watch(old: _Memory, block: Block) -> tuple[_Memory, Signs]:
    times = jnp.stack([block.gyr_time, block.acc_time, block.mag_time])
    # After an unseen turn the old vertical is no guide, so its mean starts again.
    kept = 1 / (1 + block.unseen / _SLIGHT_DOUBT)
    age, was = old.age.at[1].multiply(kept) + times, old.signs
    gyr, acc, mag = range(3)

    def follow(mean: Array, value: Array, sensor: int, constant: float, share: Array = 1) -> Array:  # type: ignore[assignment]
        """A plain mean until `constant` seconds have passed, and then an exponential one."""
        gain = ratio(times[sensor], jnp.minimum(age[sensor], constant + times[sensor]))
        return mean + share * gain * (value - mean)

    along = SO3(block.turn).inverse().apply
    rough_up = follow(along(old.rough_up), block.acc, acc, _VERTICAL)
    up = follow(along(was.up), rough_up, acc, _VERTICAL)
    shaking = follow(was.shaking, ((block.acc - up) ** 2).sum(), acc, _SHAKING)
    rate = follow(was.rate, block.rate, gyr, _REST)
    wobble = follow(was.wobble, ((block.rate - rate) ** 2).sum(), gyr, _REST)
    doubt = was.doubt * jnp.exp(-jnp.minimum(*times[:2]) / _SETTLING) + block.unseen

    seen = jnp.where(block.mag_time > 0, block.mag, 1)
    level = length(jnp.cross(seen, up)) + (length(up) == 0)
    field = jnp.stack([jnp.log(length(seen)), jnp.arctan2((seen * up).sum(), level)])
    smooth = follow(along(old.mag), seen, mag, _FIELD)
    candidate = follow(old.candidate, field, mag, _NEW_FIELD)
    familiar = _likeness(_apart(field, old.reference))
    reference = follow(old.reference, field, mag, _REFERENCE, familiar)
    reference = jnp.where(
        age[mag] < _FIRST_LOOK, follow(old.reference, field, mag, _VERTICAL), reference
    )
    novelty = _apart(candidate, reference)
    steady = (novelty > _OTHER_FIELD**2) & (_apart(field, candidate) < _STEADY**2 * novelty)
    credit = jnp.where(steady, jnp.append(block.rate_square > _TURNING**2, True), -_FORFEIT)
    tenure = jnp.clip(old.tenure + credit * block.mag_time, 0, _TENURE)
    proven = old.proven + familiar * block.mag_time * (age[mag] > _FIRST_LOOK)
    needed = jnp.clip(proven, _LEAST_TENURE, _TENURE)
    renewed = tenure[0] >= needed
    reference, tenure = jnp.where(renewed, candidate, reference), jnp.where(renewed, 0, tenure)
    upset = jnp.append((field - reference) ** 2, ((seen - smooth) ** 2).sum() / (seen**2).sum())

    # What a doubtful rotation could explain is not held against the field.
    recent = follow(was.recent, upset, mag, _UPSET, 1 / (1 + (doubt / _SLIGHT_DOUBT) ** 2))
    recent = jnp.where(renewed, 0, recent)
    rival = tenure[1] / (tenure[1] + needed)
    signs = Signs(doubt, rate, wobble, shaking, upset, recent, renewed.astype(up.dtype), rival, up)
    return _Memory(signs, age, rough_up, smooth, reference, candidate, tenure, proven), signs


def monitored(blocks: Block) -> Signs:
    """The signs at the end of each block."""
    zero, two, three = (jnp.zeros(shape, blocks.time.dtype) for shape in ((), 2, 3))
    signs = Signs(zero + _FIRST_DOUBT, three, zero, zero, three, three, zero, zero, three)
    return lax.scan(_watch, _Memory(signs, three, three, three, two, two, two, zero), blocks)[1]
