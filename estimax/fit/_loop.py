"""The iteration that every solver shares, and implicit differentiation of its end point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from estimax._checks.arrays import all_finite
from estimax._linalg.information import Information
from estimax._linalg.lanes import in_groups
from estimax._linalg.small import eps, mv, or_one
from estimax._types import Flag, Integer, Scalar, Vector
from estimax.params._layout import Layout
from estimax.results._status import Status, first_failure

RUNNING = -1


class Search(NamedTuple):
    """The state of a solver, in the search coordinates of a layout."""

    u: Vector
    edge: Vector  # once converged: for a coordinate on its limit, its scale there; else zero
    steps: Integer
    status: Integer
    memory: Any  # the solver's own


def begin(u: Vector, memory: Any) -> Search:
    return Search(u, jnp.zeros_like(u), jnp.int32(0), jnp.int32(RUNNING), memory)


def iterate(step: Callable[[Search], Search], start: Search) -> Search:
    """Step until the solver gives a status."""
    return lax.while_loop(lambda search: search.status == RUNNING, step, start)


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
    return eps(u) ** 0.5, eps(u) ** 0.2


def snap(layout: Layout, u: Vector, curvature: Vector) -> tuple[Vector, Vector]:
    """Put coordinates that are negligibly far from a limit on it. Returns `u` and `edge`."""
    fold, scale = layout.fold(u), lax.rsqrt(or_one(curvature))
    near = (curvature > 0) & (
        jnp.abs(u - fold) <= jnp.maximum(eps(u) ** 0.3 * scale, 4 * eps(u) * jnp.abs(u))
    )
    return jnp.where(near, fold, u), jnp.where(near, scale, 0)


def chart(layout: Layout, u: Vector, edge: Vector) -> Callable[[Vector], Vector]:
    """Free scalars as a function of local coordinates z, which are zero at `u`.

    A search coordinate has no slope on its limit, so there z moves the parameter linearly inward,
    scaled so that the objective's slope is a half.
    """
    on_edge = edge > 0

    def scalars(z: Vector) -> Vector:
        inside = layout.decode(u + jnp.where(on_edge, 0, z))
        if not layout.restricted:
            return inside
        slope = lambda u, direction: jax.jvp(layout.decode, (u,), (direction,))[1]
        bend = lambda d: jax.jvp(lambda u: slope(u, d), (u,), (d,))[1] / 2
        return inside + mv(jax.vmap(bend, out_axes=1)(jnp.diag(edge)), z)

    return scalars


def with_edges(information: Information, edge: Vector) -> Information:
    """Hold coordinates on their limit apart from the rest, each with a one-sided error.

    Its error is the z at which z/2 + curvature z²/2, the rise of the objective, reaches a half.
    """
    on_edge, values = edge > 0, information.values
    curvature = (values**2).sum(0) if information.factored else jnp.diag(values)
    precision = jnp.where(on_edge, 0.5 + jnp.sqrt(0.25 + jnp.maximum(curvature, 0)), 0)
    values = jnp.where(on_edge[None], 0, values)
    if information.factored:
        return Information(jnp.concatenate([values, jnp.diag(precision)]), factored=True)
    return Information(jnp.where(on_edge[:, None], 0, values) + jnp.diag(precision**2), False)


def implicitly(
    objective: Callable[[Vector], Scalar], solve: Callable[[Vector], Search], start: Vector
) -> Search:
    """Run `solve`. Its end point gets the derivatives that keep the objective's gradient zero."""
    template: list[Any] = []

    def run(_: Any, u: Vector) -> tuple[Vector, Any]:
        search = in_groups(solve, u)
        # `custom_root` passes only floating-point values through.
        template.append(jax.tree.map(lambda x: x.dtype, search))
        return search.u, jax.tree.map(lambda x: x.astype(u.dtype), search)

    def solve_tangent(hessian_times: Callable[[Vector], Vector], rhs: Vector) -> Vector:
        hessian = jax.vmap(hessian_times)(jnp.eye(len(start), dtype=start.dtype))
        root = Information(jnp.where(all_finite(hessian), hessian, 0), factored=False).invert().root
        return mv(root, mv(root.T, rhs))

    start = lax.stop_gradient(start)
    u, search = lax.custom_root(jax.grad(objective), start, run, solve_tangent, has_aux=True)
    restore = lambda x, dtype: lax.stop_gradient(x).astype(dtype)
    return jax.tree.map(restore, search, template[0])._replace(u=u)
