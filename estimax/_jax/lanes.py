"""Functions that take a `vmap` batch into their own hands.

`vmap` turns each data-dependent loop and branch into a select over whole buffers, and lays out tiny
matrices badly. Here a primitive holds the trace of one lane, and only collects the batch. Its
derivatives are more such primitives. How to run it is decided when the program is lowered: whole on
an accelerator, and on a CPU in cache-sized groups, which its cores share.
"""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval

from estimax._jax import holders
from estimax._jax.context import changed, now
from estimax._jax.cores import Batched, can_share, may_call_back, shared_out
from estimax._jax.fallback import rarely
from estimax._jax.layout import lanes_last
from estimax._jax.loops import cond, in_any_lane
from estimax._jax.platforms import LOOPS_ARE_KERNELS
from estimax._jax.programs import compiled
from estimax._jax.replay import UNPLACED, replay
from estimax._jax.rules import as_a_program, equation_in, kept, trimmed
from estimax._jax.survey import is_float, opened
from estimax._jax.trees import arrays_of, shapes_of

_Function = TypeVar("_Function", bound=Callable[..., Any])

SEARCHING, SAMPLING = 32, 1024
"""About how many times a search goes over its data, and a method that takes samples."""

_WHOLE = sys.maxsize
_SHARED_IF_STORED = 1 / 4  # residuals must be copied in and out, so sharing them pays later


class _Batch(NamedTuple):
    """How a batch is to be run."""

    width: int = _WHOLE  # the most lanes in a group, on a CPU
    effort: float = 1  # see `divisible`; once it is traced, times the values in one lane
    small: bool = False  # see `in_lanes`
    search: bool = False  # see `in_groups`
    guarded: bool = False  # the first result is a flag, and the lanes that raise it are redone
    lanes: int = 1
    body: Any = None  # the trace of one lane

    def scope(self) -> Any:
        """In which to trace a body."""
        return changed(laid_out=self.small)

    def run(self, closed: Any, operands: Sequence[Any]) -> list[Array]:
        """The trace's constants may be traced, so they become operands too."""
        constants = [lax.expand_dims(jnp.asarray(x), [0]) for x in closed.consts]
        batch = self._replace(body=ClosedJaxpr(opened(closed), []))
        return _lanes.bind(*constants, *operands, batch=batch)


# Every operand has the lanes on its first axis, or length one there if they share it.
_lanes = Primitive("estimax_lanes")
_lanes.multiple_results = True


def _call(function: Callable[[Any], Any], argument: Any, batch: _Batch) -> Any:
    """None for a guarded function that has effects, since a fallback would repeat them."""
    arrays, rebuilt = arrays_of(argument)
    with batch.scope():
        closed, shapes = jax.make_jaxpr(lambda x: function(rebuilt(x)), return_shape=True)(arrays)
    inputs, body = [*closed.consts, *arrays], ClosedJaxpr(opened(closed), [])
    inputs = lax.stop_gradient(list(map(jnp.asarray, inputs))) if batch.search else inputs
    batch = batch._replace(effort=batch.effort * sum(x.size for x in body.in_avals))
    if not body.effects:
        found = batch.run(body, [lax.expand_dims(x, [0]) for x in inputs])
        found = [lax.squeeze(x, [0]) for x in found]
    elif batch.guarded:
        return None
    else:  # such as the user's printing, which must stay in their own program
        found = jaxpr_as_fun(body)(*inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def in_lanes(function: Callable[[Any], Any], argument: Any, width: int) -> Any:
    """`function(argument)`, a recursion on small matrices, which `layout.py` lowers.

    On a CPU it takes at most `width` lanes of a batch at once.
    """
    if now().host or now().laid_out:
        return function(argument)
    return _call(function, argument, _Batch(width, small=True))


def with_fallback(
    quick: Callable[[Any], tuple[Any, Any]],
    careful: Callable[[Any], Any],
    argument: Any,
    width: int,
) -> Any:
    """`in_lanes` of `quick`, which gives a flag and a result. Where that flag says that the result
    is spoilt, `careful` gives it and its derivatives instead; see `rarely`."""
    batch = _Batch(width, small=True, guarded=True)
    found = quick(argument) if now().host else _call(quick, argument, batch)
    if found is None:
        return in_lanes(careful, argument, width)
    (spoilt, result), shapes = found, shapes_of(found[1])

    def by_group(given: tuple[Array, Any]) -> Any:
        blank = lambda: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return cond(in_any_lane(given[0]), lambda: careful(given[1]), blank)

    return rarely(spoilt, lambda x: in_lanes(by_group, x, width), (spoilt, argument), result)


def in_groups(function: Callable[[Array], Any], argument: Array, width: int) -> Any:
    """`function(argument)`, a search that `vmap` on a CPU runs `width` lanes at a time.

    A batched loop runs until its slowest lane ends; here a lane waits only for its own group.
    `function` may close over batched values, and over ones that are being differentiated, but the
    result has no derivative. Its argument is batched whenever any of those is.
    """
    if now().host:
        return function(argument)
    return _call(function, argument, _Batch(width, SEARCHING, search=True))


def alone_if_looping(width: int) -> int:
    """The `width` of `in_groups` for a search over a recursion. Where a loop is one kernel, one
    lane at a time waits for no other, and JAX need not batch the loops."""
    return 1 if LOOPS_ARE_KERNELS else width


def divisible(effort: int = 1, width: int = _WHOLE) -> Callable[[_Function], _Function]:
    """For the core of an estimator: under `vmap`, a CPU's cores each take a part of the batch.

    `effort` is its work on each value, relative to a filter's. A core runs at most `width` lanes at
    once.
    """

    def decorate(function: _Function) -> _Function:
        program = compiled(function)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            if now().host:
                return function(*args)
            return _call(lambda _: program(*args), (), _Batch(width, effort))

        return call  # type: ignore[return-value]

    return decorate


def _types(*_: Any, batch: _Batch) -> list[Any]:
    typed = lambda y: jax.core.ShapedArray((batch.lanes, *y.shape), y.dtype, y.weak_type)
    return list(map(typed, batch.body.out_avals))


def _merge_batches(axis: Any, operands: Any, axes: Any, *, batch: _Batch) -> tuple[Any, Any]:
    if all(at is None for at in axes):
        results = _lanes.bind(*operands, batch=batch)
        return results, [None] * len(results)
    outer, inner = axis.size, batch.lanes

    def merge(x: Array, at: int | None) -> Array:
        if at is None and len(x) == 1:
            return x
        x = x[None] if at is None else jnp.moveaxis(x, at, 0)
        return jnp.broadcast_to(x, (outer, inner, *x.shape[2:])).reshape(
            outer * inner, *x.shape[2:]
        )

    results = _lanes.bind(*map(merge, operands, axes), batch=batch._replace(lanes=outer * inner))
    return [y.reshape(outer, inner, *y.shape[1:]) for y in results], [0] * len(results)


def _differentiate(primals: Any, tangents: Any, *, batch: _Batch) -> Any:
    batch = batch._replace(effort=batch.effort * _SHARED_IF_STORED)

    def onward(trace: Any, operands: list[Any], results: list[Any], outside: list[bool]) -> Any:
        if batch.guarded:
            shielded, flag = functools.partial(_shielded, trace, outside), batch.body.out_avals[0]
            with batch.scope():
                trace = jax.make_jaxpr(shielded)(flag, *trace.in_avals)
            operands = [results[0], *operands]
        return batch._replace(guarded=False).run(trace, operands)

    return holders.differentiate(batch.body, primals, tangents, batch.scope, batch.run, onward)


def _shielded(trace: Any, outside: list[bool], spoilt: Array, *inputs: Array) -> list[Array]:
    """A spoilt lane may hold NaN, which a zero weight would not keep out of a gradient."""
    cut = lambda x: lax.select(spoilt, jnp.zeros(x.shape, x.dtype), x) if is_float(x) else x
    return jaxpr_as_fun(trace)(*(cut(x) if f else x for x, f in zip(inputs, outside, strict=True)))


def _transpose(cotangents: Any, *operands: Any, batch: _Batch) -> list[Any]:
    found = holders.transpose(batch.body, cotangents, operands, batch.scope, batch.run)
    shared = lambda c, x: c if c is None or c.shape == x.aval.shape else c.sum(0, keepdims=True)
    return list(map(shared, found, operands))


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """XLA cannot drop an unused result from a part that has a program of its own."""
    eqn = equation_in(rest)
    if not any(used):
        return [False] * len(eqn.invars), None
    batch = eqn.params["batch"]
    body, needed = trimmed(batch.body, used, batch.search)
    batch = batch._replace(body=body, guarded=batch.guarded and used[0])
    return needed, eqn.replace(
        invars=kept(eqn.invars, needed), outvars=kept(eqn.outvars, used), params={"batch": batch}
    )


def _count(operands: Sequence[Array]) -> int:
    return max(map(len, operands), default=1)


def _group(batch: _Batch, operands: list[Array]) -> list[Array]:
    """All these lanes at once."""
    lanes, run = _count(operands), jaxpr_as_fun(batch.body)
    if batch.small:
        return lanes_last(batch.body, operands, lanes)
    if lanes == 1:
        return [lax.expand_dims(y, [0]) for y in run(*(lax.squeeze(x, [0]) for x in operands))]
    *others, last = operands
    if batch.search:
        operands = [*others, jnp.broadcast_to(last, (lanes, *last.shape[1:]))]
    axes = [None if len(x) == 1 else 0 for x in operands]
    return jax.vmap(run, axes)(*(lax.squeeze(x, [0]) if len(x) == 1 else x for x in operands))


def _by_group(run: Batched, width: int, operands: list[Array]) -> list[Array]:
    size = _count(operands)
    if size <= width:
        return run(operands)
    group = jax.jit(lambda operands: run(operands))  # traced once for its shapes and for the loop

    def visit(index: Array, results: list[Array]) -> list[Array]:
        # The last group overlaps the one before it, which spares a padded copy of the batch.
        start = jnp.minimum(index * width, size - width)
        own = [lax.dynamic_slice_in_dim(x, start, width) if len(x) > 1 else x for x in operands]
        write = lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0)
        return list(map(write, results, group(own)))

    shapes = jax.eval_shape(group, [x[:width] for x in operands])
    empty = [jnp.zeros((size, *x.shape[1:]), x.dtype) for x in shapes]
    return lax.fori_loop(0, -(-size // width), visit, empty)


def _by_device(run: Batched, mesh: Any, operands: list[Array]) -> list[Array]:
    """Each device takes its own lanes, and its loops ask nothing of the others."""
    split = jax.P(mesh.axis_names)
    specs = [split if len(x) > 1 else jax.P() for x in operands]
    own = [x[: len(x) // mesh.size] if len(x) > 1 else x for x in operands]
    # The body was traced with the mesh's axes automatic, and now they will be manual.
    local = functools.partial(replay, jax.make_jaxpr(run)(own), manner=UNPLACED)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.shard_map(local, in_specs=(specs,), out_specs=split, check_vma=False)(operands)


def _lower(cpu: bool, ctx: Any, *values: Any, batch: _Batch) -> Any:
    cpu, group = cpu and not now().accelerated, functools.partial(_group, batch)
    devices = getattr(ctx.module_context.axis_context, "num_devices", None)
    meshes = [x.sharding.mesh for x in ctx.avals_in if x.sharding.mesh.are_all_axes_auto]

    def local(operands: list[Array]) -> list[Array]:
        return _by_group(group, batch.width if cpu else _WHOLE, operands)

    def expand(*given: Array) -> list[Array]:
        operands, lanes = list(given), _count(given)
        if batch.lanes == 0:
            return [jnp.zeros(y.shape, y.dtype) for y in ctx.avals_out]
        if lanes < batch.lanes:  # all that told them apart has been pruned
            return [lax.broadcast(y[0], [batch.lanes]) for y in group(operands)]
        if lanes > 1 and cpu and may_call_back(ctx) and can_share(batch.body):
            return shared_out(local, operands, ctx.avals_out, int(batch.effort * lanes))
        if devices == 1 or devices is None:
            return local(operands)
        if meshes and meshes[0].size == devices and lanes % devices == 0:
            return _by_device(local, meshes[0], operands)
        return group(operands)  # a group would gather its lanes from every device

    with changed(accelerated=not cpu, laid_out=batch.small):
        return mlir.lower_fun(expand, multiple_results=True)(ctx, *values)


_lanes.def_impl(functools.partial(as_a_program, _lanes))
_lanes.def_abstract_eval(_types)
mlir.register_lowering(_lanes, functools.partial(_lower, True), platform="cpu")
mlir.register_lowering(_lanes, functools.partial(_lower, False))
ad.primitive_jvps[_lanes] = _differentiate
ad.primitive_transposes[_lanes] = _transpose
batching.fancy_primitive_batchers[_lanes] = _merge_batches
partial_eval.dce_rules[_lanes] = _prune
