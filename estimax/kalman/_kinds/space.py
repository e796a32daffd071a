"""States that are pytrees of arrays and jaxlie groups.

A filter holds such a state as one vector of all its parameters, a `point`. Around any point there
is a chart, with one coordinate for each row of the covariance. Arrays are their own coordinates,
and a group element X has the δ in X = origin exp(δ) (Solà, Deray and Atchuthan, 2018). The group
operations are jaxlie's, but a slope at δ = 0 needs exp and log only to first order.
"""

import contextlib
import dataclasses
import itertools
import math
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from estimax._checks.arrays import checked, first_position, stored
from estimax._jax.namespace import xp
from estimax._jax.trees import is_traced
from estimax._linalg.belief import Belief
from estimax._linalg.small import abs2, mm, sandwich
from estimax._types import Flag, Matrix, Vector
from estimax.kalman._kinds.linearise import tangent
from estimax.params._layout import is_written_out
from estimax.results._names import entry_names

_UNIT_SLACK = 1e-2  # on the length of a rotation: enough for one typed to two decimals
# By the dimension of the space that a group acts on. jaxlie puts a rotation first among a group's
# parameters, and last among its tangents.
_ROTATION_PARAMETERS, _ROTATION_TANGENTS = {2: 2, 3: 4}, {2: 1, 3: 3}
_SHARE_OF_ANGLE = {2: 1.0, 3: 0.5}  # whose sine a complex number holds, and a quaternion


def _is_group(node: Any) -> bool:
    """Nobody can hold one without having imported jaxlie, so we never do."""
    return isinstance(node, getattr(sys.modules.get("jaxlie"), "MatrixLieGroup", ()))


def _is_part(node: Any) -> bool:
    return _is_group(node) or is_written_out(node)


def _numbers(part: Any) -> Any:
    return jax.tree.leaves(part)[0] if _is_group(part) else part


def is_structured(state: Any) -> bool:
    """Whether this is a pytree, and not an array or a plain sequence of numbers."""
    if type(state) in (list, tuple):
        return any(is_structured(x) or getattr(x, "ndim", 0) for x in state)
    return state is not None and not jax.tree_util.all_leaves([state])


@contextlib.contextmanager
def for_jaxlie() -> Iterator[None]:
    """It mixes types and ranks freely, and leaves the precision of its products to the device."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),
    ):
        yield


class _Part(NamedTuple):
    """An array, or the elements of one group."""

    name: str
    shape: tuple[int, ...]  # of the array, or of the group's parameters
    group: Any

    @property
    def tangent_shape(self) -> tuple[int, ...]:
        return self.shape if self.group is None else (*self.shape[:-1], self.group.tangent_dim)

    def length(self, numbers: Array) -> Array:
        """Of each quaternion or complex number."""
        rotation = numbers[..., : _ROTATION_PARAMETERS[self.group.space_dim]]
        return (rotation * rotation).sum(-1) ** 0.5

    def normalised(self, numbers: Array) -> Array:
        count = _ROTATION_PARAMETERS[self.group.space_dim]
        unit = numbers[..., :count] * xp.rsqrt(abs2(numbers[..., :count]).sum(-1, keepdims=True))
        return xp.concatenate([unit, numbers[..., count:]], -1)

    def rough_exp(self, delta: Array) -> Any:
        """exp(δ) to first order."""
        count = _ROTATION_TANGENTS[self.group.space_dim]
        sine = delta[..., -count:] * _SHARE_OF_ANGLE[self.group.space_dim]
        cosine = xp.ones_like(sine[..., :1])
        return self.group(xp.concatenate([cosine, sine, delta[..., :-count]], -1))

    def rough_log(self, element: Any) -> Array:
        """The reverse, for a rotation of any length."""
        numbers, count = element.parameters(), _ROTATION_PARAMETERS[self.group.space_dim]
        angle = numbers[..., 1:count] / (numbers[..., :1] * _SHARE_OF_ANGLE[self.group.space_dim])
        return xp.concatenate([numbers[..., count:], angle], -1)


def _pieces(flat: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    ends = list(itertools.accumulate(map(math.prod, shapes), initial=0))
    spans = zip(ends[:-1], ends[1:], shapes, strict=True)
    return [flat[..., a:b].reshape(flat.shape[:-1] + shape) for a, b, shape in spans]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Space:
    """The form of a state. With no `parts` it is a plain vector. Pickles name this class."""

    structure: Any = None
    parts: tuple[_Part, ...] = ()

    @classmethod
    def of(cls, state: Any, lead: int = 0) -> "Space":
        """Of a state whose arrays have this many axes in front, such as time."""
        if not is_structured(state):
            return cls()
        pairs, structure = jax.tree_util.tree_flatten_with_path(state, _is_part)
        parts = tuple(
            _Part(
                jax.tree_util.keystr(path),
                np.shape(_numbers(x))[lead:],
                type(x) if _is_group(x) else None,
            )
            for path, x in pairs
        )
        return cls(structure, parts)

    @property
    def curved(self) -> bool:
        return any(part.group for part in self.parts)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return sum(math.prod(part.tangent_shape) for part in self.parts)

    @property
    def layout(self) -> str:
        """Words for what the coordinates are."""
        count = lambda part: math.prod(part.tangent_shape)
        label = lambda part: f"m0{part.name}" + (f" ({part.group.__name__})" if part.group else "")
        return ", ".join(f"{count(part)} for {label(part)}" for part in self.parts)

    def names(self, size: int) -> tuple[str, ...]:
        """One for each coordinate, of which a plain vector has `size`."""
        if not self.parts:
            return entry_names("x", np.ndindex(size))
        label = lambda part: re.sub(r"\['(\w+)'\]", r".\1", f"x{part.name}").removeprefix("x.")
        return sum((entry_names(label(x), np.ndindex(x.tangent_shape)) for x in self.parts), ())

    @property
    def turning(self) -> np.ndarray:
        """Which coordinates are angles of rotation."""
        masks = [np.zeros(part.tangent_shape, bool) for part in self.parts]
        for mask, part in zip(masks, self.parts, strict=True):
            if part.group:
                mask[..., -_ROTATION_TANGENTS[part.group.space_dim] :] = True
        return np.concatenate(masks, None)

    def _matching(self, name: str, state: Any) -> list[Any]:
        """The numbers of each part of a user's state, which must be of this form."""
        found, structure = jax.tree.flatten(state, _is_part)
        if structure != self.structure:
            raise ValueError(f"{name} has the structure {structure}; expected {self.structure}.")
        for part, x in zip(self.parts, found, strict=True):
            if (type(x) if _is_group(x) else None) is not part.group:
                wanted = f"a jaxlie.{part.group.__name__}" if part.group else "an array"
                raise ValueError(f"{name}{part.name} is a {type(x).__name__}; expected {wanted}.")
        return list(map(_numbers, found))

    def _built(self, arrays: list[Any]) -> Any:
        pairs = zip(self.parts, arrays, strict=True)
        return self.structure.unflatten([part.group(x) if part.group else x for part, x in pairs])

    def checked(self, name: str, state: Any, lead: tuple[int, ...] = (), **options: bool) -> Any:
        """A user's state as arrays, with unit rotations. `options` are as in `checked`."""
        arrays = []
        for part, given in zip(self.parts, self._matching(name, state), strict=True):
            x, shape = checked(name + part.name, given, **options), (*lead, *part.shape)
            if part.group:
                shape = (*shape[:-1], part.group.parameters_dim)
            if np.shape(x) != shape:
                raise ValueError(f"{name}{part.name} has shape {np.shape(x)}; expected {shape}.")
            if part.group and not is_traced(x):
                length = part.length(np.asarray(x))  # type: ignore[arg-type]
                if (bad := np.abs(length - 1) > _UNIT_SLACK).any():
                    kind = "quaternion" if part.group.space_dim == 3 else "complex number"
                    raise ValueError(
                        f"{name}{part.name} has a {kind} of length {length[bad][0]:g}"
                        f"{first_position(bad)}; expected unit length. Call its normalize()."
                    )
            arrays.append(stored(x))
        return self._built(arrays)

    def pack(self, state: Any, lead: int = 0) -> Array:
        """The point, or with `lead` axes in front the points."""
        if not self.parts:
            return state
        return xp.concatenate(
            [x.reshape(*x.shape[:lead], -1) for x in map(xp.asarray, jax.tree.leaves(state))], -1
        )

    def unpack(self, points: Array) -> Any:
        """The state at each point along the last axis."""
        return self._built(self._split(points)) if self.parts else points

    def _split(self, points: Array) -> list[Array]:
        return _pieces(points, [part.shape for part in self.parts])

    def _join(self, of_group: Callable[..., Array], plain: list[Array], *more: Any) -> Vector:
        """`plain` for the arrays, and for the groups `of_group` of it and of each of `more`."""
        with for_jaxlie():
            pieces = [
                of_group(part, x, *rest).astype(x.dtype) if part.group else x
                for part, x, *rest in zip(self.parts, plain, *more, strict=True)
            ]
        return xp.concatenate([x.reshape(-1) for x in pieces])

    def is_unit(self, point: Vector) -> Flag:
        """Whether every rotation is one."""
        pairs = zip(self.parts, self._split(point), strict=True)
        errors = [xp.abs(part.length(x) - 1).max() for part, x in pairs if part.group]
        return (xp.stack(errors) <= _UNIT_SLACK).all() if errors else xp.array(True)

    def sizes(self, points: Array) -> Array:
        """For each coordinate of each of these points, the number whose rounding moves it most."""
        if not self.curved:
            return points

        def of(part: _Part, x: Array) -> Array:
            if part.group is None:
                return x
            turn, space_dim = xp.ones_like(x[..., :1]), part.group.space_dim
            shift = xp.abs(x[..., _ROTATION_PARAMETERS[space_dim] :])
            shifts = [shift.max(-1, keepdims=True)] * space_dim if shift.size else []
            return xp.concatenate(shifts + [turn] * _ROTATION_TANGENTS[space_dim], -1)

        pieces = map(of, self.parts, self._split(points))
        return xp.concatenate([x.reshape(*points.shape[:-1], -1) for x in pieces], -1)

    def normalised(self, point: Vector) -> Vector:
        return self._join(_Part.normalised, self._split(point)) if self.curved else point

    def centre(self, point: Vector) -> Vector:
        """A point's coordinates in its own chart."""
        if not self.curved:
            return point
        return self._join(lambda part, x: xp.zeros(part.tangent_shape), self._split(point))

    def point(self, origin: Vector, coordinates: Vector, rough: bool = False) -> Vector:
        """The point that has these coordinates in the chart of `origin`. If `rough`, it is right
        to first order around the origin, and far quicker to compile."""
        if not self.curved:
            return coordinates

        def turn(part: _Part, delta: Array, start: Array) -> Array:
            exp = part.rough_exp if rough else part.group.exp
            return (part.group(start) @ exp(delta)).parameters()

        deltas = _pieces(coordinates, [part.tangent_shape for part in self.parts])
        return self._join(turn, deltas, self._split(origin))

    def shifted(self, point: Vector, by: Vector) -> Vector:
        """Moved by this much in its own chart."""
        return self.normalised(self.point(point, self.centre(point) + by))

    def coordinates(self, origin: Vector, point: Vector, rough: bool = False) -> Vector:
        """The reverse of `point`."""
        if not self.curved:
            return point

        def turn(part: _Part, end: Array, start: Array) -> Array:
            log = part.rough_log if rough else part.group.log
            return log(part.group(start).inverse() @ part.group(end))

        return self._join(turn, self._split(point), self._split(origin))

    def followed(self, function: Callable[[Vector], Vector], at: Vector) -> tuple[Vector, Matrix]:
        """The point that a function gives, and its Jacobian in that point's chart."""
        if not self.curved:
            return tangent(function, at)
        point, slopes = tangent(function, at)
        local = lambda x: self.coordinates(point, x, rough=True)
        along = lambda slope: jax.jvp(local, (point,), (slope,))[1]
        return self.normalised(point), jax.vmap(along, 1, 1)(slopes)

    def recharted(self, origin: Vector, coordinates: Vector) -> tuple[Vector, Matrix]:
        """`point`, and the matrix that carries small errors from the old chart to its own."""
        return self.followed(lambda c: self.point(origin, c), coordinates)

    def recentred(self, origin: Vector, local: Belief) -> tuple[Belief, Matrix | None]:
        """The same for a belief in the chart of `origin`. The matrix is None if it is I."""
        if not self.curved:
            return local, None
        if all(part.group.tangent_dim == 1 for part in self.parts if part.group):  # angles add
            return local._replace(mean=self.point(origin, local.mean)), None
        point, carry = self.recharted(origin, local.mean)
        cov = None if local.cov is None else sandwich(carry, local.cov)
        root = local.root if cov is None else jax.lax.stop_gradient(local.root)
        return Belief(point, cov, None if root is None else mm(carry, root), None), carry


FLAT = Space()


def for_display(state: Any, lead: int) -> np.ndarray:
    """One number for each coordinate: a group gives any translation, then its rotation vector."""

    def numbers(x: Any) -> list[Any]:
        if not _is_group(x):
            return [x]
        rigid = hasattr(x, "translation")
        return [np.concatenate([x.translation(), x.rotation().log()], -1) if rigid else x.log()]

    arrays = [np.asarray(y) for x in jax.tree.leaves(state, _is_group) for y in numbers(x)]
    return np.concatenate([x.reshape(*x.shape[:lead], -1) for x in arrays], -1)
