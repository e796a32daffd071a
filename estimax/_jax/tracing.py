"""Know a user's function by its trace.

`jax.jit` knows a function by its identity: one that reads a changed variable gets the old answer,
and a fresh lambda is compiled again. Here it is traced at every call. The form of the trace
selects the program, and every number that the function captured becomes an argument.

Those numbers keep their digits only if it is traced in float64. A float32 program's function may
not allow that: its loops may insist on float32, or its draws would change. It is then traced as it
is, and `replay` evaluates that trace in float64.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Hashable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Var

from estimax._jax.any_mode import in_every_mode
from estimax._jax.boundary import is_outermost
from estimax._jax.captures import originals
from estimax._jax.context import now
from estimax._jax.fingerprints import fingerprint
from estimax._jax.forms import Form, form_of
from estimax._jax.meshes import is_placed, without_mesh
from estimax._jax.namespace import on_host
from estimax._jax.precision import (
    Unwidenable,
    is_single,
    is_within_call,
    loses_variation,
    note_rounding,
    present,
    wider,
    working,
)
from estimax._jax.programs import MOST_PROGRAMS, compiled_on_host
from estimax._jax.replay import UNPLACED, Manner, replay
from estimax._jax.survey import Survey, contents_of, is_trace, opened, survey
from estimax._jax.trees import Sealed, is_key


class _Code:
    """A trace without its numbers."""

    def __init__(self, jaxpr: Any, outputs: Any, restored: bool) -> None:
        self.jaxpr, self.outputs, self.form = jaxpr, outputs, Form(form_of(jaxpr), restored)
        self.restored = restored  # whether some constant is wider than the trace says

    def __hash__(self) -> int:
        return hash(self.form)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _Code) and self.form == other.form and self.outputs == other.outputs
        )


@functools.lru_cache(MOST_PROGRAMS)
def _surveyed(code: _Code, captured: int) -> Survey:
    return survey(code.jaxpr, captured)


class Traced(Sealed):
    """A function as it was when traced, for arguments of those shapes. Its leaves are arrays."""

    captured: list[Any]
    code: _Code = eqx.field(static=True)
    _users: ClassVar[bool] = True  # whether it is written for the caller's precision

    @property
    def survey(self) -> Survey:
        return _surveyed(self.code, len(self.captured))

    @property
    def _manner(self) -> Manner:
        return Manner(jax.enable_x64.value, thorough=self.code.restored)

    @property
    def output(self) -> Any:
        """What it returns, with shapes and types in place of arrays."""
        avals = [self._manner.type_of(x.aval) for x in self.code.jaxpr.outvars]
        return self.code.outputs.unflatten([jax.ShapeDtypeStruct(x.shape, x.dtype) for x in avals])

    @compiled_on_host
    def __call__(self, *args: Any) -> Any:
        return self.code.outputs.unflatten(self._run([*self.captured, *jax.tree.leaves(args)]))

    def _run(self, inputs: list[Any]) -> list[Any]:
        return replay(self.code.jaxpr, inputs, self._manner)


class TracedClosure(Traced):
    """One of our own, which is already in the working precision."""

    _users: ClassVar[bool] = False


class TracedModel(Traced):
    """One that estimators differentiate in its arguments: twice, and in any mode."""

    def _run(self, inputs: list[Any]) -> list[Any]:
        manner = self._manner.for_model(self.survey.logarithms)
        if self.survey.one_mode:
            return in_every_mode(_replayer(self.code, manner), inputs)
        return replay(self.code.jaxpr, inputs, manner)


@functools.lru_cache(MOST_PROGRAMS)
def _replayer(code: _Code, manner: Manner) -> Any:
    """Jitted, so that JAX remembers its derivatives: a solver's take seconds to trace."""
    return jax.jit(lambda inputs: replay(code.jaxpr, inputs, manner))


def trace(function: Callable[..., Any], *args: Any, kind: type[Traced] = Traced) -> Traced:
    """Trace `function` now, at arguments of these shapes. It may close over anything."""
    x64 = jax.enable_x64.value
    if not kind._users or not is_within_call():
        return _traced(function, args, kind)
    if not (x64 and present().single_caller):
        with working(None, x64):
            traced = _traced(function, args, kind)
    else:
        traced = _traced_for_float64(function, args, kind)
    note_rounding(*traced.captured)
    return traced


_remembered: dict[Hashable, Traced] = {}


def unless_changed(function: Any, use: Hashable, afresh: Callable[[], Traced]) -> Traced:
    """`afresh()`, a trace of this function for this `use`; or the last, if nothing has changed."""
    if not is_outermost() or (mark := fingerprint(function)) is None:
        return afresh()
    if (traced := _remembered.get(key := (mark, use, present(), jax.enable_x64.value))) is None:
        if len(_remembered) >= MOST_PROGRAMS:
            _remembered.clear()
        traced = _remembered[key] = afresh()
    note_rounding(*traced.captured)
    return traced


def _traced_for_float64(function: Callable[..., Any], args: Any, kind: type[Traced]) -> Traced:
    """A function of a float32 program."""
    # JAX's caches keep the arrays that a jitted function reads, in the precision in which it first
    # ran. If that were float64, the user's own code would fail afterwards.
    with (
        contextlib.suppress(Exception),
        working(None, False, users=True),
        warnings.catch_warnings(action="ignore"),
    ):
        _held = _constants_within(_recorded(function, args)[0])
    wide = None
    # Whatever fails here is raised by the trace in float32, if it is a fault there too.
    with contextlib.suppress(Exception), working(None, True, users=True):
        wide = _traced(function, args, kind)
    keyed = any(map(is_key, jax.tree.leaves(args)))  # draws from our keys are anyone's guess
    if wide is not None and (keyed or not contents_of(wide.code.jaxpr).wide_draws):
        return _unless_opaque(wide)
    with working(None, False, users=True):
        narrow = _traced(function, args, kind)
    if any(is_single(x) and loses_variation(x) for x in narrow.captured):
        raise Unwidenable(narrow.captured)  # an array that it made itself was rounded as we saw it
    return _unless_opaque(narrow)


def _constants_within(closed: Any) -> list[Any]:
    return contents_of(closed).constants[len(closed.consts) :]


def _unless_opaque(traced: Traced) -> Traced:
    if any(part.survey.opaque for part in (traced, *_within(traced.output))):
        raise Unwidenable(traced.captured)
    return traced


def _recorded(function: Callable[..., Any], args: Any) -> tuple[Any, Any]:
    typed = lambda dtype: jax.dtypes.canonicalize_dtype(wider(dtype), True)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, typed(x.dtype)), args)
    errors = []

    def call(*x: Any) -> Any:  # new, because JAX would answer for one that it knows from its cache
        try:
            return function(*x)
        except Exception as error:  # a trace that it broke off would hold its arrays for ever
            errors.append(error)

    # A GPU would otherwise round the factors of the user's products to TF32.
    with on_host(False), jax.default_matmul_precision("highest"):
        recorded = jax.make_jaxpr(call, return_shape=True)(*shapes)
    if errors:
        raise errors.pop()
    return recorded


def _with_constants(value: Any, exact: dict[int, Any]) -> Any:
    """A trace, or another parameter of an operation, with these constants in place of its own."""
    if isinstance(value, tuple) and any(map(is_trace, value)) and type(value) is tuple:
        return tuple(_with_constants(x, exact) for x in value)
    if not is_trace(value) or exact.keys().isdisjoint(map(id, contents_of(value).constants)):
        return value
    jaxpr, within = getattr(value, "jaxpr", value), lambda x: _with_constants(x, exact)
    eqns = [x.replace(params={k: within(v) for k, v in x.params.items()}) for x in jaxpr.eqns]
    if not isinstance(value, ClosedJaxpr):
        return jaxpr.replace(eqns=eqns)
    return ClosedJaxpr(jaxpr.replace(eqns=eqns), [exact.get(id(x), x) for x in value.consts])


def _traced(function: Callable[..., Any], args: Any, kind: type[Traced]) -> Traced:
    closed, outputs = _recorded(function, args)
    exact = originals(function, contents_of(closed).constants) if now().users else {}
    jaxpr, values = _off_the_mesh(_with_constants(closed, exact))
    inputs, arguments = list(jaxpr.invars[: len(values)]), jaxpr.invars[len(values) :]

    def lifted(x: Any) -> Any:
        if not isinstance(x, Literal) or not jnp.issubdtype(x.aval.dtype, jnp.number):  # type: ignore[attr-defined]
            return x
        values.append(x.val)
        inputs.append(Var(x.aval))
        return inputs[-1]

    eqns = [eqn.replace(invars=[lifted(x) for x in eqn.invars]) for eqn in jaxpr.eqns]
    results = [lifted(x) for x in jaxpr.outvars]
    restored, pairs = set(map(id, exact.values())), zip(values, inputs, strict=True)
    captured = [x if id(x) in restored else _firm(x, var.aval.dtype) for x, var in pairs]
    whole = jaxpr.replace(invars=[*inputs, *arguments], outvars=results, eqns=eqns)
    return kind(captured, _Code(whole, jax.tree.structure(outputs), bool(exact)))


def _off_the_mesh(closed: Any) -> tuple[Any, list[Any]]:
    """A jaxpr that takes its constants as its first inputs, and those.

    It says nothing of a mesh, as the programs that will run it do not.
    """
    jaxpr, constants = opened(closed), list(closed.consts)
    explicit = jax.sharding.get_abstract_mesh().explicit_axes
    if not explicit and not any(is_placed(var.aval) for var in jaxpr.invars):
        return jaxpr, constants
    with without_mesh():
        types = [UNPLACED.type_of(var.aval) for var in jaxpr.invars]
        again = jax.make_jaxpr(lambda *x: replay(jaxpr, x, UNPLACED))(*types)
    return opened(again), [*again.consts, *constants]


def _within(tree: Any) -> list[Traced]:
    is_one = lambda node: isinstance(node, Traced)
    return list(filter(is_one, jax.tree.leaves(tree, is_one)))


def calls_back(tree: Any) -> bool:
    """Whether any function in it prints, or runs Python or foreign code."""
    return any(x.code.jaxpr.effects or x.survey.opaque for x in _within(tree))


def _firm(x: Any, dtype: Any) -> Any:
    """An array that will keep its type, and its contents if the user later changes theirs."""
    if isinstance(x, jax.core.Tracer) or (
        isinstance(x, jax.Array) and not getattr(x, "weak_type", False)
    ):
        return x
    return np.array(x, dtype)
