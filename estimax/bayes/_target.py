"""The unnormalised posterior, in coordinates w that range over the whole real line."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from estimax._jax import loops
from estimax._jax.batching import map_chunks
from estimax._jax.derivatives import pin, with_derivative
from estimax._jax.namespace import xp
from estimax._jax.programs import compiled_on_host
from estimax._jax.trees import Internal
from estimax._types import Mask, Matrix, Scalar, Vector
from estimax.bounds._problem import Problem
from estimax.distributions._base import Expansion, expand_by_autodiff
from estimax.distributions._prior import Prior
from estimax.fit._objective import Chart, Objective

_VALUES_AT_ONCE = 2**18
_MOST_POINTS_AT_ONCE = 2048  # on the host, where a program takes one number of them
_MOST_WORK = 2**30


class Range(eqx.Module):
    """θ(w) for each scalar: the identity, an exponential from one limit, or a logistic curve.

    The scalars lie along the last axis of w.
    """

    low: Vector
    high: Vector

    def _ends(self, w: Array) -> tuple[Array, ...]:
        floored, capped = xp.isfinite(self.low), xp.isfinite(self.high)
        ends = floored, capped, xp.where(floored, self.low, 0), xp.where(capped, self.high, 1)
        return tuple(x.reshape(*(1 for _ in w.shape[1:]), -1) for x in ends)

    @property
    def bounded(self) -> Mask:
        return xp.isfinite(self.low) | xp.isfinite(self.high)

    def value(self, w: Array) -> Array:
        floored, capped, low, high = self._ends(w)
        # Each branch measures from the nearest of the ends and the middle, for full precision.
        odds = xp.exp(-xp.abs(w))
        near_end = (high - low) * odds / (1 + odds)
        middle = (low + high) / 2 + (high - low) / 2 * xp.tanh(w / 2)
        both = xp.where(xp.abs(w) < 1, middle, xp.where(w < 0, low + near_end, high - near_end))
        gap = xp.exp(xp.where(floored ^ capped, xp.where(floored, w, -w), 0))
        one = xp.where(floored, low + gap, xp.where(capped, high - gap, w))
        return xp.where(floored & capped, both, one)

    def log_slope(self, w: Array) -> Array:
        floored, capped, low, high = self._ends(w)
        width = xp.where(floored & capped, high - low, 1)
        both = xp.log(width) - xp.abs(w) - 2 * xp.log1p(xp.exp(-xp.abs(w)))
        return xp.where(floored & capped, both, xp.where(floored, w, xp.where(capped, -w, 0)))

    def _bending(self, w: Vector) -> tuple[Vector, Vector]:
        """The first and second derivatives of `log_slope`."""
        floored, capped, _, _ = self._ends(w)
        both, tilt = floored & capped, -xp.tanh(w / 2)
        return xp.where(both, tilt, floored.astype(w.dtype) - capped.astype(w.dtype)), xp.where(
            both, (tilt**2 - 1) / 2, 0
        )

    def coordinates(self, theta: Array) -> Array:
        """w for a start. A value outside the range is reflected in, or sent to the middle."""
        floored, capped, low, high = self._ends(theta)
        up, down = xp.log(xp.abs(theta - low)), xp.log(xp.abs(high - theta))
        w = xp.where(floored | capped, xp.where(floored, up, 0) - xp.where(capped, down, 0), theta)
        return xp.where(xp.isfinite(w), w, 0)


class Heights(NamedTuple):
    """Log-densities at some points."""

    likelihood: Vector
    prior: Vector  # of w
    ripple: Vector  # the likelihood's terms with random signs, which move even where it is level

    @property
    def total(self) -> Vector:
        """-inf wherever the model is undefined."""
        total = self.likelihood + self.prior
        return xp.where(xp.isfinite(total), total, -xp.inf)


class Target(Internal):
    """Likelihood times prior."""

    problem: Problem
    prior: Prior
    range: Range

    @property
    def affordable(self) -> int:
        """The most points to try in one stage: some tens of seconds' worth."""
        return _MOST_WORK // self.problem.data.size

    def log_joint(self, theta: Vector) -> Scalar:
        likelihood = self.problem.build(theta)._total(self.problem.data, self.problem.length)
        return likelihood.astype(theta.dtype) + self.prior.log_prob(theta)

    def log_density(self, w: Vector) -> Scalar:
        return self.log_joint(self.range.value(w)) + self.range.log_slope(w).sum()

    @property
    def _at_once(self) -> int:
        return _VALUES_AT_ONCE // self.problem.data.size + 1

    @compiled_on_host
    def _parts(self, thetas: Matrix) -> tuple[Vector, ...]:
        data, length = self.problem.data, self.problem.length

        def one(theta: Vector) -> tuple[Scalar, ...]:
            if (model := self.problem.build(theta))._recursive:
                terms = model._total(data, length)[None]
            else:
                terms = model._padded_terms(data, length).ravel()
            signs = np.random.default_rng(0).choice([-1, 1], len(terms)).astype(terms.dtype)
            sums = terms.sum(), self.prior.log_prob(theta), (terms * signs).sum()
            return tuple(x.astype(theta.dtype) for x in sums)

        return map_chunks(one, thetas, self._at_once)

    def heights(self, points: Matrix) -> Heights:
        """With no derivatives."""
        still, points = xp.stop_gradient((self, points))
        thetas = still.range.value(points).astype(still.range.low.dtype)
        width = min(self._at_once, _MOST_POINTS_AT_ONCE)
        likelihood, prior, ripple = loops.in_batches(still._parts, thetas, width)
        return Heights(likelihood, prior + still.range.log_slope(points).sum(1), ripple)

    def survey(self, points: Array) -> Array:
        """The total of `heights`, at points along any leading axes."""
        return self.heights(points.reshape(-1, points.shape[-1])).total.reshape(points.shape[:-1])

    def differentiable(self, points: Matrix, values: Vector) -> Vector:
        """The surveyed `values` with derivatives, which far-off points would fill with NaN."""

        def pinned(given: tuple[Target, Matrix, Vector]) -> Vector:
            target, points, values = given
            matters = values > values.max() + 0.5 * math.log(xp.finfo(values.dtype).tiny)
            safe = xp.where(matters[:, None], points, points[xp.argmax(values)][None])
            return pin(
                xp.where(matters, map_chunks(target.log_density, safe, target._at_once), 0), values
            )

        return with_derivative(lambda given: given[2], pinned)((self, points, values))

    @compiled_on_host
    def _expansion(self, theta: Vector) -> Expansion:
        return expand_by_autodiff(self.log_joint, theta)


class Depth(Objective):
    """Minus the log-density: of θ in the layout's coordinates, or `in_w` of w."""

    target: Target
    in_w: bool = eqx.field(static=True)

    def loss(self, flat: Vector) -> Scalar:
        return -(self.target.log_density if self.in_w else self.target.log_joint)(flat)

    def expand(self, chart: Chart) -> Expansion:
        """By the chain rule, so that both kinds share one Hessian in θ."""
        span, u = self.target.range, chart.u
        if self.in_w:
            theta, logs, (tilt, bend) = span.value(u), span.log_slope(u), span._bending(u)
            slope, own = xp.exp(logs), Expansion(logs.sum(), tilt, bend)
            curve = slope * tilt
        else:
            theta, slope, own = chart(chart.origin), xp.diag(chart.jacobian()), Expansion(0, 0, 0)  # type: ignore[arg-type]
            curve = xp.where(chart.on_edge, 0, xp.diag(self.layout.derivatives(u)[1]))
        value, gradient, hessian = self.target._expansion(theta.astype(u.dtype))
        hessian = slope[:, None] * hessian * slope[None] + xp.diag(gradient * curve + own.hessian)
        found = value + own.value, gradient * slope + own.gradient, hessian
        return Expansion(*(-x.astype(u.dtype) for x in found))


def log_reach(like: Any) -> float:
    """How far a logarithmic coordinate is followed from a mode: squares of θ must not overflow."""
    return 0.4 * math.log(xp.finfo(like.dtype).max)
