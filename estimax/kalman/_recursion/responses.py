"""How a filter's means and surprises respond to a shift of its first mean (de Jong, 1991)."""

from typing import NamedTuple

import jax
from jax import Array

from estimax._jax import scans
from estimax._jax.lanes import in_lanes
from estimax._jax.namespace import xp
from estimax._linalg.conditioning import Gain
from estimax._linalg.small import adjoint, mm
from estimax._types import Matrix
from estimax.kalman._recursion.parallel import affine_scan
from estimax.kalman._recursion.step import Step
from estimax.kalman._recursion.system import System


class Responses(NamedTuple):
    """The change in each record, with an axis for the directions of the shift."""

    surprise: Array
    predicted_mean: Array | None
    mean: Array | None


def _respond(
    given: tuple[Step, bool], shift: Matrix, row: tuple[Step, Matrix, Matrix]
) -> tuple[Matrix, Responses]:
    (constant, means), (varying, unmix, state) = given, row
    now = constant.joined(varying)
    surprise = -mm(unmix, xp.where(xp.isfinite(now.y)[:, None], mm(now.H, shift), 0))
    after = shift + mm(adjoint(state), surprise)
    return mm(now.F, after), Responses(surprise, *((shift, after) if means else (None, None)))


def responses(
    system: System, gains: Gain, directions: Matrix, means: bool, parallel: bool = False
) -> Responses:
    """The responses to these directions, the means' if asked."""
    needed = lambda fields: Step(y=fields.y, H=fields.H, F=fields.F)
    given, rows = (
        (needed(system.constant), means),
        (needed(system.varying), gains.unmix, gains.state),
    )
    if not parallel:
        run = lambda x: scans.scan(_respond, *x[:3], length=x[3])[1]
        return in_lanes(run, (given, directions, rows, system.length), system.task.width)
    identity = xp.eye(len(directions), dtype=directions.dtype)
    maps = jax.vmap(lambda row: _respond(given, identity, row)[0])(rows)
    first = xp.zeros((system.rows, *directions.shape), directions.dtype).at[0].set(directions)
    shifts = jax.vmap(affine_scan, (None, 2), 2)(xp.roll(maps, 1, 0), first)
    return jax.vmap(lambda shift, row: _respond(given, shift, row)[1])(shifts, rows)
