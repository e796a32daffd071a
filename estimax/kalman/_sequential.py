"""The tuned forward pass. It works across lanes and is never differentiated.

There are up to three loops: one while some state is diffuse, a leaner one after that, and one
for the means alone once the covariance has stopped changing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from estimax._linalg.conditioning import Gain
from estimax._linalg.small import abs2, diagonal, eps, mv
from estimax._linalg.windows import read, scan_window, write
from estimax._types import Flag, Matrix, Scalar, Vector
from estimax.kalman._step import SPREADS, Record, step_mean, step_spread
from estimax.kalman._system import Step, System


class Pass(NamedTuple):
    """The outcome of a forward pass."""

    log_likelihood: Scalar
    records: Record
    unresolved: Flag  # some state is still diffuse after the last observation
    extremes: Vector  # for each channel its largest variance, then its largest precision


class Carry(NamedTuple):
    """The predicted state, and the running totals."""

    mean: Vector
    spread: Matrix
    diffuse: Matrix | None
    total: Vector  # the log-likelihood so far, channel by channel
    lost: Vector | None  # what rounding took from `total` (Kahan); float32 only
    extremes: Vector


class Progress(NamedTuple):
    """The state of a pass before step t."""

    carry: Carry
    records: Record
    t: Array


def extremes_of(gain: Gain) -> Vector:
    """Each channel's variance before conditioning on the others, and its precision after."""
    variance = jnp.where(gain.precision > 0, gain.variance, 0)
    before = variance + mv(abs2(gain.later).swapaxes(0, 1), variance)
    return jnp.concatenate([before, jnp.where(gain.exact, jnp.inf, gain.precision)])


def _mean_step(carry: Carry, gain: Gain, now: Step, factored: bool) -> tuple[Carry, Record]:
    mean, record = step_mean(carry.mean, gain, now, strict=factored)
    terms, total, lost = record["terms"], carry.total, carry.lost
    if lost is not None:
        terms = terms + lost
        lost = jnp.where(jnp.isfinite(total + terms), terms - ((total + terms) - total), 0)
    return carry._replace(mean=mean, total=total + terms, lost=lost), record


def _full_step(carry: Carry, now: Step, factored: bool) -> tuple[Carry, Record]:
    spread, diffuse, record = step_spread(carry.spread, carry.diffuse, now, factored)
    carry, means = _mean_step(carry, record["gain"], now, factored)
    if not factored:
        carry = carry._replace(extremes=jnp.maximum(carry.extremes, extremes_of(record["gain"])))
    return carry._replace(spread=spread, diffuse=diffuse), record | means


def _blank(system: System, name: str, *lead: int) -> Any:
    """Zeros in the shape of one entry of a record."""
    m, n = system.channels, len(system.m0)
    zeros = lambda *shape, dtype=system.m0.dtype: jnp.zeros((*lead, *shape, *system.lanes), dtype)
    if name == "gain":
        flags = zeros(m, dtype=bool)
        return Gain(zeros(m, m), zeros(m, n), zeros(m, m), zeros(m), zeros(m), flags, flags)
    if name.endswith("diffuse"):
        return None if system.diffuse is None else zeros(n, system.diffuse.shape[1])
    return zeros(n, n) if name.endswith("cov") else zeros(n if name.endswith("mean") else m)


def begin(system: System, keep: tuple[str, ...]) -> Progress:
    """The state before the first observation, with room for the records named in `keep`."""
    total = _blank(system, "terms")
    lost = total if total.dtype == jnp.float32 else None
    start = system.widen((system.m0, system.P0, system.diffuse))
    carry = Carry(*start, total, lost, jnp.concatenate([total, total]))  # type: ignore[call-arg]
    return Progress(
        carry, {name: _blank(system, name, system.length) for name in keep}, jnp.int32(0)
    )


def resolve_diffuse(
    system: System, at: Progress, factored: bool, to_end: bool = False
) -> tuple[Progress, Flag]:
    """Step until no lane has a diffuse state. Also says which lanes ran out of data first."""
    unresolved = jnp.zeros(system.lanes, bool)
    if at.carry.diffuse is None and not to_end:
        return at, unresolved

    def step(state: tuple[Progress, Flag]) -> tuple[Progress, Flag]:
        (carry, records, t), left = state
        carry, record = _full_step(carry, system.step(read(system.varying, t)), factored)
        if carry.diffuse is not None:
            left = (record["diffuse"] != 0).any((0, 1))
        return Progress(carry, write(records, t, {k: record[k] for k in records}), t + 1), left

    def pending(state: tuple[Progress, Flag]) -> Array:
        return (state[0].t < system.length) & (to_end or jnp.any(state[0].carry.diffuse != 0))

    at, unresolved = lax.while_loop(pending, step, (at, unresolved))
    at = at._replace(carry=at.carry._replace(diffuse=None))
    return at, unresolved & (at.t == system.length)


def _run_varying(system: System, at: Progress, factored: bool) -> Progress:
    def step(carry: Carry, row: Any) -> tuple[Carry, Record]:
        carry, record = _full_step(carry, system.step(row), factored)
        return carry, {name: record[name] for name in at.records}

    window = lambda at: Progress(*scan_window(step, at.carry, system.varying, at.records, at.t))
    return lax.while_loop(lambda at: at.t < system.length, window, at)


def _run_invariant(system: System, at: Progress, factored: bool) -> Progress:
    """Whenever a step leaves the covariance unchanged, reuse its gain until the gaps change."""
    spreads = [name for name in at.records if name in SPREADS]
    gaps = lambda t: jnp.isfinite(read(system.varying["y"], t))

    def step(state: Any, row: Any) -> tuple[Any, Record]:
        carry, record = _full_step(state[0], system.step(row), factored)
        return (carry, state[0].spread, record["gain"]), {k: record[k] for k in at.records}

    def window(state: tuple[Progress, Array]) -> tuple[Progress, Array]:
        (carry, records, t), source = state
        start = (carry, carry.spread, _blank(system, "gain"))
        (carry, before, gain), records, t = scan_window(step, start, system.varying, records, t)
        std = jnp.sqrt(abs2(before).sum(1) if factored else jnp.abs(diagonal(before)))
        scale = std[:, None] if factored else std[:, None] * std[None]
        moving = (jnp.abs(carry.spread - before) > 2 * eps(std) * scale).any()
        end, pattern = jnp.where(moving, t, system.length), gaps(t - 1)

        def coast(at: Progress) -> Progress:
            now = system.step(read(system.varying, at.t))
            carry, record = _mean_step(at.carry, gain, now, factored)
            return Progress(
                carry, write(at.records, at.t, {k: record[k] for k in at.records}), at.t + 1
            )

        means = Progress(carry, {k: x for k, x in records.items() if k not in spreads}, t)
        means = lax.while_loop(
            lambda at: (at.t < end) & (gaps(at.t) == pattern).all(), coast, means
        )
        if spreads:
            source = lax.fori_loop(t, means.t, lambda i, source: write(source, i, t - 1), source)
        return means._replace(records=records | means.records), source

    # The step whose covariances each step shares. They are copied in one go at the end.
    source = jnp.arange(system.length if spreads else 0, dtype=jnp.int32)
    at, source = lax.while_loop(lambda state: state[0].t < system.length, window, (at, source))
    repeat = lambda x: jnp.take(x, source, 0, mode="clip")
    return at._replace(
        records=at.records | {k: jax.tree.map(repeat, at.records[k]) for k in spreads}
    )


def run(system: System, keep: tuple[str, ...], *, factored: bool, lean: bool = False) -> Pass:
    """Filter all the data. A `lean` pass is a single loop: slower to run, quicker to compile."""
    system = system.factored() if factored else system
    at, unresolved = resolve_diffuse(system, begin(system, keep), factored, to_end=lean)
    if not lean:
        at = (_run_invariant if system.time_invariant else _run_varying)(system, at, factored)
    return Pass(at.carry.total.sum(0), at.records, unresolved, at.carry.extremes)
