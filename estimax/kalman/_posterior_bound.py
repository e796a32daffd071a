"""The posterior Cramér-Rao bound for filtering (Tichavský, Muravchik and Nehorai)."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from estimax._checks.arrays import all_finite, as_count, as_key
from estimax._checks.covariance import as_covariance, is_covariance
from estimax._jax.namespace import xp
from estimax._jax.programs import compiled, folded
from estimax._jax.trees import cast, common_dtype
from estimax._linalg.belief import Belief, advance
from estimax._linalg.information import Information, Inverse
from estimax._linalg.noise import dense, smooth_root, whitener
from estimax._linalg.small import (
    block_diagonal,
    einsum,
    mm,
    norm,
    or_one,
    sandwich,
    symmetric,
)
from estimax._linalg.student import efficiency
from estimax._linalg.update import observe
from estimax._types import Data, Key, Mask, Matrix, Vector
from estimax.kalman._filter import gains
from estimax.kalman._kinds.approximations import slopes
from estimax.kalman._kinds.base import Sequential, check_model
from estimax.kalman._kinds.linearise import tangent
from estimax.kalman._model import StateSpace
from estimax.kalman._nonlinear import NonlinearStateSpace
from estimax.results._precision import precisely
from estimax.results._result import Result, deviations, std_of, void_unless
from estimax.results._status import Status, first_failure
from estimax.results._table import Table


class TrackingBound(Result):
    """The least mean squared error of any filter at each step: `cov` is (T, n, n)."""

    cov: Float[Array, "T n n"]

    @property
    def std(self) -> Float[Array, "T n"]:
        """The bound on each state's root mean squared error."""
        return deviations(self.cov)

    def _table(self) -> Table:
        labels = {"step": range(self.cov.shape[-3]), "state": range(self.cov.shape[-1])}
        return Table(self._rows(labels, std=std_of(self.cov)), {})


@precisely
def posterior_crlb(
    model: Sequential,
    steps: int | None = None,
    *,
    key: Key | None = None,
    like: Data = None,
    trajectories: int = 1000,
) -> TrackingBound:
    """The bound on any filter's error, with the Jacobians averaged over simulated trajectories.

    For a linear model it is the Kalman covariance. Q may be singular; but if f is nonlinear in a
    state that gets no noise, the bound, though valid, is loose. R must be positive definite.
    Student-t noise counts by its Fisher information. Noise that f takes, and the curvature of a
    group, are kept to first order, so the bound is then one for small errors.

    Args:
        model: A `NonlinearStateSpace` or a `StateSpace`.
        steps: The number of observations, unless `like` or per-step inputs give it.
        key: For the trajectories.
        like: Data whose shape and gaps alone are used.
        trajectories: How many to average over.

    >>> model = ex.NonlinearStateSpace(lambda x: x, lambda x: x, Q=0, R=1, m0=0, P0=1)
    >>> print(ex.kalman.posterior_crlb(model, 3, key=jax.random.key(0)).cov.round(2).ravel())
    [0.5  0.33 0.25]
    """
    check_model(model)
    if isinstance(model, StateSpace):
        exact = gains(_as_informative(model), steps, like=like)
        return TrackingBound(exact.status, exact.cov)
    as_covariance("R", model.R, per_step=True, definite=True)
    like = model._blank(steps, like)
    return (
        _posterior_crlb(model._traced(), like, as_key(key), as_count("trajectories", trajectories))  # type: ignore[arg-type]
    )


@folded
def _as_informative(model: StateSpace) -> StateSpace:
    """The model whose Gaussian noise says as much of the state as this one's noise does."""
    if model.dof is None:
        return model
    R = dense(model.R, model.channels)
    return model._with(R=R / xp.broadcast_to(efficiency(model.dof), R.shape), dof=None)


def _rows_for(jacobians: Array) -> Matrix:
    """Pseudo-observations with unit noise that carry the mean information of these Jacobians."""
    return smooth_root(einsum("kij,kil->jl", jacobians, jacobians) / len(jacobians)).T


def _spread_rows(cov: Callable[[Vector], Matrix], white: Matrix, at: Vector) -> Matrix:
    """Rows for what a covariance that follows the state says of it (Slepian, 1954; Bangs, 1971)."""
    slopes = einsum("ai,ijk,bj->abk", white, jax.jacfwd(cov)(at), white)
    return slopes.reshape(-1, len(at)) / 2**0.5


def _measured(now: NonlinearStateSpace, observed: Mask, point: Vector) -> Matrix:
    """Rows for what one observation says of the state at this point."""
    space, m = now._space, now.channels
    at, local = space.centre(point), functools.partial(space.point, point)
    R = lambda at: dense(now._noise("R", local(at))[0], m)
    white = whitener(R(at), observed).apply(jnp.eye(m, dtype=point.dtype))
    dof = jnp.broadcast_to(jnp.inf if now.dof is None else now.dof, (m,)).astype(point.dtype)
    rows = mm(
        jnp.sqrt(efficiency(dof))[:, None] * white, tangent(lambda c: now._sense(local(c)), at)[1]
    )
    if "R" not in now._callables():
        return rows
    on_scale = (1 - 3 / (dof + 3)) ** 0.25  # of the Student-t (Lange, Little and Taylor, 1989)
    return jnp.concatenate([rows, _spread_rows(R, on_scale[:, None] * white, at)])


def _moved(now: NonlinearStateSpace, point: Vector) -> tuple[Matrix, Inverse, Matrix]:
    """F at this point, the inverse of the covariance that the state gains, and that one's rows."""
    space, size = now._space, now._noise_size()

    def gained(point: Vector) -> Matrix:
        Q = dense(now._noise("Q", point)[0], size)
        return Q if now.additive else symmetric(sandwich(slopes(now, point)[2], Q))

    inverse, rows = (
        Information(gained(point), factored=False).invert(),
        jnp.zeros((1, now.states), point.dtype),
    )
    if "Q" in now._callables() or not now.additive:
        local = lambda at: gained(space.point(point, at))
        rows = _spread_rows(local, inverse.root.T, space.centre(point))
    return slopes(now, point)[1], inverse, rows


def _informed(belief: Belief, rows: Matrix, exact: Matrix | None = None) -> Belief:
    """After pseudo-observations with unit noise, and any with none."""
    noise = jnp.ones(len(rows), rows.dtype)
    if exact is not None:
        rows, noise = jnp.concatenate([rows, exact]), jnp.pad(noise, (0, len(exact)))
    return observe(belief, rows, jnp.diag(noise), 0 * noise, jnp.ones(len(rows), bool))[0]


def _advanced(belief: Belief, F: Array, inverse: Inverse) -> Belief:
    """Over the trajectories, x' - F x is small where the noise is, and zero where there is none.

    With x' = mean(F) x + e, that measures x and e together, and e starts out unknown.
    """
    n, varied = len(belief.mean), F - F[:1]
    mean, varied = F[0] + varied.mean(0), varied - varied.mean(0, keepdims=True)
    unit = jnp.eye(n, dtype=F.dtype)
    residual = jnp.concatenate([jnp.broadcast_to(unit, F.shape), -varied], 2)
    rows, exact = (
        _rows_for(einsum("kij,kil->kjl", basis, residual)) for basis in (inverse.root, inverse.null)
    )
    scale = jnp.where((size := norm(rows[:, :n])) > 0, 1 / or_one(size), 1)
    after = lambda x: block_diagonal(0 * unit, x)
    unknown = jnp.concatenate([jnp.diag(lax.stop_gradient(scale)), 0 * unit])
    joint = Belief(jnp.zeros(2 * n, F.dtype), after(belief.cov), after(belief.root), unknown)
    joint = _informed(joint, rows, exact)._replace(diffuse=None)
    return advance(joint, belief.mean, jnp.concatenate([unit, mean], 1), 0 * unit)


@compiled
def _posterior_crlb(
    model: NonlinearStateSpace, like: Array, key: Key, trajectories: int
) -> TrackingBound:
    model = cast(model, common_dtype(model))
    paths = jax.vmap(lambda key: model._simulate(key, len(like))[0], out_axes=1)(
        jax.random.split(key, trajectories)
    )

    def step(belief: Belief, row: Any) -> tuple[Belief, Matrix]:
        t, points, observed = row
        now = model._at(t)
        belief = _informed(
            belief, _rows_for(jax.vmap(lambda x: _measured(now, observed, x))(points))
        )
        F, inverse, rows = jax.vmap(lambda x: _moved(now, x))(points)
        return _advanced(_informed(belief, _rows_for(rows)), F, inverse), belief.finite_cov

    rows = (jnp.arange(len(like)), paths, ~jnp.isnan(like.reshape(len(like), -1)))
    first = model._first_belief()._replace(mean=jnp.zeros(model.states, paths.dtype))
    cov = lax.scan(step, first, rows)[1]
    status = first_failure(
        (~model._sound() | ~is_covariance(model.R, definite=True), Status.INVALID_INPUT),
        (~all_finite(paths, cov), Status.NON_FINITE),
    )
    return TrackingBound(status, void_unless(status == Status.OK, cov))
