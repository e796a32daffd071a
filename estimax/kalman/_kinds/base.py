"""What every kind of state-space model shares. docs/architecture.md shows how to add one."""

import functools
import operator
from collections.abc import Callable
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
from estimax._linalg.noise import colour, dense
from estimax._types import Data, Flag, Integer, Key, Scalar, Vector
from estimax.distributions._base import Distribution
from estimax.kalman._kinds import arguments, draws, walk
from estimax.kalman._kinds.arguments import RANKS
from estimax.kalman._kinds.parts import parts_of
from estimax.kalman._kinds.space import FLAT
from estimax.kalman._recursion.driver import Record
from estimax.kalman._recursion.plan import Method
from estimax.kalman._recursion.step import Observation, Transition
from estimax.results._result import void_unless
from estimax.results._status import Status, first_failure, inherited

_COVARIANCES = "Q", "R", "P0", "_P0"


class Dynamic(Distribution):
    """A distribution over data of shape (T, m) that come from a hidden Markov state."""

    _recursive: ClassVar[bool] = True
    _described: ClassVar[str] = "a StateSpace, a NonlinearStateSpace or a Switching"  # in errors
    _needs_particles: ClassVar[bool] = False  # whether no Kalman filter can follow it
    _space = FLAT  # a kind that offers others makes a field of it

    @property
    def channels(self) -> int:
        """m, the length of one observation."""
        raise NotImplementedError

    @property
    def states(self) -> int:
        """n, the length of the state, or the number of its tangent coordinates."""
        raise NotImplementedError

    @property
    def names(self) -> tuple[str, ...]:
        """One for each state. Those that were given do not pass into `jit` or `vmap`."""
        return tuple(name for part in parts_of(self) for name in part.states)

    @property
    def _is_exact(self) -> bool:
        """Whether it is linear and Gaussian, and has a `_system` that needs no walk."""
        return False

    @property
    def _future(self) -> int | None:
        """If its steps come from time stamps, how many of those may lie past the data."""
        return None

    def _each(self, change: Callable[[Any], Any]) -> Self:
        """With this done to each `Sequential` that it is made of."""
        return change(self)

    def _fitted_to(self, rows: int) -> Self:
        """With its per-step fields cut or padded to this many."""
        return self._each(lambda one: one._with(**one._rows(rows)))

    def _per_step(self) -> dict[str, int]:
        """The fields that have a time axis, and its length."""
        raise NotImplementedError

    def _steps(self, steps: int | None = None, name: str = "steps") -> int:
        """The length of its data, checked against its per-step fields or else implied by them."""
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

    def _simulate(self, key: Key, steps: int) -> tuple[Array, Array]:
        """States and observations."""
        raise NotImplementedError

    def _check_history(self, name: str, length: int) -> None:
        """Refuse a record that is too short to start from."""

    def _with_data(self, y: Array) -> tuple[Self, Array]:
        """The model and y (T, m) in one precision."""
        return cast((self, y.reshape(len(y), -1)), common_dtype(self, y))

    def _terms(self, x: Array, length: Integer | None = None) -> Array:
        raise NotImplementedError

    def _total(
        self, x: Array, length: Integer | None = None, method: Method = Method.AUTO
    ) -> Scalar:
        return self._terms(x, length).sum()

    def _padded_terms(self, x: Array, length: Integer | None) -> Array:
        return self._terms(x, length)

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
        self._check_history(name, len(y))
        self._steps(len(y), name)
        return y

    def _check_shape(self, name: str, x: Array) -> None:
        self._accept(name, x)

    def _draw(self, key: Key, like: Array) -> Array:
        return self._simulate(key, len(like))[1]


class Sequential(Dynamic):
    """A model with one Gaussian belief, and with process noise Q and measurement noise R.

    A kind supplies `P0`, `channels`, `_observation` and `_transition`. Fields named in `RANKS`
    may have a time axis, and the two hooks see one step's rows of them.
    """

    Q: Array
    R: Array
    m0: Array
    _described: ClassVar[str] = "a StateSpace or a NonlinearStateSpace"
    dof = unchecked(Any, None)  # a kind that offers it makes a field of it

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

    def _checks(self) -> dict[str, Flag]:
        """For each field, whether its values are finite, and a covariance if they should be."""
        fields = self._fields() | {
            k: x for k in ("P0", "_P0") if (x := vars(self).get(k)) is not None
        }
        found = {
            k: (is_covariance if k in _COVARIANCES else all_finite)(x) for k, x in fields.items()
        }
        found["m0"] = all_finite(self.m0) & self._space.is_unit(self._space.pack(self.m0))
        if self.dof is not None:
            found |= {"dof": (self.dof > 0).all(), "R": found["R"] & arguments.is_diagonal(self.R)}
        return found

    def _sound(self) -> Flag:
        return functools.reduce(operator.and_, self._checks().values())

    def _valid(self) -> Flag:
        return self._sound()

    def _harmless(self, y: Array) -> tuple[Self, Array, Integer]:
        """The same, and a status.

        An invalid model is swapped for one that keeps NaN out of shared gradients.
        """
        model, y = self._with_data(y)
        sound = functools.reduce(operator.and_, (checks := model._checks()).values())
        status = first_failure((~sound | has_infinity(y), Status.INVALID_INPUT))
        return model._stand_in(checks), y, status

    def _stand_in(self, sound: Flag | dict[str, Flag]) -> Self:
        """With something harmless in each field that is not sound. If each has a flag of its own,
        the lanes of a batch go on sharing what they shared."""

        def harmless(name: str, x: Any) -> Any:
            flag = sound[name] if isinstance(sound, dict) else sound
            if name in _COVARIANCES:
                return or_identity(x, flag)
            return jax.tree.map(lambda x: xp.where(flag, x, int(name in ("m0", "dof"))), x)

        names = [*self._fields(), "m0", "P0", "_P0", "dof"]
        return self._with(
            **{k: harmless(k, x) for k in names if (x := vars(self).get(k)) is not None}
        )

    def _walked(
        self,
        y: Array,
        keep: tuple[str, ...],
        length: Integer | None = None,
        method: Method = Method.AUTO,
    ) -> tuple[Self, Record, Integer]:
        """The harmless model, what its filter reports, and a status."""
        model, y, status = self._harmless(y)
        valid, report = walk.walk(model, y, ("terms", *keep), method, length)
        return model, report, first_failure(inherited(status), (~valid, Status.INVALID_INPUT))

    def _outliers(self, y: Array, gate: Scalar, method: Method) -> Array:
        """The steps that a gate leaves out, each before the next is judged."""
        return walk.walk(self, y, ("outlier",), method, None, gate)[1].outlier

    def _terms(
        self, x: Array, length: Integer | None = None, method: Method = Method.AUTO
    ) -> Array:
        _, report, status = self._walked(x, (), length, method)
        return void_unless(status == 0, report.terms.sum(1))

    def _total(
        self, x: Array, length: Integer | None = None, method: Method = Method.AUTO
    ) -> Scalar:
        return self._terms(x, length, method).sum()

    # The next four are of one step, from a state that is known. `white` is standard normal.

    def _first_from(self, white: Vector) -> Vector:
        first = self._first_belief()
        return self._space.shifted(first.mean, colour(first.cov, white[None])[0])

    def _next_from(self, point: Vector, white: Vector) -> Vector:
        move = self._transition(self._known(point))
        return move.mean + colour(move.Q, white[None])[0]

    def _move_from(self, point: Vector) -> tuple[Vector, Array] | None:
        """The mean and covariance of the next state, if it is Gaussian."""
        move = self._transition(self._known(point))
        return move.mean, move.Q

    def _seen_from(self, point: Vector) -> tuple[Vector, Array]:
        """The mean of y, and R."""
        seen = self._observation(self._known(point), xp.full(self.channels, xp.nan, point.dtype))
        return seen.predicted, seen.R

    def _known(self, point: Vector) -> Belief:
        zero = xp.zeros((self.states, self.states), point.dtype)
        return Belief(point, zero, zero, None)

    def _simulate(self, key: Key, steps: int) -> tuple[Array, Array]:
        model, keys = cast(self, common_dtype(self)), jax.random.split(key, 2 * steps + 1)

        def step(x: Vector, row: tuple[Key, Key, dict[str, Array]]) -> tuple[Vector, Any]:
            now = model._with(**row[2])
            return draws.moved(now, x, row[1]), (x, draws.observed(now, x, row[0]))

        rows = keys[1::2], keys[2::2], model._rows(steps)
        return void_unless(model._sound(), jax.lax.scan(step, draws.first(model, keys[0]), rows)[1])

    @property
    def _needs_root(self) -> bool:
        """Whether its steps need a belief that has a square root."""
        return True

    def _callables(self) -> dict[str, Any]:
        """The arguments that were given as functions."""
        return {}

    def _with_noise(self, Q: Array, R: Array) -> Self:
        return self._with(Q=Q, R=R)

    def _noise_size(self) -> int:
        """The side of Q."""
        return self.states

    def _groups(self) -> tuple[int, ...]:
        """For each variance in Q, the one that it is tied to when learnt; -1 if held at zero."""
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


def check_model(model: Any, kind: type[Dynamic] = Sequential, particles: bool = False) -> None:
    """Refuse anything but a state-space model of this kind, and a batch of them outside `vmap`."""
    if getattr(model, "_needs_particles", False) is True:
        if not particles:
            raise ValueError(
                "model is a MarkovModel, which only the routines of particle can follow."
            )
        return
    expect("model", model, kind, kind._described)
    model._each(_refuse_batch)


def _refuse_batch(model: Sequential) -> Sequential:
    first, parts = jax.tree.leaves(model.m0)[0], model._space.parts
    if batch := first.shape[: first.ndim - (len(parts[0].shape) if parts else 1)]:
        raise ValueError(f"model holds a batch of shape {batch}; expected one model. Use jax.vmap.")
    return model


def expect_exact(model: Any, wanted: str) -> None:
    """Refuse anything but a `StateSpace` with Gaussian noise."""
    if isinstance(model, Sequential) and model.dof is not None:
        raise ValueError(f"model has dof; expected {wanted}, with Gaussian noise.")
    expect("model", model, type(model) if getattr(model, "_is_exact", False) else (), wanted)


def accept(model: Any, y: Data, kind: type[Dynamic] = Sequential) -> tuple[Any, Array]:
    """The model, ready for a program, and the data, after checking them against each other."""
    check_model(model, kind)
    y = model._accept("y", y)
    return model._traced(y), y
