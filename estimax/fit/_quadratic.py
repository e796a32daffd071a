"""Two models of a sum of squares near a point: Gauss-Newton's, and that of the exact Hessian.

Nothing is squared before it is scaled: steps and falls are in units of the residual's length.
"""

from collections.abc import Sequence
from typing import NamedTuple

from estimax._checks.arrays import all_finite
from estimax._jax import loops
from estimax._jax.namespace import xp
from estimax._linalg import columns
from estimax._linalg.factor import eigh, solve_lower, solve_upper, triangularize
from estimax._linalg.small import eps, largest, mv, norm, or_one, pick, symmetric
from estimax._types import Flag, Matrix, Scalar, Vector
from estimax.fit._loop import tolerances
from estimax.fit._objective import Chart
from estimax.fit._squares import Deviation, Squares


class Step(NamedTuple):
    move: Vector
    fall: Scalar  # as predicted


def with_ridge(lower: Matrix, projected: Vector, ridge: Vector) -> tuple[Matrix, Vector]:
    """The factor and the reduced residual with rows `ridge` appended to the Jacobian."""
    p = len(ridge)
    extra = xp.eye(p + 1, p, dtype=ridge.dtype) * ridge[None]
    both = triangularize(xp.concatenate([xp.concatenate([lower, projected[None]]), extra], 1))
    return both[:p, :p], both[p, :p]


def _by_hessian(
    lower: Matrix, projected: Vector, extra: Matrix, floor: Vector, damping: Scalar
) -> tuple[Step, Step, Step]:
    """Newton's step, the same damped, and a step down the most negative curvature, if any.

    The Hessian is lower lowerᵀ + extra. Its eigenvalues are taken relative to a matrix that is
    never squared, so that small residuals leave an ill-conditioned problem its digits.
    """
    shift, identity = norm(extra.reshape(-1)), xp.eye(len(extra), dtype=extra.dtype)
    factor, reduced = with_ridge(lower, projected, xp.sqrt(floor**2 + shift))
    relative = identity + solve_lower(factor, solve_lower(factor, extra - shift * identity).T)
    values, vectors = eigh(xp.where(all_finite(relative), symmetric(relative), identity))
    axes, slope = solve_upper(factor.T, vectors), mv(vectors.T, reduced)
    least = 16 * len(extra) * eps(extra)

    def step(damping: Scalar | float) -> Step:
        sizes = xp.maximum(xp.abs(values), least)
        along = -slope / (sizes + damping)
        return Step(mv(axes, along), -(along * (slope + sizes * along / 2)).sum())

    worst = largest(-values)
    depth = xp.where(values.min() < -least, xp.rsqrt(or_one(-values.min())) / 4, 0)
    down = pick(worst, axes.T) * xp.where(pick(worst, slope) > 0, -depth, depth)
    return step(0), step(damping), Step(down, -values.min() * depth**2 / 2)


def _least_ridge(like: Vector) -> Vector:
    """It hides the pivots that rounding makes."""
    return xp.full_like(like, 16 * eps(like) ** 0.8)


class Linear(NamedTuple):
    """The residual and its Jacobian at a point."""

    residual: Vector
    jacobian: Sequence[Vector]  # by columns
    finite: Flag
    lower: Matrix  # their triangular factor
    sizes: Vector  # their lengths
    length: Scalar  # the residual's
    projected: Vector  # Qᵀ r / |r|, the unit residual's part in their span
    precise: Scalar  # the residual's length in standard deviations
    noise: Scalar  # how far rounding may move the unit residual
    slack: Scalar  # a fall that rounding may hide
    reach: Scalar  # of Gauss-Newton's step
    close: Flag  # whether it has arrived, by that reckoning

    @classmethod
    def at(cls, squares: Squares, chart: Chart, deviation: Deviation) -> "Linear":
        u, p = chart.u, len(chart.u)
        r, jacobian = squares.linearised(chart)
        peaks = [or_one(xp.abs(x).max()) for x in (*jacobian, r)]
        both = columns.reduce([x / peak for x, peak in zip((*jacobian, r), peaks, strict=True)])
        finite, both = all_finite(both), both * xp.stack(peaks)[:, None]
        lower, sizes, length = both[:p, :p], norm(both[:p], 1), norm(both[p])
        projected, precise = both[p, :p] / or_one(length), length / deviation(length)
        noise = (deviation.rounding + 4 * eps(u) * norm(sizes * u)) / or_one(length)
        slack = 8 * eps(u) + 4 * deviation.rounding / or_one(length)
        reach = norm(with_ridge(lower / or_one(sizes)[:, None], projected, _least_ridge(u))[1])
        close = (reach * precise < tolerances(u)[1]) | (reach <= 8 * noise)
        return cls(
            r,
            jacobian,
            finite,
            lower,
            sizes,
            length,
            projected,
            precise,
            noise,
            slack,
            reach,
            close,
        )

    @property
    def unit(self) -> Vector:
        return self.residual / or_one(self.length)


class Quadratic(NamedTuple):
    """The same with its columns scaled, and with the rest of the Hessian if it is `informed`."""

    informed: Flag
    scale: Vector
    lower: Matrix
    extra: Matrix  # what the Hessian has besides lower lowerᵀ
    floor: Vector  # the least ridge
    bent: Flag  # whether `extra` rivals some column
    newton: Step
    careful: Step  # Newton's, damped
    down: Step  # along the most negative curvature

    @classmethod
    def of(
        cls,
        squares: Squares,
        chart: Chart,
        here: Linear,
        informed: Flag,
        least_scale: Vector,
        damping: Scalar,
    ) -> "Quadratic":
        zero, sizes = xp.zeros_like(chart.u), here.sizes
        extra = loops.if_needed(informed, lambda: squares.hessians(chart, here.unit), xp.diag(zero))
        extra = xp.where(informed & all_finite(extra), extra, 0)
        bends = xp.sqrt(xp.abs(xp.diag(extra))) * xp.sqrt(here.length)
        scale = or_one(xp.maximum(xp.maximum(sizes, bends), least_scale))
        lower, extra = (
            here.lower / scale[:, None],
            extra / scale[:, None] * (here.length / scale)[None],
        )
        floor, none = _least_ridge(zero) * or_one(sizes / scale), Step(zero, 0 * here.length)
        curved = lambda: _by_hessian(lower, here.projected, extra, floor, damping)
        steps = loops.if_needed(informed, curved, (none, none, none))
        return cls(informed, scale, lower, extra, floor, (bends > sizes / 2).any(), *steps)
