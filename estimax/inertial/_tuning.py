"""The noise of the attitude filter."""

from typing import NamedTuple

from estimax._types import Data


class Tuning(NamedTuple):
    """The noise of `attitude`. Each squared density is a variance per second, or times a second.

    The defaults were learnt by `examples/tune_attitude.py` on eight trials of BROAD (Laidig,
    Caruso, Cereatti and Seel, Data 6(7):72, 2021; CC BY 4.0); `gyr` and `acc` were measured there.
    To learn your own, start `kalman.tune` from `jax.tree.map(ex.Positive, Tuning())`.

    Attributes:
        gyr: The gyro's white noise, rad²/s: the square of `allan_deviation`'s `white`.
        gyr_turning: More of the same for each (rad/s)² of rotation.
        bias: The drift of its bias, (rad/s)²/s.
        calibration: The variance of its errors of scale and alignment, before any data.
        rest: How far its mean rate at rest is from its bias, (rad/s)² s.
        acc: The accelerometer's white noise, (m/s)²/s.
        speed: How far the horizontal velocity strays from zero, (m/s)² s.
        speed_shaken: More of the same for each (m/s²)² of recent acceleration.
        mag: The noise of the magnetic heading, rad² s.
        mag_upset: More of the same for the square of each sign of a disturbance: a relative change
            in the field's strength, a change in its dip, and a turn that the gyro did not see.
        mag_recent: The same for the means of those squares over the last few seconds.
        latency: How far the gyro's samples lag their time stamps, s. Results look this far ahead.

    >>> quieter = ex.inertial.Tuning(gyr=1e-9, latency=0)
    >>> quieter.mag == ex.inertial.Tuning().mag
    True
    """

    gyr: Data = 1e-8
    gyr_turning: Data = 5.84e-9
    bias: Data = 2.16e-9
    calibration: Data = 4.76e-6
    rest: Data = 1.69e-7
    acc: Data = 7e-6
    speed: Data = 0.0166
    speed_shaken: Data = 0.00168
    mag: Data = 8.22e-5
    mag_upset: Data = (11.2, 0.927, 0.548)
    mag_recent: Data = (5.37, 4.09, 0.375)
    latency: Data = 0.00236
