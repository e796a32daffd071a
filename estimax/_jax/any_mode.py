"""Every mode of differentiation for a function that supports only one.

A `while_loop` has no reverse mode, and a `custom_vjp`, as in `odeint` and diffrax, no forward one.
Either mode gives the Jacobian, and a product with that is a rule which serves both.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from estimax._jax.batching import map_chunks
from estimax._jax.namespace import thrifty
from estimax._jax.rules import with_rule
from estimax._jax.survey import is_float

Function = Callable[[list[Any]], list[Array]]
"""From arrays to arrays. It closes over nothing that is traced."""

_ENTRIES_AT_ONCE = 2**22  # of the identity that reverse mode pulls back


def _by_transposing(function: Callable[[Array], Array], at: Array) -> Array:
    """A pullback is linear, so its own pullback is the forward derivative."""
    value, pull = jax.vjp(function, at)
    push = jax.linear_transpose(lambda weights: pull(weights)[0], value)
    return jax.vmap(lambda axis: push(axis)[0], out_axes=1)(jnp.eye(len(at), dtype=at.dtype))


def _by_rows(function: Callable[[Array], Array], at: Array) -> Array:
    value, pull = jax.vjp(function, at)
    index = jnp.arange(len(value))
    row = lambda i: pull((index == i).astype(value.dtype))[0]
    return map_chunks(row, index, _ENTRIES_AT_ONCE // len(value) + 1)


def _by_differences(function: Callable[[Array], Array], at: Array) -> Array:
    """Central ones. The step is long, since adaptive solvers are smooth only to their tolerance."""
    at = lax.stop_gradient(at)
    step = jnp.finfo(at.dtype).eps ** 0.3 * jnp.where(at == 0, 1, jnp.abs(at))
    points = jnp.concatenate([at[None] + jnp.diag(step), at[None] - jnp.diag(step)])
    above, below = jnp.split(jax.vmap(function)(points), 2)
    return ((above - below) / (2 * step[:, None])).T


def _by_columns(function: Callable[[Array], Array], at: Array) -> Array:
    return jax.jacfwd(function)(at)


def _real_parts(arrays: list[Array]) -> tuple[Array, Callable[[Array], list[Array]]]:
    """Floating-point arrays as one real vector, and the way back."""
    split = [(x.real, x.imag) if jnp.iscomplexobj(x) else x for x in arrays]
    flat, unravel = ravel_pytree(split)
    return flat, lambda v: [lax.complex(*x) if isinstance(x, tuple) else x for x in unravel(v)]


def _jacobian(function: Function, moving: list[int], how: Any, inputs: list[Any]) -> list[Array]:
    at, unravel = _real_parts([inputs[i] for i in moving])

    def flat(z: Array) -> Array:
        changed = dict(zip(moving, unravel(z), strict=True))
        results = function([changed.get(i, x) for i, x in enumerate(inputs)])
        return _real_parts(list(filter(is_float, results)))[0]

    with thrifty(False):  # a solver's rule is traced only now, and its loops must stay loops
        return [how(flat, at)]


def in_every_mode(function: Function, inputs: list[Any], rough: bool = False) -> list[Array]:
    """`function(inputs)`. If `rough` its derivatives are by differences."""

    def rule(inputs: list[Any], tangents: list[Any]) -> tuple[Any, Any]:
        results = in_every_mode(function, inputs, rough)
        moving = [i for i, t in enumerate(tangents) if t is not None]
        for how in () if rough else (_by_columns, _by_transposing, _by_rows):
            try:
                jax.eval_shape(functools.partial(_jacobian, function, moving, how), inputs)
                break
            except Exception:  # JAX has no one type for a missing rule
                continue
        else:
            how = _by_differences
        # Reverse mode over reverse mode would cost the square of the outputs.
        slopes = functools.partial(_jacobian, function, moving, how)
        (jacobian,) = in_every_mode(slopes, inputs, how in (_by_rows, _by_differences))
        direction = _real_parts([tangents[i] for i in moving])[0].astype(jacobian.dtype)
        change = jnp.matmul(jacobian, direction, precision=lax.Precision.HIGHEST)
        flat, unravel = _real_parts(list(filter(is_float, results)))
        found = iter(unravel(change.astype(flat.dtype)))
        return results, [next(found) if is_float(x) else None for x in results]

    return with_rule(function, rule, inputs)
