"""A pickle names the module of every class in it. This table lets those modules move."""

import importlib
import sys
import types

MOVED = {
    "estimax._checks.arrays": ("estimax._checks.warning", "EstimationWarning"),
    "estimax.kalman._recursion.sequential": ("estimax.kalman._recursion.driver", "Tally"),
}
"""For a module that a release had: today's, and the names that have gone there from it."""


def install() -> None:
    """Make each name findable where `pickle` will look for it."""
    for former, (present, *names) in MOVED.items():
        module = sys.modules.setdefault(former, types.ModuleType(former))
        vars(module).update({x: getattr(importlib.import_module(present), x) for x in names})
