"""The likelihood, and its gradient, from independent runs of the filter."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from estimax._jax import loops
from estimax._jax.namespace import xp
from estimax._jax.programs import compiled
from estimax._linalg.small import matmul
from estimax._types import Flag, Integer, Key, Matrix, Scalar, Vector
from estimax.bounds._problem import Family, Problem
from estimax.fit._objective import Objective
from estimax.particle._forward import run
from estimax.particle._kernels import kernel_of
from estimax.particle._results import is_collapsed


class Run(NamedTuple):
    """One, or a row for each of several."""

    log_likelihood: Scalar
    collapsed: Flag
    score: Any = None
    outer: Any = None  # the sum over the steps of their own scores' outer products


def _terms(
    model: Any, y: Array, key: Key, count: int, length: Integer | None
) -> tuple[Vector, Flag]:
    """Of each step, and whether the weights collapsed. NaN if the model is invalid."""
    kernel, y, status = kernel_of(model, y)
    found = run(kernel, y, key, count, ("log_likelihood", "ess"), length).rows
    ess = found.ess if length is None else jnp.where(jnp.arange(len(y)) < length, found.ess, count)
    return jnp.where(status == 0, found.log_likelihood, jnp.nan), is_collapsed(ess, count)


def scored_run(
    build: Any, at: Vector, y: Array, key: Key, count: int, length: Integer | None = None
) -> Run:
    """Within a program. Forward mode stores nothing, and gives each step's score."""

    def terms(z: Vector) -> tuple[Vector, tuple[Scalar, Flag]]:
        found, collapsed = _terms(build(z), y, key, count, length)
        return found.astype(z.dtype), (found.sum().astype(z.dtype), collapsed)

    scores, (total, collapsed) = jax.jacfwd(terms, has_aux=True)(at)
    return Run(total, collapsed, scores.sum(0), matmul(scores.T, scores))


class Noisy(Objective):
    """The negative log-likelihood from one run of the filter."""

    problem: Problem
    key: Key
    particles: int = eqx.field(static=True)

    def loss(self, flat: Vector) -> Scalar:
        return -self._run(flat, self.key).log_likelihood

    def _model(self, flat: Vector) -> Any:
        return Family(self.problem.model, self.layout)(flat)

    def _run(self, flat: Vector, key: Key) -> Run:
        y, length = self.problem.data, self.problem.length
        terms, collapsed = _terms(self._model(flat), y, key, self.particles, length)
        return Run(terms.sum().astype(flat.dtype), collapsed)

    def runs(self, points: Matrix, batch: Integer, scored: bool = False) -> Run:
        """One at each row of search coordinates. Each `batch` has keys of its own."""
        rows, batch = (points, xp.arange(len(points), dtype=xp.int32)), xp.asarray(batch, xp.int32)
        one = lambda row: _run(self, row[0], row[1], batch, scored)
        return loops.in_turn(one, rows)


@compiled
def _run(objective: Noisy, u: Vector, number: Integer, batch: Integer, scored: bool) -> Run:
    key = jax.random.fold_in(jax.random.fold_in(objective.key, batch), number)
    if not scored:
        return objective._run(objective.layout.decode(u), key)
    build = lambda u: objective._model(objective.layout.decode(u))
    problem = objective.problem
    return scored_run(build, u, problem.data, key, objective.particles, problem.length)
