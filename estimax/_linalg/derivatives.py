"""Ways to give a function the derivatives of a mathematically equal one."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero


@jax.custom_jvp
def pin(smooth: Array, accurate: Array) -> Array:
    """The value of `accurate` with the derivatives, of every order, of `smooth`.

    Square-root algorithms are accurate but not differentiable where a factor is singular;
    covariance algorithms are the reverse. Pinning one to the other keeps the best of each.
    """
    return accurate


@pin.defjvp
def _pin_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return pin(*primals), tangents[0]


@jax.custom_jvp
def divide(a: Array, b: Array) -> Array:
    """a / b, with derivatives that never form 1/b², which overflows float32 in small units."""
    return a / b


@divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    ratio = divide(*primals)
    return ratio, divide(tangents[0] - ratio * tangents[1], primals[1])


def is_perturbed(tangent: Any) -> bool:
    """Whether a custom JVP rule has to account for this tangent."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def depends(function: Callable[[Array], Array], at: Array) -> bool:
    """Whether a function's output is connected to its input at all. This only traces it."""
    found = []
    probe = jax.custom_jvp(lambda x: x)

    def note(primals: tuple[Array], tangents: tuple[Any]) -> tuple[Array, Any]:
        found.append(is_perturbed(tangents[0]))
        return primals[0], tangents[0]

    probe.defjvp(note, symbolic_zeros=True)
    jax.eval_shape(lambda: jax.jvp(lambda z: probe(function(z)), (at,), (at,)))
    return any(found)


def sparse_jvp(function: Callable[[Any], Any], primal: Any, tangent: Any) -> tuple[Any, Any]:
    """`jax.jvp` with respect to the perturbed leaves alone."""
    structure: Any
    leaves, structure = jax.tree.flatten(primal)
    moving = {i: t for i, t in enumerate(structure.flatten_up_to(tangent)) if is_perturbed(t)}

    def partial(values: dict[int, Array]) -> Any:
        return function(structure.unflatten([values.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(partial, ({i: leaves[i] for i in moving},), (moving,))


def with_derivative(
    fast: Callable[[Any], Any], smooth: Callable[[Any], Any]
) -> Callable[[Any], Any]:
    """A function of one pytree that runs `fast`, or `smooth` when it is differentiated."""
    function = jax.custom_jvp(fast)
    function.defjvp(lambda p, t: sparse_jvp(smooth, p[0], t[0]), symbolic_zeros=True)
    return function
