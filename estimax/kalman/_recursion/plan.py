"""The one place that chooses a filter's path. docs/architecture.md has the table, with reasons."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from estimax._checks.arrays import one_of
from estimax._jax.context import Target
from estimax._jax.lanes import in_lanes, with_fallback
from estimax._jax.platforms import by_target
from estimax._linalg.belief import Form
from estimax._types import Flag

# The rows times the states from which reusing a settled gain repays compiling the loops that do it.
_WORTH_SETTLING = {Target.HOST: 2**17, Target.CPU: 2**12, Target.BATCH: 2**8}
# About as many steps as NumPy takes in a quarter of the time that compiling them would.
_MOST_STEPS_BY_HAND = 300
_SPARE_STEPS = 8  # for gaps, in a head whose length is fixed
# Lanes are taken in groups whose matrices, of this many entries, stay near the first-level cache.
# A modest batch is then one group, whose residuals need no copying.
_CACHED_ENTRIES = 4608
_FEWEST_LANES, _MOST_LANES = 32, 512
_LARGEST_IN_LANES = 24  # past this size, library products beat working across lanes


class Method(enum.Enum):
    """What a caller asks for."""

    AUTO = enum.auto()
    COVARIANCE = enum.auto()
    SQRT = enum.auto()
    PARALLEL = enum.auto()
    SEARCH = enum.auto()  # the smallest program, for a likelihood within a fit
    FALLBACK = enum.auto()  # the smallest that is always accurate


def check_method(method: str) -> Method:
    return Method[one_of("method", method, ("auto", "covariance", "sqrt", "parallel")).upper()]


class Loop(enum.Enum):
    STEPWISE = enum.auto()
    SETTLING = enum.auto()  # see `settling.py`
    PARALLEL = enum.auto()  # see `parallel.py`


class Task(NamedTuple):
    """All that the choice depends on, of a model and its data."""

    states: int
    channels: int
    rows: int
    dtype: Any
    linear: bool = False  # it is a `System`
    constant: bool = False  # and its covariances see the same matrices at every step
    diffuse: bool = False  # and its start has unknowns
    needs_root: bool = False
    walks: bool = False  # it calls a user's functions, which are slow to compile

    @property
    def width(self) -> int:
        """The most lanes of a batch that a CPU should take at once."""
        size = self.states + self.channels
        fitting = min(max(_CACHED_ENTRIES // size**2, _FEWEST_LANES), _MOST_LANES)
        return 1 if size > _LARGEST_IN_LANES else fitting


class Plan(NamedTuple):
    form: Form
    loop: Loop = Loop.STEPWISE
    head: int = 0  # the most steps before a start's unknowns join the state; zero for never
    waits: bool = False  # whether the data say how long that head is
    whole: bool = False  # whether the host compiles the whole pass, and not one chunk of it
    sharp: bool = True  # whether a filtered variance far below the predicted one needs its digits


def _is_rooted(task: Task, method: Method) -> bool:
    """Whether covariances are not worth trying. With one state a square root costs nothing."""
    left_to_us = method in (Method.AUTO, Method.SEARCH) or not task.linear
    hopeless = task.dtype != np.float64 or (task.states == 1 and task.linear)
    return method in (Method.SQRT, Method.FALLBACK) or task.needs_root or (left_to_us and hopeless)


def plan(task: Task, method: Method, target: Target) -> Plan:
    """The path of one pass."""
    on_host, smooth = target is Target.HOST, target is Target.DERIVATIVE
    lean = method is Method.SEARCH or (method is Method.FALLBACK and not on_host)
    # The host would have to compile a second program if covariances failed.
    rooted = _is_rooted(task, method) or (on_host and (lean or task.walks))
    form = Form.COVARIANCE if not rooted else Form.BOTH if smooth else Form.ROOT
    if lean or not task.linear:
        return Plan(form, sharp=method is not Method.SEARCH)
    loop = Loop.STEPWISE
    if method is Method.PARALLEL and not smooth:
        loop = Loop.PARALLEL
    elif task.constant and task.rows * task.states >= _WORTH_SETTLING.get(target, np.inf):
        loop = Loop.SETTLING
    whole = on_host and loop is not Loop.STEPWISE
    if not task.diffuse:
        return Plan(form, loop, whole=whole)
    if loop is Loop.PARALLEL or target in _WORTH_SETTLING:
        by_hand = task.states + _MOST_STEPS_BY_HAND if on_host and not whole else task.rows
        return Plan(form, loop, min(by_hand, task.rows), True, whole)
    head = 2 * task.states + _SPARE_STEPS
    return Plan(form, loop, head * (head < task.rows and not rooted))


def planned(
    run: Callable[[Plan, Any], tuple[Flag, Any]], task: Task, method: Method, given: Any
) -> Any:
    """The result of `run(plan, given)`, which also says whether rounding has spoilt it. If so,
    square roots give it instead, with its derivatives. `run` closes over nothing traced."""
    by = lambda method, given: by_target(functools.partial(plan, task, method), run, given)
    if _is_rooted(task, method):
        return in_lanes(lambda given: by(method, given)[1], given, task.width)
    careful = lambda given: by(Method.FALLBACK, given)[1]
    return with_fallback(functools.partial(by, method), careful, given, task.width)
