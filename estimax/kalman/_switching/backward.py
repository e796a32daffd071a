"""The smoother that goes with the interacting multiple model filter.

Each mode takes a Rauch-Tung-Striebel step back to the mixed belief that it started from. What that
step learnt is a Gaussian likelihood, which then weighs and updates each belief in the mix (after
Lopez and Danès, 2017). It is exact if the modes are all alike, or if the state has no memory.

A smoothed covariance is kept in two parts. That within the later modes never exceeds the
filter's, so the likelihood is a proper one; that between them is passed back beside it.
"""

import functools
from typing import Any, NamedTuple

import jax
from jax import Array

from estimax._jax import scans
from estimax._jax.derivatives import with_derivative
from estimax._jax.lanes import in_lanes
from estimax._jax.namespace import xp
from estimax._linalg.belief import Belief, Form
from estimax._linalg.conditioning import map_diffuse
from estimax._linalg.factor import inverse_and_volume
from estimax._linalg.small import adjoint, eps, eye, mm, mv, or_one, sandwich, symmetric
from estimax._linalg.update import narrow
from estimax._types import Flag, Matrix, Vector
from estimax.kalman._kinds.linearise import wrap
from estimax.kalman._recursion.driver import Record
from estimax.kalman._switching.bank import Rows
from estimax.kalman._switching.forward import Modes, scan_modes
from estimax.kalman._switching.mixture import (
    Mixture,
    collapsed,
    is_diffuse,
    jumped,
    logarithms,
    mixed,
    normalised,
    weighed,
)


class _Smoothed(NamedTuple):
    """A state, given each mode and all the data."""

    mean: Array
    within: Array
    between: Array
    unknown: Array  # one for each coordinate that is still diffuse, else zero


class Row(NamedTuple):
    mean: Vector
    cov: Matrix
    lag: Matrix
    probability: Vector


def _unknown(belief: Belief) -> Array:
    if belief.diffuse is None:
        return xp.zeros_like(belief.mean)
    return (belief.diffuse != 0).any(1).astype(belief.mean.dtype)


def _step_back(
    angles: tuple[int, ...], model: Any, start: Belief, later: _Smoothed
) -> tuple[_Smoothed, Matrix]:
    """One mode's step, and its covariance with the later state."""
    move = model._transition(start)
    given, gain = narrow(start, move.F, move.Q, xp.ones(len(move.Q), bool), move.Q_root)
    K, unknown = mm(gain.state.T, gain.unmix), _unknown(given)
    if start.diffuse is not None:
        sources = xp.diag(later.unknown)
        unknown = xp.maximum(unknown, _unknown(given._replace(diffuse=map_diffuse(K, sources))))
    mean = start.mean + mv(K, wrap(later.mean - move.mean, angles))
    within = given.finite_cov + sandwich(K, later.within)
    lag = mm(later.within + later.between, K.T)
    return _Smoothed(mean, within, sandwich(K, later.between), unknown), lag


def _by_origin(
    filtered: Belief, start: Belief, gaps: Array, origins: Matrix, back: _Smoothed
) -> tuple[_Smoothed, Matrix]:
    """The state for each pair of a mode and its successor, and the pair's log-likelihood.

    In coordinates that make the mixed belief standard, let the smoothed one be N(a, S). The
    likelihood is their ratio. A belief N(a + δ, C) meets it through M = S + (I - S) C.
    """
    identity, count = eye(len(start.mean), back.within), len(origins)
    everything = xp.ones(start.mean.shape, bool)
    gain = narrow(start._replace(diffuse=None), identity, 0 * identity, everything)[1]
    live, std = gain.precision > 0, xp.sqrt(gain.variance)
    whiten = xp.where(live[:, None], gain.unmix / std[:, None], 0)
    colour, dead = adjoint(gain.state) * std[None], xp.where(live[None], 0, identity)
    a, S = mv(whiten, back.mean - start.mean), sandwich(whiten, back.within) + dead

    paired = lambda x: xp.broadcast_to(x[..., None, :], (*x.shape[:-1], count, count))
    a, S, whiten, colour, dead, identity = map(paired, (a, S, whiten, colour, dead, identity))
    reached = origins > 0
    C = sandwich(whiten, paired(filtered.finite_cov).swapaxes(-1, -2)) + dead
    C = xp.where(reached[None, None], C, identity)
    delta = xp.where(reached[None], mv(whiten, gaps), 0) - a
    # This keeps M regular where both beliefs are certain of the same thing.
    S = S + eps(S) ** 2 * identity
    inverse, volume = inverse_and_volume(S + mm(identity - S, C))
    kept, gained, V = mm(inverse, S), mm(inverse, identity - S), mm(C, inverse)
    cov = symmetric(mm(C, kept))
    log_likelihood = (delta * (mv(kept, a) - mv(gained, delta) / 2) + a * mv(cov, a) / 2).sum(0)
    log_likelihood = log_likelihood + ((a * a).sum(0) - volume) / 2
    pairs = _Smoothed(
        paired(back.mean) + mv(colour, mv(adjoint(kept), delta) + mv(cov, a)),
        sandwich(colour, cov),
        sandwich(mm(colour, mm(V, whiten)), paired(back.between)),
        paired(back.unknown),
    )
    return pairs, log_likelihood


def _step(
    modes: Modes, carry: tuple[_Smoothed, Vector], row: tuple[Mixture, Rows]
) -> tuple[tuple[_Smoothed, Vector], Row]:
    (later, following), (filtered, fields) = carry, row
    origins = jumped(modes.transition, filtered.log_probability)[0]
    start, gaps = mixed(filtered.beliefs, origins)
    step_back = lambda *x: _step_back(modes.bank.angles, *x)
    back, lag = modes.bank.at(fields).map(step_back, start, later)

    pairs, evidence = _by_origin(filtered.beliefs, start, gaps, origins, back)
    apart = is_diffuse(filtered.beliefs)
    logs, totals = normalised(logarithms(origins) + xp.where(apart, 0, evidence))
    # Each total would be one if the mixed belief were Gaussian. Weighing the later modes by them
    # drops a future that only the merging made possible, which would otherwise run away.
    following = xp.exp(weighed(logarithms(following), totals)[0])
    joint = xp.exp(logs) * following[None]
    probability = joint.sum(1)
    shares, by_next = (joint / or_one(probability)[:, None]).T, lambda x: x.swapaxes(-1, -2)
    mean, between = collapsed(by_next(pairs.mean), by_next(pairs.between), shares)
    within = (by_next(pairs.within) * shares[None, None]).sum(2)
    now = _Smoothed(mean, within, between, 0 * back.unknown)
    # A mode that cannot have been keeps the filter's belief, and one that was not mixed its own.
    beliefs = filtered.beliefs
    unused = _Smoothed(beliefs.mean, beliefs.finite_cov, 0 * between, now.unknown)
    possible = lambda x: probability.reshape(*(1,) * (x.ndim - 1), -1) > 0
    choose = lambda own, new, old: xp.where(apart, own, xp.where(possible(new), new, old))
    now = jax.tree.map(choose, back, now, unused)

    weights = xp.where(apart, following, probability)
    mean, cov = collapsed(now.mean, symmetric(now.within + now.between), weights)
    unknown = (now.unknown * weights[None]).sum(1) > 0
    centred = lambda x: x - (x * following[None]).sum(1, keepdims=True)
    lag = (lag + centred(later.mean)[:, None] * centred(back.mean)[None]) * following[None, None]
    cov = xp.where(unknown[:, None] & unknown[None], xp.inf, cov)
    return (now, probability), Row(mean, cov, lag.sum(2), probability)


def _both_ways(form: Form, parts: tuple[Modes, Array]) -> tuple[Flag, Record, Row]:
    modes, y = parts
    tally, found = scan_modes(
        modes, y, ("terms", "whole", "before", "after", "spread", "noise"), form
    )
    beliefs, logs = tally.state
    cov = beliefs.finite_cov
    last = _Smoothed(beliefs.mean, cov, xp.zeros_like(cov), _unknown(beliefs)), xp.exp(logs)
    bank, rows = modes.bank.over_time(len(y))
    given, steps = modes._replace(bank=bank), (found.whole, rows)
    smoothed = scans.scan(
        _step, given, last, steps, reverse=True, backward=scans.Reverse.RECOMPUTE
    )[1]
    return tally.valid, found._replace(whole=None), smoothed


def run_both_ways(modes: Modes, y: Array) -> tuple[Flag, Record, Row]:
    """Whether all the noise was valid, what the filter reports, and each step given all data."""
    fast, smooth = (functools.partial(_both_ways, form) for form in (Form.ROOT, Form.BOTH))
    return in_lanes(with_derivative(fast, smooth), (modes, y), modes.task(y).width)
