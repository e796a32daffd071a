"""What a filter is, and the one loop that runs any of them over a record.

A stream calls the same `update` and `predict`, and a forecast is a record that ends in a gap.
"""

from typing import Any, NamedTuple, Protocol, Self

import jax
import numpy as np
from jax import Array

from estimax._jax import loops, scans
from estimax._jax.namespace import xp
from estimax._jax.scans import Reverse
from estimax._linalg.belief import squared
from estimax._linalg.conditioning import Gain
from estimax._linalg.small import abs2, compensated, hm
from estimax._types import Flag, Integer, Matrix, Scalar, Vector
from estimax.results._quantiles import chi_square

# The ratio of variances past which covariance arithmetic keeps too few digits, by precision.
_WIDEST_RATIO = {np.dtype("float32"): 1e3, np.dtype("float64"): 1e6}

Rows = tuple[Array, Any]
"""y (T, m), and whatever else changes from step to step."""


class Record(NamedTuple):
    """What a step can report. A pass is told which fields to keep, and the others are None."""

    predicted_mean: Any = None
    predicted_cov: Any = None
    mean: Any = None
    cov: Any = None
    predicted_y: Any = None
    spread: Any = None  # the covariance of the innovation
    terms: Any = None  # of the log-likelihood
    white: Any = None  # the surprises in standard deviations; NaN where there is none
    # Of a linear system, whose covariances leave out their diffuse parts:
    gain: Any = None
    surprise: Any = None
    predicted_diffuse: Any = None
    diffuse: Any = None
    # Of a walk:
    linearised: Any = None  # a `Step` between the charts of successive predicted means
    sizes: Any = None  # its |H|², R, F and Q
    scales: Any = None  # the part of its R that is Student-t
    rejected: Any = None
    # Of a model with modes, each a `Mixture`:
    before: Any = None  # the beliefs of these two have just their total covariance
    after: Any = None
    whole: Any = None  # `after` in the forms that the pass carries
    noise: Any = None  # the diagonal of each mode's R
    # Of a gate:
    outlier: Any = None

    def only(self, names: tuple[str, ...]) -> "Record":
        return Record(**{name: getattr(self, name) for name in names})

    def taken(self, names: tuple[str, ...]) -> "Record":
        """The values of these fields, from the functions that a filter offers."""
        return Record(**{name: getattr(self, name)() for name in names})


class Outcome(NamedTuple):
    """Of half a step."""

    state: Any
    details: Any = None  # for the filter's own `report`
    valid: Any = True  # whether any noise that the model's functions gave was a covariance
    terms: Any = None  # of an update: the log-density of each channel, given the earlier ones
    extremes: Any = None  # of an update by covariance; see `extremes_of`


class Filter(Protocol):
    """A pytree with a model's constant part. Its state is a pytree that holds `Belief`s."""

    def initial(self) -> Any:
        """The state before the first observation."""

    def at(self, fields: Any) -> Self:
        """With one step's row of what changes."""

    def update(self, state: Any, y: Vector) -> Outcome:
        """Condition on y, in which NaN is missing."""

    def predict(self, state: Any) -> Outcome:
        """Move on to the next step."""

    def report(self, before: Any, updated: Outcome, moved: Outcome) -> Record:
        """For each field that it offers, a function that gives it."""


class Tally(NamedTuple):
    """The predicted state, and the running totals."""

    state: Any
    total: Vector  # the log-likelihood so far, channel by channel
    lost: Vector | None  # what rounding took from `total`; float32 only
    valid: Flag
    extremes: Matrix  # the greatest so far
    sums: Record  # of the fields that are not None

    @classmethod
    def start(cls, state: Any, y: Array, sums: Record | None = None) -> "Tally":
        zero, extremes = xp.zeros(y.shape[1], y.dtype), xp.full((2, y.shape[1]), -xp.inf, y.dtype)
        lost = zero if y.dtype == np.float32 else None
        return cls(state, zero, lost, xp.ones((), bool), extremes, sums or Record())

    @property
    def log_likelihood(self) -> Scalar:
        return self.total.sum()


def step(given: tuple[Filter, tuple[str, ...]], tally: Tally, row: Rows) -> tuple[Tally, Record]:
    """Update, then predict. `given` also has the names of the fields to keep."""
    (constant, keep), (y, fields) = given, row
    now = constant.at(fields)
    updated = now.update(tally.state, y)
    moved = now.predict(updated.state)

    offered, extremes = now.report(tally.state, updated, moved), updated.extremes
    add = lambda total, give: total and jax.tree.map(xp.add, total, give())
    return Tally(
        moved.state,
        *compensated(tally.total, tally.lost, updated.terms),
        tally.valid & updated.valid & moved.valid,
        tally.extremes if extremes is None else xp.maximum(tally.extremes, extremes),
        Record(*map(add, tally.sums, offered)),
    ), offered.taken(keep)


def drive(
    which: Filter,
    rows: Rows,
    keep: tuple[str, ...],
    length: Integer | None = None,
    *,
    sums: Record | None = None,
    backward: Reverse = Reverse.STORE,
) -> tuple[Tally, Record]:
    """Run a filter over a record. `sums` has the zeros to add some fields to, and the rest is as
    in `scans.scan`."""
    start = Tally.start(which.initial(), rows[0], sums)
    return scans.scan(step, (which, keep), start, rows, length=length, backward=backward)


class Gated(NamedTuple):
    """A filter that leaves out each observation whose normalised innovation squared is past a
    chi-square quantile (Bar-Shalom and Fortmann, 1988). The one within must have `is_beyond`."""

    within: Any
    limits: Vector  # for each number of channels

    @classmethod
    def around(cls, within: Any, probability: Scalar | None, y: Array) -> Any:
        counts = xp.arange(y.shape[1] + 1, dtype=y.dtype)
        return within if probability is None else cls(within, chi_square(probability, counts))

    def initial(self) -> Any:
        return self.within.initial()

    def at(self, fields: Any) -> Self:
        return self._replace(within=self.within.at(fields))

    def update(self, state: Any, y: Vector) -> Outcome:
        found = self.within.update(state, y)
        outlier = self.within.is_beyond(state, found, self.limits)
        return found._replace(
            state=loops.either(outlier, state, squared(found.state)), details=outlier
        )

    def predict(self, state: Any) -> Outcome:
        return self.within.predict(state)

    def report(self, before: Any, updated: Outcome, moved: Outcome) -> Record:
        return Record(outlier=lambda: updated.details)


def extremes_of(gain: Gain, noise: Vector | None = None) -> Matrix:
    """Each channel's variance before conditioning on the others, and minus that after. If the
    filtered covariance matters, the second is at least minus its `noise`."""
    later, variance, noise = xp.stop_gradient((gain.later, gain.variance, noise))
    used = xp.where(regular := gain.precision > 0, variance, 0)
    least = xp.where(regular, variance if noise is None else xp.minimum(variance, noise), xp.inf)
    return xp.stack([used + hm(abs2(later), used), xp.where(gain.exact, xp.inf, -least)])


def is_too_wide(extremes: Matrix, ratio: float | None = None) -> Flag:
    """Whether updates with these extremes subtracted numbers too close together. Their relative
    error is eps times the ratio of a channel's largest variance to its least."""
    return (extremes[0] > -(ratio or _WIDEST_RATIO[extremes.dtype]) * extremes[1]).any()
