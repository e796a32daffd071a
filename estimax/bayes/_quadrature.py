"""Deterministic integration of a posterior with up to three parameters.

The trapezoid rule converges exponentially for a smooth integrand that vanishes at both ends.
Each axis is spaced evenly in Σ asinh((z - mode) / width), which crowds nodes around every mode
and strides geometrically through the tails. There is one grid for each parameter's marginal: that
parameter is its first axis, and the other axes are sheared to follow the correlations.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from estimax._linalg.factor import cholesky, solve_lower
from estimax._linalg.small import diagonal, eps, matmul, or_one
from estimax._types import Matrix, Vector
from estimax.bayes._marginals import Integral, from_masses
from estimax.bayes._modes import Modes, spreads
from estimax.bayes._target import Target, log_reach

_REACH = 1e9  # in widths of a mode
_FAR = 1e7
_TAIL_SHARE = 2e-3  # an integral with more than this share past _FAR is taken to diverge


def default_points(parameters: int, data_size: int) -> int:
    """Nodes along each axis. Large data sets cost more, and give simpler posteriors."""
    return ((2048, 128, 48) if data_size < 10_000 else (512, 48, 32))[parameters - 1]


class _Axis(NamedTuple):
    centres: Vector
    widths: Vector
    real: Array

    def stretch(self, z: Array) -> tuple[Array, Array]:
        """The evenly spaced coordinate t at each z, and dt/dz."""
        gaps = (z[:, None] - self.centres[None]) / self.widths[None]
        slopes = 1 / (self.widths[None] * jnp.hypot(1, gaps))
        return tuple(jnp.where(self.real[None], x, 0).sum(1) for x in (jnp.arcsinh(gaps), slopes))  # type: ignore[return-value]

    def nodes(self, ends: Vector, count: int) -> tuple[Vector, Vector]:
        """z at even steps of t between the ends, and dz for each step."""
        first, last = self.stretch(ends)[0]
        t = jnp.linspace(first, last, count)

        def halve(_: int, bracket: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            middle = (bracket[0] + bracket[1]) / 2
            below = self.stretch(middle)[0] < t
            return jnp.where(below, middle, bracket[0]), jnp.where(below, bracket[1], middle)

        z = lax.fori_loop(0, 128, halve, (jnp.full_like(t, ends[0]), jnp.full_like(t, ends[1])))[0]
        return z, (last - first) / (count - 1) / self.stretch(z)[1]


def _along(x: Array, axis: int, reduce: Any) -> Vector:
    return reduce(jnp.moveaxis(x, axis, 0).reshape(x.shape[axis], -1), axis=1)


def _one_grid(target: Target, modes: Modes, order: Array, count: int) -> tuple[Any, ...]:
    """Integrate with the coordinates in this order. Then w[order] = origin + shear z."""
    p, back = len(order), jnp.argsort(order)
    covs = modes.cov[:, order][:, :, order]
    origin, shear = modes.centre[0], cholesky(covs[0])
    centres = solve_lower(shear, (modes.centre - origin[None])[:, order].T)
    widths = jax.vmap(
        lambda cov: jnp.sqrt(diagonal(solve_lower(shear, solve_lower(shear, cov).T)))
    )(covs).T
    axes = _Axis(
        centres, widths * modes.sharpness[:, order].T, jnp.broadcast_to(modes.real, centres.shape)
    )
    reach = jnp.where(target.range.bounded, log_reach(origin), _REACH * spreads(modes).max(0))
    reach += jnp.abs(modes.centre - origin[None]).max(0)
    limit = reach[order] / diagonal(shear)
    anchor = lax.stop_gradient(target.range.value(origin))
    scale = lax.stop_gradient(
        or_one(jnp.abs(target.range.value(origin + spreads(modes)[0]) - anchor))
    )

    def lay(ends: Matrix, count: int) -> tuple[Array, ...]:
        """Nodes by axis, their steps, the points, their log masses, and their offsets in θ."""
        z, dz = jax.vmap(lambda axis, ends: axis.nodes(ends, count))(axes, ends)
        mesh = lambda x: jnp.stack(jnp.meshgrid(*x, indexing="ij"), -1)
        shifts = matmul(mesh(z), shear.T)[..., back].reshape(-1, p)
        inside = (jnp.abs(shifts) <= 1.001 * reach[None]).all(1)
        points = origin[None] + jnp.clip(shifts, -reach[None], reach[None])
        volume = jnp.log(mesh(dz)).sum(-1).ravel() + jnp.log(diagonal(shear)).sum()
        offsets = (jax.vmap(target.range.value)(points) - anchor[None]) / scale[None]
        offsets = lax.stop_gradient(jnp.nan_to_num(offsets, posinf=0, neginf=0))
        return z, dz, points, jnp.where(inside, volume, -jnp.inf), offsets

    def trim(_: int, ends: Matrix) -> Matrix:
        """Cut each axis to where the mass, or the second moment, is above rounding."""
        z, _dz, points, volume, offsets = lay(ends, count // 2)
        mass = target.survey(points) + volume
        moment = mass + jnp.log1p((offsets**2).sum(1))
        floor = np.log(eps(mass)) * 0.85
        keep = (mass > mass.max() + floor) | (moment > moment.max() + floor)
        keep = jnp.stack([_along(keep.reshape((count // 2,) * p), i, jnp.any) for i in range(p)])
        first, last = jnp.argmax(keep, 1) - 1, count // 2 - jnp.argmax(keep[:, ::-1], 1)
        cut = jnp.take_along_axis(z, jnp.clip(jnp.stack([first, last], 1), 0, count // 2 - 1), 1)
        near = jnp.stack([(centres - 3 * widths).min(1), (centres + 3 * widths).max(1)], 1)
        return jnp.clip(
            jnp.where(jnp.array([[True, False]]), jnp.minimum(cut, near), jnp.maximum(cut, near)),
            -limit[:, None],
            limit[:, None],
        )

    z, dz, points, volume, offsets = lay(
        lax.fori_loop(0, 2, trim, jnp.stack([-limit, limit], 1)), count
    )
    mass = (
        target.differentiable(points, jnp.where(volume > -jnp.inf, target.survey(points), -jnp.inf))
        + volume
    )
    log_evidence = logsumexp(mass)
    weights = jnp.exp(mass - log_evidence)
    masses = _along(weights.reshape((count,) * p), 0, jnp.sum)
    marginal = from_masses(origin[order[0]] + shear[0, 0] * z[0], shear[0, 0] * dz[0], masses)

    still = lax.stop_gradient(weights)
    beyond = jnp.where(target.range.bounded, 0.8, _FAR / _REACH) * reach
    far = (jnp.abs(points - origin[None]) > beyond[None]).any(1)
    log_sizes = jnp.log(jnp.maximum(jnp.abs(offsets), eps(offsets)))
    shares = [jax.nn.softmax(lax.stop_gradient(mass)[:, None] + k * log_sizes, 0) for k in range(3)]
    diverges = jnp.stack(
        [jnp.where(far[:, None], share, 0).sum(0) > _TAIL_SHARE for share in shares]
    )
    # Every other node is a rule of its own. Its disagreement bounds the error of the finer one.
    even = (np.indices((count,) * p) % 2 == 0).all(0).ravel()
    tame = jnp.concatenate([jnp.ones_like(still)[:, None], jnp.arcsinh(offsets)], 1)
    error = jnp.abs(matmul(still * jnp.where(even, 2**p - 1, -1).astype(still.dtype), tame)).max()
    return points, weights, marginal, log_evidence, error, diverges


def integrate(target: Target, modes: Modes, count: int) -> Integral:
    p = modes.centre.shape[1]
    orders = jnp.array([np.roll(np.arange(p), -i) for i in range(p)])
    points, weights, marginals, evidences, errors, diverges = lax.map(
        lambda order: _one_grid(target, modes, order, count), orders
    )
    error = jnp.maximum(errors.max(), lax.stop_gradient(jnp.ptp(evidences)))
    inaccurate = ~(error < (1e-3, 3e-3, 1e-2)[p - 1])
    return Integral(
        points[0], weights[0], marginals, evidences[0], error, inaccurate, diverges.any(0)
    )
