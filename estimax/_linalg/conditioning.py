"""The elimination of `update.py`, on a square root or with infinite variances.

Uncertainty is `P + κ A Aᴴ` with κ → ∞ (Durbin and Koopman's exact diffuse form). The channels of y
are eliminated one at a time from the joint covariance of (y, x), or from its square root.
"""

import math
from typing import Any, NamedTuple

from jax import Array

from estimax._jax.derivatives import divide, pin
from estimax._jax.namespace import xp
from estimax._linalg.factor import cholesky
from estimax._linalg.small import (
    abs2,
    adjoint,
    diagonal,
    eps,
    eye,
    given_eps,
    gram,
    largest,
    loop,
    mm,
    mv,
    norm,
    or_one,
    outer,
    pick,
    positions,
    put,
    symmetric,
)
from estimax._types import Mask, Matrix, Vector


class Gain(NamedTuple):
    """What conditioning does to a mean. It depends on the gaps but not on the data."""

    later: Matrix  # (m, m): row j is the share of channel j's surprise in each later channel
    state: Matrix  # (m, n): row j is its share in each state; the conjugate of W
    unmix: Matrix  # U, (m, m): turns innovations into independent surprises
    variance: Vector  # D; a surprise's coefficient of κ if diffuse; one if it is passed over
    precision: Vector  # zero for a channel that is diffuse or passed over
    diffuse: Mask  # the channel was spent on a direction with infinite variance
    exact: Mask  # the channel was observed, but was already known without error


def rounding_level(x: Array) -> float:
    """The size, relative to its terms, below which a sum is taken to be zero."""
    return given_eps(x) ** (2 / 3)


def _drop_rounding(value: Array, terms: Array) -> Array:
    kept = xp.where(xp.abs(value) > rounding_level(value) * terms, value, 0)
    return pin(value, kept)


def map_diffuse(matrix: Matrix, directions: Matrix) -> Matrix:
    """matrix @ directions, where rounding error must not pass for infinite variance."""
    terms = xp.stop_gradient(mm(xp.abs(matrix), xp.abs(directions)))
    return _drop_rounding(mm(matrix, directions), terms)


def with_infinities(cov: Matrix, directions: Matrix | None) -> Matrix:
    """The limit of cov + κ directions directionsᴴ, entry by entry."""
    if directions is None:
        return cov
    directions = xp.stop_gradient(directions)
    unit = directions / or_one(norm(directions, 1))[:, None]
    overlap = gram(unit)
    infinite = xp.abs(overlap) > rounding_level(cov)
    return xp.where(infinite, xp.where(overlap.real < 0, -xp.inf, xp.inf), cov)


def _spend_direction(directions: Matrix, j: Any, active: Array) -> tuple[Matrix, Vector, Array]:
    """Remove the diffuse direction that row j sees; return the rest, the gain and its size.

    A reflection gathers all that the row sees in one column. Dropping that column lowers the
    rank exactly, which subtracting a projection would not.
    """
    seen = directions[j]
    chosen = largest(xp.stop_gradient(xp.abs(seen)))
    seen = xp.where(active, seen, chosen.astype(seen.dtype))
    length, lead = norm(seen), pick(chosen, seen)
    unit = divide(seen, length[None])
    mirror = unit + xp.where(chosen, divide(lead, xp.abs(lead)), 0)
    mirror = mirror * xp.sqrt(2 / abs2(mirror).sum(0))[None]
    turned = directions - mv(directions, mirror.conj())[:, None] * mirror[None]
    size = xp.abs(mirror)
    terms = xp.abs(directions) + mv(xp.abs(directions), size)[:, None] * size[None]
    rest = xp.where(chosen[None], 0, _drop_rounding(turned, xp.stop_gradient(terms)))
    gain = divide(mv(directions, unit.conj()), length[None])
    return xp.where(active, rest, directions), gain, length**2


def _sweep(
    joint: Matrix,
    directions: Matrix | None,
    H: Matrix,
    observed: Mask,
    *,
    floor: Vector,
    factored: bool,
    known: Gain | None = None,
) -> tuple[Matrix, Matrix | None, Gain]:
    """Eliminate each channel from the joint covariance of (y, x), or from its square root."""
    m, n = H.shape[:2]
    if directions is not None:
        directions = xp.concatenate([map_diffuse(H, directions), directions])

    def eliminate(j: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        joint, directions, gain = carry
        column = mv(joint, joint[j].conj()) if factored else joint[:, j]
        pending = positions(column) > j
        variance = column[j].real
        if known is None:
            diffuse = xp.zeros_like(observed[j])
            if directions is not None:
                diffuse = observed[j] & (directions[j] != 0).any(0)
            # A NaN variance counts as regular, so that it reaches the likelihood.
            regular = observed[j] & ~diffuse & ~(variance <= floor[j])
        else:
            diffuse, regular = known.diffuse[j], known.precision[j] > 0
            accurate = xp.concatenate([known.later[j], known.state[j]]) * known.variance[j][None]
            column = pin(column, xp.where(regular[None] & pending, accurate, column))
            variance = pin(variance, xp.where(regular, known.variance[j], variance))
        scale = xp.where(regular, variance, 1)
        share = xp.where(regular, divide(column, scale[None]), 0)
        precision = xp.where(regular, divide(xp.ones_like(scale), scale), 0)
        if directions is not None:
            directions, diffuse_share, size = _spend_direction(directions, j, diffuse)
            share, scale = xp.where(diffuse, diffuse_share, share), xp.where(diffuse, size, scale)
        share = xp.where(pending, share, 0)
        if factored:
            joint = joint - share[:, None] * joint[j][None]
        else:
            half = column - share * (variance[None] / 2)
            joint = joint - outer(share, half) - outer(half, share)
        gain = Gain(
            put(gain.later, j, share[:m]),
            put(gain.state, j, share[m:]),
            gain.unmix - share[:m, None] * gain.unmix[j][None],
            put(gain.variance, j, scale),
            put(gain.precision, j, precision),
            put(gain.diffuse, j, diffuse),
            put(gain.exact, j, observed[j] & ~diffuse & ~regular),
        )
        return joint, directions, gain

    identity, none = eye(m, joint), xp.zeros_like(observed)
    blank = xp.zeros(observed.shape, joint.real.dtype)
    rows = xp.zeros((m, n, *joint.shape[2:]), joint.dtype)
    gain = Gain(xp.zeros_like(identity), rows, identity, blank, blank, none, none)
    joint, directions, gain = loop(m, eliminate, (joint, directions, gain), hot=directions is None)
    return joint, None if directions is None else directions[m:], gain


def is_clearly_definite(R: Matrix) -> bool:
    """Whether this known covariance is definite by far more than rounding."""
    least = eps(R) ** 0.5 * diagonal(R) + xp.finfo(R.dtype).tiny
    return bool((diagonal(cholesky(R)) ** 2 > least).all())


def condition_root(
    root: Matrix,
    directions: Matrix | None,
    H: Matrix,
    noise_root: Matrix,
    observed: Mask,
    noisy: bool = False,
) -> tuple[Matrix, Matrix | None, Gain]:
    """Condition a square root. The result is wider by the columns of `noise_root`.

    Rounding enters a variance squared, so this stands a prior 1/eps² times the noise. If that is
    known to be `noisy` in every direction, no channel can be exact, and a program is far shorter.
    """
    m, n = H.shape[:2]
    padding = xp.zeros((n, *noise_root.shape[1:]), root.dtype)
    top = xp.concatenate([mm(H, root), noise_root], 1)
    joint = xp.concatenate([top, xp.concatenate([root, padding], 1)])
    noise = abs2(noise_root).sum(1)
    if noisy:
        none = xp.zeros_like(noise)
        joint, directions, gain = _sweep(joint, directions, H, observed, floor=none, factored=True)
        return joint[m:], directions, gain
    # A channel with noise of its own is never exact, however wide the prior.
    junk = rounding_level(root) ** 2
    floor = junk * (abs2(mm(xp.abs(H), xp.abs(root))).sum(1) + noise)
    floor = xp.where(noise > 0, xp.minimum(floor, 8 * eps(root) * noise), floor)
    joint, directions, gain = _sweep(joint, directions, H, observed, floor=floor, factored=True)
    after = joint[m:]
    noiseless = (observed & (noise == 0)).any(0, keepdims=True)
    settled = noiseless & (abs2(after).sum(1) <= junk * abs2(root).sum(1))
    return xp.where(settled[:, None], 0, after), directions, gain


def condition_diffuse(
    cov: Matrix,
    directions: Matrix | None,
    H: Matrix,
    R: Matrix,
    observed: Mask,
    known: Gain | None,
) -> tuple[Matrix, Matrix | None, Gain]:
    """Condition a covariance. Given the `known` gain, differentiate at those accurate values."""
    m = len(H)
    cross = mm(H, cov)
    total = mm(cross, adjoint(H)) + R
    top = xp.concatenate([total, cross], 1)
    joint = xp.concatenate([top, xp.concatenate([adjoint(cross), cov], 1)])
    floor = 8 * eps(cov) * xp.stop_gradient(diagonal(total))
    joint, directions, gain = _sweep(
        joint, directions, H, observed, floor=floor, factored=False, known=known
    )
    return symmetric(joint[m:, m:]), directions, gain


def log_density(gain: Gain, surprise: Vector, observed: Mask) -> Vector:
    """Each channel's log-density given the earlier ones; circular if the data are complex."""
    counted = (observed & ~gain.exact).astype(gain.variance.dtype)
    deviance = xp.log(gain.variance) + abs2(surprise) * gain.precision
    return gaussian_terms(deviance, counted, xp.iscomplexobj(surprise))


def gaussian_terms(deviance: Array, counted: Array, circular: bool) -> Array:
    """Log-densities from log variance + |residual|²/variance, with the constant if `counted`."""
    if circular:
        return -(deviance + math.log(math.pi) * counted)
    return -(deviance + math.log(2 * math.pi) * counted) / 2


def contradicted(gain: Gain, surprise: Vector, size: Vector) -> Mask:
    """Channels known without error that read something else; `size` is that of their terms."""
    return gain.exact & (xp.abs(surprise) > rounding_level(size) * mv(xp.abs(gain.unmix), size))
