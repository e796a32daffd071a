"""The ways in which a noise covariance can be learnt."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from estimax._checks.arrays import one_of
from estimax._checks.conversion import described
from estimax._checks.static import Static
from estimax._jax.namespace import xp
from estimax._jax.trees import Internal, is_traced
from estimax._linalg.noise import dense
from estimax._linalg.small import or_one
from estimax._types import Params
from estimax.kalman._kinds.base import Sequential
from estimax.params._wrappers import Covariance, Free, Positive
from estimax.results._estimate import Estimate


def _variances(cov: Array, size: int) -> Array:
    return xp.broadcast_to(cov, (size,)) if cov.ndim < 2 else xp.diagonal(cov, 0, -2, -1)


def check_kinds(model: Sequential, Q: Any, R: Any) -> tuple[str, str]:
    """What is to be learnt of each covariance."""
    for name, kind, given in (("Q", Q, model.Q), ("R", R, model.R)):
        if not isinstance(kind, str):
            raise ValueError(
                f'{name} says what to learn, such as "diagonal"; got {described(kind)}. '
                f"Set a start with model.replace({name}=...)."
            )
        one_of(name, kind, ("full", "diagonal", "scale", "fixed"))
        if kind == "full" and (
            name in model._callables() or (name == "R" and model.dof is not None)
        ):
            cause = "is a function" if name in model._callables() else "must be diagonal under dof"
            raise ValueError(
                f'{name}="full" cannot be learnt, since {name} {cause}; use "diagonal".'
            )
        if given.ndim == 3 and kind in ("full", "diagonal"):
            raise ValueError(
                f'{name}="{kind}" would discard the model\'s per-step {name}; '
                'use "scale" or "fixed", or mle for any other form.'
            )
        if kind == "scale" and not is_traced(given) and not np.asarray(given).any():
            raise ValueError(f'{name}="scale" needs a {name} to scale, but it is zero.')
    if Q == "diagonal" and max(model._groups()) < 0:
        Q = "fixed"
    if Q == R == "fixed":
        raise ValueError('Q and R are both "fixed"; expected something to learn.')
    return Q, R


def with_functions(learnt: Sequential, given: Sequential) -> Sequential:
    """The learnt model, with the user's own functions back in place of their traces."""
    return learnt._with(**{k: x for k, x in vars(given).items() if isinstance(x, Static)})


class Structure(Internal):
    """One covariance, and how it depends on its parameters."""

    given: Array
    level: Array  # the mean variance that counts as a scale of one
    name: str = eqx.field(static=True)
    kind: str = eqx.field(static=True)
    groups: tuple[int, ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.groups)

    @property
    def free(self) -> np.ndarray:
        """Which variances of a diagonal are not held at zero."""
        return np.array(self.groups) >= 0

    def pool(self, variances: Array) -> Array:
        """The sum over each group of tied entries."""
        member = np.arange(max(self.groups) + 1)[:, None] == np.array(self.groups)
        return xp.where(member, variances[None], 0).sum(1)

    def start(self) -> Free:
        variances = _variances(self.given, self.size)
        if self.kind == "full":
            return Covariance(dense(self.given, self.size))
        if self.kind == "scale":
            return Positive(self.level)
        return Positive(self.pool(variances) / self.pool(xp.ones_like(variances)))

    def shape(self) -> Array:
        """For "scale": the covariance with a mean variance of one."""
        return self.given / or_one(self.level)

    def build(self, params: Params) -> Array:
        """The covariance, with no more structure lost than its kind requires."""
        if self.kind == "fixed":
            return self.given
        value = params[self.name]
        if self.kind == "diagonal":
            shared = value[np.array(self.groups)]
            return shared if self.free.all() else xp.where(self.free, shared, 0)
        return value if self.kind == "full" else value * self.shape()

    def names(self) -> list[str]:
        entries = {
            "full": [(i, j) for i in range(self.size) for j in range(i + 1)],
            "diagonal": [(self.groups.index(g),) * 2 for g in range(max(self.groups) + 1)],
        }
        if self.kind == "scale" and self.size > 1:
            return [f"{self.name} (mean variance)"]
        if self.size == 1 and self.kind != "fixed":
            return [self.name]
        return [f"{self.name}[{i},{j}]" for i, j in entries.get(self.kind, [])]

    def weights(self) -> Array:
        """The slope of each entry of the matrix in the parameter that it follows."""
        matrix = dense(self.given, self.size)
        if self.kind == "scale":
            return dense(self.shape(), self.size)
        if self.kind == "diagonal":
            return xp.asarray(np.diag(self.free), matrix.dtype)
        return xp.full_like(matrix, self.kind == "full")

    def spread(self, tree: Params, dtype: Any) -> Array:
        """One value for each parameter, copied to the entries of the matrix that follow it."""
        weights = self.weights()
        value = xp.zeros((), dtype) if self.kind == "fixed" else tree[self.name]
        if self.kind == "diagonal":
            value = value[np.array(self.groups)][None]
        return xp.where(weights != 0, value, xp.zeros((), dtype))


class NoiseModel(Internal):
    """A state-space model as a function of its noise parameters."""

    model: Any
    Q: Structure
    R: Structure

    @classmethod
    def of(cls, model: Sequential, Q: str, R: str) -> "NoiseModel":
        """The kinds must have passed `check_kinds`."""

        def part(given: Array, name: str, kind: str, groups: tuple[int, ...]) -> Structure:
            return Structure(given, _variances(given, len(groups)).mean(), name, kind, groups)

        channels = tuple(range(model.channels))
        return cls(model, part(model.Q, "Q", Q, model._groups()), part(model.R, "R", R, channels))

    def __call__(self, params: Params) -> Any:
        return self.model._with_noise(self.Q.build(params), self.R.build(params))

    def on(self, model: Sequential) -> "NoiseModel":
        """The same parameters, for another model of the same shape."""
        # What the parameters replace is dropped, so that its shape does not matter to a program.
        needed = lambda part, given: part._with(
            given=given if part.kind in ("scale", "fixed") else None
        )
        return NoiseModel(
            model._with(Q=None, R=None), needed(self.Q, model.Q), needed(self.R, model.R)
        )

    def start(self) -> Params:
        return {part.name: part.start() for part in (self.Q, self.R) if part.kind != "fixed"}

    def report(self, fit: Estimate) -> Estimate:
        """The fit with Q and R as matrices, and with the model that they give."""
        each = lambda function: {part.name: function(part) for part in (self.Q, self.R)}
        value = each(lambda part: dense(part.build(fit.value), part.size))
        weights = each(Structure.weights)
        std = each(lambda part: part.spread(fit.std, fit.cov.dtype) * xp.abs(part.weights()))
        on_diagonal = lambda x: xp.broadcast_to(xp.eye(x.shape[-1], dtype=bool), x.shape)
        low = jax.tree.map(lambda x: xp.where(on_diagonal(x), xp.zeros_like(x), -xp.inf), value)
        return fit._with(
            value=value,
            std=std,
            names=(*self.Q.names(), *self.R.names()),
            on_boundary=each(lambda part: part.spread(fit.on_boundary, bool)),
            model=self(fit.value),
            _slots=each(lambda part: part.spread(fit._slots, xp.int32)),
            _weights=weights,
            _limits=(low, jax.tree.map(lambda x: xp.full_like(x, xp.inf), value)),
        )
