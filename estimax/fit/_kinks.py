"""An optimum on a kink, where no smooth model of the objective holds.

BFGS sees a kink as curvature without limit, and converges onto it and along it (Lewis and Overton,
2013). This form needs no line search (Guo and Lewis, 2018). It has arrived when a second run, from
fresh standard errors, gains nothing. It also converges onto a cliff, such as the edge of a support,
where no standard error holds.
"""

from typing import Any, NamedTuple

from estimax._checks.arrays import all_finite
from estimax._jax import loops
from estimax._jax.namespace import xp
from estimax._linalg.information import Information
from estimax._linalg.small import abs2, eps, mv, norm, or_one, outer
from estimax._types import Flag, Integer, Matrix, Scalar, Vector
from estimax.fit._objective import Objective
from estimax.results._status import Status, first_failure

PATIENCE = 12
"""Steps in a row that gain next to nothing, after which a smooth method hands over."""

_NOTHING = 1e-3  # of log-likelihood
_EVALUATIONS = 400  # allowed for each parameter
_LEAST_CURVATURE = 0.2  # of what was expected, along a step that succeeds (Powell's damping)
_NEAR = 0.1  # standard errors from the optimum, within which a jump makes it a cliff
_JUMP = 0.05  # of log-likelihood; less is a roughness, such as an adaptive solver leaves
_UNDERCUT = 1.0  # of log-likelihood; half a standard error away, no optimum is bettered by so much


def idling(count: Integer, gain: Scalar) -> Integer:
    """The count of such steps, after one with this gain."""
    return xp.where(gain > _NOTHING, 0, count + 1)


def is_held_up(status: Integer, steps: Integer, max_steps: int) -> Flag:
    return (status == Status.STALLED) & (steps < max_steps)


class _State(NamedTuple):
    u: Vector
    value: Scalar
    gradient: Vector
    root: Matrix  # of the inverse Hessian
    first: Scalar  # the value at the start of this run
    tries: Integer
    arrived: Flag
    brink: Scalar  # the value when a jump was last seen nearby


def across_kinks(
    objective: Objective, u: Vector, scores: Matrix, unit: Any, wanted: Flag
) -> tuple[Vector, Integer]:
    """The optimum near u, and the status of that search.

    Args:
        scores: Rows whose outer products add up to about the information.
        unit: How much of the objective makes one unit of log-likelihood.
    """
    ridge = xp.diag(or_one(norm(scores)) * _NOTHING)
    fresh = Information(xp.concatenate([scores, ridge]), factored=True).invert().root

    def step(at: _State) -> _State:
        z = -mv(at.root.T, at.gradient)
        move, expected = mv(at.root, z), abs2(z).sum()
        value, gradient = (x / unit for x in objective.slope(at.u + move))
        finite, slack = all_finite(value, gradient), 16 * eps(u) * xp.abs(at.value)
        # Where rounding hides the fall, a slope that still leads on vouches for it.
        onward = (value <= at.value + slack) & ((gradient * move).sum() <= 0)
        better, begun = finite & ((value < at.value) | onward), at.tries > 0
        sloped = 2 * (expected + xp.where(finite, xp.abs((gradient * move).sum()), 0))
        jumped = begun & ~(value - at.value <= sloped + _JUMP + slack)
        least = xp.where(better, _LEAST_CURVATURE, 1.5) * expected
        change = xp.where(finite & ~jumped, gradient - at.gradient, 0)
        change = change - at.gradient * xp.maximum(least - (change * move).sum(), 0) / or_one(
            expected
        )
        curvature = or_one((change * move).sum())
        turn = (
            z * xp.rsqrt(or_one(expected)) * xp.rsqrt(curvature) - mv(at.root.T, change) / curvature
        )
        spent = begun & ((expected < 100 * eps(u)) | (at.u + move == at.u).all())
        lowest = xp.where(better, value, at.value)
        near = abs2(mv(scores, move)).sum() < _NEAR**2
        return _State(
            xp.where(better, at.u + move, at.u),
            lowest,
            xp.where(better, gradient, at.gradient),
            xp.where(spent, fresh, at.root + outer(move, turn)),
            xp.where(spent, lowest, at.first),
            at.tries + 1,
            spent & (at.first - lowest < _NOTHING / 10 + slack),
            xp.where(jumped & near, at.value, at.brink),
        )

    unknown, no = xp.full((), xp.inf, u.dtype), xp.array(False)
    start = _State(u, unknown, xp.zeros_like(u), fresh, unknown, xp.int32(0), no, unknown)
    going = lambda at: wanted & ~at.arrived & (at.tries < _EVALUATIONS * len(u))
    end = loops.while_loop(going, step, start)
    # A density that is all rounding error has slopes that say nothing of its values.
    value_at = lambda axis: objective.slope(end.u + axis / 2)[0] / unit
    around = loops.each(value_at, xp.concatenate([fresh.T, -fresh.T]))
    return end.u, first_failure(
        (end.brink - end.value < _JUMP, Status.IRREGULAR),
        (~end.arrived | (around < end.value - _UNDERCUT).any(), Status.STALLED),
    )
