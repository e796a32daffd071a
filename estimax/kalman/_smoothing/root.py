"""The square-root smoother. It works across lanes and is never differentiated.

Write each predicted state as mean + S z + A δ, with z white and δ flat. Carrying (z, δ) through
the filter's step as extra states expresses them in terms of the next step's (z, δ), by a map
that never expands. Going back along those maps adds squares and inverts nothing, so wide priors,
long gaps and singular covariances all stay accurate. It is the fixed-point smoother's device
(Anderson and Moore, Optimal Filtering, 1979, chapter 7), applied at every step.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from estimax._jax import loops
from estimax._jax.namespace import is_host, xp
from estimax._jax.padding import rows_of
from estimax._linalg import conditioning
from estimax._linalg.belief import Belief
from estimax._linalg.factor import triangularize
from estimax._linalg.small import adjoint, eye, gram, mm, mv
from estimax._types import Matrices, Matrix, Scalar, Vector, Vectors
from estimax.kalman._recursion.sequential import resolve_diffuse
from estimax.kalman._recursion.step import Step, update
from estimax.kalman._recursion.system import System


class Moments(NamedTuple):
    """A smoother's output. Row t of `lag` is Cov(x[t+1], x[t]); its last row is not used."""

    mean: Vectors
    cov: Matrices
    lag: Matrices


Smoothing = tuple[Scalar, Moments]
"""The log-likelihood, and the moments."""


class _Link(NamedTuple):
    """x = mean + basis (z, δ), and (z, δ) = shift + carried (next z, δ) + fresh noise."""

    mean: Vector
    basis: Matrix
    shift: Vector
    carried: Matrix
    fresh: Matrix


class _Later(NamedTuple):
    """The next step's (z, δ) given all the data: centre + spread noise + flat unknowns."""

    centre: Vector
    spread: Matrix
    flat: Matrix | None
    root: Matrix  # of the next state, in terms of the same noise


def _zeros(like: Matrix, *shape: int) -> Array:
    return xp.zeros((*shape, *like.shape[2:]), like.dtype)


def _beside(*blocks: Matrix | None) -> Matrix:
    return xp.concatenate([x for x in blocks if x is not None], 1)


def _forth(constant: Step, belief: Belief, row: Step) -> tuple[Belief, tuple[_Link, Vector]]:
    mean, _, root, diffuse = belief
    assert root is not None
    now, n, k = constant.joined(row, mean.shape[1:]), len(mean), _unknowns(belief)
    identity = eye(n + k, root)
    extended = Belief(
        xp.concatenate([mean, _zeros(root, n + k)]),
        None,
        xp.concatenate([root, identity[:, :n]]),
        None if diffuse is None else xp.concatenate([diffuse, identity[:, n:]]),
    )
    seen = now.observation(belief)._replace(H=_beside(now.H, _zeros(root, len(now.H), n + k)))
    (centre, _, after, left), *_, terms = update(extended, now.y, seen, strict=True)
    rows = _beside(mm(now.F, after[:n]), now.Q_root), _beside(after[n:], _zeros(root, n + k, n))
    lower = triangularize(xp.concatenate(rows))
    carried = _beside(lower[n:, :n], None if left is None else left[n:])
    ahead = Belief(
        now.transition(belief._replace(mean=centre[:n])).mean,
        None,
        lower[:n, :n],
        None if left is None else conditioning.map_diffuse(now.F, left[:n]),
    )
    return ahead, (_Link(mean, _beside(root, diffuse), centre[n:], carried, lower[n:, n:]), terms)


def _back(_: None, later: _Later, link: _Link) -> tuple[_Later, Moments]:
    n, basis, flat = len(link.mean), link.basis, later.flat
    centre, carried = link.shift + mv(link.carried, later.centre), mm(link.carried, later.spread)
    spread = triangularize(_beside(carried, link.fresh))
    root = mm(basis, spread)
    cov = gram(root)
    if flat is not None:
        flat = conditioning.map_diffuse(link.carried[n:, n:], flat)
        cov = conditioning.with_infinities(cov, conditioning.map_diffuse(basis[:, n:], flat))
    lag = mm(later.root, adjoint(mm(basis, carried)))
    return _Later(centre, spread, flat, root), Moments(link.mean + mv(basis, centre), cov, lag)


def _unknowns(belief: Belief) -> int:
    return 0 if belief.diffuse is None else belief.diffuse.shape[1]


def _with_unknowns(later: _Later, k: int) -> _Later:
    """With k unknowns that the later data say nothing about."""
    if not k:
        return later
    centre, spread, _, root = later
    n = len(centre)
    spread = xp.concatenate([_beside(spread, _zeros(root, n, k)), _zeros(root, k, n + k)])
    centre = xp.concatenate([centre, _zeros(root, k)])
    return _Later(centre, spread, eye(k, root), _beside(root, _zeros(root, n, k)))


def _smooth(system: System, belief: Belief, brief: int) -> tuple[_Later, Smoothing]:
    """Smooth from this belief on. NumPy takes the first `brief` rows, which are diffuse."""
    style = "brief" if brief else "plain"
    rows = rows_of(system.varying, 0, brief) if brief else system.varying
    options: dict[str, Any] = {"length": system.stop, "style": style}
    ahead, (links, terms) = loops.scan(_forth, system.constant, belief, rows, **options)
    n, like, total, rest = len(belief.mean), belief.root, terms.sum((0, 1)), None
    later = _Later(_zeros(like, n), eye(n, like), None, _zeros(like, n, n))
    if 0 < brief < system.rows:
        system = system.replace(varying=rows_of(system.varying, brief, system.rows))
        later, (more, rest) = _smooth(system, ahead._replace(diffuse=None), 0)
        total = total + more
    later = _with_unknowns(later, _unknowns(belief))
    later, moments = loops.scan(_back, None, later, links, reverse=True, **options)
    if rest is not None:
        moments = jax.tree.map(lambda *parts: xp.concatenate(parts), moments, rest)
    return later, (total, moments)


def smooth_by_root(system: System) -> Smoothing:
    system, first = system.start("sqrt")
    brief = 0
    if is_host():
        head = resolve_diffuse(system, first, ())
        brief = int(head.t) if head.tally.belief.diffuse is None or head.t == system.rows else 0
    return _smooth(system, first, brief)[1]
