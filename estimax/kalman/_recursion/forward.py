"""The Kalman filter of a linear system, and its pass over a record."""

import functools
from typing import Any, NamedTuple, Self

import numpy as np

from estimax._jax import loops, scans
from estimax._jax.lanes import in_lanes
from estimax._jax.namespace import is_certain, xp
from estimax._jax.padding import rows_of
from estimax._linalg.belief import Belief, Form
from estimax._linalg.conditioning import is_clearly_definite
from estimax._linalg.small import diagonal, gram
from estimax._linalg.update import update
from estimax._types import Flag, Scalar, Vector
from estimax.kalman._recursion import driver
from estimax.kalman._recursion.driver import Outcome, Record, Tally, extremes_of
from estimax.kalman._recursion.parallel import run_parallel
from estimax.kalman._recursion.plan import Loop, Method, Plan, planned
from estimax.kalman._recursion.settling import Progress, filled_in, run_settling
from estimax.kalman._recursion.start import cushioned, prior_rows, with_narrow_prior
from estimax.kalman._recursion.step import Step, offered, predict
from estimax.kalman._recursion.system import System, as_one_program
from estimax.kalman._recursion.unknowns import WithUnknowns


class Kalman(NamedTuple):
    """The `Filter` of a linear Gaussian model with a proper start."""

    now: Step
    first: Belief
    sharp: bool = False  # whether the filtered covariance must keep its digits too
    noisy: bool = False  # these two are as in `update`
    gain: Any = None

    def initial(self) -> Belief:
        return self.first

    def at(self, fields: Step) -> Self:
        return self._replace(now=self.now.joined(fields))

    def update(self, belief: Belief, y: Vector) -> Outcome:
        after = update(belief, y, self.now.observation(belief), self.gain, self.noisy)
        extremes = None
        if belief.root is None and self.gain is None:
            extremes = extremes_of(after.gain, diagonal(self.now.R) if self.sharp else None)
        return Outcome(after.belief, after, terms=after.terms, extremes=extremes)

    def predict(self, belief: Belief) -> Outcome:
        move = self.now.transition(belief)
        return Outcome(
            predict(belief, move) if self.gain is None else belief._replace(mean=move.mean)
        )

    def report(self, before: Belief, updated: Outcome, moved: Outcome) -> Record:
        return offered(self.now, before, updated.details)


class Pass(NamedTuple):
    log_likelihood: Scalar
    unresolved: Flag  # some state is still diffuse after the last observation
    records: Record


def forward(system: System, keep: tuple[str, ...], method: Method) -> Pass:
    """Filter, storing the records named in `keep`. Differentiable to any order."""
    return planned(functools.partial(run_forward, keep), system.task, method, system)


def run_forward(keep: tuple[str, ...], plan: Plan, system: System) -> tuple[Flag, Pass]:
    """One pass by this plan, and whether it is spoilt."""
    if plan.whole:
        (spoilt, *totals), records = as_one_program(_whole, system, keep, plan)
        return spoilt, Pass(*totals, records)  # type: ignore[call-arg]
    spoilt, found, source = run_sparse(keep, plan, system)
    return spoilt, found._replace(records=filled_in(found.records, source))


def _whole(system: System, keep: tuple[str, ...], plan: Plan) -> tuple[Any, Record]:
    run = functools.partial(run_forward, keep, plan._replace(whole=False))
    spoilt, found = in_lanes(run, system, 1)
    return (spoilt, *found[:2]), found.records


def run_sparse(keep: tuple[str, ...], plan: Plan, system: System) -> tuple[Flag, Pass, Any]:
    """The same. A settling loop also gives the source of each row, and leaves `filled_in` to do."""
    given, source, unfinished = system, None, np.False_
    system = cushioned(with_narrow_prior(system) if plan.form is Form.BOTH else system)
    system, first = system.start(plan.form)
    root = system.constant.R_root
    noisy = root is not None and is_certain(lambda: is_clearly_definite(gram(root)))
    kalman: Any = Kalman(
        system.constant, first._replace(diffuse=None), plan.sharp and "cov" in keep, noisy
    )
    if first.diffuse is not None:
        kalman = WithUnknowns(
            kalman, first.diffuse, prior_rows(system), plan.form is not Form.ROOT and not plan.waits
        )
    if not plan.head and plan.loop is Loop.STEPWISE:
        tally, records = driver.drive(kalman, system.record, keep, system.length)
        unresolved = np.False_ if first.diffuse is None else tally.state[1].unresolved
    else:
        at, unresolved = Progress.start(kalman, system, keep), np.False_
        if plan.head:
            kalman, at, unresolved, unfinished = _head(kalman, system, at, keep, plan)
        (tally, records), source = _tail(kalman, system, at, keep, plan)
        if isinstance(kalman, WithUnknowns):
            unresolved = tally.state[1].unresolved
    # Any columns that `with_narrow_prior` added are not diffuse.
    flat = lambda x: None if given.diffuse is None else x[:, :, : given.diffuse.shape[1]]
    records = records._replace(**{k: flat(getattr(records, k)) for k in keep if "diffuse" in k})
    spoilt = unfinished | driver.is_too_wide(tally.extremes)
    return spoilt, Pass(tally.log_likelihood, xp.asarray(unresolved), records), source


def _head(
    carrying: WithUnknowns, system: System, at: Progress, keep: tuple[str, ...], plan: Plan
) -> tuple[Any, Progress, Any, Any]:
    """The steps until the unknowns can join the state. Gives the filter to go on with, where it
    is, whether any state is unresolved, and whether the unknowns had to join too soon."""

    def step(at: Progress) -> Progress:
        tally, found = driver.step((carrying, keep), at.tally, loops.read(system.record, at.t))
        return Progress(tally, loops.write(at.records, at.t, found), at.t + 1)

    pending = lambda at: at.tally.state[1].pending
    if plan.waits:
        last = xp.minimum(plan.head, system.end)
        at = loops.while_loop(lambda at: (at.t < last) & loops.in_any_lane(pending(at)), step, at)
    else:
        length = None if system.length is None else xp.minimum(system.length, plan.head)
        tally, found = driver.drive(carrying, rows_of(system.record, 0, plan.head), keep, length)
        at = Progress(tally, loops.write(at.records, 0, found), plan.head)
    if is_certain(lambda: pending(at)):
        return carrying, at, np.False_, np.False_
    belief, unknowns = at.tally.state
    tally = at.tally._replace(state=unknowns.joined(belief)._replace(diffuse=None))
    unfinished = np.False_ if plan.waits else pending(at)
    return carrying.proper, at._replace(tally=tally), unknowns.unresolved, unfinished


def _tail(
    kalman: Any, system: System, at: Progress, keep: tuple[str, ...], plan: Plan
) -> tuple[tuple[Tally, Record], Any]:
    """The rest of the record, and the source of each row if it has one."""
    if plan.loop is Loop.SETTLING:
        return run_settling(kalman, system, at, keep)
    if plan.loop is Loop.PARALLEL:
        return run_parallel(kalman, system, at, keep), None
    state = at.tally, at.records
    return scans.resume(
        driver.step, (kalman, keep), state, system.record, at.t, system.length
    ), None


def differentiable(system: System, keep: tuple[str, ...]) -> Record:
    """The records, for a caller that has a use only for their derivatives at accurate values."""
    return run_forward(keep, Plan(Form.BOTH), system)[1].records
