"""What linear and nonlinear state-space models share."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from estimax._checks.arrays import as_count, common_dtype, expect, refuse_size
from estimax._linalg.belief import Belief
from estimax._types import Data, Flag, Integer, Key, Scalar, Vector
from estimax.distributions._base import Distribution
from estimax.kalman import _arguments as arguments
from estimax.kalman._arguments import RANKS
from estimax.kalman._system import System


class Sequential(Distribution):
    """A distribution over data of shape (T, m), with process noise Q and measurement noise R."""

    Q: Array
    R: Array
    m0: Array

    @property
    def channels(self) -> int:
        """m, the length of one observation."""
        raise NotImplementedError

    @property
    def states(self) -> int:
        """n, the length of the state."""
        return self.m0.shape[-1]

    def _noise_size(self) -> int:
        """The side of Q."""
        raise NotImplementedError

    def _groups(self) -> tuple[int, ...]:
        """For each variance in Q, the one that it is tied to when they are learnt."""
        return tuple(range(self._noise_size()))

    def _fields(self) -> dict[str, Array]:
        return {k: x for k in RANKS if (x := getattr(self, k, None)) is not None}

    def _per_step(self) -> dict[str, int]:
        return {k: len(x) for k, x in self._fields().items() if x.ndim > RANKS[k]}

    def _at(self, t: Array) -> Self:
        """The constant model that has the matrices of step t."""
        names = tuple(self._per_step())
        row = lambda x: x[t] if len(x) else jnp.zeros(x.shape[1:], x.dtype)
        rows = tuple(row(getattr(self, name)) for name in names)
        return eqx.tree_at(lambda model: tuple(getattr(model, k) for k in names), self, rows)

    def _with_noise(self, Q: Array, R: Array) -> Self:
        return eqx.tree_at(lambda model: (model.Q, model.R), self, (Q, R))

    def _steps(self, steps: int | None = None, name: str = "steps") -> int:
        steps = arguments.implied_length(self._per_step()) if steps is None else steps
        if steps is None:
            raise ValueError(
                f"{name} is needed: a constant model does not say how long its data are."
            )
        arguments.check_lengths(self._per_step(), steps, name)
        return steps

    def _blank(self, steps: int | None, like: Data) -> Array:
        """Stand-in data for a routine that needs only their length and their gaps."""
        if like is not None:
            refuse_size(like)
            return self._accept("like", like)
        steps = self._steps(None if steps is None else as_count("steps", steps))
        return jnp.zeros((steps, self.channels), common_dtype(self))

    def _shape(self) -> tuple[int, ...]:
        return self._steps(name="like"), self.channels

    def _accept(self, name: str, x: Data) -> Array:
        y = arguments.as_observations(name, x, self.channels)
        self._steps(len(y), name)
        return y

    def _check_shape(self, name: str, x: Array) -> None:
        self._accept(name, x)

    def _simulate(self, key: Key, steps: int) -> tuple[Array, Array]:
        raise NotImplementedError

    def _draw(self, key: Key, like: Array) -> Array:
        return self._simulate(key, len(like))[1]

    def _total(self, x: Array, method: str = "auto") -> Scalar:
        raise NotImplementedError

    def _system(self, y: Array) -> tuple[System, Integer]:
        """The linear system whose filter is this model's on these data, and a status."""
        raise NotImplementedError

    def _sound(self) -> Flag:
        """Whether every value is finite and every covariance is one."""
        raise NotImplementedError

    def _first_belief(self) -> Belief:
        raise NotImplementedError

    def _linear_observation(self, belief: Belief, t: Array, y: Vector) -> tuple[Array, ...]:
        """The innovation, H and R of step t."""
        raise NotImplementedError

    def _linear_transition(self, belief: Belief, t: Array) -> tuple[Array, ...]:
        """The next mean, F, and the covariance that the state gains after step t."""
        raise NotImplementedError


def check_model(model: Any) -> None:
    """Refuse anything but a state-space model, and a batch of them outside `vmap`."""
    expect("model", model, Sequential, "a StateSpace or a NonlinearStateSpace")
    if model.m0.ndim != 1:
        raise ValueError(
            f"model holds a batch of shape {model.m0.shape[:-1]}; expected one model. Use jax.vmap."
        )


def accept(model: Any, y: Data) -> Array:
    """The data as an array, after checking them and the model against each other."""
    check_model(model)
    return model._accept("y", y)
