"""The square-root smoother. It works across lanes and is never differentiated.

Write each predicted state as mean + S z + A δ, with z white and δ flat. Carrying (z, δ) through
the filter's step as extra states expresses them in terms of the next step's (z, δ), by a map
that never expands. Going back along those maps adds squares and inverts nothing, so wide priors,
long gaps and singular covariances all stay accurate.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from estimax._linalg import conditioning
from estimax._linalg.factor import triangularize
from estimax._linalg.small import adjoint, eye, gram, mm, mv
from estimax._types import Matrices, Scalar, Vectors
from estimax.kalman._step import step_mean
from estimax.kalman._system import System


class Moments(NamedTuple):
    """A smoother's output. Row t of `lag` is Cov(x[t+1], x[t]); its last row is not used."""

    mean: Vectors
    cov: Matrices
    lag: Matrices
    log_likelihood: Scalar


def smooth_by_root(system: System) -> Moments:
    system = system.factored()
    m0, root, diffuse = system.widen((system.m0, system.P0, system.diffuse))
    n, k = len(m0), 0 if diffuse is None else diffuse.shape[1]
    identity = eye(n + k, root)
    zeros = lambda *shape: jnp.zeros((*shape, *system.lanes), root.dtype)
    beside = lambda *blocks: jnp.concatenate([x for x in blocks if x is not None], 1)

    def forth(carry: Any, row: Any) -> tuple[Any, Any]:
        mean, root, diffuse = carry
        now = system.step(row)
        after, left, gain = conditioning.condition_root(
            jnp.concatenate([root, identity[:, :n]]),
            None if diffuse is None else jnp.concatenate([diffuse, identity[:, n:]]),
            beside(now.H, zeros(len(now.H), n + k)),
            now.R,
            now.observed,
        )
        ahead, record = step_mean(mean, gain._replace(state=gain.state[:, :n]), now, strict=True)
        shift = mv(adjoint(gain.state[:, n:]), record["surprise"])
        rows = [beside(mm(now.F, after[:n]), now.Q), beside(after[n:], zeros(n + k, n))]
        lower = triangularize(jnp.concatenate(rows))
        link = beside(lower[n:, :n], None if left is None else left[n:])
        left = None if left is None else conditioning.map_diffuse(now.F, left[:n])
        saved = (mean, beside(root, diffuse), shift, link, lower[n:, n:])
        return (ahead, lower[:n, :n], left), (saved, record["terms"])

    def back(carry: Any, saved: Any) -> tuple[Any, Any]:
        centre, spread, flat, later = carry
        mean, basis, shift, link, fresh = saved
        centre, carried = shift + mv(link, centre), mm(link, spread)
        spread = triangularize(beside(carried, fresh))
        root = mm(basis, spread)
        cov = gram(root)
        if flat is not None:
            flat = conditioning.map_diffuse(link[n:, n:], flat)
            cov = conditioning.with_infinities(cov, conditioning.map_diffuse(basis[:, n:], flat))
        lag = mm(later, adjoint(mm(basis, carried)))
        return (centre, spread, flat, root), (mean + mv(basis, centre), cov, lag)

    saved, terms = lax.scan(forth, (m0, root, diffuse), system.varying)[1]
    white = beside(identity[:, :n], zeros(n + k, k))
    last = zeros(n + k), white, identity[n:, n:] if k else None, zeros(n, n + k)
    mean, cov, lag = lax.scan(back, last, saved, reverse=True)[1]
    return Moments(mean, cov, lag, terms.sum((0, 1)))
