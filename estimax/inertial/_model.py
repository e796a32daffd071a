"""The attitude filter as a `NonlinearStateSpace`. It uses nothing that a user could not.

The gyro turns the rotation, and the accelerometer, turned by that, drives a horizontal velocity.
A tilt leaks gravity into the velocity, so "the velocity stays small" measures the tilt, however
hard the sensor is shaken. At rest the gyro reads its own bias. The magnetometer gives the heading.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxlie import SO3

import estimax as ex
from estimax._types import Matrix, Scalar, Vector
from estimax.inertial._blocks import (
    Block,
    Samples,
    in_blocks,
    length,
    ratio,
    summary,
    turns,
    with_bias,
)
from estimax.inertial._misfit import Misfit, misfits
from estimax.inertial._monitor import UP_LAG, Signs, monitored
from estimax.inertial._tuning import Tuning

# Standard deviations before any data: rad, rad, rad/s, m/s and s.
_TILT, _YAW, _BIAS, _SPEED, _LAG = 0.3, 1e-3, 0.01, 0.3, 0.015
_AT_REST = 0.02  # rad/s; a steady turn slower than this passes for bias
_SHARPNESS, _FAR_FROM_REST = 8, 30.0  # the noise of the rest reading is (rate / _AT_REST)¹⁶, capped
_UNSEEN_SPEED = 1.0  # (m/s)²/s, while the accelerometer is missing
# s for each (m/s²)² of shaking. A steep field magnifies the error of a tilt that is still in doubt.
_TILT_IN_HEADING = 10.0
_DOUBT_RATE = 1.0  # 1/s, at which `Signs.doubt` is added to the rotation's variance
# rad. A filter whose vertical is further than this from the mean specific force, as after the gyro
# has clipped, starts again from that force. The velocity is no guide: it is small upside down too.
_ASTRAY = 0.3  # five times the most that a hand brings about


class State(NamedTuple):
    """The rotation is stored backwards, so that its errors are about the level frame's axes."""

    to_sensor: SO3  # from a level frame
    north: Scalar  # from that frame to east-north-up; apart, since it may be wholly unknown
    errors: Matrix  # (3, 4): the gyro's errors of scale and alignment, then its bias
    velocity: Vector  # horizontal
    lag: Scalar  # of the magnetometer behind the gyro


class Estimates(NamedTuple):
    """For each sample."""

    quaternion: Array
    bias: Array
    cov: Array


def _diagonal(**variances: Any) -> Vector:
    """A variance for each tangent coordinate of a `State`."""
    shapes = State((3,), (), (3, 4), (2,), ())._asdict()  # type: ignore[arg-type]
    return jnp.concatenate([jnp.broadcast_to(variances[k], shapes[k]).ravel() for k in shapes])


def _levelled(acc: Vector) -> SO3:
    """The rotation with no yaw that puts this vector up."""
    upright = length(acc[1:]) == 0
    roll = jnp.arctan2(acc[1], jnp.where(upright, 1, acc[2]))
    pitch = jnp.arctan2(-acc[0], length(acc[1:]) + (length(acc) == 0))
    return SO3.from_rpy_radians(roll, pitch, jnp.zeros_like(roll))


def _turned(x: State, block: Block, signs: Signs) -> tuple[SO3, Scalar]:
    """The rotation to the level frame after a block, and any angle by which it was righted."""
    correction = (block.slopes * x.errors[None]).sum((1, 2))
    rotation = x.to_sensor.inverse() @ SO3(block.turn) @ SO3.exp(correction)
    up = rotation @ signs.up
    off = length(up[:2])
    angle = jnp.arctan2(off, up[2] + (length(up) == 0))
    axis = jnp.stack([ratio(up[1], off) + (off == 0), -ratio(up[0], off), 0])
    astray = (angle > _ASTRAY + UP_LAG * length(x.errors[:, 3])) & (block.acc_time > 0)
    righting = jnp.where(astray, angle, 0)
    return SO3.exp(righting * axis) @ rotation, righting


def state_space(
    blocks: Block, signs: Signs, first_acc: Vector, tuning: Tuning, magnetic: bool
) -> tuple[ex.NonlinearStateSpace, Array]:
    """The model and its observations, with one step for each block."""
    steps = blocks, signs
    rows = jax.vmap(lambda step: ravel_pytree(step)[0])(steps)
    read = ravel_pytree(jax.tree.map(lambda x: x[0], steps))[1]

    def move(x: State, row: Vector) -> State:
        block, signs = read(row)
        rotation, righting = _turned(x, block, signs)
        velocity = jnp.where(righting > 0, 0, x.velocity + (rotation @ block.acc)[:2] * block.time)
        return x._replace(to_sensor=rotation.inverse(), velocity=velocity)

    def process_noise(x: State, row: Vector) -> Vector:
        block, signs = read(row)
        turning = (tuning.gyr + tuning.gyr_turning * block.rate_square) * block.time
        doubt = _DOUBT_RATE * signs.doubt * block.time
        unseen = block.unseen + _turned(x, block, signs)[1] ** 2
        return _diagonal(
            to_sensor=turning + (doubt + unseen) * (jnp.arange(3) < 2),
            north=unseen + doubt * magnetic + signs.renewed,
            errors=tuning.bias * block.time * (jnp.arange(4) == 3)[None],
            velocity=jnp.where(block.acc_time > 0, tuning.acc, _UNSEEN_SPEED) * block.time
            + _UNSEEN_SPEED * unseen,
            lag=0,
        )

    def sense(x: State, row: Vector) -> Vector:
        """The velocity, the rate if at rest, and how far the field points from north."""
        block: Block = read(row)[0]
        east, north, _ = x.to_sensor.inverse() @ (block.mag + x.lag * block.mag_rate)
        heading = jnp.arctan2(east, jnp.where(block.mag_time > 0, north, 1)) - x.north
        return jnp.concatenate([x.velocity, x.errors[:, 3], heading[None]])

    def sensor_noise(x: State, row: Vector) -> Vector:
        block, signs = read(row)
        motion = (((signs.rate - x.errors[:, 3]) ** 2).sum() + signs.wobble) / _AT_REST**2
        motion += ((block.rate - signs.rate) ** 2).sum() / (3 * _AT_REST) ** 2
        upsets = (
            jnp.asarray(tuning.mag_upset) * signs.upset
            + jnp.asarray(tuning.mag_recent) * signs.recent
        )
        densities = _by_channel(
            tuning.speed + tuning.speed_shaken * signs.shaking,
            tuning.rest * (1 + jnp.minimum(motion, _FAR_FROM_REST) ** _SHARPNESS),
            tuning.mag + upsets.sum() + _TILT_IN_HEADING * signs.shaking * signs.doubt,
        )
        return ratio(densities, _by_channel(block.acc_time, block.gyr_time, block.mag_time))

    zero, level = jnp.zeros((), rows.dtype), _levelled(first_acc).inverse()
    m0 = State(level, zero, zero + jnp.zeros((3, 4), rows.dtype), jnp.stack([zero] * 2), zero)
    m0 = m0._replace(north=sense(m0, rows[0])[-1])
    errors = jnp.where(jnp.arange(4) == 3, _BIAS**2, tuning.calibration)[None]
    P0 = _diagonal(
        to_sensor=_TILT**2 * (jnp.arange(3) < 2) + _YAW**2,
        north=jnp.pi**2 * magnetic,
        errors=errors,
        velocity=_SPEED**2,
        lag=_LAG**2,
    )
    y = jnp.pad(blocks.rate, ((0, 0), (2, 1)))
    y = jnp.where(
        jax.vmap(_by_channel)(blocks.acc_time, blocks.gyr_time, blocks.mag_time) > 0, y, jnp.nan
    )
    model = ex.NonlinearStateSpace(
        move,
        sense,
        process_noise,
        sensor_noise,
        m0,
        P0.astype(rows.dtype),
        u=rows[1:],
        s=rows,
        angles=[5],
    )
    return model, y


def _by_channel(velocity: Scalar, rate: Scalar, heading: Scalar) -> Vector:
    return jnp.stack([velocity] * 2 + [rate] * 3 + [heading])


def _between_steps(
    x: State, cov: Matrix, misfit: Misfit, last: Samples, following: Samples, tuning: Tuning
) -> Estimates:
    """From one step of the filter up to the next, by the corrected gyro alone."""
    samples = jax.tree.map(lambda a, b: jnp.concatenate([a[-1:], b[:-1]]), last, following)
    rates = samples.rate + (x.errors[None] * with_bias(samples.rate)[:, None]).sum(2)
    times, unseen = (v.at[0].set(0) for v in (samples.turn_time, samples.unseen))
    to_north = SO3.from_z_radians(x.north)
    path = turns(to_north @ x.to_sensor.inverse(), rates, times)
    path = jax.vmap(lambda now, rate: (now @ SO3.exp(rate * tuning.latency)).normalize())(
        path, rates
    )

    # The errors of the whole rotation, about the world's axes, and of the bias.
    pick = jnp.zeros((6, len(cov)), cov.dtype).at[:3, :3].set(-to_north.as_matrix()).at[2, 3].set(1)
    pick = pick.at[3:, 7:16:4].set(jnp.eye(3, dtype=cov.dtype))
    cov = misfit.widened(pick @ cov @ pick.T)  # `attitude` has asked for full precision

    def in_sensor_frame(now: SO3, gained: Scalar) -> Matrix:
        back = now.as_matrix().T
        turned = lambda x: jnp.concatenate([(back[..., None] * x[None, :3]).sum(1), x[3:]])
        return turned(turned(cov).T) + jnp.diag(gained * (jnp.arange(6) < 3))

    covs = jax.vmap(in_sensor_frame)(path, jnp.cumsum(tuning.gyr * times + unseen))
    return Estimates(path.wxyz, jnp.broadcast_to(x.errors[:, 3], rates.shape), covs)


def estimates(samples: Samples, tuning: Tuning, stride: int, magnetic: bool) -> Estimates:
    """Filter the blocks, and fill in the samples between."""
    cut = in_blocks(samples, stride)
    first_acc = samples.acc[jnp.argmax(samples.begun)]
    signs = monitored(blocks := jax.vmap(summary)(cut))
    result = ex.kalman.filter(*state_space(blocks, signs, first_acc, tuning, magnetic))
    surprises = result.normalized_innovation[:, (0, 1, 5)]
    misfit = misfits(surprises, result.innovation[:, 5], signs.rival, blocks.time)
    steps = jax.tree.map(lambda x: x[:-1], (result.mean, result.cov, misfit, cut))
    steps += (jax.tree.map(lambda x: x[1:], cut),)
    found = jax.vmap(functools.partial(_between_steps, tuning=tuning))(*steps)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(samples.rate)], found)
