"""Ways to give a function the derivatives of a mathematically equal one.

Nothing is differentiated on the host, so there each of these is just the value.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from estimax._jax.namespace import is_host
from estimax._jax.rules import Function, with_rule


def pin(smooth: Array, accurate: Array) -> Array:
    """The value of `accurate` with the derivatives, of every order, of `smooth`.

    Square-root algorithms are accurate but not differentiable where a factor is singular;
    covariance algorithms are the reverse. Pinning one to the other keeps the best of each.
    """
    return accurate if is_host() else _pin(smooth, accurate)


@jax.jit
def _pin(smooth: Array, accurate: Array) -> Array:
    rule = lambda pair, tangents: (_pin(*pair), tangents[0])
    return with_rule(lambda pair: pair[1], rule, (smooth, accurate))


def divide(a: Array, b: Array) -> Array:
    """a / b, with derivatives that never form 1/b², which overflows float32 in small units."""
    return a / b if is_host() else _divide(a, b)


@jax.custom_jvp
def _divide(a: Array, b: Array) -> Array:
    return a / b


@_divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    ratio = _divide(*primals)
    # A product, since transposing a quotient of a tangent would bring JAX's own rule back.
    return ratio, (tangents[0] - ratio * tangents[1]) * _divide(
        jnp.ones_like(primals[1]), primals[1]
    )


@jax.custom_jvp
def logarithm(x: Array) -> Array:
    """log x, with derivatives that never form 1/x²."""
    return jnp.log(x)


logarithm.defjvps(lambda tangent, _, x: tangent * _divide(jnp.ones_like(x), x))


def sparse_jacobian(function: Callable[[Array], Any], at: Array) -> tuple[Any, Any]:
    """A pytree, and each leaf's slopes on a last axis: None if it is not connected to `at`."""
    moves: list[bool] = []
    probe = jax.custom_jvp(lambda x: x)

    def note(primals: tuple[Array], tangents: tuple[Any]) -> tuple[Array, Any]:
        moves[-1] = not isinstance(tangents[0], SymbolicZero)
        return primals[0], tangents[0]

    probe.defjvp(note, symbolic_zeros=True)

    def watched(z: Array) -> tuple[list[Array], Any]:
        value, moving = function(z), []
        for leaf in jax.tree.leaves(value):
            moves.append(False)
            if jnp.issubdtype(leaf.dtype, jnp.inexact):
                leaf = probe(leaf)
            moving += [leaf] * moves[-1]
        return moving, value

    slopes, value = jax.jacfwd(watched, has_aux=True)(at)
    found = iter(slopes)
    return value, jax.tree.structure(value).unflatten([next(found) if m else None for m in moves])  # type: ignore[attr-defined]


def sparse_jvp(function: Callable[[Any], Any], primal: Any, tangent: Any) -> tuple[Any, Any]:
    """`jax.jvp` with respect to the leaves whose tangent is not None."""
    structure: Any
    leaves, structure = jax.tree.flatten(primal)
    moving = {i: t for i, t in enumerate(structure.flatten_up_to(tangent)) if t is not None}

    def partial(values: dict[int, Array]) -> Any:
        return function(structure.unflatten([values.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(partial, ({i: leaves[i] for i in moving},), (moving,))


def with_derivative(fast: Function, smooth: Function) -> Function:
    """A function of one pytree that runs `fast`, or `smooth` when it is differentiated."""
    return functools.partial(with_rule, fast, functools.partial(sparse_jvp, smooth))
