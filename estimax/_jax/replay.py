"""Evaluate a trace again: with its float32 parts in float64, and with 0 × ∞ = 0 in its slopes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal

from estimax._jax.derivatives import divide, logarithm, sparse_jvp
from estimax._jax.meshes import PLACEMENTS
from estimax._jax.precision import wider
from estimax._jax.rules import with_rule
from estimax._jax.survey import ISLAND, RULED, holds_code, is_trace, touches_single

_BY_BITS = ("bitcast_convert_type", "nextafter", "reduce_precision")
_CONTROL = ("while", "scan", "cond")
# JAX's own derivatives of these square their arguments, which may leave the range of float32.
_IN_RANGE: dict[str, Any] = {"div": divide, "log": logarithm}
_UNBOUNDED = ("exp", "log", "div", "pow", "sqrt", "cbrt")  # these, or their slopes, reach infinity
# In the tail of 1 / (1 + exp(x)), the divisor's slopes overflow this factor sooner than it does.
_HEADROOM = 1e6
_VANISHED = 2 / 3  # this power of the least float32 is below 1e-25, the smallest unit in use


class Manner(NamedTuple):
    """How to evaluate."""

    wide: bool
    guarded: tuple[str, ...] = ()  # the operations that are flat where they are singular
    unplaced: bool = False  # whether to leave out all that the trace says of a mesh
    thorough: bool = False  # whether float32 may hide within an operation that shows none

    def for_model(self, logarithms: bool) -> "Manner":
        return self._replace(guarded=_UNBOUNDED + ("mul",) * logarithms)

    def for_operations(self, eqns: Sequence[Any]) -> "Manner":
        """With no widening, if these need none."""
        return self._replace(wide=self.wide and (self.thorough or any(map(touches_single, eqns))))

    def type_of(self, aval: Any) -> Any:
        if self.unplaced:
            return jax.core.ShapedArray(aval.shape, aval.dtype, aval.weak_type)
        return aval.update(dtype=wider(aval.dtype)) if self.wide else aval


UNPLACED = Manner(False, unplaced=True)


def typed(x: Any, like: Any) -> Any:
    """With the type that the trace had, even a weak one, which the host loses."""
    have = jax.typeof(x)
    if (have.dtype, have.weak_type) == (like.dtype, like.weak_type):
        return x
    if like.weak_type:
        weak = jax.typeof(zero := np.zeros((), like.dtype).item())
        if weak.dtype == like.dtype:
            return jnp.full_like(zero, x, shape=like.shape)
    return lax.convert_element_type(x, like.dtype)


def bind(eqn: Any, inputs: Sequence[Any], params: Any = None) -> list[Any]:
    """An operation's results for these inputs, and if given for other parameters."""
    settings = eqn.primitive.get_bind_params(eqn.params if params is None else params)
    mesh = jax.sharding.get_abstract_mesh()  # the present one, and not that of the trace
    with eqn.ctx.manager, jax.sharding.use_abstract_mesh(mesh):
        results = eqn.primitive.bind(*inputs, **settings)
    return list(results) if eqn.primitive.multiple_results else [results]


def _replayed(value: Any, manner: Manner) -> Any:
    """A parameter of an operation, with its traces and its types in this manner."""
    if is_trace(value):
        avals = [manner.type_of(x.aval) for x in getattr(value, "jaxpr", value).invars]
        closed = jax.make_jaxpr(lambda *x: replay(value, x, manner))(*avals)
        if isinstance(value, ClosedJaxpr):
            return closed
        assert not closed.consts
        return closed.jaxpr
    if manner.unplaced and isinstance(value, jax.NamedSharding):
        return None
    if isinstance(value, tuple):
        items = [_replayed(x, manner) for x in value]
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    return wider(value) if manner.wide and isinstance(value, np.dtype) else value


def _with_replayed_rule(eqn: Any, inputs: list[Any], manner: Manner) -> list[Any]:
    """A custom derivative is traced with the types that its function had, and then replayed too."""
    as_traced = [var.aval for var in eqn.invars]
    x64 = any(var.aval.dtype.name.endswith(("t64", "128")) for var in (*eqn.invars, *eqn.outvars))

    def derivative(primals: list[Any], tangents: list[Any]) -> tuple[Any, Any]:
        own = lambda xs: bind(eqn, [typed(x, aval) for x, aval in zip(xs, as_traced, strict=True)])
        results, slopes = sparse_jvp(own, primals, tangents)
        return results, [None if t.dtype == jax.dtypes.float0 else t for t in slopes]

    def rule(primals: list[Any], tangents: list[Any]) -> Any:
        moving = [None if t is None else aval for t, aval in zip(tangents, as_traced, strict=True)]
        with jax.enable_x64(x64), eqn.ctx.manager:
            closed, outputs = jax.make_jaxpr(derivative, return_shape=True)(as_traced, moving)
        results = replay(closed, jax.tree.leaves((primals, tangents)), manner)
        return jax.tree.unflatten(jax.tree.structure(outputs), results)

    body = eqn.params["call_jaxpr" if eqn.primitive.name == "custom_jvp_call" else "body"]
    value = lambda inputs: replay(body, inputs, manner)
    return with_rule(value, rule, list(map(jnp.asarray, inputs)))


def _flat_where_singular(eqn: Any, inputs: list[Any], run: Callable[[Any], list[Any]]) -> list[Any]:
    """An entry such as a zero dose to a power stays put as the parameters move, but the chain
    rule gives it a slope of 0 × ∞. One with no data in it, a scalar, keeps its infinite slope."""
    still = lax.stop_gradient(inputs)
    (value,), name = run(still), eqn.primitive.name
    if not value.ndim or not jnp.issubdtype(value.dtype, jnp.floating):
        return run(inputs)
    singular = jnp.isinf(value)
    if name in ("sqrt", "cbrt", "pow"):
        fractional = still[1] % 1 != 0 if name == "pow" else True
        singular |= ((still[0] == 0) & fractional) | jnp.isinf(still[0])
    elif name == "div":
        limits = jnp.finfo(value.dtype if value.itemsize > 2 else np.float32)  # float16 is narrow
        size = lambda x: jnp.abs(x).astype(limits.dtype)
        vanished = size(value) < float(limits.tiny) ** _VANISHED
        singular |= vanished & (size(still[1]) > float(limits.max) / _HEADROOM)
    held = lambda x: lax.select(singular, *jnp.broadcast_arrays(lax.stop_gradient(x), x, value)[:2])
    return [held(run([held(x) if jnp.result_type(x) == value.dtype else x for x in inputs])[0])]


def _is_checkpointed_loop(eqn: Any) -> bool:
    """Equinox's, which diffrax uses. Its rule only saves memory in reverse mode. The plain loop
    within has the same derivatives in forward mode, which are far quicker for a few parameters."""
    body = eqn.params["call_jaxpr"]
    within = getattr(body, "jaxpr", body).eqns
    return any("checkpointed-no-vjp" in str(x.source_info.name_stack) for x in within)


def _evaluate(eqn: Any, inputs: list[Any], manner: Manner) -> list[Any]:
    name, manner = eqn.primitive.name, manner.for_operations([eqn])
    if name == "jit":
        return replay(eqn.params["jaxpr"], inputs, manner)
    if name == ISLAND and jax.enable_x64.value:
        return replay(eqn.params["body"], inputs, manner)
    if name == "custom_vjp_call" and manner.guarded and _is_checkpointed_loop(eqn):
        return replay(eqn.params["call_jaxpr"], inputs, manner)
    if manner.unplaced and name in PLACEMENTS:
        return inputs
    # Each operation remembers the mesh that it was traced in, and `vmap` wants the present one.
    moved = manner.unplaced or not jax.sharding.get_abstract_mesh().empty
    if moved and name == "remat2":  # whose trace may hold no constants
        body = lambda *inputs: replay(eqn.params["jaxpr"], inputs, manner)
        return jax.checkpoint(body, prevent_cse=eqn.params["prevent_cse"])(*inputs)
    if (manner.wide or moved) and name in RULED:
        return _with_replayed_rule(eqn, inputs, manner._replace(guarded=()))
    params = eqn.params
    if manner.wide and (name in _BY_BITS or holds_code(eqn)):
        inputs = [typed(x, var.aval) for x, var in zip(inputs, eqn.invars, strict=True)]
    elif manner.wide or moved or name in _CONTROL:
        params = {key: _replayed(x, manner) for key, x in params.items()}

    def run(inputs: list[Any]) -> list[Any]:
        if (
            manner.guarded
            and name in _IN_RANGE
            and manner.type_of(eqn.outvars[0].aval).dtype == np.float32
        ):
            return [_IN_RANGE[name](*(jnp.asarray(x, np.float32) for x in inputs))]
        pairs = zip(bind(eqn, inputs, params), eqn.outvars, strict=True)
        return [typed(x, manner.type_of(var.aval)) if manner.wide else x for x, var in pairs]

    return _flat_where_singular(eqn, inputs, run) if name in manner.guarded else run(inputs)


def replay(trace: Any, inputs: Sequence[Any], manner: Manner) -> list[Any]:
    """The outputs of a jaxpr, closed or without constants."""
    jaxpr, constants = getattr(trace, "jaxpr", trace), getattr(trace, "consts", ())
    pairs = zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True)
    values = {var: typed(x, manner.type_of(var.aval)) for var, x in pairs}
    if (
        manner.for_operations(jaxpr.eqns) == Manner(False)
        and jax.sharding.get_abstract_mesh().empty
    ):
        known = [values[var] for var in jaxpr.constvars]
        results = jax.core.eval_jaxpr(jaxpr, known, *(values[var] for var in jaxpr.invars))
        return [
            typed(y, manner.type_of(var.aval))
            for y, var in zip(results, jaxpr.outvars, strict=True)
        ]

    def read(x: Any) -> Any:
        if not isinstance(x, Literal):
            return values[x]
        aval: Any = x.aval
        wide = manner.type_of(aval).dtype
        return x.val if wide == aval.dtype else np.asarray(x.val, aval.dtype).astype(wide)

    for eqn in jaxpr.eqns:
        results = _evaluate(eqn, list(map(read, eqn.invars)), manner)
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
