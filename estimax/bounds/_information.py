"""The expected information of any distribution: exact if it can say, else by simulation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from estimax._checks.arrays import all_finite
from estimax._jax.batching import map_chunks
from estimax._jax.namespace import xp
from estimax._jax.programs import compiled_on_host
from estimax._linalg.information import Information, Inverse
from estimax._linalg.small import adjoint, diagonal, gram, mm, safe_sqrt, sandwich
from estimax._types import Flag, Integer, Key, Matrix, Vector
from estimax.distributions._base import Build

SAMPLES = 20_000
_VALUES_AT_ONCE = 2**21
_PROBES = 512


class Expected(NamedTuple):
    """Fisher information, with the scores that it averages if it was simulated."""

    information: Information
    scores: Matrix | None
    irregular: Flag


def map_keys(function: Callable[[Key], Any], key: Key, count: int, size: int) -> Any:
    """Apply a function to `count` keys, in chunks, given that each call handles `size` values."""
    return map_chunks(function, jax.random.split(key, count), _VALUES_AT_ONCE // size + 1)


def expected(
    build: Build,
    at: Vector,
    like: Array,
    key: Key | None,
    samples: int = SAMPLES,
    length: Integer | None = None,
) -> Expected:
    """The information on z in `build(z)`, for data with the shape and gaps of `like`."""
    exact = build(at)._information(build, at, like, length)
    if exact is not None:
        return Expected(exact, None, xp.array(False))
    if key is None:
        raise ValueError(
            "key is needed: this distribution's information is found by simulation. "
            "Pass key=jax.random.key(0)."
        )
    if (own := build(at)._simulated_information) is not None:
        # Each of its records costs thousands of times as much, so it has a default of its own.
        matrix, scores = own(build, at, like, key, None if samples == SAMPLES else samples)
        return Expected(Information(matrix, factored=False), scores, xp.array(False))
    return _simulated(build, at, like, key, samples)


@compiled_on_host
def _simulated(build: Build, at: Vector, like: Array, key: Key, samples: int) -> Expected:
    here = build(at)

    def score(key: Key) -> tuple[Vector, Array]:
        x = lax.stop_gradient(here._sample(key, like))
        value, slope = jax.value_and_grad(lambda z: build(z)._total(x))(at)
        # A likelihood ratio of one carries the derivative of the sampling distribution, which
        # differentiating a draw would miss for discrete data.
        return slope, jnp.exp(value - lax.stop_gradient(value))

    scores, ratios = map_keys(score, key, samples, like.size)
    root = scores * jnp.sqrt(ratios / ratios.sum())[:, None].astype(scores.dtype)
    still = lax.stop_gradient(scores)
    biased = (jnp.abs(still.mean(0)) * samples**0.5 > 7 * still.std(0)).any()
    irregular = biased | _support_moves(build, lax.stop_gradient(at), like, key)
    return Expected(Information(root, factored=True), still, irregular)


def _support_moves(build: Build, at: Vector, like: Array, key: Key) -> Flag:
    """Whether the declared limits move, or a nearby parameter gives data impossible at this one."""
    limits = lambda z: [jnp.asarray(limit, at.dtype) for limit in build(z)._limits()]
    moves = jnp.stack([(slope != 0).any() for slope in jax.jacfwd(limits)(at)]).any()

    def escapes(key: Key) -> Flag:
        nudge, draw = jax.random.split(key)
        size = jnp.where(at == 0, 1, jnp.abs(at)) / 50
        nearby = build(at + size * jax.random.uniform(nudge, at.shape, at.dtype, -1, 1))
        x = lax.stop_gradient(nearby._sample(draw, like))
        return all_finite(nearby._total(x)) & (build(at)._total(x) == -jnp.inf)

    return moves | map_keys(escapes, key, _PROBES, like.size).any()


def score_errors(scores: Matrix, whole: Inverse, inverse: Inverse) -> tuple[Matrix, Vector]:
    """Standard errors of the mean of score scoreᵀ, and of each variance in `inverse`.

    `whole` inverts that mean, and `inverse` is a linear image of it. To first order, each
    variance is the mean square of the scores' influence on it.
    """
    count = len(scores)
    second, fourth = gram(adjoint(scores)) / count, gram(adjoint(scores**2)) / count
    influence = xp.stop_gradient(mm(mm(scores, whole.root), inverse.root.T))
    return safe_sqrt((fourth - second**2) / count), (influence**2).std(0) / count**0.5


def averaged_errors(terms: Array, inverse: Inverse) -> tuple[Matrix, Vector]:
    """The same for an information matrix that is the mean of `terms`."""
    terms, cov = lax.stop_gradient((terms, gram(inverse.root)))
    variances = jax.vmap(lambda term: diagonal(sandwich(cov, term)))(terms)
    return terms.std(0) / len(terms) ** 0.5, variances.std(0) / len(terms) ** 0.5
