"""The expected information of a state-space model, in time linear in T.

While F and H stay put, the data's covariance is linear in Q, R and P0, and the information is read
off the Hessian at data that equal their mean.

Otherwise, with e the surprises and f their variances, I = Σ ∂f ∂fᵀ / (2 f²) + E[∂e ∂eᵀ] / f
(Harvey, 1989, section 3.4.5). The predicted mean and its slopes obey a linear recursion driven by
e, so their second moment is propagated exactly. Observations spent on a diffuse start are
conditioned on, at their predicted values.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from estimax._jax import scans
from estimax._jax.namespace import xp
from estimax._jax.programs import compiled_on_host
from estimax._linalg.small import einsum, eps, matmul, symmetric
from estimax._types import Flag, Matrix, Vector
from estimax.kalman._likelihood.augmented import stand_in_prior
from estimax.kalman._likelihood.expansion import curvature, filtered, without_rounding
from estimax.kalman._likelihood.family import Family, linearise
from estimax.kalman._likelihood.score import moves_matrices
from estimax.kalman._recursion.forward import differentiable
from estimax.kalman._recursion.start import is_slow_to_settle
from estimax.kalman._recursion.step import Step
from estimax.kalman._recursion.system import System

_MOST_ERROR = 1e-2  # the relative error past which a bound is refused


def expected_information(family: Family, at: Vector) -> Matrix:
    """The information on the parameters. The system's data are zero, but for their gaps."""
    system, _, slopes, *_ = linearise(family, at)
    if moves_matrices(slopes):
        return _with_moving_matrices(family, at)
    undriven = lambda fields: fields._replace(c=None, d=None)
    quiet = system.replace(
        constant=undriven(system.constant), varying=undriven(system.varying), m0=0 * system.m0
    )
    found = curvature(filtered(quiet, slopes), slopes, len(at))
    matrix = symmetric(found.by_spread - found.by_mean)
    return without_rounding(matrix, xp.zeros_like(at), found.size)[1]


@compiled_on_host
def _with_moving_matrices(family: Family, at: Vector) -> Matrix:
    """Where the exact diffuse start is too collinear to differentiate, a wide prior stands in for
    it. That is equivalent only if the diffuse states' F and H stay put; otherwise this is NaN."""
    build = lambda z: family(z)[0]
    directions = (system := build(at)).diffuse
    if directions is None or not is_slow_to_settle(system):
        return _propagate(build, at)
    prior, error = stand_in_prior(system)
    diffuse = (directions != 0).any(1)
    slopes = jax.jacfwd(lambda z: ((fields := build(z).fields).F, fields.H))(at)
    # If diffuse states feed the others, then all of them count.
    reached = diffuse | ((system.fields.F != 0) & jnp.outer(~diffuse, diffuse)).any()
    moved = jnp.stack([jnp.where(reached, (x != 0).any(-1), False).any() for x in slopes]).any()
    swap = ~moved & (error > eps(at) ** 0.5)

    def swapped(z: Vector) -> System:
        now = build(z)
        return now.replace(
            P0=now.P0 + jnp.where(swap, prior, 0), diffuse=jnp.where(swap, 0, directions)
        )

    return jnp.where(moved & (error > _MOST_ERROR), jnp.nan, _propagate(swapped, at))


def _moment_step(given: tuple[Step, Step, Flag], moment: Matrix, row: Any) -> tuple[Matrix, Matrix]:
    """From one second moment of (1, mean, its slopes) to the next, and the step's information."""
    (constant, constant_slope, matters), (varying, varying_slope, gain, (dK, dW, df)) = given, row
    now, slope = constant.joined(varying), constant_slope.joined(varying_slope)
    (m, n, p), size = dK.shape, len(moment)
    times = lambda one, x: 0 if x is None else one * x

    def advance(s: Vector) -> Vector:
        """(1, mean, its slopes, e) → (1, next mean, its slopes, the slopes of e)."""
        one, mean, dm, e = s[0], s[1 : 1 + n], s[1 + n : -m].reshape(n, p), s[-m:]
        v = e + matmul(e, gain.later)
        dv = -einsum("ijp,j->ip", slope.H, mean) - matmul(now.H, dm) - times(one, slope.d)
        de = einsum("ijp,j->ip", dW, v) + matmul(gain.unmix, dv)
        mean = mean + matmul(e, gain.state)
        dm = dm + einsum("ijp,i->jp", dK, e) + matmul(gain.state.T, de)
        dm = einsum("ijp,j->ip", slope.F, mean) + matmul(now.F, dm) + times(one, slope.c)
        mean = matmul(now.F, mean) + times(one, now.c)
        return jnp.concatenate([s[:1], jnp.where(matters, mean, 0), dm.ravel(), de.ravel()])

    variances = jnp.where(gain.precision > 0, gain.variance, 0)
    joint = jax.scipy.linalg.block_diag(moment, jnp.diag(variances))
    joint = symmetric(jax.vmap(advance)(jax.vmap(advance)(joint).T))
    surprises = einsum("ipiq,i->pq", joint[size:, size:].reshape(m, p, m, p), gain.precision)
    relative = df * gain.precision[:, None]
    return joint[:size, :size], surprises + matmul(relative.T, relative) / 2


def _propagate(build: Callable[[Vector], System], at: Vector) -> Matrix:
    def ingredients(z: Vector) -> tuple[Any, Any]:
        system = build(z)
        gain = differentiable(system, ("gain",)).gain
        fields = system.constant, system.varying._replace(y=None), system.m0
        return (*fields, (gain.state, gain.unmix, gain.variance)), (system, gain)

    (constant, varying, dm0, dgains), (system, gains) = jax.jacfwd(ingredients, has_aux=True)(at)
    # The mean matters only through slopes of F and H. Otherwise it is held at zero, where an
    # explosive model cannot overflow it.
    slope = constant.joined(varying)
    matters = (slope.F != 0).any() | (slope.H != 0).any()
    first = jnp.concatenate([jnp.ones(1, dm0.dtype), jnp.where(matters, system.m0, 0), dm0.ravel()])
    given, rows = (system.constant, constant, matters), (system.varying, varying, gains, dgains)
    moment = jnp.outer(first, first)
    return scans.scan(_moment_step, given, moment, rows, length=system.length)[1].sum(0)
