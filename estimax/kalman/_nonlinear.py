"""State-space models given by two functions."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from estimax._checks.arrays import (
    all_finite,
    as_array,
    as_count,
    cast,
    common_dtype,
    expect_function,
    one_of,
)
from estimax._checks.covariance import as_covariance, is_covariance, or_identity
from estimax._checks.static import Static
from estimax._linalg import noise
from estimax._linalg.belief import Belief, advance, believe, observe
from estimax._linalg.conditioning import contradicted, log_density
from estimax._linalg.small import mv
from estimax._types import Data, Flag, Integer, Key, Matrix, Scalar, Vector
from estimax.kalman import _arguments as arguments
from estimax.kalman._base import Sequential
from estimax.kalman._linearise import tangent, unscented, wrap
from estimax.kalman._system import System, assemble
from estimax.results._result import void_unless
from estimax.results._status import Status, first_failure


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
    _f: Static
    _h: Static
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
        self._f, self._h, self.m0 = Static(f), Static(h), jnp.atleast_1d(as_array("m0", m0))
        if self.m0.ndim != 1 or isinstance(P0, str):
            raise ValueError(
                "m0 must be a vector and P0 a covariance: a nonlinear filter needs a prior."
            )
        inputs = [arguments.as_inputs(name, value) for name, value in (("u", u), ("s", s))]
        self._scalar_inputs = (
            inputs[0] is not None and inputs[0].ndim == 1,
            inputs[1] is not None and inputs[1].ndim == 1,
        )
        self.u, self.s = (None if x is None else x.reshape(len(x), -1) for x in inputs)
        n, moved = len(self.m0), arguments.output_size("f", f, self.m0, inputs[0])
        if moved != n:
            raise ValueError(f"f returns {moved} values; expected {n}, like m0.")
        self._channels = arguments.output_size("h", h, self.m0, inputs[1])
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
            given[name] = x[:, 0] if scalar and x is not None else x
        return NonlinearStateSpace(**given | changes)

    def _noise_size(self) -> int:
        return self.states

    def _sound(self) -> Flag:
        covariances = jnp.stack([is_covariance(x) for x in (self.Q, self.R, self.P0)])
        return all_finite(self.m0, self.u, self.s) & covariances.all()

    def _valid(self) -> Flag:
        return self._sound()

    def _functions(self, t: Array) -> tuple[Callable[[Vector], Vector], ...]:
        """f and h of step t, as functions of the state alone."""

        def bind(function: Static, row: Array | None, scalar: bool) -> Callable[[Vector], Vector]:
            more = () if row is None else (row[0] if scalar else row,)
            return lambda x: jnp.asarray(function(x, *more), x.dtype).reshape(-1)

        now = self._at(t)
        return tuple(map(bind, (self._f, self._h), (now.u, now.s), self._scalar_inputs))

    def _first_belief(self) -> Belief:
        return believe(self.m0, noise.dense(self.P0, self.states))

    def _predict_y(self, belief: Belief, t: Array, y: Vector) -> tuple[Vector, Matrix, Matrix]:
        """The prediction of y, on the same turn of the circle as y, with H and R."""
        h, R = self._functions(t)[1], noise.dense(self._at(t).R, self.channels)
        seen, y = jnp.isfinite(y), jnp.where(jnp.isfinite(y), y, 0)

        def beside_y(predicted: Vector) -> Vector:
            gap = lax.stop_gradient(y - predicted)
            return predicted + jnp.where(seen, gap - wrap(gap, self.angles), 0)

        if self.approximation == "unscented":
            predicted, H, extra = unscented(h, belief, self.angles, self.sigma_points)
            return beside_y(predicted), H, R + extra

        def around(point: Vector) -> tuple[Vector, Matrix]:
            value, H = tangent(h, point)
            return beside_y(value) + mv(H, belief.mean - point), H

        def refine(_: int, point: Vector) -> Vector:
            predicted, H = around(point)
            return observe(belief, H, R, y - predicted, seen)[0].mean

        point = (
            belief.mean
            if self.iterations == 1
            else lax.fori_loop(1, self.iterations, refine, belief.mean)
        )
        return *around(point), R

    def _linear_observation(self, belief: Belief, t: Array, y: Vector) -> tuple[Array, ...]:
        predicted, H, R = self._predict_y(belief, t, y)
        return y - predicted, H, R

    def _linear_transition(self, belief: Belief, t: Array) -> tuple[Array, ...]:
        f, Q = self._functions(t)[0], noise.dense(self._at(t).Q, self.states)
        if self.approximation == "extended":
            return *tangent(f, belief.mean), Q
        mean, F, extra = unscented(f, belief, self.state_angles, self.sigma_points)
        return mean, F, Q + extra

    def _pass(self, y: Array) -> tuple[Vector, dict[str, Array], Integer]:
        """Filter. Gives each step's log-likelihood, the linear model that it used, and a status."""
        model, y = cast((self, y.reshape(len(y), -1)), common_dtype(self, y))
        sound = model._sound()
        harmless = lambda cov: or_identity(cov, sound)
        model = model._with_noise(harmless(model.Q), harmless(model.R))

        def step(belief: Belief, row: tuple[Array, Vector]) -> tuple[Belief, Any]:
            (t, y), seen = row, jnp.isfinite(row[1])
            predicted, H, R = model._predict_y(belief, t, y)
            after, gain, surprise = observe(belief, H, R, y - predicted, seen)
            mean, F, Q = model._linear_transition(after, t)
            impossible = contradicted(
                gain, surprise, jnp.where(seen, jnp.abs(y) + jnp.abs(predicted), 0)
            )
            terms = jnp.where(impossible, -jnp.inf, log_density(gain, surprise, seen))
            offsets = {"d": predicted - mv(H, belief.mean), "c": mean - mv(F, after.mean)}
            return advance(after, mean, F, Q), (
                terms.sum(),
                {"y": y, "H": H, "R": R, "F": F, "Q": Q} | offsets,
            )

        terms, fields = lax.scan(step, model._first_belief(), (jnp.arange(len(y)), y))[1]
        return terms, fields, first_failure((~sound | jnp.isinf(y).any(), Status.INVALID_INPUT))

    def _system(self, y: Array) -> tuple[System, Integer]:
        _, fields, status = self._pass(y)
        first = cast(self, fields["y"].dtype)._first_belief()
        return assemble(fields, first.mean, first.cov, None), status

    def _terms(self, x: Array) -> Array:
        return _log_likelihoods(self, x)

    def _total(self, x: Array, method: str = "auto") -> Scalar:
        return _log_likelihoods(self, x).sum()

    def _simulate(self, key: Key, steps: int) -> tuple[Array, Array]:
        model, keys = cast(self, dtype := common_dtype(self)), jax.random.split(key, 3)
        Q = arguments.to_length(model.Q, steps) if model.Q.ndim == 3 else model.Q
        first = model.m0 + noise.draw(keys[0], model.P0, (self.states,), dtype)
        pushes = noise.draw(keys[1], Q, (steps, self.states), dtype)

        def step(x: Vector, row: tuple[Array, Vector]) -> tuple[Vector, tuple[Vector, Vector]]:
            f, h = model._functions(row[0])
            return f(x) + row[1], (x, h(x))

        states, y = lax.scan(step, first, (jnp.arange(steps), pushes))[1]
        y = wrap(y + noise.draw(keys[2], model.R, y.shape, dtype), self.angles)
        return void_unless(model._sound(), (states, y))


@jax.jit
def _log_likelihoods(model: NonlinearStateSpace, y: Array) -> Vector:
    terms, _, status = model._pass(y)
    return void_unless(status == Status.OK, terms)
