"""Functions with a derivative rule that no transformation discards.

`jax.custom_jvp` will not do: differentiating a `scan` in reverse mode inlines every such function
in its body. A second derivative then passes through the fast path, and is silently wrong. A
primitive keeps its rule, and traces it only if it is used.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval

from estimax._jax.context import Target, now
from estimax._jax.precision import in_this_precision
from estimax._jax.survey import opened
from estimax._jax.trees import arrays_of

Function = Callable[[Any], Any]

Rule = Callable[[Any, Any], tuple[Any, Any]]
"""From an argument and its tangent to the result and its tangent. None is a zero tangent."""

_ruled = Primitive("estimax_ruled")
_ruled.multiple_results = True


def with_rule(function: Function, rule: Rule, argument: Any, elsewhere: Any = None) -> Any:
    """`function(argument)`, differentiated by `rule`. For a `Target`, `elsewhere` may give another
    function with the same value. None of them may close over a traced value."""
    if now().host:
        return function(argument)
    leaves, rebuilt = arrays_of(argument)
    body, shapes = jax.make_jaxpr(lambda x: function(rebuilt(x)), return_shape=True)(leaves)
    outputs: Any = jax.tree.structure(shapes)

    def flat_rule(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        result, slopes = rule(rebuilt(primals), rebuilt(tangents, blank=True))
        is_zero = lambda t: t is None or t.dtype == jax.dtypes.float0
        slopes = [None if is_zero(t) else t for t in outputs.flatten_up_to(slopes)]
        return outputs.flatten_up_to(result), slopes

    @functools.cache
    @in_this_precision
    def other(target: Target) -> Any:
        way = elsewhere and elsewhere(target)
        return way and jax.make_jaxpr(lambda x: outputs.flatten_up_to(way(rebuilt(x))))(
            body.in_avals
        )

    return outputs.unflatten(_ruled.bind(*leaves, body=body, rule=flat_rule, other=other))


def chosen_body(eqn: Any, lanes: int) -> Any:
    """The trace that gives this operation's value, for what it is being lowered for."""
    target = Target.ACCELERATOR if now().accelerated else Target.BATCH if lanes > 1 else Target.CPU
    return eqn.params["other"](target) or eqn.params["body"]


def with_zeros(results: Sequence[Any], slopes: Sequence[Any]) -> list[Any]:
    """Tangents as JAX's rules give them, from ones in which zero may be None."""
    zero = lambda x: ad.Zero(jax.typeof(x).to_tangent_aval())
    is_zero = lambda t: t is None or t.dtype == jax.dtypes.float0
    return [zero(x) if is_zero(t) else t for x, t in zip(results, slopes, strict=True)]


def equation_in(arguments: Sequence[Any]) -> Any:
    """Its place among the arguments of a pruning rule differs between versions of JAX."""
    return next(x for x in arguments if isinstance(x, JaxprEqn))


def as_a_program(primitive: Primitive, *operands: Any, **params: Any) -> Any:
    """Evaluate an operation that only its lowering defines."""
    with jax.disable_jit(False):
        return jax.jit(functools.partial(primitive.bind, **params))(*operands)


def kept(items: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    return [x for x, flag in zip(items, flags, strict=True) if flag]


def unless(items: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    return kept(items, [not flag for flag in flags])


def mixed(flags: Sequence[bool], flagged: Sequence[Any], others: Sequence[Any] = ()) -> list[Any]:
    """The reverse of those two, with None in place of any others that are not given."""
    sources = iter(others), iter(flagged)
    return [next(sources[flag], None) for flag in flags]


def _run(*leaves: Any, body: Any, **_: Any) -> Any:
    return jaxpr_as_fun(body)(*leaves)


def _differentiate(primals: Any, tangents: Any, *, rule: Rule, **_: Any) -> tuple[Any, Any]:
    results, slopes = rule(list(primals), [None if isinstance(t, ad.Zero) else t for t in tangents])
    return results, with_zeros(results, slopes)


def _batch(_: Any, leaves: Any, axes: Any, **params: Any) -> tuple[Any, Any]:
    axes, body, rule, other = list(axes), params["body"], params["rule"], params["other"]
    if all(axis is None for axis in axes):
        return _ruled.bind(*leaves, **params), [None] * len(body.out_avals)
    mapped = lambda trace: jax.vmap(lambda leaves: jaxpr_as_fun(trace)(*leaves), (axes,))

    def batched_rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        moving = [None if t is None else axis for t, axis in zip(tangents, axes, strict=True)]
        return jax.vmap(rule, (axes, moving))(primals, tangents)

    elsewhere = lambda target: other(target) and mapped(other(target))
    found = with_rule(mapped(body), batched_rule, list(leaves), elsewhere)
    return found, [0] * len(body.out_avals)


def trimmed(closed: Any, used: list[bool], keep_inputs: bool = False) -> tuple[Any, list[bool]]:
    """A trace that gives only these outputs, and which inputs it still takes."""
    count = len(closed.consts)  # a trace that `replay` has remade may have gained some
    held = [True] * count + [keep_inputs] * len(closed.in_avals)
    jaxpr, needed = partial_eval.dce_jaxpr(opened(closed), used, held)
    jaxpr = jaxpr.replace(constvars=jaxpr.invars[:count], invars=jaxpr.invars[count:])
    return ClosedJaxpr(jaxpr, closed.consts), needed[count:]


def pruned(closed: Any, used: list[bool]) -> Any:
    """The same, with all its inputs."""
    return trimmed(closed, used, True)[0]


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """XLA cannot drop an unused output from a loop that reads its outputs back."""
    eqn = equation_in(rest)
    body, rule, other = (eqn.params[name] for name in ("body", "rule", "other"))
    if all(used) or eqn.effects:
        return [True] * len(eqn.invars), eqn
    if not any(used):
        return [False] * len(eqn.invars), None
    params = {
        "body": pruned(body, used),
        "rule": lambda *given: tuple(kept(x, used) for x in rule(*given)),
        "other": functools.cache(lambda target: other(target) and pruned(other(target), used)),
    }
    return [True] * len(eqn.invars), eqn.replace(outvars=kept(eqn.outvars, used), params=params)


_ruled.def_impl(_run)
_ruled.def_effectful_abstract_eval(lambda *_, body, **__: (body.out_avals, body.effects))
mlir.register_lowering(_ruled, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_ruled] = _differentiate
batching.fancy_primitive_batchers[_ruled] = _batch
partial_eval.dce_rules[_ruled] = _prune
