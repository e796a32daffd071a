"""State-space models given by two functions."""

import math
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
    expect,
    expect_function,
    one_of,
    reshaped,
    stored,
)
from estimax._checks.calls import trace_model
from estimax._checks.covariance import is_covariance, or_identity
from estimax._checks.static import Static
from estimax._jax.tracing import Traced, unless_changed
from estimax._jax.trees import cast, common_dtype, is_traced
from estimax._linalg import noise
from estimax._linalg.belief import Belief
from estimax._linalg.small import outer, safe_sqrt
from estimax._linalg.student import thickened
from estimax._types import Data, Flag, Key, Vector
from estimax.kalman._kinds import approximations, arguments, functions
from estimax.kalman._kinds.base import Sequential
from estimax.kalman._kinds.linearise import wrap
from estimax.kalman._kinds.parts import as_parts
from estimax.kalman._kinds.space import FLAT, Space, is_structured
from estimax.kalman._recursion.step import Observation, Transition
from estimax.results._result import void_unless

_SETTINGS = ("angles", "state_angles", "approximation", "iterations", "sigma_points", "additive")


class NonlinearStateSpace(Sequential):
    """x[t+1] = f(x[t], u[t]) + w[t],  y[t] = h(x[t], s[t]) + v[t],  w ~ N(0, Q),  v ~ N(0, R).

    It goes wherever a `StateSpace` does: `filter`, `smooth`, `learn_noise`, `mle` and the rest.
    Its likelihood is that of the chosen Gaussian approximation.

    The state may be a pytree of arrays and jaxlie groups. Means then have its structure, with time
    first. P0, Q and every `cov` are in tangent coordinates, with the leaves in JAX's order (a
    dict's keys sorted), and a group element X is perturbed as X exp(δ).

    Args:
        f: The transition: f(x), or f(x, u) if `u` is given.
        h: The measurement: h(x), or h(x, s) if `s` is given. It returns (m,) or a scalar.
        Q: As in `StateSpace`, or a function Q(x) or Q(x, u), which filters evaluate at their mean.
            The field `Q` is then a factor on it, at first one, which `learn_noise` can learn.
        R: Likewise, with R(x) or R(x, s).
        m0: The state's mean at the first observation, (n,) or a pytree; `P0` is its covariance.
        u: (T, k) or (T - 1, k) inputs to f, such as time steps; (T,) gives f a scalar.
        s: (T, k) inputs to h, such as a sensor's position; (T,) gives h a scalar.
        angles: The channels of y that are in radians. Their residuals are wrapped.
        state_angles: The coordinates of the state that f wraps, if it wraps any.
        approximation: "extended" (Jacobians by autodiff) or "unscented".
        iterations: For the extended filter, how many times to linearise each update.
        sigma_points: For the unscented filter, (α, β, κ).
        additive: If False, the transition is f(x, w) or f(x, u, w), and Q gives the size of w.
        dof: As in `StateSpace`, and so is `names`.

    >>> f, h = lambda x: x, lambda x: x**2
    >>> model = ex.NonlinearStateSpace(f, h, Q=0, R=1e-4, m0=1, P0=1, iterations=9)
    >>> print(ex.kalman.filter(model, [9]).mean.round(3))
    [[3.]]
    """

    P0: Array
    u: Array | None
    s: Array | None
    _f: Any  # a `Static`, or on its way into a program a `Traced` of points; likewise `_h`
    _h: Any
    _channels: int = eqx.field(static=True)
    _scalar_inputs: tuple[bool, bool] = eqx.field(static=True)
    angles: tuple[int, ...] = eqx.field(static=True)
    state_angles: tuple[int, ...] = eqx.field(static=True)
    approximation: str = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    sigma_points: tuple[float, float, float] = eqx.field(static=True)
    dof: Array | None = None
    _Q: Any = None  # the same, if Q is a function; likewise `_R`
    _R: Any = None
    _space: Space = eqx.field(static=True, default=FLAT)
    _pushes: int | None = eqx.field(static=True, default=None)  # the size of w, if f takes it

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
        additive: bool = True,
        dof: Data = None,
        names: Sequence[str] | None = None,
    ) -> None:
        expect_function("f", f, "of the state")
        expect_function("h", h, "of the state")
        expect("additive", additive, (bool, np.bool_), "True or False")
        u, s = arguments.as_inputs("u", u), arguments.as_inputs("s", s)
        self._scalar_inputs = (np.ndim(u) == 1, np.ndim(s) == 1)
        self.u, self.s = (
            None if x is None else stored(reshaped(x, (len(x), x.size // len(x)))) for x in (u, s)
        )
        self._pushes = None
        if additive and functions.wants_vector(
            f, m0, self._arguments(None, common_dtype())["f"][1:]
        ):
            m0 = tuple(m0)
        self._space, self.m0 = _as_mean(m0, P0)
        n, dtype = self.states, common_dtype(self.m0)
        state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, dtype), self.m0)
        args = self._arguments(state, dtype)
        tangents = f", in tangent coordinates: {self._space.layout}" if self._space.parts else ""
        self.P0 = functions.as_start(P0, n, tangents)
        self.Q, size = functions.as_noise("Q", Q, args["Q"], n if additive else None, tangents)
        self._pushes = None if additive else size
        args = self._arguments(state, dtype)
        functions.check_transition(f, args["f"], self._space, n)
        self._channels = math.prod(functions.output_shape("h", h, args["h"]))
        self.R = functions.as_noise("R", R, args["R"], self._channels, "")[0]
        self._f, self._h, self._Q, self._R = (
            Static(x, *args[name]) if callable(x) else None
            for name, x in zip("fhQR", (f, h, Q, R), strict=True)
        )
        self.dof = arguments.as_dof(dof, self.R, self._channels)
        self._label(as_parts(names, n))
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

    @property
    def additive(self) -> bool:
        """Whether w is added to f's result, or else passed to f."""
        return self._pushes is None

    def replace(self, **changes: Any) -> "NonlinearStateSpace":
        """A copy with some arguments changed, checked like a new model."""
        given = {name: getattr(self, name) for name in ("Q", "R", "m0", "P0", "dof", *_SETTINGS)}
        given |= {name: function.value for name, function in self._callables().items()}
        for name, x, scalar in zip("us", (self.u, self.s), self._scalar_inputs, strict=True):
            given[name] = reshaped(x, x.shape[:1]) if scalar and x is not None else x
        factors = [name for name in "QR" if name in self._callables() and name not in changes]
        model = NonlinearStateSpace(**given | changes)
        if model.states == self.states and "names" not in changes:
            factors.append("_aside")
        return model._with(**{name: getattr(self, name) for name in factors})

    @property
    def _needs_root(self) -> bool:
        return self.dof is not None or self.iterations > 1

    def _noise_size(self) -> int:
        return self._pushes or self.states

    def _callables(self) -> dict[str, Any]:
        return {name: x for name in "fhQR" if (x := getattr(self, f"_{name}")) is not None}

    def _arguments(self, state: Any, dtype: Any) -> dict[str, tuple[Any, ...]]:
        """The shapes of each function's arguments."""
        shaped = lambda *shape: jax.ShapeDtypeStruct(shape, dtype)
        more = lambda x, scalar: () if x is None else (shaped(*() if scalar else x.shape[-1:]),)
        u, s = map(more, (self.u, self.s), self._scalar_inputs)
        w = () if self._pushes is None else (shaped(self._pushes),)
        return {"f": (state, *u, *w), "h": (state, *s), "Q": (state, *u), "R": (state, *s)}

    def _traced(self, like: Array | None = None, draws: bool = False) -> Self:
        dtype, stored_by_user = common_dtype(self, like), is_traced(self)
        size = sum(x.size for x in jax.tree.leaves(self.m0))
        args = self._arguments(jax.ShapeDtypeStruct((size,), dtype), dtype)

        def now(name: str, function: Static | Traced) -> Traced:
            if isinstance(function, Traced):
                return function
            if stored_by_user:
                function.note_changes()
            flat = functions.on_points(function, self._space, name == "f")
            afresh, use = lambda: trace_model(flat, *args[name]), (name, self._space, args[name])
            return (
                afresh()
                if jax.tree.leaves(function)
                else unless_changed(function.key.value, use, afresh)
            )

        return self._with(**{f"_{k}": now(k, x) for k, x in self._callables().items()})

    def _call(self, name: str, point: Vector, *w: Vector) -> Array:
        """One of the four functions, with this step's input."""
        row, scalar = (self.u, self.s)[name in "hR"], self._scalar_inputs[name in "hR"]
        more = () if row is None else (row[0] if scalar else row,)
        return jnp.asarray(self._callables()[name](point, *more, *w), point.dtype)

    def _move(self, point: Vector, *w: Vector) -> Vector:
        return self._call("f", point, *w).reshape(-1)

    def _sense(self, point: Vector) -> Vector:
        return self._call("h", point).reshape(-1)

    def _noise(self, name: str, point: Vector) -> tuple[Array, Flag]:
        """This step's Q or R, with its structure, and whether a function gave a valid one."""
        factor = getattr(self, name)
        if name not in self._callables():
            return factor, np.True_  # type: ignore[return-value]
        cov = self._call(name, point)
        valid = is_covariance(cov)
        if name == "R" and self.dof is not None:
            valid &= arguments.is_diagonal(cov)
        if cov.ndim == 2 and factor.ndim:
            factor = outer(safe_sqrt(factor), safe_sqrt(factor))
        return factor * or_identity(cov, valid), valid

    def _observation(self, belief: Belief, y: Vector) -> Observation:
        return approximations.observation(self, belief, y)

    def _transition(self, belief: Belief) -> Transition:
        return approximations.transition(self, belief)

    def _next_from(self, point: Vector, white: Vector) -> Vector:
        Q, valid = self._noise("Q", point)
        return self._pushed(point, void_unless(valid, noise.colour(Q, white[None])[0]))

    def _pushed(self, point: Vector, w: Vector) -> Vector:
        if self.additive:
            return self._space.shifted(self._move(point), w)
        return self._space.normalised(self._move(point, w))

    def _move_from(self, point: Vector) -> tuple[Vector, Array] | None:
        return (self._move(point), self._noise("Q", point)[0]) if self.additive else None

    def _seen_from(self, point: Vector) -> tuple[Vector, Array]:
        R, valid = self._noise("R", point)
        return self._sense(point), void_unless(valid, R)

    def _simulate(self, key: Key, steps: int) -> tuple[Array, Array]:
        model, keys = cast(self, dtype := common_dtype(self)), jax.random.split(key, 3)
        rows = model._rows(steps)

        def draws(name: str, key: Key, size: int) -> Array:
            """White, if a function is yet to colour them."""
            white = name in self._callables()
            cov = jnp.ones((), dtype) if white else rows.get(name, getattr(model, name))
            return noise.draw(key, cov, (steps, size), dtype)

        def coloured(now: Self, name: str, x: Vector, draw: Vector) -> Vector:
            if name not in self._callables():
                return draw
            cov, valid = now._noise(name, x)
            return void_unless(valid, noise.colour(cov, draw))

        def step(x: Vector, row: tuple[Any, Vector, Vector]) -> tuple[Vector, tuple[Vector, ...]]:
            now = model._with(**row[0])
            w, v = coloured(now, "Q", x, row[1]), coloured(now, "R", x, row[2])
            return now._pushed(x, w), (x, now._sense(x) + v)

        error = noise.draw(keys[0], model.P0, (self.states,), dtype)
        first = model._space.shifted(model._first_point(), error)
        errors = thickened(keys[2], draws("R", keys[2], self.channels), model.dof)
        states, y = lax.scan(step, first, (rows, draws("Q", keys[1], self._noise_size()), errors))[
            1
        ]
        return void_unless(model._sound(), (states, wrap(y, self.angles)))


def _as_mean(m0: Any, P0: Any) -> tuple[Space, Any]:
    """The form of the state, and the first mean."""
    if is_structured(m0):
        space = Space.of(m0)
        mean = space.checked("m0", m0) if space.size else None
    else:
        space, mean = FLAT, checked("m0", m0)
        mean = stored(reshaped(mean, (np.size(mean),))) if np.ndim(mean) < 2 else None
    if mean is None or isinstance(P0, str):
        raise ValueError(
            "m0 must be a vector or a pytree of arrays, and P0 a covariance: a nonlinear filter "
            "needs a prior."
        )
    return space, mean
