"""Gaussian mixtures by EM."""

from jax import Array
from jax.tree_util import Partial

from estimax._checks.arrays import all_finite, as_count, expect
from estimax._jax import loops
from estimax._jax.fallback import rarely
from estimax._jax.lanes import SEARCHING, divisible
from estimax._jax.namespace import xp
from estimax._jax.programs import staged
from estimax._jax.trees import assembled, cast, common_dtype
from estimax._linalg.factor import cholesky
from estimax._linalg.small import (
    diagonal,
    einsum,
    eps,
    held_eps,
    mv,
    or_one,
    outer,
    sandwich,
    shares_of,
)
from estimax._types import Data, Flag, Matrix, Params, Vector
from estimax.bounds._problem import Problem
from estimax.distributions._mixture import GaussianMixture
from estimax.fit._likelihood import Likelihood, Options, maximise
from estimax.params._layout import Layout
from estimax.params._shares import from_shares, to_shares
from estimax.params._wrappers import Bounded, Covariance
from estimax.results._estimate import Estimate, transformed
from estimax.results._precision import precisely
from estimax.results._status import Status, first_failure, inherited

_ROUNDINGS = 16


@precisely
def fit_mixture(x: Data, start: GaussianMixture, *, max_steps: int = 1000) -> Estimate:
    """Fit a Gaussian mixture by EM. NaN marks a missing entry.

    A component that collapses onto a point has unbounded likelihood, and the fit is `COLLAPSED`.

    Returns:
        An `Estimate` of "weights", "means" and "covs", shaped as in `start`, whose `model` is the
        fitted mixture.

    >>> start = ex.GaussianMixture([0.5, 0.5], [0, 9], [1, 1])
    >>> print(ex.fit_mixture([1, 2, 3, 11, 13], start).value["means"].round(3))
    [ 2. 12.]
    """
    expect("start", start, GaussianMixture, "a GaussianMixture")
    x = start._accept("x", x)
    fit = _fit_mixture(x, start, as_count("max_steps", max_steps))
    shapes = {"weights": start.weights.shape, "means": start.means.shape, "covs": start.covs.shape}
    plain = lambda p: {k: getattr(_mixture(p), k).reshape(shape) for k, shape in shapes.items()}
    fit = transformed(fit, plain)
    return fit._with(model=start._with(**fit.value))


def _mixture(params: Params) -> GaussianMixture:
    """Unchecked, since a search may pass through a collapse."""
    fields = {"weights": from_shares(params["shares"]), "means": params["means"]}
    return assembled(GaussianMixture, fields | {"covs": xp.stack(params["covs"])})


def _least_variances(x: Matrix, cov: Matrix) -> Vector:
    """What rounding alone leaves a component. With that, a collapse stays finite to be seen."""
    seen = xp.isfinite(x)
    typical = xp.where(seen, xp.abs(x), 0).sum(0) / or_one(seen.sum(0).astype(x.dtype))
    return xp.stop_gradient(_ROUNDINGS * (held_eps(x) * diagonal(cov) + (eps(x) * typical) ** 2))


def _em_step(objective: Likelihood, params: Params) -> Params:
    """Missing entries enter by their conditional moments, μ + Σ a and Σ - Σ Λ Σ."""
    x, mixture = objective.problem.data, _mixture(params)
    fits, rows, moments = mixture._fits(x), x.T.copy()[:, None], mixture._moments[..., None]
    gaps, mean, cov = xp.isnan(rows), moments[:, 0], moments[:, 1:]
    filled = xp.where(gaps, mean + mv(cov, fits.pull), rows)
    unknown = xp.where(gaps[:, None] & gaps[None], cov - sandwich(cov, fits.precision), 0)
    share = xp.where(gaps.all(0), 0, shares_of(mixture._joint(fits)))
    average = lambda y: einsum("...kn,kn->k...", y, share / or_one(share.sum(1))[:, None])
    means = average(filled)
    centred = filled - means.T[..., None]
    covs = [c + xp.diag(_least_variances(x, c)) for c in average(outer(centred, centred) + unknown)]
    return {"shares": to_shares(share.sum(1)), "means": means, "covs": covs}


def _has_collapsed(given: tuple[Likelihood, Params]) -> Flag:
    """Here, or after one more step: a search reports the last point that was finite."""

    def is_flat(cov: Matrix) -> Flag:
        least = _ROUNDINGS * _least_variances(given[0].problem.data, cov)
        return all_finite(cov) & ~(diagonal(cholesky(cov)) ** 2 > least).all()

    return loops.each(is_flat, xp.stack([*given[1]["covs"], *_em_step(*given)["covs"]])).any()


@staged
@divisible(SEARCHING)
def _fit_mixture(x: Array, start: GaussianMixture, max_steps: int) -> Estimate:
    x, start = cast((x, start), common_dtype(x, start))
    means = start.means.reshape(len(start.means), -1)
    count, size = means.shape
    wrapped = {
        "shares": Bounded(to_shares(start.weights), 0, 1),
        "means": means,
        "covs": [Covariance(cov) for cov in start.covs.reshape(count, size, size)],
    }
    problem = Problem(Partial(_mixture), Layout.of(wrapped, "start"), x.reshape(-1, size))
    fit = maximise(problem, Options.for_em(Partial(_em_step), max_steps))

    failed = fit.status > Status.NO_DATA  # in the search, and not for its input
    end = xp.stop_gradient((Likelihood.of(problem), fit.value))
    collapsed = rarely(failed, _has_collapsed, end, xp.array(False))
    return fit._with(status=first_failure((collapsed, Status.COLLAPSED), inherited(fit.status)))
