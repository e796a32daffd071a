"""The Allan deviation (Allan, 1966; Riley, NIST Special Publication 1065, 2008)."""

import itertools
import math
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from estimax._checks.arrays import as_data, as_duration, expect_shape
from estimax._checks.conversion import to_numpy
from estimax._jax import loops
from estimax._jax.namespace import xp
from estimax._jax.programs import staged
from estimax._jax.trees import cast, common_dtype, is_traced
from estimax._linalg.factor import solve
from estimax._linalg.small import einsum, or_one, safe_sqrt
from estimax._types import Data
from estimax.results._precision import precisely
from estimax.results._result import Result, void_unless
from estimax.results._status import Status, first_failure
from estimax.results._table import Table

_PER_DECADE = 8  # averaging times
_FEWEST_CLUSTERS = 5  # in the record, at the longest of those
_LEAST_PRESENT = 0.5  # the share of a cluster's samples that must not be missing
_FLICKER = 2 * math.log(2) / math.pi  # the variance's floor, over the bias instability squared
_REWEIGHTINGS = 4
# A term is kept if it lowers the weighted misfit by this much. Neighbouring times share their
# data, so it is well above Akaike's 2.
_PRICE = 12.0


class Allan(Result):
    """How a signal's mean over τ seconds varies, and the noise that explains it (IEEE Std 952).

    The variance is fitted as white² / τ + (2 ln 2 / π) instability² + random_walk² τ / 3. A term
    that the record does not show is zero. For data of shape (T,), the channel axes are absent.

    Attributes:
        tau: (J,) seconds.
        deviation: (J, k) in the data's unit; `std` is roughly its standard error.
        white: (k,) the noise density, in that unit times √s: a gyro's angle random walk.
        instability: (k,) the bias instability, in that unit.
        random_walk: (k,) the density of the bias's drift, in that unit over √s.
        fitted: (J, k) the deviation that those three give.
    """

    tau: Float[Array, " J"]
    deviation: Float[Array, "J *k"]
    std: Float[Array, "J *k"]
    white: Float[Array, " *k"]
    instability: Float[Array, " *k"]
    random_walk: Float[Array, " *k"]
    fitted: Float[Array, "J *k"]

    def _table(self) -> Table:
        columns = {name: getattr(self, name) for name in ("white", "instability", "random_walk")}
        channels = range(np.size(self.white) // np.size(self.status))
        return Table(self._rows({"channel": channels}, **columns), {"τ, s": self.tau})


@precisely
def allan_deviation(x: Data, *, dt: Data, tau: Data = None, overlapping: bool = True) -> Allan:
    """σ(τ), where σ² is half the mean square difference between successive means over τ.

    Args:
        x: (T,) or (T, k) evenly spaced readings of a sensor at rest, such as rates. NaN is missing.
        dt: The seconds between them.
        tau: Averaging times, which are rounded to whole samples; they need a known `dt`. By default
            eight to a decade, up to a fifth of the record.
        overlapping: Start a mean at every sample, and not only where the last one ends.

    >>> gyr = 0.1 * np.random.default_rng(0).normal(size=10_000)
    >>> print(f"{ex.inertial.allan_deviation(gyr, dt=0.01).white:.3f}")
    0.010
    """
    x = as_data("x", x)
    if x.ndim not in (1, 2) or len(x) < 2:
        raise ValueError(f"x has shape {x.shape}; expected (T,) or (T, k), with at least two rows.")
    dt = as_duration("dt", dt)
    expect_shape("dt", dt, (), why=", since the samples must be evenly spaced")
    if not is_traced(dt) and not np.asarray(dt) > 0:
        raise ValueError(f"dt must be positive; got {dt}.")
    return _allan(x, dt, _cluster_sizes(len(x), dt, tau), bool(overlapping))


def _cluster_sizes(rows: int, dt: Any, tau: Data) -> Any:
    if tau is None:
        decades = math.log10(max(rows // _FEWEST_CLUSTERS, 1))
        sizes = np.logspace(0, decades, math.ceil(decades * _PER_DECADE) + 1)
        return np.unique(np.round(sizes)).astype(np.int32)
    if is_traced((tau, dt)):
        raise ValueError("tau and dt must be known at trace time, if tau is given.")
    sizes = np.round(to_numpy("tau", tau).ravel() / float(dt))
    if not sizes.size or not ((sizes >= 1) & (sizes <= rows // 2)).all():
        raise ValueError(
            f"tau must lie from dt to half the record, {rows // 2 * dt:g} s; got {tau}."
        )
    return sizes.astype(np.int32)


@staged
def _allan(x: Array, dt: Array, sizes: Array, overlapping: bool) -> Allan:
    x, dt = cast((x, dt), dtype := common_dtype(x))
    valid, shape, rows = ~xp.isinf(x).any() & (dt > 0) & xp.isfinite(dt), x.shape[1:], len(x)
    seen = xp.isfinite(x := x.reshape(rows, -1))
    x = xp.where(seen, x, 0)
    # Sums lose no digits to an offset, and squares stay in range, in any unit.
    x = xp.where(seen, x - (x.sum(0) / or_one(seen.sum(0).astype(dtype)))[None], 0)
    unit = or_one(xp.stop_gradient(xp.abs(x).max(0)))
    running = lambda v: xp.concatenate([0 * v[:1], xp.cumsum(v, 0)])
    sums, counts = running(x / unit[None]), running(seen.astype(np.int32))
    starts = xp.arange(rows + 1, dtype=np.int32)

    def at(size: Array) -> tuple[Array, Array]:
        ahead = lambda v: xp.roll(v, -size, 0)
        present = (ahead(counts) - counts).astype(dtype)
        mean, full = (
            (ahead(sums) - sums) / or_one(present),
            present >= _LEAST_PRESENT * size.astype(dtype),
        )
        placed = (starts + 2 * size <= rows) & ((starts % size == 0) | overlapping)
        paired = full & ahead(full) & placed[:, None]
        pairs = paired.sum(0).astype(dtype)
        square = xp.where(paired, ahead(mean) - mean, 0) ** 2
        return square.sum(0) / (2 * or_one(pairs)), pairs / (
            size.astype(dtype) if overlapping else 1
        )

    variance, apart = loops.in_turn(at, sizes)
    lengths, freedom = sizes.astype(dtype), xp.where(apart > 0, xp.maximum(apart, 1), 0)
    shapes = xp.stack([1 / lengths, xp.full_like(lengths, _FLICKER), lengths / 3], 1)
    terms = loops.each(lambda pair: _fit(shapes, *pair), xp.stack([variance.T, freedom.T], 1))
    deviation = xp.where(freedom > 0, safe_sqrt(variance) * unit[None], xp.nan)
    white, instability, walk = (safe_sqrt(terms) * unit[:, None]).T
    fields = (
        deviation,
        deviation * xp.rsqrt(2 * or_one(freedom)),
        white * xp.sqrt(dt),
        instability,
        walk * xp.rsqrt(dt),
        safe_sqrt(einsum("ja,ka->jk", shapes, terms)) * unit[None],
    )
    heard = (freedom > 0).any(0)
    fields = (xp.where(heard[(None,) * (v.ndim - 1)], v, xp.nan) for v in fields)  # type: ignore[assignment]
    status = first_failure((~valid, Status.INVALID_INPUT), (~heard.all(), Status.NO_DATA))
    found = void_unless(valid, [v.reshape(v.shape[:-1] + shape) for v in fields])
    return Allan(status, lengths * dt, *found)


def _fit(shapes: Array, variance: Array, freedom: Array) -> Array:
    """The three squared densities, per sample: weighted least squares on each set of terms, of
    which the best with no negative one is kept."""
    subsets = xp.asarray(list(itertools.product((False, True), repeat=3))[1:])
    usable = (freedom > 0) & (variance > 0)

    def refit(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        weight = xp.where(usable, xp.sqrt(freedom / 2) / or_one(state[0]), 0)
        design, target = shapes * weight[:, None], variance * weight
        scale = or_one(xp.stop_gradient(design.max(0)))

        def with_terms(kept: Array) -> tuple[Array, Array]:
            kept = kept & (kept.sum() <= usable.sum())
            columns = xp.where(kept[None], design / scale[None], 0)
            normal = einsum("ja,jb->ab", columns, columns) + xp.diag((~kept).astype(target.dtype))
            terms = solve(normal, einsum("ja,j->a", columns, target)[:, None])[:, 0]
            misfit = ((einsum("ja,a->j", columns, terms) - target) ** 2).sum()
            cost = misfit + _PRICE * kept.sum().astype(misfit.dtype)
            return terms / scale, xp.where((terms >= 0).all() & kept.any(), cost, xp.inf)

        terms, costs = loops.each(with_terms, subsets)
        best = terms[xp.argmin(costs)]
        return (einsum("ja,a->j", shapes, best), best), None

    return loops.repeat(refit, (variance, xp.zeros(3, variance.dtype)), _REWEIGHTINGS)[0][1]
