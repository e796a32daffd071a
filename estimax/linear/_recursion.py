"""The steps of streaming least squares, which has no earlier rows to go back to."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from estimax._checks.arrays import all_finite, expect
from estimax._checks.covariance import is_covariance, or_identity
from estimax._jax.derivatives import pin
from estimax._jax.namespace import xp
from estimax._linalg import conditioning
from estimax._linalg.belief import Belief, believe, in_best_form, rebuild
from estimax._linalg.factor import prior_root, prior_root_error
from estimax._linalg.noise import dense, whitener
from estimax._linalg.small import (
    abs2,
    adjoint,
    diagonal,
    eps,
    gram,
    largest,
    mv,
    or_one,
    outer,
    pick,
)
from estimax._linalg.update import observe
from estimax._types import Flag, Mask, Matrix, Scalar, Vector
from estimax.distributions._gaussian import Gaussian


class Sample(NamedTuple):
    """m observations with unit, independent noise. Missing rows are zero."""

    H: Matrix
    y: Vector
    observed: Mask


class Fit(NamedTuple):
    """The belief about θ, and how strongly each parameter was last excited."""

    belief: Belief
    energy: Vector

    @property
    def ceiling(self) -> Vector:
        """The variances past which forgetting has left nothing that the precision can hold."""
        most = float(np.finfo(self.energy.dtype).max) ** 0.8
        room = headroom(len(self.energy))
        return xp.minimum(room * _most_inflation(self.energy) / or_one(self.energy), most)


def _most_inflation(like: Array) -> float:
    """Of a variance over 1 / energy. Past it, rounding in float32 reaches a part in 500."""
    return eps(like) ** -1.2


def whiten(H: Matrix, y: Vector, noise: Array, weight: Scalar) -> Sample:
    observed = jnp.isfinite(y) & jnp.isfinite(H).all(1) & (weight.real > 0)
    apply, gain = whitener(noise, observed).apply, jnp.sqrt(or_one(weight.real))
    return Sample(apply(H) * gain, apply(y) * gain, observed)


def check_prior(prior: Gaussian, p: int) -> None:
    expect("prior", prior, Gaussian, "a Gaussian")
    if prior._shape() not in ((), (p,)):
        raise ValueError(f"prior has shape {prior._shape()}; expected ({p},), like a row of H.")


def prior_rounding(cov: Array, given_as: str) -> float:
    """The error in a prior's covariances, over their standard deviations, once it is factored."""
    if cov.ndim < 2:
        return 0.0
    return float(np.finfo(given_as).eps) / 2 + prior_root_error(cov)


def first_fit(prior: Gaussian | None, p: int, dtype: jnp.dtype) -> tuple[Fit, Flag]:
    """The fit before any data, and whether the prior is valid."""
    zero = xp.zeros(p, dtype)
    if prior is None:
        return Fit(believe(zero, xp.diag(zero), xp.eye(p, dtype=dtype)), zero.real), xp.array(True)
    valid = all_finite(prior.mean) & is_covariance(prior.cov)
    cov = dense(or_identity(prior.cov, valid), p)
    belief = Belief(
        zero + xp.where(valid, prior.mean, 0), cov, prior_root(xp.stop_gradient(cov)), None
    )
    return Fit(belief, xp.stop_gradient(1 / or_one(diagonal(cov)))), valid


def forget(fit: Fit, factor: Scalar) -> Fit:
    """Discount the past.

    In a silence the variance grows without limit, until it overflows or swamps the directions
    that are still excited. At the ceiling it is held by observing the current mean.
    """
    belief = fit.belief
    cov = None if belief.cov is None else belief.cov / factor
    belief = belief._replace(cov=cov, root=belief.root * lax.stop_gradient(factor**-0.5))
    over = (diagonal(belief.finite_cov) > fit.ceiling) & (factor < 1)

    def hold(belief: Belief) -> Belief:
        H = jnp.diag(fit.ceiling**-0.5).astype(belief.mean.dtype)
        finite = observe(
            belief._replace(diffuse=None), H, jnp.eye(len(H), dtype=H.dtype), 0 * belief.mean, over
        )[0]
        return finite._replace(diffuse=belief.diffuse)

    return fit._replace(belief=lax.cond(over.any(), hold, lambda belief: belief, belief))


def add(fit: Fit, sample: Sample, factor: Scalar | None) -> Fit:
    """Take in one sample, after forgetting if there is a `factor`."""

    def take_in(belief: Belief, energy: Vector, sample: Sample, factor: Any) -> tuple[Belief, None]:
        belief = belief if factor is None else forget(Fit(belief, energy), factor).belief
        innovation, unit = (
            sample.y - mv(sample.H, belief.mean),
            jnp.eye(len(sample.y), dtype=sample.H.dtype),
        )
        return observe(belief, sample.H, unit, innovation, sample.observed)[0], None

    belief = in_best_form(take_in, *fit, sample, factor)[0]
    fresh = abs2(sample.H).sum(0)
    energy = jnp.where(
        fresh > 0, fit.energy * (1 if factor is None else factor) + fresh, fit.energy
    )
    belief = belief if belief.diffuse is None else _released(belief, lax.stop_gradient(fresh))
    return Fit(belief, lax.stop_gradient(energy))


def _released(belief: Belief, fresh: Vector) -> Belief:
    """With the vaguest parameter unknown again, if next to nothing is known of it.

    Nearly singular first rows give vast variances and means, whose rounding would outlast them.
    All that is given up is one equation, with no weight beside those to come. That is judged
    by one sample's `fresh` energy, or a weak direction could never gather information.
    """
    mean, cov, root, diffuse = belief
    assert diffuse is not None
    inflation, spare = abs2(root).sum(1) * fresh, (diffuse == 0).all(0)
    worst, wanted = largest(inflation), (inflation.max() > _most_inflation(inflation)) & spare.any()
    shared = pick(worst, cov).conj()
    slope = jnp.where(wanted, shared / or_one(pick(worst, shared).real).astype(shared.dtype), 0)
    root = root - lax.stop_gradient(slope)[:, None] * pick(worst, root)[None]
    diffuse = diffuse + jnp.where(largest(spare.astype(inflation.dtype))[None], slope[:, None], 0)
    return Belief(
        mean - slope * pick(worst, mean), pin(cov - outer(slope, shared), gram(root)), root, diffuse
    )


def remove(belief: Belief, sample: Sample) -> tuple[Belief, Scalar]:
    """Take a sample back out. Also gives 1 - leverage, which is zero if the rest is singular."""

    def one(belief: Belief, row: tuple[Vector, Scalar]) -> tuple[Belief, Scalar]:
        h, y = row
        seen = mv(adjoint(belief.root), h.conj())
        reach = pin(mv(belief.cov, h.conj()), mv(belief.root, seen))
        margin = 1 - pin((h * reach).sum().real, abs2(seen).sum())
        if belief.diffuse is not None:  # a sample that sees the unknown was never added
            margin = jnp.where(
                (conditioning.map_diffuse(h[None], belief.diffuse) != 0).any(), 0, margin
            )
        safe = jnp.where(margin > conditioning.rounding_level(margin), margin, 1)
        mean = belief.mean - reach * (y - (h * belief.mean).sum()) / safe
        root = jnp.concatenate([belief.root, (reach / jnp.sqrt(safe))[:, None]], 1)
        return rebuild(mean, belief.cov + outer(reach, reach) / safe, root, belief.diffuse), margin

    belief, margins = lax.scan(one, belief, (sample.H, sample.y))
    return belief, margins.min()


def headroom(p: int) -> int:
    """How far below the ceiling a variance that is being held there may lie."""
    return 2 * (p + 1)


def reported_cov(fit: Fit, factor: Scalar | None) -> Matrix:
    """The covariance, infinite where nothing is known yet or everything has been forgotten."""
    cov = fit.belief.total_cov
    if factor is None:
        return cov
    lost = (diagonal(fit.belief.cov) > fit.ceiling / headroom(len(cov))) & (factor < 1)
    return jnp.where(jnp.diag(lost), jnp.inf, cov)
