"""What the particle routines need of a model: draws and densities, for one particle and step."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from estimax._checks.arrays import has_infinity
from estimax._checks.covariance import checked_covariance
from estimax._jax.derivatives import pin
from estimax._jax.trees import ARRAYS, Internal, is_traced
from estimax._linalg import noise, student
from estimax._linalg.conditioning import gaussian_terms
from estimax._linalg.small import or_one
from estimax._types import Integer, Key, Matrix, Scalar, Vector
from estimax.kalman._kinds.base import Sequential
from estimax.kalman._kinds.linearise import wrap
from estimax.kalman._kinds.space import FLAT, Space
from estimax.kalman._switching.bank import Bank
from estimax.kalman._switching.mixture import logarithms
from estimax.kalman._switching.model import Switching
from estimax.results._status import Status, first_failure, inherited


class Luck(NamedTuple):
    """A particle's share of randomness. Normal draws are far quicker made for all at once."""

    key: Key
    white: Vector


Draw = tuple[Vector, Scalar]
"""A state, and a zero whose derivative is the score of whatever in it has no derivative."""


def scored(log_density: Scalar) -> Scalar:
    """That zero, from a draw's log-density (Williams, 1992)."""
    return pin(log_density, jnp.zeros_like(log_density))


class Kernel(Internal):
    """A model whose state is a vector of floats, and whose per-step fields have been picked."""

    @property
    def whites(self) -> tuple[int, int]:
        """The normal draws that a first state takes, and a move."""
        raise NotImplementedError

    def over_time(self, length: int) -> tuple[Self, Any]:
        """The constant part, and the rows that `at` takes one of."""
        raise NotImplementedError

    def at(self, row: Any) -> Self:
        raise NotImplementedError

    def first(self, luck: Luck) -> Draw:
        raise NotImplementedError

    def move(self, luck: Luck, point: Vector) -> Draw:
        raise NotImplementedError

    def move_density(self, point: Vector, following: Vector) -> Scalar:
        """In logarithms; NaN if the move has no density."""
        raise NotImplementedError

    def weigh(self, point: Vector, y: Vector) -> Scalar:
        """log p(y | point). Some of y, but not all, may be missing."""
        raise NotImplementedError

    @property
    def space(self) -> Space:
        return FLAT

    @property
    def angles(self) -> tuple[int, ...]:
        return ()

    @property
    def modes(self) -> int:
        """The flags at the end of a point, of which one is set."""
        return 0

    @property
    def continuous(self) -> bool:
        """Whether two particles can be equal only by being copies."""
        return True


def _normal(residual: Vector, cov: Array, observed: Array) -> Vector:
    white = noise.whitener(cov, observed)
    deviance = white.log_variances + white.apply(residual) ** 2
    return gaussian_terms(deviance, observed.astype(residual.dtype), circular=False)


def _weigh(model: Any, point: Vector, y: Vector) -> Scalar:
    (mean, R), observed = model._seen_from(point), jnp.isfinite(y)
    residual = wrap(jnp.where(observed, y, 0) - mean, getattr(model, "angles", ()))
    terms = _normal(residual, R, observed)
    if model.dof is None:
        return terms.sum()
    scales = jnp.broadcast_to(jnp.diag(R) if R.ndim == 2 else R, y.shape)
    dof = jnp.broadcast_to(model.dof, y.shape)
    heavy = observed & jnp.isfinite(dof)
    tails = student.log_density(residual, or_one(scales), jnp.where(heavy, dof, 1))
    return jnp.where(heavy & (scales > 0), tails, terms).sum()


def _move_density(model: Any, point: Vector, following: Vector) -> Scalar:
    if (moments := model._move_from(point)) is None:
        return jnp.full((), jnp.nan, point.dtype)
    (mean, Q), space = moments, model._space
    push = space.coordinates(mean, following) - space.centre(mean)
    push = wrap(push, getattr(model, "state_angles", ()))
    return _normal(push, Q, jnp.ones(len(push), bool)).sum()


class _Single(Kernel):
    model: Any

    @property
    def whites(self) -> tuple[int, int]:
        return self.model.states, self.model._noise_size()

    @property
    def space(self) -> Space:
        return self.model._space

    @property
    def angles(self) -> tuple[int, ...]:
        return getattr(self.model, "state_angles", ())

    def over_time(self, length: int) -> tuple[Self, Any]:
        return self.at(dict.fromkeys(rows := self.model._rows(length))), rows

    def at(self, row: Any) -> Self:
        return self._with(model=self.model._with(**row))

    def first(self, luck: Luck) -> Draw:
        return self.model._first_from(luck.white), jnp.zeros((), luck.white.dtype)

    def move(self, luck: Luck, point: Vector) -> Draw:
        return self.model._next_from(point, luck.white), jnp.zeros((), point.dtype)

    def move_density(self, point: Vector, following: Vector) -> Scalar:
        return _move_density(self.model, point, following)

    def weigh(self, point: Vector, y: Vector) -> Scalar:
        return _weigh(self.model, point, y)


class _Switched(Kernel):
    """Each particle has a mode of its own, so nothing is approximated."""

    bank: Bank
    transition: Matrix
    initial: Vector
    form: "_Form"

    @property
    def whites(self) -> tuple[int, int]:
        return self.form.states + 1, self.form.pushes + 1

    @property
    def space(self) -> Space:
        return self.form.space

    @property
    def angles(self) -> tuple[int, ...]:
        return self.bank.angles

    @property
    def modes(self) -> int:
        return len(self.initial)

    def over_time(self, length: int) -> tuple[Self, Any]:
        bank, rows = self.bank.over_time(length)
        return self._with(bank=bank), rows

    def at(self, row: Any) -> Self:
        return self._with(bank=self.bank.at(row))

    def _split(self, point: Vector) -> tuple[Vector, Integer]:
        return point[: -self.modes], jnp.argmax(point[-self.modes :])

    def _into(self, probability: Vector, luck: Luck, states: Matrix) -> Draw:
        edges = jnp.cumsum(jax.lax.stop_gradient(probability))
        mode = (ndtr(luck.white[-1]) * edges[-1] > edges[:-1]).sum()
        flags = jax.nn.one_hot(mode, self.modes, dtype=states.dtype)
        return jnp.concatenate([states[:, mode], flags]), scored(logarithms(probability)[mode])

    def first(self, luck: Luck) -> Draw:
        states = self.bank.map(lambda one: one._first_from(luck.white[:-1]))
        return self._into(self.initial, luck, states)

    def move(self, luck: Luck, point: Vector) -> Draw:
        x, mode = self._split(point)
        states = self.bank.map(lambda one: one._next_from(x, luck.white[: one._noise_size()]))
        return self._into(self.transition[mode], luck, states)

    def move_density(self, point: Vector, following: Vector) -> Scalar:
        (x, mode), (after, into) = self._split(point), self._split(following)
        moves = self.bank.map(lambda one: _move_density(one, x, after))
        return moves[into] + jnp.log(self.transition[mode, into])

    def weigh(self, point: Vector, y: Vector) -> Scalar:
        x, mode = self._split(point)
        return self.bank.map(lambda one: _weigh(one, x, y))[mode]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Form:
    space: Space
    states: int
    pushes: int  # the size of the largest w


def refuse_improper(model: Any) -> Any:
    """Particles need a start to be drawn from, and a density to be weighed by."""
    if not isinstance(model, Sequential):
        return model
    if any(getattr(model, "diffuse", ())):
        raise ValueError(
            "model has a diffuse start, from which no particles can be drawn; expected a proper "
            "prior. Give it m0 and P0."
        )
    if isinstance(model.R, ARRAYS) and not is_traced(model.R):
        checked_covariance(
            "R, by which particles are weighed,", model.R, per_step=True, definite=True
        )
    return model


def kernel_of(model: Any, y: Array) -> tuple[Kernel, Array, Integer]:
    """A harmless kernel and y (T, m) in one precision, and a status."""
    model, y = model._with_data(y)
    sound = model._sound()
    status = first_failure((~sound | has_infinity(y), Status.INVALID_INPUT))
    if isinstance(model, Sequential):
        model = model._stand_in(sound)
        kernel: Kernel = _Single(model)
        settles = model._valid()
    elif isinstance(model, Switching):
        bank = model._harmless_bank(sound)
        pushes = max(one._noise_size() for one in model.models)
        transition, initial = model._chain(sound)
        kernel = _Switched(bank, transition, initial, _Form(model._space, model.states, pushes))
        settles = bank.map(lambda one: one._valid()).all()
    else:
        kernel, settles = model._kernel(), np.True_
    return kernel, y, first_failure(inherited(status), (~settles, Status.UNSTABLE))
