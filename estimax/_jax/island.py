"""Float64 inside a float32 program, under any transformation.

JAX batches, differentiates and lowers a trace long after the scope that made it has closed, and
would then do so in float32. So the trace is the parameter of a primitive, each of whose rules opens
the scope again. What a derivative needs of the forward pass crosses the caller's program as float64
values, which JAX carries untouched.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval

from estimax._jax import holders
from estimax._jax.precision import Precision, present, working
from estimax._jax.rules import equation_in, kept, trimmed
from estimax._jax.survey import ISLAND, opened

_island = Primitive(ISLAND)
_island.multiple_results = True


def island(function: Callable[[], Any], precision: Precision) -> Any:
    """`function()`, a pytree of arrays, in a call's scope. It may close over anything."""
    with working(precision):
        # A new lambda, because JAX would answer for a function that it knows from its cache.
        closed, shapes = jax.make_jaxpr(lambda: function(), return_shape=True)()
        precision = present()
    # For as long as JAX holds a NumPy array, it gives the same type to every other use of it.
    operands = [x.copy() if isinstance(x, np.ndarray) else x for x in closed.consts]
    results = _island.bind(*operands, body=ClosedJaxpr(opened(closed), []), precision=precision)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _typed(x: Any, like: Any) -> Any:
    """`vmap` and `grad` leave a NumPy argument as it is, though they have taken it for float32."""
    return x if isinstance(x, jax.Array) else np.asarray(x, like.dtype)


def _run(*operands: Any, body: Any, precision: Precision) -> Any:
    with working(precision):
        return jaxpr_as_fun(body)(*operands)


def _lower(ctx: Any, *operands: Any, body: Any, precision: Precision) -> Any:
    with working(precision):
        return mlir.lower_fun(jaxpr_as_fun(body), multiple_results=True)(ctx, *operands)


def _rules(precision: Precision) -> tuple[holders.Scope, holders.Call]:
    def call(closed: Any, operands: Sequence[Any]) -> list[Any]:
        typed = list(map(_typed, operands, closed.in_avals))
        return island(lambda: jaxpr_as_fun(closed)(*typed), precision)

    return lambda: working(precision), call


def _differentiate(primals: Any, tangents: Any, *, body: Any, precision: Precision) -> Any:
    return holders.differentiate(body, primals, tangents, *_rules(precision))


def _transpose(cotangents: Any, *operands: Any, body: Any, precision: Precision) -> list[Any]:
    return holders.transpose(body, cotangents, operands, *_rules(precision))


# `vmap` must be told which results are batched, and one that is shared must stay so. This asks.
_probe = Primitive("estimax_probe")
_probe.multiple_results = True
_probe.def_abstract_eval(lambda *_, note: [])


def _note_axes(_: Any, values: Any, axes: Any, *, note: Callable[[Any], None]) -> Any:
    note(axes)
    return [], []


batching.fancy_primitive_batchers[_probe] = _note_axes


def _batch(axis: Any, operands: Any, axes: Any, *, body: Any, precision: Precision) -> Any:
    if all(at is None for at in axes):
        return _island.bind(*operands, body=body, precision=precision), [None] * len(body.out_avals)

    def sorted_out(*operands: Any) -> tuple[dict[int, Any], dict[int, Any]]:
        results, found = dict(enumerate(jaxpr_as_fun(body)(*operands))), []
        _probe.bind(*results.values(), *operands, note=lambda axes: found.extend(axes))
        shared = {i: results.pop(i) for i in list(results) if found[i] is None}
        return results, shared

    mapped = jax.vmap(sorted_out, tuple(axes), (0, None), spmd_axis_name=axis.spmd_name)
    batched, shared = island(lambda: mapped(*map(_typed, operands, body.in_avals)), precision)
    results = batched | shared
    order = range(len(results))
    return [results[i] for i in order], [0 if i in batched else None for i in order]


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    eqn = equation_in(rest)
    if not any(used) and not eqn.effects:
        return [False] * len(eqn.invars), None
    body, needed = trimmed(eqn.params["body"], used)
    return needed, eqn.replace(
        invars=kept(eqn.invars, needed),
        outvars=kept(eqn.outvars, used),
        params=eqn.params | {"body": body},
        effects=body.effects,
    )


_island.def_impl(_run)
_island.def_effectful_abstract_eval(lambda *_, body, precision: (body.out_avals, body.effects))
mlir.register_lowering(_island, _lower)
ad.primitive_jvps[_island] = _differentiate
ad.primitive_transposes[_island] = _transpose
batching.fancy_primitive_batchers[_island] = _batch
partial_eval.dce_rules[_island] = _prune
# From JAX 0.12 a body may hold high-level primitives. `lower_fun` expands those, within the scope.
_island.is_high = lambda *_, **__: False  # type: ignore[method-assign]
