"""A state-space model whose mode follows a Markov chain."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from estimax._checks.arrays import (
    all_finite,
    as_count,
    as_key,
    checked,
    expect,
    expect_shape,
    first_position,
    has_infinity,
    stored,
)
from estimax._jax import loops, scans
from estimax._jax.namespace import xp
from estimax._jax.programs import compiled, compiled_on_host, folded, staged
from estimax._jax.trees import cast, common_dtype, is_traced
from estimax._linalg.belief import Belief, Form
from estimax._linalg.small import mm
from estimax._types import Data, Flag, Integer, Key, Matrix, Scalar, Vector
from estimax.distributions._base import Build, Expansion, expand_by_autodiff
from estimax.kalman._kinds import draws
from estimax.kalman._kinds.base import Dynamic, Sequential, check_model
from estimax.kalman._kinds.space import Space
from estimax.kalman._model import StateSpace
from estimax.kalman._recursion.driver import is_too_wide
from estimax.kalman._recursion.plan import Method
from estimax.kalman._rounding import is_too_alike
from estimax.kalman._switching.bank import Bank
from estimax.kalman._switching.forward import Modes, run, scan_modes
from estimax.kalman._switching.linear import Linear
from estimax.kalman._switching.mixture import Mixture, logarithms
from estimax.results._precision import precisely
from estimax.results._result import void_unless
from estimax.results._status import Status, first_failure

_SLACK = 1e-4  # on a sum of probabilities: enough for thirds typed to five decimals
# The ratio of a predicted variance to its noise at which a search by covariance gives up.
_HOPELESS_RATIO = 1e13
_MOST_FORWARD = 8  # parameters; forward mode costs their square
_SQUARINGS = 40  # of a chain, which then has taken 10¹² steps


class Switching(Dynamic):
    """At each step one of several models is in force, and a Markov chain says which.

    A step's mode moves the state into it, and then observes it. It goes where a `StateSpace`
    does, by the interacting multiple model approximation, and results gain `mode_probability`.

    Args:
        models: k linear or nonlinear models with the same states and channels.
        transition: (k, k); entry [i, j] is the probability of going from mode i to mode j.
        initial: (k,) probabilities at the first observation. By default, those that the chain
            settles to from equal ones.

    >>> calm, wild = (ex.StateSpace(F=1, H=1, Q=q, R=1, P0=1) for q in (0.01, 100))
    >>> model = ex.Switching([calm, wild], [[0.9, 0.1], [0.5, 0.5]])
    >>> print(ex.kalman.smooth(model, [0, 0, 0, 20, 20]).mode_probability[:, 1].round(1))
    [0.1 0.  0.1 1.  0.1]
    """

    models: tuple[Sequential, ...]
    transition: Array
    _initial: Array | None
    _described: ClassVar[str] = "a Switching model"

    def __init__(
        self, models: Sequence[Sequential], transition: Data, initial: Data = None
    ) -> None:
        expect("models", models, (list, tuple), "a list of state-space models")
        if not models:
            raise ValueError("models is empty; expected one model for each mode.")
        for mode, model in enumerate(models):
            _check_mode(mode, model, models[0])
        self.models, k = tuple(models), len(models)
        self.transition = _as_probabilities("transition", transition, (k, k))
        self._initial = None if initial is None else _as_probabilities("initial", initial, (k,))
        self._label(models[0]._aside)

    @property
    def initial(self) -> Vector:
        """The probability of each mode at the first observation."""
        return _settled(self.transition) if self._initial is None else self._initial

    @property
    def channels(self) -> int:
        """m, the length of one observation."""
        return self.models[0].channels

    @property
    def states(self) -> int:
        """n, the length of the state."""
        return self.models[0].states

    def replace(self, **changes: Any) -> "Switching":
        """A copy with some arguments changed, checked like a new model."""
        given = {"models": self.models, "transition": self.transition, "initial": self._initial}
        return Switching(**{**given, **changes})

    @precisely
    def sample_modes(self, key: Key, steps: int | None = None) -> Array:
        """(T,) numbers of modes: those that `kalman.simulate` goes through with this key."""
        steps = self._steps(None if steps is None else as_count("steps", steps))
        return _chain(self.transition, self.initial, jax.random.split(as_key(key))[0], steps)

    @property
    def _space(self) -> Space:  # type: ignore[override]
        return self.models[0]._space

    def _each(self, change: Callable[[Any], Any]) -> Self:
        return self._with(models=tuple(map(change, self.models)))

    def _traced(self, like: Array | None = None, draws: bool = False) -> Self:
        like = np.zeros((), common_dtype(self, like))  # type: ignore[assignment]
        return self._each(lambda model: model._traced(like, draws))

    def _at(self, t: Array) -> Self:
        return self._each(lambda model: model._at(t))

    def _per_step(self) -> dict[str, int]:
        lengths = [pair for model in self.models for pair in model._per_step().items()]
        return dict(sorted(lengths, key=lambda pair: -pair[1]))  # the shortest of each

    def _steps(self, steps: int | None = None, name: str = "steps") -> int:
        timed = [model for model in self.models if model._per_step()] or self.models[:1]
        return functools.reduce(lambda steps, model: model._steps(steps, name), timed, steps)  # type: ignore[arg-type, return-value]

    def _check_history(self, name: str, length: int) -> None:
        for model in self.models:
            model._check_history(name, length)

    def _counted(self, x: Array) -> Integer:
        return self.models[0]._counted(x)

    def _sound_chain(self) -> Flag:
        given = jax.tree.leaves((self.transition, self._initial))
        fine = [(x >= 0).all() & (xp.abs(x.sum(-1) - 1) <= _SLACK).all() for x in given]
        return all_finite(given) & xp.stack(fine).all()

    def _sound(self) -> Flag:
        return self._sound_chain() & Bank.of(self.models).map(lambda x: x._sound()).all()

    def _valid(self) -> Flag:
        return self._sound_chain() & Bank.of(self.models).map(lambda x: x._valid()).all()

    def _is_too_alike(self) -> Any:
        """Whether any mode's diffuse start is too long to be settled one observation at a time."""
        if not any(any(getattr(one, "diffuse", ())) for one in self.models):
            return False
        judge = lambda one: xp.asarray(is_too_alike(one, one._first_belief().diffuse))
        return Bank.of(xp.stop_gradient(self.models)).map(judge).any()

    def _chain(self, sound: Flag) -> tuple[Matrix, Vector]:
        """The transition and the first probabilities, summing to one; harmless unless `sound`."""
        whole = lambda x: (kept := xp.where(sound, x, 1)) / kept.sum(-1, keepdims=True)
        transition = whole(self.transition)
        return transition, _settled(transition) if self._initial is None else whole(self._initial)

    def _harmless_bank(self, sound: Flag) -> Bank:
        return Bank.of(self.models).changed(lambda one: one._stand_in(sound))

    def _modes(self, y: Array) -> tuple[Modes, Array, Integer]:
        """The harmless model and y (T, m) in one precision, and a status."""
        model, y = self._with_data(y)
        bank = model._harmless_bank(sound := model._sound())
        width = max(sum(getattr(one, "diffuse", ())) for one in self.models)
        beliefs, settles = bank.map(lambda one: (_first_belief(one, width), one._valid()))
        transition, initial = model._chain(sound)
        bank = bank.changed(lambda x: Linear.of(x, len(y)) if isinstance(x, StateSpace) else x)
        status = first_failure(
            (~sound | has_infinity(y), Status.INVALID_INPUT), (~settles.all(), Status.UNSTABLE)
        )
        return Modes(bank, transition, Mixture(beliefs, logarithms(initial))), y, status

    def _terms(
        self, x: Array, length: Integer | None = None, method: Method = Method.AUTO
    ) -> Array:
        modes, y, status = self._modes(x)
        valid, found = run(modes, y, ("terms",), method, length)
        return void_unless((status == 0) & valid, found.terms)

    def _outliers(self, y: Array, gate: Scalar, method: Method) -> Array:
        """The steps that fall outside the gate of every mode."""
        modes, y, _ = self._modes(y)
        return run(modes, y, ("outlier",), method, None, gate)[1].outlier

    def _total(
        self, x: Array, length: Integer | None = None, method: Method = Method.AUTO
    ) -> Scalar:
        return _log_likelihood(self, x, length, method)

    def _expansion(self, build: Build, at: Vector, x: Array, length: Integer | None) -> Expansion:
        if length is None or len(at) > _MOST_FORWARD:
            return super()._expansion(build, at, x, length)
        return _expanded_forward(build, at, x, length)

    def _simulate(self, key: Key, steps: int) -> tuple[Array, Array]:
        model = cast(self, common_dtype(self))
        (for_modes, key), valid = jax.random.split(key), model._valid()
        transition, initial = model._chain(valid)
        path = _chain(transition, initial, for_modes, steps)
        bank, keys = Bank.of(model.models), jax.random.split(key, 2 * steps + 1)
        constant, rows = bank.over_time(steps)

        def step(x: Vector, row: Any) -> tuple[Vector, tuple[Vector, Vector]]:
            (mode, following, seeing, moving), now = row[:4], constant.at(row[4])
            y = now.map(lambda one: draws.observed(one, x, seeing))[:, mode]
            return now.map(lambda one: draws.moved(one, x, moving))[:, following], (x, y)

        first = bank.map(lambda one: draws.first(one, keys[0]))[:, path[0]]
        rows = path, jnp.roll(path, -1), keys[1::2], keys[2::2], rows  # type: ignore[assignment]
        return void_unless(valid, lax.scan(step, first, rows)[1])


@staged
def _log_likelihood(model: Switching, y: Array, length: Integer | None, method: Method) -> Scalar:
    return model._terms(y, length, method).sum()


@compiled_on_host
def _expanded_forward(build: Build, at: Vector, y: Array, length: Integer) -> Expansion:
    """For a bare fit: one loop, which stores nothing and stops at the record's true length."""

    def total(z: Vector) -> Scalar:
        modes, rows, status = build(z)._modes(y)
        form = (
            Form.BOTH
            if modes.task(rows).needs_root or rows.dtype != np.float64
            else Form.COVARIANCE
        )
        tally = scan_modes(modes, rows, (), form, length, None, scans.Reverse.REFUSE)[0]
        held = ~is_too_wide(tally.extremes, _HOPELESS_RATIO)
        return void_unless((status == 0) & tally.valid & held, tally.log_likelihood)

    return expand_by_autodiff(total, at, jax.jacfwd)


def _check_mode(mode: int, model: Any, first: Any) -> None:
    expect(f"models[{mode}]", model, Sequential, Sequential._described)
    check_model(model)
    for size in ("states", "channels"):
        if getattr(model, size) != getattr(first, size):
            raise ValueError(
                f"models[{mode}] has {getattr(model, size)} {size}, but models[0] has "
                f"{getattr(first, size)}; expected modes of the same size. Pad the smaller with "
                "states that stay at zero, or with channels that it predicts."
            )
    if model._space.curved:
        raise ValueError(f"models[{mode}] has a state on a group; expected arrays, which can mix.")
    if model._space != first._space:
        raise ValueError(f"models[{mode}] has an m0 whose structure is not that of models[0]'s.")


def _as_probabilities(name: str, value: Data, shape: tuple[int, ...]) -> Array:
    given = checked(name, value)
    expect_shape(name, given, shape, why=f", for {shape[0]} modes")
    if not is_traced(given):
        x = np.asarray(given)
        if (bad := x < 0).any():
            raise ValueError(f"{name} is negative{first_position(bad)}; expected probabilities.")
        if (bad := np.abs(x.sum(-1) - 1) > _SLACK).any():
            which = f"Row {np.argmax(bad)} of {name}" if x.ndim == 2 else name
            turned = x.ndim == 2 and np.allclose(x.sum(0), 1, atol=_SLACK)
            raise ValueError(
                f"{which} sums to {x.sum(-1)[bad][0]:g}; expected probabilities that sum to one."
                + " Its columns do, so transpose it." * turned
            )
    return stored(given)


@folded
def _settled(transition: Matrix) -> Vector:
    """The limit from equal probabilities. Resting half the time spares a cycle from going round."""

    def squared(_: int, power: Matrix) -> Matrix:
        power = mm(power, power)
        return power / power.sum(1, keepdims=True)

    lazy = (transition + xp.eye(len(transition), dtype=transition.dtype)) / 2
    return loops.fori_loop(0, _SQUARINGS, squared, lazy).mean(0)


def _first_belief(model: Sequential, width: int) -> Belief:
    """With this many diffuse directions, so that all the modes' have one shape."""
    belief = model._first_belief()
    if not width:
        return belief
    own = belief.root[:, :0] if belief.diffuse is None else belief.diffuse
    return belief._replace(diffuse=xp.pad(own, ((0, 0), (0, width - own.shape[1]))))


@compiled
def _chain(transition: Matrix, initial: Vector, key: Key, steps: int) -> Array:
    def step(probability: Vector, level: Scalar) -> tuple[Vector, Integer]:
        edges = jnp.cumsum(probability)
        mode = (level * edges[-1] >= edges[:-1]).sum()
        return transition[mode], mode

    levels = jax.random.uniform(key, (steps,), jnp.float32).astype(transition.dtype)
    return lax.scan(step, initial.astype(transition.dtype), levels)[1]
