"""The backward recursion of disturbance smoothing (de Jong, 1989; Koopman, 1993).

r and N are the gradient and the curvature of the log-likelihood of the later observations with
respect to a state's mean. The score and the smoothed states both follow from them, and no
covariance is inverted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import lax

from estimax._jax import scans
from estimax._jax.lanes import in_lanes
from estimax._jax.namespace import xp
from estimax._linalg.conditioning import Gain
from estimax._linalg.small import adjoint, hm, mh, mm, sandwich, symmetric
from estimax._types import Matrix
from estimax.kalman._recursion.step import Step
from estimax.kalman._recursion.system import System


class Adjoint(NamedTuple):
    """r, with a column for each data set that shares the gains, and N."""

    r: Matrix
    N: Matrix


class Row(NamedTuple):
    """What the backward recursion reads of one step."""

    step: Step
    gain: Gain
    surprise: Matrix
    extra: Any


Visit = Callable[[Row, Adjoint], tuple[Any, Any]]
"""From a row, and the adjoint of the next predicted state, to values to sum and values to stack."""


def pullback(gain: Gain, H: Matrix, F: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """F (I - K H), the information Hᵀ S⁻¹ H, and the map from surprises to Hᵀ S⁻¹ v."""
    unmixed = mm(gain.unmix, H)
    weighted = adjoint(unmixed * gain.precision[:, None])
    return F - hm(mh(gain.state, F), unmixed), mm(weighted, unmixed), weighted


def as_map(row: Row) -> tuple[Matrix, Adjoint]:
    """A step as a map of adjoints: the matrix that carries them back, and what the step adds."""
    onward, information, weighted = pullback(row.gain, row.step.H, row.step.F)
    return adjoint(onward), Adjoint(mm(weighted, row.surprise), information)


def disturbance(row: Row, later: Adjoint) -> Matrix:
    """u = S⁻¹ v - Kᵀ Fᵀ r, of which R u is the smoothed measurement noise."""
    gain, pull = row.gain, hm(row.step.F, later.r)
    return hm(gain.unmix, gain.precision[:, None] * row.surprise - mm(gain.state, pull))


def carried_back(back: Matrix, own: Adjoint, later: Adjoint) -> Adjoint:
    return Adjoint(own.r + mm(back, later.r), symmetric(own.N + sandwich(back, later.N)))


def _step_back(given: tuple[Step, Visit], carry: tuple[Adjoint, Any], row: Row) -> Any:
    (constant, visit), (later, sums) = given, carry
    row = row._replace(step=constant.joined(row.step))
    terms, stacked = visit(row, later)
    # This form of r has no product of two matrices to differentiate.
    r = hm(row.step.F, later.r) + hm(row.step.H, disturbance(row, later))
    now = carried_back(*as_map(row), later)._replace(r=r)
    return (now, jax.tree.map(xp.add, sums, terms)), stacked


def last_adjoint(system: System, rows: Row) -> Adjoint:
    """That of the state past the data."""
    zeros = lambda columns: xp.zeros((len(system.m0), columns), rows.surprise.dtype)
    return Adjoint(zeros(rows.surprise.shape[2]), zeros(len(system.m0)))


def sweep_back(
    system: System, rows: Row, visit: Visit, sums: Any, parallel: bool = False
) -> tuple[Adjoint, Any, Any]:
    """Run from the last step to the first. Gives the first state's adjoint, and what `visit` saw.

    `sums` are the zeros to add to.
    """
    last = last_adjoint(system, rows)
    if not parallel:
        run = lambda x: scans.scan(_step_back, *x[:3], length=x[3], reverse=True)
        parts = (system.constant, visit), (last, sums), rows, system.length
        (first, sums), stacked = in_lanes(run, parts, system.task.width)
        return first, sums, stacked

    def compose(later: tuple[Matrix, Adjoint], now: tuple[Matrix, Adjoint]) -> Any:
        return mm(now[0], later[0]), carried_back(*now, later[1])

    whole = lambda row: row._replace(step=system.constant.joined(row.step))
    elements = jax.vmap(lambda row: as_map(whole(row)))(rows)
    adjoints = lax.associative_scan(jax.vmap(compose), elements, reverse=True)[1]
    shifted = jax.tree.map(lambda x, end: xp.concatenate([x[1:], end[None]]), adjoints, last)
    terms, stacked = jax.vmap(lambda row, later: visit(whole(row), later))(rows, shifted)
    return jax.tree.map(lambda x: x[0], adjoints), jax.tree.map(lambda x: x.sum(0), terms), stacked
