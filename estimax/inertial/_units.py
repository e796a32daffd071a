"""Warnings of an IMU's data that are in the wrong units."""

import numpy as np

from estimax._checks.warning import warn

_GRAVITY = 9.81
_PLAUSIBLE_GRAVITY = 0.4, 8.0  # the median acceleration in g, from a hop to an aerobatic flight
_FASTEST_GYRO = 70.0  # rad/s: 4,000°/s, the range of the widest MEMS gyros
# A gyro is not in rad/s if it claims to swing gravity or the field at more than a vehicle's turn
# could hide, and many times faster than they are seen to swing.
_BRISK, _EXCESS = 2.0, 10
_WINDOW = 0.1  # s, over which noise is averaged away


@np.errstate(all="ignore")
def warn_of_units(gyr: np.ndarray, acc: np.ndarray, mag: np.ndarray | None, dt: np.ndarray) -> None:
    strength, (low, high) = np.linalg.norm(acc, axis=1), _PLAUSIBLE_GRAVITY
    usual = np.median(strength[strength > 0]) if (strength > 0).any() else _GRAVITY
    if not low < usual / _GRAVITY < high:
        guess = ", which looks like g" if 0.5 < usual < 2 else ""
        warn(f"acc is typically {usual:.3g} long{guess}; expected m/s² with gravity, about 9.8.")
    peak, step = np.abs(np.nan_to_num(gyr)).max(), float(np.median(dt)) if dt.size else 0
    fixed = [x for x in (acc, mag) if x is not None and step > 0]
    if peak > _FASTEST_GYRO or any(_overstates(gyr, x, step) for x in fixed):
        warn(f"gyr, which reaches {peak:.3g}, looks like degrees per second; expected rad/s.")


def _overstates(gyr: np.ndarray, vector: np.ndarray, step: float) -> bool:
    """Whether the gyro claims a swing that a vector, fixed in the world, did not make."""
    width = max(round(_WINDOW / step), 1)
    if (count := len(gyr) // width) < 2:
        return False
    windows = lambda x: np.nan_to_num(x[: count * width]).reshape(count, width, 3).mean(1)
    rate, direction = windows(gyr), windows(vector)
    direction = direction / np.linalg.norm(direction, axis=1, keepdims=True)
    claimed = np.linalg.norm(np.cross(rate, direction), axis=1)[1:]
    seen = np.linalg.norm(np.diff(direction, axis=0), axis=1) / (width * step)
    known = np.isfinite(seen)
    return bool(claimed[known].sum() > max(_EXCESS * seen[known].sum(), _BRISK * known.sum()))
