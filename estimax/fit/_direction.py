"""Newton's direction, and the curve along which a line search follows it."""

from typing import Any, NamedTuple

from estimax._checks.arrays import all_finite
from estimax._jax.namespace import xp
from estimax._linalg.conditioning import rounding_level
from estimax._linalg.factor import eigh
from estimax._linalg.small import eps, mv, or_one, symmetric
from estimax._types import Flag, Matrix, Scalar, Vector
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


class Direction(NamedTuple):
    step: Vector
    polish: Vector  # the part of the step that is short enough to take untested
    decrement: Scalar  # the distance to the optimum, in standard errors
    saddle: Flag
    scale: Vector
    damped: Vector  # a step that leaves the flat directions for later (Levenberg, 1944)


def newton_direction(u: Vector, gradient: Vector, curvature: Matrix, terms: Any) -> Direction:
    """-|H|⁻¹ g, where |H| is the curvature with its eigenvalues made positive."""
    scale = xp.sqrt(xp.abs(xp.diag(curvature)))
    scale = or_one(xp.where(scale > 0, scale, xp.abs(gradient)))
    scaled = symmetric(curvature) / scale[:, None] / scale[None]
    values, vectors = eigh(xp.where(all_finite(scaled), scaled, 0))
    weight = xp.rsqrt(xp.maximum(xp.abs(values), eps(values) ** 0.75))
    slope = mv(vectors.T, gradient / scale)  # along each eigenvector
    # On the floor of a flat valley the slope is rounding error. Following it would climb the
    # valley's side, where there is curvature that would pass for information.
    # The rounding of u itself shows in a slope only as far as that direction is curved.
    rounding = 4 * eps(u) * (terms**0.5 + xp.linalg.norm(scale * u) * xp.sqrt(xp.abs(values)))
    level = xp.abs(values) < eps(u) ** 0.5
    white = -xp.where(level & (xp.abs(slope) < rounding), 0, slope) * weight
    # Where the objective curves down, go at least a standard error: a variance that starts
    # near zero has almost no gradient.
    down = values < CONCAVE
    move = xp.where(down & (xp.abs(white) < 1), xp.where(white < 0, -1, 1), white) * weight
    safe = ~level & (xp.abs(move) < 4 * tolerances(u)[1])
    step, polish = (mv(vectors, x) / scale for x in (move, xp.where(safe, move, 0)))
    damped = mv(vectors, -slope / (xp.abs(values) + _DAMPING)) / scale
    return Direction(step, polish, xp.linalg.norm(white), down.any(), scale, damped)


def _within_strides(layout: Layout, direction: Direction, gradient: Vector) -> Vector:
    """Newton's step, or where a wrapper does not trust that, a more careful one."""
    if (strides := layout.strides) is None:
        return direction.step
    excess = lambda step: (xp.abs(layout._own(step)) / strides.astype(step.dtype)).max()
    worthwhile = -(gradient * direction.damped).sum() > _WORTH_DAMPING
    careful = (direction.saddle | (excess(direction.step) > 1)) & worthwhile
    step = xp.where(careful, direction.damped, direction.step)
    return step / xp.maximum(excess(step), 1)


def search_curve(
    layout: Layout, u: Vector, direction: Direction, gradient: Vector, curvature: Matrix
) -> tuple[Vector, Vector]:
    """Newton's step as the curve u exp(t rate) + t shift.

    Where a scale is far too large the objective is concave in it, and it shrinks by factors.
    If they all are, they shrink together first: one at a time, some would collapse. If they all
    are far too small, they grow together to the right size in one step.
    """
    if not layout.restricted:
        return xp.zeros_like(u), direction.step
    scales, move = layout.scales, _within_strides(layout, direction, gradient)
    reach = xp.where(scales, xp.abs(move) / (xp.abs(u) + 1 / direction.scale), 0).max()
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
