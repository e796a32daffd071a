"""The filter for any kind of model: at each step the model's hooks supply the linear forms."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from estimax._checks.arrays import all_finite
from estimax._jax import loops
from estimax._jax.derivatives import with_derivative
from estimax._jax.lanes import unless_batched
from estimax._jax.namespace import is_host, xp
from estimax._linalg.belief import Belief, rebuild
from estimax._linalg.small import abs2, diagonal, mm, mv, or_one
from estimax._types import Flag, Integer, Mask, Scalar, Vector
from estimax.kalman._kinds.intake import Intake, predicted_spread, take_in
from estimax.kalman._recursion.sequential import extremes_of, is_too_wide
from estimax.kalman._recursion.step import Step, Transition, predict
from estimax.kalman._recursion.system import System, assemble
from estimax.results._quantiles import chi_square


class Report(NamedTuple):
    """What a step can report. A walk is told which fields to keep, and the others are None."""

    log_likelihood: Any = None
    valid: Any = None  # whether any noise that the model's functions gave was a covariance
    rejected: Any = None
    outlier: Any = None
    linearised: Any = None  # a `Step` between the charts of successive predicted means
    scales: Any = None  # the part of its R that is Student-t
    mean: Any = None
    cov: Any = None
    predicted_mean: Any = None
    predicted_cov: Any = None
    predicted_y: Any = None
    innovation_cov: Any = None
    white: Any = None
    totals: Any = None  # one `Step` for the whole walk: the sums of its |H|², R, F and Q


def _linearised(space: Any, before: Belief, taken: Intake, move: Transition) -> Step:
    seen, F = taken.seen, move.F if taken.carry is None else mm(move.F, taken.carry)
    d = seen.predicted - mv(seen.H, space.centre(before.mean))
    c = space.centre(move.mean) - mv(F, taken.coordinates)
    return Step(taken.y, seen.H, seen.R, F, move.Q, d, c)


def _added(totals: Step, step: Step) -> Step:
    matrices = Step(H=abs2(step.H), R=step.R, F=step.F, Q=step.Q)
    return jax.tree.map(xp.add, totals, xp.stop_gradient(matrices))


def _guarded(taken: Intake) -> Scalar:
    """The log-density of an update by covariance; NaN if that lost digits."""
    spoilt = is_too_wide(extremes_of(taken.gain), diagonal(taken.R))
    return xp.where(spoilt, xp.nan, taken.log_likelihood)


def _step(
    given: tuple[Any, Vector | None, tuple[str, ...]],
    carry: tuple[Belief, Step | None],
    row: tuple[Vector, dict[str, Array]],
) -> tuple[tuple[Belief, Step | None], Report]:
    """`given` has the model, a gate's limit for each channel count, and the fields to keep."""
    (constant, limits, keep), (belief, totals), (y, fields) = given, carry, row
    model, outlier = constant._with(**fields), None
    taken = take_in(model, belief, y)
    after, gain, seen = taken.belief, taken.gain, taken.seen
    if limits is not None:
        outlier = (taken.surprise**2 * gain.precision).sum() > limits[(gain.precision > 0).sum()]
        after = jax.tree.map(lambda old, new: xp.where(outlier, old, new), belief, rebuild(*after))
    move = model._transition(after)
    whitened = lambda: taken.surprise * xp.rsqrt(or_one(gain.variance))
    offered = Report(
        log_likelihood=lambda: _guarded(taken) if belief.root is None else taken.log_likelihood,
        valid=lambda: xp.asarray(seen.valid) & move.valid,
        rejected=lambda: taken.rejected,
        outlier=lambda: outlier,
        linearised=lambda: _linearised(model._space, belief, taken, move),
        scales=lambda: None if model.dof is None else seen.student_scales,
        mean=lambda: after.mean,
        cov=lambda: after.total_cov,
        predicted_mean=lambda: belief.mean,
        predicted_cov=lambda: belief.total_cov,
        predicted_y=lambda: seen.predicted,
        innovation_cov=lambda: predicted_spread(belief, seen.H, taken.R),
        white=lambda: xp.where(gain.precision > 0, whitened(), xp.nan),
        totals=lambda: None,
    )
    totals = None if totals is None else _added(totals, offered.linearised())
    report = Report(**{name: getattr(offered, name)() for name in keep})
    return (predict(after, move), totals), report


def walk(
    model: Any,
    y: Array,
    keep: tuple[str, ...],
    length: Integer | None = None,
    limits: Any = None,
    method: str = "sqrt",
) -> Report:
    """The fields in `keep`, with a row for each step.

    Unless `method` is "sqrt", a program in float64 first tries covariance arithmetic, if the model
    allows. `keep` must then have the log-likelihood, in which a step that lost digits is NaN.
    """

    def loop_of(parts: Any, **dropped: None) -> tuple[Any, ...]:
        model, y, _, limits = parts
        rows, first = model._rows(len(y)), model._first_belief()._replace(**dropped)
        m, n, zeros = y.shape[1], model.states, lambda *shape: xp.zeros(shape, y.dtype)
        totals = Step(H=zeros(m, n), R=zeros(m, m), F=zeros(n, n), Q=zeros(n, n))
        given = model._with(**dict.fromkeys(rows)), limits, keep
        return _step, given, (first, totals if "totals" in keep else None), (y, rows)

    def gathered(carry: Any, report: Report) -> Report:
        return report._replace(totals=carry[1])

    def run(parts: Any, style: str = "plain", **dropped: None) -> Report:
        return gathered(*loops.scan(*loop_of(parts, **dropped), length=parts[2], style=style))

    def fast(parts: Any) -> Report:
        by_root, by_cov = functools.partial(run, cov=None), functools.partial(run, root=None)
        if method == "sqrt" or is_host() or y.dtype != np.float64 or model._needs_root:
            return by_root(parts)
        in_windows = lambda parts: gathered(*loops.scan_in_windows(*loop_of(parts, root=None)))
        alone = in_windows if length is None else by_cov
        found = unless_batched(alone, by_cov, parts)
        last = None if found.linearised is None else found.linearised.F[-1]  # no later step saw it
        return loops.when(~all_finite(found.log_likelihood, last), lambda _: by_root(parts), found)

    return with_derivative(fast, lambda parts: run(parts, "frugal"))((model, y, length, limits))


def system_of(model: Any, steps: Step) -> System:
    """The linear system with these steps, and the model's start."""
    first = model._first_belief()
    return assemble(steps, model._space.centre(first.mean), first.finite_cov, first.diffuse)


def believed_system(model: Any, report: Report) -> System:
    """The one that a walk went through, without the readings that it rejected."""
    steps = report.linearised
    if report.rejected is not None:
        steps = steps._replace(y=xp.where(report.rejected, xp.nan, steps.y))
    return system_of(model, steps)


def typical_system(model: Any, report: Report, y: Array) -> System:
    """A constant one with a walk's mean matrices, which give its sizes. H is a root mean square."""
    mean = jax.tree.map(lambda total: total / len(y), report.totals)
    return system_of(model, mean._replace(y=y, H=xp.sqrt(mean.H)))


def all_valid(report: Report, length: Integer | None = None) -> Flag:
    """Rows of padding do not count."""
    rows = xp.arange(len(report.valid), dtype=xp.int32)
    return (report.valid if length is None else report.valid | (rows >= length)).all()


def outliers(model: Any, y: Array, gate: Scalar) -> Mask:
    """The steps whose normalised innovation squared is past its `gate` quantile (Bar-Shalom and
    Fortmann, 1988). Each is left out before the next is judged."""
    model, y, gate = xp.stop_gradient((model, y, gate))
    limits = chi_square(gate, xp.arange(y.shape[1] + 1, dtype=y.dtype))
    return walk(model, y, ("outlier",), None, limits).outlier & ~xp.isinf(y).any(1)
