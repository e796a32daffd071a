"""A pass over a whole record.

Steps are taken in runs, and judged afterwards. At the first doubtful one a batch fit takes over,
and the run resumes from there. The batch fit reads the rows themselves, so no error outlives it.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from estimax._jax import loops, scans
from estimax._jax.namespace import by_driver, xp
from estimax._jax.padding import pad
from estimax._linalg.small import abs2
from estimax._types import Flag, Integer, Mask, Scalar, Vector
from estimax.linear._adaptive import batch
from estimax.linear._adaptive.batch import Summary
from estimax.linear._adaptive.steps import Frame, Output, Row, Track, Wear, doubtful, report, step

_PROGRAM_RUN = 256  # steps; a batch fit makes a program repeat its run
_FIRST_RUN, _LONGEST_RUN = 32, 4096  # the host's runs grow while they prove sound
# It takes a short record in Python, and likewise the start of a fit with no prior, which would need
# a program of its own. The more parameters, the less a program gains.
_FEW_STEPS, _STEPS_PER_PARAMETER = 256, 8
_FEW_PARAMETERS = 32  # for which squaring the root at each step is quicker than keeping that up
_RUN_BYTES = 2**21  # of covariances


class Pass(NamedTuple):
    """What stays the same throughout."""

    frame: Frame
    record: Array  # (T, m, p + 1): the rows of [H y], with unit noise
    opening: Summary  # the prior
    window: int | None


class Progress(NamedTuple):
    track: Track
    summary: Summary
    inflation: Scalar  # at the last batch fit
    position: Integer  # the next step


def _rows(given: Pass, start: Any, stop: Any, width: int) -> tuple[Row, Array]:
    entering, steps = loops.stretch(given.record, start, stop, width)
    if given.window is None:
        return Row(entering, None, None), steps
    earlier = steps - given.window
    leaving = xp.where(earlier[:, None, None] >= 0, given.record[xp.maximum(earlier, 0)], 0)
    return Row(entering, leaving, None), steps


def _is_unknown(track: Track) -> Flag:
    return xp.any(track.null != 0)


def _run(frame: Frame, scan: Any, track: Track, unknown: bool) -> tuple[Track, Output]:
    """The steps that `scan` takes. They are cheaper if nothing is `unknown`."""
    if unknown:
        return scan(track)
    start, many = track._replace(null=None), len(track.root) > _FEW_PARAMETERS
    if many and frame.history and frame.basis.ndim == 1:
        start = start._replace(cov=frame.cov(track.root))
    elif many and track.extremes is None:  # a row that leaves a window would magnify its errors
        start = start.tallied()
    end, outputs = scan(start)
    identified = xp.ones(len(outputs.mean), bool)
    return end._replace(null=track.null, cov=None, tally=None), outputs._replace(
        identified=identified
    )


def _doubts(given: Pass, at: Progress, outputs: Output, rows: Row, steps: Array) -> Mask:
    age, y = steps - at.summary.stop, rows.entering[..., -1]
    wear, unknown = Wear(*outputs.wear.T), ~outputs.identified  # type: ignore[operator]
    last = unknown & (steps == len(given.record) - 1)  # the status rests on a batch fit
    settled = _is_unknown(at.track) & ~unknown  # elimination has ignored whatever it could not see
    return last | settled | doubtful(given.frame, wear, age, unknown, at.inflation, y)


def _refit(given: Pass, at: Progress, t: Integer, guess: Vector) -> tuple[Progress, Output]:
    """Take step t by a batch fit. `guess` is the mean before it."""
    summary, frame = at.summary, given.frame
    if given.window is not None:
        summary = given.opening._replace(stop=xp.maximum(t + 1 - given.window, 0))
    width = min(_PROGRAM_RUN, given.window or _PROGRAM_RUN, len(given.record))
    summary = batch.extended(summary, given.record, t + 1, frame.factor, guess, width)
    # Too few rows are singular anyway, and a wider margin spares a batch fit at every next step.
    few = ((t + 1) * given.record.shape[1] < len(guess)) & (given.opening.rows == 0).all()
    level = xp.where(few, xp.sqrt(frame.level), frame.level)
    track = batch.solve(frame._replace(level=level), summary, at.track)
    inflation, size = (
        (x * track.energy).sum() for x in (abs2(track.root).sum(1), abs2(track.mean))
    )
    measures = xp.stack(Wear(inflation, inflation, size, size, 1 + 0 * size, 0 * size))
    return Progress(track, summary, inflation, t + 1), report(frame, track, measures)


def _on_host(given: Pass, at: Progress) -> tuple[Progress, Output]:
    total, p, frame = len(given.record), len(at.track.mean), given.frame
    shapes = report(frame, at.track, xp.zeros(len(Wear._fields), at.track.energy.dtype))
    outputs = jax.tree.map(lambda x: np.empty((total, *x.shape), x.dtype), shapes)
    chunk = _LONGEST_RUN // 4
    if frame.history is not None:
        chunk = min(chunk, _RUN_BYTES // shapes.cov.nbytes + 1)  # type: ignore[union-attr]
    length = _FIRST_RUN
    while (start := int(at.position)) < total:
        rows, steps = _rows(given, start, min(start + length, total), length)
        unknown = bool(_is_unknown(at.track))
        opening = unknown and start < _FEW_STEPS + 2 * p
        if opening or total <= max(_FEW_STEPS, _STEPS_PER_PARAMETER * p):
            scan = lambda track: scans.stepwise(step, frame, track, rows)  # noqa: B023
        else:
            scan = lambda track: scans.scan(step, frame, track, rows, chunk=chunk)  # noqa: B023
        end, part = _run(frame, scan, at.track, unknown)
        loops.write(outputs, start, part)
        if not (bad := _doubts(given, at, part, rows, steps)).any():
            at = at._replace(track=end, position=steps[-1] + 1)
            length = min(4 * length, _FIRST_RUN if opening else 4 * chunk)
            continue
        first = np.argmax(bad)
        at, row = _refit(given, at, steps[first], part.mean[first - 1] if first else at.track.mean)
        loops.write(outputs, steps[first], row)
        length = 2 * (int(first) + 1)
    return at, outputs


def _in_program(given: Pass, at: Progress) -> tuple[Progress, Output]:
    """Runs have fixed places, so that the lanes of a batch stay in step."""
    total, frame = len(given.record), given.frame
    count = -(-total // _PROGRAM_RUN)
    width = -(-total // count)
    blank = report(frame, at.track, xp.zeros(len(Wear._fields), at.track.energy.dtype))
    room = jax.tree.map(lambda x: xp.zeros((width, *x.shape), x.dtype), blank)
    padded = given._replace(record=pad(given.record, count * width, 0))

    def place(at: Progress, first: Integer) -> tuple[Progress, Output]:
        (rows, steps), stop = (
            _rows(padded, first, first + width, width),
            xp.minimum(first + width, total),
        )

        def attempt(state: tuple[Progress, Output]) -> tuple[Progress, Output]:
            at, outputs = state
            active = (steps >= at.position) & (steps < stop)
            left = _merged(active, rows, jax.tree.map(xp.zeros_like, rows))._replace(active=active)
            scan = lambda track: scans.scan(step, frame, track, left)
            unknown = _is_unknown(at.track)
            ran = loops.when(unknown, lambda _: _run(frame, scan, at.track, True), (at.track, room))
            end, part = loops.when(~unknown, lambda _: _run(frame, scan, at.track, False), ran)
            bad = active & _doubts(given, at, part, rows, steps)
            first = xp.argmax(xp.where(bad.any(), bad, active)).astype(np.int32)
            guess = xp.where(first > 0, part.mean[first - 1], at.track.mean)
            # Earlier outputs enter no inner loop, so that XLA can drop those that nobody reads.
            sound = at._replace(track=end, position=stop), loops.read(part, first)
            at, row = loops.when(bad.any(), lambda _: _refit(given, at, steps[first], guess), sound)
            return at, loops.write(_merged(active, part, outputs), first, row)

        return lax.while_loop(lambda state: state[0].position < stop, attempt, (at, room))

    at, outputs = lax.scan(place, at, xp.arange(count, dtype=np.int32) * width)
    return at, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:total], outputs)


def _merged(mask: Mask, new: Any, old: Any) -> Any:
    choose = lambda a, b: xp.where(mask.reshape(-1, *(1 for _ in a.shape[1:])), a, b)
    return jax.tree.map(choose, new, old)


def traverse(given: Pass, track: Track) -> tuple[Progress, Output]:
    """The end, and the output of every step."""
    start = Progress(track, given.opening, 0 * track.energy[0], xp.int32(0))
    return by_driver(_on_host, _in_program)(given, start)
