"""A model and its data in the one form that the recursions work on."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from estimax._linalg.factor import square_root
from estimax._types import Mask, Matrix, Vector

_MOST_CHANNELS = 16
_BLOCK = 8


class Step(NamedTuple):
    """One observation and the transition after it: y = H x + d + v, x' = F x + c + w."""

    y: Vector
    H: Matrix
    R: Matrix
    F: Matrix
    Q: Matrix
    d: Vector | None = None
    c: Vector | None = None

    @property
    def observed(self) -> Mask:
        return jnp.isfinite(self.y)


class System(eqx.Module):
    """The fields of `Step`, each either constant or with a leading time axis, and the start."""

    constant: dict[str, Array]
    varying: dict[str, Array]
    m0: Vector
    P0: Matrix
    diffuse: Matrix | None  # the directions of infinite variance at the start
    stride: int = eqx.field(static=True, default=1)  # steps here for each step of the user's

    @property
    def length(self) -> int:
        return len(self.varying["y"])

    @property
    def channels(self) -> int:
        return self.varying["y"].shape[1]

    @property
    def lanes(self) -> tuple[int, ...]:
        if self.m0.ndim == 1:
            return ()
        return (max(x.shape[-1] for x in jax.tree.leaves(self)),)

    @property
    def time_invariant(self) -> bool:
        """Whether the covariances see the same matrices at every step."""
        return not {"F", "H", "Q", "R"} & self.varying.keys()

    def widen(self, tree: Any) -> Any:
        """Give every lane its copy of arrays that the lanes share."""
        lanes = self.lanes
        if not lanes:
            return tree
        return jax.tree.map(lambda x: jnp.broadcast_to(x, x.shape[:-1] + lanes), tree)

    def step(self, row: dict[str, Array]) -> Step:
        """The step that has this slice of `varying`."""
        return Step(**self.widen(self.constant | row))

    def replace(self, **changes: Any) -> "System":
        fields = ("constant", "varying", "m0", "P0", "diffuse", "stride")
        return System(**{name: getattr(self, name) for name in fields} | changes)

    def factored(self) -> "System":
        """The system with square roots in place of Q, R and P0."""
        roots = lambda fields, root: fields | {k: root(fields[k]) for k in "QR" if k in fields}
        return self.replace(
            constant=roots(self.constant, square_root),
            varying=roots(self.varying, jax.vmap(square_root)),
            P0=square_root(self.P0),
        )


def assemble(fields: dict[str, Array], m0: Vector, P0: Matrix, diffuse: Matrix | None) -> System:
    """Sort fields by rank into constant and per-step. R may still be a scalar or a diagonal."""
    m, R = fields["y"].shape[1], fields["R"]
    stride = 1
    if R.ndim < 2 and m > _MOST_CHANNELS:
        fields, stride = _in_blocks(fields), -(-m // _BLOCK)
    elif R.ndim < 2:
        fields = fields | {"R": jnp.diag(jnp.broadcast_to(R, (m,)))}
    moves = lambda name, x: x.ndim == (2 if name in "ydc" else 3)
    constant = {name: x for name, x in fields.items() if not moves(name, x)}
    varying = {name: x for name, x in fields.items() if moves(name, x)}
    return System(constant, varying, m0, P0, diffuse, stride)


def _in_blocks(fields: dict[str, Array]) -> dict[str, Array]:
    """Take many independent channels a block at a time, holding the state still between blocks.

    Cost and memory are then linear in the number of channels.
    """
    (T, m), n = fields["y"].shape, fields["F"].shape[-1]
    blocks = -(-m // _BLOCK)

    def split(x: Array, fill: float, *rest: int) -> Array:
        x = jnp.broadcast_to(x, (T, m, *rest))
        padding = jnp.full((T, blocks * _BLOCK - m, *rest), fill, x.dtype)
        return jnp.concatenate([x, padding], 1).reshape(T * blocks, _BLOCK, *rest)

    def delay(x: Array, idle: Array) -> Array:
        last = jnp.broadcast_to(x, (T, *idle.shape))[:, None]
        waiting = jnp.broadcast_to(idle, (T, blocks - 1, *idle.shape))
        return jnp.concatenate([waiting, last], 1).reshape(T * blocks, *idle.shape)

    identity = jnp.eye(n, dtype=fields["F"].dtype)
    split_up = {
        "y": split(fields["y"], jnp.nan),
        "H": split(fields["H"], 0, n),
        "R": jax.vmap(jnp.diag)(split(fields["R"], 1)),
        "F": delay(fields["F"], identity),
        "Q": delay(fields["Q"], 0 * identity),
    }
    if "d" in fields:
        split_up["d"] = split(fields["d"], 0)
    if "c" in fields:
        split_up["c"] = delay(fields["c"], 0 * identity[0])
    return split_up
