"""The forward pass: the choice of method, the guard on its accuracy, and its derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from estimax._checks.arrays import is_traced, one_of
from estimax._linalg.derivatives import pin, with_derivative
from estimax._linalg.lanes import across_lanes
from estimax._linalg.small import diagonal
from estimax._types import Flag
from estimax.kalman import _parallel, _sequential
from estimax.kalman._sequential import Pass
from estimax.kalman._step import Record, step_mean, step_spread
from estimax.kalman._system import System

METHODS = ("auto", "covariance", "sqrt", "parallel")

TRIAL = "?"
"""Ends the name of a method that reports lost accuracy by a NaN likelihood, without mending it."""


def check_method(method: str) -> str:
    return one_of("method", method, METHODS)


def resolve(method: str, system: System) -> str:
    """What "auto" means here. With one state the square root costs nothing."""
    if method.startswith("auto") and system.m0.dtype == jnp.float64 and len(system.m0) > 1:
        return method.replace("auto", "covariance")
    return "sqrt" if method.startswith(("auto", "sqrt")) else method


def on_trial(run: Callable[[str], Any], method: str, *inputs: Any) -> Any:
    """`run(method)`. Outside a trace, the square-root fallback is compiled only if it is needed."""
    if not is_traced(inputs):
        result = run(method + TRIAL)
        total = getattr(result, "log_likelihood", result)
        if not is_traced(total):
            return run("sqrt") if np.isnan(total) else result
    return run(method)


def in_lanes(run: Callable[..., Any], system: System, *more: Any) -> Any:
    """Call a tuned pass, on groups of lanes whose matrices fit the first-level cache."""
    size = len(system.m0) + system.channels
    width = 1 if size > 24 else min(max(1152 // size**2, 8), 128)
    return across_lanes(lambda arguments: run(*arguments), width)((system, *more))


def _lost_digits(system: System, result: Pass, keep: tuple[str, ...]) -> Flag:
    """Whether a covariance update subtracted numbers too close together.

    The relative error is about eps times the ratio of a channel's largest predicted variance to
    its smallest; for the filtered covariance, to its noise.
    """
    m = system.channels
    peak, precision = result.extremes[:m], result.extremes[m:]
    if "cov" in keep:
        varying = system.varying.get("R")
        noise = diagonal(system.constant["R"] if varying is None else varying.min(0))
        precision = jnp.maximum(precision, 1 / noise)
    limit = 1e6 if peak.dtype == jnp.float64 else 1e3
    return ((peak * precision > limit) | (result.extremes[m:] == jnp.inf)).any(0)


def tuned(system: System, keep: tuple[str, ...], method: str) -> Pass:
    """Filter across lanes. Lanes on which covariance arithmetic fails are redone by square root."""
    if method == "sqrt":
        return _sequential.run(system, keep, factored=True)
    if method.startswith("parallel"):
        result = _parallel.run(system, keep)
    else:
        result = _sequential.run(system, keep, factored=False)
    lost = _lost_digits(system, result, keep)
    if method.endswith(TRIAL):
        return result._replace(log_likelihood=jnp.where(lost, jnp.nan, result.log_likelihood))

    def redo(result: Pass) -> Pass:
        careful = _sequential.run(system, keep, factored=True, lean=True)
        return jax.tree.map(functools.partial(jnp.where, lost), careful, result)

    return lax.cond(lost.any(), redo, lambda result: result, result)


def replay(system: System, keep: tuple[str, ...], method: str) -> Pass:
    """The pass as a plain covariance scan, differentiated at the values of the tuned one."""
    pins = ("gain", "predicted_cov", "cov")
    known = in_lanes(lambda still: tuned(still, pins, method), lax.stop_gradient(system))

    def step(carry: Any, row: Any) -> tuple[Any, tuple[Any, Record]]:
        now = system.step(row[0])
        cov, diffuse, record = step_spread(carry[1], carry[2], now, False, row[1])
        mean, means = step_mean(carry[0], record["gain"], now)
        record |= means
        return (mean, cov, diffuse), (record["terms"], {name: record[name] for name in keep})

    start = (system.m0, system.P0, system.diffuse)
    terms, records = lax.scan(step, start, (system.varying, known.records))[1]
    return known._replace(log_likelihood=pin(terms.sum(), known.log_likelihood), records=records)


def forward(system: System, keep: tuple[str, ...], method: str) -> Pass:
    """Filter, storing the records named in `keep`. Differentiable to any order."""
    method = resolve(method, system)
    fast = functools.partial(in_lanes, lambda lanes: tuned(lanes, keep, method))
    return with_derivative(fast, lambda system: replay(system, keep, method))(system)
