"""Gauss-Newton's method on the normal equations, as a cheap first attempt at a small curve fit.

    u ← u - t (JᵀJ)⁻¹ Jᵀ r,   with t cut until |r| falls   (Nocedal and Wright, section 10.3)

Most fits are easy, and the safeguards of Levenberg-Marquardt cost four times what these steps do.
Their answer is used only if they converge to a well-conditioned minimum, which one tested step by
the exact Hessian then confirms and finishes.
"""

from typing import NamedTuple

from jax import Array

from estimax._jax import loops
from estimax._jax.namespace import xp
from estimax._jax.platforms import computed_once
from estimax._linalg import columns
from estimax._linalg.factor import cholesky_and_inverse
from estimax._linalg.small import diagonal, eps, hm, mv, or_one
from estimax._types import Flag, Matrix, Scalar, Vector
from estimax.fit._loop import Search, begin, iterate, outcome, tolerances
from estimax.fit._objective import Chart
from estimax.fit._squares import Deviation, Squares

_MOST_STEPS = 25  # an easy fit takes five or so
_CUT, _SHORTEST = 1 / 4, 1 / 32  # of a step that is refused; one that needs more is not easy
_PLATEAU = 1e-3  # a column that shrinks by this factor in one step means a leap onto a plateau


class _Memory(NamedTuple):
    best: Vector
    products: Matrix  # there, [J r]ᵀ [J r]
    length: Scalar  # t
    scale: Vector
    decrement: Scalar


class _Direction(NamedTuple):
    step: Vector
    decrement: Scalar  # its length in standard errors
    scale: Vector  # of each column of J
    regular: Flag  # whether the squares have kept enough digits


def _products(squares: Squares, chart: Chart) -> tuple[Vector, Matrix]:
    """r, and [J r]ᵀ [J r]."""
    r, jacobian = computed_once(squares.linearised(chart))
    return r, columns.products([*jacobian, r], hot=True)


def _direction(products: Matrix, deviation: Deviation, rest: Matrix | None = None) -> _Direction:
    """-(JᵀJ + rest)⁻¹ Jᵀ r: Gauss-Newton's, or with the rest of the Hessian, Newton's."""
    p = len(products) - 1
    scale = xp.sqrt(or_one(diagonal(products[:p, :p])))
    curvature = products[:p, :p] if rest is None else products[:p, :p] + rest
    lower, whiten = cholesky_and_inverse(curvature / scale[:, None] / scale[None])
    projected = mv(whiten, products[:p, p] / scale)
    return _Direction(
        -hm(whiten, projected) / scale,
        xp.sqrt((projected**2).sum()) / deviation(xp.sqrt(products[p, p])),
        scale,
        (diagonal(lower) > eps(lower) ** 0.25).all(),
    )


def gauss_newton(
    squares: Squares, start: Vector, max_steps: int, deviation: Deviation
) -> tuple[Vector, Array, Flag]:
    """A point, the steps taken to it, and whether it is the answer or just a start."""
    p, (tight, loose) = len(start), tolerances(start)

    def step(search: Search) -> Search:
        past = search.memory
        r, trial = _products(squares, squares.chart(search.u))
        better = trial[p, p] <= past.products[p, p] * (1 + 1e3 * eps(r))
        best, known = xp.where(better, search.u, past.best), xp.where(better, trial, past.products)
        length = xp.where(better, xp.minimum(past.length / _CUT, 1), past.length * _CUT)
        move, decrement, scale, easy = _direction(known, deviation)
        easy &= (scale > _PLATEAU * past.scale).all() & (length > _SHORTEST)
        easy &= (diagonal(known) > xp.finfo(r.dtype).tiny / eps(r)).all()  # no square underflowed
        # At the present rate, this step and the last will be enough.
        enough = better & (search.steps > 0) & (decrement**3 < 2 * tight * past.decrement**2)
        near = (decrement < 16 * tight) | (enough & (decrement < loose))
        exhausted = search.steps + 1 >= min(max_steps - 1, _MOST_STEPS)
        status = outcome(easy, near & (length == 1), xp.array(False), exhausted)
        memory = _Memory(best, known, length, scale, decrement)
        return Search(best + length * move, search.edge, search.steps + 1, status, memory)

    unknown, one = xp.full((p + 1, p + 1), xp.inf, start.dtype), xp.ones((), start.dtype)
    end = iterate(step, begin(start, _Memory(start, unknown, one, 0 * start, unknown[0, 0])))
    hopeful = end.status == 0
    finish = lambda: _finish(squares, end.u, deviation)
    u, done = loops.if_needed(hopeful, finish, (start, xp.array(False)))
    # Its last step was not tested, so the careful solver would go on from the one before.
    u = xp.where(hopeful, xp.where(done, u, end.memory.best), start)
    return u, xp.where(hopeful, end.steps, 0), hopeful & done


def _finish(squares: Squares, u: Vector, deviation: Deviation) -> tuple[Vector, Flag]:
    """Newton's step, and whether it is short, ends no higher, and is at a regular minimum."""
    r, known = _products(squares, chart := squares.chart(u))
    move, decrement, scale, regular = _direction(
        known, deviation, rest := squares.hessians(chart, r)
    )
    regular &= (xp.abs(rest) < scale[:, None] * scale[None]).all()
    lower = (squares.at(squares.chart(u + move)) ** 2).sum() <= known[-1, -1] * (1 + 1e3 * eps(r))
    return xp.where(lower, u + move, u), (decrement < tolerances(u)[1]) & regular
