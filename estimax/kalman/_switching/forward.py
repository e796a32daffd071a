"""The interacting multiple model filter (Blom and Bar-Shalom, 1988)."""

import functools
from typing import Any, NamedTuple, Self

from jax import Array

from estimax._jax.namespace import xp
from estimax._jax.scans import Reverse
from estimax._linalg.belief import Belief, Form, in_form, squared
from estimax._linalg.small import diagonal
from estimax._types import Flag, Integer, Matrix, Scalar, Vector
from estimax.kalman._kinds.intake import predicted_spread
from estimax.kalman._kinds.walk import Walk
from estimax.kalman._recursion import driver
from estimax.kalman._recursion.driver import Gated, Outcome, Record, Tally
from estimax.kalman._recursion.plan import Method, Plan, Task, planned
from estimax.kalman._switching.bank import Bank, Rows
from estimax.kalman._switching.mixture import NEVER, Mixture, aligned, jumped, mixed, weighed


class _Reading(NamedTuple):
    """What each mode made of an observation."""

    log_likelihood: Vector
    predicted: Array
    spread: Array  # the covariance of that prediction
    noise: Array  # the diagonal of R
    distance: Vector  # the normalised innovation squared
    channels: Array  # the number of them that it adds up
    spent: Array  # whether the observation went to settle a diffuse state


def _read(y: Vector, model: Any, belief: Belief) -> Outcome:
    found = Walk(model).update(belief, y)
    taken, precision = found.details, found.details.gain.precision
    reading = _Reading(
        taken.terms.sum(),
        taken.seen.predicted,
        predicted_spread(belief, taken.seen.H, taken.R),
        diagonal(taken.R),
        (taken.surprise**2 * precision).sum(),
        (precision > 0).sum(),
        taken.gain.diffuse.any(),
    )
    return found._replace(details=reading, terms=None)


def _move(model: Any, belief: Belief) -> Outcome:
    return Walk(model).predict(belief)._replace(details=None)


def _plain(mixture: Mixture) -> Mixture:
    beliefs = mixture.beliefs
    return mixture._replace(beliefs=Belief(beliefs.mean, beliefs.total_cov, None, None))


class Modes(NamedTuple):
    """The `Filter` of a `Switching` model, checked and in one precision."""

    bank: Bank
    transition: Matrix
    first: Mixture

    def initial(self) -> Mixture:
        return self.first

    def at(self, fields: Rows) -> Self:
        return self._replace(bank=self.bank.at(fields))

    def update(self, before: Mixture, y: Vector) -> Outcome:
        """The whole log-density stands as the first channel's."""
        beliefs, reading, valid, _, extremes = self.bank.map(
            functools.partial(_read, y), before.beliefs
        )
        logs, term = weighed(before.log_probability, reading.log_likelihood)
        if beliefs.diffuse is not None:  # a diffuse density has arbitrary units, and is no evidence
            logs = xp.where(reading.spent.any(), before.log_probability, logs)
        after = Mixture(beliefs._replace(mean=aligned(beliefs.mean, logs, self.bank.angles)), logs)
        terms = xp.where((xp.arange(len(y)) > 0) | xp.isnan(y).all(), 0, term)
        return Outcome(
            after, reading, valid.all(), terms, None if extremes is None else extremes.max(-1)
        )

    def predict(self, now: Mixture) -> Outcome:
        """The mode jumps, and the new one moves the state."""
        origins, logs = jumped(self.transition, now.log_probability)
        beliefs, _, valid, *_ = self.bank.map(_move, mixed(now.beliefs, origins)[0])
        beliefs = beliefs._replace(mean=aligned(beliefs.mean, logs, self.bank.angles))
        return Outcome(Mixture(beliefs, logs), valid=valid.all())

    def is_beyond(self, before: Mixture, updated: Outcome, limits: Vector) -> Flag:
        """In every mode that is possible."""
        beyond = updated.details.distance > limits[updated.details.channels]
        return (beyond | (before.log_probability <= NEVER)).all()

    def report(self, before: Mixture, updated: Outcome, moved: Outcome) -> Record:
        return Record(
            terms=lambda: updated.terms[0],
            before=lambda: _plain(before),
            after=lambda: _plain(updated.state),
            whole=lambda: squared(updated.state),
            predicted_y=lambda: updated.details.predicted,
            spread=lambda: updated.details.spread,
            noise=lambda: updated.details.noise,
        )

    def task(self, y: Array) -> Task:
        linear = all(model._is_exact for model in self.bank.groups)
        return Task(
            len(self.first.beliefs.mean), y.shape[1], len(y), y.dtype, needs_root=not linear
        )


def scan_modes(
    modes: Modes,
    y: Array,
    keep: tuple[str, ...],
    form: Form,
    length: Integer | None = None,
    gate: Scalar | None = None,
    backward: Reverse = Reverse.RECOMPUTE,
) -> tuple[Tally, Record]:
    """One pass, with beliefs in this form."""
    bank, fields = modes.bank.over_time(len(y))
    which = Gated.around(Modes(bank, modes.transition, in_form(modes.first, form)), gate, y)
    return driver.drive(which, (y, fields), keep, length, backward=backward)


def _run(keep: tuple[str, ...], plan: Plan, given: Any) -> tuple[Flag, tuple[Flag, Record]]:
    tally, records = scan_modes(*given[:2], keep, plan.form, *given[2:])  # type: ignore[call-arg]
    return driver.is_too_wide(tally.extremes), (tally.valid, records)


def run(
    modes: Modes,
    y: Array,
    keep: tuple[str, ...],
    method: Method,
    length: Integer | None = None,
    gate: Scalar | None = None,
) -> tuple[Flag, Record]:
    """Whether all the noise was valid, and the fields in `keep`."""
    return planned(functools.partial(_run, keep), modes.task(y), method, (modes, y, length, gate))
