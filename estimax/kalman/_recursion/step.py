"""The linear forms of one step, and what a linear filter can say of it."""

from typing import Any, NamedTuple

from estimax._jax.derivatives import pin
from estimax._jax.namespace import xp
from estimax._linalg.belief import Belief, advance
from estimax._linalg.conditioning import Gain
from estimax._linalg.small import gram, mm, mv, plus, sandwich, symmetric
from estimax._linalg.update import Observation, Update
from estimax._types import Matrix, Vector
from estimax.kalman._recursion.driver import Record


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

    def joined(self, other: "Step") -> "Step":
        """The fields of both."""
        return Step(*(b if a is None else a for a, b in zip(self, other, strict=True)))

    def observation(self, belief: Belief) -> Observation:
        return Observation(mv(self.H, belief.mean), self.H, self.R, self.d, self.R_root)

    def transition(self, belief: Belief) -> Transition:
        return Transition(plus(mv(self.F, belief.mean), self.c), self.F, self.Q, self.Q_root)


def predict(belief: Belief, move: Transition) -> Belief:
    """m ← F m + c,  P ← F P Fᵀ + Q."""
    return advance(belief, move.mean, move.F, move.Q, move.Q_root)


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


def whitened(gain: Gain, surprise: Vector) -> Vector:
    """The surprises in standard deviations; NaN where there is none."""
    return xp.where(gain.precision > 0, surprise * xp.rsqrt(gain.variance), xp.nan)


def offered(now: Step, before: Belief, after: Update) -> Record:
    """See `Filter.report`."""
    belief, gain, surprise, terms = after
    return Record(
        predicted_mean=lambda: before.mean,
        predicted_cov=lambda: before.finite_cov,
        predicted_diffuse=lambda: before.diffuse,
        mean=lambda: belief.mean,
        cov=lambda: belief.finite_cov,
        diffuse=lambda: belief.diffuse,
        spread=lambda: spread_of(before, now),
        terms=lambda: terms,
        white=lambda: whitened(gain, surprise),
        gain=lambda: gain,
        surprise=lambda: surprise,
    )
