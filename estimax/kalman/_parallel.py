"""The forward pass as associative scans, of depth log T (Särkkä and García-Fernández).

Only the covariances go through the scan over filtering elements. The means follow from the gains
by a second, affine scan, so that a large prior mean costs no precision.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from estimax._linalg import conditioning
from estimax._linalg.factor import solve
from estimax._linalg.small import adjoint, eye, mm, mv, sandwich, symmetric
from estimax._types import Matrix, Vector
from estimax.kalman import _sequential
from estimax.kalman._backward import pullback
from estimax.kalman._sequential import Pass
from estimax.kalman._step import Record, step_mean, step_spread
from estimax.kalman._system import Step, System


class Span(NamedTuple):
    """A run of steps, as a map of filtered covariances: P → A (I + P J)⁻¹ P Aᵀ + C."""

    A: Matrix
    C: Matrix
    J: Matrix


def span(F: Matrix, Q: Matrix, now: Step) -> tuple[Span, conditioning.Gain]:
    """The span of one transition and the observation after it."""
    C, _, gain = conditioning.condition_cov(Q, None, now.H, now.R, now.observed)
    kept, information, _ = pullback(gain, now.H)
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


def run(system: System, keep: tuple[str, ...]) -> Pass:
    """Filter all the data. Steps with a diffuse state are taken in sequence first."""
    begun = _sequential.begin(system, keep)
    (head, early, first_step), unresolved = _sequential.resolve_diffuse(system, begun, False)
    time = jnp.arange(system.length, dtype=jnp.int32)
    earlier = jax.tree.map(lambda x: jnp.roll(x, 1, 0), system.varying)

    def element(t: Array, row: Any, last_row: Any) -> tuple[Span, Vector]:
        # The span at the end of the head has A = 0, which discards all the spans before it.
        last, first = system.step(last_row), t <= first_step
        F, Q = jnp.where(first, 0, last.F), jnp.where(first, head.spread, last.Q)
        one, gain = span(F, Q, system.step(row))
        return one, _sequential.extremes_of(gain)

    spans, alone = jax.vmap(element)(time, system.varying, earlier)
    filtered = lax.associative_scan(jax.vmap(join), spans).C

    def spreads(t: Array, row: Any, last_row: Any, cov: Matrix) -> tuple[Record, Matrix, Vector]:
        last, now = system.step(last_row), system.step(row)
        predicted = jnp.where(
            t <= first_step, head.spread, symmetric(sandwich(last.F, cov)) + last.Q
        )
        record = step_spread(predicted, None, now, factored=False)[2]
        start = jnp.where(t <= first_step, head.mean, 0)
        A = jnp.where(t <= first_step, 0, mm(now.F, pullback(record["gain"], now.H)[0]))
        return record, A, step_mean(start, record["gain"], now)[0]

    records, A, b = jax.vmap(spreads)(time, system.varying, earlier, jnp.roll(filtered, 1, 0))
    by_time = lambda flags, x: flags.reshape(-1, *(1 for _ in x.shape[1:]))
    predicted = jnp.where(
        by_time(time <= first_step, b), head.mean[None], jnp.roll(affine_scan(A, b), 1, 0)
    )
    means = lambda mean, gain, row: step_mean(mean, gain, system.step(row))[1]
    records |= jax.vmap(means)(predicted, records["gain"], system.varying)

    def after_head(x: Array | None, before: Any) -> Any:
        return before if x is None else jnp.where(by_time(time < first_step, x), before, x)

    extremes = jnp.maximum(alone, jax.vmap(_sequential.extremes_of)(records["gain"]))
    kept = {name: records[name] for name in keep}
    return Pass(
        head.total.sum(0) + after_head(records["terms"], 0).sum((0, 1)),
        jax.tree.map(after_head, kept, early, is_leaf=lambda x: x is None),
        unresolved,
        jnp.maximum(head.extremes, after_head(extremes, 0).max(0)),
    )
