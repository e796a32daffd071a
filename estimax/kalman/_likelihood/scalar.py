"""The likelihood of one state seen through one channel, such as a local level or an AR(1).

These are the models that people fit by the thousand. With numbers in place of matrices nothing
cancels, so the filter needs no square root and no augmentation, and autodiff of one short
loop makes a program a quarter the size of `expansion`'s.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from estimax._jax import loops
from estimax._jax.programs import compiled_on_host
from estimax._linalg.conditioning import gaussian_terms, rounding_level
from estimax._linalg.small import compensated
from estimax._types import Scalar, Vector
from estimax.distributions._base import Expansion
from estimax.kalman._likelihood.expansion import Family
from estimax.kalman._recursion.step import Step

# Over no more steps than this, a plain sum gets derivatives right to four digits in float32.
_SHORT = 2048


class _State(NamedTuple):
    """N(mean, variance + κ spread²) as κ → ∞, and the log-likelihood so far."""

    mean: Scalar
    variance: Scalar
    spread: Scalar
    total: Scalar
    lost: Scalar | None  # what rounding took from `total`; float32 only


def _step(given: tuple[Step, bool], state: _State, row: Step) -> tuple[_State, None]:
    """The step of `_recursion.step`. `given` has the constants, and whether the record is short."""
    (mean, variance, spread, total, lost), now = state, given[0].joined(row)
    observed = jnp.isfinite(now.y)
    y = jnp.where(observed, now.y, 0)
    surprise = (y if now.d is None else y - now.d) - now.H * mean
    finite, seen = now.H * variance * now.H + now.R, now.H * spread
    diffuse = observed & (seen != 0)
    used = diffuse | (observed & ~(finite <= 0))  # neither missing nor known without error
    scale = jnp.where(diffuse, seen * seen, jnp.where(used, finite, 1))
    # Each division is a kernel. So only one is differentiated, of a ratio that is one in any units.
    weight = lax.stop_gradient(1 / scale)
    ratio = (scale - lax.stop_gradient(scale)) * weight + 1
    unit = ratio**-1
    share = jnp.where(diffuse, spread * spread, jnp.where(used, variance, 0)) * weight * unit
    counted = jnp.where(used & ~diffuse, surprise, 0)
    deviance = jnp.log(ratio) - jnp.log(weight) + counted * weight * counted * unit
    misread = jnp.abs(surprise) > rounding_level(y) * (jnp.abs(y) + jnp.abs(now.H * mean))
    term = gaussian_terms(deviance, used.astype(y.dtype), circular=False)
    total, lost = compensated(total, lost, jnp.where(observed & ~used & misread, -jnp.inf, term))
    mean = now.F * (mean + share * now.H * surprise)
    after = _State(
        mean if now.c is None else mean + now.c,
        now.F * jnp.where(used, share * now.R, variance) * now.F + now.Q,
        jnp.where(diffuse, 0, now.F * spread),
        total,
        lax.stop_gradient(lost) if given[1] else lost,
    )
    return after, None


@compiled_on_host
def value(family: Family, at: Vector) -> Scalar:
    """The log-likelihood; NaN if the model is invalid."""
    system, status = family(at)
    constant = jax.tree.map(lambda x: x.reshape(()), system.constant)
    rows, zero = (
        jax.tree.map(lambda x: x.reshape(-1), system.varying),
        jnp.zeros((), system.m0.dtype),
    )
    spread, lost = (
        zero + float(system.diffuse is not None),
        zero if zero.dtype == jnp.float32 else None,
    )
    first = _State(system.m0[0], system.P0[0, 0], spread, zero, lost)
    # A padded record is a bare call's, which nothing differentiates in reverse mode.
    options: Any = {} if system.length is None else {"length": system.stop, "style": "tuned"}
    last = loops.scan(_step, (constant, system.rows <= _SHORT), first, rows, **options)[0]
    return jnp.where(status == 0, last.total, jnp.nan)


@compiled_on_host
def expand(family: Family, at: Vector) -> Expansion:
    """With its derivatives, both in forward mode, since the loops' length may be unknown."""

    def gradient(z: Vector) -> tuple[Vector, tuple[Scalar, Vector]]:
        slope, total = jax.jacfwd(lambda z: (value(family, z),) * 2, has_aux=True)(z)
        return slope, (total, slope)

    hessian, (total, slope) = jax.jacfwd(gradient, has_aux=True)(at)
    # A lane that failed must not put NaN in a gradient that it shares with others.
    return Expansion(total, *(jnp.where(jnp.isfinite(total), x, 0) for x in (slope, hessian)))
