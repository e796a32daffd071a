"""The form of a trace: a hashable value that is equal only for traces that compute the same."""

import hashlib
import weakref
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from estimax._jax.meshes import at_once
from estimax._jax.trees import is_key

# Fits are differentiated through their Hessians, so a custom rule counts to the third order.
_RULE_ORDERS = 3
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")

# JAX hands back the same object for each call of a jitted function, so these are met again.
_known: weakref.WeakKeyDictionary[Any, dict[int, "Form"]] = weakref.WeakKeyDictionary()


class Form:
    """Nested tuples, with their hash kept."""

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Form) and self._hash == other._hash and self._parts == other._parts


def digest(x: Any) -> Hashable:
    """An array's contents. A traced array has none, and equals nothing."""
    if isinstance(x, jax.core.Tracer):
        return object()
    if is_key(x):
        return x.dtype, digest(at_once(jax.random.key_data, x))
    x = np.asarray(x)
    return x.dtype, x.shape, hashlib.sha256(x.tobytes()).digest()


def form_of(jaxpr: Any, orders: int = _RULE_ORDERS) -> Form:
    """Its operations, their parameters and their wiring; not the values of its constants."""
    numbers: dict[Any, Hashable] = {
        var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])
    }
    name = lambda x: (x.aval, digest(x.val)) if isinstance(x, Literal) else numbers[x]
    lines: list[Hashable] = [tuple(var.aval for var in numbers)]
    for eqn in jaxpr.eqns:
        if eqn.primitive.name in _CUSTOM_RULES:
            settings: Any = _setting(eqn.params["call_jaxpr"], orders), _rule(eqn, orders)
        else:
            settings = _setting(eqn.params, orders)
        lines.append((eqn.primitive, settings, *map(name, eqn.invars)))
        numbers.update((var, (len(lines), i)) for i, var in enumerate(eqn.outvars))
    return Form(*lines, tuple(map(name, jaxpr.outvars)))


def _setting(value: Any, orders: int) -> Any:
    """A parameter of an operation. One that cannot be compared is taken to have changed."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        forms = _known.setdefault(value, {})
        if orders not in forms:
            constants = map(digest, getattr(value, "consts", ()))
            forms[orders] = Form(form_of(getattr(value, "jaxpr", value), orders), *constants)
        return forms[orders]
    if isinstance(value, dict):
        return tuple((name, _setting(x, orders)) for name, x in value.items())
    if isinstance(value, tuple | list):
        return tuple(_setting(x, orders) for x in value)
    if isinstance(value, np.ndarray | jax.Array):
        return digest(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value


def _rule(eqn: Any, orders: int) -> Any:
    """A custom derivative is Python that has not run yet, so it too is known by its trace."""
    if not orders:
        return None
    bind = eqn.primitive.get_bind_params(eqn.params)
    shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in eqn.invars]
    fixed = eqn.params["num_consts"]
    moving = [
        i for i, x in enumerate(shapes) if i >= fixed and jnp.issubdtype(x.dtype, jnp.inexact)
    ]

    def derivative(args: Sequence[Any]) -> Any:
        def function(*some: Any) -> Any:
            changed = dict(zip(moving, some, strict=True))
            results = eqn.primitive.bind(*(changed.get(i, x) for i, x in enumerate(args)), **bind)
            return [y for y in results if jnp.issubdtype(y.dtype, jnp.inexact)]

        at = [args[i] for i in moving]
        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(function, at, at)
        results, pull = jax.vjp(function, *at)
        return pull(results)

    try:
        return _setting(jax.make_jaxpr(derivative)(shapes), orders - 1)
    except Exception as error:  # the user's rule; if it is ever needed, this is raised again there
        return type(error)
