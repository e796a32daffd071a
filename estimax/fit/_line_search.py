"""The length of a step: backtracking to Armijo's condition (Nocedal and Wright, section 3.1)."""

from collections.abc import Callable
from typing import NamedTuple

from estimax._jax import loops
from estimax._jax.namespace import xp
from estimax._types import Flag, Integer, Scalar

_SUFFICIENT = 0.1  # the share of the predicted fall that a step must achieve (Armijo)
_STEEP = 0.6  # a quadratic's full step achieves a half, so a larger share invites a longer one
_GENTLE_TRIES = 4  # halvings, after which a step shrinks by eighths
_MOST_TRIES = 40  # enough to span the range of float32


class _Line(NamedTuple):
    """The state of a line search."""

    length: Scalar  # to try next
    best: Scalar  # the length that gave `lowest`; zero until one is accepted
    lowest: Scalar
    tries: Integer
    going: Flag


def line_search(
    value_at: Callable[[Scalar], Scalar], value: Scalar, fall: Scalar, slack: Scalar, wanted: Flag
) -> _Line:
    """Halve the step until it lowers the objective, or double it while that keeps paying.

    `fall` is the slope's prediction for a full step, and `slack` the objective's rounding error.
    """

    def attempt(line: _Line) -> _Line:
        length, trial = line.length, value_at(line.length)
        enough = trial <= value - _SUFFICIENT * length * fall + slack
        better = xp.isfinite(trial) & xp.where(line.best > 0, trial < line.lowest, enough)
        steep = (value - trial > _STEEP * fall) & (fall > 0.5)
        grow = better & (length >= 1) & ((length > 1) | steep)
        shrink = ~better & (line.best == 0)
        return _Line(
            xp.where(grow, 2 * length, length / xp.where(line.tries < _GENTLE_TRIES, 2, 8)),
            xp.where(better, length, line.best),
            xp.where(better, trial, line.lowest),
            line.tries + 1,
            (grow | shrink) & (line.tries < _MOST_TRIES),
        )

    start = _Line(xp.ones_like(value), xp.zeros_like(value), value, xp.int32(0), wanted)
    return loops.while_loop(lambda line: line.going, attempt, start)
