"""One step of the filter (Kalman, 1960). Every loop over time, and every streaming call, takes it.

Its variants are in its arguments: the form of the `Belief`, and who supplies the `Observation`
and the `Transition`.
"""

from typing import Any, NamedTuple

import jax

from estimax._jax.derivatives import pin
from estimax._jax.namespace import xp
from estimax._linalg import conditioning
from estimax._linalg.belief import Belief, advance, narrow
from estimax._linalg.conditioning import Gain
from estimax._linalg.small import diagonal, gram, mm, mv, or_one, sandwich, symmetric
from estimax._types import Matrix, Vector


class Observation(NamedTuple):
    """y ≈ offset + mean + H (x - belief.mean) + v, with v ~ N(0, R)."""

    mean: Vector
    H: Matrix
    R: Matrix
    offset: Vector | None = None  # apart from `mean`, so that a large one costs it no digits
    R_root: Matrix | None = None  # if it is at hand
    valid: Any = True  # if not, R stands in for something that was no covariance
    scales: Vector | None = None  # the sensor's own share of R, if an approximation has added to it

    @property
    def predicted(self) -> Vector:
        return self.mean if self.offset is None else self.mean + self.offset

    @property
    def student_scales(self) -> Vector:
        """The variances that `dof` gives heavy tails to."""
        return diagonal(self.R) if self.scales is None else self.scales


class Transition(NamedTuple):
    """x' ≈ mean + F (x - belief.mean) + w, with w ~ N(0, Q)."""

    mean: Vector
    F: Matrix
    Q: Matrix
    Q_root: Matrix | None = None
    valid: Any = True


class Step(NamedTuple):
    """A linear observation and the transition after it: y = H x + d + v, x' = F x + c + w.

    It also holds parts of a step, slopes in one, or rows of many. What is absent is None.
    """

    y: Any = None
    H: Any = None
    R: Any = None
    F: Any = None
    Q: Any = None
    d: Any = None
    c: Any = None
    R_root: Any = None
    Q_root: Any = None

    def joined(self, other: "Step", lanes: tuple[int, ...] = ()) -> "Step":
        """The fields of both, with a copy for every lane of those that the lanes share."""
        return widen(
            Step(*(b if a is None else a for a, b in zip(self, other, strict=True))), lanes
        )

    def observation(self, belief: Belief) -> Observation:
        return Observation(mv(self.H, belief.mean), self.H, self.R, self.d, self.R_root)

    def transition(self, belief: Belief) -> Transition:
        mean = mv(self.F, belief.mean)
        return Transition(mean if self.c is None else mean + self.c, self.F, self.Q, self.Q_root)


def widen(tree: Any, lanes: tuple[int, ...]) -> Any:
    """Give every lane its copy of arrays that the lanes share."""
    if not lanes:
        return tree
    return jax.tree.map(lambda x: xp.broadcast_to(x, x.shape[:-1] + lanes), tree)


class Update(NamedTuple):
    """The outcome of an observation."""

    belief: Belief
    gain: Gain
    surprise: Vector  # of each channel, given the earlier ones
    terms: Vector  # its log-density


def update(
    belief: Belief,
    y: Vector,
    seen: Observation,
    strict: bool,
    gain: Any = None,
    noisy: bool = False,
) -> Update:
    """Condition on y, in which NaN is missing. A known `gain` moves the mean alone.

    If `strict`, data that contradict a variance of zero have density zero. Only a square root is
    accurate enough to tell. There is no such variance if R is known to be `noisy`.
    """
    observed = xp.isfinite(y)
    if gain is None:
        belief, gain = narrow(belief, seen.H, seen.R, observed, seen.R_root, noisy)
    innovation = (y if seen.offset is None else y - seen.offset) - seen.mean
    mean, surprise = conditioning.correct(gain, belief.mean, xp.where(observed, innovation, 0))
    terms = conditioning.log_density(gain, surprise, observed)
    if strict and not noisy:
        size = xp.where(observed, xp.abs(y) + mv(xp.abs(seen.H), xp.abs(belief.mean)), 0)
        terms = xp.where(conditioning.contradicted(gain, surprise, size), -xp.inf, terms)
    return Update(belief._replace(mean=mean), gain, surprise, terms)


def predict(belief: Belief, move: Transition) -> Belief:
    """The belief about the next state."""
    return advance(belief, move.mean, move.F, move.Q, move.Q_root)


class Record(NamedTuple):
    """What a step can report. A loop is told which fields to keep, and the others are None."""

    gain: Any = None
    predicted_mean: Any = None
    predicted_cov: Any = None
    predicted_diffuse: Any = None
    mean: Any = None
    cov: Any = None
    diffuse: Any = None
    surprise: Any = None
    white: Any = None  # the surprise in standard deviations; NaN where there is none
    terms: Any = None
    spread: Any = None  # the covariance of the innovation

    def only(self, names: tuple[str, ...]) -> "Record":
        return Record(**{name: getattr(self, name) for name in names})


SPREADS = ("gain", "predicted_cov", "predicted_diffuse", "cov", "diffuse", "spread")
"""The fields of a record that depend on the gaps, but not on the data."""


def spread_of(belief: Belief, now: Step) -> Matrix:
    """H P Hᵀ + R. From a root it keeps its digits, though the states be far less certain."""
    if belief.root is None:
        return symmetric(sandwich(now.H, belief.cov)) + now.R
    accurate = gram(mm(now.H, belief.root)) + gram(now.R_root)
    return (
        accurate
        if belief.cov is None
        else pin(spread_of(belief._replace(root=None), now), accurate)
    )


def record(before: Belief, after: Update, keep: tuple[str, ...]) -> Record:
    """The fields in `keep`."""
    belief, gain, surprise, terms = after
    white = None
    if "white" in keep:
        white = xp.where(gain.precision > 0, surprise / xp.sqrt(or_one(gain.variance)), xp.nan)
    return Record(
        gain,
        before.mean,
        before.finite_cov if "predicted_cov" in keep else None,
        before.diffuse,
        belief.mean,
        belief.finite_cov if "cov" in keep else None,
        belief.diffuse,
        surprise,
        white,
        terms,
    ).only(keep)
