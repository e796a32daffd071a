"""Tables for a terminal, a notebook and pandas."""

import html
from typing import Any, NamedTuple

import numpy as np

_MOST_ROWS = 24


class Table(NamedTuple):
    """Named columns of equal length, and lines to print beneath them."""

    columns: dict[str, Any]
    notes: dict[str, Any]

    def _cells(self, whole: bool = False) -> list[list[str]]:
        if not self.columns:
            return []
        count = len(next(iter(self.columns.values())))
        row = lambda i: [_format(column[i]) for column in self.columns.values()]
        if whole or count <= _MOST_ROWS:
            return [list(self.columns), *map(row, range(count))]
        head, tail = map(row, range(6)), map(row, range(count - 6, count))
        return [list(self.columns), *head, ["..."] * len(self.columns), *tail]

    def _footer(self) -> list[str]:
        return [
            f"{name}: {_summary(value)}" for name, value in self.notes.items() if value is not None
        ]

    def text(self, title: str, whole: bool = False) -> str:
        cells = self._cells(whole)
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in cells
        ]
        return "\n".join([title, *lines, *self._footer()])

    def html(self, title: str) -> str:
        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        rows = "".join(row(cells, "td" if i else "th") for i, cells in enumerate(self._cells()))
        footer = "<br>".join(map(html.escape, self._footer()))
        return f"<table><caption>{html.escape(title)}</caption>{rows}</table><p>{footer}</p>"


def _format(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float | complex | np.inexact) else str(value)


def _summary(value: Any) -> str:
    array = np.asarray(value)
    if array.size != 1:
        return f"{_format(array.min())} to {_format(array.max())}" if array.size else "none"
    return _format(array.reshape(-1)[0])


def stack_rows(batch: tuple[int, ...], labels: dict[str, Any], columns: dict[str, Any]) -> dict:
    """One row for each combination of lane and label; `columns` have those axes, in order."""
    axes = {**({"lane": list(np.ndindex(batch))} if batch else {}), **labels}
    if len(batch) == 1:
        axes["lane"] = range(batch[0])
    index = np.indices([len(axis) for axis in axes.values()]).reshape(len(axes), -1)
    table = {}
    for (name, axis), at in zip(axes.items(), index, strict=True):
        entries = np.asarray(axis if isinstance(axis, range) else [str(entry) for entry in axis])
        table[name] = entries[at]
    return table | {name: np.asarray(column).reshape(-1) for name, column in columns.items()}
