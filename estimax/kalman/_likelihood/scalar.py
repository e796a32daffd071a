"""The likelihood of one state seen through one channel, such as a local level or an AR(1).

These are the models that people fit by the thousand. With numbers in place of matrices nothing
cancels, so the filter needs no square root and no augmentation. One short loop that carries its
derivatives along takes the place of the four in `expansion`.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from estimax._jax import scans
from estimax._jax.derivatives import pin, sparse_jacobian
from estimax._jax.programs import compiled_on_host
from estimax._linalg.conditioning import gaussian_terms, rounding_level
from estimax._linalg.jets import Jet, choose
from estimax._linalg.small import compensated
from estimax._types import Integer, Scalar, Vector
from estimax.distributions._base import Expansion, Trial
from estimax.kalman._likelihood.family import Family
from estimax.kalman._recursion.step import Step
from estimax.kalman._recursion.system import System

# Over no more steps than this, a plain sum gets derivatives right to four digits in float32.
_SHORT = 2048


class _State(NamedTuple):
    """N(mean, variance + κ spread²) as κ → ∞, and the log-likelihood so far."""

    mean: Jet
    variance: Jet
    spread: Jet
    total: Jet
    lost: Jet  # what rounding took from each part of `total`, where that is kept


def _step(constant: Step, state: _State, row: Step) -> tuple[_State, None]:
    """The step of `_linalg.update`, and the prediction."""
    mean, variance, spread, total, lost = state
    now: Any = constant.joined(row)
    observed = jnp.isfinite(now.y.value)
    y, expected = jnp.where(observed, now.y.value, 0), now.H * mean
    surprise = (Jet(y) if now.d is None else Jet(y) - now.d) - expected
    finite, seen = now.H * variance * now.H + now.R, now.H * spread
    diffuse = observed & (seen.value != 0)
    used = diffuse | (observed & ~(finite.value <= 0))  # neither missing nor known without error
    scale = choose(diffuse, seen * seen, choose(used, finite, 1))

    # The derivatives of 1/scale overflow in small units, so they go by a ratio that is always one.
    weight = lax.stop_gradient(1 / scale.value)
    ratio = scale * weight
    one = pin(ratio.value, jnp.ones_like(weight))
    unit = ratio.through(one**-1, -(one**-2), 2 * one**-3)
    log_scale = ratio.through(jnp.log(one) - jnp.log(weight), one**-1, -(one**-2))

    share = choose(diffuse, spread * spread, choose(used, variance, 0)) * weight * unit
    counted = choose(used & ~diffuse, surprise, 0)
    deviance = log_scale + counted * weight * counted * unit
    misread = jnp.abs(surprise.value) > rounding_level(y) * (jnp.abs(y) + jnp.abs(expected.value))
    term = gaussian_terms(deviance.value, used.astype(y.dtype), circular=False)
    term = deviance.through(jnp.where(observed & ~used & misread, -jnp.inf, term), -0.5, None)
    sums = [
        (None, None) if parts[0] is None else compensated(*parts)
        for parts in zip(total.parts, lost.parts, term.parts, strict=True)
    ]
    mean = now.F * (mean + share * now.H * surprise)
    after = _State(
        mean if now.c is None else mean + now.c,
        now.F * choose(used, share * now.R, variance) * now.F + now.Q,
        choose(diffuse, 0, now.F * spread),
        *(Jet(*parts) for parts in zip(*sums, strict=True)),
    )
    return after, None


def _packed_step(constant: Step, state: list[Any], row: Step) -> tuple[list[Any], None]:
    """Each array that a loop carries costs it a kernel and a copy, so each jet is just one."""
    after, _ = _step(constant, _State(*map(Jet.unpacked, state)), row)
    return [*map(Jet.packed, after)], None


def _jets(steps: tuple[int, ...], value: Any, slope: Any = None, bend: Any = None) -> Any:
    """A field without its matrix axes. `steps` is its time axis, if it has one."""
    flat = lambda x, rank: None if x is None else x.reshape((*steps, *x.shape[x.ndim - rank :]))
    return None if value is None else Jet(flat(value, 0), flat(slope, 1), flat(bend, 2))


def _log_likelihood(status: Integer, size: int, system: System, *derivatives: System) -> Jet:
    """In `size` parameters, given the first and second derivatives of the system."""
    orders = (system, *derivatives)
    constant = Step(*map(functools.partial(_jets, ()), *(x.constant for x in orders)))
    rows = Step(*map(functools.partial(_jets, (system.rows,)), *(x.varying for x in orders)))
    mean, variance = _jets((), *(x.m0 for x in orders)), _jets((), *(x.P0 for x in orders))
    zero = Jet(jnp.zeros_like(mean.value))
    spread = zero if system.diffuse is None else Jet(system.diffuse.reshape(()))
    lost = zero.filled(size * (system.rows > _SHORT))
    first = _State(
        mean.filled(size),
        variance.filled(size),
        spread.filled(size * (constant.joined(rows).F.slope is not None)),
        choose(status == 0, zero, jnp.nan).filled(size),
        lost if zero.value.dtype == jnp.float32 else Jet(None),
    )
    if system.length is None:
        return scans.scan(_step, constant, first, rows)[0].total
    # A padded record is a bare call's, which nothing batches or differentiates in reverse mode.
    options: Any = {"length": system.length, "backward": scans.Reverse.REFUSE}
    last = scans.scan(_packed_step, constant, [*map(Jet.packed, first)], rows, **options)[0]
    return _State(*map(Jet.unpacked, last)).total


@compiled_on_host
def value(family: Family, at: Vector) -> Scalar:
    """The log-likelihood; NaN if the model is invalid."""
    system, status = family(at)
    return _log_likelihood(status, 0, system).value


@compiled_on_host
def expand(family: Family, at: Vector) -> Expansion:
    """With its derivatives."""
    linearised = functools.partial(sparse_jacobian, family.__call__)
    ((system, status), (slopes, _)), (_, (bends, _)) = sparse_jacobian(linearised, at)
    total, *derivatives = _log_likelihood(status, len(at), system, slopes, bends).parts
    # A lane that failed must not put NaN in a gradient that it shares with others.
    return Expansion(total, *(jnp.where(jnp.isfinite(total), x, 0) for x in derivatives))


def try_out(family: Family, at: Vector) -> Trial:
    """One loop gives both."""
    return Trial.of(expand(family, at))
