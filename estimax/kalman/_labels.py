"""Names and time stamps for a result. They are put on it afterwards, and enter no program."""

import contextlib
import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from estimax._jax.residence import sliced
from estimax._types import Data
from estimax.kalman._kinds.parts import Parts

_Function = TypeVar("_Function", bound=Callable[..., Any])

_EVEN = 1e-6  # steps that differ by no more than this share are one step with its rounding


class Labels(NamedTuple):
    """Saved pickles name this class."""

    parts: Parts | None = None
    index: Any = None
    H: Any = None  # of a linear model, with the result's rows if it has any; likewise `d`
    d: Any = None

    @classmethod
    def of(cls, model: Any, index: Any, first: int = 0) -> "Labels":
        """For a result that starts at this step."""
        H, d = (vars(model).get(name) for name in ("H", "d"))
        return cls(model._aside, index, *(_from(first, *x) for x in ((H, 2), (d, 1))))


def _from(first: int, field: Any, rank: int) -> Any:
    if field is None or field.ndim == rank or not first:
        return field
    return sliced(field, slice(first, None))


def index_of(data: Data) -> Any:
    """Its pandas index, or None. Nobody can hold one without having imported pandas."""
    index = getattr(data, "index", None)
    return index if isinstance(index, getattr(sys.modules.get("pandas"), "Index", ())) else None


def continued(index: Any, steps: int) -> Any:
    """The labels that follow an evenly spaced index; None for any other."""
    if index is None:
        return None
    pandas = sys.modules["pandas"]
    if isinstance(index, pandas.DatetimeIndex | pandas.TimedeltaIndex):
        with contextlib.suppress(ValueError):
            following = pandas.date_range if index.dtype.kind == "M" else pandas.timedelta_range
            if (step := index.freq or type(index)(index, freq="infer").freq) is not None:
                return following(index[-1], periods=steps + 1, freq=step, name=index.name)[1:]
        return None
    periodic = isinstance(index, pandas.PeriodIndex)
    if isinstance(index, pandas.MultiIndex) or index.hasnans:
        return None
    if not periodic and index.dtype.kind not in "iuf":
        return None
    ticks = np.asarray(index.asi8 if periodic else index.tolist())
    step = (ticks[-1] - ticks[0]) / (len(ticks) - 1) if len(ticks) > 1 else 1
    if step == 0 or not np.allclose(np.diff(ticks), step, rtol=_EVEN, atol=0):
        return None
    ahead = ticks[-1] + np.asarray(step, ticks.dtype) * np.arange(1, steps + 1)
    if periodic:
        return pandas.PeriodIndex.from_ordinals(ahead, freq=index.freq, name=index.name)
    return pandas.Index(ahead, name=index.name)


def labelled(function: _Function) -> _Function:
    """For a public routine of a model and data, whose result has a row for each of theirs."""

    @functools.wraps(function)
    def call(model: Any, y: Data, **options: Any) -> Any:
        return function(model, y, **options)._with(_aside=Labels.of(model, index_of(y)))

    return call  # type: ignore[return-value]


def keeping_names(function: _Function) -> _Function:
    """For a public fit of a model, or of a list of them, whose result has the tuned `model`."""

    @functools.wraps(function)
    def call(model: Any, *args: Any, **options: Any) -> Any:
        fit, renamed = function(model, *args, **options), lambda a, b: a._with(_aside=b._aside)
        many = isinstance(fit.model, list)
        tuned = list(map(renamed, fit.model, model)) if many else renamed(fit.model, model)
        return fit._with(model=tuned)

    return call  # type: ignore[return-value]
