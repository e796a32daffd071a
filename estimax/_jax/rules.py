"""Functions with a derivative rule that no transformation discards.

`jax.custom_jvp` will not do: differentiating a `scan` in reverse mode inlines every such function
in its body. A second derivative then passes through the fast path, and is silently wrong. A
primitive keeps its rule.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from estimax._jax.namespace import is_host

Rule = Callable[[Any, Any], tuple[Any, Any]]
"""From an argument and its tangent to the result and its tangent. None is a zero tangent."""

_ruled = Primitive("estimax_ruled")
_ruled.multiple_results = True


def with_rule(function: Callable[[Any], Any], rule: Rule, argument: Any) -> Any:
    """`function(argument)`, differentiated by `rule`. Neither may close over a traced value."""
    if is_host():
        return function(argument)
    structure: Any
    leaves, structure = jax.tree.flatten(argument)
    body, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
    outputs: Any = jax.tree.structure(shapes)

    def flat_rule(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        result, slopes = rule(structure.unflatten(primals), structure.unflatten(tangents))
        is_zero = lambda t: t is None or t.dtype == jax.dtypes.float0
        slopes = [None if is_zero(t) else t for t in outputs.flatten_up_to(slopes)]
        return outputs.flatten_up_to(result), slopes

    return outputs.unflatten(_ruled.bind(*leaves, body=body, rule=flat_rule))


def _run(*leaves: Any, body: Any, rule: Rule) -> Any:
    return jaxpr_as_fun(body)(*leaves)


def _differentiate(primals: Any, tangents: Any, *, body: Any, rule: Rule) -> tuple[Any, Any]:
    results, slopes = rule(list(primals), [None if isinstance(t, ad.Zero) else t for t in tangents])
    zero = lambda x: ad.Zero(jax.typeof(x).to_tangent_aval())
    return results, [zero(x) if t is None else t for x, t in zip(results, slopes, strict=True)]


def _batch(_: Any, leaves: Any, axes: Any, *, body: Any, rule: Rule) -> tuple[Any, Any]:
    axes = list(axes)
    if all(axis is None for axis in axes):
        return _ruled.bind(*leaves, body=body, rule=rule), [None] * len(body.out_avals)
    function = jax.vmap(lambda leaves: jaxpr_as_fun(body)(*leaves), (axes,))

    def batched_rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        moving = [None if t is None else axis for t, axis in zip(tangents, axes, strict=True)]
        return jax.vmap(rule, (axes, moving))(primals, tangents)

    return with_rule(function, batched_rule, list(leaves)), [0] * len(body.out_avals)


_ruled.def_impl(_run)
_ruled.def_abstract_eval(lambda *_, body, rule: body.out_avals)
mlir.register_lowering(_ruled, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_ruled] = _differentiate
batching.fancy_primitive_batchers[_ruled] = _batch
