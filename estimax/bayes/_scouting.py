"""Where to start climbing: the peaks along lines across the prior, scanned as finely as they need.

A likelihood with narrow peaks, as for a frequency or a delay, ripples on the same scale elsewhere.
So a line is fine enough once its slope never reverses at two nodes in a row. The host halves the
steps wherever it does, and then scans a grid over all the axes that proved rough. A program's
arrays cannot grow, so it moves a window along the line, and halves or doubles the window's steps.
"""

import itertools
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from estimax._jax import loops
from estimax._jax.namespace import by_driver, xp
from estimax._linalg.small import eps, or_one
from estimax._types import Flag, Mask, Matrix, Scalar, Vector
from estimax.bayes._target import Heights, Target

_SCOUTS = 512
_KNOTS = 17  # quantiles of the scouts, between which a line's nodes are evenly spaced
_TAIL = 1 / 16  # of the nodes lie beyond the scouts at each end, for as far again as they span
# Lines are refined where the prior's log-density is within the first of these of its top, and
# must be fine where it is within the second. For a Gaussian that is 9 and 6 standard deviations.
_SEARCHED, _VOUCHED = 40.0, 18.0
_LEAST_SWING = 0.01  # in log-likelihood; and as a share of the depth below the line's top:
_LEAST_SHARE = 1e-4
_USUAL_SWING = 0.2  # of the median. Smaller swings come close together on a fine line too.
_NEARBY = 8  # steps on each side of a reversal that are halved with it
_MOST_NODES = 2**21
_OVERLAP = 4  # nodes that two windows share, so that every step is in the interior of one
_SPARSE = 32  # nodes for each reversal, from which twice a window's steps would be fine too
_ROUGH = 7  # reversals on a line, from which its axis is rough
_PER_REVERSAL = 3  # nodes of a grid


class Peaks(NamedTuple):
    """Local maxima among scanned points."""

    points: Matrix
    hope: Vector  # about the most that the log-density reaches nearby; -inf if it is no peak


class Scan(NamedTuple):
    peaks: Peaks
    fine: Flag  # whether no peak can have slipped between the nodes
    rough: dict[int, Vector]  # on the host, nodes that resolve each rough axis


class _Line(NamedTuple):
    peaks: Peaks
    fine: Flag
    turns: Vector  # the nodes at which the slope reverses


def scouts(target: Target) -> Matrix:
    """Points spread like the prior, in no order."""
    span, p = xp.stop_gradient(target.range), len(target.range.low)
    rng = np.random.default_rng(0)
    levels = np.stack([(rng.permutation(_SCOUTS) + 0.5) / _SCOUTS for _ in range(p)], 1)
    thetas = xp.stop_gradient(target.prior).scatter(levels, span.low, span.high)
    return xp.concatenate([xp.zeros_like(thetas[:1]), span.coordinates(thetas[1:])])


def _nodes(target: Target, spread: Matrix, count: int) -> Matrix:
    """(count, p): each coordinate along its line."""
    span, tail = xp.stop_gradient(target.range), int(count * _TAIL)
    knots = xp.sort(spread, 0)[np.linspace(0, len(spread) - 1, _KNOTS).astype(int)]
    # Uneven steps, so that a regular ripple cannot pass for a slow one.
    jitter = np.random.default_rng(0).uniform(0.4, 0.6, count - 2 * tail)
    place = (np.arange(len(jitter)) + jitter) / len(jitter) * (_KNOTS - 1)
    cell, part = place.astype(int), (place % 1).astype(spread.dtype)[:, None]
    ends = span.value(knots)
    middle = span.coordinates(ends[cell] + part * (ends[cell + 1] - ends[cell]))
    beyond = (np.arange(tail) / tail).astype(spread.dtype)[:, None] * (knots[-1:] - knots[:1])
    return xp.concatenate([knots[:1] - beyond[::-1], middle, knots[-1:] + beyond])


def _on_line(base: Vector, axis: Array, nodes: Vector) -> Matrix:
    return xp.where(xp.arange(len(base))[None] == axis, nodes[:, None], base[None])


def _reversals(values: Vector, least: Vector) -> tuple[Mask, Mask]:
    """The nodes at which the slope changes sign, and the steps that have one at each end."""
    rise = xp.diff(values)
    size = xp.abs(rise)
    turns = (xp.sign(rise[1:]) * xp.sign(rise[:-1]) < 0) & (
        xp.maximum(size[1:], size[:-1]) > least[1:-1]
    )
    turns = xp.pad(turns & xp.isfinite(size[1:] + size[:-1]), 1)
    order = xp.argsort(~turns, stable=True)
    pairs = turns[order][1:]
    swings = xp.sort(xp.where(pairs, xp.abs(xp.diff(values[order])), xp.inf))
    usual = _USUAL_SWING * swings[xp.maximum(pairs.sum() - 1, 0) // 2]
    return turns, turns[1:] & turns[:-1] & (size > xp.maximum(least[1:], usual))


def _tops(heights: Heights) -> Vector:
    """The greatest log-likelihood and the greatest log-prior."""
    return xp.where(xp.isfinite(heights.total)[None], xp.stack(heights[:2]), -xp.inf).max(1)


def _texture(heights: Heights, depth: float | Array, tops: Vector) -> tuple[Mask, Mask]:
    """Reversals and coarse steps, where the prior is within `depth` of the whole line's top."""
    known = xp.isfinite(heights.total)
    top = lambda x: xp.where(known, x, -xp.inf).max()
    values, within = heights.likelihood, known & (heights.prior > tops[1] - depth)
    least = _LEAST_SWING + _LEAST_SHARE * (tops[0] - values) + 64 * eps(values) * xp.abs(values)
    turns, coarse = _reversals(xp.where(within, values, xp.nan), least)
    # Without noise, the likelihood of a delay is level away from its peak. Its terms are not.
    step = lambda x: xp.abs(xp.diff(x, append=x[-1:]))
    level = step(values) < _LEAST_SWING * step(heights.ripple)
    least = xp.maximum(least, _LEAST_SWING * (top(heights.ripple) + top(-heights.ripple)))
    more = _reversals(xp.where(within & level, heights.ripple, xp.nan), least)
    return turns | more[0], coarse | more[1]


def _hopes(nodes: Vector, total: Array) -> Array:
    """Along the last axis, the top of the parabola through each peak, with some allowance."""
    edged = lambda x, fill: xp.pad(x, [(0, 0)] * (x.ndim - 1) + [(1, 1)], constant_values=fill)
    gaps = or_one(edged(xp.diff(nodes), 0)).reshape(*(1 for _ in total.shape[1:]), -1)
    rise = xp.diff(edged(total, -xp.inf))
    up, down, before, after = rise[..., :-1], -rise[..., 1:], gaps[..., :-1], gaps[..., 1:]
    bend = (up / before + down / after) / (before + after)
    slope = up / before - bend * before
    gain = slope**2 / (4 * or_one(bend)) + (up + down) / 8
    return xp.where((up >= 0) & (down > 0), total + xp.where(xp.isfinite(gain), gain, 0), -xp.inf)


def _by_halving(target: Target, base: Vector, axis: Array, nodes: Vector) -> _Line:
    """On the host."""
    heights = target.heights(_on_line(base, axis, nodes))
    texture = lambda depth: _texture(heights, depth, _tops(heights))
    while (coarse := texture(_SEARCHED)[1] | texture(_VOUCHED)[1]).any():
        near = np.convolve(coarse, np.ones(2 * _NEARBY + 1), "same") > 0
        steps = np.flatnonzero(near)
        middles = (nodes[steps] + nodes[steps + 1]) / 2
        apart = (nodes[steps] < middles) & (middles < nodes[steps + 1])
        if not apart.all() or len(nodes) + len(steps) > min(_MOST_NODES, target.affordable):
            break
        more = target.heights(_on_line(base, axis, middles))
        insert = lambda old, new: xp.insert(old, steps + 1, new)  # noqa: B023
        nodes, heights = insert(nodes, middles), jax.tree.map(insert, heights, more)
    peaks = Peaks(_on_line(base, axis, nodes), _hopes(nodes, heights.total))
    return _Line(peaks, ~texture(_VOUCHED)[1].any(), nodes[texture(_SEARCHED)[0]])


class _Window(NamedTuple):
    start: Scalar  # in steps of the first line, as is:
    step: Scalar
    spent: Array  # nodes so far
    turns: Array  # reversals so far, not counting those that a finer window will count again
    tops: Vector
    best: tuple[Vector, Vector]  # the places and hopes of the highest peaks so far


def _by_windows(target: Target, base: Vector, axis: Array, first: Vector) -> tuple[Peaks, Flag]:
    """In a program. The first window is the whole line, and most often the only one.

    It keeps as many peaks as a window has nodes. Any others matter less than each of those.
    """
    count, most = len(first), min(_MOST_NODES, target.affordable)
    index = xp.arange(count, dtype=first.dtype)

    def move(window: _Window) -> _Window:
        place = window.start + window.step * index
        nodes = xp.interp(place, index, first)
        heights = target.heights(_on_line(base, axis, nodes))
        heights = heights._replace(prior=xp.where(place <= count - 1, heights.prior, -xp.inf))
        tops = xp.maximum(window.tops, _tops(heights))
        depth = xp.where(window.spent < most // 2, _SEARCHED, _VOUCHED)
        turns, coarse = _texture(heights, depth, tops)
        # Whether a node at the window's edge is a peak is for the next window to say.
        edge = ((index == 0) & (place > 0)) | ((index == count - 1) & (place < count - 1))
        hopes = xp.where(edge | coarse.any(), -xp.inf, _hopes(nodes, heights.total))
        nodes, hopes = map(xp.concatenate, zip(window.best, (nodes, hopes), strict=True))
        highest = xp.argsort(-hopes)[:count]
        onward = xp.where(place[-1] < count - 1, place[-_OVERLAP], count)
        found = turns.sum(dtype=np.int32)
        stride = xp.where(found < count // _SPARSE, xp.minimum(2 * window.step, 1), window.step)
        return _Window(
            xp.where(coarse.any(), window.start, onward),
            xp.where(coarse.any(), window.step / 2, stride),
            window.spent + count,
            window.turns + xp.where(coarse.any() & (found < _ROUGH), 0, found),
            tops,
            (nodes[highest], hopes[highest]),
        )

    # Lines alone can miss a peak that needs other values of the other parameters too.
    enough = lambda window: (len(base) == 1) | (window.turns < _ROUGH)
    going = lambda window: (window.start < count) & (window.spent < most) & enough(window)
    nothing, zero = xp.full_like(first, -xp.inf), xp.int32(0)
    start = _Window(index[0], index[1], zero, zero, nothing[:2], (first, nothing))
    end = loops.while_loop(going, move, start)
    return Peaks(_on_line(base, axis, end.best[0]), end.best[1]), (end.start == count) & enough(end)


def scan_lines(target: Target, spread: Matrix, base: Vector, count: int) -> Scan:
    """Along each axis through `base`, over the range of the scouts' `spread` and beyond."""
    first, axes = _nodes(target, spread, count), xp.arange(len(base))
    return by_driver(_halving_lines, _windowed_lines)(target, base, first, axes)


def _windowed_lines(target: Target, base: Vector, first: Matrix, axes: Array) -> Scan:
    peaks, fine = loops.each(lambda i: _by_windows(target, base, i, first[:, i]), axes)
    return Scan(jax.tree.map(xp.concatenate, peaks), fine.all(), {})


def _halving_lines(target: Target, base: Vector, first: Matrix, axes: Array) -> Scan:
    lines, rough = [_by_halving(target, base, i, first[:, i]) for i in axes], {}
    for axis, line in enumerate(lines):
        if len(at := line.turns) >= _ROUGH:
            places = np.arange(-_PER_REVERSAL, _PER_REVERSAL * len(at) + 1) / _PER_REVERSAL
            ends = np.r_[2 * at[0] - at[1], at, 2 * at[-1] - at[-2]]
            rough[axis] = xp.interp(places, np.arange(-1, len(at) + 1), ends)
    return Scan(joined([x.peaks for x in lines]), xp.all([x.fine for x in lines]), rough)


def joined(several: list[Peaks]) -> Peaks:
    """On the host, the true peaks among all of these."""
    points, hope = map(xp.concatenate, zip(*several, strict=True))
    return Peaks(points[hope > -np.inf], hope[hope > -np.inf])


def scan_grids(target: Target, rough: dict[int, Vector], bases: Matrix) -> Peaks | None:
    """On the host, over all the rough axes, with the others as in each base. None if too many."""
    shape = tuple(map(len, rough.values()))
    size = math.prod(shape)
    if size > min(_MOST_NODES, target.affordable):
        return None
    grid = np.stack(np.meshgrid(*rough.values(), indexing="ij"), -1).reshape(size, -1)
    bases = bases.copy()
    bases[:, list(rough)] = 0
    distinct, found = bases[np.sort(np.unique(bases, return_index=True, axis=0)[1])], []
    for base in itertools.islice(distinct, max(target.affordable // (4 * size), 1)):
        points = xp.tile(base, (size, 1))
        points[:, list(rough)] = grid
        total = target.survey(points).reshape(shape)
        along = lambda axis, nodes: _hopes(nodes, total.swapaxes(axis, -1)).swapaxes(axis, -1)  # noqa: B023
        gains = sum(along(axis, nodes) - total for axis, nodes in enumerate(rough.values()))
        found.append(Peaks(points, (total + gains).ravel()))
    return joined(found)
