"""Integration by sampling: Laplace's approximation with importance weights, or BlackJAX's NUTS."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, logsumexp

from estimax._linalg.factor import cholesky, solve_lower
from estimax._linalg.small import diagonal, matmul, mv, or_one
from estimax._types import Key, Mask, Matrix, Vector
from estimax.bayes._marginals import Integral, from_draws
from estimax.bayes._modes import Modes, spreads
from estimax.bayes._target import Target, log_reach

_DOF = 8.0  # of the Student-t proposal, whose tails must outlast the posterior's
_CHAINS = 4
_WARM_UP = 500


def _propose(
    key: Key, centres: Matrix, covs: Array, log_shares: Vector, count: int
) -> tuple[Matrix, Vector]:
    """Draws from a mixture of Student-t distributions, and its log-density at them."""
    keys, p, dtype = jax.random.split(key, 3), centres.shape[1], centres.dtype
    roots, which = (
        jax.vmap(cholesky)(covs),
        jax.random.categorical(keys[0], log_shares, shape=(count,)),
    )
    stretch = jnp.sqrt(_DOF / (jax.random.normal(keys[1], (count, int(_DOF)), dtype) ** 2).sum(1))
    white = jax.random.normal(keys[2], (count, p), dtype) * stretch[:, None]
    each = jax.vmap(lambda centre, root: centre[None] + matmul(white, root.T))(centres, roots)
    points = each[which, jnp.arange(count)]

    def log_density(centre: Vector, root: Matrix) -> Vector:
        distance = (solve_lower(root, (points - centre[None]).T) ** 2).sum(0)
        constant = gammaln((_DOF + p) / 2) - gammaln(_DOF / 2) - p / 2 * jnp.log(_DOF * jnp.pi)
        return (
            constant - jnp.log(diagonal(root)).sum() - (_DOF + p) / 2 * jnp.log1p(distance / _DOF)
        )

    return points, logsumexp(jax.vmap(log_density)(centres, roots) + log_shares[:, None], 0)


def _diverges(target: Target, modes: Modes) -> Mask:
    """Judge the moments by how the density falls along rays from the main mode.

    A moment fails if it grows along any one ray, or along all of them once the volume of a shell
    is counted. This catches the usual cases, but unlike quadrature it is no proof.
    """
    centre, cov, std = modes.centre[0], modes.cov[0], spreads(modes)[0]
    p = len(centre)
    rays = jnp.concatenate([jnp.diag(std), cov / std[:, None]])
    rays = jnp.concatenate([rays, -rays])
    room = jnp.where(
        target.range.bounded[None] & (rays != 0), log_reach(centre) / 2 / or_one(jnp.abs(rays)), 1e6
    ).min(1)
    points = (
        centre + (room[:, None] * rays)[None] * jnp.array([0.25, 1], centre.dtype)[:, None, None]
    )
    density = target.survey(points)
    value = lambda w: lax.stop_gradient(target.range.value(w))
    sizes = jnp.log(or_one(jnp.abs(jax.vmap(jax.vmap(value))(points) - value(centre)[None, None])))
    rise = jnp.nan_to_num(density[1] - density[0], nan=-jnp.inf)[:, None]
    grows = lambda k, volume: rise + k * (sizes[1] - sizes[0]) + volume * jnp.log(4.0) > -0.01
    moving = rays != 0
    return jnp.stack(
        [(grows(k, 1) & moving).any(0) | (grows(k, p) | ~moving).all(0) for k in range(3)]
    )


def _summarise(
    target: Target, modes: Modes, points: Matrix, weights: Vector, **fields: Any
) -> Integral:
    marginals = jax.vmap(from_draws, (1, None))(points, weights)
    return Integral(points, weights, marginals, diverges=_diverges(target, modes), **fields)


def importance(target: Target, modes: Modes, key: Key, count: int) -> Integral:
    """Weight draws from the modes' approximations, and from one refitted to a pilot run."""
    keys = jax.random.split(key)
    shares = jax.nn.log_softmax(jnp.where(modes.real, modes.log_mass / 2, -jnp.inf))
    pilot, proposal = _propose(keys[0], modes.centre, modes.cov, shares, count // 2)
    weights = jax.nn.softmax(target.survey(pilot) - proposal)
    centre = matmul(weights, pilot)
    cov = matmul((pilot - centre[None]).T * weights[None], pilot - centre[None]) + modes.cov[0] / 20
    points, proposal = _propose(
        keys[1],
        jnp.concatenate([modes.centre, centre[None]]),
        jnp.concatenate([modes.cov, cov[None]]),
        jnp.append(shares, 0) - jnp.log(2.0),
        count,
    )
    mass = target.differentiable(points, target.survey(points)) - proposal
    weights = jax.nn.softmax(mass)
    ess = lax.stop_gradient(1 / (weights**2).sum())
    return _summarise(
        target,
        modes,
        points,
        weights,
        log_evidence=logsumexp(mass) - jnp.log(count),
        error=ess**-0.5,
        inaccurate=~(ess > max(100, count / 100)),
        ess=ess,
    )


def nuts(target: Target, modes: Modes, key: Key, count: int) -> Integral:
    """Four adapted chains in whitened coordinates. The evidence is by importance sampling."""
    try:
        import blackjax
    except ImportError as error:
        raise ImportError('method="nuts" needs BlackJAX: install the "nuts" extra.') from error
    keys, root = jax.random.split(key, _CHAINS + 1), cholesky(modes.cov[0])
    place = lambda z: modes.centre[0] + mv(root, z)
    still = lax.stop_gradient(target)
    log_density = lambda z: still.log_density(place(z))

    def chain(key: Key, start: Vector) -> tuple[Matrix, Array]:
        warm, run = jax.random.split(key)
        adaptation = blackjax.window_adaptation(blackjax.nuts, log_density)
        (state, settings), _ = adaptation.run(warm, start, _WARM_UP)

        def step(state: Any, key: Key) -> tuple[Any, Any]:
            state, report = blackjax.nuts(log_density, **settings).step(key, state)
            return state, (state.position, report.is_divergent)

        return lax.scan(step, state, jax.random.split(run, count // _CHAINS))[1]

    starts = solve_lower(
        root, (modes.centre[jnp.arange(_CHAINS) % len(modes.centre)] - modes.centre[:1]).T
    ).T
    draws, divergent = lax.stop_gradient(jax.vmap(chain)(keys[1:], starts))
    ess = blackjax.diagnostics.effective_sample_size(draws).min()
    mixed = (blackjax.diagnostics.potential_scale_reduction(draws) < 1.05).all()
    points = jax.vmap(place)(draws.reshape(-1, draws.shape[-1]))
    heights = target.survey(points)
    weights = jax.nn.softmax(target.differentiable(points, heights) - heights)
    weighted = importance(target, modes, keys[0], count)
    return _summarise(
        target,
        modes,
        points,
        weights,
        log_evidence=jnp.where(weighted.inaccurate, jnp.nan, weighted.log_evidence),
        error=ess**-0.5,
        inaccurate=~(mixed & (ess > 100) & (divergent.mean() < 0.01)),
        ess=ess,
    )
