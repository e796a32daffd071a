"""The iteration that every solver shares, and implicit differentiation of its end point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from estimax._checks.arrays import all_finite
from estimax._jax import loops, progress
from estimax._jax.derivatives import sparse_jvp
from estimax._jax.lanes import in_groups
from estimax._jax.namespace import xp
from estimax._jax.rules import with_rule
from estimax._linalg.information import Information
from estimax._linalg.small import eps, held_eps, mv, or_one
from estimax._types import Flag, Integer, Vector
from estimax.fit._objective import Chart, Objective
from estimax.params._layout import Layout
from estimax.results._status import Status, first_failure

RUNNING = -1
GROUP = 128  # lanes of a batch that search together; each waits for the slowest of them


class Search(NamedTuple):
    """The state of a solver, in the search coordinates of a layout."""

    u: Vector
    edge: Vector  # once converged: for a coordinate on its limit, its scale there; else zero
    steps: Integer
    status: Integer
    memory: Any  # the solver's own; its `decrement` is the distance left, in standard errors


def begin(u: Vector, memory: Any) -> Search:
    return Search(u, xp.zeros_like(u), xp.int32(0), xp.int32(RUNNING), memory)


def _words(search: Search) -> str:
    distance = float(search.memory.decrement)
    left = f", {distance:.2g} standard errors from the optimum" if np.isfinite(distance) else ""
    return f"Fitting: step {search.steps}{left}"


def iterate(step: Callable[[Search], Search], start: Search) -> Search:
    """Step until the solver gives a status. The host shows progress, and Ctrl-C stops it."""
    running = lambda search: search.status == RUNNING
    # JAX 0.10 batches the step anew each time that it finds more of the state to be batched.
    # This choice between equals, which the compiler drops, batches all of it with `u`.
    start = loops.either(start.u.sum() > 0, start, start)
    with progress.status_line() as show:

        def shown(search: Search) -> Search:
            search = step(search)
            show(lambda: _words(search))
            return search

        return loops.while_loop(running, shown, start)


def outcome(finite: Flag, converged: Flag, stalled: Flag, exhausted: Flag) -> Integer:
    """The status after one step."""
    return first_failure(
        (~finite, Status.NON_FINITE),
        (converged, Status.OK),
        (exhausted, Status.MAX_STEPS),
        (stalled, Status.STALLED),
        (True, RUNNING),
    )


def tolerances(u: Vector) -> tuple[float, float]:
    """Distances from the optimum, in standard errors: the aim, and what rounding may force."""
    return held_eps(u) ** 0.5, held_eps(u) ** 0.2


def snap(layout: Layout, u: Vector, stiffness: Vector) -> tuple[Vector, Vector]:
    """Put coordinates that are negligibly far from a limit on it. Returns `u` and `edge`.

    `stiffness` is the root of each one's curvature.
    """
    if not layout.restricted:
        return u, xp.zeros_like(u)
    fold, scale = layout.fold(u), 1 / or_one(stiffness)
    near = (stiffness > 0) & (
        xp.abs(u - fold) <= xp.maximum(held_eps(u) ** 0.3 * scale, 4 * eps(u) * xp.abs(u))
    )
    return xp.where(near, fold, u), xp.where(near, scale, 0)


def implicitly(
    objective: Objective, solve: Callable[[Vector], Search], start: Vector, width: int = GROUP
) -> Search:
    """Run `solve`. Its end point gets the derivatives that keep the objective's gradient zero, by
    the implicit function theorem (Blondel and others, 2022). Those are traced only if asked for."""
    search = in_groups(solve, start, width)
    return search._replace(u=stationary((objective, search.u)))


def stationary(problem: tuple[Objective, Vector]) -> Vector:
    """An objective's minimum, which is already known, with those derivatives."""
    return with_rule(lambda problem: problem[1], _keep_stationary, problem)


def _keep_stationary(problem: tuple[Objective, Vector], tangents: Any) -> tuple[Vector, Vector]:
    u = stationary(problem)
    expand = lambda objective: objective.expand(Chart(objective.layout, u, xp.zeros_like(u)))
    at, change = sparse_jvp(expand, problem[0], tangents[0])
    hessian = xp.where(all_finite(at.hessian), at.hessian, 0)
    root = Information(hessian, factored=False).invert().root
    return u, -mv(root, mv(root.T, change.gradient))
