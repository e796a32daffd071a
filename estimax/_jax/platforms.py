"""The CPU's path and the accelerators'. Which one runs is decided when a program is lowered.

A CPU takes a batch in groups, and lets the data say how long its loops are. On a GPU the first
would leave the device idle, and the second wait for the host at every step.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from estimax._jax.context import Target, changed, now
from estimax._jax.derivatives import sparse_jvp
from estimax._jax.rules import with_rule

_Result = TypeVar("_Result")

LOOPS_ARE_KERNELS = jax.__version_info__ >= (0, 12)
"""Whether XLA's CPU back end compiles a loop of any size as one kernel. Before, it dispatches each
operation of the body, and only a batch can hide that cost."""


def accelerated() -> contextlib.AbstractContextManager[None]:
    """Take the accelerators' path, whatever the platform."""
    return changed(accelerated=True)


def by_platform(on_cpu: Callable[[], _Result], elsewhere: Callable[[], _Result]) -> _Result:
    """Two ways to one result. A program traces both, so they should share their parts."""
    if now().host:
        return on_cpu()
    if now().accelerated:
        return elsewhere()
    return lax.platform_dependent(cpu=on_cpu, default=elsewhere)


def by_target(
    choose: Callable[[Target], Any], run: Callable[[Any, Any], Any], argument: Any
) -> Any:
    """Within `in_lanes`, `run(choose(target), argument)`. A choice is traced when it is needed."""
    if now().host:
        return run(choose(Target.HOST), argument)
    usual, way = choose(Target.CPU), lambda target: functools.partial(run, choose(target))
    if all(choose(target) == usual for target in Target if target is not Target.HOST):
        return run(usual, argument)
    elsewhere = lambda target: None if choose(target) == usual else way(target)
    rule = functools.partial(sparse_jvp, way(Target.DERIVATIVE))
    return with_rule(way(Target.CPU), rule, argument, elsewhere)


def computed_once(tree: _Result) -> _Result:
    """The same values. On a CPU, XLA would work them out again for each term of a sum."""
    return tree if now().host or now().accelerated else lax.optimization_barrier(tree)
