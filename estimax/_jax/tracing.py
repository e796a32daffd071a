"""Know a user's function by its trace.

`jax.jit` knows a function by its identity: one that reads a changed variable gets the old answer,
and a fresh lambda is compiled again. Here it is traced at every call. The form of the trace
selects the program, and every number that the function captured becomes an argument.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, Var

from estimax._jax.forms import form_of
from estimax._jax.namespace import on_host
from estimax._jax.programs import compiled_on_host
from estimax._jax.trees import Sealed


class _Code:
    """A trace without its numbers."""

    def __init__(self, jaxpr: Any, outputs: Any) -> None:
        self.jaxpr, self.outputs, self.form = jaxpr, outputs, form_of(jaxpr)

    def __hash__(self) -> int:
        return hash(self.form)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _Code) and self.form == other.form and self.outputs == other.outputs
        )


class Traced(Sealed):
    """A function as it was when traced, for arguments of those shapes. Its leaves are arrays."""

    captured: list[Any]
    code: _Code = eqx.field(static=True)

    @property
    def output(self) -> Any:
        """What it returns, with shapes and types in place of arrays."""
        avals = [x.aval for x in self.code.jaxpr.outvars]
        return self.code.outputs.unflatten([jax.ShapeDtypeStruct(x.shape, x.dtype) for x in avals])

    @compiled_on_host
    def __call__(self, *args: Any) -> Any:
        jaxpr = self.code.jaxpr
        pairs = zip([*self.captured, *jax.tree.leaves(args)], jaxpr.invars, strict=True)
        inputs = [_typed(x, var.aval) for x, var in pairs]
        return self.code.outputs.unflatten(jax.core.eval_jaxpr(jaxpr, [], *inputs))


def _typed(x: Any, like: Any) -> Any:
    """With the type that the trace had, even a weak one, which the host loses."""
    have = jax.typeof(x)
    if (have.dtype, have.weak_type) == (like.dtype, like.weak_type):
        return x
    if like.weak_type:
        return jnp.full_like(np.zeros((), like.dtype).item(), x, shape=like.shape)
    return lax.convert_element_type(x, like.dtype)


def shapes_of(tree: Any) -> Any:
    """The shape and type of each leaf."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def trace(function: Callable[..., Any], *args: Any) -> Traced:
    """Trace `function` now, at arguments of these shapes and types. It may close over anything."""
    shapes = shapes_of(args)
    with on_host(False):
        # A new lambda, because JAX would answer for a function that it knows from its cache.
        closed, outputs = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*shapes)
    jaxpr = closed.jaxpr
    values, inputs = list(closed.consts), list(jaxpr.constvars)

    def lifted(x: Any) -> Any:
        if not isinstance(x, Literal) or not jnp.issubdtype(x.aval.dtype, jnp.number):  # type: ignore[attr-defined]
            return x
        values.append(x.val)
        inputs.append(Var(x.aval))
        return inputs[-1]

    eqns = [eqn.replace(invars=[lifted(x) for x in eqn.invars]) for eqn in jaxpr.eqns]
    results = [lifted(x) for x in jaxpr.outvars]
    captured = [_firm(x, var.aval.dtype) for x, var in zip(values, inputs, strict=True)]
    opened = jaxpr.replace(
        constvars=[], invars=[*inputs, *jaxpr.invars], outvars=results, eqns=eqns
    )
    return Traced(captured, _Code(opened, jax.tree.structure(outputs)))


def _firm(x: Any, dtype: Any) -> Any:
    """An array that will keep its type, and its contents if the user later changes theirs."""
    if isinstance(x, jax.core.Tracer) or (
        isinstance(x, jax.Array) and not getattr(x, "weak_type", False)
    ):
        return x
    return np.array(x, dtype)
