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

from estimax._jax.derivatives import sparse_jvp, with_derivative
from estimax._jax.namespace import xp
from estimax._jax.rules import with_rule
from estimax._linalg.conditioning import Gain
from estimax._linalg.small import adjoint, eye, gram, mm, sandwich
from estimax._types import Matrix, Scalar
from estimax.kalman._likelihood.augmented import augment
from estimax.kalman._recursion.backward import Adjoint, Row, sweep_back
from estimax.kalman._recursion.forward import differentiable, guarded, resolve
from estimax.kalman._recursion.sequential import Pass
from estimax.kalman._recursion.start import (
    cushioned,
    is_slow_to_settle,
    may_narrow,
    with_narrow_prior,
)
from estimax.kalman._recursion.step import Step, widen
from estimax.kalman._recursion.system import System, in_lanes

_NEEDED = ("gain", "surprise")

Wanted = tuple[str, ...]
"""The names of some fields of a `Step`."""


def step_slopes(row: Row, later: Adjoint) -> tuple[Step, Matrix]:
    """One step's gradients in all but F and H, and u.

    Any columns of the surprise after the first stand for uncertainty in the first mean.
    """
    (r, N), gain = later, row.gain
    ahead = mm(gain.state, adjoint(row.step.F))
    u = mm(adjoint(gain.unmix), gain.precision[:, None] * row.surprise - mm(ahead, r))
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
    system: System, gains: Gain, surprises: Matrix, wanted: tuple[Wanted, Wanted], style: str
) -> System:
    """The gradient, in the shape of the system."""
    sums = widen(jax.tree.map(xp.zeros_like, _only(system.constant, wanted[0])), system.lanes)
    rows, visit = Row(system.varying, gains, surprises, None), Partial(_visit, *wanted)
    first, sums, stacked = sweep_back(system, rows, visit, sums, style)
    return as_score(sums, stacked, first)


def _value_and_score(system: System, wanted: tuple[Wanted, Wanted], method: str) -> Any:
    quickly = "parallel" if method == "parallel" else "tuned"

    def after(system: System, result: Pass, style: str) -> tuple[Scalar, System]:
        totals, records = result
        surprises = records.surprise[:, :, None]
        return totals.log_likelihood, _score(system, records.gain, surprises, wanted, style)

    if system.diffuse is not None:
        value, proper, records, *_ = augment(system, method, "differentiable")
        sweep = lambda style: functools.partial(_score, wanted=wanted, style=style)
        score = with_derivative(
            lambda parts: in_lanes(sweep(quickly), *parts),
            lambda parts: sweep("differentiable")(*parts),
        )((proper, records.gain, records.surprise))
    else:
        fast = lambda lanes: after(lanes, guarded(lanes, _NEEDED, method), quickly)
        smooth = lambda system: after(system, differentiable(system, _NEEDED), "differentiable")
        value, score = with_derivative(functools.partial(in_lanes, fast), smooth)(system)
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


def total_log_likelihood(system: System, as_given: System, method: str) -> Scalar:
    """The log-likelihood, storing nothing for each step.

    Only derivatives need the stand-ins that `system` has for an invalid model. The value comes from
    the system `as_given`, in which the lanes of a batch still share what they shared.
    """
    method = resolve(method, system)
    value = functools.partial(in_lanes, lambda lanes: guarded(lanes, (), method)[0].log_likelihood)
    rule = lambda pair, tangents: _total_jvp(method, pair[0], tangents[0])
    return with_rule(lambda pair: value(cushioned(pair[1])), rule, (system, as_given))


def _total_jvp(method: str, system: System, tangent: System) -> tuple[Any, Any]:
    narrowed = is_slow_to_settle(system) and may_narrow(system)
    if moves_matrices(tangent) or (narrowed and tangent.P0 is not None):
        total = lambda system: augment(with_narrow_prior(system), method, "differentiable")[0]
        return sparse_jvp(total, system, tangent)
    system = with_narrow_prior(system) if narrowed else system
    named = lambda fields: tuple(k for k, x in fields._asdict().items() if x is not None)
    value, score = _value_and_score(
        system, (named(tangent.constant), named(tangent.varying)), method
    )
    return value, contract(score, tangent)
