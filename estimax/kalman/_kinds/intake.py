"""One observation taken in by any kind of model: on a curved state, or with Student-t noise."""

from typing import Any, NamedTuple

from jax import Array

from estimax._jax.namespace import xp
from estimax._linalg import student
from estimax._linalg.belief import Belief
from estimax._linalg.conditioning import Gain, log_density, map_diffuse, with_infinities
from estimax._linalg.noise import rough_root
from estimax._linalg.small import abs2, diagonal, gram, mm, mv, or_one, sandwich, symmetric
from estimax._linalg.update import Observation, narrow, update
from estimax._types import Flag, Mask, Matrix, Vector

# Distances from the prediction, in its standard deviations with the noise's scale. Past the first
# a reading counts as rejected. One past ν + 1 times the second has no pull left, and is moved in to
# there so that its square stays in range.
_REJECTED, _FARTHEST = 6.0, 1e4
_FEWEST_TO_BE_LOST = 10  # rejected observations; fewer may be chance


class Intake(NamedTuple):
    """The outcome."""

    belief: Belief  # its root is wide
    terms: Vector  # the log-density of each channel, given the earlier ones
    seen: Observation  # as the model gave it
    coordinates: Vector  # of the new mean, in the old one's chart
    carry: Matrix | None  # from that chart to the new one
    gain: Gain  # these three are of the Gaussian noise that gives the same mean
    surprise: Vector
    R: Matrix
    y: Vector  # with any reading past `_FARTHEST` moved in
    rejected: Mask | None = None


def take_in(model: Any, belief: Belief, y: Vector) -> Intake:
    """Condition on y, in which NaN is missing. The model has one step's fields."""
    seen, space = model._observation(belief, y), model._space
    found = condition(belief._replace(mean=space.centre(belief.mean)), y, seen, model.dof)
    after, carry = space.recentred(belief.mean, found.belief)
    return found._replace(belief=after, carry=carry)


def condition(local: Belief, y: Vector, seen: Observation, dof: Array | None) -> Intake:
    """The same within one chart."""
    if dof is not None:
        return _robustly(local, y, seen, xp.broadcast_to(dof, y.shape))
    after, gain, surprise, terms = update(local, y, seen)
    return Intake(after, terms, seen, after.mean, None, gain, surprise, seen.R, y)


def predicted_spread(belief: Belief, H: Matrix, R: Matrix) -> Matrix:
    """H P Hᵀ + R, infinite where the state is still diffuse."""
    seen = gram(mm(H, belief.root)) if belief.cov is None else symmetric(sandwich(H, belief.cov))
    diffuse = None if belief.diffuse is None else map_diffuse(H, belief.diffuse)
    return with_infinities(seen + R, diffuse)


def _robustly(local: Belief, y: Vector, seen: Observation, dof: Vector) -> Intake:
    observed, R = xp.isfinite(y), seen.student_scales
    rest = seen.R - xp.diag(R)
    gap = xp.where(observed, (y if seen.offset is None else y - seen.offset) - seen.mean, 0)
    std = xp.sqrt(or_one(xp.stop_gradient(diagonal(predicted_spread(local, seen.H, seen.R)))))
    heavy = (R > 0) & xp.isfinite(dof)
    limit = _FARTHEST * xp.stop_gradient(dof + 1) * std
    far = heavy & (xp.abs(gap) > limit)
    near = xp.where(far, xp.sign(gap) * limit, gap)
    beyond = xp.log(xp.where(far, xp.abs(gap), 1)) - xp.log(xp.where(far, xp.abs(near), 1))

    def with_noise(variances: Vector, mean: Vector) -> Observation:
        root = rough_root(variances, len(R)) if seen.scales is None else None
        return Observation(mean, seen.H, rest + xp.diag(variances), None, root)

    def gaussian(variances: Vector) -> student.Verdict:
        now = with_noise(variances, seen.mean)
        gain = narrow(local, now.H, now.R, observed, now.R_root)[1]
        surprise = mv(gain.unmix, near)
        pull = mv(gain.unmix.T, gain.precision * surprise)
        return student.Verdict(pull, mv(abs2(gain.unmix).T, gain.precision), (gain, surprise))

    sites = student.settle(gaussian, R, dof, student.ALONE if len(y) == 1 else student.TOGETHER)
    gain, surprise = sites.verdict.more
    stand_in = with_noise(sites.variance, -sites.shift)
    after = update(local, xp.where(observed, near, xp.nan), stand_in)
    judged = heavy & (sites.verdict.precision > 0)
    tails = student.log_normaliser(dof) + sites.log_ratio - (xp.where(heavy, dof, 0) + 1) * beyond
    terms = log_density(gain, surprise, observed) + xp.where(judged, tails, 0)
    return Intake(
        after.belief,
        xp.where(after.terms == -xp.inf, -xp.inf, terms),
        seen,
        after.belief.mean,
        None,
        gain,
        surprise,
        rest + xp.diag(xp.where(observed, sites.matched, R)),
        xp.where(far, near + seen.predicted, y),
        heavy & (xp.abs(gap) > _REJECTED * std),
    )


def is_lost(y: Array, rejected: Array | None) -> Flag:
    """Whether a robust filter has rejected the whole of most of its observations."""
    if rejected is None:
        return xp.array(False)
    observed = xp.isfinite(y)
    ignored = (observed.any(1) & (rejected == observed).all(1)).sum()
    return (ignored >= _FEWEST_TO_BE_LOST) & (2 * ignored > observed.any(1).sum())
