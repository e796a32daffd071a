"""Deterministic integration of a posterior with up to three parameters.

The trapezoid rule converges exponentially for a smooth integrand that vanishes at both ends.
Each axis is spaced evenly in Σ asinh((z - mode) / width), which crowds nodes around every mode
and strides geometrically through the tails. There is one grid for each parameter's marginal: that
parameter is its first axis, and the other axes are sheared to follow the correlations.

One mode's nodes have a closed form, and a program compiles the rest only if it needs them. It keeps
few modes. Where a crowd of lesser peaks matters too, a term in tanh spreads a finer grid over it.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from estimax._jax import loops
from estimax._jax.fallback import rarely
from estimax._jax.namespace import is_certain, xp
from estimax._jax.padding import pad
from estimax._linalg.factor import cholesky, solve_lower
from estimax._linalg.small import diagonal, einsum, eps, log_sum, matmul, or_one, shares_of
from estimax._types import Matrix, Vector
from estimax.bayes._marginals import Integral, Marginal, from_masses
from estimax.bayes._modes import Modes, spreads
from estimax.bayes._target import Target, log_reach

_REACH = 1e9  # in widths of a mode
_FAR = 1e7
_TAIL_SHARE = 2e-3  # an integral with more than this share past _FAR is taken to diverge
_TABLE, _FEWEST_ROWS, _FINER = 2048, 16, 4  # rows in all; for each mode; and near it
_VARIANCE_WEIGHT = 0.1  # of a variance's relative error, beside that of the evidence
# A tone in N samples has about N peaks, each of which needs ten nodes or more.
_ROOM_PER_DATUM, _MOST_ROOM = 32, 2**15
_CROWD_GAIN = 60  # for each mode, whose asinh spans about 20: the crowd gets six nodes in seven
_CROWD_WIDTH = 1.5  # in its standard deviations: an even crowd's edges get a third of the density
_TOLERANCES = (1e-3, 3e-3, 1e-2)  # by the number of parameters


def default_points(parameters: int, data_size: int) -> int:
    """Nodes along each axis. Large data sets cost more, and give simpler posteriors."""
    return ((2048, 128, 48) if data_size < 10_000 else (512, 48, 32))[parameters - 1]


def room_for_a_crowd(data_size: int) -> int:
    """The nodes that a program's grid of one parameter may use."""
    return max(min(_ROOM_PER_DATUM * data_size, _MOST_ROOM), default_points(1, data_size))


class _Band(NamedTuple):
    """The term gain × tanh((z - centre) / width)."""

    centre: Array
    width: Array
    gain: Array


class _Axis(NamedTuple):
    centres: Vector
    widths: Vector
    real: Array
    band: _Band | None

    def stretch(self, z: Array) -> tuple[Array, Array]:
        """The evenly spaced coordinate t at each z, and dt/dz."""
        gaps = (z[:, None] - self.centres[None]) / self.widths[None]
        slopes = 1 / (self.widths[None] * xp.hypot(1, gaps))
        t, slope = (xp.where(self.real[None], x, 0).sum(1) for x in (xp.arcsinh(gaps), slopes))
        if self.band is None:
            return t, slope
        centre, width, gain = self.band
        rise = xp.tanh((z - centre) / width)
        return t + gain * rise, slope + gain / width * (1 - rise**2)

    def nodes(self, ends: Vector, count: int) -> tuple[Vector, Vector]:
        """z at even steps of t between the ends, and dz for each step."""
        first, last = self.stretch(ends)[0]
        t, step = xp.linspace(first, last, count), (last - first) / (count - 1)
        if len(self.centres) == 1 and self.band is None:
            return self.centres + self.widths * xp.sinh(t), step * self.widths * xp.cosh(t)

        # Newton's method, from a table that reaches the ends from each mode.
        centres, widths = self.centres, self.widths
        if self.band is not None:
            centres = xp.append(centres, self.band.centre)
            widths = xp.append(widths, self.band.width)
        spans = xp.arcsinh((ends[None] - centres[:, None]) / widths[:, None])
        rows = max(_TABLE // len(centres), _FEWEST_ROWS)
        steps = xp.linspace(spans[:, 0], spans[:, 1], rows, axis=1)
        steps = xp.concatenate([steps, xp.clip(steps / _FINER, spans[:, :1], spans[:, 1:])], 1)
        table = xp.sort((centres[:, None] + widths[:, None] * xp.sinh(steps)).ravel())

        def newton(_: int, z: Vector) -> Vector:
            reached, slope = self.stretch(z)
            return xp.clip(z + (t - reached) / slope, ends[0], ends[1])

        z = loops.fori_loop(0, 4, newton, xp.interp(t, self.stretch(table)[0], table))
        return z, step / self.stretch(z)[1]


def _along(x: Array, axis: int, reduce: Any) -> Vector:
    return reduce(xp.moveaxis(x, axis, 0).reshape(x.shape[axis], -1), axis=1)


def _one_grid(target: Target, modes: Modes, order: Array, count: int) -> tuple[Any, ...]:
    """Integrate with the coordinates in this order. Then w[order] = origin + shear z."""
    p, back = len(order), xp.argsort(order)
    covs = modes.cov[:, order][:, :, order]
    origin, shear = modes.centre[0], cholesky(covs[0])
    centres = solve_lower(shear, (modes.centre - origin[None])[:, order].T)
    unshear = solve_lower(shear, xp.eye(p, dtype=shear.dtype))
    widths = xp.sqrt(einsum("ij,kjl,il->ik", unshear, covs, unshear))
    near = xp.stack([(centres - 3 * widths).min(1), (centres + 3 * widths).max(1)], 1)
    crowd, band = modes.crowd, None
    if crowd is not None:
        centre, width = crowd.spread()
        gain = xp.where(width > 0, _CROWD_GAIN * modes.real.sum(), 0)
        band = _Band(
            (centre - origin) / shear[0],
            _CROWD_WIDTH * or_one(width) / shear[0],
            gain.astype(width.dtype),
        )
    real = xp.broadcast_to(modes.real, centres.shape)
    axes = _Axis(centres, widths * modes.sharpness[:, order].T, real, band)
    reach = xp.where(target.range.bounded, log_reach(origin), _REACH * spreads(modes).max(0))
    reach += xp.abs(modes.centre - origin[None]).max(0)
    limit = reach[order] / diagonal(shear)
    anchor = xp.stop_gradient(target.range.value(origin))
    scale = xp.stop_gradient(
        or_one(xp.abs(target.range.value(origin + spreads(modes)[0]) - anchor))
    )

    def lay(ends: Matrix, count: int) -> tuple[Array, ...]:
        """Nodes by axis, their steps, the points, their log masses, and their offsets in θ."""
        z, dz = loops.each(lambda i: loops.read(axes, i).nodes(ends[i], count), xp.arange(p))
        mesh = lambda x: xp.stack(xp.meshgrid(*x, indexing="ij"), -1)
        shifts = matmul(mesh(z), shear.T)[..., back].reshape(-1, p)
        inside = (xp.abs(shifts) <= 1.001 * reach[None]).all(1)
        points = origin[None] + xp.clip(shifts, -reach[None], reach[None])
        volume = xp.log(mesh(dz)).sum(-1).ravel() + xp.log(diagonal(shear)).sum()
        offsets = (target.range.value(points) - anchor[None]) / scale[None]
        offsets = xp.stop_gradient(xp.nan_to_num(offsets, posinf=0, neginf=0))
        return z, dz, points, xp.where(inside, volume, -xp.inf), offsets

    def trim(_: int, ends: Matrix) -> Matrix:
        """Cut each axis to where the mass, or the second moment, is above rounding."""
        z, _dz, points, volume, offsets = lay(ends, count // 2)
        mass = target.survey(points) + volume
        moment = mass + xp.log1p((offsets**2).sum(1))
        floor = float(np.log(eps(mass))) * 0.85
        keep = (mass > mass.max() + floor) | (moment > moment.max() + floor)
        keep = xp.stack([_along(keep.reshape((count // 2,) * p), i, xp.any) for i in range(p)])
        first, last = xp.argmax(keep, 1) - 1, count // 2 - xp.argmax(keep[:, ::-1], 1)
        cut = xp.take_along_axis(z, xp.clip(xp.stack([first, last], 1), 0, count // 2 - 1), 1)
        return xp.clip(
            xp.where(xp.array([[True, False]]), xp.minimum(cut, near), xp.maximum(cut, near)),
            -limit[:, None],
            limit[:, None],
        )

    ends = loops.fori_loop(0, 2, trim, xp.stack([-limit, limit], 1))
    z, dz, points, volume, offsets = lay(ends, count)
    heights = xp.where(volume > -xp.inf, target.survey(points), -xp.inf)
    mass = target.differentiable(points, heights) + volume
    log_evidence = log_sum(mass)
    weights = xp.exp(mass - log_evidence)
    masses = _along(weights.reshape((count,) * p), 0, xp.sum)
    marginal = from_masses(origin[order[0]] + shear[0, 0] * z[0], shear[0, 0] * dz[0], masses)

    still = xp.stop_gradient(weights)
    beyond = xp.where(target.range.bounded, 0.8, _FAR / _REACH) * reach
    far = (xp.abs(points - origin[None]) > beyond[None]).any(1)
    log_sizes = xp.log(xp.maximum(xp.abs(offsets), eps(offsets)))
    shares = [shares_of(xp.stop_gradient(mass)[:, None] + k * log_sizes) for k in range(3)]
    diverges = xp.stack([xp.where(far[:, None], share, 0).sum(0) > _TAIL_SHARE for share in shares])
    # Every other node is a rule of its own. Its disagreement bounds the error of the finer one.
    even = (np.indices((count,) * p) % 2 == 0).all(0).ravel()
    squares = xp.where(still[:, None] > 0, (offsets - matmul(still, offsets)[None]) ** 2, 0)
    second = _VARIANCE_WEIGHT * squares / or_one(matmul(still, squares))[None]
    second = xp.where(diverges[2].any(), 0, second)
    tame = xp.concatenate([xp.ones_like(still)[:, None], xp.arcsinh(offsets), second], 1)
    error = xp.abs(matmul(still * xp.where(even, 2**p - 1, -1).astype(still.dtype), tame)).max()
    missed = modes.missed
    if crowd is not None:
        missed = xp.where(missed < xp.inf, crowd.unseen(points[:, 0], heights), missed)
    return points, weights, marginal, log_evidence, error, diverges, missed


def integrate(target: Target, modes: Modes, count: int, room: int | None = None) -> Integral:
    """With `count` nodes along each axis, or all that there is `room` for if a crowd matters."""
    kept, several = modes._replace(crowd=None), modes.real[1:].any()
    if is_certain(lambda: several):
        return _integrate((target, kept, count))
    first = jax.tree.map(lambda x: x[:1] if x.ndim else x, kept)
    found = _integrate((target, first, count))
    found = rarely(several, _integrate, (target, kept, count), found)
    if modes.crowd is None:
        return found
    room, (w, w_slope, cdf, cdf_slope) = room or count, jax.tree.map(xp.ravel, found.marginals)
    last, none = lambda x: pad(x, room)[None], lambda x: pad(x, room, 0)[None]
    marginals = Marginal(last(w), none(w_slope), last(cdf), none(cdf_slope))
    usual = Integral(pad(found.points, room), pad(found.weights, room, 0), marginals, *found[3:])
    return rarely(modes.crowd.matters, _integrate, (target, modes, room), usual)


def _integrate(given: tuple[Target, Modes, int]) -> Integral:
    target, modes, count = given
    p = modes.centre.shape[1]
    one = lambda first: (first + 1, _one_grid(target, modes, (xp.arange(p) + first) % p, count))
    points, weights, marginals, evidences, errors, diverges, missed = loops.repeat(one, 0, p)[1]
    error = xp.maximum(errors.max(), xp.stop_gradient(xp.ptp(evidences)))
    inaccurate = ~(error < _TOLERANCES[p - 1])
    return Integral(
        points[0],
        weights[0],
        marginals,
        evidences[0],
        error,
        missed[0],
        inaccurate,
        diverges.any(0),
    )
