"""A cheap first attempt at a small curve fit.

Most fits are easy, and the safeguards of `_marquardt` cost four times what these plain damped
steps do. They only propose a start: it is used if they converge to a well-conditioned minimum,
and the careful solver confirms and finishes it by orthogonal factorisation.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from estimax._jax.namespace import xp
from estimax._linalg import columns
from estimax._linalg.factor import cholesky, solve_lower, solve_upper
from estimax._linalg.small import diagonal, eps, or_one
from estimax._types import Matrix, Scalar, Vector
from estimax.fit._loop import Search, begin, iterate, outcome, tolerances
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


def sprint(
    squares: Squares, start: Vector, max_steps: int, unit: Callable[[Scalar], Any]
) -> tuple[Vector, Array, Scalar]:
    """A start for the careful solver, the steps that it saves, and the last one's length."""
    p, (tight, loose) = len(start), tolerances(start)
    identity = xp.eye(p, dtype=start.dtype)

    def step(search: Search) -> Search:
        past = search.memory
        r, slopes = squares.linearised(squares.chart(search.u))
        trial = columns.products([*slopes, r])
        better = trial[p, p] <= past.products[p, p] * (1 + 1e3 * eps(r))
        best, known = xp.where(better, search.u, past.best), xp.where(better, trial, past.products)
        damping = xp.where(better, past.damping / 10, xp.maximum(10 * past.damping, _FIRST_DAMPING))
        scale = xp.sqrt(or_one(diagonal(known[:p, :p])))
        lower = cholesky(known[:p, :p] / scale[:, None] / scale[None] + damping * identity)
        pull = solve_lower(lower, known[:p, p] / scale)
        decrement = xp.sqrt((pull**2).sum() / unit(known[p, p] / 2))
        target = best - solve_upper(lower.T, pull) / scale
        sound = (diagonal(lower) > eps(r) ** 0.25).all() & (scale > _PLATEAU * past.scale).all()
        # At the present rate, this step and the careful solver's first will be enough.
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
    found, unchanged = (end.u, end.steps - 1, end.memory.decrement), (start, 0, xp.inf)
    return jax.tree.map(functools.partial(xp.where, end.status == 0), found, unchanged)
