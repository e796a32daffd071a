"""Ways to give a function the derivatives of a mathematically equal one."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from estimax._linalg.rules import with_rule


def pin(smooth: Array, accurate: Array) -> Array:
    """The value of `accurate` with the derivatives, of every order, of `smooth`.

    Square-root algorithms are accurate but not differentiable where a factor is singular;
    covariance algorithms are the reverse. Pinning one to the other keeps the best of each.
    """
    return _pin(smooth, accurate)


@jax.jit
def _pin(smooth: Array, accurate: Array) -> Array:
    rule = lambda pair, tangents: (_pin(*pair), tangents[0])
    return with_rule(lambda pair: pair[1], rule, (smooth, accurate))


@jax.custom_jvp
def divide(a: Array, b: Array) -> Array:
    """a / b, with derivatives that never form 1/b², which overflows float32 in small units."""
    return a / b


@divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    ratio = divide(*primals)
    return ratio, divide(tangents[0] - ratio * tangents[1], primals[1])


def depends(function: Callable[[Array], Array], at: Array) -> bool:
    """Whether a function's output is connected to its input at all. This only traces it."""
    found = []
    probe = jax.custom_jvp(lambda x: x)

    def note(primals: tuple[Array], tangents: tuple[Any]) -> tuple[Array, Any]:
        found.append(not isinstance(tangents[0], SymbolicZero))
        return primals[0], tangents[0]

    probe.defjvp(note, symbolic_zeros=True)
    jax.eval_shape(lambda: jax.jvp(lambda z: probe(function(z)), (at,), (at,)))
    return any(found)


def sparse_jvp(function: Callable[[Any], Any], primal: Any, tangent: Any) -> tuple[Any, Any]:
    """`jax.jvp` with respect to the leaves whose tangent is not None."""
    structure: Any
    leaves, structure = jax.tree.flatten(primal)
    moving = {i: t for i, t in enumerate(structure.flatten_up_to(tangent)) if t is not None}

    def partial(values: dict[int, Array]) -> Any:
        return function(structure.unflatten([values.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(partial, ({i: leaves[i] for i in moving},), (moving,))


def with_derivative(
    fast: Callable[[Any], Any], smooth: Callable[[Any], Any]
) -> Callable[[Any], Any]:
    """A function of one pytree that runs `fast`, or `smooth` when it is differentiated."""
    return functools.partial(with_rule, fast, functools.partial(sparse_jvp, smooth))
