"""The log-likelihood, with its gradient in closed form (Koopman and Shephard, 1992).

With u and D the smoothed measurement disturbance and its variance, and r and N as in the
backward recursion, the gradients are (u uᵀ - D)/2 for R and (r rᵀ - N)/2 for Q and P0. They hold
in the diffuse limit and at singular covariances. The rule is linear in the tangents, so forward
mode, reverse mode and Hessians all go through it.
"""

import functools
from typing import Any

import jax
from jax.tree_util import Partial

from estimax._jax.derivatives import sparse_jvp
from estimax._jax.namespace import xp
from estimax._jax.rules import with_rule
from estimax._linalg.conditioning import Gain
from estimax._linalg.small import adjoint, eye, gram, mh, sandwich
from estimax._types import Flag, Matrix, Scalar
from estimax.kalman._likelihood.augmented import augment
from estimax.kalman._recursion.backward import Adjoint, Row, disturbance, sweep_back
from estimax.kalman._recursion.forward import forward, run_forward
from estimax.kalman._recursion.plan import Loop, Method, Plan, planned
from estimax.kalman._recursion.start import (
    is_slow_to_settle,
    may_narrow,
    with_narrow_prior,
)
from estimax.kalman._recursion.step import Step
from estimax.kalman._recursion.system import System

_NEEDED = ("gain", "surprise")

Wanted = tuple[str, ...]
"""The names of some fields of a `Step`."""


def step_slopes(row: Row, later: Adjoint) -> tuple[Step, Matrix]:
    """One step's gradients in all but F and H, and u.

    Any columns of the surprise after the first stand for uncertainty in the first mean.
    """
    (r, N), gain = later, row.gain
    ahead, u = mh(gain.state, row.step.F), disturbance(row, later)
    D = eye(len(u), N) * gain.precision[None] + sandwich(ahead, N)
    R = (gram(u) - sandwich(adjoint(gain.unmix), D)) / 2
    return Step(y=-u[:, 0], R=R, Q=(gram(r) - N) / 2, d=u[:, 0], c=r[:, 0]), u


def as_score(constant: Step, varying: Step, first: Adjoint) -> System:
    """The gradients in these fields, and in m0 and P0, in the shape of a system."""
    return System(constant, varying, first.r[:, 0], (gram(first.r) - first.N) / 2, None)


def _only(fields: Step, names: Wanted) -> Step:
    return Step(**{name: getattr(fields, name) for name in names})


def _visit(constant: Wanted, varying: Wanted, row: Row, later: Adjoint) -> tuple[Step, Step]:
    slopes = step_slopes(row, later)[0]
    return _only(slopes, constant), _only(slopes, varying)


def _score(
    system: System, gains: Gain, surprises: Matrix, wanted: tuple[Wanted, Wanted], parallel: bool
) -> System:
    """The gradient, in the shape of the system."""
    sums = jax.tree.map(xp.zeros_like, _only(system.constant, wanted[0]))
    rows, visit = Row(system.varying, gains, surprises, None), Partial(_visit, *wanted)
    first, sums, stacked = sweep_back(system, rows, visit, sums, parallel)
    return as_score(sums, stacked, first)


def _both_ways(wanted: tuple[Wanted, Wanted], plan: Plan, system: System) -> tuple[Flag, Any]:
    spoilt, (total, _, records) = run_forward(_NEEDED, plan, system)
    surprises, parallel = records.surprise[:, :, None], plan.loop is Loop.PARALLEL
    return spoilt, (total, _score(system, records.gain, surprises, wanted, parallel))


def _value_and_score(system: System, wanted: tuple[Wanted, Wanted], method: Method) -> Any:
    if system.diffuse is None:
        value, score = planned(functools.partial(_both_ways, wanted), system.task, method, system)
    else:
        value, proper, records, *_ = augment(system, method)
        score = _score(proper, records.gain, records.surprise, wanted, method is Method.PARALLEL)
    # A lane that overflowed must not put NaN in a gradient that it shares with others.
    return value, jax.tree.map(lambda x: xp.where(xp.isfinite(value), x, 0), score)


def contract(score: System, direction: System) -> Scalar:
    """The inner product of a gradient with the fields of a system or a tangent that both have."""
    entries = lambda x: (*x.constant, *x.varying, x.m0, x.P0)
    pairs = zip(entries(score), entries(direction), strict=True)
    terms = ((a * b).sum() for a, b in pairs if a is not None and b is not None)
    return sum(terms, xp.zeros((), score.m0.dtype))


def moves_matrices(tangent: System) -> bool:
    """Whether F or H has a tangent."""
    return tangent.fields.F is not None or tangent.fields.H is not None


def total_log_likelihood(system: System, method: Method) -> Scalar:
    """The log-likelihood, storing nothing for each step."""
    value = lambda system: forward(system, (), method).log_likelihood
    return with_rule(value, functools.partial(_total_jvp, method), system)


def _total_jvp(method: Method, system: System, tangent: System) -> tuple[Any, Any]:
    narrowed = is_slow_to_settle(system) and may_narrow(system)
    if moves_matrices(tangent) or (narrowed and tangent.P0 is not None):
        total = lambda system: augment(with_narrow_prior(system), method)[0]
        return sparse_jvp(total, system, tangent)
    system = with_narrow_prior(system) if narrowed else system
    named = lambda fields: tuple(k for k, x in fields._asdict().items() if x is not None)
    value, score = _value_and_score(
        system, (named(tangent.constant), named(tangent.varying)), method
    )
    return value, contract(score, tangent)
