"""The sum of two independent state-space models."""

from typing import Any

from jax import Array

from estimax._jax.namespace import xp
from estimax._jax.padding import pad
from estimax._jax.programs import folded
from estimax._jax.trees import cast, common_dtype
from estimax._linalg.noise import dense
from estimax._linalg.small import block_diagonal
from estimax.kalman._kinds.arguments import RANKS, TRANSITION
from estimax.kalman._kinds.parts import parts_of, stacked


def _side_by_side(a: Array, b: Array) -> Array:
    return xp.concatenate([a, b], -1)


def _join(name: str, how: Any, a: Array, b: Array) -> Array:
    """Combine two fields, either of which may be per step."""
    lengths = [len(x) for x in (a, b) if x.ndim > RANKS[name]]
    if not lengths:
        return how(a, b)
    T = max(lengths)
    if T - min(lengths) > (name in TRANSITION):
        raise ValueError(f"{name} has {len(a)} steps in one model and {len(b)} in the other.")
    rows = lambda x: pad(x, T, 0) if x.ndim > RANKS[name] else xp.broadcast_to(x, (T, *x.shape))
    return how(rows(a), rows(b))


def summed(kind: type, first: Any, second: Any) -> Any:
    """The `StateSpace`, which is passed as `kind`, whose observation is the sum of theirs."""
    if first.channels != second.channels:
        raise ValueError(
            f"The models have {first.channels} and {second.channels} channels; expected the same."
        )
    pushes, tied = first._noise_size(), lambda x: x.tied or range(x._noise_size())
    groups = (*tied(first), *(pushes + group for group in tied(second)))
    fields = _summed_fields(first, second)
    if first.dof is not None and second.dof is not None:
        raise ValueError("Both models have dof; give it to one, and it applies to their sum's R.")
    dof = second.dof if first.dof is None else first.dof
    model = kind(**fields, diffuse=first.diffuse + second.diffuse, tied=groups, dof=dof)
    # Beside a P0 array, a stationary start becomes a part of one.
    ties = [
        x._ties._replace(cov=x._finite_states)
        if x._stationary and not model._stationary
        else x._ties
        for x in (first, second)
    ]
    roles = first._roles.beside(second._roles, first.states, pushes)
    if any(x.H.ndim == 3 and not x._roles.regressors for x in (first, second)):
        roles = roles.after(["H"])
    parts = stacked(parts_of(first), parts_of(second))
    return model._with(_ties=ties[0].beside(ties[1], first.states), _roles=roles, _aside=parts)


@folded
def _summed_fields(first: Any, second: Any) -> dict[str, Any]:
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

    identity = lambda model: xp.eye(model.states, dtype=dtype)
    sizes = [model._noise_size() for model in models]
    if max(first.Q.ndim, second.Q.ndim) < 2:
        Q = xp.concatenate([xp.broadcast_to(x.Q, (q,)) for x, q in zip(models, sizes, strict=True)])
    else:
        Q = _join("Q", block_diagonal, *map(dense, (x.Q for x in models), sizes))
    if max(first.R.ndim, second.R.ndim) < 2:
        R = xp.broadcast_to(models[0].R, (m,)) + xp.broadcast_to(models[1].R, (m,))
    else:
        R = _join("R", xp.add, *(dense(x.R, m) for x in models))
    if all(model._P0 is None for model in models):
        P0: Any = "stationary" if first._stationary or second._stationary else "diffuse"
    else:
        P0 = block_diagonal(*(model._first_cov() for model in models))
    return {
        "F": both("F", block_diagonal),
        "H": both("H", _side_by_side),
        "Q": Q,
        "R": R,
        "m0": xp.concatenate([model.m0 for model in models]),
        "P0": P0,
        "G": both("G", block_diagonal, identity),
        "B": both("B", block_diagonal, identity),
        "u": both("u", _side_by_side, lambda model: xp.zeros(model.states, dtype)),
        "d": both("d", xp.add, lambda model: xp.zeros(m, dtype)),
    }
