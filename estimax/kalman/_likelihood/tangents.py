"""The filter's derivatives in the parameters, carried forward (Harvey, 1989, section 3.4.6).

Every slope has the parameters on its last axis, as lanes.
"""

from typing import NamedTuple

import jax
from jax import Array

from estimax._jax import scans
from estimax._jax.namespace import xp
from estimax._linalg.small import adjoint, mm, plus, sandwich, symmetric
from estimax._types import Matrix
from estimax.kalman._recursion.driver import Record
from estimax.kalman._recursion.step import Step
from estimax.kalman._recursion.system import System


class State(NamedTuple):
    """The slopes of a state's moments. The mean has the columns of the augmented filter."""

    mean: Array
    cov: Array


class Tangents(NamedTuple):
    """The slopes within one step."""

    innovation: Array  # of v
    variance: Array  # of S, its covariance
    gain: Array  # of Kᵀ, times S
    before: State | None  # kept if H moves
    after: State | None  # kept if F moves


def _shifted(mean: Array, slope: Array | None) -> Array:
    """An offset moves the first column alone; the others are differences."""
    if slope is None:
        return mean
    return xp.concatenate([mean[:, :1] + slope[:, None], mean[:, 1:]], 1)


def _step(
    given: tuple[Step, Step], before: State, row: tuple[Step, Step, Matrix, Matrix, Record]
) -> tuple[State, Tangents]:
    shared = lambda tree: jax.tree.map(lambda x: x[..., None], tree)
    now, slope = shared(given[0].joined(row[0])), given[1].joined(row[1])
    K, weighted, at = shared(row[2:])

    predicted, cross = _shifted(mm(now.H, before.mean), slope.d), mm(now.H, before.cov)
    variance = plus(mm(cross, adjoint(now.H)), slope.R)
    if slope.H is not None:
        turned = mm(slope.H, at.predicted_cov)
        predicted, cross = predicted + mm(slope.H, at.predicted_mean), cross + turned
        variance = variance + 2 * symmetric(mm(turned, adjoint(now.H)))
    gain = cross - mm(variance, adjoint(K))
    after = State(
        before.mean - mm(K, predicted) + mm(adjoint(gain), weighted),
        before.cov - adjoint(mm(K, cross)) - mm(K, gain),
    )

    mean, cov = _shifted(mm(now.F, after.mean), slope.c), plus(sandwich(now.F, after.cov), slope.Q)
    if slope.F is not None:
        mean, cov = mean + mm(slope.F, at.mean), cov + 2 * mm(slope.F, mm(at.cov, adjoint(now.F)))
    kept = None if slope.H is None else before, None if slope.F is None else after
    return State(mean, symmetric(cov)), Tangents(-predicted, variance, gain, *kept)


def carry_forward(
    system: System,
    slopes: System,
    K: Array,
    weighted: Array,
    states: Record,
    count: int,
) -> Tangents:
    """The tangents of every step in `count` parameters, given each step's gain K and S⁻¹ v."""
    n, columns = len(system.m0), weighted.shape[-1]
    zeros = lambda width: xp.zeros((n, width, count), K.dtype)
    first = State(_shifted(zeros(columns), slopes.m0), plus(zeros(n), slopes.P0))
    matrices = lambda fields: Step(H=fields.H, F=fields.F)
    given = matrices(system.constant), slopes.constant
    rows = matrices(system.varying), slopes.varying, K, weighted, states
    return scans.scan(_step, given, first, rows, length=system.length)[1]
