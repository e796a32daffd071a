"""State-space models given by two functions."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from estimax._checks.arrays import (
    as_count,
    checked,
    expect_function,
    one_of,
    reshaped,
    stored,
)
from estimax._checks.calls import trace_model
from estimax._checks.covariance import as_covariance
from estimax._checks.static import Static
from estimax._jax.tracing import Traced
from estimax._jax.trees import cast, common_dtype, is_traced
from estimax._linalg import noise
from estimax._linalg.belief import Belief, observe
from estimax._linalg.small import mv
from estimax._types import Data, Key, Vector
from estimax.kalman._kinds import arguments
from estimax.kalman._kinds.base import Sequential
from estimax.kalman._kinds.linearise import tangent, unscented, wrap
from estimax.kalman._recursion.step import Observation, Transition
from estimax.results._result import void_unless


class NonlinearStateSpace(Sequential):
    """x[t+1] = f(x[t], u[t]) + w[t],  y[t] = h(x[t], s[t]) + v[t],  w ~ N(0, Q),  v ~ N(0, R).

    It goes wherever a `StateSpace` does: `filter`, `smooth`, `learn_noise`, `mle` and the rest.
    Its likelihood is that of the chosen Gaussian approximation.

    Args:
        f: The transition: f(x), or f(x, u) if `u` is given.
        h: The measurement: h(x), or h(x, s) if `s` is given. It returns (m,) or a scalar.
        Q: As in `StateSpace`, and so is `R`.
        m0: (n,) mean of the state at the first observation; `P0` is its covariance.
        u: (T, k) or (T - 1, k) inputs to f, such as time steps; (T,) gives f a scalar.
        s: (T, k) inputs to h, such as a sensor's position; (T,) gives h a scalar.
        angles: The channels of y that are in radians. Their residuals are wrapped.
        state_angles: The states that f wraps, if it wraps any.
        approximation: "extended" (Jacobians by autodiff) or "unscented".
        iterations: For the extended filter, how many times to linearise each update.
        sigma_points: For the unscented filter, (α, β, κ).

    >>> f, h = lambda x: x, lambda x: x**2
    >>> model = ex.NonlinearStateSpace(f, h, Q=0, R=1e-4, m0=1, P0=1, iterations=9)
    >>> print(ex.kalman.filter(model, [9]).mean.round(3))
    [[3.]]
    """

    P0: Array
    u: Array | None
    s: Array | None
    _f: Any  # a `Static`, or on its way into a program a `Traced`; likewise `_h`
    _h: Any
    _channels: int = eqx.field(static=True)
    _scalar_inputs: tuple[bool, bool] = eqx.field(static=True)
    angles: tuple[int, ...] = eqx.field(static=True)
    state_angles: tuple[int, ...] = eqx.field(static=True)
    approximation: str = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    sigma_points: tuple[float, float, float] = eqx.field(static=True)

    def __init__(
        self,
        f: Callable[..., Any],
        h: Callable[..., Any],
        Q: Data,
        R: Data,
        m0: Data,
        P0: Data,
        *,
        u: Data = None,
        s: Data = None,
        angles: Sequence[int] = (),
        state_angles: Sequence[int] = (),
        approximation: str = "extended",
        iterations: int = 1,
        sigma_points: tuple[float, float, float] = (1.0, 2.0, 0.0),
    ) -> None:
        expect_function("f", f, "of the state")
        expect_function("h", h, "of the state")
        m0 = checked("m0", m0)
        if np.ndim(m0) > 1 or isinstance(P0, str):
            raise ValueError(
                "m0 must be a vector and P0 a covariance: a nonlinear filter needs a prior."
            )
        n, u, s = np.size(m0), arguments.as_inputs("u", u), arguments.as_inputs("s", s)
        self._scalar_inputs = (np.ndim(u) == 1, np.ndim(s) == 1)
        u, s = (None if x is None else reshaped(x, (len(x), x.size // len(x))) for x in (u, s))
        vars(self).update(jax.tree.map(stored, {"m0": reshaped(m0, (n,)), "u": u, "s": s}))
        of_f, of_h = self._arguments(self.m0.dtype)
        if (moved := arguments.output_size("f", f, *of_f)) != n:
            raise ValueError(f"f returns {moved} values; expected {n}, like m0.")
        self._channels = arguments.output_size("h", h, *of_h)
        self._f, self._h = Static(f, *of_f), Static(h, *of_h)
        self.Q, self.P0 = as_covariance("Q", Q, n, per_step=True), as_covariance("P0", P0, n)
        self.R = as_covariance("R", R, self._channels, per_step=True)
        self.angles = arguments.as_indices("angles", angles, self._channels)
        self.state_angles = arguments.as_indices("state_angles", state_angles, n)
        self.approximation = one_of("approximation", approximation, ("extended", "unscented"))
        self.iterations = as_count("iterations", iterations)
        if self.iterations > 1 and approximation != "extended":
            raise ValueError('iterations above one need approximation="extended".')
        if len(sigma_points) != 3 or sigma_points[0] <= 0 or n + sigma_points[2] <= 0:
            raise ValueError(
                f"sigma_points must be (α, β, κ), with α > 0 and κ > -n; got {sigma_points}."
            )
        self.sigma_points = float(sigma_points[0]), float(sigma_points[1]), float(sigma_points[2])

    @property
    def channels(self) -> int:
        """m, the length of one observation."""
        return self._channels

    def replace(self, **changes: Any) -> "NonlinearStateSpace":
        """A copy with some arguments changed, checked like a new model."""
        names = [
            "Q",
            "R",
            "m0",
            "P0",
            "angles",
            "state_angles",
            "approximation",
            "iterations",
            "sigma_points",
        ]
        given = {name: getattr(self, name) for name in names} | {
            "f": self._f.value,
            "h": self._h.value,
        }
        for name, x, scalar in zip("us", (self.u, self.s), self._scalar_inputs, strict=True):
            given[name] = reshaped(x, x.shape[:1]) if scalar and x is not None else x
        return NonlinearStateSpace(**given | changes)

    @property
    def _magnification(self) -> float:
        alpha, _, kappa = self.sigma_points  # second differences are divided by the points' spread
        spread = alpha**2 * (self.states + kappa)
        return max(1.0, self.states / spread) if self.approximation == "unscented" else 1.0

    def _arguments(self, dtype: Any) -> list[tuple[Any, ...]]:
        """The shapes of f's arguments, and of h's."""
        shaped = lambda *shape: jax.ShapeDtypeStruct(shape, dtype)
        more = lambda x, scalar: () if x is None else (shaped(*() if scalar else x.shape[-1:]),)
        pairs = zip((self.u, self.s), self._scalar_inputs, strict=True)
        return [(shaped(self.states), *more(*pair)) for pair in pairs]

    def _traced(self, like: Array | None = None, draws: bool = False) -> Self:
        dtype, stored_by_user = common_dtype(self, like), is_traced(self)

        def now(name: str, function: Static | Traced, args: tuple[Any, ...]) -> Traced:
            if isinstance(function, Traced):
                return function
            if stored_by_user:
                function.note_changes()
            own = lambda *x: jnp.asarray(cast(function, x[0].dtype)(*x), x[0].dtype)
            return trace_model(name, own, *args)

        f, h = map(now, "fh", (self._f, self._h), self._arguments(dtype))
        return self._with(_f=f, _h=h)

    def _functions(self) -> tuple[Callable[[Vector], Vector], ...]:
        """One step's f and h, as functions of the state alone."""

        def bind(function: Any, row: Array | None, scalar: bool) -> Callable[[Vector], Vector]:
            more = () if row is None else (row[0] if scalar else row,)
            return lambda x: jnp.asarray(function(x, *more), x.dtype).reshape(-1)

        return tuple(map(bind, (self._f, self._h), (self.u, self.s), self._scalar_inputs))

    def _observation(self, belief: Belief, y: Vector) -> Observation:
        h, R = self._functions()[1], noise.dense(self.R, self.channels)
        seen, y = jnp.isfinite(y), jnp.where(jnp.isfinite(y), y, 0)

        def beside_y(predicted: Vector) -> Vector:
            """On the same turn of the circle as y."""
            gap = lax.stop_gradient(y - predicted)
            return predicted + jnp.where(seen, gap - wrap(gap, self.angles), 0)

        if self.approximation == "unscented":
            predicted, H, extra = unscented(h, belief, self.angles, self.sigma_points)
            return Observation(beside_y(predicted), H, R + extra)

        def around(point: Vector) -> Observation:
            value, H = tangent(h, point)
            return Observation(beside_y(value) + mv(H, belief.mean - point), H, R)

        def refine(_: int, point: Vector) -> Vector:
            linear = around(point)
            return observe(belief, linear.H, R, y - linear.mean, seen)[0].mean

        if self.iterations == 1:
            return around(belief.mean)
        return around(lax.fori_loop(1, self.iterations, refine, belief.mean))

    def _transition(self, belief: Belief) -> Transition:
        f, Q = self._functions()[0], noise.dense(self.Q, self.states)
        if self.approximation == "extended":
            return Transition(*tangent(f, belief.mean), Q)
        mean, F, extra = unscented(f, belief, self.state_angles, self.sigma_points)
        return Transition(mean, F, Q + extra)

    def _simulate(self, key: Key, steps: int) -> tuple[Array, Array]:
        model, keys = cast(self, dtype := common_dtype(self)), jax.random.split(key, 3)
        rows = model._rows(steps)
        first = model.m0 + noise.draw(keys[0], model.P0, (self.states,), dtype)
        pushes = noise.draw(keys[1], rows.get("Q", model.Q), (steps, self.states), dtype)

        def step(x: Vector, row: tuple[Any, Vector]) -> tuple[Vector, tuple[Vector, Vector]]:
            f, h = model._with(**row[0])._functions()
            return f(x) + row[1], (x, h(x))

        states, y = lax.scan(step, first, (rows, pushes))[1]
        y = wrap(y + noise.draw(keys[2], model.R, y.shape, dtype), self.angles)
        return void_unless(model._sound(), (states, y))
