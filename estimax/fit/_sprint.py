"""A cheap first attempt at a small curve fit.

Most fits are easy, and the safeguards of `_marquardt` cost four times what these plain damped
steps do. Their answer is used only if they converge to a well-conditioned minimum,
which one tested step by the exact Hessian then confirms and finishes.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from estimax._jax import loops
from estimax._jax.namespace import xp
from estimax._jax.platforms import computed_once
from estimax._linalg import columns
from estimax._linalg.factor import cholesky, solve_lower, solve_upper
from estimax._linalg.small import diagonal, eps, or_one
from estimax._types import Flag, Matrix, Scalar, Vector
from estimax.fit._loop import Search, begin, iterate, outcome, tolerances
from estimax.fit._objective import Chart
from estimax.fit._squares import Squares

_MOST_STEPS = 25  # an easy fit takes five or so
_FIRST_DAMPING = 1e-2  # also the least after a refusal
_UNDAMPED = 1e-4  # a step with less damping than this is Gauss-Newton's
_PLATEAU = 1e-3  # a column that shrinks by this factor in one step means a leap onto a plateau


class _Memory(NamedTuple):
    best: Vector
    products: Matrix  # there, of the Jacobian's columns and the residual with one another
    damping: Scalar
    scale: Vector
    decrement: Scalar


def _products(squares: Squares, chart: Chart) -> tuple[Vector, Matrix]:
    """The residual, and the products of the Jacobian's columns and it with one another."""
    r, slopes = computed_once(squares.linearised(chart))
    return r, columns.products([*slopes, r], hot=True)


def sprint(
    squares: Squares, start: Vector, max_steps: int, deviation: Callable[[Scalar], Scalar]
) -> tuple[Vector, Array, Flag]:
    """A point, the steps taken to it, and whether it is the answer or just a start."""
    p, (tight, loose) = len(start), tolerances(start)
    identity = xp.eye(p, dtype=start.dtype)

    def step(search: Search) -> Search:
        past = search.memory
        r, trial = _products(squares, squares.chart(search.u))
        better = trial[p, p] <= past.products[p, p] * (1 + 1e3 * eps(r))
        best, known = xp.where(better, search.u, past.best), xp.where(better, trial, past.products)
        damping = xp.where(better, past.damping / 10, xp.maximum(10 * past.damping, _FIRST_DAMPING))
        scale = xp.sqrt(or_one(diagonal(known[:p, :p])))
        damped = known[:p, :p] / scale[:, None] / scale[None] + damping * identity
        lower = cholesky(damped, hot=True)
        pull = solve_lower(lower, known[:p, p] / scale, hot=True)
        decrement = xp.sqrt((pull**2).sum()) / deviation(xp.sqrt(known[p, p]))
        target = best - solve_upper(lower.T, pull, hot=True) / scale
        sound = (diagonal(lower) > eps(r) ** 0.25).all() & (scale > _PLATEAU * past.scale).all()
        sound &= (diagonal(known) > xp.finfo(r.dtype).tiny / eps(r)).all()  # no square underflowed
        # At the present rate, this step and the last will be enough.
        enough = better & (search.steps > 0) & (decrement**3 < 2 * tight * past.decrement**2)
        near = (decrement < 16 * tight) | (enough & (decrement < loose))
        converged = sound & ((damping < _UNDAMPED) | (search.steps == 0)) & near
        exhausted = search.steps + 1 >= min(max_steps - 1, _MOST_STEPS)
        status = outcome(sound, converged, xp.array(False), exhausted)
        memory = _Memory(best, known, damping, scale, decrement)
        return Search(target, search.edge, search.steps + 1, status, memory)

    unknown = xp.full((p + 1, p + 1), xp.inf, start.dtype)
    damping = xp.full((), _FIRST_DAMPING, start.dtype)
    end = iterate(step, begin(start, _Memory(start, unknown, damping, 0 * start, unknown[0, 0])))
    hopeful = end.status == 0
    finish = lambda: _finish(squares, end.u, deviation)
    u, done = loops.if_needed(hopeful, finish, (start, xp.array(False)))
    # Its last step was not tested, so the careful solver would go on from the one before.
    u = xp.where(hopeful, xp.where(done, u, end.memory.best), start)
    return u, xp.where(hopeful, end.steps, 0), hopeful & done


def _finish(
    squares: Squares, u: Vector, deviation: Callable[[Scalar], Scalar]
) -> tuple[Vector, Flag]:
    """Newton's step, and whether it is short, ends no higher, and is at a regular minimum."""
    chart, p = squares.chart(u), len(u)
    r, known = _products(squares, chart)
    scale = xp.sqrt(or_one(diagonal(known[:p, :p])))
    extra = squares.bending(chart, r) / scale[:, None] / scale[None]
    lower = cholesky(known[:p, :p] / scale[:, None] / scale[None] + extra)
    pull = solve_lower(lower, known[:p, p] / scale)
    target = u - solve_upper(lower.T, pull) / scale
    short = xp.sqrt((pull**2).sum()) < tolerances(u)[1] * deviation(xp.sqrt(known[p, p]))
    regular = (diagonal(lower) > eps(r) ** 0.25).all() & (xp.abs(extra) < 1).all()
    after = (squares.at(squares.chart(target)) ** 2).sum()
    return xp.where(after <= known[p, p] * (1 + 1e3 * eps(r)), target, u), short & regular
