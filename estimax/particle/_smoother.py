"""The particle smoother: backward sampling by Metropolis steps, at a cost that is linear in the
particles (Bunch and Godsill, 2013; Dau and Chopin, 2023)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from estimax._jax import scans
from estimax._jax.derivatives import pin
from estimax._jax.lanes import SAMPLING, divisible
from estimax._jax.namespace import xp
from estimax._jax.programs import staged
from estimax._types import Data, Integer, Key, Matrix, Vector
from estimax.kalman._kinds.base import Dynamic
from estimax.kalman._labels import labelled
from estimax.particle._filter import accept
from estimax.particle._forward import Cloud, each, keys_of, moments, run, systematic
from estimax.particle._kernels import Kernel, kernel_of
from estimax.particle._results import Smoothed, verdict
from estimax.results._precision import precisely
from estimax.results._result import void_unless

_PROPOSALS = 4  # for each trajectory and step. One stops them merging; a few suit a narrow move.


@labelled
@precisely
def smooth(model: Dynamic, y: Data, *, key: Key, particles: int = 1000) -> Smoothed:
    """The distribution of each state given all the observations. Arguments are as in `filter`.

    It stores every step's particles. If the transition has no density, as with a singular Q, the
    trajectories can only follow their ancestors, and `ess` falls towards the start of the record.

    >>> walk = ex.StateSpace(F=1, H=1, Q=1, R=1, m0=0, P0=1)
    >>> result = ex.particle.smooth(walk, [0, 5 / 2], key=jax.random.key(0), particles=10_000)
    >>> print(result.mean.round(1).ravel())
    [0.5 1.5]
    """
    return _smooth(*accept(model, y, key, particles))


class _Paths(NamedTuple):
    """Where each trajectory is, one step later."""

    points: Matrix
    chosen: Array  # their numbers among that step's particles
    lineage: Array  # the same, had they followed their ancestors


def _step(
    given: tuple[Kernel, Key, Vector], later: _Paths, row: tuple[Integer, Cloud, Array, Any]
) -> tuple[_Paths, Any]:
    (constant, key, weights), (t, cloud, parents, fields) = given, row
    kernel, (points, logs) = lax.stop_gradient((constant.at(fields), cloud))
    keys, count = keys_of(key, t), len(logs)
    bits = jax.random.bits(keys.smoothing, (2, _PROPOSALS, count), jnp.uint32)
    proposals = systematic(keys.smoothing, jnp.exp(logs))[(bits[0] % count).astype(jnp.int32)]
    levels = jnp.log(((bits[1] >> 8) + 1).astype(logs.dtype) / 2**24)
    density = lambda chosen: each(kernel.move_density, points[:, chosen], later.points)

    def propose(now: tuple[Array, Vector], row: tuple[Array, Vector]) -> tuple[Any, None]:
        other = row[0], density(row[0])
        taken = row[1] < other[1] - now[1]  # never, if there is no density
        return (jnp.where(taken, other[0], now[0]), jnp.where(taken, other[1], now[1])), None

    start = parents[later.chosen]
    with jax.disable_jit(False):
        chosen = lax.scan(propose, (start, density(start)), (proposals, levels))[0][0]
    paths, still = (
        _Paths(points[:, chosen], chosen, parents[later.lineage]),
        lax.stop_gradient(weights),
    )
    # Accepting has no derivative, but the ancestors estimate the same moments, and do.
    smooth = moments(kernel, cloud.points[:, paths.lineage], weights)
    found = jax.tree.map(pin, smooth, moments(kernel, paths.points, still))
    shares = jnp.zeros_like(still).at[chosen].add(still)
    return paths, (found, 1 / (shares * shares).sum())


@staged
@divisible(SAMPLING)
def _smooth(model: Dynamic, y: Array, key: Key, count: int) -> Smoothed:
    kernel, y, status = kernel_of(model, y)
    found = run(kernel, y, key, count, ("log_likelihood", "ess", "cloud", "parents"))
    constant, fields = kernel.over_time(len(y))
    weights, everyone = xp.exp(found.last.log_weights), xp.arange(count, dtype=xp.int32)
    rows = xp.arange(len(y), dtype=xp.int32), found.rows.cloud, found.rows.parents, fields
    last = _Paths(xp.stop_gradient(found.last.points), everyone, everyone)
    given = constant, key, weights / weights.sum()
    (mean, cov, modes), ess = scans.scan(
        _step, given, last, rows, reverse=True, backward=scans.Reverse.RECOMPUTE
    )[1]
    total = found.rows.log_likelihood.sum()
    judged = verdict(status, kernel, y, found, mean, cov, ess)
    return Smoothed(
        judged, *void_unless(status == 0, (kernel.space.unpack(mean), cov, ess, total, modes))
    )
