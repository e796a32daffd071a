"""Between a pytree of wrapped leaves and flat vectors."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from estimax._checks.arrays import as_array, expect_shape
from estimax._checks.conversion import described
from estimax._jax.namespace import xp
from estimax._jax.trees import Internal
from estimax._linalg.information import Inverse
from estimax._linalg.small import block_diagonal, magnitude, or_one
from estimax._types import Flag, Integer, Mask, Matrix, Params, Vector
from estimax.params._wrappers import Covariance, Fixed, Free, Positive
from estimax.results._estimate import Estimate
from estimax.results._names import entry_names, leaf_name
from estimax.results._result import Result


def is_written_out(node: Any) -> bool:
    """Whether this is a list of numbers, which is an array written by hand."""
    is_entry = lambda x: isinstance(x, int | float | complex | np.number) or is_written_out(x)
    return isinstance(node, list) and bool(node) and all(map(is_entry, node))


def _is_leaf(node: Any) -> bool:
    return isinstance(node, Free) or is_written_out(node)


def _without_function_leaves(tree: Params) -> Params:
    """An Equinox network has its activations among its leaves. A `Partial` is called the same way,
    but is part of the structure, so the parameters can pass through plain `jit`."""
    is_whole = lambda node: isinstance(node, eqx.Module) or _is_leaf(node)
    hidden = lambda leaf: Partial(leaf) if callable(leaf) else leaf
    within = lambda node: jax.tree.map(hidden, node, is_leaf=_is_leaf) if is_whole(node) else node
    return jax.tree.map(within, tree, is_leaf=is_whole)


class Layout(Internal):
    """The free scalars of a pytree, in `ravel_pytree` order."""

    leaves: tuple[Free, ...]
    structure: Any = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)
    units: Vector | None = None  # of the search coordinates, if not the wrappers' own

    @classmethod
    def of(cls, tree: Params, argument: str, root: str = "theta") -> "Layout":
        """The layout of the argument with this name."""
        if isinstance(tree, Result):
            hint = " Pass its .value." if hasattr(tree, "value") else ""
            raise ValueError(f"{argument} must be parameters; got {described(tree)}.{hint}")
        tree = _without_function_leaves(tree)
        pairs, structure = jax.tree_util.tree_flatten_with_path(tree, is_leaf=_is_leaf)
        labels = tuple(leaf_name(path, root) for path, _ in pairs)
        leaves = tuple(
            leaf
            if isinstance(leaf, Free)
            else Free(as_array(argument + jax.tree_util.keystr(path), leaf))
            for path, leaf in pairs
        )
        if not any(leaf.value.size for leaf in leaves if not isinstance(leaf, Fixed)):
            raise ValueError(f"{argument} has no free parameter; expected at least one.")
        return cls(leaves, structure, labels)

    @classmethod
    def around(cls, tree: Params, root: str = "theta") -> "Layout":
        """The layout of a pytree of arrays that needs no checking, complex ones included."""
        pairs, structure = jax.tree_util.tree_flatten_with_path(tree)
        labels = tuple(leaf_name(path, root) for path, _ in pairs)
        return cls(tuple(Free(leaf) for _, leaf in pairs), structure, labels)

    @property
    def names(self) -> tuple[str, ...]:
        pairs = zip(self.labels, self.leaves, strict=True)
        return tuple(name for label, leaf in pairs for name in entry_names(label, leaf._entries()))

    @property
    def size(self) -> int:
        """The number of free scalars."""
        return sum(leaf._count() for leaf in self.leaves)

    @property
    def plain(self) -> Params:
        """The pytree without its wrappers."""
        return self.structure.unflatten([leaf.value for leaf in self.leaves])

    @property
    def flat(self) -> Vector:
        return self.pack(self.plain)

    @property
    def restricted(self) -> bool:
        """Whether any leaf has limits."""
        return any(type(leaf) not in (Free, Fixed) for leaf in self.leaves)

    @property
    def scales(self) -> np.ndarray:
        """Which search coordinates are entries of the square root of a variance or covariance."""
        flags = [isinstance(leaf, Positive | Covariance) for leaf in self.leaves]
        return np.repeat(flags, [leaf._count() for leaf in self.leaves])

    @property
    def strides(self) -> np.ndarray | None:
        """The longest step to try in each of the wrappers' own coordinates, if any has a limit."""
        strides = np.repeat([x._stride for x in self.leaves], [x._count() for x in self.leaves])
        return strides if np.isfinite(strides).any() else None

    @property
    def correlated(self) -> bool:
        """Whether any leaf is a covariance with entries off its diagonal."""
        return any(isinstance(leaf, Covariance) and len(leaf.value) > 1 for leaf in self.leaves)

    @property
    def valid(self) -> Flag:
        return functools.reduce(xp.logical_and, (leaf._valid() for leaf in self.leaves))

    def pack(self, tree: Params) -> Vector:
        """The free scalars of a plain pytree."""
        pairs = zip(self.leaves, self.structure.flatten_up_to(tree), strict=True)
        return xp.concatenate(
            [leaf._pack(xp.asarray(x)) for leaf, x in pairs if not isinstance(leaf, Fixed)]
        )

    def pack_like(self, argument: str, tree: Params) -> Vector:
        """`pack` for a user's pytree, which has to match this one."""
        try:
            given = self.structure.flatten_up_to(tree)
        except ValueError as error:
            raise ValueError(f"{argument} must have the structure of the start: {error}") from error
        arrays = [
            as_array(argument, x.value if isinstance(x, Free) else x, infinite=True) for x in given
        ]
        for i, (label, leaf) in enumerate(zip(self.labels, self.leaves, strict=True)):
            if arrays[i].size == leaf.value.size == 1:
                arrays[i] = arrays[i].reshape(leaf.value.shape)
            expect_shape(f"{label} in {argument}", arrays[i], leaf.value.shape)
        return self.pack(self.structure.unflatten(arrays))

    def read_estimate(self, output: Any) -> tuple[Vector, Flag]:
        """The free scalars in what a user's estimator returned, and whether they are usable."""
        ok = xp.all(getattr(output, "ok", True))
        if isinstance(output, Result):
            output = getattr(output, "value" if hasattr(output, "value") else "mean")
        flat = self.pack_like("the result of estimator", output).astype(self.flat.dtype)
        return flat, ok & xp.isfinite(flat).all()

    def split(self, flat: Vector) -> list[Vector]:
        """One piece for each leaf."""
        ends = list(itertools.accumulate((leaf._count() for leaf in self.leaves), initial=0))
        return [flat[a:b] for a, b in zip(ends[:-1], ends[1:], strict=True)]

    def spread(self, flat: Array) -> Params:
        """One number for each free scalar, arranged like the pytree; zero where fixed."""
        pairs = zip(self.leaves, self.split(flat), strict=True)
        return self.structure.unflatten([leaf._unpack(piece) for leaf, piece in pairs])

    def unpack(self, flat: Vector) -> Params:
        """The plain pytree with these free scalars."""
        pairs = zip(self.leaves, self.split(flat), strict=True)
        return self.structure.unflatten(
            [leaf.value if isinstance(leaf, Fixed) else leaf._unpack(x) for leaf, x in pairs]
        )

    def _each(self, action: Callable[..., Vector], *flats: Vector) -> Vector:
        rows = zip(self.leaves, *map(self.split, flats), strict=True)
        return xp.concatenate([action(leaf, *pieces) for leaf, *pieces in rows if len(pieces[0])])

    def in_own_units(self) -> "Layout":
        """In float32, with coordinates in which the start's size is about one, so that the
        derivatives of parameters of any size stay in range. Not for `loosen` and `tighten`."""
        flat = xp.stop_gradient(self.flat)
        if flat.dtype != np.float32:
            return self
        u = self.encode(flat)
        if not self.restricted:
            return self._with(units=magnitude(u))
        slopes = xp.abs(xp.diag(self.derivatives(u)[0]))
        return self._with(units=magnitude(xp.where(u == 0, 1 / or_one(slopes), u)))

    def _own(self, u: Vector) -> Vector:
        return u if self.units is None else u * self.units

    def _scaled(self, own: Vector) -> Vector:
        return own if self.units is None else own / self.units

    def encode(self, flat: Vector) -> Vector:
        """Search coordinates from free scalars."""
        return self._scaled(self._each(lambda leaf, x: leaf._encode(x), flat))

    def decode(self, u: Vector) -> Vector:
        """Free scalars from search coordinates."""
        own = self._own(u)
        return self._each(lambda leaf, x: leaf._decode(x), own) if self.restricted else own

    def derivatives(self, u: Vector) -> tuple[Matrix, Matrix]:
        """The first and second derivatives of `decode` along each coordinate, as columns."""
        pairs = zip(self.leaves, self.split(self._own(u)), strict=True)
        blocks = [leaf._derivatives(x) for leaf, x in pairs if len(x)]
        first, second = (
            functools.reduce(block_diagonal, parts) for parts in zip(*blocks, strict=True)
        )
        if self.units is None:
            return first, second
        return first * self.units[None], second * self.units[None] * self.units[None]

    def fold(self, u: Vector) -> Vector:
        """For each coordinate, the nearest value that puts its parameter on a limit."""
        return self._scaled(self._each(lambda leaf, x: leaf._fold(x), self._own(u)))

    def reopen(self, u: Vector, reach: Vector) -> Vector:
        """A point to try in case `u` is a false minimum, made by the coordinates themselves."""
        reopen = lambda leaf, x, r: leaf._reopen(x, r)
        return self._scaled(self._each(reopen, self._own(u), self._own(reach)))

    def loosen(self, u: Vector) -> Params:
        """A pytree like the start, in the coordinates that suit a learning rate."""
        pieces = self.split(self._each(lambda leaf, x: leaf._loosen(x), u))
        shaped = lambda leaf, x: x.reshape(leaf.value.shape) if x.size == leaf.value.size else x
        pairs = zip(self.leaves, pieces, strict=True)
        return self.structure.unflatten([shaped(leaf, x) if len(x) else None for leaf, x in pairs])

    def tighten(self, tree: Params) -> Vector:
        """Search coordinates from the output of `loosen`."""
        flat = xp.concatenate([x.reshape(-1) for x in jax.tree.leaves(tree)])
        return self._each(lambda leaf, x: leaf._tighten(x), flat)

    def limits(self) -> tuple[Params, Params]:
        lows, highs = zip(*(leaf._limits() for leaf in self.leaves), strict=True)
        return self.structure.unflatten(lows), self.structure.unflatten(highs)

    def estimate(
        self,
        flat: Vector,
        inverse: Inverse,
        status: Integer,
        boundary: Mask | None = None,
        **fields: Any,
    ) -> Estimate:
        """The result of a fit that ended at these free scalars."""
        # A direction has no length of its own, and must not vanish in a float32 result.
        sizes = magnitude(xp.abs(inverse.null).max(0, initial=0)).astype(inverse.null.dtype)
        return Estimate(
            status=status,
            value=self.unpack(flat),
            std=self.spread(inverse.std),
            cov=inverse.cov,
            names=self.names,
            null=inverse.null / sizes[None],
            on_boundary=self.spread(xp.zeros(len(flat), bool) if boundary is None else boundary),
            _flat=flat,
            _root=inverse.root,
            _slots=self.spread(xp.arange(1, len(flat) + 1, dtype=xp.int32)),
            _limits=self.limits() if self.restricted else None,
            **fields,
        )
