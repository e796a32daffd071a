"""Know a user's function by its trace.

`jax.jit` knows a function by its identity: one that reads a changed variable gets the old answer,
and a fresh lambda is compiled again. Here it is traced at every call. The form of the trace
selects the program, and every number that the function captured becomes an argument.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var

from estimax._jax.forms import form_of
from estimax._jax.meshes import is_placed, without_mesh
from estimax._jax.modes import in_every_mode
from estimax._jax.namespace import as_caller, is_wide, on_host
from estimax._jax.programs import MOST_PROGRAMS, compiled_on_host
from estimax._jax.replay import UNPLACED, Manner, opened, replay
from estimax._jax.survey import Survey, survey
from estimax._jax.trees import Sealed, narrower


class Unwidenable(Exception):
    """A function holds code that works in its own precision, so the call must do so too."""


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


@functools.lru_cache(MOST_PROGRAMS)
def _surveyed(code: _Code, captured: int) -> Survey:
    return survey(code.jaxpr, captured)


class Traced(Sealed):
    """A function as it was when traced, for arguments of those shapes. Its leaves are arrays."""

    captured: list[Any]
    code: _Code = eqx.field(static=True)
    _users: ClassVar[bool] = True  # whether it is traced in the caller's precision

    @property
    def survey(self) -> Survey:
        return _surveyed(self.code, len(self.captured))

    @property
    def output(self) -> Any:
        """What it returns, with shapes and types in place of arrays."""
        avals = [Manner(is_wide()).type_of(x.aval) for x in self.code.jaxpr.outvars]
        return self.code.outputs.unflatten([jax.ShapeDtypeStruct(x.shape, x.dtype) for x in avals])

    @compiled_on_host
    def __call__(self, *args: Any) -> Any:
        return self.code.outputs.unflatten(self._run([*self.captured, *jax.tree.leaves(args)]))

    def _run(self, inputs: list[Any]) -> list[Any]:
        return replay(self.code.jaxpr, inputs, Manner(is_wide() and self._users))


class TracedClosure(Traced):
    """One of our own, which is already in the working precision."""

    _users: ClassVar[bool] = False


class TracedModel(Traced):
    """One that estimators differentiate in its arguments: twice, and in any mode."""

    def _run(self, inputs: list[Any]) -> list[Any]:
        manner = Manner.of_model(is_wide(), self.survey.logarithms)
        if self.survey.one_mode:
            return in_every_mode(_replayer(self.code, manner), inputs)
        return replay(self.code.jaxpr, inputs, manner)


@functools.lru_cache(MOST_PROGRAMS)
def _replayer(code: _Code, manner: Manner) -> Any:
    """Jitted, so that JAX remembers its derivatives: a solver's take seconds to trace."""
    return jax.jit(lambda inputs: replay(code.jaxpr, inputs, manner))


def shapes_of(tree: Any) -> Any:
    """The shape and type of each leaf."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def trace(function: Callable[..., Any], *args: Any, kind: type[Traced] = Traced) -> Traced:
    """Trace `function` now, at arguments of these shapes and types. It may close over anything."""
    wide = is_wide() and kind._users
    typed = lambda dtype: jax.dtypes.canonicalize_dtype(narrower(dtype) if wide else dtype, True)
    with on_host(False), as_caller() if wide else contextlib.nullcontext():
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, typed(x.dtype)), args)
        # A new lambda, because JAX would answer for a function that it knows from its cache.
        closed, outputs = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*shapes)
        jaxpr, values = _off_the_mesh(closed)
    inputs, arguments = list(jaxpr.invars[: len(values)]), jaxpr.invars[len(values) :]

    def lifted(x: Any) -> Any:
        if not isinstance(x, Literal) or not jnp.issubdtype(x.aval.dtype, jnp.number):  # type: ignore[attr-defined]
            return x
        values.append(x.val)
        inputs.append(Var(x.aval))
        return inputs[-1]

    eqns = [eqn.replace(invars=[lifted(x) for x in eqn.invars]) for eqn in jaxpr.eqns]
    results = [lifted(x) for x in jaxpr.outvars]
    captured = [_firm(x, var.aval.dtype) for x, var in zip(values, inputs, strict=True)]
    whole = jaxpr.replace(invars=[*inputs, *arguments], outvars=results, eqns=eqns)
    traced = kind(captured, _Code(whole, jax.tree.structure(outputs)))
    if wide and any(part.survey.opaque for part in (traced, *_within(outputs))):
        raise Unwidenable
    return traced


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


def _firm(x: Any, dtype: Any) -> Any:
    """An array that will keep its type, and its contents if the user later changes theirs."""
    if isinstance(x, jax.core.Tracer) or (
        isinstance(x, jax.Array) and not getattr(x, "weak_type", False)
    ):
        return x
    return np.array(x, dtype)
