"""Gaussian posteriors: the Bayesian linear model, and conditioning a joint distribution."""

import jax.numpy as jnp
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
from estimax._jax.programs import compiled
from estimax._linalg import conditioning
from estimax._linalg.belief import Belief, observe
from estimax._linalg.information import Information, regress
from estimax._linalg.noise import dense
from estimax._linalg.small import abs2, adjoint, gram, mm, mv, safe_sqrt
from estimax._types import Data, Flag, Mask, Matrix, Scalar, Vector
from estimax.distributions._gaussian import Gaussian
from estimax.linear._recursion import check_prior, first_fit
from estimax.linear._regression import Regression, White
from estimax.linear._rls import RecursiveFit, rls
from estimax.results._quantiles import two_sided
from estimax.results._result import Result, announce, std_of, void_unless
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
        return safe_sqrt(jnp.diagonal(self.cov, 0, -2, -1).real)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Central credible limits; for complex values, of each part separately."""
        half = self.std * two_sided(
            as_probability("level", level), jnp.array(jnp.inf, self.std.dtype)
        )
        half = lax.complex(half, half) / 2**0.5 if jnp.iscomplexobj(self.mean) else half
        return self.mean - half, self.mean + half

    def _table(self) -> Table:
        parameters = {"parameter": range(self.mean.shape[-1])}
        rows = self._rows(parameters, mean=self.mean, std=std_of(self.cov))
        return Table(rows, {"log-evidence": self.log_evidence})


def linear(H: Data, y: Data, prior: Gaussian, noise: Data) -> GaussianPosterior:
    """The posterior of θ in y = H θ + noise. Real or complex; NaN marks a missing row.

    With more rows than parameters it works in parameter space, (P⁻¹ + Hᴴ C⁻¹ H)⁻¹, and builds no
    N×N matrix. Otherwise it works in data space, P - P Hᴴ (H P Hᴴ + C)⁻¹ H P.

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
    return announce(_linear(problem, prior))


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
    return announce(
        _linear(
            Regression(jnp.eye(len(x), dtype=x.dtype), x, jnp.zeros((), x.dtype), None, None), joint
        )
    )


def sequential(H: Data, y: Data, prior: Gaussian, noise: Data) -> RecursiveFit:
    """The sequential LMMSE estimate: `linear` after each sample. Shapes are as in `rls`.

    >>> print(ex.bayes.sequential([1, 1], [2, 4], ex.Gaussian(0, 1), 1).mean.round(3).ravel())
    [1. 2.]
    """
    expect("prior", prior, Gaussian, "a Gaussian")
    return rls(H, y, prior=prior, noise=noise)


def _in_data_space(
    prior: Belief, H: Matrix, y: Vector, noise: Matrix, observed: Mask
) -> tuple[tuple[Array, ...], Flag]:
    """The mean, covariance and evidence, and whether the data are impossible."""
    H, y = jnp.where(observed[:, None], H, 0), jnp.where(observed, y, 0)
    belief, gain, surprise = observe(prior, H, noise, y - mv(H, prior.mean), observed)
    size = jnp.abs(y) + mv(jnp.abs(H), jnp.abs(prior.mean))
    evidence = conditioning.log_density(gain, surprise, observed).sum()
    return (belief.mean, belief.finite_cov, evidence), conditioning.contradicted(
        gain, surprise, size
    ).any()


def _in_parameter_space(prior: Belief, white: White) -> tuple[Array, ...]:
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
    mean, cov, evidence = map(pin, smooth, lax.stop_gradient(accurate))
    return (
        mean,
        cov,
        evidence + conditioning.gaussian_terms(white.log_det, white.samples - (p + 1), circular),
    )


@compiled
def _linear(problem: Regression, prior: Gaussian) -> GaussianPosterior:
    problem, prior = problem.promoted(prior)
    (rows, p), observed = problem.H.shape, problem.observed()
    start, valid = first_fit(prior, p, problem.y.dtype)
    assert problem.noise is not None
    if rows > p:
        white = problem.whiten()
        moments, impossible = _in_parameter_space(start.belief, white), jnp.array(False)
        valid &= white.valid
    else:
        valid &= is_covariance(problem.noise) & ~(
            jnp.isinf(problem.y).any() | jnp.isinf(problem.H).any()
        )
        noise = dense(or_identity(problem.noise, valid), rows)
        moments, impossible = _in_data_space(start.belief, problem.H, problem.y, noise, observed)
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (~observed.any(), Status.NO_DATA),
        (impossible, Status.SINGULAR),
        (~all_finite(moments), Status.NON_FINITE),
    )
    return GaussianPosterior(status, *void_unless(valid, moments))
