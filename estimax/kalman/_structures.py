"""The ways in which a noise covariance can be learnt."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimax._checks.arrays import described, is_traced, one_of
from estimax._linalg.noise import dense
from estimax._linalg.small import or_one
from estimax._types import Params
from estimax.kalman._base import Sequential
from estimax.params._wrappers import Covariance, Free, Positive
from estimax.results._estimate import Estimate


def _variances(cov: Array, size: int) -> Array:
    return jnp.broadcast_to(cov, (size,)) if cov.ndim < 2 else jnp.diagonal(cov, 0, -2, -1)


class Structure(eqx.Module):
    """One covariance, and how it depends on its parameters."""

    given: Array
    level: Array  # the mean variance that counts as a scale of one
    name: str = eqx.field(static=True)
    kind: str = eqx.field(static=True)
    groups: tuple[int, ...] = eqx.field(static=True)

    def __check_init__(self) -> None:
        if self.given.ndim == 3 and self.kind in ("full", "diagonal"):
            raise ValueError(
                f'{self.name}="{self.kind}" would discard the model\'s per-step {self.name}; '
                'use "scale" or "fixed", or mle for any other form.'
            )
        if self.kind == "scale" and not is_traced(self.given) and not np.any(self.given):
            raise ValueError(f'{self.name}="scale" needs a {self.name} to scale, but it is zero.')

    @property
    def size(self) -> int:
        return len(self.groups)

    def pool(self, variances: Array) -> Array:
        """The sum over each group of tied entries."""
        member = np.arange(max(self.groups) + 1)[:, None] == np.array(self.groups)
        return jnp.where(member, variances[None], 0).sum(1)

    def start(self) -> Free:
        variances = _variances(self.given, self.size)
        if self.kind == "full":
            return Covariance(dense(self.given, self.size))
        if self.kind == "scale":
            return Positive(self.level)
        return Positive(self.pool(variances) / self.pool(jnp.ones_like(variances)))

    def shape(self) -> Array:
        """For "scale": the covariance with a mean variance of one."""
        return self.given / or_one(self.level)

    def build(self, params: Params) -> Array:
        """The covariance, with no more structure lost than its kind requires."""
        if self.kind == "fixed":
            return self.given
        value = params[self.name]
        if self.kind == "diagonal":
            return value[np.array(self.groups)]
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
            return jnp.eye(self.size, dtype=matrix.dtype)
        return jnp.full_like(matrix, self.kind == "full")

    def spread(self, tree: Params, dtype: Any) -> Array:
        """One value for each parameter, copied to the entries of the matrix that follow it."""
        weights = self.weights()
        value = jnp.zeros((), dtype) if self.kind == "fixed" else tree[self.name]
        if self.kind == "diagonal":
            value = value[np.array(self.groups)][None]
        return jnp.where(weights != 0, value, jnp.zeros((), dtype))


class NoiseModel(eqx.Module):
    """A state-space model as a function of its noise parameters."""

    model: Any
    Q: Structure
    R: Structure

    @classmethod
    def of(cls, model: Sequential, Q: str, R: str) -> "NoiseModel":
        def part(given: Array, name: str, kind: str, groups: tuple[int, ...]) -> Structure:
            if not isinstance(kind, str):
                raise ValueError(
                    f'{name} says what to learn, such as "diagonal"; got {described(kind)}. '
                    f"Set a start with model.replace({name}=...)."
                )
            one_of(name, kind, ("full", "diagonal", "scale", "fixed"))
            return Structure(given, _variances(given, len(groups)).mean(), name, kind, groups)

        parts = (
            part(model.Q, "Q", Q, model._groups()),
            part(model.R, "R", R, tuple(range(model.channels))),
        )
        if Q == R == "fixed":
            raise ValueError('Q and R are both "fixed"; expected something to learn.')
        return cls(model, *parts)

    def __call__(self, params: Params) -> Any:
        return self.model._with_noise(self.Q.build(params), self.R.build(params))

    def on(self, model: Sequential) -> "NoiseModel":
        """The same parameters, for another model of the same shape."""
        where = lambda noise: (noise.model, noise.Q.given, noise.R.given)
        return eqx.tree_at(where, self, (model, model.Q, model.R))

    def start(self) -> Params:
        return {part.name: part.start() for part in (self.Q, self.R) if part.kind != "fixed"}

    def report(self, fit: Estimate) -> Estimate:
        """The fit with Q and R as matrices, and with the model that they give."""
        each = lambda function: {part.name: function(part) for part in (self.Q, self.R)}
        value = each(lambda part: dense(part.build(fit.value), part.size))
        weights = each(Structure.weights)
        std = each(lambda part: part.spread(fit.std, fit.cov.dtype) * jnp.abs(part.weights()))
        on_diagonal = lambda x: jnp.broadcast_to(jnp.eye(x.shape[-1], dtype=bool), x.shape)
        low = jax.tree.map(lambda x: jnp.where(on_diagonal(x), jnp.zeros_like(x), -jnp.inf), value)
        return dataclasses.replace(
            fit,
            value=value,
            std=std,
            names=(*self.Q.names(), *self.R.names()),
            on_boundary=each(lambda part: part.spread(fit.on_boundary, bool)),
            model=self(fit.value),
            _slots=each(lambda part: part.spread(fit._slots, jnp.int32)),
            _weights=weights,
            _limits=(low, jax.tree.map(lambda x: jnp.full_like(x, jnp.inf), value)),
        )
