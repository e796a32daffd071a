"""The tuned forward pass. It works across lanes and is never differentiated.

There are up to three loops: one while some state is diffuse, a leaner one after that, and one
for the means alone once the covariance has stopped changing.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from estimax._linalg.conditioning import Gain
from estimax._linalg.small import abs2, diagonal, eps, mv
from estimax._types import Flag, Matrix, Scalar, Vector
from estimax.kalman._step import Record, step_mean, step_spread
from estimax.kalman._system import System, read, write


class Pass(NamedTuple):
    """The outcome of a forward pass."""

    log_likelihood: Scalar
    records: Record
    unresolved: Flag  # some state is still diffuse after the last observation
    extremes: Vector  # for each channel its largest variance, then its largest precision


class Progress(NamedTuple):
    """The carry of the loops."""

    t: Array
    mean: Vector
    spread: Matrix
    diffuse: Matrix | None
    total: Vector  # the log-likelihood so far, channel by channel
    lost: Vector | None  # what rounding took from `total` (Kahan); float32 only
    extremes: Vector
    records: Record


def extremes_of(gain: Gain) -> Vector:
    """Each channel's variance before conditioning on the others, and its precision after."""
    variance = jnp.where(gain.precision > 0, gain.variance, 0)
    before = variance + mv(abs2(gain.later).swapaxes(0, 1), variance)
    return jnp.concatenate([before, jnp.where(gain.exact, jnp.inf, gain.precision)])


def _log(at: Progress, mean: Vector, record: Record) -> Progress:
    """Close step t: add its likelihood and store what was asked for."""
    terms, lost = record["terms"], at.lost
    if lost is not None:
        terms = terms + lost
        lost = jnp.where(jnp.isfinite(at.total + terms), terms - ((at.total + terms) - at.total), 0)
    records = write(at.records, at.t, {name: record[name] for name in at.records})
    return at._replace(t=at.t + 1, mean=mean, total=at.total + terms, lost=lost, records=records)


def _full_step(system: System, factored: bool, at: Progress) -> tuple[Progress, Record]:
    now = system.at(at.t)
    spread, diffuse, record = step_spread(at.spread, at.diffuse, now, factored)
    mean, means = step_mean(at.mean, record["gain"], now, strict=factored)
    if not factored:
        at = at._replace(extremes=jnp.maximum(at.extremes, extremes_of(record["gain"])))
    record |= means
    return _log(at._replace(spread=spread, diffuse=diffuse), mean, record), record


def _step_and_coast(system: System, factored: bool, at: Progress) -> Progress:
    """A full step; then, if that changed nothing, reuse its gain until the gaps change."""
    after, record = _full_step(system, factored, at)
    std = jnp.sqrt(abs2(at.spread).sum(1) if factored else jnp.abs(diagonal(at.spread)))
    scale = std[:, None] if factored else std[:, None] * std[None]
    moving = (jnp.abs(after.spread - at.spread) > 2 * eps(std) * scale).any()
    observed = system.at(at.t).observed

    def same_gaps(at: Progress) -> Array:
        return (at.t < system.length) & (jnp.isfinite(read(system.varying["y"], at.t)) == observed).all()

    def coast(at: Progress) -> Progress:
        mean, means = step_mean(at.mean, record["gain"], system.at(at.t), strict=factored)
        return _log(at, mean, record | means)

    return lax.while_loop(lambda at: ~moving & same_gaps(at), coast, after)


def begin(system: System, keep: tuple[str, ...], factored: bool) -> Progress:
    """The carry before the first observation, with room for the records named in `keep`."""
    mean, spread, diffuse = system.widen((system.m0, system.P0, system.diffuse))
    total = jnp.zeros((system.channels, *system.lanes), mean.dtype)
    lost = total if mean.dtype == jnp.float32 else None
    extremes = jnp.concatenate([total, total])
    at = Progress(jnp.int32(0), mean, spread, diffuse, total, lost, extremes, {})
    if not keep:
        return at
    m, n = system.channels, len(mean)
    k = None if diffuse is None else (n, diffuse.shape[1])
    empty = lambda shape, dtype=mean.dtype: (
        shape and jnp.zeros((system.length, *shape, *system.lanes), dtype)
    )
    shapes = {"cov": (n, n), "mean": (n,), "diffuse": k, "surprise": (m,), "terms": (m,)}
    floats = map(empty, [(m, m), (m, n), (m, m), (m,), (m,)])
    gain = Gain(*floats, empty((m,), bool), empty((m,), bool))  # type: ignore[call-arg]
    records = {
        name: gain if name == "gain" else empty(shapes[name.removeprefix("predicted_")])
        for name in keep
    }
    return at._replace(records=records)


def resolve_diffuse(system: System, factored: bool, at: Progress) -> tuple[Progress, Flag]:
    """Step until no lane has a diffuse state. Also says which lanes ran out of data first."""
    unresolved = jnp.zeros(system.lanes, bool)
    if at.diffuse is None:
        return at, unresolved

    def step(carry: tuple[Progress, Flag]) -> tuple[Progress, Flag]:
        at, record = _full_step(system, factored, carry[0])
        return at, (record["diffuse"] != 0).any((0, 1))

    pending = lambda carry: (carry[0].t < system.length) & (carry[0].diffuse != 0).any()
    at, unresolved = lax.while_loop(pending, step, (at, unresolved))
    return at._replace(diffuse=None), unresolved & (at.t == system.length)


def run(system: System, keep: tuple[str, ...], *, factored: bool, lean: bool = False) -> Pass:
    """Filter all the data. A `lean` pass is a single loop: slower to run, quicker to compile."""
    system = system.factored() if factored else system
    at = begin(system, keep, factored)
    plain_step = lambda at: _full_step(system, factored, at)[0]
    if lean and at.diffuse is not None:
        step = lambda _, carry: _full_step(system, factored, carry[0])
        last = lambda t, carry: ((both := step(t, carry))[0], both[1]["diffuse"])
        at, diffuse = lax.fori_loop(0, system.length, last, (at, at.diffuse))
        unresolved = (diffuse != 0).any((0, 1))
    else:
        at, unresolved = resolve_diffuse(system, factored, at)
        coasts = system.time_invariant and not lean
        body = functools.partial(_step_and_coast, system, factored) if coasts else plain_step
        at = lax.while_loop(lambda at: at.t < system.length, body, at)
    return Pass(at.total.sum(0), at.records, unresolved, at.extremes)
