"""The sum of two independent state-space models."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from estimax._checks.arrays import cast, common_dtype
from estimax._linalg.noise import dense
from estimax.kalman._arguments import RANKS, to_length


def _join(name: str, how: Any, a: Array, b: Array) -> Array:
    """Combine two fields, either of which may be per step."""
    axes = [0 if x.ndim > RANKS[name] else None for x in (a, b)]
    if axes == [0, 0] and len(a) != len(b):
        if abs(len(a) - len(b)) > 1 or name in "HRd":
            raise ValueError(f"{name} has {len(a)} steps in one model and {len(b)} in the other.")
        a, b = (to_length(x, max(len(a), len(b))) for x in (a, b))
    return (jax.vmap(how, axes) if 0 in axes else how)(a, b)


def summed_arguments(first: Any, second: Any) -> dict[str, Any]:
    """The arguments of the `StateSpace` whose observation is the sum of theirs."""
    if first.channels != second.channels:
        raise ValueError(
            f"The models have {first.channels} and {second.channels} channels; expected the same."
        )
    dtype, m = common_dtype(first, second), first.channels
    models = cast((first, second), dtype)

    def both(name: str, how: Any, default: Any = None) -> Any:
        fields = [getattr(model, name) for model in models]
        if all(x is None for x in fields):
            return None
        filled = (
            default(model) if x is None else x for model, x in zip(models, fields, strict=True)
        )
        return _join(name, how, *filled)

    identity = lambda model: jnp.eye(model.states, dtype=dtype)
    sizes = [model._noise_size() for model in models]
    if max(first.Q.ndim, second.Q.ndim) < 2:
        Q = jnp.concatenate(
            [jnp.broadcast_to(x.Q, (q,)) for x, q in zip(models, sizes, strict=True)]
        )
    else:
        Q = both("Q", lambda a, b: block_diag(dense(a, sizes[0]), dense(b, sizes[1])))
    if max(first.R.ndim, second.R.ndim) < 2:
        R = jnp.broadcast_to(models[0].R, (m,)) + jnp.broadcast_to(models[1].R, (m,))
    else:
        R = both("R", lambda a, b: dense(a, m) + dense(b, m))
    if all(model._P0 is None for model in models):
        P0 = "stationary" if first._stationary or second._stationary else "diffuse"
    else:
        P0 = block_diag(*(model._first_cov() for model in models))
    return {
        "F": both("F", block_diag),
        "H": both("H", lambda a, b: jnp.concatenate([a, b], 1)),
        "Q": Q,
        "R": R,
        "m0": jnp.concatenate([model.m0 for model in models]),
        "P0": P0,
        "G": both("G", block_diag, identity),
        "B": both("B", block_diag, identity),
        "u": both("u", jnp.append, lambda model: jnp.zeros(model.states, dtype)),
        "d": both("d", jnp.add, lambda model: jnp.zeros(m, dtype)),
        "diffuse": first.diffuse + second.diffuse,
        "tied": first._groups() + tuple(sizes[0] + group for group in second._groups()),
    }
