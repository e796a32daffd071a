"""Climb a noisy likelihood by the method of Berndt, Hall, Hall and Hausman (1974), whose curvature
is the outer product of the steps' scores."""

from typing import NamedTuple

from estimax._checks.arrays import all_finite
from estimax._jax import loops
from estimax._jax.namespace import xp
from estimax._linalg.information import Information, Inverse
from estimax._linalg.small import abs2, diagonal, mm, mv
from estimax._types import Flag, Integer, Matrix, Vector
from estimax.fit._line_search import line_search
from estimax.particle._runs import Noisy

_RUNS = 4  # for each step
_NEAR = 1.0  # the gain in log-likelihood, beyond what noise feigns, that is worth another step


class Climb(NamedTuple):
    u: Vector
    guide: Inverse  # of that curvature, before the last step
    steps: Integer
    going: Flag


def _guide(objective: Noisy, u: Vector, score: Vector, outer: Matrix) -> Inverse:
    """Near a limit the scores vanish, and the chart's bending is all the curvature there is."""
    gap = u - objective.layout.fold(u)
    bending = xp.abs(score / xp.where(gap == 0, xp.inf, gap))
    matrix = outer + xp.diag(xp.where(bending > diagonal(outer), bending, 0))
    return Information(xp.where(all_finite(matrix), matrix, 0), factored=False).invert()


def climb(objective: Noisy, u: Vector, max_steps: int) -> Climb:
    """To within a standard error or two, or until noise hides any further gain."""

    def step(now: Climb) -> Climb:
        found = objective.runs(xp.tile(now.u, (_RUNS, 1)), now.steps, scored=True)
        guide = _guide(objective, now.u, found.score.mean(0), found.outer.mean(0))
        pulls = mm(found.score, guide.root)
        move, fall = mv(guide.root, pulls.mean(0)), abs2(pulls.mean(0)).sum()
        gain = (fall - pulls.var(0, ddof=1).sum() / _RUNS) / 2
        value, slack = -found.log_likelihood.mean(), found.log_likelihood.std(ddof=1)
        value_at = lambda t: -objective.runs((now.u + t * move)[None], now.steps)[0][0]
        line = line_search(value_at, value, fall, slack, finite := all_finite(value, move))
        after = xp.where(finite, now.u + line.best * move, now.u)
        going = finite & (line.best > 0) & ((gain > _NEAR) | (value - line.lowest > _NEAR + slack))
        return Climb(after, guide, now.steps + 1, going & (now.steps + 1 < max_steps))

    nothing = _guide(objective, u, xp.zeros_like(u), xp.diag(xp.zeros_like(u)))
    start = Climb(u, nothing, xp.int32(0), xp.array(True))
    return loops.while_loop(lambda now: now.going, step, start)
