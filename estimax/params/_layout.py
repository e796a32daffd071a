"""Between a pytree of wrapped leaves and flat vectors."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimax._checks.arrays import as_array, cast
from estimax._linalg.information import Inverse
from estimax._linalg.small import diagonal, safe_sqrt
from estimax._types import Flag, Integer, Mask, Params, Vector
from estimax.params._wrappers import Fixed, Free
from estimax.results._estimate import Estimate, leaf_name


def _is_leaf(node: Any) -> bool:
    """Wrappers are leaves, and so is a list of numbers: it is an array written by hand."""
    if isinstance(node, list) and node:
        return all(isinstance(x, int | float | complex | np.number) for x in jax.tree.leaves(node)) and not any(
            isinstance(x, dict | tuple) or x is None for x in node
        )
    return isinstance(node, Free)


class Layout(eqx.Module):
    """The free scalars of a pytree, in `ravel_pytree` order."""

    leaves: tuple[Free, ...]
    structure: Any = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, tree: Params, argument: str, root: str = "theta") -> "Layout":
        """The layout of the argument with this name."""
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

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(
            f"{label}[{','.join(map(str, index))}]" if index else label
            for label, leaf in zip(self.labels, self.leaves, strict=True)
            for index in leaf._entries()
        )

    @property
    def plain(self) -> Params:
        """The pytree without its wrappers."""
        return self.structure.unflatten([leaf.value for leaf in self.leaves])

    @property
    def flat(self) -> Vector:
        return self.pack(self.plain)

    @property
    def valid(self) -> Flag:
        return jnp.stack([leaf._valid() for leaf in self.leaves]).all()

    def astype(self, dtype: Any) -> "Layout":
        return cast(self, dtype)

    def pack(self, tree: Params) -> Vector:
        """The free scalars of a plain pytree."""
        pairs = zip(self.leaves, self.structure.flatten_up_to(tree), strict=True)
        return jnp.concatenate(
            [leaf._pack(jnp.asarray(x)) for leaf, x in pairs if not isinstance(leaf, Fixed)]
        )

    def split(self, flat: Vector) -> list[Vector]:
        """One piece for each leaf."""
        ends = np.cumsum([0] + [len(leaf._entries()) for leaf in self.leaves])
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

    def _each(self, action: Callable[[Free, Vector], Vector], flat: Vector) -> Vector:
        pairs = zip(self.leaves, self.split(flat), strict=True)
        return jnp.concatenate([action(leaf, piece) for leaf, piece in pairs if len(piece)])

    def encode(self, flat: Vector) -> Vector:
        """Search coordinates from free scalars."""
        return self._each(lambda leaf, x: leaf._encode(x), flat)

    def decode(self, u: Vector) -> Vector:
        """Free scalars from search coordinates."""
        return self._each(lambda leaf, x: leaf._decode(x), u)

    def fold(self, u: Vector) -> Vector:
        """For each coordinate, the nearest value that puts its parameter on a limit."""
        return self._each(lambda leaf, x: leaf._fold(x), u)

    def limits(self) -> tuple[Params, Params]:
        lows, highs = zip(*(leaf._limits() for leaf in self.leaves), strict=True)
        return self.structure.unflatten(lows), self.structure.unflatten(highs)

    def estimate(
        self, flat: Vector, inverse: Inverse, status: Integer, boundary: Mask | None = None,
        **fields: Any,
    ) -> Estimate:  # fmt: skip
        """The result of a fit that ended at these free scalars."""
        cov = inverse.cov
        return Estimate(
            status=status,
            value=self.unpack(flat),
            std=self.spread(safe_sqrt(diagonal(cov))),
            cov=cov,
            names=self.names,
            null=inverse.null,
            on_boundary=self.spread(jnp.zeros(len(flat), bool) if boundary is None else boundary),
            _flat=flat,
            _limits=None if all(type(leaf) is Free for leaf in self.leaves) else self.limits(),
            **fields,
        )
