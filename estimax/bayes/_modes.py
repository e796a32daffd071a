"""Find where the posterior's mass is."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from estimax._checks.arrays import all_finite
from estimax._jax import loops
from estimax._jax.namespace import by_driver, is_certain, sized, xp
from estimax._linalg.information import Information
from estimax._linalg.small import einsum, eps, gram, log_sum, or_one
from estimax._types import Flag, Mask, Matrix, Scalar, Vector
from estimax.bayes import _scouting
from estimax.bayes._scouting import Peaks, Scan
from estimax.bayes._target import Depth, Target
from estimax.fit._newton import Settings, minimise
from estimax.params._layout import Layout
from estimax.params._wrappers import Bounded

_CLIMBERS = 12  # from the best peaks; with several parameters, as many again from the scouts
_KEPT = 8  # modes, in a program
_MOST_CLIMBS = 2048  # on the host
_MOST_SWEEPS, _BASES = 5, 4  # of the grids over rough axes, and the grids in each
_NEGLIGIBLE = 1e-9  # a mode's influence
_LEFT_OVER = 1e-4  # the influence of peaks that are not worth climbing
_WIDER = 3.0  # how much more log-volume a peak that was not climbed may have than the best
# Nodes that are this near the top of a peak, on both sides, are at most 6 standard deviations
# apart. The two halves of a quadrature then disagree about it, unless they have it right.
_FLANK = 4.5
_SAME = 4.0  # the squared distance, in standard deviations, within which two summits are one


class Crowd(NamedTuple):
    """The peaks that a program has no room to keep as modes."""

    peaks: Peaks
    influence: Vector

    @property
    def matters(self) -> Flag:
        return self.influence.sum() > _LEFT_OVER

    def spread(self) -> tuple[Vector, Vector]:
        """The mean and the standard deviation of where the peaks that count are."""
        counts = (self.influence > _LEFT_OVER / len(self.influence))[:, None]
        average = lambda x: xp.where(counts, x, 0).sum(0) / or_one(counts.sum().astype(x.dtype))
        centre = average(self.peaks.points)
        return centre, xp.sqrt(average((self.peaks.points - centre[None]) ** 2))

    def unseen(self, nodes: Vector, heights: Vector) -> Scalar:
        """Of one parameter, the influence of the peaks that fall between these ascending nodes."""
        after = xp.searchsorted(nodes, self.peaks.points[:, 0])
        edged = xp.pad(heights, 1, constant_values=-xp.inf)
        seen = xp.minimum(edged[after], edged[after + 1]) > self.peaks.hope - _FLANK
        return xp.where(seen, 0, self.influence).sum()


class Modes(NamedTuple):
    """Modes in w, the one with most mass first."""

    centre: Matrix  # (K, p)
    cov: Array  # (K, p, p): Laplace's, or a diagonal of widths where there is no curvature
    sharpness: Matrix  # (K, p): far below one where the density ends in a cliff along that axis
    log_mass: Vector
    real: Mask  # false for repeats and for negligible ones
    missed: Scalar  # the influence of all others; infinite if the search was out of reach
    crowd: Crowd | None  # those others, in a program with one parameter


class _Summits(NamedTuple):
    """Where some climbs ended."""

    centre: Matrix
    cov: Array
    sharpness: Matrix
    log_mass: Vector
    precision: Array
    height: Vector

    def distances(self, points: Matrix) -> Matrix:
        """Squared, from each summit in its own metric."""
        gaps = points[None] - self.centre[:, None]
        return (einsum("kni,kij->knj", gaps, self.precision) * gaps).sum(-1)

    def distinct(self) -> "_Summits":
        """By height, so that a climb which stopped short yields to the mode beside it."""
        rank = xp.argsort(xp.argsort(-xp.where(self.log_mass > -xp.inf, self.height, -xp.inf)))
        repeat = ((self.distances(self.centre) < _SAME) & (rank[:, None] < rank[None])).any(0)
        return self._replace(log_mass=xp.where(repeat, -xp.inf, self.log_mass))

    def influence(self, points: Matrix, log_mass: Vector) -> Vector:
        """The share that such masses have in the whole, or if greater in one of its variances."""
        total = log_sum(self.log_mass)
        shares = xp.exp(self.log_mass - total)[:, None]
        mean = xp.where(shares > 0, shares * self.centre, 0).sum(0)[None]
        squares = (self.centre - mean) ** 2 + xp.diagonal(self.cov, 0, 1, 2)
        variance = xp.where(shares > 0, shares * squares, 0).sum(0)[None]
        leverage = xp.log1p(((points - mean) ** 2 / variance).max(1))
        return xp.where(log_mass > -xp.inf, xp.exp(log_mass - total + leverage), 0)

    def promise(self, peaks: Peaks) -> Vector:
        """The influence that peaks may prove to have."""
        best = xp.argmax(self.log_mass)
        volume = self.log_mass[best] - self.height[best] + _WIDER
        return self.influence(peaks.points, peaks.hope + volume)


def _widths(target: Target, centres: Matrix, guesses: Matrix) -> Array:
    """(K, 2, p): how far each coordinate can move down, and up, before the density falls by e."""
    identity = xp.eye(centres.shape[1], dtype=centres.dtype)
    axes = xp.stack([-identity, identity])[None] * guesses[:, None, None]
    peaks = target.survey(centres)[:, None, None]

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        high = target.survey(centres[:, None, None] + axes * xp.exp(middle)[..., None]) > peaks - 1
        return xp.where(high, middle, bracket[0]), xp.where(high, bracket[1], middle)

    span = xp.full(axes.shape[:3], 40, centres.dtype)
    return xp.exp(loops.fori_loop(0, 9, halve, (-span, span))[0]) * guesses[:, None]


def _climb(target: Target, starts: Matrix) -> _Summits:
    def climb(start: Vector) -> tuple[Array, ...]:
        settings = Settings(target.problem.data.size, max_steps=100)
        end = minimise(Depth(Layout.around(start), target, True), start, settings)
        hessian = xp.where(all_finite(end.hessian), end.hessian, 0)
        inverse = Information(hessian, factored=False).invert()
        return (
            end.search.u,
            -end.value,
            hessian,
            gram(inverse.root),
            inverse.singular,
            inverse.log_det,
        )

    centre, height, hessian, cov, singular, log_det = loops.each(climb, starts)
    guess = xp.rsqrt(or_one(xp.diagonal(hessian, 0, 1, 2)))
    widths = _widths(target, centre, guess)
    wide, narrow = widths.max(1), widths.min(1)
    # Curvature describes the mode only if the density falls about as it predicts.
    fits = ~singular & ((wide < 30 * guess) & (wide > guess / 5)).all(1)
    identity = xp.eye(centre.shape[1], dtype=centre.dtype)[None]
    unless_unfit = lambda matrix, diagonal: xp.where(
        fits[:, None, None], matrix, identity * diagonal[:, None]
    )
    log_mass = height + xp.where(fits, -log_det / 2, xp.log(wide).sum(1))
    return _Summits(
        centre,
        unless_unfit(cov, wide**2 / 2),
        xp.where(narrow < wide / 30, xp.maximum(narrow / wide, eps(wide) ** 0.5), 1),
        xp.where(xp.isfinite(log_mass), log_mass, -xp.inf),
        unless_unfit(hessian, 2 / wide**2),
        height,
    )


def _rows(tree: Any, index: Array) -> Any:
    return jax.tree.map(lambda x: x[index], tree)


def _exhaust(
    target: Target, summits: _Summits, peaks: Peaks, forced: bool, enough: Any = np.inf
) -> tuple[_Summits, Peaks]:
    """On the host, climb peaks while they matter, and give those that are left.

    If `forced`, their heights are no guide, and it goes on until a round finds nothing new.
    It stops at a summit above `enough`.
    """
    for _ in range(_MOST_CLIMBS // _CLIMBERS):
        promise = summits.promise(peaks)
        wanted = (forced or promise.sum() > _LEFT_OVER) and summits.height.max() <= enough
        if not len(promise) or not wanted:
            break
        order = xp.argsort(-peaks.hope if forced else -promise)
        starts, peaks = peaks.points[order[:_CLIMBERS]], _rows(peaks, order[_CLIMBERS:])
        starts = starts[~(summits.distances(starts) < _SAME).any(0)]
        if not len(starts):
            continue
        join = lambda old, new: xp.concatenate([old, new])
        summits = jax.tree.map(join, summits, _climb(target, starts)).distinct()
        new = _rows(summits, xp.arange(-len(starts), 0))
        forced &= summits.influence(new.centre, new.log_mass).sum() > _LEFT_OVER
        summits = _rows(summits, xp.flatnonzero(summits.log_mass > -np.inf))
    return summits, peaks


def _sweep(target: Target, summits: _Summits, scan: Scan, others: Matrix) -> tuple[_Summits, Scan]:
    """On the host, scan the rough axes together, until that leads to no higher summit."""
    for _ in range(_MOST_SWEEPS):
        top, best = summits.height.max(), summits.centre[xp.argsort(-summits.log_mass)[:_BASES]]
        peaks = _scouting.scan_grids(target, scan.rough, xp.concatenate([best, others]))
        if peaks is None:
            break
        summits, peaks = _exhaust(target, summits, peaks, True, top + 1)
        if summits.height.max() <= top + 1:
            return summits, scan._replace(peaks=peaks)
        others = others[:0]
    return summits, scan._replace(fine=xp.array(False))


def find_modes(target: Target, nodes: int) -> Modes:
    """Climb from the peaks on lines of this many `nodes` at first, and from points of the prior."""
    target, several = xp.stop_gradient(target), len(target.range.low) > 1
    scouts = _scouting.scouts(target)
    base, others = scouts[0], scouts[:0]
    if several:
        heights = target.survey(scouts)
        best = xp.argsort(-heights)[: _CLIMBERS // 2]
        # The scouts are in no order, so the first feasible ones are a fair sample.
        fair = xp.argsort(heights == -xp.inf, stable=True)[: _CLIMBERS // 2]
        # The first is the origin, where an amplitude of zero may hide every other parameter.
        base, others = scouts[1 + xp.argmax(heights[1:])], scouts[xp.concatenate([best, fair])]
    scan = _scouting.scan_lines(target, scouts, base, nodes)
    order = xp.argsort(-scan.peaks.hope)
    first, left = _rows(scan.peaks, order[:_CLIMBERS]), _rows(scan.peaks, order[_CLIMBERS:])
    starts = xp.where(first.hope[:, None] > -xp.inf, first.points, first.points[:1])
    starts = xp.concatenate([starts, others]) if len(starts) + len(others) else base[None]
    summits = _climb(target, starts).distinct()
    if is_certain(lambda: summits.log_mass.max() > -np.inf and scan.fine):
        if several and not scan.rough:  # the summit may show what the scout did not
            top = summits.centre[np.argmax(summits.log_mass)]
            scan = _scouting.scan_lines(target, scouts, top, nodes)
            left = _scouting.joined([left, scan.peaks])
        if several and scan.rough and scan.fine:
            summits, scan = _sweep(target, summits, scan._replace(peaks=left), others)
            left = scan.peaks
        elif scan.fine:
            summits, left = _exhaust(target, summits, left, False)

    influence = summits.influence(summits.centre, summits.log_mass)
    heaviest = xp.arange(len(influence)) == xp.argmax(summits.log_mass)
    order = xp.argsort(-xp.where(heaviest, xp.inf, influence))
    kept = sized(lambda: max((influence > _NEGLIGIBLE).sum(), 1), _KEPT)
    real = influence[order[:kept]] > _NEGLIGIBLE
    climbed = Peaks(summits.centre, summits.height), influence
    crowd = jax.tree.map(
        lambda *both: xp.concatenate(both),
        Crowd(*_rows(climbed, order[kept:])),
        Crowd(left, summits.promise(left)),
    )
    chosen = _rows(summits, xp.where(real, order[:kept], order[0]))
    missed = xp.where(scan.fine, crowd.influence.sum(), xp.inf)
    return Modes(*chosen[:4], real, missed, None if several else by_driver(None, crowd))  # type: ignore[call-arg]


def most_probable(target: Target, modes: Modes) -> Vector:
    """The MAP estimate, which differs from a mode in w by the change of variable."""
    span = target.range

    def climb(centre: Vector) -> tuple[Vector, Array]:
        start = xp.stop_gradient(span.value(centre))
        layout = Layout.of(Bounded(start, span.low, span.high), "prior")
        end = minimise(Depth(layout, target, False), start, Settings(target.problem.data.size))
        return layout.decode(end.search.u), xp.stop_gradient(end.value)

    def highest(points: Matrix, heights: Vector, count: int) -> Matrix:
        heights -= xp.stop_gradient(span).log_slope(points).sum(1)
        order = xp.argsort(-heights)[:count]
        return xp.where(heights[order, None] > -xp.inf, points[order], modes.centre[:1])

    starts = highest(modes.centre, target.survey(modes.centre), _KEPT // 2)
    if modes.crowd is not None:
        starts = xp.concatenate([starts, highest(*modes.crowd.peaks, _KEPT // 4)])
    peaks, losses = loops.each(climb, starts)
    return peaks[xp.argmin(xp.where(xp.isnan(losses), xp.inf, losses))]


def spreads(modes: Modes) -> Matrix:
    """(K, p) standard deviations."""
    return xp.sqrt(xp.diagonal(modes.cov, 0, 1, 2))
