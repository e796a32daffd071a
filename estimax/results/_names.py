"""Names for parameters and for combinations of them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from estimax._types import Matrix


def leaf_name(path: tuple[Any, ...], root: str = "theta") -> str:
    """A readable name for a pytree path: `gain`, `filter.taps`, `theta[0]`."""
    name = ""
    for entry in path:
        word = getattr(entry, "key", getattr(entry, "name", None))
        if isinstance(word, str):
            name += f".{word}" if name else word
        else:
            name = f"{name or root}[{getattr(entry, 'idx', word)}]"
    return name or root


def entry_names(label: str, indices: Iterable[tuple[int, ...]]) -> tuple[str, ...]:
    """Names for entries of one leaf."""
    return tuple(f"{label}[{','.join(map(str, index))}]" if index else label for index in indices)


def describe_null(null: Matrix, names: tuple[str, ...]) -> str:
    """Words for the directions in which the parameters can move unseen."""
    directions = []
    for column in np.asarray(null).T:
        if (moving := np.flatnonzero(column)).size:
            column = column / column[moving[0]]
            terms = " ".join(f"{column[i]:+.4g}*{names[i]}" for i in moving[1:])
            directions.append(f"{names[moving[0]]} {terms}".strip())
    return f"Nothing changes along: {'; '.join(directions[:5])}." if directions else ""
