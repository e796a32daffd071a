"""The log-likelihood, with its gradient in closed form.

With u and D the smoothed measurement disturbance and its variance, and r and N as in the
backward recursion, the gradients are (u uᵀ - D)/2 for R and (r rᵀ - N)/2 for Q and P0. They hold
in the diffuse limit and at singular covariances. The rule is linear in the tangents, so forward
mode, reverse mode and Hessians all go through it.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from estimax._linalg.conditioning import Gain
from estimax._linalg.derivatives import sparse_jvp, with_derivative
from estimax._linalg.rules import with_rule
from estimax._linalg.small import adjoint, eye, gram, mm, sandwich
from estimax._types import Matrix, Scalar
from estimax.kalman._augmented import augment, is_augmented
from estimax.kalman._backward import Adjoint, sweep_back
from estimax.kalman._forward import in_lanes, replay, resolve, tuned
from estimax.kalman._sequential import Pass
from estimax.kalman._system import Step, System

_NEEDED = ("gain", "surprise")


def _slopes(
    system: System, gains: Gain, surprises: Array, wanted: frozenset[str], how: str
) -> dict[str, Array]:
    """Any columns of `surprises` after the first stand for uncertainty in the first mean."""

    def visit(now: Step, gain: Gain, surprise: Matrix, later: Adjoint, _: None) -> tuple[Any, Any]:
        r, N = later
        ahead = mm(gain.state, adjoint(now.F))
        u = mm(adjoint(gain.unmix), gain.precision[:, None] * surprise - mm(ahead, r))
        D = eye(len(u), N) * gain.precision[None] + sandwich(ahead, N)
        slopes = {
            "Q": (gram(r) - N) / 2,
            "R": (gram(u) - sandwich(adjoint(gain.unmix), D)) / 2,
            "c": r[:, 0],
            "d": u[:, 0],
            "y": -u[:, 0],
        }
        among = lambda fields: {name: slopes[name] for name in sorted(wanted & fields.keys())}
        return among(system.constant), among(system.varying)

    (r, N), sums, stacked = sweep_back(system, gains, surprises, visit, how=how)
    slopes = sums | stacked | {"m0": r[:, 0], "P0": (gram(r) - N) / 2}
    return {name: slopes[name] for name in sorted(wanted)}


def _value_and_score(system: System, wanted: frozenset[str], method: str) -> tuple[Scalar, Any]:
    """The log-likelihood and its gradients in the named fields, which exclude F and H."""
    quickly = "parallel" if method.startswith("parallel") else "tuned"

    def score(system: System, result: Pass, how: str) -> tuple[Scalar, Any]:
        gains, surprises = result.records["gain"], result.records["surprise"][:, :, None]
        return result.log_likelihood, _slopes(system, gains, surprises, wanted, how)

    if is_augmented(system):
        value, *filtered, _ = augment(system, method)
        sweep = lambda how: functools.partial(_slopes, wanted=wanted, how=how)
        slopes = with_derivative(
            lambda parts: in_lanes(sweep(quickly), *parts),
            lambda parts: sweep("differentiable")(*parts),
        )(tuple(filtered))
    else:
        fast = lambda lanes: score(lanes, tuned(lanes, _NEEDED, method), quickly)
        smooth = lambda system: score(system, replay(system, _NEEDED, method), "differentiable")
        value, slopes = with_derivative(functools.partial(in_lanes, fast), smooth)(system)
    # A lane that overflowed must not put NaN in a gradient that it shares with others.
    return value, jax.tree.map(lambda x: jnp.where(jnp.isfinite(value), x, 0), slopes)


def total_log_likelihood(system: System, method: str) -> Scalar:
    """The log-likelihood, storing nothing for each step."""
    method = resolve(method, system)
    value = functools.partial(in_lanes, lambda lanes: tuned(lanes, (), method).log_likelihood)
    return with_rule(value, functools.partial(_total_jvp, method), system)


def _total_jvp(method: str, system: System, tangent: System) -> tuple[Any, Any]:
    fields = tangent.constant | tangent.varying | {"m0": tangent.m0, "P0": tangent.P0}
    moving = {name: t for name, t in fields.items() if t is not None}
    if {"F", "H"} & moving.keys():
        if is_augmented(system):
            return sparse_jvp(lambda system: augment(system, method)[0], system, tangent)
        return sparse_jvp(lambda system: replay(system, (), method)[0], system, tangent)
    value, slopes = _value_and_score(system, frozenset(moving), method)
    return value, sum(((slopes[k] * moving[k]).sum() for k in moving), jnp.zeros_like(value))
