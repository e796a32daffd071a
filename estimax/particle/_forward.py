"""The bootstrap filter (Gordon, Salmond and Smith, 1993). Particles are on the last axis.

Resampling hides from autodiff how the weights, which chose the survivors, depend on the model. So
each survivor keeps a weight of w / stop_gradient(w), which is one and has that derivative
(Ścibior and Wood, 2021). Derivatives of every order then tend to the true ones.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from estimax._jax import loops, scans
from estimax._jax.namespace import xp
from estimax._jax.programs import compiled_on_host
from estimax._linalg.small import matmul, symmetric
from estimax._types import Flag, Integer, Key, Matrix, Scalar, Vector
from estimax.kalman._kinds.linearise import wrap
from estimax.particle._kernels import Kernel, Luck, scored

_RESAMPLE_BELOW = 0.5  # of the particles, in effective sample size (Liu and Chen, 1995)
_COMPARED = 128  # particles that are searched for copies
_REMEMBERED = 0.99
_CHUNK = 256  # rows that a bare call filters at once, if it keeps no particles


class Cloud(NamedTuple):
    points: Matrix
    log_weights: Vector


class Report(NamedTuple):
    """What a step can report. A pass is told which fields to keep, and the others are None."""

    log_likelihood: Any = None
    ess: Any = None
    moments: Any = None
    cloud: Any = None  # once weighed
    parents: Any = None  # of the next step's particles


class _Keys(NamedTuple):
    """A step's own. Each hash is a loop to compile, so they come from one."""

    resampling: Key
    white: Key
    own: Key
    smoothing: Key


def keys_of(key: Key, t: Integer | int) -> _Keys:
    """The first draw takes those of step -1."""
    count = len(_Keys._fields)
    numbers = count * (t + 1) + np.arange(count, dtype=np.int32)
    return _Keys(*jax.vmap(jax.random.fold_in, (None, 0))(key, numbers))


def _luck(keys: _Keys, size: int, count: int, dtype: Any) -> Luck:
    """Drawn in float32, which is quicker, and gives both precisions the same particles."""
    white = jax.random.normal(keys.white, (size, count), jnp.float32).astype(dtype)
    return Luck(jax.random.split(keys.own, count), white)


def each(function: Any, *args: Any) -> Any:
    """Of every particle."""
    return jax.vmap(function, -1, -1)(*args)


def systematic(key: Key, weights: Vector) -> Array:
    """The parents of evenly spaced points (Kitagawa, 1996), by counting instead of searching."""
    count, edges = len(weights), jnp.cumsum(lax.stop_gradient(weights))
    # A new key is itself random bits.
    shift = (jax.random.key_data(key)[0] >> 8).astype(edges.dtype) / 2**24
    born = jnp.ceil(edges[:-1] * (count / edges[-1]) - shift).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[born].add(1, mode="drop"), dtype=jnp.int32)


def moments(kernel: Kernel, points: Matrix, weights: Vector) -> tuple[Vector, Matrix, Any]:
    """The mean, the covariance, and the probability of any modes.

    They are taken about one particle, so that copies of it have no variance at all.
    """
    space, flags, size = kernel.space, None, len(points) - kernel.modes
    if kernel.modes:
        points, flags = points[:size], (points[size:] * weights[None]).sum(1)
    lead = jnp.argmax(weights) if space.curved or kernel.angles else 0
    origin = lax.stop_gradient(points[:, lead])

    def gaps_from(origin: Vector) -> Matrix:
        gap = lambda x: wrap(space.coordinates(origin, x) - space.centre(origin), kernel.angles)
        return each(gap, points)

    average = lambda gaps: (gaps * weights[None]).sum(1)
    if space.curved or kernel.angles:  # the chart should be cut opposite the mean
        origin = space.shifted(origin, average(gaps_from(origin)))
    shift = average(gaps := gaps_from(origin))
    gaps = gaps - shift[:, None]
    cov = symmetric(matmul(gaps * weights[None], gaps.T))
    return space.shifted(origin, shift), cov, flags


def _step(
    given: tuple[Kernel, Key, tuple[str, ...]], cloud: Cloud, row: tuple[Integer, Vector, Any, Any]
) -> tuple[Cloud, Report]:
    (constant, key, keep), (points, before), (t, y, present, fields) = given, cloud, row
    kernel, count, keys = constant.at(fields), len(before), keys_of(key, t)
    logs = before + jnp.where(present, each(lambda x: kernel.weigh(x, y), points), 0)
    peak = lax.stop_gradient(logs.max())
    possible = ~(peak == -jnp.inf)  # if no particle could have given y, it is passed over
    logs = jnp.where(possible, logs - peak, before)
    total = (weights := jnp.exp(logs)).sum()
    weights, logs = weights / total, logs - jnp.log(total)
    ess = lax.stop_gradient(1 / (weights * weights).sum())

    def resampled() -> tuple[Array, Cloud]:
        parents = systematic(keys.resampling, weights)
        return parents, Cloud(points[:, parents], scored(logs[parents]) - np.log(count).item())

    kept = lambda: (jnp.arange(count, dtype=jnp.int32), Cloud(points, logs))
    parents, survivors = loops.cond_in_loop(ess < _RESAMPLE_BELOW * count, resampled, kept)
    luck = _luck(keys, kernel.whites[1], count, points.dtype)
    moved, scores = each(kernel.move, luck, survivors.points)
    offered = Report(
        log_likelihood=lambda: jnp.where(
            present, peak + jnp.log(total), scored(peak + jnp.log(total))
        ),
        ess=lambda: jnp.where(possible, ess, 0),
        moments=lambda: moments(kernel, points, weights),
        cloud=lambda: Cloud(points, logs),
        parents=lambda: parents,
    )
    report = Report(**{name: getattr(offered, name)() for name in keep})
    return Cloud(moved, survivors.log_weights + scores), report


@compiled_on_host
def _first_cloud(kernel: Kernel, key: Key, count: int, like: Scalar) -> Cloud:
    luck = _luck(keys_of(key, -1), kernel.whites[0], count, like.dtype)
    points, scores = each(kernel.first, luck)
    return Cloud(points, scores - np.log(count).item())


class Pass(NamedTuple):
    rows: Report
    first: Cloud
    last: Cloud  # for the step past the data


def run(
    kernel: Kernel,
    y: Array,
    key: Key,
    count: int,
    keep: tuple[str, ...],
    length: Integer | None = None,
) -> Pass:
    """Filter y (T, m), in which NaN is missing. Rows from `length` on report zeros."""
    y = xp.where(xp.isinf(y), xp.nan, y)
    present = ~xp.isnan(y).all(1)
    # A step with no data weighs another's, and drops the result, which keeps NaN out of slopes.
    y = xp.where(present[:, None], y, xp.stop_gradient(y[xp.argmax(present)])[None])
    constant, fields = kernel.over_time(len(y))
    start = constant.at(jax.tree.map(lambda x: x[0], fields))
    first = _first_cloud(start, key, count, xp.zeros((), y.dtype))
    rows = xp.arange(len(y), dtype=xp.int32), y, present, fields
    given, chunk = (constant, key, keep), None if "cloud" in keep else _CHUNK
    last, found = scans.scan(
        _step, given, first, rows, length=length, backward=scans.Reverse.RECOMPUTE, chunk=chunk
    )
    return Pass(found, first, last)


def is_impoverished(kernel: Kernel, found: Pass, fewest: float) -> Flag:
    """Whether a coordinate that remembers its start is down to fewer values than this.

    One that gains no noise, such as a constant, loses values at each resampling, and the weights
    do not show it.
    """
    if not kernel.continuous:
        return xp.array(False)
    stride = max(len(found.last.log_weights) // _COMPARED, 1)
    size = len(found.last.points) - kernel.modes
    first, last = xp.stop_gradient(
        (found.first.points[:, ::stride], found.last.points[:size, ::stride])
    )
    copies = (last[:, :, None] == last[:, None]).astype(last.dtype).mean((1, 2))
    suspect = (copies * min(fewest, last.shape[1] / 2) > 1) & (xp.ptp(first[:size], axis=1) > 0)
    constant, fields = xp.stop_gradient(kernel).over_time(1)
    now = constant.at(jax.tree.map(lambda x: x[0], fields))
    kept = loops.if_needed(suspect.any(), lambda: _is_remembered(now, first)[:size], suspect)
    return (suspect & kept).any()


@compiled_on_host
def _is_remembered(kernel: Kernel, points: Matrix) -> Array:
    """Which coordinates keep nearly all their spread through a move with no noise."""
    luck = Luck(jax.random.key(0), jnp.zeros(kernel.whites[1], points.dtype))
    return each(lambda x: kernel.move(luck, x)[0], points).std(1) > _REMEMBERED * points.std(1)
