"""Find the top of a noisy likelihood, by fitting a cubic to runs of the filter around it.

This is a response surface (Box and Wilson, 1951). A run's value is several times more precise than
its gradient, whose trajectories share few ancestors. It is the likelihood that is unbiased, and
not its logarithm, so the fit is a quasi-likelihood one with a log link (Wedderburn, 1974).

The coordinates z are those in which the curvature is thought to be one.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jax import Array

from estimax._checks.arrays import all_finite
from estimax._jax import loops
from estimax._jax.namespace import xp
from estimax._linalg.factor import eigh
from estimax._linalg.information import Information
from estimax._linalg.small import einsum, gram, matmul, mm, mv, norm, or_one, sandwich
from estimax._types import Flag, Integer, Matrix, Scalar, Vector
from estimax.particle._runs import Noisy


class Effort(NamedTuple):
    runs: int  # the fewest in a round
    runs_per_term: int
    degree: int


# A quadratic is steadier far from the top. At the top it would take the skew for a slope.
ROUGH, FINE = Effort(160, 4, 2), Effort(800, 8, 3)
_MOST_FOR_CUBIC = 8  # parameters; more get a quadratic
_SPREAD = 0.5  # of the runs in each z: a balance of noise against the terms that the fit lacks
_REWEIGHTINGS = 8
_MOST_ROUNDS = 6  # of each kind
_STRIDE = 1.5  # the furthest that a round's surface is trusted, in z
_SHORT = 0.6  # the same for its cubic terms
_ARRIVED = 0.25  # the furthest from its middle, beyond the noise, that it is good enough to end on
_FLATTEST = 0.1  # of the curvature that was expected; less is taken as this, to try next
_STEADY = 2.5  # the factor within which the curvature must be as expected


class Peak(NamedTuple):
    """What a round found. Its runs were at u + root z."""

    u: Vector
    root: Matrix
    top: Vector  # in z
    turn: Matrix  # from coordinates in which the curvature at the top is one, to z
    top_cov: Matrix  # the Monte Carlo covariance of the top, in those
    height: Scalar
    height_error: Scalar
    least: Scalar  # the least curvature in z
    doubt: Scalar  # the most Monte Carlo error in a curvature, relative to itself
    runs: Scalar  # the share of the runs that count, in effect
    collapsed: Scalar  # the share in which the weights did
    rounds: Integer
    arrived: Flag

    @property
    def best(self) -> Vector:
        return self.u + mv(self.root, self.top)


@functools.cache
def _design(size: int, effort: Effort) -> tuple[np.ndarray, np.ndarray]:
    """The powers in each term, and the points: opposite pairs, spread evenly through a ball."""
    degree = effort.degree if size <= _MOST_FOR_CUBIC else 2
    factors = itertools.combinations_with_replacement(range(size + 1), degree)
    powers = np.array([np.bincount(x, minlength=size + 1)[1:] for x in factors])
    rng, pairs = np.random.default_rng(0), max(effort.runs, effort.runs_per_term * len(powers)) // 2
    points = rng.normal(size=(pairs, size))
    points *= (rng.random(pairs) ** (1 / size) / np.linalg.norm(points, axis=1))[:, None]
    return powers, np.concatenate([points, -points]) * _SPREAD * (size + 2) ** 0.5


def _basis(powers: np.ndarray, z: Vector, order: int) -> Array:
    """Each term's derivatives of this order, with the terms last."""
    factor, identity = np.ones(len(powers)), np.eye(len(z), dtype=int)
    for _ in range(order):
        factor = factor * np.moveaxis(powers, -1, 0)
        powers = np.maximum(powers - identity.reshape(len(z), *(1,) * (powers.ndim - 1), -1), 0)
    z = xp.broadcast_to(z, powers.shape)
    raised = xp.where(powers > 0, z, 1) * xp.where(powers > 1, z, 1) * xp.where(powers > 2, z, 1)
    return raised.prod(-1) * factor.astype(z.dtype)


def _surface(terms: Matrix, values: Vector) -> tuple[Vector, Matrix, Scalar]:
    """The coefficients, a root of their covariance, and the share of the runs that count.

    Runs for which the model was not defined are left out.
    """
    defined = ~xp.isnan(values)
    terms = xp.where(defined[:, None], terms, 0)
    root = Information(xp.stop_gradient(terms), factored=True).invert().root
    solver = matmul(root, matmul(terms, root).T)
    lowest = xp.stop_gradient(xp.where(xp.isfinite(values), values, 0).min())
    coefficients = mv(solver, xp.where(xp.isfinite(values), values, lowest))
    ratios = lambda c: xp.where(defined, xp.exp(xp.where(defined, values, 0) - mv(terms, c)), 1)

    def reweighted(_: int, c: Vector) -> Vector:
        found = ratios(c)
        c = c + mv(solver, found / found.mean() - 1)
        return xp.concatenate([c[:1] + xp.log(found.mean()), c[1:]])

    found = ratios(coefficients := loops.fori_loop(0, _REWEIGHTINGS, reweighted, coefficients))
    unbiased = xp.rsqrt(or_one(1 - terms.shape[1] / defined.sum().astype(values.dtype)))
    errors = xp.stop_gradient(solver * (found - 1)[None] * unbiased)
    return (
        coefficients,
        errors,
        xp.stop_gradient(defined.mean(dtype=found.dtype) / (found**2).mean()),
    )


def survey(objective: Noisy, u: Vector, root: Matrix, rounds: Integer, effort: Effort) -> Peak:
    """One round. Its results are differentiable in what the objective holds."""
    powers, points = _design(len(u), effort)
    found = objective.runs(u[None] + mm(xp.asarray(points, u.dtype), root.T), -1 - rounds)
    values = found.log_likelihood
    base = xp.stop_gradient(xp.where(xp.isnan(values), -xp.inf, values).max())
    terms = xp.asarray((points[:, None] ** powers).prod(-1), u.dtype)
    coefficients, errors, runs = _surface(terms, values - base)
    at = lambda z, order: einsum("...k,k->...", _basis(powers, z, order), coefficients)
    used = (root != 0).any(0)

    def curvature(z: Vector) -> tuple[Vector, Matrix]:
        matrix = xp.where(used[:, None] & used[None], -at(z, 2), xp.eye(len(z), dtype=z.dtype))
        sizes, axes = eigh(xp.stop_gradient(xp.where(all_finite(matrix), matrix, 0)))
        return sizes, axes * xp.rsqrt(xp.maximum(xp.abs(sizes), _FLATTEST))[None]

    def newton(z: Vector) -> Vector:
        z = z + mv(gram(expected[1]), xp.where(used, at(z, 1), 0))
        return z / xp.maximum(norm(z) / _STRIDE, 1)

    # The cubic terms are noisy, so they only correct a short step.
    expected = curvature(middle := xp.zeros_like(u))
    reach = norm(xp.stop_gradient(top := newton(middle)))
    top = xp.where(short := reach < _SHORT, newton(top), top)
    sizes, turn = curvature(still := xp.stop_gradient(xp.where(short, top, middle)))
    turn = xp.where(used[:, None], turn, 0)
    top_cov = gram(mm(turn.T, mm(_basis(powers, still, 1), errors)))
    bends = einsum("ia,ja,ijk->ak", turn, turn, _basis(powers, still, 2))
    steady = ((expected[0] > 1 / _STEADY) & (expected[0] < _STEADY)).all()
    return Peak(
        u,
        root,
        top,
        turn,
        top_cov,
        base + at(top, 0),
        xp.hypot(norm(mv(errors.T, _basis(powers, still, 0))), xp.trace(top_cov)),
        sizes.min(),
        norm(mm(bends, errors), 1).max(),
        runs,
        found.collapsed.mean(dtype=u.dtype),
        rounds + 1,
        steady & short & (reach < _ARRIVED + xp.sqrt(xp.trace(sandwich(turn, top_cov)))),
    )


def find_peak(objective: Noisy, u: Vector, root: Matrix) -> Peak:
    """From near it, and a guess at the root of its covariance."""

    def settled(start: Peak, effort: Effort) -> Peak:
        def going(peak: Peak) -> Flag:
            hopeful = all_finite(peak.top, peak.height) & (peak.collapsed < 1)
            return hopeful & ~peak.arrived & (peak.rounds < start.rounds + _MOST_ROUNDS)

        again = lambda at: survey(objective, at.best, mm(at.root, at.turn), at.rounds, effort)
        return loops.while_loop(going, again, start._replace(arrived=xp.array(False)))

    zero, identity = xp.zeros((), u.dtype), xp.eye(len(u), dtype=u.dtype)
    unknown = dict.fromkeys(("height", "height_error", "least", "doubt", "runs", "collapsed"), zero)
    no = xp.array(False)
    start = Peak(u, root, 0 * u, identity, identity, **unknown, rounds=xp.int32(0), arrived=no)
    return settled(settled(start, ROUGH), FINE)
