"""The attitude filter's arguments and result. The filter itself is in `_model`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from estimax._checks.arrays import (
    all_finite,
    as_count,
    as_data,
    as_duration,
    checked,
    expect,
    expect_shape,
    first_position,
    has_infinity,
)
from estimax._checks.warning import warn
from estimax._jax.lanes import divisible
from estimax._jax.namespace import xp
from estimax._jax.padding import pad, room_for, rows_of
from estimax._jax.programs import compiled, compiled_on_host, staged
from estimax._jax.residence import is_found, sample_of
from estimax._jax.trees import cast, common_dtype, is_traced
from estimax._types import Data
from estimax.inertial._tuning import Tuning
from estimax.inertial._units import warn_of_units
from estimax.kalman._kinds.space import Space, for_jaxlie
from estimax.results._precision import precisely
from estimax.results._result import Result, std_of, void_unless
from estimax.results._status import Status, first_failure
from estimax.results._table import Table

_LONGEST_STEP = 1.0  # s


def _jaxlie() -> Any:
    """It is optional, and may be installed beside a JAX that it cannot work with."""
    try:
        import jaxlie
    except ImportError as error:
        raise ImportError(
            f"attitude needs jaxlie, which cannot be imported with JAX {jax.__version__}: {error}. "
            'Install the "lie" extra, which also picks a JAX that suits it.',
            name="jaxlie",
        ) from error
    return jaxlie


class Attitude(Result):
    """A sensor's orientation, given its samples so far.

    Attributes:
        quaternion: (T, 4), scalar first, from the sensor to east-north-up. North is magnetic; with
            no magnetometer, the first sample has no yaw.
        bias: (T, 3) of the gyro, rad/s.
        cov: (T, 6, 6) of the rotation's error, in radians about the sensor's axes, and the bias's.
            It widens when the readings belie the filter's model. Until the accelerometer is first
            read, the rotation's variance is infinite.
    """

    quaternion: Float[Array, "T 4"]
    bias: Float[Array, "T 3"]
    cov: Float[Array, "T 6 6"]

    @precisely
    def error(self, reference: Data) -> Float[Array, "T 3"]:
        """The rotation vector, about the sensor's axes, to these (T, 4) quaternions. Its length is
        the angle between them. A row of the reference that has NaN gives NaN."""
        SO3 = _jaxlie().SO3
        given = SO3(checked("reference", reference, missing=True))
        given = Space.of(SO3(self.quaternion)).checked("reference", given, missing=True)
        return _error(self.quaternion, given.wxyz)

    def _table(self) -> Table:
        q, std = np.asarray(self.quaternion), np.degrees(std_of(self.cov)[..., :3])
        columns = dict(zip("wxyz", np.moveaxis(q, -1, 0), strict=True))
        columns["std, degrees"] = np.linalg.norm(std, axis=-1)
        return Table(self._rows({"sample": range(q.shape[-2])}, **columns), {})


@compiled
def _error(estimate: Array, reference: Array) -> Array:
    SO3 = _jaxlie().SO3
    known = jnp.isfinite(reference).all(-1, keepdims=True)
    with for_jaxlie():
        truth = SO3(jnp.where(known, reference.astype(estimate.dtype), estimate))
        return jnp.where(known, (SO3(estimate).inverse() @ truth).log(), jnp.nan)


@precisely
def attitude(
    gyr: Data,
    acc: Data,
    mag: Data = None,
    *,
    dt: Data,
    tuning: Tuning | None = None,
    stride: int = 16,
) -> Attitude:
    """Orientation and gyro bias from an IMU. Row t uses the samples up to t. It needs jaxlie.

    An extended Kalman filter also learns the gyro's scale and alignment and the magnetometer's lag
    as it goes, and sets the magnetometer aside while the field is disturbed. It takes the sensor's
    velocity to stay small, as in a hand or on a body; a vehicle's long accelerations tilt it.

    Args:
        gyr: (T, 3) rad/s. NaN marks a missing sample, here and below, and gaps are bridged.
        acc: (T, 3) specific force in m/s²: about +9.8 on the axis that points up.
        mag: (T, 3) in any unit, calibrated, and on the same axes.
        dt: The seconds between samples: a number, or (T - 1,), or (T,) with each sample's own.
        tuning: The noise; `Tuning()` by default.
        stride: Samples for each step of the filter. The gyro is integrated at its full rate.

    >>> gyr, acc = np.tile([0, 0, np.pi / 2], (101, 1)), np.tile([0, 0, 9.81], (101, 1))
    >>> print(abs(ex.inertial.attitude(gyr, acc, dt=0.01).quaternion[-1]).round(2))
    [0.71 0.   0.   0.71]
    """
    _jaxlie()
    gyr, acc = as_data("gyr", gyr), as_data("acc", acc)
    if gyr.ndim != 2 or gyr.shape[1] != 3:
        raise ValueError(f"gyr has shape {gyr.shape}; expected (T, 3). For a batch, use jax.vmap.")
    mag = None if mag is None else as_data("mag", mag)
    for name, x in (("acc", acc), ("mag", gyr if mag is None else mag)):
        expect_shape(name, x, gyr.shape, why=", like gyr. To line sensors up, use kalman.merge")
    dt, tuning = _as_intervals(dt, len(gyr)), _as_tuning(Tuning() if tuning is None else tuning)
    if not is_traced(data := (gyr, acc, mag, dt)):
        samples = jax.tree.map(lambda x: sample_of(x).astype(float), data)
        rows = min(map(len, jax.tree.leaves(samples[:3])))
        warn_of_units(*jax.tree.map(lambda x: x[:rows] if x.ndim else x, samples))
    return _attitude(gyr, acc, mag, dt, tuning, as_count("stride", stride))


def _as_intervals(dt: Data, rows: int) -> Any:
    dt = as_duration("dt", dt)
    expect_shape("dt", dt, (), (rows - 1,), (rows,))
    if is_traced(dt) or not np.size(dt):
        return dt
    if is_found(lambda x: (x < 0).any() | ~x.any(), dt):
        bad = np.asarray(dt) < 0
        fault = f"negative{first_position(bad)}" if bad.any() else "zero"
        raise ValueError(
            f"dt is {fault}; expected the seconds between time stamps that are in order."
        )
    if (usual := np.median(sample_of(dt))) >= _LONGEST_STEP:
        warn(f"dt is typically {usual:g}; expected seconds between samples, not a rate or stamps.")
    return dt


def _as_tuning(tuning: Tuning) -> Tuning:
    expect("tuning", tuning, Tuning, "an inertial.Tuning, such as the .value of kalman.tune")
    values = {}
    for name, given in tuning._asdict().items():
        values[name] = x = checked(f"tuning.{name}", given)
        expect_shape(f"tuning.{name}", x, (), np.shape(Tuning._field_defaults[name]))
        if name != "latency" and not is_traced(x) and (np.asarray(x) < 0).any():
            raise ValueError(f"tuning.{name} is negative; expected a variance.")
    return Tuning(**values)


@staged
@divisible()
def _attitude(gyr: Array, acc: Array, mag: Any, dt: Array, tuning: Tuning, stride: int) -> Attitude:
    rows, dtype = len(gyr), common_dtype(gyr, acc, mag)
    gyr, acc, mag, dt, tuning = cast((gyr, acc, mag, dt, tuning), dtype)
    if dt.shape == (rows - 1,):
        dt = xp.concatenate([dt[:1] if rows > 1 else xp.ones(1, dtype), dt])
    data = gyr, acc, mag
    dt = xp.broadcast_to(dt, (rows,))
    invalid = ~(all_finite(dt, tuning) & dt.any())
    for x in jax.tree.leaves(data):
        invalid |= has_infinity(x)
    for x in jax.tree.leaves((dt, tuning._replace(latency=None))):
        invalid |= (x < 0).any()
    size = room_for(rows, 9)  # samples of no length change nothing
    data, dt = jax.tree.map(lambda x: pad(x, size, np.nan), data), pad(dt, size, 0)
    found = _filtered(*data, xp.where(invalid, 1, dt), tuning, stride)  # type: ignore[call-arg]
    quaternion, bias, cov = void_unless(~invalid, rows_of(found, 0, rows))
    # No state is large beside its error, so rounding cannot make the result inaccurate.
    finite = all_finite(quaternion, bias, cov[-1])
    unread = ~xp.isfinite(gyr).all(1).any() | xp.isinf(cov[-1]).any()
    status = first_failure(
        (invalid, Status.INVALID_INPUT), (unread, Status.NO_DATA), (~finite, Status.NON_FINITE)
    )
    return Attitude(status, quaternion, bias, cov)


@compiled_on_host
def _filtered(gyr: Array, acc: Array, mag: Any, dt: Array, tuning: Tuning, stride: int) -> Any:
    from estimax.inertial._blocks import bridged
    from estimax.inertial._model import estimates

    with for_jaxlie():
        samples = bridged(gyr, acc, jnp.zeros_like(acc) if mag is None else mag, dt)
        quaternion, bias, cov = estimates(samples, tuning, stride, mag is not None)
        begun, unknown = samples.begun[:, None], jnp.diag(jnp.where(jnp.arange(6) < 3, jnp.inf, 0))
        found = (
            jnp.where(begun, quaternion, jnp.eye(1, 4)),
            bias,
            jnp.where(begun[..., None], cov, unknown + cov * (jnp.arange(6) >= 3)),
        )
    return cast(found, gyr.dtype)
