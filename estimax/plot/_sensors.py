"""Plots of a sensor's noise."""

import numpy as np

from estimax._checks.arrays import expect
from estimax.inertial import Allan
from estimax.plot._axes import Axes, axes_or_new, single


def allan(result: Allan, *, ax: Axes = None) -> Axes:
    """Each channel's Allan deviation with its errors, and the curve of its fitted densities."""
    expect("result", result, Allan, "the result of inertial.allan_deviation")
    single("result", result)
    ax, tau = axes_or_new(ax), np.asarray(result.tau)
    curves = (
        np.reshape(x, (len(tau), -1)).T for x in (result.deviation, result.std, result.fitted)
    )
    for i, (deviation, std, fitted) in enumerate(zip(*curves, strict=True)):
        label = f"channel {i}: white {np.ravel(result.white)[i]:.3g} √s"
        points = ax.errorbar(tau, deviation, std, fmt=".", elinewidth=0.8, label=label)
        ax.plot(tau, fitted, color=points.lines[0].get_color(), linewidth=1)
    ax.set(xscale="log", yscale="log", xlabel="averaging time τ, s", ylabel="Allan deviation")
    ax.legend()
    return ax
