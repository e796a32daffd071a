"""The expected information of any distribution: exact if it can say, else by simulation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from estimax._checks.arrays import all_finite
from estimax._jax import loops
from estimax._jax.batching import map_chunks
from estimax._jax.fallback import rarely
from estimax._jax.namespace import xp
from estimax._jax.programs import compiled_hastily, compiled_on_host
from estimax._linalg.information import Information, Inverse
from estimax._linalg.small import adjoint, diagonal, gram, mm, safe_sqrt, sandwich
from estimax._types import Flag, Integer, Key, Mask, Matrix, Scalar, Vector
from estimax.distributions._base import Build, Distribution

SAMPLES = 20_000
_VALUES_AT_ONCE = 2**21
_BATCHES, _FEWEST_AT_ONCE = 64, 64  # a sampler that rejects waits for the slowest draw of a batch
# The search for a support that moves takes this many draws each way, this share of the way to zero.
_PROBES, _NUDGE, _FEWEST_DIRECTIONS = 256, 0.02, 4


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


def _simulated(build: Build, at: Vector, like: Array, key: Key, samples: int) -> Expected:
    """The mean of score scoreᵀ. It is irregular if the scores' own mean is not zero, if the
    declared limits move, or if a nearby parameter gives data that are impossible at this one."""
    still = xp.stop_gradient(at)
    width = min(max(samples // _BATCHES, _FEWEST_AT_ONCE), _VALUES_AT_ONCE // like.size + 1)

    def drawn_at(sources: Matrix) -> tuple[Array, ...]:
        trials = lambda row: _trials(build, at, like, key, width, *row)
        found = loops.in_turn(trials, (xp.arange(len(sources), dtype=np.int32), sources))
        return tuple(x.reshape(-1, *x.shape[2:]) for x in found)

    scores, ratios, _ = (x[:samples] for x in drawn_at(xp.tile(still, (-(-samples // width), 1))))
    root = scores * xp.sqrt(ratios / ratios.sum())[:, None].astype(scores.dtype)
    scores = xp.stop_gradient(scores)
    biased = (xp.abs(scores.mean(0)) * samples**0.5 > 7 * scores.std(0)).any()
    rng, shape = np.random.default_rng(0), (max(_PROBES // width, _FEWEST_DIRECTIONS), len(at))
    shares = rng.uniform(0.5, 1, shape) * rng.choice([-1, 1], shape)
    nudges = shares.astype(at.dtype) * _NUDGE * xp.where(still == 0, 1, xp.abs(still))[None]
    escapes = drawn_at(still[None] + xp.concatenate([nudges, -nudges]))[2].any()
    irregular = biased | escapes | _limits_move(build, still)
    return Expected(Information(root, factored=True), scores, irregular)


@compiled_on_host
def _trials(
    build: Build, at: Vector, like: Array, key: Key, width: int, batch: Integer, source: Vector
) -> tuple[Matrix, Vector, Mask]:
    """For a batch of data sets that are drawn at `source`: their scores at `at`, their likelihood
    ratios, and which are impossible there. A sampler is slow to compile, so there is just this."""
    there = build(source)

    def trial(number: Integer) -> tuple[Vector, Scalar, Flag]:
        x = lax.stop_gradient(there._sample(jax.random.fold_in(key, number), like))
        value, slope = jax.value_and_grad(lambda z: build(z)._total(x))(at)
        # A likelihood ratio of one carries the derivative of the sampling distribution, which
        # differentiating a draw would miss for discrete data.
        ratio = jnp.exp(value - lax.stop_gradient(value))
        drawn = xp.stop_gradient((there, x))
        return slope, ratio, rarely(value == -jnp.inf, _is_possible, drawn, jnp.array(False))

    return map_chunks(trial, batch * width + jnp.arange(width, dtype=np.int32), width)


def _is_possible(drawn: tuple[Distribution, Array]) -> Flag:
    return all_finite(drawn[0]._total(drawn[1]))


@compiled_hastily
def _limits_move(build: Build, at: Vector) -> Flag:
    limits = lambda z: [jnp.asarray(limit, at.dtype) for limit in build(z)._limits()]
    return jnp.stack([(slope != 0).any() for slope in jax.jacfwd(limits)(at)]).any()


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
