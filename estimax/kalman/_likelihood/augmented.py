"""A diffuse start as a regression over the whole record (de Jong, 1991, the augmented filter).

The exact diffuse filter spends the first few observations on the diffuse states. If those are
nearly collinear, as for a trend plus a long season, its covariance passes through values so large
that its derivatives keep no digits. Here the filter starts from a modest proper prior, whose mean
is then integrated out. The likelihood is the same for any such prior.
"""

from typing import Any, NamedTuple

from estimax._jax.namespace import is_host, xp
from estimax._linalg.conditioning import gaussian_terms, rounding_level
from estimax._linalg.information import Information, Inverse
from estimax._linalg.small import abs2, diagonal, eps, gram, loop, mm, mv, or_one, sandwich
from estimax._types import Matrix, Scalar, Vector
from estimax.kalman._recursion.forward import forward
from estimax.kalman._recursion.responses import responses
from estimax.kalman._recursion.step import Record
from estimax.kalman._recursion.system import System

_STATES = ("predicted_mean", "predicted_cov", "mean", "cov")


class Augmented(NamedTuple):
    """A filter with a proper start, and what integrating over its mean adds.

    Surprises and means have a last axis: their values at the best first mean, then their change
    along each axis of its uncertainty. With no diffuse state there is only the first.
    """

    log_likelihood: Scalar
    proper: System
    records: Record
    root: Any = None  # those axes, as shifts along the diffuse directions
    unseen: Any = None  # which of them are instead unit directions that no data see


def is_augmented(system: System) -> bool:
    """Whether the likelihood's gradient comes from here, at a few times the cost.

    It does when it takes more than two observations to settle the diffuse states.
    """
    return system.diffuse is not None and system.diffuse.shape[1] > 2 * system.channels


def _modest_variances(system: System) -> Vector:
    """For each state, a variance that moves the observations about as much as the noise does."""
    fields = xp.stop_gradient(system.fields)
    typical = lambda x: x.mean(0) if x.ndim == 3 else x
    F, seen, n = typical(fields.F), typical(abs2(fields.H)), len(system.m0)

    def over_n_steps(F: Matrix, total: Matrix) -> Vector:
        double = lambda _, pair: (mm(pair[0], pair[0]), (pair[1] + sandwich(*pair)) / 2)
        return diagonal(loop((n - 1).bit_length(), double, (F, total))[1])

    noise = diagonal(typical(fields.R)) + mv(seen, over_n_steps(F, typical(fields.Q)))
    information = over_n_steps(F.T, xp.diag(mv(seen.T, 1 / or_one(noise))))
    return xp.where(information > 0, 1 / or_one(information), 0)


def _apart(design: Matrix, inverse: Inverse) -> tuple[Matrix, Matrix, Scalar]:
    """The root made orthogonal to the null space, an orthonormal basis of that space, and the log
    of the product of the nonzero eigenvalues of designᵀ design."""
    root, spare = inverse.root, inverse.spare
    if len(root) == 1 or (is_host() and not spare.any()):
        return root, spare, inverse.log_det
    unseen = spare - mm(root, mm(mm(design, root).T, mm(design, spare)))
    sizes = Information(unseen, factored=True).invert()
    basis = mm(unseen, sizes.root)
    return root - mm(basis, mm(basis.T, root)), basis, inverse.log_det + sizes.log_det


def augment(system: System, method: str, style: str, states: bool = False) -> Augmented:
    """Filter, recording gains and surprises, and if asked the `states` too."""
    keep, directions = ("gain", "surprise", *(_STATES if states else ())), system.diffuse
    if directions is not None:
        prior = xp.diag(_modest_variances(system) * abs2(directions).sum(1))
        system = system.replace(P0=system.P0 + prior, diffuse=None)
    totals, records = forward(system, keep, method)
    columns = ("surprise", *(("predicted_mean", "mean") if states else ()))
    if directions is None:
        widened = {name: getattr(records, name)[..., None] for name in columns}
        return Augmented(totals.log_likelihood, system, records._replace(**widened))

    gains, count = records.gain, directions.shape[1]
    effects = responses(system, gains, directions, states, style)
    regular, variance = gains.precision.reshape(-1) > 0, gains.variance.reshape(-1)
    variance = xp.where(regular, variance, 1)
    weight = xp.where(regular, xp.rsqrt(variance), 0)
    design = effects.surprise.reshape(-1, count) * weight[:, None]
    inverse = Information(design, factored=True).invert(level=rounding_level(design))
    root, unseen, log_volume = _apart(design, inverse)
    axes = mm(effects.surprise.reshape(-1, count), root)
    left, best = records.surprise.reshape(-1), xp.zeros(count, axes.dtype)
    for _ in range(2):  # the second pass removes the rounding of a large offset
        share = mv(axes.T, left * weight**2)
        left, best = left - mv(axes, share), best - share
    deviance = xp.log(variance) + abs2(left * weight)
    total = gaussian_terms(deviance, regular.astype(left.dtype), False).sum() - log_volume / 2
    total = xp.where(totals.log_likelihood == -xp.inf, -xp.inf, total)  # impossible data

    surprises = xp.concatenate([left[:, None], axes], 1).reshape(*gains.precision.shape, -1)
    widened = {"surprise": surprises}
    for name in columns[1:]:
        own = getattr(records, name)
        moved = mm(getattr(effects, name).reshape(-1, count), root + unseen)
        centre = own.reshape(-1) + mv(moved, best)
        widened[name] = xp.concatenate([centre[:, None], moved], 1).reshape(*own.shape, -1)
    return Augmented(total, system, records._replace(**widened), root, (inverse.spare != 0).any(0))


def stand_in_prior(system: System) -> tuple[Matrix, Scalar]:
    """A finite prior that acts as diffuse, and the relative error of derivatives without it.

    It is wider by 1/√eps than what the whole record leaves, which balances bias against rounding.
    """
    system, tiny = xp.stop_gradient(system), eps(system.m0)
    cov = gram(mm(system.diffuse, augment(system, "lean", "plain").root))
    records = forward(system, ("gain", "cov"), "lean")[1]
    spent = records.gain.diffuse.any(1, keepdims=True)
    peak = xp.where(spent, xp.diagonal(records.cov, 0, 1, 2), 0).max(0)
    swelling = xp.where(diagonal(cov) > 0, peak / or_one(diagonal(cov)), 0).max()
    return cov / tiny**0.5, tiny * swelling
