"""The Fisher information of a model whose scores are themselves simulated."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from estimax._checks.arrays import as_threefry
from estimax._jax.programs import compiled_on_host
from estimax._linalg.small import matmul, symmetric
from estimax._types import Key, Matrix, Vector
from estimax.particle._runs import scored_run

_PARTICLES = 1000
_RECORDS = 400  # by default; a bound's error is then about 4%, and it says so
_MOST_COLLAPSED = 0.25  # of the runs; in more, the scores would not be the model's


@compiled_on_host
def information(
    build: Any, at: Vector, like: Array, key: Key, samples: int | None
) -> tuple[Matrix, Matrix]:
    """The matrix, and a score for each simulated record. NaN if the filter cannot follow them.

    A score's square would count its Monte Carlo variance as information. The product of two
    independent estimates does not.
    """

    def record(key: Key) -> Any:
        keys = jax.random.split(key, 3)
        y = lax.stop_gradient(build(at)._sample(keys[0], like))
        return lax.map(lambda key: scored_run(build, at, y, key, _PARTICLES), keys[1:])

    found = lax.map(record, jax.random.split(as_threefry(key), samples or _RECORDS))
    # A likelihood ratio of one carries the derivative of the records' distribution.
    value = found.log_likelihood.mean(1)
    ratios = jnp.exp(value - lax.stop_gradient(value))
    first, second = found.score[:, 0] * (ratios / ratios.sum())[:, None], found.score[:, 1]
    followed = found.collapsed.mean() <= _MOST_COLLAPSED
    matrix = jnp.where(followed, symmetric(matmul(first.T, second)), jnp.nan)
    return matrix, lax.stop_gradient(found.score.mean(1))
