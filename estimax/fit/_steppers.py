"""First-order methods, run in compiled rounds between Newton's checks of convergence."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from estimax._checks.arrays import all_finite
from estimax._jax import loops
from estimax._jax.namespace import xp
from estimax._jax.programs import compiled_on_host
from estimax._jax.tracing import Traced, trace
from estimax._jax.trees import Internal
from estimax._types import Flag, Integer, Params, Scalar, Vector
from estimax.fit._objective import Objective

# Steps in a round. More are taken with many parameters, so that the Hessian never dominates.
_OPTIMISER_ROUND, _FIXED_POINT_ROUND = 20, 10
_FLAT = 1e-2  # a scaled gradient below this is well within Newton's reach
_CRAWLING = 0.01  # the gain in log-likelihood, below which a fixed-point step is not worth taking

Advanced = tuple[Any, Vector, Integer]
"""A stepper's state, the point that it reached, and the count of steps so far."""


class Stepper(Internal):
    """A method that travels towards the optimum."""

    fallback: ClassVar[bool] = False  # take Newton's step where this method makes no progress

    def begin(self, objective: Objective, u: Vector) -> Any:
        """The first state."""

    def advance(
        self, objective: Objective, state: Any, u: Vector, scale: Vector, steps: Array, most: Array
    ) -> Advanced:
        """Take a round of steps, but never past the count `most`. 1/`scale` is a standard error."""
        raise NotImplementedError


def _round_end(u: Vector, steps: Array, most: Array, length: int) -> Array:
    return xp.maximum(xp.minimum(steps + max(length, 2 * len(u)), most), steps)


def _update(
    optimizer: Any, loss: Any, point: Params, state: Any, value: Scalar, gradient: Params
) -> Any:
    import optax  # here, since importing it takes longer than many fits

    with jax.numpy_dtype_promotion("standard"):  # optax raises floats to its integer counts
        updates, following = optimizer.update(
            gradient, state, point, value=value, grad=gradient, value_fn=lambda point: loss(point)
        )
    following = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), following, state)
    return optax.apply_updates(point, updates), following


def check_optimizer(optimizer: Any) -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f"optimizer must be an optax optimiser such as optax.adam(0.1); got {optimizer!r}."
        )


def _loosened(objective: Objective, point: Params) -> Scalar:
    return objective(objective.layout.tighten(point))


class Optimiser(Stepper):
    """Any optax optimiser. It sees a pytree like the start, with scales as their logarithms."""

    init: Traced
    update: Traced

    @classmethod
    def of(cls, optimizer: Any, objective: Objective) -> "Optimiser":
        """Trace it, for objectives of this shape."""
        import optax

        # `MultiSteps` passes extra arguments on, but is not of the class that says so.
        kinds = (x.kind for x in inspect.signature(optimizer.update).parameters.values())
        if inspect.Parameter.VAR_KEYWORD not in kinds:
            optimizer = optax.with_extra_args_support(optimizer)
        point = jax.eval_shape(lambda layout: layout.loosen(layout.flat), objective.layout)
        value = jax.ShapeDtypeStruct((), jax.tree.leaves(point)[0].dtype)
        init = trace(lambda point: jax.tree.map(jnp.asarray, optimizer.init(point)), point)
        update = lambda objective, *rest: _update(optimizer, Partial(_loosened, objective), *rest)
        return cls(init, trace(update, objective, point, init.output, value, point))

    def begin(self, objective: Objective, u: Vector) -> Any:
        return self.init(objective.layout.loosen(u))

    def descend(self, objective: Objective, point: Params, state: Any) -> tuple[Params, Any]:
        """One update."""
        value, gradient = jax.value_and_grad(_loosened, 1)(objective, point)
        return self.update(objective, point, state, value, gradient)

    @compiled_on_host
    def advance(
        self, objective: Objective, state: Any, u: Vector, scale: Vector, steps: Array, most: Array
    ) -> Advanced:
        layout, end = objective.layout, _round_end(u, steps, most, _OPTIMISER_ROUND)
        update = lambda _, carry: self.descend(objective, *carry)
        point, state = lax.fori_loop(steps, end, update, (layout.loosen(u), state))
        return state, jnp.where(end > steps, layout.tighten(point), u), end


class _Descent(NamedTuple):
    """The state of a round of L-BFGS."""

    best: Vector
    lowest: Scalar
    z: Vector
    state: Any
    steps: Integer
    going: Flag


class LBFGS(Stepper):
    """optax's L-BFGS (Liu and Nocedal, 1989), restarted each round in scaled coordinates."""

    fallback: ClassVar[bool] = True

    @compiled_on_host
    def advance(
        self, objective: Objective, state: Any, u: Vector, scale: Vector, steps: Array, most: Array
    ) -> Advanced:
        import optax

        search = optax.scale_by_backtracking_linesearch(
            max_backtracking_steps=30, decrease_factor=0.5, increase_factor=4.0
        )
        optimizer = optax.lbfgs(linesearch=search)

        @jax.jit
        def loss(z: Vector) -> Scalar:
            value = objective(u + z / scale)
            return jnp.where(jnp.isfinite(value), value, jnp.inf)

        def update(at: _Descent) -> _Descent:
            value, gradient = jax.value_and_grad(loss)(at.z)
            z, state = _update(optimizer, loss, at.z, at.state, value, gradient)
            better = value < at.lowest
            going = better & all_finite(z) & (jnp.linalg.norm(gradient) > _FLAT)
            best, lowest = jnp.where(better, at.z, at.best), jnp.minimum(value, at.lowest)
            return _Descent(best, lowest, z, state, at.steps + 1, going)

        end, zero = _round_end(u, steps, most, _OPTIMISER_ROUND), jnp.zeros_like(u)
        highest = jnp.full((), jnp.inf, u.dtype)
        start = _Descent(zero, highest, zero, optimizer.init(zero), steps, jnp.array(True))
        last = lax.while_loop(lambda at: at.going & (at.steps < end), update, start)
        return None, u + last.best / scale, last.steps


class FixedPoint(Stepper):
    """An iteration such as EM. Its state is the objective before each step, or NaN if unseen.

    Once it only crawls, as on a flat ridge, it leaves the rest to Newton's method.
    """

    update: Callable[[Any, Params], Params]  # a pytree, of the objective and the plain parameters
    max_steps: int = eqx.field(static=True)
    fallback: ClassVar[bool] = True

    def begin(self, objective: Objective, u: Vector) -> Array:
        return xp.full(self.max_steps + 1, xp.nan, u.dtype)

    def advance(
        self, objective: Objective, state: Any, u: Vector, scale: Vector, steps: Array, most: Array
    ) -> Advanced:
        layout, end = objective.layout, _round_end(u, steps, most, _FIXED_POINT_ROUND)
        gain = state[steps - 2] - state[steps - 1]  # NaN if those steps were Newton's
        end = xp.where((steps == 0) | (gain > _CRAWLING) | (gain < 0), end, steps)

        def step(count: Array, carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
            history, u = carry
            flat = layout.pack(self.update(objective, layout.unpack(layout.decode(u))))
            history = loops.write(history, count, objective.value(u))
            return history, layout.encode(flat.astype(u.dtype))

        return *loops.fori_loop(steps, end, step, (state, u)), end  # type: ignore[return-value]
