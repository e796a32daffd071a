"""Do the same thing to every mode. Modes of one form are stacked, and so traced only once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from estimax._jax import loops
from estimax._jax.namespace import xp
from estimax._jax.trees import Internal

Rows = tuple[dict[str, Array], ...]
"""The per-step fields of each group."""


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: xp.stack(leaves, -1), *trees)


def _lanes(tree: Any, which: Any) -> Any:
    return jax.tree.map(lambda x: x[..., which], tree)


_each = functools.partial(loops.each, axis=-1)


class Bank(Internal):
    """Models, in groups."""

    groups: tuple[Any, ...]
    members: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # the modes in each

    @classmethod
    def of(cls, models: Sequence[Any]) -> "Bank":
        forms: dict[Any, list[int]] = {}
        for mode, model in enumerate(models):
            shapes = tuple((x.shape, x.dtype) for x in jax.tree.leaves(model))
            forms.setdefault((jax.tree.structure(model), shapes), []).append(mode)
        members = tuple(map(tuple, forms.values()))
        return cls(tuple(stack([models[i] for i in modes]) for modes in members), members)

    @property
    def angles(self) -> tuple[int, ...]:
        """The coordinates of the state that any mode wraps."""
        return tuple(sorted({i for x in self.groups for i in getattr(x, "state_angles", ())}))

    def over_time(self, length: int) -> tuple["Bank", Rows]:
        """The constant part, and the rows that `at` takes one of."""
        rows = tuple(_each(lambda model: model._rows(length), group) for group in self.groups)
        return self.at([dict.fromkeys(fields) for fields in rows]), rows

    def at(self, row: Sequence[dict[str, Any]]) -> "Bank":
        pairs = zip(self.groups, row, strict=True)
        return self._with(groups=tuple(group._with(**fields) for group, fields in pairs))

    def changed(self, change: Callable[[Any], Any]) -> "Bank":
        return self._with(groups=tuple(_each(change, group) for group in self.groups))

    def map(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(model, *args)` for each mode, which must give results of one form."""
        if len(self.groups) == 1:
            return _each(function, self.groups[0], *args)
        pairs = zip(self.groups, self.members, strict=True)
        found = [_each(function, group, *_lanes(args, list(modes))) for group, modes in pairs]
        joined = jax.tree.map(lambda *leaves: xp.concatenate(leaves, -1), *found)
        return _lanes(joined, np.argsort(np.concatenate(self.members)))
