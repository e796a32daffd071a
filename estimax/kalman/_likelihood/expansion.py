"""The log-likelihood's gradient and Hessian in a model's parameters, without autodiff of a loop.

Differentiating the filter twice makes a program several times its size. But the Hessian of any
recursion is a sum over its steps of their own second derivatives, along the forward tangents and
weighted by the backward adjoints (Dunn and Bertsekas, 1989). Both of those obey short linear
recursions, and the sum needs no loop at all. With subscripts for slopes, a step's update adds

    tr(S⁻¹ Sᵢ S⁻¹ Sⱼ)/2 - zᵢᵀ S⁻¹ zⱼ + tr(S⁻¹ Gᵢ Fᵀ N F Gⱼᵀ),

where G = S (Kᵀ)ᵢ and zᵢ = vᵢ - Sᵢ S⁻¹ v - Gᵢ Fᵀ r. A diffuse start is integrated out by Louis's
identity (1982): average over the first mean, and add the covariance of the score.

Below, time is the last axis, and the parameters are the one before it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from estimax._jax.namespace import xp
from estimax._linalg.conditioning import rounding_level
from estimax._linalg.small import adjoint, diagonal, matmul, mm, or_one, sandwich, symmetric
from estimax._types import Matrix, Scalar, Vector
from estimax.distributions._base import Expansion, Trial
from estimax.kalman._likelihood.augmented import Augmented, augment
from estimax.kalman._likelihood.family import Family, linearise
from estimax.kalman._likelihood.score import as_score, moves_matrices, step_slopes
from estimax.kalman._likelihood.tangents import State, Tangents, carry_forward
from estimax.kalman._recursion.backward import Adjoint, Row, sweep_back
from estimax.kalman._recursion.plan import Method
from estimax.kalman._recursion.start import is_slow_to_settle, with_narrow_prior
from estimax.kalman._recursion.step import Step
from estimax.kalman._recursion.system import System, time_first, time_last


class Curvature(NamedTuple):
    """The log-likelihood's derivatives if the system were linear in the parameters."""

    gradient: Vector
    by_mean: Matrix  # the part of the Hessian that comes from the first column of the means
    by_spread: Matrix  # the rest of it
    size: Vector  # of the terms that its diagonal adds up
    score: System  # the gradient in the fields that move


def _inner(a: Array, b: Array) -> Matrix:
    """For every pair of parameters, the sum over all else of a[..., i, t] b[..., j, t]."""
    shape = jax.lax.broadcast_shapes(a.shape, b.shape)
    flat = lambda x: xp.moveaxis(xp.broadcast_to(x, shape), -2, 0).reshape(shape[-2], -1)
    return matmul(flat(a), flat(b).T)


def _shared(tree: Any) -> Any:
    """With an axis of length one for the parameters."""
    return jax.tree.map(lambda x: x[..., None, :], tree)


def _keep_adjoint(_: Row, later: Adjoint) -> tuple[None, Adjoint]:
    return None, later


def _by_product(A: Array, slope: Array, at: State, moved: State, r: Array, twice: Array) -> Matrix:
    """What the products in (A m, A P Aᵀ) add when A moves too, given their adjoints r, twice/2."""
    pulled = mm(twice, slope)
    half = _inner(mm(adjoint(slope), r), moved.mean) + _inner(mm(adjoint(A), pulled), moved.cov)
    return half + half.T + _inner(mm(pulled, at.cov), slope)


def _by_start(fit: Augmented, weighted: Array, moved: Tangents) -> tuple[Vector, Matrix, Matrix]:
    """The gradient of the data's quadratic form, and the covariance of it over the first mean:
    from its linear terms, then from its quadratic ones."""
    (m, columns, count, _), form = moved.innovation.shape, mm(moved.variance, weighted) / 2
    by_row = lambda x: xp.moveaxis(x, 0, -2).reshape(-1, m * x.shape[-1])
    form = matmul(by_row(weighted), by_row(form - moved.innovation).T)
    form = symmetric(form.reshape(columns, columns, count))[..., None]
    linear, quadratic = form[:1, 1:], form[1:, 1:]
    spread = 2 * _inner(quadratic, quadratic)
    if fit.unseen is not None and columns > 2 and (moved.before or moved.after):
        # The diffuse likelihood also measures how far the directions that no data see have turned.
        turn = 2 * mm(
            fit.root[..., None, None], xp.where(fit.unseen[None, :, None, None], quadratic, 0)
        )
        spread = spread - _inner(turn, turn)
    return diagonal(form).sum(0)[:, 0], 4 * _inner(linear, linear), spread


def filtered(system: System, slopes: System) -> Augmented:
    """The forward pass that `curvature` needs."""
    states = moves_matrices(slopes)
    if slopes.P0 is None and (states or is_slow_to_settle(system)):
        system = with_narrow_prior(system)
    return augment(system, Method.SEARCH, states)


def curvature(fit: Augmented, slopes: System, count: int) -> Curvature:
    """The derivatives along the `slopes` of the fields, which are None for those that stay put."""
    proper, records = fit.proper, fit.records
    rows = Row(proper.varying, records.gain, records.surprise, None)
    first, _, later = sweep_back(proper, rows, _keep_adjoint, None)

    now, later, at = _shared((proper.all_steps(), *time_last((later, records))))
    gain = at.gain
    root = xp.where(gain.precision > 0, xp.rsqrt(or_one(gain.variance)), 0)
    whiten, K = root[:, None] * gain.unmix, mm(adjoint(gain.state), gain.unmix)
    weighted = mm(adjoint(gain.unmix), gain.precision[:, None] * at.surprise)
    by_time = lambda x: time_first(x[..., 0, :])
    states = records._replace(gain=None, surprise=None)
    moved = time_last(carry_forward(proper, slopes, by_time(K), by_time(weighted), states, count))

    pull, stiffness = mm(adjoint(now.F), later.r), sandwich(adjoint(now.F), later.N)
    S, G = sandwich(whiten, moved.variance), mm(whiten, moved.gain)
    z = mm(whiten, moved.innovation - mm(moved.variance, weighted)) - mm(G, pull)
    gradient, start_mean, start_spread = _by_start(fit, weighted, moved)
    mean_terms = [start_mean, -_inner(z[:, :1], z[:, :1])]
    spread_terms = [start_spread, -_inner(z[:, 1:], z[:, 1:])]
    spread_terms += [_inner(S, S) / 2, _inner(mm(G, stiffness), G)]

    score, u = step_slopes(Row(now, gain, at.surprise, None), later)
    slope = slopes.all_steps()
    if slope.F is not None:
        state = State(at.mean, at.cov)
        score = score._replace(F=mm(later.r, adjoint(at.mean)) + 2 * mm(score.Q, mm(now.F, at.cov)))
        spread_terms.append(_by_product(now.F, slope.F, state, moved.after, later.r, 2 * score.Q))
    if slope.H is not None:
        state = State(at.predicted_mean, at.predicted_cov)
        cross = mm(u, adjoint(pull)) + mm(adjoint(K), stiffness)  # the adjoint of H P
        by_cov = mm(cross + 2 * mm(score.R, now.H), state.cov)
        score = score._replace(H=mm(u, adjoint(state.mean)) + by_cov)
        half = _inner(mm(adjoint(slope.H), cross), moved.before.cov)
        spread_terms += [
            half + half.T,
            _by_product(now.H, slope.H, state, moved.before, u, 2 * score.R),
        ]

    def gathered(fields: Step, reduce: Callable[[Array], Array]) -> Step:
        return Step(*(None if x is None else reduce(g) for x, g in zip(fields, score, strict=True)))

    constant = gathered(slopes.constant, lambda x: x.sum((-2, -1)))
    return Curvature(
        gradient - diagonal(S).sum((0, 2)) / 2,
        xp.stack(mean_terms).sum(0),
        xp.stack(spread_terms).sum(0),
        xp.abs(xp.diagonal(xp.stack(mean_terms + spread_terms), 0, 1, 2)).sum(0),
        as_score(constant, gathered(slopes.varying, by_time), first),
    )


def without_rounding(matrix: Matrix, gradient: Vector, size: Vector) -> tuple[Vector, Matrix]:
    """Zeros for a parameter whose terms cancel, as when a diffuse state absorbs it."""
    floor = rounding_level(matrix) * size
    void = (xp.abs(diagonal(matrix)) < floor) & (gradient**2 < floor)
    return xp.where(void, 0, gradient), xp.where(void[:, None] | void[None], 0, matrix)


def try_out(family: Family, at: Vector) -> Trial:
    """The log-likelihood, and on demand its derivatives. NaN if the model is invalid."""
    here = linearise(family, at, will_bend=True)
    fit = filtered(here.system, here.slopes)
    value = xp.where(here.status == 0, fit.log_likelihood, xp.nan)

    def finish() -> Expansion:
        gradient, by_mean, by_spread, size, score = curvature(fit, here.slopes, len(at))
        hessian = symmetric(by_mean + by_spread + here.bending(score))
        found = without_rounding(hessian, gradient, size)
        # A lane that failed must not put NaN in a gradient that it shares with others.
        return Expansion(value, *(xp.where(xp.isfinite(value), x, 0) for x in found))

    return Trial(value, finish)


def expand(family: Family, at: Vector) -> Expansion:
    """Both at once."""
    return try_out(family, at).finish()


def value(family: Family, at: Vector) -> Scalar:
    """The value that `expand` gives."""
    system, status = family(at)
    return xp.where(status == 0, augment(system.unpadded(), Method.SEARCH)[0], xp.nan)
