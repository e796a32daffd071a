"""A state-space model inside NumPyro: a posterior for the Nile's noise, and its predictions.

The filter integrates the states out, so NUTS samples just two numbers.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS, Predictive

import estimax as ex
from examples.common import series


class Records(distributions.Distribution):
    """Any of estimax's state-space models, as a distribution over records of this many steps."""

    support = distributions.constraints.real_matrix
    pytree_data_fields = ("model",)

    def __init__(self, model, steps):
        self.model = model
        super().__init__(event_shape=(steps, model.channels), validate_args=False)  # NaN is a gap

    def log_prob(self, y):
        return jnp.vectorize(self.model.log_prob, signature="(t,m)->()")(y)

    def sample(self, key, sample_shape=()):
        draw = lambda key: self.model.sample(key, like=np.zeros(self.event_shape))
        keys = jax.random.split(key, int(np.prod(sample_shape)))
        return jax.vmap(draw)(keys).reshape(self.shape(sample_shape))


def river(steps, y=None):
    drift = numpyro.sample("drift", distributions.HalfNormal(100.0))
    noise = numpyro.sample("noise", distributions.HalfNormal(300.0))
    level = ex.StateSpace(F=1, H=1, Q=drift**2, R=noise**2, m0=1000, P0=300**2)
    numpyro.sample("y", Records(level, steps), obs=y)


def main():
    flow, keys = series("nile")[:, None], jax.random.split(jax.random.key(0))
    chain = MCMC(NUTS(river), num_warmup=300, num_samples=1000, progress_bar=False)
    chain.run(keys[0], len(flow), flow)
    chain.print_summary()
    replicas = Predictive(river, chain.get_samples())(keys[1], len(flow))["y"]
    seen, jumps = np.diff(flow[:, 0]).std(), np.diff(replicas[..., 0]).std(1)
    print(f"Yearly changes: {seen:.0f} seen, {jumps.mean():.0f} ± {jumps.std():.0f} predicted")
    return chain.get_samples(), replicas


if __name__ == "__main__":
    main()
