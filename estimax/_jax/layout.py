"""Lower a trace of one small problem so that it runs fast, alone or for many lanes.

`vmap` puts a batch on the first axis, which leaves SIMD units idle on tiny matrices. This evaluator
keeps it on the last. It also writes small products as broadcasts, since a library call costs more
than they do, and takes long loops through windows. So an algorithm, and every derivative that JAX
makes of it, is written for one problem with plain products.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from estimax._jax import loops, windows
from estimax._jax.context import now
from estimax._jax.platforms import LOOPS_ARE_KERNELS
from estimax._jax.replay import bind
from estimax._jax.rules import chosen_body

BROADCAST_WORK = 15**3
"""The most multiplications in a product that is quicker without a library."""

_ELEMENTWISE = {"add", "add_any", "sub", "mul", "div", "rem", "pow", "max", "min", "atan2"}
_ELEMENTWISE |= {"and", "or", "xor", "eq", "ne", "lt", "le", "gt", "ge", "select_n", "clamp"}
# With one more axis at the end, the parameters of these mean what they meant.
_INDIFFERENT = {"abs", "neg", "sign", "not", "is_finite", "sqrt", "rsqrt", "square", "integer_pow"}
_INDIFFERENT |= {"exp", "log", "log1p", "sin", "cos", "tan", "tanh", "round", "stop_gradient"}
_INDIFFERENT |= {"convert_element_type", "reduce_precision", "copy", "rev", "squeeze", "split"}
_INDIFFERENT |= {"reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or", "argmax"}
_INDIFFERENT |= {"concatenate", "stack", "unstack", "optimization_barrier"}
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
_CALLS |= {"custom_jvp_call": "call_jaxpr"}

Flags = Sequence[bool]
"""Which of some values have a lane axis."""


def _open(trace: Any) -> Any:
    return getattr(trace, "jaxpr", trace)


def _called(eqn: Any, lanes: int = 2) -> Any:
    """The trace that an operation merely calls, if it does."""
    name, params = eqn.primitive.name, eqn.params
    return chosen_body(eqn, lanes) if name == "estimax_ruled" else params.get(_CALLS.get(name))


def _scan_sizes(eqn: Any) -> tuple[int, int]:
    """Where a scan's carry starts and ends among its operands."""
    body = _open(eqn.params["jaxpr"])
    alike = lambda outer, inner: sum(
        a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True)
    )
    end = alike(eqn.invars, body.invars)
    return end - alike(eqn.outvars, body.outvars), end


def _settled(body: Any, flags: Flags, start: int, end: int) -> tuple[list[bool], list[bool]]:
    """The flags of a loop body's inputs and outputs, once its carry has all that it will get."""
    flags = list(flags)
    while True:
        found = _reach(body, flags)
        carry = [a or b for a, b in zip(flags[start:end], found, strict=False)]
        if carry == flags[start:end]:
            return flags, carry + found[len(carry) :]
        flags[start:end] = carry


def _while_flags(eqn: Any, flags: Flags) -> list[bool] | None:
    """Those of its body's inputs. None if its lanes may stop at different steps."""
    own, count = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    inputs, carry = _settled(eqn.params["body_jaxpr"], flags[own:], count, len(flags) - own)
    return None if _reach(eqn.params["cond_jaxpr"], [*flags[:own], *carry])[0] else inputs


def _results(eqn: Any, flags: Flags) -> list[bool]:
    name = eqn.primitive.name
    if not any(flags) or name == loops.ANY_LANE:
        return [False] * len(eqn.outvars)
    if name == "scan":
        return _settled(eqn.params["jaxpr"], flags, *_scan_sizes(eqn))[1]
    if name == "while" and (inputs := _while_flags(eqn, flags)) is not None:
        return inputs[eqn.params["body_nconsts"] :]
    if name == "cond" and not flags[0]:
        return [
            *map(any, zip(*(_reach(x, flags[1:]) for x in eqn.params["branches"]), strict=True))
        ]
    return [True] * len(eqn.outvars) if (body := _called(eqn)) is None else _reach(body, flags)


def _reach(trace: Any, flags: Flags) -> list[bool]:
    """The flags of a trace's outputs."""
    jaxpr = _open(trace)
    if not any(flags):
        return [False] * len(jaxpr.outvars)
    wide = {var for var, flag in zip(jaxpr.invars, flags, strict=True) if flag}
    has = lambda xs: [not isinstance(x, Literal) and x in wide for x in xs]
    for eqn in jaxpr.eqns:
        found = _results(eqn, has(eqn.invars))
        wide.update(var for var, flag in zip(eqn.outvars, found, strict=True) if flag)
    return has(jaxpr.outvars)


def _has_lanes(values: Sequence[Any], variables: Sequence[Any]) -> list[bool]:
    return [jnp.ndim(x) > var.aval.ndim for x, var in zip(values, variables, strict=True)]


def _spread(x: Any, shape: tuple[int, ...], rank: int, lanes: int) -> Array:
    """A value of this rank, with or without lanes, broadcast to a shape with them."""
    target = (*shape, lanes)
    axes = (*range(rank), *[len(shape)] * (jnp.ndim(x) - rank))
    return x if jnp.shape(x) == target else lax.broadcast_in_dim(x, target, axes)


def _widened(
    values: Sequence[Any], variables: Sequence[Any], flags: Flags, lanes: int
) -> list[Any]:
    wide = lambda x, aval: _spread(x, aval.shape, aval.ndim, lanes)
    return [wide(x, v.aval) if f else x for x, v, f in zip(values, variables, flags, strict=False)]


def _added(a: Array, b: Array) -> Array:
    """a + b, in a form that XLA does not hand to a library, whose call costs more than our sums."""
    return lax.neg(lax.sub(lax.neg(a), b))


def _product(eqn: Any, values: list[Any], lanes: int) -> list[Array] | None:
    """A small `dot_general`, as a sum of broadcasts."""
    (inner, batch), ranks = eqn.params["dimension_numbers"], [x.aval.ndim for x in eqn.invars]
    out, terms = eqn.outvars[0].aval, [eqn.invars[0].aval.shape[i] for i in inner[0]]
    work = out.size * math.prod(terms)
    if work > BROADCAST_WORK * math.prod(out.shape[: len(batch[0])]):
        return None
    last = [lanes] * any(_has_lanes(values, eqn.invars))
    shape, factors, free = (*terms, *out.shape, *last), [], len(terms) + len(batch[0])
    for x, rank, *paired in zip(values, ranks, inner, batch, strict=True):
        order = [*paired[0], *paired[1]]
        own = [i for i in range(rank) if i not in order]
        more = jnp.ndim(x) - rank
        axes = [*range(len(order)), *range(free, free + len(own)), *[len(shape) - 1] * more]
        x = lax.transpose(lax.convert_element_type(x, out.dtype), [*order, *own, *[rank] * more])
        factors.append(lax.broadcast_in_dim(x, shape, axes))
        free += len(own)
    if work > BROADCAST_WORK:  # many small products, whose short sums XLA would not vectorise
        return [
            functools.reduce(lax.add, (factors[0][i] * factors[1][i] for i in np.ndindex(*terms)))
        ]
    # JAX 0.10 miscompiles chains of large sums that have an axis of length one.
    units = [i for i, size in enumerate(shape) if size == 1]
    summed = tuple(range(len(terms) - terms.count(1)))
    products = lax.mul(*(lax.squeeze(x, units) for x in factors))
    added = _added if LOOPS_ARE_KERNELS and not now().accelerated else lax.add
    total = lax.reduce(products, np.zeros((), out.dtype), added, summed)
    return [lax.reshape(total, shape[len(terms) :])]


def _barrier(eqn: Any, values: list[Any], lanes: int) -> list[Array] | None:
    """JAX 0.10 fuses through a barrier, but not through a sum: here one with a single term."""
    if LOOPS_ARE_KERNELS or not all(
        x.aval.ndim == 2 and x.aval.size * x.aval.shape[0] <= BROADCAST_WORK for x in eqn.invars
    ):
        return None

    def summed(x: Array) -> Array:
        rows, same = lax.broadcast(x, [len(x)]), np.eye(len(x), dtype=bool)
        return lax.reduce_sum(
            lax.select(lax.broadcast_in_dim(same, rows.shape, (0, 1)), rows, jnp.zeros_like(rows)),
            (1,),
        )

    return list(map(summed, values))


def _scan(eqn: Any, values: list[Any], lanes: int) -> list[Any]:
    body, (start, end) = eqn.params["jaxpr"], _scan_sizes(eqn)
    carried = _settled(body, _has_lanes(values, eqn.invars), start, end)[0][start:end]
    typed = lambda carry: _widened(carry, eqn.outvars, carried, lanes)

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        found = evaluate(body, [*values[:start], *carry, *row], lanes)
        return typed(found[: end - start]), found[end - start :]

    options = eqn.params["length"], eqn.params["reverse"]
    carry, rows = windows.scan_quickly(step, typed(values[start:end]), values[end:], *options)
    return [*carry, *rows]


def _while(eqn: Any, values: list[Any], lanes: int) -> list[Any] | None:
    if (inputs := _while_flags(eqn, _has_lanes(values, eqn.invars))) is None:
        return None
    params, own = eqn.params, eqn.params["cond_nconsts"]
    start = own + params["body_nconsts"]
    typed = lambda carry: _widened(carry, eqn.outvars, inputs[start - own :], lanes)
    return lax.while_loop(
        lambda carry: evaluate(params["cond_jaxpr"], [*values[:own], *carry], lanes)[0],
        lambda carry: typed(evaluate(params["body_jaxpr"], [*values[own:start], *carry], lanes)),
        typed(values[start:]),
    )


def _cond(eqn: Any, values: list[Any], lanes: int) -> list[Any] | None:
    if (flags := _has_lanes(values, eqn.invars))[0] or eqn.params.get("branches_platforms"):
        return None
    found = _results(eqn, flags)
    take = lambda body: _widened(evaluate(body, values[1:], lanes), eqn.outvars, found, lanes)
    return lax.switch(values[0], [functools.partial(take, x) for x in eqn.params["branches"]])


def _with_last_axis(eqn: Any, values: list[Any], lanes: int) -> list[Any] | None:
    """An operation on values of which some have lanes."""
    name, params, out = eqn.primitive.name, eqn.params, eqn.outvars[0].aval
    (x, *rest), rank = values, eqn.invars[0].aval.ndim
    wide = lambda count: _widened(values, eqn.invars, [True] * count, lanes)
    if name == loops.ANY_LANE:
        return [x.any()]
    if name in _INDIFFERENT:
        return bind(eqn, wide(len(values)))
    if name in _ELEMENTWISE:
        pairs = zip(values, eqn.invars, strict=True)
        return bind(eqn, [_spread(x, out.shape, var.aval.ndim, lanes) for x, var in pairs])
    if name == "transpose":
        return [lax.transpose(x, (*params["permutation"], rank))]
    if name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], out.ndim)
        return [lax.broadcast_in_dim(x, (*out.shape, lanes), axes)]
    if name == "reshape" and params["dimensions"] is None:
        return [lax.reshape(x, (*out.shape, lanes))]
    if name == "slice":
        strides = params["strides"] and (*params["strides"], 1)
        return [
            lax.slice(x, (*params["start_indices"], 0), (*params["limit_indices"], lanes), strides)
        ]
    arrays = 2 if name == "dynamic_update_slice" else 1
    if any(_has_lanes(values, eqn.invars)[arrays:]):
        return None
    if name == "pad":
        return [lax.pad(x, rest[0], (*params["padding_config"], (0, 0, 0)))]
    at = [*values[arrays:], jnp.zeros((), eqn.invars[-1].aval.dtype)] if "dynamic" in name else []
    if name == "dynamic_slice":
        return bind(eqn, [x, *at], params | {"slice_sizes": (*out.shape, lanes)})
    return bind(eqn, [*wide(2), *at]) if name == "dynamic_update_slice" else None


_RULES: dict[str, Callable[[Any, list[Any], int], list[Any] | None]] = {
    "dot_general": _product,
    "optimization_barrier": _barrier,
    "scan": _scan,
    "while": _while,
    "cond": _cond,
}


def _operation(eqn: Any, values: list[Any], lanes: int) -> list[Any]:
    name, flags = eqn.primitive.name, _has_lanes(values, eqn.invars)
    if (body := _called(eqn, lanes)) is not None:
        return evaluate(body, values, lanes)
    rule = _RULES.get(name, _with_last_axis if any(flags) else None)
    if rule is not None and (found := rule(eqn, values, lanes)) is not None:
        return found
    params = eqn.params
    if name == "dot_general" and not now().accelerated:  # see `small.matmul`
        params = params | {"precision": None}
    run = lambda *values: bind(eqn, values, params)
    return (
        jax.vmap(run, [-1 if x else None for x in flags], -1)(*values)
        if any(flags)
        else run(*values)
    )


def evaluate(trace: Any, inputs: Sequence[Any], lanes: int) -> list[Any]:
    """A trace's outputs. An input or an output that differs between lanes has one more axis."""
    jaxpr = _open(trace)
    given = [*getattr(trace, "consts", ()), *inputs]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
    read = lambda x: x.val if isinstance(x, Literal) else values[x]
    for eqn in jaxpr.eqns:
        found = _operation(eqn, list(map(read, eqn.invars)), lanes)
        values.update(zip(eqn.outvars, found, strict=True))
    return list(map(read, jaxpr.outvars))


def lanes_last(trace: Any, operands: Sequence[Array], lanes: int) -> list[Array]:
    """The same for operands whose first axis has the lanes, or length one if they share it."""
    inputs = [lax.squeeze(x, [0]) if len(x) == 1 else jnp.moveaxis(x, 0, -1) for x in operands]
    outputs = _open(trace).outvars
    found = _widened(evaluate(trace, inputs, lanes), outputs, [True] * len(outputs), lanes)
    return [jnp.moveaxis(x, -1, 0) for x in found]
