"""The square-root smoother. It is never differentiated.

Write each predicted state as mean + S z, with z white. Carrying z through the filter's step as
extra states expresses it in terms of the next step's z, by a map that never expands. Going back
along those maps adds squares and inverts nothing, so wide priors, long gaps and singular
covariances all stay accurate. It is the fixed-point smoother's device (Anderson and Moore, Optimal
Filtering, 1979, chapter 7), applied at every step.
"""

from typing import Any, NamedTuple

from jax import Array

from estimax._jax import scans
from estimax._jax.namespace import xp
from estimax._linalg.belief import Belief, Form
from estimax._linalg.factor import triangularize
from estimax._linalg.small import adjoint, eye, gram, mm
from estimax._linalg.update import update
from estimax._types import Matrices, Matrix, Scalar
from estimax.kalman._recursion.step import Step
from estimax.kalman._recursion.system import System


class Moments(NamedTuple):
    """A smoother's output. Row t of `lag` is Cov(x[t+1], x[t]); its last row is not used."""

    mean: Array
    cov: Matrices
    lag: Matrices


class Smoothing(NamedTuple):
    """Of the proper part of a system. Means and surprises have an axis of columns: their values,
    then their responses to any unknowns of the start."""

    log_likelihood: Scalar
    moments: Moments
    surprises: Any = None  # if there are unknowns, and likewise
    precision: Any = None


class _Link(NamedTuple):
    """x = mean + root z, and z = shift + carried (next z) + fresh noise."""

    mean: Matrix
    root: Matrix
    shift: Matrix
    carried: Matrix
    fresh: Matrix


class _Later(NamedTuple):
    """The next step's z given all the data: centre + spread noise."""

    centre: Matrix
    spread: Matrix
    root: Matrix  # of the next state, in terms of the same noise


def _beside(*blocks: Matrix | None) -> Matrix:
    return xp.concatenate([x for x in blocks if x is not None], 1)


def _forth(constant: Step, belief: Belief, row: Step) -> tuple[Belief, tuple[Any, ...]]:
    mean, _, root, response = belief
    now, n, blank = constant.joined(row), len(mean), xp.zeros_like(root)
    both = xp.concatenate([mean, 0 * mean]), None, xp.concatenate([root, eye(n, root)]), None
    seen = now.observation(belief)._replace(H=_beside(now.H, 0 * now.H))
    (centre, _, after, _), gain, surprise, terms = update(Belief(*both), now.y, seen)
    rows = _beside(mm(now.F, after[:n]), now.Q_root), _beside(after[n:], blank)
    lower = triangularize(xp.concatenate(rows))
    means, shift = _beside(mean[:, None], response), centre[n:, None]
    more: Any = None, None
    if response is not None:
        effects = -mm(gain.unmix, xp.where(xp.isfinite(now.y)[:, None], mm(now.H, response), 0))
        moved = mm(adjoint(gain.state), effects)
        response, shift = mm(now.F, response + moved[:n]), _beside(shift, moved[n:])
        more = _beside(surprise[:, None], effects), gain.precision
    ahead = now.transition(belief._replace(mean=centre[:n])).mean
    link = _Link(means, root, shift, lower[n:, :n], lower[n:, n:])
    return Belief(ahead, None, lower[:n, :n], response), (link, terms, *more)


def _back(_: None, later: _Later, link: _Link) -> tuple[_Later, Moments]:
    centre, carried = link.shift + mm(link.carried, later.centre), mm(link.carried, later.spread)
    spread = triangularize(_beside(carried, link.fresh))
    root, lag = mm(link.root, spread), mm(later.root, adjoint(mm(link.root, carried)))
    return _Later(centre, spread, root), Moments(link.mean + mm(link.root, centre), gram(root), lag)


def smooth_by_root(system: System) -> Smoothing:
    system, first = system.start(Form.ROOT)
    options: dict[str, Any] = {"length": system.length, "backward": scans.Reverse.REFUSE}
    links, terms, *more = scans.scan(_forth, system.constant, first, system.varying, **options)[1]
    last = _Later(xp.zeros_like(links.shift[0]), eye(len(first.root), first.root), 0 * first.root)
    moments = scans.scan(_back, None, last, links, reverse=True, **options)[1]
    return Smoothing(terms.sum((0, 1)), moments, *more)
