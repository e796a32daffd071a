"""Importance sampling from a mixture of Student-t distributions that is fitted to the posterior.

It starts from Laplace's approximation at the modes. Each round refits it to weighted draws (Cappé
and others, 2008), with the weights tempered while they are too uneven to fit to. A mixture can
follow the skew and the curved ridges of a hierarchical model, whose mode is far from its mass.
"""

from math import lgamma, log, pi
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from estimax._jax import loops
from estimax._jax.derivatives import pin
from estimax._jax.namespace import sized, xp
from estimax._jax.programs import compiled_on_host
from estimax._linalg.factor import cholesky, solve_lower
from estimax._linalg.noise import standard
from estimax._linalg.small import diagonal, log_sum, matmul, or_one, shares_of
from estimax._types import Flag, Integer, Key, Matrix, Scalar, Vector
from estimax.bayes._marginals import Integral
from estimax.bayes._modes import Modes
from estimax.bayes._sampling import MOST_ERROR, divergence, summarise
from estimax.bayes._target import Target
from estimax.results._rounding import MOST_CHANGE

_DOF = 8  # of each component, whose tails must outlast the posterior's
_MOST_COMPONENTS = 12
_DRAWS_PER_COMPONENT = 60  # and per parameter, in a round
_MOST_PILOT = 10_000  # draws in a round
_MOST_ROUNDS, _EM_STEPS = 48, 3
# The share of effective draws at which to stop fitting. It is halved after so many rounds.
_EFFICIENT, _HALF_LIFE = 0.8, 12
_TEMPERED = 0.15  # the share that tempering leaves to fit to
# From a tail index of a half, weights have no variance: there is mass that the draws do not reach.
_HEAVIEST = 0.45
_POWERS = 0.8 ** np.arange(40)
_DEFENSIVE = 0.05  # of the draws come from the modes themselves, so that fitting loses none


class Mixture(NamedTuple):
    centres: Matrix
    covs: Array
    shares: Vector

    def log_parts(self, points: Matrix) -> Matrix:
        """(K, n): each component's part in the density."""
        p = points.shape[1]
        constant = lgamma((_DOF + p) / 2) - lgamma(_DOF / 2) - p / 2 * log(_DOF * pi)

        def one(k: Integer) -> Vector:
            root = cholesky(self.covs[k])
            whiten = solve_lower(root, xp.eye(p, dtype=root.dtype))
            distance = (matmul(points - self.centres[k][None], whiten.T) ** 2).sum(1)
            size = xp.log(self.shares[k]) - xp.log(diagonal(root)).sum()
            return constant + size - (_DOF + p) / 2 * xp.log1p(distance / _DOF)

        return loops.each(one, xp.arange(len(self.shares)))

    def draw(self, noise: Matrix, levels: Vector) -> Matrix:
        which = xp.searchsorted(xp.cumsum(self.shares), levels * self.shares.sum())

        def place(k: Integer, points: Matrix) -> Matrix:
            own = self.centres[k][None] + matmul(noise, cholesky(self.covs[k]).T)
            return xp.where(which[:, None] >= k, own, points)

        return loops.fori_loop(0, len(self.shares), place, noise)

    def refitted(self, points: Matrix, weights: Vector) -> "Mixture":
        """One step of EM. The old components count for a few draws, so that none collapses."""
        parts, p = shares_of(self.log_parts(points)) * weights[None], points.shape[1]
        shares = parts.sum(1)

        def one(k: Integer) -> tuple[Vector, Matrix]:
            own = parts[k] / or_one(shares[k])
            trust = own.sum() / (1 + (p + 2) * (own**2).sum())
            centre = self.centres[k] + trust * matmul(own, points - self.centres[k][None])
            gaps = points - centre[None]
            return centre, trust * matmul(gaps.T * own[None], gaps) + (1 - trust) * self.covs[k]

        floor = _DEFENSIVE / len(shares)
        return Mixture(*loops.each(one, xp.arange(len(shares))), (1 - _DEFENSIVE) * shares + floor)  # type: ignore[call-arg]


@compiled_on_host
def _noise(key: Key, index: Integer, like: Vector, count: int) -> Matrix:
    """Student-t draws."""
    p = len(like)
    white = standard(jax.random.fold_in(key, index), (count, p + _DOF), like.dtype)
    stretch = xp.rsqrt((white[:, p:] ** 2).mean(1, keepdims=True))
    return white[:, :p] * stretch


def _levels(count: int, like: Array) -> Vector:
    """Evenly spread, by which to choose the draws' components."""
    return xp.asarray((np.arange(count) + 0.5) / count, like.dtype)


def _effective(weights: Array) -> Array:
    return 1 / (weights**2).sum(0)


def _tail_index(weights: Vector) -> Scalar:
    """Hill's estimate (1975), from as many of the largest as Vehtari and others use (2024)."""
    largest = xp.sort(weights)[-int(min(3 * len(weights) ** 0.5, len(weights) / 5)) - 1 :]
    return xp.log(largest[1:] / largest[0]).mean()


class _Fitting(NamedTuple):
    mixture: Mixture
    best: Mixture
    efficiency: Scalar  # of the best
    rounds: Integer


def _fitted(target: Target, laplace: Mixture, key: Key, count: int) -> Mixture:
    like, pilot = laplace.centres[0], min(count, _MOST_PILOT)
    p = len(like)
    size = int(np.clip(pilot // (_DRAWS_PER_COMPONENT * p), 1, _MOST_COMPONENTS))
    size = sized(lambda: max(size, len(laplace.shares)), size)
    # The components start a little apart, or they would never part.
    nudges = np.random.default_rng(0).normal(size=(size, p)).astype(like.dtype) / p**0.5
    which = xp.searchsorted(xp.cumsum(laplace.shares), _levels(size, like))
    centres = laplace.draw(xp.asarray(nudges / 2), _levels(size, like))
    first = Mixture(centres, laplace.covs[which], xp.full(size, 1 / size, like.dtype))

    def improve(state: _Fitting) -> _Fitting:
        noise = _noise(key, state.rounds + 1, like, pilot)
        points = state.mixture.draw(noise, _levels(pilot, like))
        logs = target.survey(points) - log_sum(state.mixture.log_parts(points))
        tempered = shares_of(logs[:, None] * _POWERS.astype(logs.dtype)[None])
        efficiency = _effective(tempered) / pilot
        weights = tempered[:, xp.argmax(efficiency >= xp.minimum(_TEMPERED, efficiency[-1]))]
        best = loops.either(efficiency[0] > state.efficiency, state.mixture, state.best)
        refit = lambda _, mixture: mixture.refitted(points, weights)
        mixture = loops.fori_loop(0, _EM_STEPS, refit, state.mixture)
        return _Fitting(mixture, best, xp.fmax(efficiency[0], state.efficiency), state.rounds + 1)

    def going(state: _Fitting) -> Flag:
        enough = _EFFICIENT * 0.5 ** (state.rounds.astype(like.dtype) / _HALF_LIFE)
        return (state.rounds < _MOST_ROUNDS) & (state.efficiency < enough)

    start = _Fitting(first, first, xp.zeros((), like.dtype), xp.int32(0))
    return loops.while_loop(going, improve, start).best


def _propose(target: Target, modes: Modes, key: Key, count: int) -> Mixture:
    """A distribution from which to take about this many draws."""
    shares = shares_of(xp.where(modes.real, modes.log_mass / 2, -xp.inf))
    laplace = Mixture(modes.centre, modes.cov, shares)
    fitted = _fitted(xp.stop_gradient(target), laplace, key, count)
    return jax.tree.map(
        lambda *parts: xp.concatenate(parts),
        laplace._replace(shares=_DEFENSIVE * shares),
        fitted._replace(shares=(1 - _DEFENSIVE) * fitted.shares),
    )


class _Pool(NamedTuple):
    """The draws of highest priority so far, in that order."""

    points: Matrix
    height: Vector
    log_weight: Vector
    priority: Vector  # the log of a weight over a uniform number
    batches: Integer

    @property
    def log_mass(self) -> Vector:
        """Of all but the last. Raising a small weight to the last one's priority makes up for the
        draws that were dropped, without bias (Duffield, Lund and Thorup, 2007)."""
        return xp.maximum(self.log_weight[:-1], self.priority[-1])


def _error(target: Target, points: Matrix, weights: Vector, varianceless: Flag) -> Scalar:
    """By the delta method, the greatest standard error of a mean, a std or the evidence."""
    still, thetas = xp.stop_gradient((weights[:, None], target.range.value(points)))
    thetas = xp.where(still > 0, thetas, 0)
    squares = (thetas - (still * thetas).sum(0)[None]) ** 2
    squares, ess = squares / (still * squares).sum(0)[None], _effective(still[:, 0])
    of_means, of_stds = (still**2 * squares).sum(0), ((still * (squares - 1) / 2) ** 2).sum(0)
    error = xp.sqrt(xp.fmax(1 / ess, xp.maximum(of_means, of_stds).max()))
    # Without a variance, the standard error of a mean means nothing.
    error = xp.where(varianceless, xp.rsqrt(ess), error)
    return xp.where((_tail_index(still[:, 0]) < _HEAVIEST) | (ess > len(still) / 2), error, xp.inf)


def integrate(target: Target, modes: Modes, key: Key, count: int, most_batches: int) -> Integral:
    """From `count` draws. While they are too few it makes as many again, and thins the whole."""
    proposal, like = _propose(target, modes, key, count), modes.centre[0]
    still, diverges = xp.stop_gradient(target), divergence(target, modes)
    # They need only be spread evenly, and be independent of the draws.
    uniform = xp.asarray(np.random.default_rng(0).random(count), like.dtype)

    def draw_more(state: tuple[_Pool, Scalar]) -> tuple[_Pool, Scalar]:
        *old, batches = state[0]
        noise = _noise(key, (_MOST_ROUNDS + 1) * batches, like, count)  # past those of the fit
        points = proposal.draw(noise, _levels(count, like))
        height = still.survey(points)
        log_weight = height - log_sum(proposal.log_parts(points))
        new = points, height, log_weight, log_weight - xp.log(xp.roll(uniform, batches))
        both = [xp.concatenate(pair) for pair in zip(new, old, strict=True)]
        highest = xp.argsort(-both[-1], stable=True)[: count + 1]
        pool = _Pool(*(x[highest] for x in both), batches + 1)  # type: ignore[call-arg]
        return pool, _error(still, pool.points[:-1], shares_of(pool.log_mass), diverges[2].any())

    def going(state: tuple[_Pool, Scalar]) -> Flag:
        pool, error = state
        hopeful = (error < xp.inf) & ~diverges[:2].any() & (modes.missed < MOST_CHANGE)
        return (pool.batches == 0) | (
            hopeful & (error >= MOST_ERROR) & (pool.batches < most_batches)
        )

    nothing = xp.full(count + 1, -xp.inf, like.dtype)
    empty = _Pool(xp.tile(like[None], (count + 1, 1)), nothing, nothing, nothing, xp.int32(0))
    pool, error = loops.while_loop(going, draw_more, (empty, nothing[0]))
    points, height = pool.points[:-1], pool.height[:-1]
    mass = pin(target.differentiable(points, height), pool.log_mass)
    weights, evidence = (
        shares_of(mass),
        log_sum(mass) - xp.log(pool.batches.astype(like.dtype) * count),
    )
    ess = _effective(xp.stop_gradient(weights))
    return summarise(modes, points, weights, evidence, error, ess, diverges)
