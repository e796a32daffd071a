"""The derivatives of a primitive that holds a trace, as more calls of that primitive."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jax.interpreters import ad

from estimax._jax.rules import kept, mixed, pruned, unless, with_zeros
from estimax._jax.survey import is_float, opened

Scope = Callable[[], AbstractContextManager[Any]]
"""In which to trace."""

Call = Callable[[Any, Sequence[Any]], list[Any]]
"""Binds the primitive, for a trace and its operands."""


def differentiate(
    body: Any, primals: Any, tangents: Any, scope: Scope, call: Call, linear_call: Any = None
) -> tuple[list[Any], list[Any]]:
    """One call that also gives the residuals, and one that is linear in the tangents.

    A `linear_call` for the second also gets the results, and which operands are no residuals.
    """
    moves, real = [not isinstance(t, ad.Zero) for t in tangents], [*map(is_float, body.out_avals)]
    types, linear = [x.to_tangent_aval() for x in kept(body.in_avals, moves)], []
    sources: list[int | None] = []  # of each residual, the operand that it is

    def forward(*inputs: Any) -> list[Any]:
        def both(*moving: Any) -> tuple[list[Any], list[Any]]:
            results = jaxpr_as_fun(body)(*mixed(moves, moving, unless(inputs, moves)))
            return kept(results, real), results

        _, push, results = jax.linearize(both, *kept(inputs, moves), has_aux=True)
        linear.append(jax.make_jaxpr(push)(*types))
        # An operand is not passed through, or a loop would store it afresh at every step.
        places = {id(x): i for i, x in enumerate(inputs)}
        sources.extend(places.get(id(x)) for x in linear[0].consts)
        return [*results, *kept(linear[0].consts, [i is None for i in sources])]

    with scope():
        closed = jax.make_jaxpr(forward)(*body.in_avals)
    found, jaxpr = call(closed, primals), opened(linear[0])
    results, stored = found[: len(real)], iter(found[len(real) :])
    residuals = jaxpr.invars[: len(sources)]
    moved = [not isinstance(y, Literal) and y not in residuals for y in jaxpr.outvars]
    onward = ClosedJaxpr(jaxpr.replace(outvars=kept(jaxpr.outvars, moved)), [])
    given = [next(stored) if i is None else primals[i] for i in sources] + kept(tangents, moves)
    outside = [i is not None for i in sources] + [True] * len(types)
    slopes = linear_call(onward, given, results, outside) if linear_call else call(onward, given)
    return results, with_zeros(results, mixed(real, mixed(moved, slopes)))


def transpose(body: Any, cotangents: Any, operands: Any, scope: Scope, call: Call) -> list[Any]:
    """The cotangent of each linear operand, and None for the others."""
    linear = list(map(ad.is_undefined_primal, operands))
    used = [not isinstance(c, ad.Zero) for c in cotangents]
    if not any(used):
        return [None] * len(operands)

    def backward(known: list[Any], weights: list[Any]) -> Any:
        push = lambda *moving: jaxpr_as_fun(pruned(body, used))(*mixed(linear, moving, known))
        return jax.linear_transpose(push, *kept(body.in_avals, linear))(weights)

    with scope():
        closed = jax.make_jaxpr(backward)(unless(body.in_avals, linear), kept(body.out_avals, used))
    return mixed(linear, call(closed, [*unless(operands, linear), *kept(cotangents, used)]))
