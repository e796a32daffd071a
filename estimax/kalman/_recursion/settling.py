"""A constant system's covariances soon stop changing. From then on only the means need a step.

The loop's length depends on the data, so this has no reverse mode, and suits no accelerator.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from estimax._jax import loops, windows
from estimax._jax.namespace import xp
from estimax._linalg.belief import Belief
from estimax._linalg.conditioning import Gain
from estimax._linalg.small import abs2, diagonal, eps
from estimax._types import Flag
from estimax.kalman._recursion.driver import Filter, Record, Rows, Tally, step
from estimax.kalman._recursion.system import System

_STEPS_BETWEEN_CHECKS = 8  # of whether the covariance has settled

SPREADS = ("gain", "predicted_cov", "predicted_diffuse", "cov", "diffuse", "spread")
"""The fields of a record that depend on the gaps, but not on the data."""


def _room(system: System, keep: tuple[str, ...], *lead: int) -> Record:
    """Zeros in the shape of a record."""
    m, n = system.channels, len(system.m0)
    zeros = lambda *shape, dtype=system.m0.dtype: xp.zeros((*lead, *shape), dtype)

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


class Progress(NamedTuple):
    """The state of a pass before step t."""

    tally: Tally
    records: Record
    t: Any

    @classmethod
    def start(cls, which: Filter, system: System, keep: tuple[str, ...]) -> "Progress":
        tally = Tally.start(which.initial(), system.varying.y)
        return cls(tally, _room(system, keep, system.rows), xp.int32(0))


def has_moved(before: Belief, after: Belief) -> Flag:
    """Whether a step changed the covariance by more than rounding, in any lane."""
    if before.root is None:
        std = xp.sqrt(xp.abs(diagonal(before.cov)))
        change, scale = after.cov - before.cov, std[:, None] * std[None]
    else:
        change, scale = after.root - before.root, xp.sqrt(abs2(before.root).sum(1))[:, None]
    return loops.in_any_lane(~(xp.abs(change) <= 2 * eps(scale) * scale).all())


class _Settling(NamedTuple):
    tally: Tally
    before: Belief  # the last step's
    gain: Gain


def run_settling(
    kalman: Any, system: System, at: Progress, keep: tuple[str, ...]
) -> tuple[tuple[Tally, Record], Array]:
    """Whenever a step leaves the covariance unchanged, reuse its gain until the gaps change.

    Also gives each row's source: the row that holds its `SPREADS`, which are not copied.
    """
    spreads = tuple(name for name in keep if name in SPREADS)
    means, rows = tuple(name for name in keep if name not in SPREADS), system.record

    def full_step(state: _Settling, row: Rows) -> tuple[_Settling, Record]:
        tally, found = step((kalman, (*keep, "gain")), state.tally, row)
        return _Settling(tally, state.tally.state, found.gain), found.only(keep)

    def window(state: tuple[Progress, Array]) -> tuple[Progress, Array]:
        (tally, records, t), source = state
        start = _Settling(tally, tally.state, _room(system, ("gain",)).gain)
        (tally, before, gain), records, taken = windows.scan_window(
            full_step, start, rows, records, t, system.end, most=_STEPS_BETWEEN_CHECKS
        )
        t, belief = t + taken, tally.state
        end, gaps = (
            xp.where(has_moved(before, belief), t, system.end),
            xp.isfinite(loops.read(rows[0], t - 1)),
        )
        steady = lambda row: ~loops.in_any_lane((xp.isfinite(row[0]) != gaps).any())

        def coast(tally: Tally, row: Rows) -> tuple[Tally, Record]:
            held = tally._replace(state=belief._replace(mean=tally.state))
            tally, found = step((kalman._replace(gain=gain), means), held, row)
            return tally._replace(state=tally.state.mean), found

        coasting = tally._replace(state=belief.mean), rows, records.only(means)
        at = Progress(*windows.scan_while(steady, coast, *coasting, t, end))
        if spreads:
            source = loops.fori_loop(t, at.t, lambda i, x: loops.write(x, i, t - 1), source)
        tally = at.tally._replace(state=belief._replace(mean=at.tally.state))
        records = records._replace(**{name: getattr(at.records, name) for name in means})
        return Progress(tally, records, at.t), source

    source = xp.arange(system.rows if spreads else 0, dtype=np.int32)
    at, source = loops.while_loop(lambda state: state[0].t < system.end, window, (at, source))
    return (at.tally, at.records), source


def filled_in(records: Record, source: Array | None) -> Record:
    """With every row's own copy of the spreads."""
    if source is None:
        return records
    return records._replace(**{name: take(getattr(records, name), source) for name in SPREADS})


def take(tree: Any, rows: Array) -> Any:
    """These rows of every leaf."""
    return jax.tree.map(lambda x: xp.take(x, rows, 0, mode="clip"), tree)
