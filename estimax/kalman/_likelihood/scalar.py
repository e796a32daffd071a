"""The likelihood of one state seen through one channel, such as a local level or an AR(1).

These are the models that people fit by the thousand. With numbers in place of matrices nothing
cancels, so the filter needs no square root and no augmentation, and autodiff of this one loop
makes a program a quarter the size of `expansion`'s.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimax._jax import loops
from estimax._jax.derivatives import divide
from estimax._jax.programs import compiled_on_host
from estimax._linalg.conditioning import gaussian_terms, rounding_level
from estimax._types import Integer, Scalar, Vector
from estimax.distributions._base import Expansion
from estimax.kalman._likelihood.expansion import Family
from estimax.kalman._recursion.step import Step
from estimax.kalman._recursion.system import System


class _State(NamedTuple):
    """N(mean, variance + κ spread²) as κ → ∞."""

    mean: Scalar
    variance: Scalar
    spread: Scalar


def _step(y: Scalar, constant: Step, state: _State, row: Step) -> tuple[_State, Scalar]:
    """The step of `_recursion.step`, and its log-density."""
    (mean, variance, spread), now = state, constant.joined(row)
    observed = jnp.isfinite(y)
    y = jnp.where(observed, y, 0)
    surprise = (y if now.d is None else y - now.d) - now.H * mean
    total, seen = now.H * variance * now.H + now.R, now.H * spread
    diffuse, exact = observed & (seen != 0), total <= 0
    used = diffuse | (observed & ~exact)
    scale = jnp.where(used, jnp.where(diffuse, seen * seen, total), 1)
    share = jnp.where(used, divide(jnp.where(diffuse, spread * spread, variance), scale), 0)
    deviance = jnp.log(scale) + jnp.where(diffuse | ~used, 0, surprise * divide(surprise, scale))
    term = gaussian_terms(deviance, used.astype(y.dtype), circular=False)
    misread = jnp.abs(surprise) > rounding_level(y) * (jnp.abs(y) + jnp.abs(now.H * mean))
    mean = now.F * (mean + share * now.H * surprise)
    after = _State(
        mean if now.c is None else mean + now.c,
        now.F * jnp.where(used, share * now.R, variance) * now.F + now.Q,
        jnp.where(diffuse, 0, now.F * spread),
    )
    return after, jnp.where(observed & ~used & misread, -jnp.inf, term)


def _parts(family: Family, at: Vector) -> tuple[tuple[Step, Step, _State], tuple[System, Integer]]:
    """The constant fields, the others but y, and the first state, as numbers; then the rest."""
    system, status = family(at)
    constant = jax.tree.map(lambda x: x.reshape(()), system.constant)
    rows = jax.tree.map(lambda x: x.reshape(-1), system.varying._replace(y=None))
    spread = jnp.asarray(system.diffuse is not None, system.m0.dtype)
    return (constant, rows, _State(system.m0[0], system.P0[0, 0], spread)), (system, status)


def _plain_step(constant: Step, state: _State, row: tuple[Scalar, Step]) -> tuple[_State, Scalar]:
    return _step(row[0], constant, state, row[1])


@compiled_on_host
def value(family: Family, at: Vector) -> Scalar:
    """The log-likelihood; NaN if the model is invalid."""
    (constant, rows, first), (system, status) = _parts(family, at)
    rows = system.varying.y[:, 0], rows
    terms = loops.scan(_plain_step, constant, first, rows, length=system.stop, style="plain")[1]
    return jnp.where(status == 0, terms.sum(), jnp.nan)


def _twice(function: Callable[..., Any], *jet: Any) -> tuple[Any, ...]:
    """Carry (x, xᵢ, xⱼ, xᵢⱼ) through a function of a tuple of arguments."""
    once = lambda x, dx: jax.jvp(function, x, dx)
    (y, first), (second, both) = jax.jvp(once, jet[:2], jet[2:])
    return y, first, second, both


def _jet_step(constant: Step, state: Array, row: tuple[Scalar, Step]) -> tuple[Array, Array]:
    """Each array is a jet, with a column for each pair of parameters. The state is in one array,
    so that the loop has few kernels."""
    y, fields = row
    order = lambda k: jax.tree.map(lambda x: x[k], (constant, _State(*state), fields))
    jets = _twice(functools.partial(_step, y), *map(order, range(4)))
    after, terms = jax.tree.map(lambda *orders: jnp.stack(orders), *jets)
    return jnp.stack(after), terms


@compiled_on_host
def expand(family: Family, at: Vector) -> Expansion:
    """With its derivatives, in forward mode, along every pair of parameters."""
    (i, j), axes = np.triu_indices(len(at)), np.eye(len(at), dtype=at.dtype)
    moving = lambda z: _parts(family, z)[0]

    def jets(first: Vector, second: Vector) -> Any:
        orders = _twice(moving, (at,), (first,), (second,), (jnp.zeros_like(at),))
        return jax.tree.map(lambda *x: jnp.stack(x, -1), *orders)

    constant, rows, first = jax.vmap(jets, out_axes=-1)(axes[i], axes[j])
    system, status = family(at)
    rows, options = (system.varying.y[:, 0], rows), {"length": system.stop, "style": "plain"}
    total, slope, _, bend = loops.scan(_jet_step, constant, jnp.stack(first), rows, **options)[
        1
    ].sum(0)
    total, pair = jnp.where(status == 0, total[0], jnp.nan), np.zeros(axes.shape, int)
    pair[i, j] = pair[j, i] = range(len(i))
    # A lane that failed must not put NaN in a gradient that it shares with others.
    slopes = (jnp.where(jnp.isfinite(total), x, 0) for x in (slope[pair.diagonal()], bend[pair]))
    return Expansion(total, *slopes)
