"""Samples gathered into the steps of the attitude filter, with their gaps bridged.

The gyro is integrated at its full rate within each block, along with the result's slopes in the
gyro's errors (Lupton and Sukkarieh, 2012). The filter then needs only one step for each block.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxlie import SO3

from estimax._types import Scalar, Vector

# In a gap the last rate fades over this time, s. The unseen turn is put at that rate plus
# `_UNSEEN_RATE`, rad/s, once the rate has had `_CHANGE_TIME`, s, to change; and at most at 1 rad.
_HOLD_TIME, _UNSEEN_RATE, _CHANGE_TIME = 0.3, 0.5, 0.1
_JUMP = 2  # an interval more than this many times the one before it holds a gap


class Samples(NamedTuple):
    """One row for each sample, with no NaN."""

    rate: Array
    acc: Array
    mag: Array  # in units of the first reading's strength
    turn_time: Array  # for which the rate acts
    time: Array  # that the other sensors' samples stand for
    has_gyr: Array  # one or zero, like the next two
    has_acc: Array
    has_mag: Array
    unseen: Array  # the variance of a turn that the gyro missed
    begun: Array  # whether the accelerometer has been read yet


class Block(NamedTuple):
    """What some samples did, in the sensor's frame at the last of them."""

    turn: Vector  # a quaternion
    slopes: Array  # (3, 3, 4): of the turn, in the entries of `State.errors`
    acc: Vector  # each of these five is a mean
    mag: Vector
    mag_rate: Vector
    rate: Vector
    rate_square: Scalar
    time: Scalar
    gyr_time: Scalar  # the parts of `time` for which each sensor was read
    acc_time: Scalar
    mag_time: Scalar
    unseen: Scalar


def ratio(a: Array, b: Array) -> Array:
    """a / b, or a where b is zero."""
    return a / jnp.where(b > 0, b, 1)


def length(x: Array) -> Array:
    """Along the last axis, with a slope of zero at zero."""
    square = (x * x).sum(-1)
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)


def bridged(gyr: Array, acc: Array, mag: Array, dt: Array) -> Samples:
    """A sample with any NaN is missing, and so is an acceleration or a field that is all zeros."""
    has_gyr = jnp.isfinite(gyr).all(1)
    has_acc, has_mag = (jnp.isfinite(x).all(1) & (x != 0).any(1) for x in (acc, mag))
    begun, rows = jnp.cumsum(has_acc) > 0, jnp.arange(len(dt))
    has_mag &= begun
    gyr, acc, mag = (
        jnp.where(has[:, None], x, 0) for has, x in ((has_gyr, gyr), (has_acc, acc), (has_mag, mag))
    )
    first = mag[jnp.argmax(has_mag)]
    peak = lax.stop_gradient(jnp.abs(first).max())  # so that no square leaves the range
    mag = ratio(ratio(mag, peak), length(ratio(first, peak)))

    moving = begun & jnp.roll(begun, 1) & (rows > 0)
    jump = jnp.where(moving & (rows > 1), jnp.maximum(dt - _JUMP * jnp.roll(dt, 1), 0), 0)
    blind = jnp.where(has_gyr, jump, dt) * moving
    last = lax.cummax(jnp.where(has_gyr, rows, 0))
    age = jnp.where(has_gyr, blind, (total := jnp.cumsum(blind)) - total[last])
    fading = jnp.exp(-(age - blind) / _HOLD_TIME) - jnp.exp(-age / _HOLD_TIME)
    pace = length(gyr[last]) + _UNSEEN_RATE
    missed = lambda age: jnp.minimum(pace * age * age / (age + _CHANGE_TIME), 1) ** 2
    rate = gyr[last]
    half = ((dt - jump) * moving)[:, None] / 2
    # An axis that swings within a sample adds a turn of its own (Savage, 1998).
    coning = jnp.cross(jnp.roll(rate, 1, 0), rate) * half / 6
    return Samples(
        rate=rate + coning,
        acc=acc + jnp.cross(acc, rate) * half,  # from the middle of its interval to the end
        mag=mag,
        turn_time=(dt - blind + _HOLD_TIME * fading) * moving,
        time=(dt - jump) * begun,
        has_gyr=has_gyr.astype(dt.dtype),
        has_acc=has_acc.astype(dt.dtype),
        has_mag=has_mag.astype(dt.dtype),
        unseen=jnp.maximum(missed(age) - missed(age - blind), 0),
        begun=begun,
    )


def in_blocks(samples: Samples, stride: int) -> Samples:
    """(blocks, stride, ...): the first sample alone, and then `stride` at a time. The rest of the
    first block and of the last is samples of no length."""
    count = -(-len(samples.rate) // stride) + 1
    ends = (stride - 1, (count - 1) * stride + 1 - len(samples.rate))
    cut = lambda x: jnp.pad(x, [ends, *[(0, 0)] * (x.ndim - 1)]).reshape(
        count, stride, *x.shape[1:]
    )
    return jax.tree.map(cut, samples)


def turns(start: SO3, rates: Array, times: Array) -> SO3:
    """The rotation after each of these rates has acted for its time."""
    step = lambda now, row: (after := now @ SO3.exp(row), after)
    return lax.scan(step, start, rates * times[:, None])[1]


def summary(samples: Samples) -> Block:
    """Of one block."""
    identity = SO3(jnp.eye(1, 4, dtype=samples.rate.dtype)[0])
    path = turns(identity, samples.rate, samples.turn_time)
    end = SO3(path.wxyz[-1])
    to_end = jax.vmap(lambda now: (end.inverse() @ now).as_matrix())(path)
    turned = lambda x: (to_end * x[:, None]).sum(2)
    on_gyr, on_acc, on_mag = (
        samples.time * x for x in (samples.has_gyr, samples.has_acc, samples.has_mag)
    )
    mean = lambda x, times: ratio((x * times[:, None]).sum(0), times.sum())
    effects = with_bias(samples.rate) * samples.turn_time[:, None]
    return Block(
        turn=end.wxyz,
        slopes=(to_end[..., None] * effects[:, None, None]).sum(0),
        acc=mean(turned(samples.acc), on_acc),
        mag=mean(turned(samples.mag), on_mag),
        mag_rate=mean(turned(jnp.cross(samples.mag, samples.rate)), on_mag),
        rate=mean(samples.rate, on_gyr),
        rate_square=mean(samples.rate**2, on_gyr).sum(),
        time=samples.time.sum(),
        gyr_time=on_gyr.sum(),
        acc_time=on_acc.sum(),
        mag_time=on_mag.sum(),
        unseen=samples.unseen.sum(),
    )


def with_bias(rate: Array) -> Array:
    """What `State.errors` multiplies, to give the correction to a rate."""
    return jnp.concatenate([rate, -jnp.ones_like(rate[..., :1])], -1)
