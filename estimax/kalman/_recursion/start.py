"""A diffuse start as a regression (de Jong, 1991, the augmented filter).

The first state is m0 + A δ + noise, with δ unknown. The filter runs from the proper part, carries
each mean's response to δ, and least squares on its surprises gives δ. Spending the first few
observations on δ, as the exact diffuse filter does, loses every digit if they are nearly
collinear, as they are for a trend plus a long season.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from estimax._jax.derivatives import pin
from estimax._jax.fallback import rarely
from estimax._jax.namespace import is_certain, xp
from estimax._linalg.conditioning import gaussian_terms, rounding_level
from estimax._linalg.information import Information
from estimax._linalg.noise import smooth_root
from estimax._linalg.small import (
    abs2,
    diagonal,
    given_eps,
    gram,
    loop,
    mm,
    mv,
    or_one,
    sandwich,
)
from estimax._types import Matrix, Scalar, Vector
from estimax.kalman._recursion.system import System

# The root of this share of a variance still stands clear of float32's `rounding_level`.
_LEAST_CUSHION = 2.0**-23


class Yardsticks(NamedTuple):
    """The sizes that a system's noise sets."""

    channels: Vector  # each one's noise, with what n steps of process noise add to it
    states: Vector  # for each, a variance that moves the observations as much; zero if unseen
    gained: Vector  # what each state's variance gains in a step
    measured: Vector  # the diagonal of R
    wander: Vector  # each state's variance from about n steps of process noise


def typical(matrix: Array) -> Matrix:
    """Its mean over time, if it has a value for each step."""
    return matrix.mean(0) if matrix.ndim == 3 else matrix


def yardsticks(system: System) -> Yardsticks:
    fields = xp.stop_gradient(system.fields)
    F, Q, seen, n = typical(fields.F), typical(fields.Q), typical(abs2(fields.H)), len(system.m0)

    def over_n_steps(F: Matrix, total: Matrix) -> Vector:
        double = lambda _, pair: (mm(pair[0], pair[0]), (pair[1] + sandwich(*pair)) / 2)
        return diagonal(loop((n - 1).bit_length(), double, (F, total))[1])

    measured = diagonal(typical(fields.R))
    wander = over_n_steps(F, Q)
    noise = measured + mv(seen, wander)
    information = over_n_steps(F.T, xp.diag(mv(seen.T, 1 / or_one(noise))))
    states = xp.where(information > 0, 1 / or_one(information), 0)
    return Yardsticks(noise, states, diagonal(Q), measured, wander)


def cushioned(system: System, modest: Vector | None = None) -> System:
    """The same system, with a modest variance added to its diffuse states.

    That changes no answer, but keeps the proper part's surprises regular and its responses bounded.
    """
    if system.diffuse is None:
        return system
    flat = system.diffuse[:, : system.diffuse.shape[1] - system.anchored]
    modest = yardsticks(system).states if modest is None else modest
    return system.replace(P0=system.P0 + xp.diag(modest * abs2(flat).sum(1)))


def is_slow_to_settle(system: System) -> bool:
    """Whether it takes more than two observations to see every state. If not, the closed forms of
    the derivatives in Q and R keep their digits under any prior."""
    return len(system.m0) > 2 * system.channels


def may_narrow(system: System) -> bool:
    """Whether `with_narrow_prior` changes this system."""
    return system.m0.dtype == np.float32 and system.proper


def with_narrow_prior(system: System, modest: Vector | None = None) -> System:
    """In float32, the same system with all but a modest share of P0 moved into δ.

    A wide prior would cost a smoother its digits, and derivatives, which use covariances, all.
    """
    if not may_narrow(system):
        return system
    P0, modest = system.P0, yardsticks(system).states if modest is None else modest
    excess = xp.where(modest > 0, xp.stop_gradient(diagonal(P0)) / or_one(modest), 0).max()
    share = 1 / xp.maximum(excess, 1)
    wide = smooth_root(P0) * xp.sqrt(1 - share)
    directions = wide if system.diffuse is None else xp.concatenate([system.diffuse, wide], 1)
    rest = pin(P0 - gram(wide), xp.stop_gradient(share * P0))
    return system.replace(P0=rest, diffuse=directions, anchored=len(P0))


def for_smoothing(system: System) -> System:
    """Narrowed and cushioned, by no more variance than the states soon gain anyway.

    With more, a large first reading would throw a steady state, such as an acceleration, so far off
    that the smoother could not take it back to within its final, far smaller, error.
    """
    if system.diffuse is None and not may_narrow(system):
        return system
    sizes = yardsticks(system)
    slight = xp.clip(sizes.wander, _LEAST_CUSHION * sizes.states, sizes.states)
    return cushioned(with_narrow_prior(system, slight), slight)


def prior_rows(system: System) -> Matrix:
    """What is known of δ beforehand, as rows of its design. They are zero where it is flat."""
    count = system.diffuse.shape[1]  # type: ignore[union-attr]
    return xp.asarray(np.diag(np.arange(count) >= count - system.anchored), system.m0.dtype)


class Spread(NamedTuple):
    """The uncertainty of δ. Each column is in use in `root` or in `unseen`, never both."""

    root: Matrix  # of its finite covariance
    unseen: Matrix  # an orthonormal basis of the directions that no data see
    doubt: Matrix  # how far rounding may have moved each entry of `unseen`
    log_volume: Scalar  # of the product of the information's nonzero eigenvalues

    @classmethod
    def of(cls, design: Matrix) -> "Spread":
        inverse = Information(design, factored=True).invert(level=rounding_level(design))
        root, spare = inverse.root, inverse.spare
        if len(root) == 1 or is_certain(lambda: not spare.any()):
            return cls(root, spare, xp.zeros_like(spare), inverse.log_det)
        unseen = spare - mm(root, mm(mm(design, root).T, mm(design, spare)))
        sizes = Information(unseen, factored=True).invert()
        basis = mm(unseen, sizes.root)
        scale = xp.where((design != 0).any(0), inverse.scale, 0)[:, None]
        peak = (xp.abs(xp.stop_gradient(basis)) * scale).max(0)[None]
        doubt = xp.where(scale > 0, given_eps(design) ** 0.5 * peak / or_one(scale), 0)
        root = root - mm(basis, mm(basis.T, root))
        return cls(root, basis, doubt, inverse.log_det + sizes.log_det)

    @classmethod
    def of_record(cls, design: Matrix) -> "Spread":
        """The same for a whole record, which seldom leaves a direction unseen."""
        if design.shape[1] == 1:
            return cls.of(design)
        inverse, spoilt = Information(design, factored=True).try_inverting()
        usual = cls(inverse.root, inverse.null, inverse.null, inverse.log_det)
        return rarely(spoilt, cls.of, design, usual)

    def infinite(self, responses: Array, sizes: Array | None = None) -> Array:
        """The unseen directions in things that respond so to δ, by terms of these sizes."""
        responses = xp.stop_gradient(responses)
        sizes = xp.abs(responses) if sizes is None else xp.stop_gradient(sizes)
        by_row = lambda x, y: mm(x.reshape(-1, len(y)), xp.stop_gradient(y)).reshape(x.shape)
        moved = by_row(responses, self.unseen)
        doubt = by_row(sizes, self.doubt + rounding_level(moved) * xp.abs(self.unseen))
        return xp.where(xp.abs(moved) > doubt, moved, 0)


class Regression(NamedTuple):
    """δ given a whole record."""

    log_likelihood: Scalar
    spread: Spread
    best: Vector
    surprises: Array  # at the best δ, then their change along each column of the root


def regress_start(system: System, total: Scalar, surprises: Array, precision: Array) -> Regression:
    """From the proper part's log-likelihood and its surprises, whose last axis has their values
    and then their responses to δ."""
    count, regular = surprises.shape[-1] - 1, precision.reshape(-1) > 0
    weight = xp.where(regular, xp.sqrt(or_one(precision.reshape(-1))), 0)
    left, effects = surprises[..., 0].reshape(-1), surprises[..., 1:].reshape(-1, count)
    rows = len(left)
    if system.anchored:
        left, effects = xp.pad(left, (0, count)), xp.concatenate([effects, prior_rows(system)])
        weight = xp.pad(weight, (0, count), constant_values=1)
    spread = Spread.of_record(effects * weight[:, None])
    axes, best = mm(effects, spread.root), xp.zeros(count, effects.dtype)
    for _ in range(2):  # the second pass removes the rounding of a large offset
        share = mv((axes * weight[:, None]).T, left * weight)
        left, best = left - mv(axes, share), best - share
    deviance = abs2(left * weight).sum() - 2 * xp.log(or_one(weight)).sum() + spread.log_volume
    found = gaussian_terms(deviance, regular.sum().astype(left.dtype), False)
    found = xp.where(total == -xp.inf, -xp.inf, found)  # impossible data
    columns: Any = xp.concatenate([left[:, None], axes], 1)[:rows].reshape(surprises.shape)
    return Regression(found, spread, mv(spread.root, best), columns)
