"""What every kind of state-space model shares. docs/architecture.md shows how to add one."""

from typing import Any, ClassVar, Self
from typing import cast as unchecked

import jax
import numpy as np
from jax import Array

from estimax._checks.arrays import all_finite, as_count, expect, has_infinity, refuse_size
from estimax._checks.covariance import is_covariance, or_identity
from estimax._jax.namespace import xp
from estimax._jax.padding import pad
from estimax._jax.trees import cast, common_dtype
from estimax._linalg.belief import Belief, believe
from estimax._linalg.noise import dense
from estimax._types import Data, Flag, Integer, Key, Scalar, Vector
from estimax.distributions._base import Distribution
from estimax.kalman._kinds import arguments, walk
from estimax.kalman._kinds.arguments import RANKS
from estimax.kalman._kinds.space import FLAT
from estimax.kalman._recursion.step import Observation, Transition
from estimax.results._result import void_unless
from estimax.results._status import Status, first_failure, inherited


class Sequential(Distribution):
    """A distribution over data of shape (T, m), with process noise Q and measurement noise R.

    A kind supplies `P0`, `channels`, `_observation` and `_transition`. Fields named in `RANKS`
    may have a time axis, and the two hooks see one step's rows of them.
    """

    Q: Array
    R: Array
    m0: Array
    _recursive: ClassVar[bool] = True
    # Kinds that offer them make fields of these.
    dof = unchecked(Any, None)
    _space = FLAT

    @property
    def channels(self) -> int:
        """m, the length of one observation."""
        raise NotImplementedError

    def _observation(self, belief: Belief, y: Vector) -> Observation:
        """The measurement as a linear Gaussian one, around this belief. y may have gaps."""
        raise NotImplementedError

    def _transition(self, belief: Belief) -> Transition:
        """The move to the next state as a linear Gaussian one, around this belief."""
        raise NotImplementedError

    # What follows suits most kinds. `StateSpace` replaces some of it with exact, faster forms.

    def _first_point(self) -> Vector:
        return self._space.normalised(self._space.pack(self.m0))

    def _first_belief(self) -> Belief:
        return believe(self._first_point(), dense(self.P0, self.states))

    def _sound(self) -> Flag:
        """Whether every value is finite and every covariance is one."""
        Q, R, P0 = map(is_covariance, (self.Q, self.R, self.P0))
        unit = self._space.is_unit(self._space.pack(self.m0))
        return all_finite(self.m0, self._fields()) & Q & R & P0 & unit & self._sound_tails()

    def _sound_tails(self) -> Any:
        return (
            np.True_ if self.dof is None else (self.dof > 0).all() & arguments.is_diagonal(self.R)
        )

    def _valid(self) -> Flag:
        return self._sound()

    def _with_data(self, y: Array) -> tuple[Self, Array]:
        """The model and y (T, m) in one precision."""
        return cast((self, y.reshape(len(y), -1)), common_dtype(self, y))

    def _harmless(self, y: Array) -> tuple[Self, Array, Integer]:
        """The same, and a status.

        An invalid model is swapped for one that keeps NaN out of shared gradients.
        """
        model, y = self._with_data(y)
        sound = model._sound()
        status = first_failure((~sound | has_infinity(y), Status.INVALID_INPUT))
        dof = None if model.dof is None else xp.where(sound, model.dof, 1)
        return model._stand_in(sound)._with(**{} if dof is None else {"dof": dof}), y, status

    def _stand_in(self, sound: Flag) -> Self:
        m0 = jax.tree.map(lambda x: xp.where(sound, x, 1), self.m0)
        return self._with(Q=or_identity(self.Q, sound), R=or_identity(self.R, sound), m0=m0)

    def _walked(
        self, y: Array, keep: tuple[str, ...], length: Integer | None = None
    ) -> tuple[Self, walk.Report, Integer]:
        """The harmless model, what its filter reports, and a status."""
        model, y, status = self._harmless(y)
        report = walk.walk(model, y, ("log_likelihood", "valid", *keep), length)
        invalid = ~walk.all_valid(report, length), Status.INVALID_INPUT
        return model, report, first_failure(inherited(status), invalid)

    def _terms(self, x: Array, length: Integer | None = None) -> Array:
        _, report, status = self._walked(x, (), length)
        return void_unless(status == 0, report.log_likelihood)

    def _total(self, x: Array, length: Integer | None = None, method: str = "auto") -> Scalar:
        return self._terms(x, length).sum()

    def _padded_terms(self, x: Array, length: Integer | None) -> Array:
        return self._terms(x, length)

    def _simulate(self, key: Key, steps: int) -> tuple[Array, Array]:
        """States and observations."""
        model = cast(self, common_dtype(self))
        return void_unless(model._sound(), walk.simulated(model, key, steps))

    @property
    def _magnification(self) -> float:
        """The factor by which its linear forms enlarge the rounding of a mean."""
        return 1.0

    @property
    def _future(self) -> int | None:
        """If its steps come from time stamps, how many of those may lie past the data."""
        return None

    @property
    def _is_exact(self) -> bool:
        """Whether it is linear and Gaussian, and has a `_system` that needs no walk."""
        return False

    def _callables(self) -> dict[str, Any]:
        """The arguments that were given as functions."""
        return {}

    def _with_noise(self, Q: Array, R: Array) -> Self:
        return self._with(Q=Q, R=R)

    def _noise_size(self) -> int:
        """The side of Q."""
        return self.states

    def _groups(self) -> tuple[int, ...]:
        """For each variance in Q, the one that it is tied to when they are learnt."""
        return tuple(range(self._noise_size()))

    # The rest is the same for all.

    @property
    def states(self) -> int:
        """n, the length of the state, or the number of its tangent coordinates."""
        return self._space.size or self.m0.shape[-1]

    def _fields(self) -> dict[str, Array]:
        return {k: x for k, x in vars(self).items() if k in RANKS and x is not None}

    def _per_step(self) -> dict[str, int]:
        fields = vars(self)
        return {k: len(x) for k in RANKS if (x := fields.get(k)) is not None and x.ndim > RANKS[k]}

    def _rows(self, length: int) -> dict[str, Array]:
        """The per-step fields, cut to this length, or with their last rows repeated up to it."""
        return {name: pad(getattr(self, name)[:length], length) for name in self._per_step()}

    def _at(self, t: Array) -> Self:
        """The constant model that has the matrices of step t, or failing that of the last."""
        row = lambda x: x[xp.minimum(t, len(x) - 1)] if len(x) else xp.zeros(x.shape[1:], x.dtype)
        return self._with(**{name: row(getattr(self, name)) for name in self._per_step()})

    def _steps(self, steps: int | None = None, name: str = "steps") -> int:
        steps = (
            arguments.implied_length(self._per_step(), self._future or 0)
            if steps is None
            else steps
        )
        if steps is None:
            raise ValueError(
                f"{name} is needed: a constant model does not say how long its data are."
            )
        arguments.check_lengths(self._per_step(), steps, name, self._future)
        return steps

    def _blank(self, steps: int | None, like: Data) -> Array:
        """Stand-in data for a routine that needs only their length and their gaps."""
        if like is not None:
            refuse_size(like)
            return self._accept("like", like)
        steps = self._steps(None if steps is None else as_count("steps", steps))
        return np.zeros((steps, self.channels), common_dtype(self))  # type: ignore[return-value]

    def _shape(self) -> tuple[int, ...]:
        return self._steps(name="like"), self.channels

    def _extends(self, x: Array) -> bool:
        return not self._per_step()

    def _accept(self, name: str, x: Data) -> Array:
        y = arguments.as_observations(name, x, self.channels)
        self._steps(len(y), name)
        return y

    def _check_shape(self, name: str, x: Array) -> None:
        self._accept(name, x)

    def _draw(self, key: Key, like: Array) -> Array:
        return self._simulate(key, len(like))[1]


def check_model(model: Any) -> None:
    """Refuse anything but a state-space model, and a batch of them outside `vmap`."""
    expect("model", model, Sequential, "a StateSpace or a NonlinearStateSpace")
    first, parts = jax.tree.leaves(model.m0)[0], model._space.parts
    if batch := first.shape[: first.ndim - (len(parts[0].shape) if parts else 1)]:
        raise ValueError(f"model holds a batch of shape {batch}; expected one model. Use jax.vmap.")


def expect_exact(model: Any, wanted: str) -> None:
    """Refuse anything but a `StateSpace` with Gaussian noise."""
    if isinstance(model, Sequential) and model.dof is not None:
        raise ValueError(f"model has dof; expected {wanted}, with Gaussian noise.")
    expect("model", model, type(model) if getattr(model, "_is_exact", False) else (), wanted)


def accept(model: Any, y: Data) -> tuple[Any, Array]:
    """The model, ready for a program, and the data, after checking them against each other."""
    check_model(model)
    y = model._accept("y", y)
    return model._traced(y), y
