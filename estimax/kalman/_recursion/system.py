"""A model and its data in the one form that the recursions work on."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from estimax._jax.namespace import xp
from estimax._jax.padding import capacity, pad_rows, rows_of, unpadded
from estimax._jax.programs import compiled
from estimax._linalg.belief import Belief, Form
from estimax._linalg.factor import square_root
from estimax._types import Integer, Matrix, Vector
from estimax.kalman._recursion.plan import Task
from estimax.kalman._recursion.step import Step

# A dense R costs the cube of the channels. Past this many, independent ones go in blocks.
_MOST_CHANNELS = 16
_BLOCK = 8
# The rank of each field of one step.
_RANKS = Step(y=1, H=2, R=2, F=2, Q=2, d=1, c=1, R_root=2, Q_root=2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """The fields of `Step`, each either constant or with a leading time axis, and the start."""

    constant: Step
    varying: Step
    m0: Vector
    P0: Matrix
    diffuse: Matrix | None  # the directions of infinite variance at the start
    length: Integer | None = None  # the rows that are not padding, if there is any
    stride: int = dataclasses.field(default=1, metadata={"static": True})  # rows for each y
    # The last few of the diffuse directions may instead have unit variance; see `start`.
    anchored: int = dataclasses.field(default=0, metadata={"static": True})
    proper: bool = dataclasses.field(default=True, metadata={"static": True})  # P0 may be nonzero

    @property
    def rows(self) -> int:
        return len(self.varying.y)

    @property
    def end(self) -> Any:
        """The row after the last true one."""
        return self.rows if self.length is None else self.length

    @property
    def channels(self) -> int:
        return self.varying.y.shape[1]

    @property
    def record(self) -> tuple[Array, Step]:
        """The rows that a filter is driven over."""
        return self.varying.y, self.varying._replace(y=None)

    @property
    def fields(self) -> Step:
        """Every field, whether or not it has a time axis."""
        return self.constant.joined(self.varying)

    @property
    def task(self) -> Task:
        constant = not jax.tree.leaves(self.varying._replace(y=None, d=None, c=None))
        sizes = len(self.m0), self.channels, self.rows, self.m0.dtype
        return Task(*sizes, linear=True, constant=constant, diffuse=self.diffuse is not None)

    @property
    def proper_part(self) -> "System":
        """Without the unknowns of its start."""
        return self.replace(diffuse=None, anchored=0)

    def replace(self, **changes: Any) -> "System":
        return dataclasses.replace(self, **changes)

    def all_steps(self) -> Step:
        """Every step at once, with time as the last axis, where a constant has length one."""
        return jax.tree.map(lambda x: x[..., None], self.constant).joined(time_last(self.varying))

    def start(self, form: Form) -> tuple["System", Belief]:
        """The system and its first belief, in this form."""
        if form is Form.COVARIANCE:
            return self, Belief(self.m0, self.P0, None, self.diffuse)

        def rooted(fields: Step, root: Callable[[Array], Array]) -> Step:
            R_root, Q_root = jax.tree.map(root, xp.stop_gradient((fields.R, fields.Q)))
            fields = fields._replace(R_root=R_root, Q_root=Q_root)
            return fields if form is Form.BOTH else fields._replace(R=None, Q=None)

        system = self.replace(
            constant=rooted(self.constant, square_root),
            varying=rooted(self.varying, lambda x: time_first(square_root(time_last(x)))),
        )
        root = square_root(xp.stop_gradient(self.P0))
        first = Belief(self.m0, self.P0 if form is Form.BOTH else None, root, self.diffuse)
        return system, first

    def unpadded(self) -> "System":
        """With its true rows alone, if their number is known."""
        varying, length = unpadded(self.varying, self.length)
        return self.replace(varying=varying, length=length)


def time_last(tree: Any) -> Any:
    """Time as a lane axis, over which the small kernels work at once."""
    return jax.tree.map(lambda x: x.transpose(*range(1, x.ndim), 0), tree)


def time_first(tree: Any) -> Any:
    """The reverse of `time_last`."""
    return jax.tree.map(lambda x: x.transpose(x.ndim - 1, *range(x.ndim - 1)), tree)


def as_one_program(run: Callable[..., Any], system: System, *settings: Any) -> Any:
    """From the host, compile a whole pass for a padded system. It returns (totals, rows)."""
    rows = capacity(system.rows, (len(system.m0) + system.channels) ** 2)
    varying = pad_rows(system.varying, rows)._replace(y=pad_rows(system.varying.y, rows, np.nan))
    padded = system.replace(varying=varying, length=np.int32(system.rows))
    totals, records = compiled(run)(padded, *settings)
    return totals, rows_of(records, 0, system.rows)


def assemble(
    fields: Step, m0: Vector, P0: Matrix, diffuse: Matrix | None, length: Integer | None = None
) -> System:
    """Sort fields by rank into constant and per-step. R may still be a scalar or a diagonal."""
    m, stride = fields.y.shape[1], 1
    if fields.R.ndim < 2 and m > _MOST_CHANNELS:
        fields, stride = _in_blocks(fields), -(-m // _BLOCK)
    elif fields.R.ndim < 2:
        fields = fields._replace(R=_diagonal_matrices(xp.broadcast_to(fields.R, (m,))))
    length = None if length is None else length * stride
    proper = diffuse is None or diffuse.shape[1] < len(m0)
    return System(*by_rank(fields), m0, P0, diffuse, length, stride, 0, proper)


def by_rank(fields: Step) -> tuple[Step, Step]:
    """The constant fields, and those that have a time axis."""
    moves = [x is not None and x.ndim > rank for x, rank in zip(fields, _RANKS, strict=True)]
    constant = Step(*(None if moving else x for x, moving in zip(fields, moves, strict=True)))
    varying = Step(*(x if moving else None for x, moving in zip(fields, moves, strict=True)))
    return constant, varying


def _diagonal_matrices(variances: Array) -> Array:
    size = variances.shape[-1]
    on_diagonal = np.eye(size, dtype=bool).reshape(*(1 for _ in variances.shape[1:]), size, size)
    return xp.where(on_diagonal, variances[..., None], 0)


def _in_blocks(fields: Step) -> Step:
    """Take many independent channels a block at a time, holding the state still between blocks.

    Cost and memory are then linear in the number of channels.
    """
    (T, m), n = fields.y.shape, fields.F.shape[-1]
    blocks = -(-m // _BLOCK)

    def split(x: Array, fill: float, *rest: int) -> Array:
        x = xp.broadcast_to(x, (T, m, *rest))
        padding = xp.full((T, blocks * _BLOCK - m, *rest), fill, x.dtype)
        return xp.concatenate([x, padding], 1).reshape(T * blocks, _BLOCK, *rest)

    def delay(x: Array, idle: Array) -> Array:
        last = xp.broadcast_to(x, (T, *idle.shape))[:, None]
        waiting = xp.broadcast_to(idle, (T, blocks - 1, *idle.shape))
        return xp.concatenate([waiting, last], 1).reshape(T * blocks, *idle.shape)

    identity = xp.eye(n, dtype=fields.F.dtype)
    return Step(
        y=split(fields.y, xp.nan),
        H=split(fields.H, 0, n),
        R=_diagonal_matrices(split(fields.R, 1)),
        F=delay(fields.F, identity),
        Q=delay(fields.Q, 0 * identity),
        d=None if fields.d is None else split(fields.d, 0),
        c=None if fields.c is None else delay(fields.c, 0 * identity[0]),
    )


def whole_observations(system: System, channels: int) -> Step:
    """y, H, R and d as `all_steps` gives them, with the blocks of each side by side again."""
    if system.stride == 1:
        return system.all_steps()
    y, H, R, *_ = fields = system.varying
    joined = lambda x: x.reshape(system.rows // system.stride, -1, *x.shape[2:])[:, :channels]
    y, H, variances, d = jax.tree.map(joined, (y, H, xp.diagonal(R, 0, 1, 2), fields.d))
    return time_last(Step(y=y, H=H, R=_diagonal_matrices(variances), d=d))
