"""The forward pass, one step after another.

`scan_steps` is the whole recursion. `run_tuned` takes the same steps faster, in up to three
loops: one while the start has unknowns, a leaner one after that, and one for the means alone once
the covariance has stopped changing. On the host, NumPy takes the place of the first.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from estimax._jax import loops
from estimax._jax.namespace import holding_the_batch, is_host, xp
from estimax._jax.padding import rows_of
from estimax._linalg.belief import Belief
from estimax._linalg.conditioning import Gain, is_clearly_definite
from estimax._linalg.small import abs2, compensated, diagonal, eps, gram, mv
from estimax._types import Flag, Scalar, Vector
from estimax.kalman._recursion.start import prior_rows
from estimax.kalman._recursion.step import (
    SPREADS,
    Record,
    Step,
    predict,
    record,
    spread_of,
    update,
    widen,
)
from estimax.kalman._recursion.system import System
from estimax.kalman._recursion.unknowns import Unknowns, step_with_unknowns

# About as many steps as NumPy takes in a quarter of the time that compiling them would.
_MOST_STEPS_BY_HAND = 300
# Of whether the covariance has settled. Beside the steps of a batch, a check costs less.
_STEPS_BETWEEN_CHECKS, _STEPS_BETWEEN_BATCH_CHECKS = 16, 8
# The ratio of variances past which covariance arithmetic keeps too few digits, by precision.
_WIDEST_RATIO = {np.dtype("float32"): 1e3, np.dtype("float64"): 1e6}


class Totals(NamedTuple):
    """What a forward pass gives besides its records."""

    log_likelihood: Scalar
    unresolved: Flag  # some state is still diffuse after the last observation
    extremes: Vector | None  # see `extremes_of`; in covariance form only


Pass = tuple[Totals, Record]


class _Given(NamedTuple):
    """What is the same at every step."""

    constant: Step
    keep: tuple[str, ...]  # the names of the records
    noisy: bool = False  # see `condition_root`


class Tally(NamedTuple):
    """The predicted state, and the running totals."""

    belief: Belief
    total: Vector  # the log-likelihood so far, channel by channel
    lost: Vector | None  # what rounding took from `total`; float32 only
    unresolved: Flag
    extremes: Vector | None
    unknowns: Unknowns | None  # if any, the belief's `diffuse` is its response to them

    @classmethod
    def start(cls, system: System, belief: Belief) -> "Tally":
        zero = xp.zeros((system.channels, *system.lanes), system.m0.dtype)
        extremes = xp.concatenate([zero, zero]) if belief.root is None else None
        lost = zero if zero.dtype == np.float32 else None
        unknowns = None
        if belief.diffuse is not None:
            both = belief.cov is not None and belief.root is not None
            unknowns = Unknowns.before_data(prior_rows(system), both)
            if system.lanes:
                unknowns = widen(jax.tree.map(lambda x: x[..., None], unknowns), system.lanes)
        return cls(belief, zero, lost, xp.zeros(system.lanes, bool), extremes, unknowns)

    @property
    def totals(self) -> Totals:
        return Totals(self.total.sum(0), self.unresolved, self.extremes)


class Progress(NamedTuple):
    """The state of a pass before step t."""

    tally: Tally
    records: Record
    t: Array


def extremes_of(gain: Gain) -> Vector:
    """Each channel's variance before conditioning on the others, then its precision after."""
    variance = xp.where(gain.precision > 0, gain.variance, 0)
    before = variance + mv(abs2(gain.later).swapaxes(0, 1), variance)
    return xp.concatenate([before, xp.where(gain.exact, xp.inf, gain.precision)])


def is_too_wide(extremes: Vector, noise: Vector | None = None) -> Flag:
    """Whether a covariance update with these extremes subtracted numbers too close together.

    The relative error is about eps times the ratio of a channel's largest predicted variance to
    its smallest; for the filtered covariance, to its `noise`.
    """
    peak, precision = extremes[: len(extremes) // 2], extremes[len(extremes) // 2 :]
    sharpest = precision if noise is None else xp.maximum(precision, 1 / noise)
    return ((peak * sharpest > _WIDEST_RATIO[extremes.dtype]) | (precision == xp.inf)).any(0)


def take_step(
    given: _Given, tally: Tally, row: Step, gain: Gain | None = None
) -> tuple[Tally, Record]:
    """One step of a linear system."""
    (constant, keep, noisy), (before, total, lost, unresolved, extremes, unknowns) = given, tally
    now, strict = constant.joined(row, unresolved.shape), extremes is None
    if unknowns is not None:
        step = _lane_by_lane(functools.partial(step_with_unknowns, keep), unresolved)
        belief, unknowns, terms, found = step(now, before, unknowns)
        unresolved = (unknowns.spread.unseen != 0).any((0, 1))
        return Tally(
            belief, *compensated(total, lost, terms), unresolved, extremes, unknowns
        ), found
    after = update(before, now.y, now.observation(before), strict, gain, noisy)
    total, lost = compensated(total, lost, after.terms)
    if extremes is not None and gain is None:
        extremes = xp.maximum(extremes, extremes_of(after.gain))
    belief, found = predict(after.belief, now.transition(after.belief)), record(before, after, keep)
    found = found._replace(spread=spread_of(before, now) if "spread" in keep else None)
    return Tally(belief, total, lost, unresolved, extremes, None), found


def _lane_by_lane(function: Callable[..., Any], like: Flag) -> Callable[..., Any]:
    """A function that knows nothing of lanes, for arguments that have those of `like`."""

    def apart(*args: Any) -> Any:
        with holding_the_batch(False):
            return jax.vmap(function, -1, -1)(*args)

    return apart if like.ndim else function


def scan_steps(system: System, keep: tuple[str, ...], form: str, style: str) -> Pass:
    """Filter in a single loop. `form` is as in `System.start`, and `style` as in `loops.scan`."""
    system, first = system.start(form)
    given, tally = _Given(system.constant, keep), Tally.start(system, first)
    tally, records = loops.scan(
        take_step, given, tally, system.varying, length=system.stop, style=style
    )
    return tally.totals, records


def _room(system: System, keep: tuple[str, ...], *lead: int) -> Record:
    """Zeros in the shape of a record."""
    m, n = system.channels, len(system.m0)
    zeros = lambda *shape, dtype=system.m0.dtype: xp.zeros((*lead, *shape, *system.lanes), dtype)

    def field(name: str) -> Any:
        if name == "gain":
            flags = zeros(m, dtype=bool), zeros(m, dtype=bool)
            return Gain(zeros(m, m), zeros(m, n), zeros(m, m), zeros(m), zeros(m), *flags)
        if name.endswith("diffuse"):
            return None if system.diffuse is None else zeros(n, system.diffuse.shape[1])
        if name == "spread":
            return zeros(m, m)
        return zeros(n, n) if name.endswith("cov") else zeros(n if name.endswith("mean") else m)

    return Record(**{name: field(name) for name in keep})


def resolve_diffuse(system: System, first: Belief, keep: tuple[str, ...]) -> Progress:
    """Step until the unknowns can join the state in every lane. The host may give up sooner."""
    at = Progress(Tally.start(system, first), _room(system, keep, system.rows), xp.int32(0))
    if first.diffuse is None:
        return at
    last = min(system.rows, len(first.mean) + _MOST_STEPS_BY_HAND) if is_host() else system.end

    def step(at: Progress) -> Progress:
        given, row = _Given(system.constant, keep), loops.read(system.varying, at.t)
        tally, found = take_step(given, at.tally, row)
        return Progress(tally, loops.write(at.records, at.t, found), at.t + 1)

    apart = lambda function: _lane_by_lane(function, at.tally.unresolved)
    pending = lambda at: apart(lambda unknowns: unknowns.pending)(at.tally.unknowns).any()
    at = loops.while_loop(lambda at: (at.t < last) & pending(at), step, at)
    if is_host() and pending(at):
        return at
    belief = apart(Unknowns.joined)(at.tally.unknowns, at.tally.belief)._replace(diffuse=None)
    return at._replace(tally=at.tally._replace(belief=belief, unknowns=None))


class _Settling(NamedTuple):
    tally: Tally
    before: Belief  # the last step's
    gain: Gain


def has_moved(before: Belief, after: Belief) -> Flag:
    """Whether a step changed the covariance by more than rounding."""
    if before.root is None:
        std = xp.sqrt(xp.abs(diagonal(before.cov)))
        change, scale = after.cov - before.cov, std[:, None] * std[None]
    else:
        change, scale = after.root - before.root, xp.sqrt(abs2(before.root).sum(1))[:, None]
    return ~(xp.abs(change) <= 2 * eps(scale) * scale).all()


def _settling_step(given: _Given, tally: Tally, row: Step) -> tuple[Tally, Record]:
    """A step that holds a settled covariance still, as `_run_invariant` does."""
    before, (tally, found) = tally.belief, take_step(given, tally, row)
    after, moved = tally.belief, has_moved(before, tally.belief)
    held = lambda new, old: None if new is None else xp.where(moved, new, old)
    belief = after._replace(cov=held(after.cov, before.cov), root=held(after.root, before.root))
    return tally._replace(belief=belief), found


def _run_invariant(system: System, at: Progress, keep: tuple[str, ...]) -> tuple[Progress, Array]:
    """Whenever a step leaves the covariance unchanged, reuse its gain until the gaps change.

    Also gives each row's source: the row that holds its `SPREADS`, which are not copied.
    """
    spreads = tuple(name for name in keep if name in SPREADS)
    means = tuple(name for name in keep if name not in SPREADS)
    gaps = lambda t: xp.isfinite(loops.read(system.varying.y, t))
    most = _STEPS_BETWEEN_BATCH_CHECKS if system.lanes > (1,) else _STEPS_BETWEEN_CHECKS

    def full_step(state: _Settling, row: Step) -> tuple[_Settling, Record]:
        tally, found = take_step(_Given(system.constant, (*keep, "gain")), state.tally, row)
        return _Settling(tally, state.tally.belief, found.gain), found.only(keep)

    def window(state: tuple[Progress, Array]) -> tuple[Progress, Array]:
        (tally, records, t), source = state
        start = _Settling(tally, tally.belief, _room(system, ("gain",)).gain)
        (tally, before, gain), records, taken = loops.scan_window(
            full_step, start, system.varying, records, t, system.end, most=most
        )
        t += taken
        end, pattern = xp.where(has_moved(before, tally.belief), t, system.end), gaps(t - 1)
        coast = lambda tally, row: take_step(_Given(system.constant, means), tally, row, gain)
        steady = lambda row: (xp.isfinite(row.y) == pattern).all()
        bare, kept = Belief(tally.belief.mean, None, None, None), records.only(means)
        coasting = tally._replace(belief=bare)
        at = Progress(*loops.scan_while(steady, coast, coasting, system.varying, kept, t, end))
        if spreads:
            source = loops.fori_loop(t, at.t, lambda i, x: loops.write(x, i, t - 1), source)
        tally = at.tally._replace(belief=tally.belief._replace(mean=at.tally.belief.mean))
        records = records._replace(**{name: getattr(at.records, name) for name in means})
        return Progress(tally, records, at.t), source

    source = xp.arange(system.rows if spreads else 0, dtype=np.int32)
    return loops.while_loop(lambda state: state[0].t < system.end, window, (at, source))


def run_sparse(system: System, keep: tuple[str, ...], form: str) -> tuple[Pass, Array]:
    """Within a program, `run_tuned` of a constant system, with the source of each row's spreads."""
    system, first = system.start(form)
    (tally, records, _), source = _run_invariant(system, resolve_diffuse(system, first, keep), keep)
    return (tally.totals, records), source


def filled_in(records: Record, source: Array) -> Record:
    """With every row's own copy of the spreads."""
    copied = lambda name: take(getattr(records, name), source)
    return records._replace(**{name: copied(name) for name in SPREADS})


def take(tree: Any, rows: Array) -> Any:
    """These rows of every leaf."""
    return jax.tree.map(lambda x: xp.take(x, rows, 0, mode="clip"), tree)


def run_tuned(system: System, keep: tuple[str, ...], form: str) -> Pass:
    """Filter as fast as possible, across any lanes. Not differentiable."""
    if system.time_invariant and not is_host():
        (totals, records), source = run_sparse(system, keep, form)
        return totals, filled_in(records, source)
    system, first = system.start(form)
    tally, records, t = resolve_diffuse(system, first, keep)
    root = system.constant.R_root
    noisy = is_host() and root is not None and is_clearly_definite(gram(root))
    given = _Given(system.constant, keep, noisy)
    if is_host():
        if t < system.rows:
            body = _settling_step if system.time_invariant and tally.unknowns is None else take_step
            tally, rest = loops.scan(body, given, tally, rows_of(system.varying, t, system.rows))
            records = loops.write(records, t, rest)
    else:
        step = lambda tally, row: take_step(given, tally, row)
        tally, records = loops.resume(step, tally, system.varying, records, t, system.end)
    return tally.totals, records
