"""A diffuse start as a regression over the whole record (de Jong's augmented filter).

The exact diffuse filter spends the first few observations on the diffuse states. If those are
nearly collinear, as for a trend plus a long season, its covariance passes through values so large
that its derivatives keep no digits. Here the filter starts from a modest proper prior, whose mean
is then integrated out. The likelihood is the same for any such prior.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from estimax._linalg.conditioning import Gain, gaussian_terms, rounding_level
from estimax._linalg.information import Information, Inverse
from estimax._linalg.small import abs2, diagonal, eps, gram, mm, mv, or_one, sandwich
from estimax._types import Matrix, Scalar, Vector
from estimax.kalman._forward import forward
from estimax.kalman._system import System


class Augmented(NamedTuple):
    """A filter with a proper start, and what integrating over its mean adds."""

    log_likelihood: Scalar
    proper: System
    gains: Gain
    surprises: Array  # (T, m, 1 + d): at the best mean, then for each axis of its uncertainty
    root: Matrix  # those axes, as shifts of the first state


def is_augmented(system: System) -> bool:
    """Whether the likelihood's derivatives come from here, at a few times the cost.

    They do when it takes more than two observations to settle the diffuse states.
    """
    return system.diffuse is not None and system.diffuse.shape[1] > 2 * system.channels


def _modest_variances(system: System) -> Vector:
    """For each state, a variance that moves the observations about as much as the noise does."""
    fields = lax.stop_gradient(system.constant | system.varying)
    typical = lambda x: x.mean(0) if x.ndim == 3 else x
    F, seen, n = typical(fields["F"]), typical(abs2(fields["H"])), len(system.m0)
    doublings = (n - 1).bit_length()

    def over_n_steps(F: Matrix, total: Matrix) -> Vector:
        double = lambda _, pair: (mm(pair[0], pair[0]), (pair[1] + sandwich(*pair)) / 2)
        return diagonal(lax.fori_loop(0, doublings, double, (F, total))[1])

    noise = diagonal(typical(fields["R"])) + mv(seen, over_n_steps(F, typical(fields["Q"])))
    information = over_n_steps(F.T, jnp.diag(mv(seen.T, 1 / or_one(noise))))
    return jnp.where(information > 0, 1 / or_one(information), 0)


def _responses(system: System, gains: Gain, directions: Matrix) -> Array:
    """How far each surprise falls when the first mean moves along each direction."""

    def step(shift: Matrix, row: tuple[dict[str, Array], Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        now = system.step(row[0])
        seen = mm(row[1], jnp.where(now.observed[:, None], mm(now.H, shift), 0))
        return mm(now.F, shift - mm(row[2].T, seen)), seen

    return lax.scan(step, directions, (system.varying, gains.unmix, gains.state))[1]


def _log_volume(design: Matrix, inverse: Inverse) -> Scalar:
    """The log of the product of the nonzero eigenvalues of designᵀ design."""
    root, spare = inverse.root, inverse.spare
    unseen = spare - mm(root, mm(mm(design, root).T, mm(design, spare)))
    return inverse.log_det + Information(unseen, factored=True).invert().log_det


def augment(system: System, method: str) -> Augmented:
    """Filter a system that has diffuse states. Differentiable to any order."""
    directions = system.diffuse
    assert directions is not None
    prior = jnp.diag(_modest_variances(system) * abs2(directions).sum(1))
    proper = system.replace(P0=system.P0 + prior, diffuse=None)
    result = forward(proper, ("gain", "surprise"), method)
    gains, surprise = result.records["gain"], result.records["surprise"]
    responses = _responses(proper, gains, directions).reshape(surprise.size, -1)
    weight = jnp.where(gains.precision > 0, lax.rsqrt(gains.variance), 0).reshape(-1)
    design = responses * weight[:, None]
    inverse = Information(design, factored=True).invert(level=rounding_level(design))
    axes = mm(responses, inverse.root)
    left = surprise.reshape(-1)
    for _ in range(2):  # the second pass removes the rounding of a large offset
        left = left - mv(axes, mv(axes.T, left * weight**2))
    counted = jnp.isfinite(system.varying["y"]) & ~gains.exact
    deviance = jnp.log(gains.variance).reshape(-1) + abs2(left * weight)
    total = gaussian_terms(deviance, counted.reshape(-1).astype(left.dtype), False).sum()
    surprises = jnp.concatenate([left[:, None], axes], 1).reshape(*surprise.shape, -1)
    total -= _log_volume(design, inverse) / 2
    total = jnp.where(result.log_likelihood == -jnp.inf, -jnp.inf, total)  # impossible data
    return Augmented(total, proper, gains, surprises, mm(directions, inverse.root))


def stand_in_prior(system: System, method: str) -> tuple[Matrix, Scalar]:
    """A finite prior that acts as diffuse, and the relative error of derivatives without it.

    It is wider by 1/√eps than what the whole record leaves, which balances bias against rounding.
    """
    system, tiny = lax.stop_gradient(system), eps(system.m0)
    cov = gram(augment(system, method).root)
    records = forward(system, ("gain", "cov"), method).records
    spent = records["gain"].diffuse.any(1, keepdims=True)
    peak = jnp.where(spent, jnp.diagonal(records["cov"], 0, 1, 2), 0).max(0)
    swelling = jnp.where(diagonal(cov) > 0, peak / or_one(diagonal(cov)), 0).max()
    return cov / tiny**0.5, tiny * swelling
