"""Integration by BlackJAX's No-U-Turn sampler (Hoffman and Gelman, 2014)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from estimax._jax.programs import compiled_on_host
from estimax._linalg.factor import cholesky, solve_lower
from estimax._linalg.small import mv
from estimax._types import Key, Matrix, Vector
from estimax.bayes import _importance
from estimax.bayes._marginals import Integral
from estimax.bayes._modes import Modes
from estimax.bayes._sampling import summarise
from estimax.bayes._target import Target

_CHAINS = 4
_WARM_UP = 500
_FEWEST_EFFECTIVE = 100


@compiled_on_host
def integrate(target: Target, modes: Modes, key: Key, count: int) -> Integral:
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

    starts = modes.centre[jnp.arange(_CHAINS) % len(modes.centre)]
    starts = solve_lower(root, (starts - modes.centre[:1]).T).T
    draws, divergent = lax.stop_gradient(jax.vmap(chain)(keys[1:], starts))
    ess = blackjax.diagnostics.effective_sample_size(draws).min()
    mixed = (blackjax.diagnostics.potential_scale_reduction(draws) < 1.05).all()
    points = jax.vmap(place)(draws.reshape(-1, draws.shape[-1]))
    heights = target.survey(points)
    weights = jax.nn.softmax(target.differentiable(points, heights) - heights)
    weighted = _importance.integrate(target, modes, keys[0], count, 1)
    evidence = jnp.where(weighted.ess > _FEWEST_EFFECTIVE, weighted.log_evidence, jnp.nan)  # type: ignore[operator]
    sound = mixed & (ess > _FEWEST_EFFECTIVE) & (divergent.mean() < 0.01)
    found = summarise(modes, points, weights, evidence, ess**-0.5, ess, weighted.diverges)
    return found._replace(inaccurate=~sound)
