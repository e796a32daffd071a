"""Plots of filters and smoothers."""

from typing import Any

import numpy as np

from estimax._checks.arrays import expect, one_of
from estimax._checks.conversion import to_numpy
from estimax._types import Data
from estimax.kalman import Filtered, nis, whiteness
from estimax.kalman._kinds.space import for_display
from estimax.kalman._series import Series, States
from estimax.linear import RecursiveFit
from estimax.plot._axes import Axes, axes_or_new, single
from estimax.results._quantiles import critical


def states(
    result: Any,
    index: int | str = 0,
    *,
    t: Data = None,
    y: Data = None,
    level: float = 0.95,
    observations: bool = False,
    label: str | None = None,
    ax: Axes = None,
) -> Axes:
    """One state's mean with its band. Steps with infinite variance are left blank.

    Args:
        result: From a filter, a smoother, `forecast` or `rls`, or one of its `components()`.
        index: Which state, by number or name; of a pytree, which row of `cov`. A group shows its
            translation and its rotation vector, with the band of its own frame.
        t: The horizontal positions, such as `result.index`; step numbers by default.
        y: Data to show as points.
        level: The band's probability.
        observations: For a forecast, show a channel of y instead of a state.
        label: For the legend.
    """
    expect("result", result, (Series, RecursiveFit), "a sequence of estimates")
    single("result", result)
    if isinstance(index, str):
        names = getattr(result, "names", None) or ()
        index = names.index(one_of("index", index, names))
    mean, cov = (
        (result.observation_mean, result.observation_cov)
        if observations
        else (result.mean, result.cov)
    )
    mean = for_display(mean, 1)
    if np.iscomplexobj(mean) or not 0 <= index < mean.shape[1]:
        raise ValueError(f"index must pick one of {mean.shape[1]} real states; got {index}.")
    half = critical(level) * np.sqrt(np.maximum(np.asarray(cov)[:, index, index], 0))
    mean = np.where(np.isfinite(half), np.asarray(mean)[:, index], np.nan)
    for name, given in (("t", t), ("y", y)):
        if given is not None and np.shape(given)[:1] != mean.shape:
            raise ValueError(
                f"{name} has shape {np.shape(given)}; expected {len(mean)} rows, like result."
            )
    ax, t = axes_or_new(ax), _positions(t, len(mean))
    if y is not None:
        ax.plot(t, to_numpy("y", y), ".", color="0.45", markersize=4, label="data")
    (line,) = ax.plot(t, mean, label=f"{label or type(result).__name__.lower()}, {level:.0%} band")
    ax.fill_between(t, mean - half, mean + half, color=line.get_color(), alpha=0.22, linewidth=0)
    ax.legend()
    return ax


def _positions(t: Data, count: int) -> Any:
    """Matplotlib takes dates, but not periods."""
    if type(t).__name__ == "PeriodIndex":
        t = t.to_timestamp()
    return np.arange(count) if t is None else np.asanyarray(t)


def components(
    result: Any, *, channel: int = 0, t: Data = None, level: float = 0.95, ax: Axes = None
) -> Axes:
    """A panel for each of a result's `components()`, with its band.

    `t` is as in `states`, but by default the result's index, if that holds numbers or times.
    """
    expect("result", result, States, "the result of filter, smooth or forecast")
    single("result", result)
    parts, index = result.components(), result.index
    if (
        t is None
        and index is not None
        and (index.dtype.kind in "iufM" or hasattr(index, "to_timestamp"))
    ):
        t = index
    ax = axes_or_new(ax, len(parts), stacked=True)
    for (name, part), panel in zip(parts.items(), np.ravel(ax), strict=True):
        states(part, channel, t=t, level=level, label=name, ax=panel)
    return ax


def innovations(
    filtered: Filtered, *, lags: int = 20, level: float = 0.95, ax: Axes = None
) -> Axes:
    """Three panels: the normalised innovations, the NIS in its band, and their autocorrelation."""
    single("filtered", filtered)
    squared = nis(filtered, level=level)
    white = whiteness(filtered, min(lags, len(filtered.cov) - 1), level=level)
    series, energy, memory = np.ravel(ax := axes_or_new(ax, 3))
    band = {"color": "0.88", "linewidth": 0, "zorder": 0}
    series.plot(np.asarray(filtered.normalized_innovation), ".", markersize=4)
    series.axhspan(-critical(level), critical(level), **band)
    series.set(xlabel="step", title="Normalised innovations")
    energy.plot(np.asarray(squared.values), ".", markersize=4)
    energy.fill_between(
        np.arange(len(squared.values)), squared.low, squared.high, step="mid", **band
    )
    limits = f"{squared.mean_low:.2f} to {squared.mean_high:.2f}"
    energy.set(xlabel="step", title=f"NIS: mean {squared.mean:.2f} (band {limits})")
    correlation = np.asarray(white.autocorrelation)
    memory.plot(np.arange(1, len(correlation) + 1), correlation, "o-", markersize=3, linewidth=0.8)
    memory.axhspan(-float(white.band.max()), float(white.band.max()), **band)
    memory.locator_params(axis="x", integer=True)
    memory.set(xlabel="lag", title=f"Autocorrelation: Ljung-Box p = {white.p_value.min():.2g}")
    return ax
