"""Newton's method, safeguarded, for an objective in units of log-likelihood.

Steps and stopping rules use the curvature's own metric, so the units of the parameters do not
matter. Other methods plug in as a `Stepper`: they travel, and Newton's method judges arrival.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from estimax._checks.arrays import all_finite
from estimax._linalg.factor import eigh
from estimax._linalg.small import eps, mv, or_one, symmetric
from estimax._types import Flag, Matrix, Scalar, Vector
from estimax.fit._loop import Search, begin, iterate, outcome, snap, tolerances
from estimax.params._layout import Layout

_HANDOVER = 0.25  # standard errors from the optimum at which a stepper's work is done

Expansion = tuple[Scalar, Vector, Matrix]
"""An objective's value, gradient and curvature at a point."""


class Stepper(NamedTuple):
    """A first-order method. `advance(state, u, scale, steps, most)` returns (state, u, steps)."""

    state: Any
    advance: Callable[..., tuple[Any, Vector, Array]]
    fallback: bool  # take Newton's step where this method makes no progress


class Memory(NamedTuple):
    """What one iteration leaves for the next, and for the caller."""

    value: Scalar
    curvature: Matrix
    last_step: Vector
    decrement: Scalar
    arrived: Flag  # the last step converged; this iteration only measures the end point
    stepper: Any


class _Proposal(NamedTuple):
    step: Vector
    polish: Vector  # the part of the step that is short enough to take untested
    decrement: Scalar  # the distance to the optimum, in standard errors
    saddle: Flag
    scale: Vector


def _propose(u: Vector, gradient: Vector, curvature: Matrix, terms: int) -> _Proposal:
    """Newton's step with the curvature's eigenvalues made positive."""
    scale = jnp.sqrt(jnp.abs(jnp.diag(curvature)))
    scale = or_one(jnp.where(scale > 0, scale, jnp.abs(gradient)))
    scaled = symmetric(curvature) / scale[:, None] / scale[None]
    values, vectors = eigh(jnp.where(all_finite(scaled), scaled, 0))
    weight = lax.rsqrt(jnp.maximum(jnp.abs(values), eps(values) ** 0.75))
    slope = mv(vectors.T, gradient / scale)
    # On the floor of a flat valley the slope is rounding error. Following it would climb the
    # valley's side, where there is curvature that would pass for information.
    rounding = 4 * eps(u) * (terms**0.5 + jnp.linalg.norm(scale * u))
    level = jnp.abs(values) < eps(u) ** 0.5
    pull = -jnp.where(level & (jnp.abs(slope) < rounding), 0, slope) * weight
    # Where the objective curves down, go at least a standard error: a variance that starts
    # near zero has almost no gradient.
    down = values < -1e-3
    move = jnp.where(down & (jnp.abs(pull) < 1), jnp.where(pull < 0, -1, 1), pull)
    move *= weight
    safe = ~level & (jnp.abs(move) < 4 * tolerances(u)[1])
    step, polish = (mv(vectors, x) / scale for x in (move, jnp.where(safe, move, 0)))
    return _Proposal(step, polish, jnp.linalg.norm(pull), down.any(), scale)


def _course(
    layout: Layout, u: Vector, move: Vector, gradient: Vector, curvature: Matrix
) -> tuple[Vector, Vector]:
    """Newton's step as the curve u exp(t rate) + t shift.

    Where a scale is far too large the objective is concave in it, and it shrinks by factors.
    If they all are, they shrink together first: one at a time, some would collapse.
    """
    geometric = (layout.fold(u) == 0) & (jnp.diag(curvature) < 0) & (move * u < 0)
    rate = jnp.where(geometric, jnp.maximum(move / jnp.where(geometric, u, 1), -2), 0)
    outward = jnp.where(layout.scales, u, 0)
    together = ((outward * mv(curvature, outward)).sum() < 0) & ((outward * gradient).sum() > 1)
    # Limiting the rates turns the step, which may then lead uphill.
    downhill = (gradient * jnp.where(geometric, u * rate, move)).sum() < (gradient * move).sum() / 4
    geometric &= downhill
    rate = jnp.where(together, jnp.where(layout.scales, -0.5, 0), jnp.where(geometric, rate, 0))
    return rate, jnp.where(together | geometric, 0, move)


def _line_search(
    value_at: Callable[[Scalar], Scalar], value: Scalar, fall: Scalar, slack: Scalar, wanted: Flag
) -> tuple[Scalar, Scalar]:
    """Halve the step until it lowers the objective, or double it while that keeps paying.

    `fall` is the slope's prediction for a full step. Returns the length, zero on failure, and
    the value there.
    """

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        length, best, lowest, tries, _ = state
        trial = value_at(length)
        enough = trial <= value - 0.1 * length * fall + slack
        better = jnp.isfinite(trial) & jnp.where(best > 0, trial < lowest, enough)
        steep = (value - trial > 0.6 * fall) & (fall > 0.5)
        grow = better & (length >= 1) & ((length > 1) | steep)
        shrink = ~better & (best == 0)
        following = jnp.where(grow, 2 * length, length / jnp.where(tries < 4, 2, 8))
        best, lowest = jnp.where(better, length, best), jnp.where(better, trial, lowest)
        return following, best, lowest, tries + 1, (grow | shrink) & (tries < 40)

    start: Any = (jnp.ones_like(value), jnp.zeros_like(value), value, jnp.int32(0), wanted)
    return lax.while_loop(lambda state: state[-1], attempt, start)[1:3]


def newton(
    objective: Callable[[Vector], Scalar],
    expand: Callable[[Vector, Vector], Expansion],
    layout: Layout,
    start: Vector,
    *,
    max_steps: int,
    terms: int,
    exact: bool = True,
    stepper: Stepper | None = None,
    unit: Callable[[Scalar], Any] = lambda _: 1,
) -> Search:
    """Minimise `objective`, a sum of about `terms` terms, over search coordinates.

    Args:
        expand: Gives the expansion at (u, edge); see `chart`.
        exact: The curvature is the Hessian, so a short step needs no test.
        unit: From the objective's value, how much of it makes one unit of log-likelihood.
    """
    tight, loose = tolerances(start)

    def step(search: Search) -> Search:
        u, past = search.u, search.memory
        value, gradient, curvature = expand(u, search.edge)
        finite, size = all_finite(value, gradient, curvature), unit(value)
        move, polish, decrement, saddle, scale = _propose(
            u, gradient / size, curvature / size, terms
        )
        resolution = tight + 4 * eps(u) * jnp.linalg.norm(scale * u)
        close = ~saddle & (decrement < loose)
        # If the likelihood only levels off, the decrement shrinks but so does the curvature.
        along = lambda matrix: (past.last_step * mv(matrix, past.last_step)).sum()
        steady = jnp.abs(along(curvature - past.curvature)) <= 0.25 * jnp.abs(along(curvature))
        small = (~saddle & (decrement <= resolution)) | (close & (decrement >= past.decrement))
        converged = small & steady & (search.steps > 0) & finite
        exhausted = (search.steps >= max_steps) & ~converged
        active = finite & ~past.arrived & ~converged & ~exhausted

        rate, shift = _course(layout, u, move, gradient / size, curvature)
        path = lambda t: u * jnp.exp(t * rate) + t * shift
        slack = 16 * eps(u) * (jnp.abs(value) / size + terms) + jnp.where(close & exact, 0.05, 0)
        fall = -(gradient * (u * rate + shift)).sum() / size

        state, steps, target, own = past.stepper, search.steps + 1, u, active
        if stepper is not None:
            far = active & (saddle | (decrement > _HANDOVER))
            most = jnp.where(far, max_steps, 0)
            state, target, count = stepper.advance(state, u, scale, search.steps, most)
            own = active & (~far | (stepper.fallback & (target == u).all()))
            steps = jnp.where(own, count + 1, count)
        length, lowest = _line_search(
            lambda t: objective(path(t)) / size, value / size, jnp.maximum(fall, 0), slack, own
        )
        target = jnp.where(own, path(length), target)
        if layout.correlated:
            other = layout.reopen(u, 1 / scale)
            escape = (own | converged) & ~past.arrived & (search.steps < max_steps)
            escape &= objective(other) / size < lowest - slack - 1e-3
            target, converged = jnp.where(escape, other, target), converged & ~escape
            active |= escape
        stuck = own & (target == u).all()
        converged |= stuck & close & steady
        last, edge = snap(layout, jnp.where(stuck, u, u + polish), jnp.diag(curvature) / size)
        arriving = converged & ~past.arrived
        status = outcome(finite, past.arrived, stuck & ~converged, exhausted)
        target = jnp.where(arriving, last, target)
        memory = Memory(value, curvature, target - u, decrement, arriving, state)
        edge = jnp.where(arriving, edge, search.edge)
        return Search(target, edge, jnp.where(active, steps, search.steps), status, memory)

    zero, state = jnp.zeros_like(start), None if stepper is None else stepper.state
    far = jnp.full((), jnp.inf, start.dtype)
    return iterate(
        step, begin(start, Memory(far, jnp.diag(zero), zero, far, jnp.array(False), state))
    )


def expand_by_autodiff(function: Callable[[Vector], Scalar], at: Vector) -> Expansion:
    """The value, gradient and Hessian from one pass."""

    def gradient(z: Vector) -> tuple[Vector, tuple[Scalar, Vector]]:
        value, slope = jax.value_and_grad(function)(z)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(at)
    return value, slope, hessian
