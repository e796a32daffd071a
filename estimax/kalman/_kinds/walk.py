"""The filter for any kind of model: at each step the model's hooks supply the linear forms."""

import functools
from typing import Any, NamedTuple, Self

import jax
from jax import Array

from estimax._checks.arrays import all_finite
from estimax._jax.namespace import xp
from estimax._jax.scans import Reverse
from estimax._linalg.belief import Belief, Form, in_form
from estimax._linalg.small import abs2, diagonal, mm, mv
from estimax._types import Flag, Integer, Matrix, Scalar, Vector
from estimax.kalman._kinds.intake import Intake, predicted_spread, take_in
from estimax.kalman._recursion import driver
from estimax.kalman._recursion.driver import Gated, Outcome, Record
from estimax.kalman._recursion.plan import Method, Plan, Task, planned
from estimax.kalman._recursion.step import Step, Transition, predict, whitened
from estimax.kalman._recursion.system import System, assemble


def _linearised(space: Any, before: Belief, taken: Intake, move: Transition) -> Step:
    seen, F = taken.seen, move.F if taken.carry is None else mm(move.F, taken.carry)
    d = seen.predicted - mv(seen.H, space.centre(before.mean))
    c = space.centre(move.mean) - mv(F, taken.coordinates)
    return Step(taken.y, seen.H, seen.R, F, move.Q, d, c)


def _step_extremes(taken: Intake) -> Matrix:
    """For a model whose variances may range widely, each step is judged on its own."""
    peak, least = driver.extremes_of(taken.gain, diagonal(taken.R))
    ratio = xp.where(least < 0, -peak / least, xp.inf)
    return xp.stack([ratio, -xp.ones_like(ratio)])


class Walk(NamedTuple):
    """The `Filter` of a `Sequential` model."""

    model: Any
    first: Any = None

    def initial(self) -> Belief:
        return self.first

    def at(self, fields: dict[str, Array]) -> Self:
        return self._replace(model=self.model._with(**fields))

    def update(self, belief: Belief, y: Vector) -> Outcome:
        taken = take_in(self.model, belief, y)
        extremes = _step_extremes(taken) if belief.root is None else None
        return Outcome(taken.belief, taken, xp.asarray(taken.seen.valid), taken.terms, extremes)

    def predict(self, belief: Belief) -> Outcome:
        move = self.model._transition(belief)
        return Outcome(predict(belief, move), move, xp.asarray(move.valid))

    def is_beyond(self, before: Belief, updated: Outcome, limits: Vector) -> Flag:
        """Whether the normalised innovation squared is past the limit for its channels."""
        surprise, precision = updated.details.surprise, updated.details.gain.precision
        return (surprise**2 * precision).sum() > limits[(precision > 0).sum()]

    def report(self, before: Belief, updated: Outcome, moved: Outcome) -> Record:
        taken, seen = updated.details, updated.details.seen
        linearised = functools.cache(
            lambda: _linearised(self.model._space, before, taken, moved.details)
        )
        sizes = lambda x: xp.stop_gradient(Step(H=abs2(x.H), R=x.R, F=x.F, Q=x.Q))
        return Record(
            predicted_mean=lambda: before.mean,
            predicted_cov=lambda: before.total_cov,
            mean=lambda: taken.belief.mean,
            cov=lambda: taken.belief.total_cov,
            predicted_y=lambda: seen.predicted,
            spread=lambda: predicted_spread(before, seen.H, taken.R),
            terms=lambda: taken.terms,
            white=lambda: whitened(taken.gain, taken.surprise),
            linearised=linearised,
            sizes=lambda: sizes(linearised()),
            scales=lambda: None if self.model.dof is None else seen.student_scales,
            rejected=lambda: taken.rejected,
        )


def _run(keep: tuple[str, ...], plan: Plan, given: Any) -> tuple[Flag, tuple[Flag, Record]]:
    model, y, length, gate = given
    fields, m, n = model._rows(len(y)), y.shape[1], model.states
    which = Walk(model._with(**dict.fromkeys(fields)), in_form(model._first_belief(), plan.form))
    zeros = lambda *shape: xp.zeros(shape, y.dtype)
    sizes = Step(H=zeros(m, n), R=zeros(m, m), F=zeros(n, n), Q=zeros(n, n))
    long = plan.form is Form.BOTH or model._space.curved  # then storing a step costs the most
    tally, records = driver.drive(
        Gated.around(which, gate, y),
        (y, fields),
        tuple(name for name in keep if name != "sizes"),
        length,
        sums=Record(sizes=sizes if "sizes" in keep else None),
        backward=Reverse.RECOMPUTE if long else Reverse.STORE,
    )
    # Sigma points from a covariance that is in doubt are NaN.
    spoilt = driver.is_too_wide(tally.extremes) | ~all_finite(tally.total, tally.state)
    return spoilt & (plan.form is Form.COVARIANCE), (
        tally.valid,
        records._replace(sizes=tally.sums.sizes),
    )


def walk(
    model: Any,
    y: Array,
    keep: tuple[str, ...],
    method: Method,
    length: Integer | None = None,
    gate: Scalar | None = None,
) -> tuple[Flag, Record]:
    """Whether all the noise was valid, and the fields in `keep`. `sizes` is summed over time."""
    task = Task(model.states, y.shape[1], len(y), y.dtype, needs_root=model._needs_root, walks=True)
    return planned(functools.partial(_run, keep), task, method, (model, y, length, gate))


def system_of(model: Any, steps: Step) -> System:
    """The linear system with these steps, and the model's start."""
    first = model._first_belief()
    return assemble(steps, model._space.centre(first.mean), first.finite_cov, first.diffuse)


def believed_system(model: Any, report: Record) -> System:
    """The one that a walk went through, without the readings that it rejected."""
    steps = report.linearised
    if report.rejected is not None:
        steps = steps._replace(y=xp.where(report.rejected, xp.nan, steps.y))
    return system_of(model, steps)


def typical_system(model: Any, report: Record, y: Array) -> System:
    """A constant one with a walk's mean matrices, which give its sizes. H is a root mean square."""
    mean = jax.tree.map(lambda total: total / len(y), report.sizes)
    return system_of(model, mean._replace(y=y, H=xp.sqrt(mean.H)))
