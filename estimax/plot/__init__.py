"""Matplotlib views of results. Each function takes axes, or makes some, and returns them.

Matplotlib is an optional extra, imported on first use.
"""

from estimax.plot._estimates import against_bound, ellipse, loss, posterior
from estimax.plot._sensors import allan
from estimax.plot._tracking import components, innovations, states

__all__ = [
    "against_bound",
    "allan",
    "components",
    "ellipse",
    "innovations",
    "loss",
    "posterior",
    "states",
]
