"""One step of Newton's method: its direction, its path and its length."""

from collections.abc import Callable
from typing import Any, NamedTuple

from estimax._checks.arrays import all_finite
from estimax._jax import loops
from estimax._jax.namespace import xp
from estimax._linalg.conditioning import rounding_level
from estimax._linalg.factor import eigh
from estimax._linalg.small import eps, mv, or_one, symmetric
from estimax._types import Flag, Integer, Matrix, Scalar, Vector
from estimax.fit._loop import tolerances
from estimax.params._layout import Layout

CONCAVE = -1e-3  # a scaled eigenvalue below this is no rounding error
_FASTEST_SHRINK = 2.0  # in the logarithm of a scale, for one full step
# Of a scale in one full step, in its size plus its standard error. A longer step comes from a
# curvature near zero, and rounding would decide its length, and so which optimum is reached.
_FASTEST_GROWTH = 64.0
_JOINT_SHRINK = 0.5  # the same when all scales shrink together; the line search doubles it
_LEAST_JOINT_GROWTH = 0.5  # below this, in the same logarithm, Newton's own step does as well
_DAMPING = 0.02  # beside a curvature that is one along each coordinate
_WORTH_DAMPING = 1e-3  # the least gain in log-likelihood for which to put the flat directions off
_SUFFICIENT = 0.1  # the share of the predicted fall that a step must achieve (Armijo)
_STEEP = 0.6  # a quadratic's full step achieves a half, so a larger share invites a longer one
_GENTLE_TRIES = 4  # halvings, after which a step shrinks by eighths
_MOST_TRIES = 40  # enough to span the range of float32


class Proposal(NamedTuple):
    step: Vector
    polish: Vector  # the part of the step that is short enough to take untested
    decrement: Scalar  # the distance to the optimum, in standard errors
    saddle: Flag
    scale: Vector
    damped: Vector  # a step that leaves the flat directions for later (Levenberg, 1944)


def propose(u: Vector, gradient: Vector, curvature: Matrix, terms: Any) -> Proposal:
    """Newton's step with the curvature's eigenvalues made positive."""
    scale = xp.sqrt(xp.abs(xp.diag(curvature)))
    scale = or_one(xp.where(scale > 0, scale, xp.abs(gradient)))
    scaled = symmetric(curvature) / scale[:, None] / scale[None]
    values, vectors = eigh(xp.where(all_finite(scaled), scaled, 0))
    weight = xp.rsqrt(xp.maximum(xp.abs(values), eps(values) ** 0.75))
    slope = mv(vectors.T, gradient / scale)
    # On the floor of a flat valley the slope is rounding error. Following it would climb the
    # valley's side, where there is curvature that would pass for information.
    # The rounding of u itself shows in a slope only as far as that direction is curved.
    rounding = 4 * eps(u) * (terms**0.5 + xp.linalg.norm(scale * u) * xp.sqrt(xp.abs(values)))
    level = xp.abs(values) < eps(u) ** 0.5
    pull = -xp.where(level & (xp.abs(slope) < rounding), 0, slope) * weight
    # Where the objective curves down, go at least a standard error: a variance that starts
    # near zero has almost no gradient.
    down = values < CONCAVE
    move = xp.where(down & (xp.abs(pull) < 1), xp.where(pull < 0, -1, 1), pull) * weight
    safe = ~level & (xp.abs(move) < 4 * tolerances(u)[1])
    step, polish = (mv(vectors, x) / scale for x in (move, xp.where(safe, move, 0)))
    damped = mv(vectors, -slope / (xp.abs(values) + _DAMPING)) / scale
    return Proposal(step, polish, xp.linalg.norm(pull), down.any(), scale, damped)


def _within_strides(layout: Layout, proposal: Proposal, gradient: Vector) -> Vector:
    """Newton's step, or where a wrapper does not trust that, a more careful one."""
    if (strides := layout.strides) is None:
        return proposal.step
    excess = lambda step: (xp.abs(layout._own(step)) / strides.astype(step.dtype)).max()
    worthwhile = -(gradient * proposal.damped).sum() > _WORTH_DAMPING
    careful = (proposal.saddle | (excess(proposal.step) > 1)) & worthwhile
    step = xp.where(careful, proposal.damped, proposal.step)
    return step / xp.maximum(excess(step), 1)


def course(
    layout: Layout, u: Vector, proposal: Proposal, gradient: Vector, curvature: Matrix
) -> tuple[Vector, Vector]:
    """Newton's step as the curve u exp(t rate) + t shift.

    Where a scale is far too large the objective is concave in it, and it shrinks by factors.
    If they all are, they shrink together first: one at a time, some would collapse. If they all
    are far too small, they grow together to the right size in one step.
    """
    if not layout.restricted:
        return xp.zeros_like(u), proposal.step
    scales, move = layout.scales, _within_strides(layout, proposal, gradient)
    reach = xp.where(scales, xp.abs(move) / (xp.abs(u) + 1 / proposal.scale), 0).max()
    move = move / xp.maximum(reach / _FASTEST_GROWTH, 1)
    geometric = (layout.fold(u) == 0) & (xp.diag(curvature) < 0) & (move * u < 0)
    rate = xp.where(geometric, xp.maximum(move / xp.where(geometric, u, 1), -_FASTEST_SHRINK), 0)
    outward = xp.where(scales, u, 0)
    slope, bend = (outward * gradient).sum(), (outward * mv(curvature, outward)).sum()
    # Along their common logarithm t, a Gaussian likelihood is A t + B exp(-2t).
    twice_A, four_B = 3 * slope + bend, slope + bend
    floor = rounding_level(u) * four_B
    growth = xp.log(or_one(four_B / xp.maximum(twice_A, floor))) / 2
    too_small = (slope < -1) & (twice_A > -floor) & (growth > _LEAST_JOINT_GROWTH)
    together = too_small | ((bend < 0) & (slope > 1))
    # Limiting the rates turns the step, which may then lead uphill.
    downhill = (gradient * xp.where(geometric, u * rate, move)).sum() < (gradient * move).sum() / 4
    geometric = geometric & downhill
    joint = xp.where(too_small, growth, -_JOINT_SHRINK)
    rate = xp.where(together, xp.where(scales, joint, 0), xp.where(geometric, rate, 0))
    return rate, xp.where(together | geometric, 0, move)


class _Line(NamedTuple):
    """The state of a line search."""

    length: Scalar  # to try next
    best: Scalar  # the length that gave `lowest`; zero until one is accepted
    lowest: Scalar
    tries: Integer
    going: Flag


def line_search(
    value_at: Callable[[Scalar], Scalar], value: Scalar, fall: Scalar, slack: Scalar, wanted: Flag
) -> _Line:
    """Halve the step until it lowers the objective, or double it while that keeps paying.

    `fall` is the slope's prediction for a full step, and `slack` the objective's rounding error.
    """

    def attempt(line: _Line) -> _Line:
        length, trial = line.length, value_at(line.length)
        enough = trial <= value - _SUFFICIENT * length * fall + slack
        better = xp.isfinite(trial) & xp.where(line.best > 0, trial < line.lowest, enough)
        steep = (value - trial > _STEEP * fall) & (fall > 0.5)
        grow = better & (length >= 1) & ((length > 1) | steep)
        shrink = ~better & (line.best == 0)
        return _Line(
            xp.where(grow, 2 * length, length / xp.where(line.tries < _GENTLE_TRIES, 2, 8)),
            xp.where(better, length, line.best),
            xp.where(better, trial, line.lowest),
            line.tries + 1,
            (grow | shrink) & (line.tries < _MOST_TRIES),
        )

    start = _Line(xp.ones_like(value), xp.zeros_like(value), value, xp.int32(0), wanted)
    return loops.while_loop(lambda line: line.going, attempt, start)
