"""A fallback that is neither traced nor compiled until some input needs it.

A primitive holds the function itself, and each transformation wraps it in another function. Where a
program may call back, the branch that takes the fallback holds only a callback, which builds a
program of its own when it is first reached. Elsewhere the fallback is compiled in place.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval

from estimax._jax.context import changed, now
from estimax._jax.cores import may_defer, on_demand
from estimax._jax.derivatives import sparse_jvp
from estimax._jax.loops import when
from estimax._jax.precision import in_this_precision
from estimax._jax.rules import as_a_program, equation_in, kept, mixed, pruned, unless, with_zeros
from estimax._jax.tracing import calls_back
from estimax._jax.trees import arrays_of

Flat = Callable[[list[Any]], list[Any]]

# Its operands are a flag, `count` arguments and the usual results. The flag's axes lead those.
_rarely = Primitive("estimax_rarely")
_rarely.multiple_results = True


def rarely(flag: Any, function: Callable[[Any], Any], argument: Any, usual: Any) -> Any:
    """`function(argument)` if `flag`, and else `usual`, which has the same types.

    The function closes over nothing traced. Under `vmap` it runs for every lane, if any needs it.
    """
    if now().host:
        return function(argument) if flag else usual
    if calls_back(argument):  # that must stay in the user's own program
        return when(flag, lambda _: function(argument), usual)
    (arrays, rebuilt), (results, structure) = arrays_of(argument), jax.tree.flatten(usual)
    flat = in_this_precision(lambda arrays: jax.tree.leaves(function(rebuilt(arrays))))
    return jax.tree.unflatten(structure, _bind(flag, flat, arrays, results))


def _bind(flag: Any, function: Flat, arguments: Sequence[Any], usual: Sequence[Any]) -> list[Any]:
    return _rarely.bind(flag, *arguments, *usual, function=function, count=len(arguments))


def _parts(operands: Sequence[Any], count: int) -> tuple[Any, list[Any], list[Any]]:
    return operands[0], list(operands[1 : 1 + count]), list(operands[1 + count :])


def _where(flag: Array, a: Any, b: Array) -> Array:
    flag = lax.broadcast_in_dim(flag, b.shape, range(flag.ndim))
    return lax.select(flag, jnp.broadcast_to(jnp.asarray(a, b.dtype), b.shape), b)


def _differentiate(primals: Any, tangents: Any, *, function: Flat, count: int) -> Any:
    flag, arguments, usual = _parts(primals, count)
    _, pushes, slopes = _parts(tangents, count)
    moves = [not isinstance(t, ad.Zero) for t in pushes]
    real = [jnp.issubdtype(jax.typeof(y).dtype, jnp.inexact) for y in usual]

    def derivative(operands: list[Any]) -> list[Any]:
        return kept(sparse_jvp(function, operands[:count], mixed(moves, operands[count:]))[1], real)

    slopes = list(map(ad.instantiate_zeros, kept(slopes, real)))
    found = _bind(flag, derivative, [*arguments, *kept(pushes, moves)], slopes)
    results = _bind(flag, function, arguments, usual)
    return results, with_zeros(results, mixed(real, found))


def _transpose(cotangents: Any, *operands: Any, function: Flat, count: int) -> list[Any]:
    flag, arguments, usual = _parts(operands, count)
    linear = list(map(ad.is_undefined_primal, arguments))
    used = [not isinstance(c, ad.Zero) for c in cotangents]
    known, types = unless(arguments, linear), [x.aval for x in kept(arguments, linear)]
    split = 1 + len(known)

    def pullback(operands: list[Any]) -> list[Any]:
        push = lambda *moving: kept(function(mixed(linear, moving, operands[1:split])), used)
        weights = [_where(~operands[0], 0, c) for c in operands[split:]]
        return list(jax.linear_transpose(push, *types)(weights))

    given = [flag, *known, *kept(cotangents, used)]
    zeros = [jnp.zeros(x.shape, x.dtype) for x in types]
    found = _bind(jnp.any(flag), pullback, given, zeros) if types and any(used) else zeros
    passed = [
        _where(flag, 0, c) if wanted and ad.is_undefined_primal(y) else None
        for c, y, wanted in zip(cotangents, usual, used, strict=True)
    ]
    return [None, *mixed(linear, found), *passed]


def _batch(axis: Any, operands: Any, axes: Any, *, function: Flat, count: int) -> Any:
    (flag, arguments, usual), places = _parts(operands, count), _parts(axes, count)
    if all(at is None for at in axes):
        return _bind(flag, function, arguments, usual), [None] * len(usual)
    first = lambda x, at: lax.broadcast(x, [axis.size]) if at is None else jnp.moveaxis(x, at, 0)
    mapped = jax.vmap(function, (places[1],), axis_size=axis.size)
    usual = list(map(first, usual, places[2]))
    return _bind(first(flag, places[0]), mapped, arguments, usual), [0] * len(usual)


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    eqn = equation_in(rest)
    function, needed = eqn.params["function"], [any(used)] * (1 + eqn.params["count"]) + used
    if all(used) or not any(used):
        return needed, eqn if any(used) else None
    params = eqn.params | {"function": lambda arguments: kept(function(arguments), used)}
    return needed, eqn.replace(
        invars=kept(eqn.invars, needed), outvars=kept(eqn.outvars, used), params=params
    )


def _lower(cpu: bool, ctx: Any, *values: Any, function: Flat, count: int) -> Any:
    cpu = cpu and not now().accelerated

    def mended(operands: list[Array]) -> list[Array]:
        flag, arguments, usual = _parts(operands, count)
        found = jaxpr_as_fun(pruned(jax.make_jaxpr(function)(arguments), [True] * len(usual)))(
            *arguments
        )
        return list(map(functools.partial(_where, flag), found, usual))

    def expand(*operands: Array) -> list[Array]:
        deferred = cpu and may_defer(ctx)
        mend = functools.partial(on_demand, mended, outputs=ctx.avals_out) if deferred else mended
        return lax.cond(operands[0].any(), mend, lambda x: x[1 + count :], list(operands))

    with changed(accelerated=not cpu):
        return mlir.lower_fun(expand, multiple_results=True)(ctx, *values)


_rarely.def_impl(functools.partial(as_a_program, _rarely))
_rarely.def_abstract_eval(lambda *operands, function, count: operands[1 + count :])
mlir.register_lowering(_rarely, functools.partial(_lower, True), platform="cpu")
mlir.register_lowering(_rarely, functools.partial(_lower, False))
ad.primitive_jvps[_rarely] = _differentiate
ad.primitive_transposes[_rarely] = _transpose
batching.fancy_primitive_batchers[_rarely] = _batch
partial_eval.dce_rules[_rarely] = _prune
