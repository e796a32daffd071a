"""The one path from any container to NumPy. Every kind of gap becomes NaN."""

import datetime
import numbers
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array

_NUMBERS = numbers.Number, np.bool_
_PLAIN = {int, float, bool, complex, np.float64, np.float32, np.int64}
_EXTENDED: dict[type, type] = {np.longdouble: float, np.clongdouble: complex}  # JAX has neither
_SECOND = np.timedelta64(1, "s")


def described(value: Any) -> str:
    """Words for what kind of thing came."""
    if value is None:
        return "None"
    if isinstance(value, type):
        return f"the class {value.__name__} itself"
    name = "array" if isinstance(value, Array | np.ndarray) else type(value).__name__
    return f"{'an' if name[0] in 'AEIOUaeiou' else 'a'} {name}"


def _is_gap(entry: Any) -> bool:
    return entry is None or entry is np.ma.masked or type(entry).__name__ in ("NAType", "NaTType")


def _is_number(entry: Any) -> bool:
    return isinstance(entry, _NUMBERS) and not isinstance(entry, np.timedelta64)


def _is_numeric(array: np.ndarray) -> bool:
    return array.dtype.kind in "biufc" or bool(jnp.issubdtype(array.dtype, jnp.floating))


def _columns(frame: Any) -> list[Any]:
    """A table's own conversion finds a common type, and so fills gaps and counts ticks."""
    return frame.get_columns() if hasattr(frame, "get_columns") else [x for _, x in frame.items()]


def _as_objects(array: np.ndarray) -> np.ndarray:
    """`astype` would make integers of fine times."""
    return np.fromiter(array.flat, object, array.size).reshape(array.shape)


def _is_table(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "to_numpy") and len(value.columns) > 0


def _unpacked(value: Any) -> np.ndarray:
    """As numbers if that is what it holds, and otherwise as whatever it does."""
    if isinstance(value, np.ma.MaskedArray):
        if not np.ma.is_masked(value):
            return _unpacked(value.data)
        kind = np.result_type(value.dtype, np.float32) if _is_numeric(value) else object
        return _unpacked(np.ma.filled(value.astype(kind), np.nan))
    listed = isinstance(value, list | tuple) and not set(map(type, value)) <= _PLAIN
    if listed or _is_table(value):
        parts = [_unpacked(x) for x in (value if listed else _columns(value))]
        kept = all(map(_is_numeric, parts)) or len({x.dtype.kind for x in parts}) == 1
        return np.stack(parts if kept else [_as_objects(x) for x in parts], 0 if listed else 1)
    array = np.asarray(value.to_numpy() if hasattr(value, "to_numpy") else value)
    if array.dtype == object:
        entries = [np.nan if _is_gap(v) else v for v in array.flat]
        if all(map(_is_number, entries)):
            kind = complex if any(isinstance(v, complex) for v in entries) else float
            return np.array(entries, kind).reshape(array.shape)
    if array.dtype.type in _EXTENDED:
        return array.astype(_EXTENDED[array.dtype.type])
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _unpacked_rows(name: str, value: Any) -> np.ndarray:
    try:
        return _unpacked(value)
    except ValueError as error:
        raise ValueError(f"{name} has rows of unequal length; pad them with NaN.") from error


def _refuse(name: str, value: Any, array: np.ndarray, wanted: str) -> NoReturn:
    came = f"it is {described(value)}" + (f" holding {array.dtype}" if array.ndim else "")
    if _is_table(value):
        for label, column in zip(value.columns, map(_unpacked, _columns(value)), strict=True):
            if not _is_numeric(column):
                odd = next(v for v in column.flat if not (_is_gap(v) or _is_number(v)))
                came = f"its column {label!r} holds {odd!r}"
                break
    raise ValueError(f"{name} must be {wanted}, but {came}.")


def to_numpy(name: str, value: Any) -> np.ndarray:
    """Numbers. Integers stay so unless they have gaps."""
    if type(value) is np.ndarray and value.dtype in (np.float32, np.float64):
        return value
    array = _unpacked_rows(name, value)
    if value is None or not _is_numeric(array):
        _refuse(name, value, array, "numeric")
    return array


def _as_time(entry: Any) -> Any:
    """Naive times are taken as they read, whatever the host's clock did in between."""
    if _is_gap(entry) or entry != entry:
        return None
    entry = getattr(entry, "start_time", entry)  # of a pandas period
    if isinstance(entry, datetime.datetime) and entry.utcoffset() is not None:
        entry = entry.astimezone(datetime.UTC).replace(tzinfo=None)
    if hasattr(entry, "to_numpy"):
        return entry.to_numpy()
    if isinstance(entry, datetime.date | np.datetime64):
        return np.datetime64(entry)
    return np.timedelta64(entry) if isinstance(entry, datetime.timedelta) else entry


def to_times(name: str, value: Any) -> np.ndarray:
    """Dates and durations of any library in NumPy's types, and anything else as it is."""
    array = _unpacked_rows(name, value)
    if array.dtype == object:
        times = [_as_time(entry) for entry in array.flat]
        kinds = {type(time) for time in times if time is not None}
        if kinds in ({np.datetime64}, {np.timedelta64}):
            gap = kinds.pop()("NaT", "s")
            array = np.array([gap if time is None else time for time in times]).reshape(array.shape)
    return array


def to_seconds(name: str, value: Any, dates: bool, origin: Any = None) -> np.ndarray:
    """Numbers as they are, and durations in seconds. `dates` count from `origin`, or the first."""
    array = to_times(name, value)
    if array.dtype.kind == "M" and dates and array.size:
        array = array.astype(
            np.result_type(array.dtype, "datetime64[D]")
        )  # months differ in length
        array = array - (array.flat[0] if origin is None else origin)
    if array.dtype.kind == "m" and np.datetime_data(array.dtype)[0] not in "YM":
        return np.asarray(array / _SECOND)
    if value is None or not _is_numeric(array):
        _refuse(
            name, value, array, "numbers, dates or durations" if dates else "numbers or durations"
        )
    return array


def column_names(table: Any) -> tuple[str, ...] | None:
    """The column names of a DataFrame, if they are words."""
    columns = list(getattr(table, "columns", ()))
    return tuple(columns) if columns and all(isinstance(c, str) for c in columns) else None
