"""A user's function as a field of a pytree, such as a nonlinear model's f.

Estimators never pass one of these to a compiled program: they trace it afresh at each call. What
is settled here is when two such pytrees have the same structure, for a user's own `jit` or
`tree.map`. Saved files and pickles name these classes and their fields.
"""

from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from estimax._checks.calls import call
from estimax._jax.boundary import in_float64
from estimax._jax.forms import Form, digest
from estimax._jax.tracing import trace
from estimax._jax.trees import Internal, is_traced, shapes_of


class _Key:
    """A function without its array leaves. Keys are equal if their first traces were."""

    shapes: Any = None  # of the arguments of that trace
    meaning: Hashable = None  # unknown, for one that was unpickled

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Key):
            return False
        if self.meaning is None or other.meaning is None:
            return bool(eqx.tree_equal(self.value, other.value))
        return self.meaning == other.meaning

    def __getstate__(self) -> dict[str, Any]:
        # Some of `jax.numpy`'s functions cannot be pickled, but all can be found by name.
        name = getattr(self.value, "__name__", "")
        return {"name": name} if getattr(jnp, name, jnp) is self.value else {"value": self.value}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.value = getattr(jnp, state["name"]) if "name" in state else state["value"]

    def present_meaning(self) -> Hashable:
        """It is traced as an estimator will trace it, so that all its captured digits count."""
        function = lambda arrays, *x: call(eqx.combine(arrays, self.value), *x)

        def meaning() -> Form:
            now = trace(function, *self.shapes)
            return Form(now.code, *(id(x) if is_traced(x) else digest(x) for x in now.captured))

        return in_float64(meaning, (), known=True)


class Static(Internal):
    """A function of arguments like `args`. If it is a pytree, its arrays stay leaves."""

    arrays: Any
    key: _Key = eqx.field(static=True)

    def __init__(self, value: Any, *args: Any) -> None:
        self.arrays, rest = eqx.partition(value, eqx.is_inexact_array)
        self.key = _Key(rest)
        if args:
            self.key.shapes = shapes_of((self.arrays, *args))
            self.key.meaning = self.key.present_meaning()

    @property
    def value(self) -> Any:
        return eqx.combine(self.arrays, self.key.value)

    def __call__(self, *args: Any) -> Any:
        return call(self.value, *args)

    def note_changes(self) -> None:
        """Call this when a user's `jit` may be storing the function's trace under this key.

        If the function has changed, the key must no longer pass for others that were made with it.
        """
        if self.key.meaning is not None and self.key.meaning != self.key.present_meaning():
            self.key.meaning = object()
