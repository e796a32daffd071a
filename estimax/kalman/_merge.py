"""Sensors with their own time stamps, on one time line."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from estimax._checks.arrays import expect, first_position
from estimax._checks.conversion import described, to_numpy, to_seconds, to_times
from estimax._jax.trees import is_traced
from estimax._types import Data


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Merged:
    """What `merge` gives, in float64 NumPy arrays.

    Attributes:
        t: (T,) every sensor's stamps in order. Dates become seconds after the earliest.
        dt: (T,) the time from each stamp to the next; the last is zero.
        y: (T, m) the observations side by side, NaN where a sensor has no sample.
        u: (T, k) the inputs side by side, each held until its next sample; None if there are none.
        channels: The name of each column of `y`; `inputs` has those of `u`.
    """

    t: np.ndarray
    dt: np.ndarray
    y: np.ndarray
    u: np.ndarray | None
    channels: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    inputs: tuple[str, ...] = dataclasses.field(metadata={"static": True})


class _Stream(NamedTuple):
    name: str
    stamps: Any  # as they were given
    values: np.ndarray  # (rows, columns)
    columns: tuple[str, ...]


def merge(
    observations: Mapping[str, Data], inputs: Mapping[str, Data] | None = None, *, time: str = "t"
) -> Merged:
    """Put sensors that have their own stamps and rates into the rows that a model takes.

    Sensors with equal stamps share a row, and no sample is dropped or interpolated. This prepares
    data, whose length it finds, so it works outside `jit` only.

    Args:
        observations: Sensors by name. Each is a pair (stamps, values), a pandas or Polars
            DataFrame, or a pandas Series. Stamps are seconds, dates or durations, in order.
        inputs: Likewise, for what drives the model. An input keeps its last value through a NaN,
            and has its first value from the start.
        time: The column of a DataFrame that has the stamps. Failing that, pandas' index is used.

    >>> log = ex.kalman.merge({"gnss": ([0, 1], [5, 7])}, {"speed": ([0, 0.5], [1, 3])})
    >>> print(log.t, log.y.ravel(), log.u.ravel())
    [0.  0.5 1. ] [ 5. nan  7.] [1. 3. 3.]
    """
    wanted = "a dict of sensors by name"
    expect("observations", observations, Mapping, wanted)
    expect("inputs", inputs := {} if inputs is None else inputs, Mapping, wanted)
    if not observations:
        raise ValueError("observations is empty; expected at least one sensor.")
    streams = [_stream(str(k), x, time) for k, x in (*observations.items(), *inputs.items())]
    t, rows = _time_line(_seconds(streams))
    blocks = [np.full((len(t), len(x.columns)), np.nan) for x in streams]
    for block, at, stream in zip(blocks, rows, streams, strict=True):
        block[at] = stream.values
    count = len(observations)
    held = [_held(*pair) for pair in zip(streams[count:], blocks[count:], strict=True)]
    names = lambda some: tuple(name for stream in some for name in stream.columns)
    return Merged(
        t,
        np.diff(t, append=t[-1:]),
        np.hstack(blocks[:count]),
        np.hstack(held) if held else None,
        names(streams[:count]),
        names(streams[count:]),
    )


def _stream(name: str, given: Any, time: str) -> _Stream:
    if is_traced(given):
        raise ValueError(f"{name} is traced; merge the sensors before jit, vmap or grad.")
    labels = getattr(given, "columns", None)
    if isinstance(given, tuple | list) and len(given) == 2:
        stamps, values = given
    elif labels is not None and time in list(labels):
        stamps, values = given[time], given[[label for label in labels if label != time]]
    elif hasattr(index := getattr(given, "index", None), "dtype") and not hasattr(index, "step"):
        stamps, values = index, given  # a range has a step, and only counts the rows
    elif labels is not None:
        raise ValueError(
            f"{name} has no column {time!r} of stamps among {list(labels)}; set time=."
        )
    else:
        raise ValueError(
            f"{name} must be a pair (stamps, values), or a table; got {described(given)}."
        )
    labels, values = getattr(values, "columns", None), to_numpy(name, values)
    if np.ndim(stamps) != 1 or values.ndim not in (1, 2) or len(values) != len(stamps):
        raise ValueError(
            f"{name} has stamps of shape {np.shape(stamps)} and values of shape {values.shape}; "
            "expected (T,), and (T,) or (T, k)."
        )
    if values.dtype.kind == "c" or np.isinf(values).any():
        raise ValueError(f"{name} has complex or infinite values; expected real numbers or NaN.")
    if values.ndim == 1:
        return _Stream(name, stamps, values[:, None], (name,))
    numbered = [f"{name}[{i}]" for i in range(values.shape[1])]
    columns = numbered if labels is None else [f"{name}.{label}" for label in labels]
    return _Stream(name, stamps, values, tuple(columns))


def _seconds(streams: list[_Stream]) -> list[np.ndarray]:
    """Each one's stamps, checked, with any dates counted from the earliest."""
    heard = [x for x in streams if len(x.values)]
    if not heard:
        raise ValueError("Every sensor is empty; expected at least one sample.")
    dated = [to_times(x.name, x.stamps).dtype.kind == "M" for x in heard]
    if len(set(dated)) > 1:
        one, other = (heard[dated.index(flag)].name for flag in (True, False))
        raise ValueError(f"{one} is stamped with dates and {other} is not; expected one clock.")
    origin = None
    if dated[0]:
        origin = np.nanmin([to_times(x.name, x.stamps)[0] for x in heard])
    found = []
    for name, stamps, values, _ in streams:
        t = to_seconds(f"The stamps of {name}", stamps if len(values) else [], True, origin)
        if (bad := ~np.isfinite(t)).any():
            raise ValueError(f"{name} has no time stamp{first_position(bad)}.")
        if (back := np.flatnonzero(t[1:] < t[:-1]) + 1).size:
            raise ValueError(
                f"The stamps of {name} are out of order: they decrease at index {back[0]}, from "
                f"{t[back[0] - 1]} to {t[back[0]]}. Sort that sensor's samples by time."
            )
        found.append(t.astype(float))
    return found


def _time_line(stamps: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The stamps of the rows, and each sensor's rows. One that repeats a stamp gets more rows."""
    distinct = np.unique(np.concatenate(stamps))
    places = [np.searchsorted(distinct, t) for t in stamps]
    repeats = np.max([np.bincount(at, minlength=len(distinct)) for at in places], 0)
    starts = np.cumsum(repeats) - repeats
    rows = [starts[at] + np.arange(len(at)) - np.searchsorted(at, at) for at in places]
    return np.repeat(distinct, repeats), rows


def _held(stream: _Stream, block: np.ndarray) -> np.ndarray:
    known = ~np.isnan(block)
    if not known.any(0).all():
        raise ValueError(f"The input {stream.columns[known.any(0).argmin()]} has no value at all.")
    latest = np.where(known, np.arange(len(block))[:, None], known.argmax(0))
    return np.take_along_axis(block, np.maximum.accumulate(latest), 0)
