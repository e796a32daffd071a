"""First-order methods, run in rounds between Newton's checks of convergence."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from estimax._checks.arrays import all_finite
from estimax._types import Scalar, Vector
from estimax.fit._newton import Stepper
from estimax.params._layout import Layout

Objective = Callable[[Vector], Scalar]


def _round_end(u: Vector, steps: Array, most: Array, length: int) -> Array:
    """Rounds grow with the parameter count, so that the Hessian never dominates their cost."""
    return jnp.minimum(steps + max(length, 2 * len(u)), most)


def descend(optimizer: Any, loss: Callable[[Any], Scalar], point: Any, state: Any) -> Any:
    """One optax update. Returns the new point and state, the old value and the gradient."""
    value, gradient = jax.value_and_grad(loss)(point)
    updates, following = optimizer.update(
        gradient, state, point, value=value, grad=gradient, value_fn=loss
    )
    following = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), following, state)
    return optax.apply_updates(point, updates), following, value, gradient


def optax_stepper(optimizer: Any, objective: Objective, layout: Layout, start: Vector) -> Stepper:
    """Any optax optimiser. It sees a pytree like the start, with scales as their logarithms."""
    optimizer = optax.with_extra_args_support(optimizer)
    loss = lambda point: objective(layout.tighten(point))

    def advance(state: Any, u: Vector, _: Vector, steps: Array, most: Array) -> Any:
        def update(_: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            return descend(optimizer, loss, *carry)[:2]

        end = jnp.maximum(_round_end(u, steps, most, 20), steps)
        point, state = lax.fori_loop(steps, end, update, (layout.loosen(u), state))
        target = layout.tighten(point)
        return state, jnp.where(end > steps, target, u), end

    state = jax.tree.map(jnp.asarray, optimizer.init(layout.loosen(start)))
    return Stepper(state, advance, fallback=False)


def lbfgs_stepper(objective: Objective) -> Stepper:
    """optax's L-BFGS, restarted each round in coordinates scaled by the curvature."""
    search = optax.scale_by_backtracking_linesearch(
        max_backtracking_steps=30, decrease_factor=0.5, increase_factor=4.0
    )
    optimizer = optax.lbfgs(linesearch=search)

    def advance(_: None, u: Vector, scale: Vector, steps: Array, most: Array) -> Any:
        def loss(z: Vector) -> Scalar:
            value = objective(u + z / scale)
            return jnp.where(jnp.isfinite(value), value, jnp.inf)

        def update(carry: Any) -> Any:
            best, lowest, z, state, count, _ = carry
            following, state, value, gradient = descend(optimizer, loss, z, state)
            better = value < lowest
            going = better & all_finite(following) & (jnp.linalg.norm(gradient) > 1e-2)
            return (
                jnp.where(better, z, best),
                jnp.minimum(value, lowest),
                following,
                state,
                count + 1,
                going,
            )

        end, zero = _round_end(u, steps, most, 20), jnp.zeros_like(u)
        start = (
            zero,
            jnp.full((), jnp.inf, u.dtype),
            zero,
            optimizer.init(zero),
            steps,
            jnp.array(True),
        )
        last = lax.while_loop(lambda c: c[-1] & (c[-2] < end), update, start)
        return None, u + last[0] / scale, last[-2]

    return Stepper(None, advance, fallback=True)


def fixed_point_stepper(
    update: Callable[[Vector], Vector], objective: Objective, start: Vector, max_steps: int
) -> Stepper:
    """An iteration such as EM. Its state is the objective before each step, or NaN if unseen."""

    def advance(history: Array, u: Vector, _: Vector, steps: Array, most: Array) -> Any:
        def step(count: Array, carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
            return carry[0].at[count].set(objective(carry[1])), update(carry[1])

        end = jnp.maximum(_round_end(u, steps, most, 10), steps)
        return *lax.fori_loop(steps, end, step, (history, u)), end

    return Stepper(jnp.full(max_steps + 1, jnp.nan, start.dtype), advance, fallback=False)
