"""Checks on the functions of a nonlinear model, and their forms on flat vectors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimax._checks.calls import as_result, call
from estimax._checks.covariance import as_covariance
from estimax._jax.trees import cast, common_dtype
from estimax._types import Data
from estimax.kalman._kinds.space import Space, is_structured

_ARGUMENTS = {"f": "u", "Q": "u", "h": "s", "R": "s"}


def _output(name: str, function: Callable[..., Any], args: tuple[Any, ...], finish: Any) -> Any:
    try:
        return jax.eval_shape(lambda *args: finish(call(function, *args)), *args)
    except (TypeError, ValueError, AssertionError) as error:  # jaxlie asserts its shapes
        shapes = ", ".join(" and ".join(str(x.shape) for x in jax.tree.leaves(a)) for a in args)
        usage = f"{name}(x{', ...' * (len(args) > 1)})"
        raise ValueError(
            f"{usage} fails for traced arguments of shape {shapes}: {error} It is called with the "
            f"state, then a row of {_ARGUMENTS[name]} if that is given"
            + (", then w if additive=False." if name == "f" else ".")
        ) from error


def output_shape(name: str, function: Callable[..., Any], args: Any, rank: int = 1) -> Any:
    """The shape of the real array, of at most this rank, that the function returns."""
    output = _output(name, function, args, lambda result: as_result(name, result))
    if output.ndim > rank or jnp.issubdtype(output.dtype, jnp.complexfloating):
        wanted = "vector" if rank == 1 else "scalar, vector or matrix"
        raise ValueError(
            f"{name} returns {output.dtype} of shape {output.shape}; expected a real {wanted}."
        )
    return output.shape


def check_transition(f: Callable[..., Any], args: Any, space: Space, states: int) -> None:
    """Refuse an f that does not return a state like m0."""
    if not space.parts:
        if (moved := int(np.prod(output_shape("f", f, args)))) != states:
            raise ValueError(f"f returns {moved} values; expected {states}, like m0.")
        return
    jax.eval_shape(lambda x: space.checked("f(x)", x), _output("f", f, args, lambda x: x))


def wants_vector(f: Callable[..., Any], m0: Any, more: tuple[Any, ...]) -> bool:
    """Whether m0 is a named tuple of numbers that f can take only as a vector."""
    if not (isinstance(m0, tuple) and is_structured(m0)) or is_structured(tuple(m0)):
        return False

    def works(state: Any) -> bool:
        state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), common_dtype()), state)
        try:
            check_transition(f, (state, *more), Space.of(state), len(m0))
        except (ValueError, AttributeError):
            return False
        return True

    return not works(m0) and works(np.zeros(len(m0)))


def _expect_side(name: str, verb: str, shape: tuple[int, ...], size: int, why: str) -> None:
    if set(shape[-2:]) - {size}:
        raise ValueError(
            f"{name} {verb} shape {shape}; expected a scalar, ({size},) variances or a "
            f"({size}, {size}) matrix{why}."
        )


def as_start(P0: Data, size: int, why: str) -> Array:
    """The first covariance. `why` explains its size."""
    cov = as_covariance("P0", P0, None if why else size)
    _expect_side("P0", "has", cov.shape, size, why)
    return cov


def as_noise(name: str, given: Data, args: Any, size: int | None, why: str) -> tuple[Array, int]:
    """A covariance and its side. For a function of `args`, a factor of one takes its place."""
    if callable(given):
        shape, cov = output_shape(name, given, args, 2), as_covariance(name, 1.0)
    else:
        shape = (cov := as_covariance(name, given, None if why else size, per_step=True)).shape
    if size is None and not shape:
        raise ValueError(
            f"{name} is a scalar; with additive=False it must be a vector or a matrix."
        )
    verb = "returns" if callable(given) else "has"
    _expect_side(name, verb, shape, size or shape[-1], why if size else "")
    return cov, size or shape[-1]


def on_points(function: Any, space: Space, to_state: bool) -> Callable[..., Array]:
    """A function of the state, as a function of its point that gives an array or a point."""

    def flat(point: Array, *more: Array) -> Array:
        output = cast(function, point.dtype)(space.unpack(point), *more)
        if to_state and space.parts:
            output = space.pack(space.checked("f(x)", output))
        return jnp.asarray(output, point.dtype)

    return flat
