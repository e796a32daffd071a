"""The posterior Cramér-Rao bound for filtering (Tichavský, Muravchik and Nehorai)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from estimax._checks.arrays import all_finite, as_count, as_key
from estimax._checks.covariance import as_covariance, is_covariance
from estimax._jax.programs import compiled
from estimax._jax.trees import cast, common_dtype
from estimax._linalg.belief import Belief, advance, observe
from estimax._linalg.information import Information
from estimax._linalg.noise import dense, smooth_root, whitener
from estimax._linalg.small import einsum, safe_sqrt
from estimax._types import Data, Key, Matrix
from estimax.kalman._filter import gains
from estimax.kalman._kinds.base import Sequential, check_model
from estimax.kalman._model import StateSpace
from estimax.kalman._nonlinear import NonlinearStateSpace
from estimax.results._result import Result, announce, std_of, void_unless
from estimax.results._status import Status, first_failure
from estimax.results._table import Table


class TrackingBound(Result):
    """The least mean squared error of any filter at each step: `cov` is (T, n, n)."""

    cov: Float[Array, "T n n"]

    @property
    def std(self) -> Float[Array, "T n"]:
        """The bound on each state's root mean squared error."""
        return safe_sqrt(jnp.diagonal(self.cov, 0, -2, -1))

    def _table(self) -> Table:
        labels = {"step": range(self.cov.shape[-3]), "state": range(self.cov.shape[-1])}
        return Table(self._rows(labels, std=std_of(self.cov)), {})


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
        exact = gains(model, steps, like=like)
        return TrackingBound(exact.status, exact.cov)
    as_covariance("R", model.R, per_step=True, definite=True)
    like = model._blank(steps, like)
    return announce(
        _posterior_crlb(model._traced(), like, as_key(key), as_count("trajectories", trajectories))  # type: ignore[arg-type]
    )


def _rows_for(jacobians: Array) -> Matrix:
    """Pseudo-observations with unit noise that carry the mean information of these Jacobians."""
    return smooth_root(einsum("kij,kil->jl", jacobians, jacobians) / len(jacobians)).T


@compiled
def _posterior_crlb(
    model: NonlinearStateSpace, like: Array, key: Key, trajectories: int
) -> TrackingBound:
    model, n = cast(model, common_dtype(model)), model.states
    paths = jax.vmap(lambda key: model._simulate(key, len(like))[0], out_axes=1)(
        jax.random.split(key, trajectories)
    )
    zero, unit, seen = jnp.zeros_like(model.m0), jnp.eye(n, dtype=model.m0.dtype), jnp.ones(n, bool)

    def step(belief: Belief, row: Any) -> tuple[Belief, Matrix]:
        t, states, observed = row
        now = model._at(t)
        F, H = (jax.vmap(jax.jacfwd(function))(states) for function in now._functions())
        belief = observe(
            belief, _rows_for(jax.vmap(whitener(now.R, observed).apply)(H)), unit, zero, seen
        )[0]
        # How F varies tells the recursion something about this state before it moves on.
        Q, varied = dense(now.Q, n), F - F[:1]
        mean, varied = F[0] + varied.mean(0), varied - varied.mean(0, keepdims=True)
        inverse = Information(Q, factored=False).invert()
        rows = [
            _rows_for(einsum("ij,kil->kjl", basis, varied))
            for basis in (inverse.root, inverse.null)
        ]
        noise = jnp.diag(jnp.concatenate([zero + 1, zero]))
        informed = observe(
            belief, jnp.concatenate(rows), noise, jnp.tile(zero, 2), jnp.tile(seen, 2)
        )[0]
        return advance(informed, zero, mean, Q), belief.finite_cov

    rows = (jnp.arange(len(like)), paths, ~jnp.isnan(like.reshape(len(like), -1)))
    cov = lax.scan(step, model._first_belief(), rows)[1]
    status = first_failure(
        (~model._sound() | ~is_covariance(model.R, definite=True), Status.INVALID_INPUT),
        (~all_finite(paths, cov), Status.NON_FINITE),
    )
    return TrackingBound(status, void_unless(status == Status.OK, cov))
