"""A cheap first attempt at a small curve fit.

Most fits are easy, and the safeguards of `_marquardt` cost four times what these plain damped
steps do. They only propose a start: it is used if they converge to a well-conditioned minimum,
and the careful solver confirms and finishes it by orthogonal factorisation.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from estimax._linalg import columns
from estimax._linalg.factor import cholesky, solve_lower, solve_upper
from estimax._linalg.small import diagonal, eps, or_one
from estimax._types import Scalar, Vector
from estimax.fit._loop import Search, begin, iterate, outcome, tolerances
from estimax.results._status import Status

_MOST_STEPS = 25


def sprint(
    residual: Callable[[Vector], Vector],
    start: Vector,
    max_steps: int,
    unit: Callable[[Scalar], Any],
) -> tuple[Vector, Array, Scalar]:
    """A start for minimising |residual|²/2, the steps that it saves, and the last one's length."""
    p, (tight, loose) = len(start), tolerances(start)
    identity = jnp.eye(p, dtype=start.dtype)

    def step(search: Search) -> Search:
        best, known, damping, former_scale, former = search.memory
        r, slopes = columns.slopes(residual, search.u)
        trial = columns.products([*slopes, r])
        better = trial[p, p] <= known[p, p] * (1 + 1e3 * eps(r))
        best, known = jax.tree.map(
            lambda a, b: jnp.where(better, a, b), (search.u, trial), (best, known)
        )
        damping = jnp.where(better, damping / 10, jnp.maximum(10 * damping, 1e-2))
        scale = jnp.sqrt(or_one(diagonal(known[:p, :p])))
        lower = cholesky(known[:p, :p] / scale[:, None] / scale[None] + damping * identity)
        pull = solve_lower(lower, known[:p, p] / scale)
        decrement = jnp.sqrt((pull**2).sum() / unit(known[p, p] / 2))
        target = best - solve_upper(lower.T, pull) / scale
        # A column that all but vanishes means a leap onto a plateau.
        sound = (diagonal(lower) > eps(r) ** 0.25).all() & (scale > 1e-3 * former_scale).all()
        # At the present rate, this step and the careful solver's first will be enough.
        enough = better & (search.steps > 0) & (decrement**3 < 2 * tight * former**2)
        near = (decrement < 16 * tight) | (enough & (decrement < loose))
        converged = sound & ((damping < 1e-4) | (search.steps == 0)) & near
        status = outcome(
            sound, converged, jnp.array(False), search.steps + 1 >= min(max_steps - 1, _MOST_STEPS)
        )
        memory = best, known, damping, scale, decrement
        return Search(target, search.edge, search.steps + 1, status, memory)

    unknown = jnp.full((p + 1, p + 1), jnp.inf, start.dtype)
    damping = jnp.full((), 1e-2, start.dtype)
    end = iterate(step, begin(start, (start, unknown, damping, 0 * start, unknown[0, 0])))
    arrived = end.status == Status.OK
    found, unchanged = (end.u, end.steps - 1, end.memory[-1]), (start, 0, jnp.inf)
    return jax.tree.map(functools.partial(jnp.where, arrived), found, unchanged)
