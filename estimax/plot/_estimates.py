"""Plots of estimates, bounds and fits."""

from typing import Any

import numpy as np

from estimax._checks.arrays import as_array, as_probability, expect, expect_shape
from estimax._checks.covariance import as_covariance
from estimax._types import Data
from estimax.bayes import Posterior
from estimax.kalman import Tuned
from estimax.plot._axes import Axes, axes_or_new, single


def against_bound(
    x: Data, error: Data, bound: Data, *, label: str = "RMS error", ax: Axes = None
) -> Axes:
    """Measured errors as points and the bound as a line, on a logarithmic scale.

    `error` and `bound` are in the same units, with one value for each x. Leave `bound` as None to
    add another estimator to the same axes.
    """
    ax = axes_or_new(ax)
    # Efficient estimators coincide, so each gets a marker that leaves the others visible.
    marker = "ox+sD"[sum(line.get_linestyle() == "None" for line in ax.lines) % 5]
    ax.semilogy(
        np.asarray(x), np.asarray(error), marker, markersize=5, fillstyle="none", label=label
    )
    if bound is not None:
        ax.semilogy(np.asarray(x), np.asarray(bound), color="0.2", label="Cramér-Rao bound")
    ax.legend()
    return ax


def posterior(result: Posterior, index: int = 0, *, level: float = 0.95, ax: Axes = None) -> Axes:
    """The marginal density of `result.names[index]`, its interval, mean, median and mode."""
    expect("result", result, Posterior, "the result of bayes.posterior")
    single("result", result)
    pick = lambda tree: result._flatten(tree)[index]
    x, density = (np.asarray(table)[index] for table in result.density())
    (first, last), (low, high) = (
        map(pick, result.interval(0.998)),
        map(pick, result.interval(level)),
    )
    shown = (x >= min(first, pick(result.mode))) & (x <= last)
    ax = axes_or_new(ax)
    ax.plot(x[shown], density[shown], color="0.2")
    inside = (x >= low) & (x <= high)
    ax.fill_between(x[inside], density[inside], color="0.88", label=f"{level:.0%} interval")
    for name, colour, style in (("mode", "C0", ":"), ("median", "C1", "--"), ("mean", "C2", "-")):
        if np.isfinite(value := pick(getattr(result, name))):
            ax.axvline(value, color=colour, linestyle=style, label=f"{name} {value:.4g}")
    ax.set(xlabel=result.names[index], ylabel="posterior density", ylim=(0, None))
    ax.legend()
    return ax


def ellipse(mean: Data, cov: Data, *, level: float = 0.95, ax: Axes = None, **style: Any) -> Axes:
    """The contour that holds `level` of a two-dimensional Gaussian. `style` goes to `ax.plot`."""
    centre, matrix = as_array("mean", mean), as_covariance("cov", cov, 2)
    expect_shape("mean", centre, (2,))
    values, vectors = np.linalg.eigh(matrix if matrix.ndim == 2 else np.eye(2) * np.asarray(matrix))
    radii = np.sqrt(-2 * np.log1p(-as_probability("level", level)) * np.maximum(values, 0))
    angle = np.linspace(0, 2 * np.pi, 200)
    ax = axes_or_new(ax)
    ax.plot(
        *(np.asarray(centre)[:, None] + vectors * radii @ [np.cos(angle), np.sin(angle)]), **style
    )
    return ax


def loss(history: Any, *, label: str | None = None, ax: Axes = None) -> Axes:
    """A loss against the step: a sequence of values, or the result of EM or `kalman.tune`."""
    name = "loss"
    if isinstance(history, Tuned):
        single("history", history)
        ax = loss(history.history, label=label or "tuned on", ax=ax)
        if history.held_out_history is not None:
            loss(history.held_out_history, label="held out", ax=ax)
        ax.set(xlabel="epoch")
        return ax
    if hasattr(history, "history"):
        single("history", history)
        if history.history is None:
            raise ValueError(
                "history is an Estimate with no history; only the EM routines keep one."
            )
        history, name = -np.asarray(history.history)[: int(history.steps) + 1], "-log-likelihood"
    ax = axes_or_new(ax)
    ax.plot(np.asarray(history), label=label)
    ax.set(xlabel="step", ylabel=name)
    if label:
        ax.legend()
    return ax
