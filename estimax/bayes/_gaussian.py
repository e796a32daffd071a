"""Gaussian posteriors: the Bayesian linear model, and conditioning a joint distribution."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Inexact

from estimax._checks.arrays import (
    all_finite,
    as_data,
    as_probability,
    expect,
)
from estimax._checks.covariance import as_covariance, is_covariance, or_identity
from estimax._jax.derivatives import pin
from estimax._jax.namespace import is_certain, xp
from estimax._jax.programs import compiled_on_host, staged
from estimax._jax.trees import widened
from estimax._linalg import conditioning
from estimax._linalg.belief import Belief
from estimax._linalg.factor import condensed, prior_root, solve_upper
from estimax._linalg.information import Information, regress
from estimax._linalg.noise import dense
from estimax._linalg.small import abs2, adjoint, diagonal, gram, mm, mv, norm, safe_sqrt
from estimax._linalg.update import observe
from estimax._types import Data, Flag, Mask, Matrix, Scalar, Vector
from estimax.distributions._gaussian import Gaussian
from estimax.linear._recursion import check_prior, first_fit, prior_rounding
from estimax.linear._regression import Regression, White
from estimax.linear._rls import RecursiveFit, rls
from estimax.results._precision import precisely
from estimax.results._quantiles import two_sided
from estimax.results._result import Result, deviations, std_of, void_unless
from estimax.results._rounding import MOST_CHANGE, MOST_SHIFT, displacement, is_out_of_range
from estimax.results._status import Status, first_failure
from estimax.results._table import Table


class GaussianPosterior(Result):
    """N(mean, cov). The mean is also the median, the mode and the LMMSE estimate.

    Attributes:
        mean: (p,); `cov` is (p, p).
        log_evidence: The log-density of the data under the prior.
    """

    mean: Inexact[Array, " p"]
    cov: Inexact[Array, "p p"]
    log_evidence: Scalar

    @property
    def std(self) -> Float[Array, " p"]:
        """The posterior standard deviations."""
        return deviations(self.cov)

    @precisely
    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Central credible limits; for complex values, of each part separately."""
        half = self.std * two_sided(
            as_probability("level", level), jnp.array(jnp.inf, self.std.dtype)
        )
        half = lax.complex(half, half) / 2**0.5 if jnp.iscomplexobj(self.mean) else half
        mean = widened(self.mean)
        return mean - half, mean + half

    def _table(self) -> Table:
        parameters = {"parameter": range(self.mean.shape[-1])}
        rows = self._rows(parameters, mean=self.mean, std=std_of(self.cov))
        return Table(rows, {"log-evidence": self.log_evidence})


@precisely
def linear(H: Data, y: Data, prior: Gaussian, noise: Data) -> GaussianPosterior:
    """The posterior of θ in y = H θ + noise. Real or complex; NaN marks a missing row.

    The covariance is (P⁻¹ + Hᴴ C⁻¹ H)⁻¹, or P - P Hᴴ (H P Hᴴ + C)⁻¹ H P. With more rows than
    parameters it builds no N×N matrix. If P is nearly singular, as a smooth kernel is, give it in
    NumPy's float64: float32 would lose its small eigenvalues.

    Args:
        H: (N, p); a vector is one column.
        y: (N,).
        prior: A `Gaussian`, whose covariance P may be singular.
        noise: The covariance C. It may be singular only if N ≤ p.

    >>> posterior = ex.bayes.linear([1, 1], [2, 4], ex.Gaussian(0, 1), 1)
    >>> print(posterior.mean.round(3), posterior.cov.round(3))
    [2.] [[0.333]]
    """
    if noise is None:
        raise ValueError("noise is None; expected its covariance. To estimate it, use posterior.")
    problem = Regression.of(H, y, noise, definite=False)
    rows, p = problem.H.shape
    if rows > p:
        as_covariance("noise", noise, definite=True, allow_complex=True)
    check_prior(prior, p)
    return _linear(problem, prior, prior.cov.dtype.name)


@precisely
def condition(joint: Gaussian, x: Data) -> GaussianPosterior:
    """The distribution of a Gaussian vector given the entries of `x` that are not NaN.

    >>> posterior = ex.bayes.condition(ex.Gaussian([0, 0], [[2, 1], [1, 1]]), [np.nan, 3])
    >>> print(posterior.mean.round(3), posterior.std.round(3))
    [3. 3.] [1. 0.]
    """
    expect("joint", joint, Gaussian, "a Gaussian")
    x = as_data("x", x, allow_complex=True)
    if x.ndim != 1 or joint._shape() not in ((), x.shape):
        raise ValueError(f"x has shape {x.shape}; expected {joint._shape() or '(p,)'}, like joint.")
    identity, exact = np.eye(len(x), dtype=x.dtype), np.zeros((), x.dtype)
    problem = Regression(identity, x, exact, None, None)  # type: ignore[arg-type]
    return _linear(problem, joint, joint.cov.dtype.name)


def sequential(H: Data, y: Data, prior: Gaussian, noise: Data) -> RecursiveFit:
    """The sequential LMMSE estimate: `linear` after each sample. Shapes are as in `rls`.

    >>> print(ex.bayes.sequential([1, 1], [2, 4], ex.Gaussian(0, 1), 1).mean.round(3).ravel())
    [1. 2.]
    """
    expect("prior", prior, Gaussian, "a Gaussian")
    return rls(H, y, prior=prior, noise=noise)


class _Moments(NamedTuple):
    mean: Vector
    cov: Matrix
    log_evidence: Scalar
    # A change D in the prior's covariance moves the mean by kept D pull, and cov by kept D keptᴴ.
    kept: Matrix
    pull: Vector


def _in_data_space(
    prior: Belief, H: Matrix, y: Vector, noise: Matrix, observed: Mask
) -> tuple[_Moments, Flag]:
    """Also says whether the data are impossible."""
    H, y = jnp.where(observed[:, None], H, 0), jnp.where(observed, y, 0)
    belief, gain, surprise = observe(prior, H, noise, y - mv(H, prior.mean), observed)
    size = jnp.abs(y) + mv(jnp.abs(H), jnp.abs(prior.mean))
    evidence = conditioning.log_density(gain, surprise, observed).sum()
    seen = mm(gain.unmix, H)
    kept = jnp.eye(H.shape[1], dtype=H.dtype) - mm(gain.state.T, seen)
    pull = mv(adjoint(seen), surprise * gain.precision.astype(surprise.dtype))
    moments = _Moments(belief.mean, belief.finite_cov, evidence, kept, pull)
    return moments, conditioning.contradicted(gain, surprise, size).any()


def _in_parameter_space(prior: Belief, white: White) -> _Moments:
    """Least squares on the whitened prior, which stays accurate however wide that is."""
    p, circular = len(prior.mean), jnp.iscomplexobj(white.y)
    both = jnp.concatenate([white.H, white.y[:, None]], 1)
    basis = mm(both, Information(both, factored=True).invert().root)
    short = mm(adjoint(basis), both)  # p + 1 rows that say all that the N do
    H, y = short[:, :p], short[:, p]
    unit = jnp.eye(p + 1, dtype=H.dtype)
    # This form supplies the derivatives, which a factor of a singular prior does not have.
    smooth = _in_data_space(prior, H, y, unit, jnp.ones(p + 1, bool))[0]
    design = jnp.concatenate([mm(H, prior.root), unit[:p, :p]])
    target = jnp.concatenate([y - mv(H, prior.mean), 0 * prior.mean])
    shift, inverse = regress(design, target)
    deviance = abs2(target - mv(design, shift)).sum() + inverse.log_det
    evidence = conditioning.gaussian_terms(deviance, jnp.array(p + 1, deviance.dtype), circular)
    accurate = prior.mean + mv(prior.root, shift), gram(mm(prior.root, inverse.root)), evidence
    mean, cov, evidence = map(pin, smooth[:3], lax.stop_gradient(accurate))
    evidence += conditioning.gaussian_terms(white.log_det, white.samples - (p + 1), circular)
    return smooth._replace(mean=mean, cov=cov, log_evidence=evidence)


def _on_host(prior: Gaussian, white: White) -> _Moments:
    """The same in one factorisation, where no derivative is needed."""
    H, p = white.H, white.H.shape[1]
    mean, basis = np.broadcast_to(prior.mean, p), prior_root(dense(prior.cov, p))
    rows = xp.column_stack([H @ basis, white.y - H @ mean])
    factor = condensed(
        xp.concatenate([rows, np.eye(p + 1, dtype=H.dtype) * (np.arange(p + 1) < p)])
    )
    root = basis @ solve_upper(factor[:p, :p], xp.eye(p, dtype=H.dtype))
    mean, pivots = mean + root @ factor[:p, p], np.abs(np.diagonal(factor))
    deviance = pivots[p] ** 2 + 2 * np.log(pivots[:p]).sum() + white.log_det
    evidence = conditioning.gaussian_terms(deviance, white.samples, np.iscomplexobj(H))
    kept = xp.eye(p) - root @ (adjoint(H @ root) @ H)
    return _Moments(mean, gram(root), evidence, kept, adjoint(H) @ (white.y - H @ mean))


@compiled_on_host
def _in_program(problem: Regression, prior: Gaussian) -> tuple[_Moments, Flag, Flag]:
    """Also says whether the input is valid, and whether the data are impossible."""
    (rows, p), noise = problem.H.shape, problem.noise
    start, valid = first_fit(prior, p, problem.y.dtype)
    assert noise is not None
    if rows > p:
        white = problem.whiten()
        return _in_parameter_space(start.belief, white), valid & white.valid, jnp.array(False)
    valid &= is_covariance(noise) & ~(jnp.isinf(problem.y).any() | jnp.isinf(problem.H).any())
    noise = dense(or_identity(noise, valid), rows)
    found = _in_data_space(start.belief, problem.H, problem.y, noise, problem.observed())
    return found[0], valid, found[1]


def _is_spoilt(found: _Moments, prior: Gaussian, given_as: str) -> Flag:
    """By the rounding of the prior's covariance, or of the mean itself."""
    mean, cov, _, kept, pull = xp.stop_gradient(found)
    variances, spread = diagonal(cov), dense(xp.stop_gradient(prior.cov), len(mean))
    # A mean that the data hardly move stays at the prior's, which needs no rounding.
    shift, change = xp.minimum(displacement(mean), xp.abs(mv(spread, pull))), 0 * variances
    if level := prior_rounding(prior.cov, given_as):
        std = safe_sqrt(diagonal(spread)).astype(kept.dtype)
        reach = norm(kept * std[None], 1)
        shift, change = shift + level * reach * norm(std * pull), level * reach**2
    lost = (shift > MOST_SHIFT * safe_sqrt(variances)) | (change > MOST_CHANGE * variances)
    return (lost & (variances > 0)).any() | is_out_of_range(safe_sqrt(variances))


@staged
def _linear(problem: Regression, prior: Gaussian, given_as: str) -> GaussianPosterior:
    """`given_as` is the type of the prior's covariance as it came."""
    problem, prior = problem.promoted(prior)
    proper = is_certain(lambda: all_finite(prior.mean) and is_covariance(prior.cov))
    if proper and (white := problem.whiten()).valid:
        found, valid, impossible = _on_host(prior, white), white.valid, xp.array(False)
    else:
        found, valid, impossible = _in_program(problem, prior)
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (~problem.observed().any(), Status.NO_DATA),
        (impossible, Status.SINGULAR),
        (~all_finite(found[:3]), Status.NON_FINITE),
        (_is_spoilt(found, prior, given_as), Status.INACCURATE),
    )
    return GaussianPosterior(status, *void_unless(valid, found[:3]))
