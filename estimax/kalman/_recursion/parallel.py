"""The forward pass as associative scans, of depth log T (Särkkä and García-Fernández, 2021).

Only the covariances go through the scan over filtering elements. The means follow from the gains
by a second, affine scan, so that a large prior mean costs no precision.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from estimax._linalg.belief import Belief
from estimax._linalg.conditioning import Gain
from estimax._linalg.factor import solve
from estimax._linalg.small import adjoint, eye, mm, mv, sandwich, symmetric
from estimax._linalg.update import condition
from estimax._types import Matrix
from estimax.kalman._recursion.backward import pullback
from estimax.kalman._recursion.driver import Record, Tally, extremes_of
from estimax.kalman._recursion.settling import Progress
from estimax.kalman._recursion.step import Step
from estimax.kalman._recursion.system import System


class Span(NamedTuple):
    """A run of steps, as a map of filtered covariances: P → A (I + P J)⁻¹ P Aᵀ + C."""

    A: Matrix
    C: Matrix
    J: Matrix


def span(F: Matrix, Q: Matrix, now: Step) -> tuple[Span, Gain]:
    """The span of one transition and the observation after it."""
    C, gain = condition(Q, now.H, now.R, jnp.isfinite(now.y))
    kept, information, _ = pullback(gain, now.H, eye(len(F), F))
    return Span(mm(kept, F), symmetric(C), sandwich(adjoint(F), information)), gain


def join(first: Span, second: Span) -> Span:
    """One span after another."""
    n = len(first.A)
    both = solve(eye(n, first.C) + mm(first.C, second.J), jnp.concatenate([first.A, first.C], 1))
    A, C = both[:, :n], both[:, n:]
    return Span(
        mm(second.A, A),
        symmetric(sandwich(second.A, C)) + second.C,
        symmetric(mm(adjoint(first.A), mm(second.J, A))) + first.J,
    )


def affine_scan(A: Array, b: Array) -> Array:
    """Every x[t+1] = A[t] x[t] + b[t], from x[0] = 0."""
    compose = lambda first, second: (mm(second[0], first[0]), mv(second[0], first[1]) + second[1])
    return lax.associative_scan(jax.vmap(compose), (A, b))[1]


def run_parallel(
    kalman: Any, system: System, at: Progress, keep: tuple[str, ...]
) -> tuple[Tally, Record]:
    """Filter the rest of the data. The tally's state stays where it was."""
    head, early, first_step = at
    time = jnp.arange(system.rows, dtype=jnp.int32)
    earlier = jax.tree.map(lambda x: jnp.roll(x, 1, 0), system.varying)
    by_time = lambda flags, x: flags.reshape(-1, *(1 for _ in x.shape[1:]))

    def element(t: Array, row: Step, last_row: Step) -> tuple[Span, Matrix]:
        # The span at the end of the head has A = 0, which discards all the spans before it.
        last, first = system.constant.joined(last_row), t <= first_step
        F, Q = jnp.where(first, 0, last.F), jnp.where(first, head.state.cov, last.Q)
        one, gain = span(F, Q, system.constant.joined(row))
        return one, extremes_of(gain)

    spans, alone = jax.vmap(element)(time, system.varying, earlier)
    filtered = lax.associative_scan(jax.vmap(join), spans).C

    def from_rest(t: Array, row: Step, last_row: Step, cov: Matrix) -> tuple[Any, ...]:
        """A step from a mean of zero, or from the head's: the next mean is A mean + b."""
        last, now, first = (
            system.constant.joined(last_row),
            system.constant.joined(row),
            t <= first_step,
        )
        cov = jnp.where(first, head.state.cov, symmetric(sandwich(last.F, cov)) + last.Q)
        before = Belief(jnp.where(first, head.state.mean, 0), cov, None, None)
        after = kalman.at(row).update(before, now.y)
        A = jnp.where(first, 0, pullback(after.details.gain, now.H, now.F)[0])
        return before, after._replace(valid=None), A, now.transition(after.state).mean

    before, after, A, b = jax.vmap(from_rest)(
        time, system.varying, earlier, jnp.roll(filtered, 1, 0)
    )
    means = jnp.roll(affine_scan(A, b), 1, 0)
    before = before._replace(mean=jnp.where(by_time(time <= first_step, b), before.mean, means))

    def report(before: Belief, rested: Any, row: Step) -> Record:
        now = kalman.at(row)._replace(gain=rested.details.gain)
        updated = now.update(rested.state._replace(mean=before.mean), row.y)
        return now.report(before, updated, updated).taken((*keep, "terms"))

    records = jax.vmap(report)(before, after, system.varying)

    def after_head(x: Array | None, otherwise: Any) -> Any:
        if x is None:
            return otherwise
        return jnp.where(by_time((time >= first_step) & (time < system.end), x), x, otherwise)

    extremes = jnp.maximum(alone, after.extremes)
    totals = head._replace(
        total=head.total + after_head(records.terms, 0).sum(0),
        extremes=jnp.maximum(head.extremes, after_head(extremes, -jnp.inf).max(0)),
    )
    return totals, jax.tree.map(after_head, records.only(keep), early, is_leaf=lambda x: x is None)
