"""The filter's step while it carries the unknowns δ of `start`, in a square-root information form.

Nothing here has a lane axis.
"""

from typing import Any, NamedTuple

from estimax._jax.derivatives import pin
from estimax._jax.loops import either
from estimax._jax.namespace import xp
from estimax._linalg.belief import Belief, narrow, rebuild
from estimax._linalg.conditioning import Gain, gaussian_terms, with_infinities
from estimax._linalg.factor import cholesky, solve_lower
from estimax._linalg.small import abs2, diagonal, gram, loop, mm, mv, norm, or_one, put, sandwich
from estimax._types import Flag, Mask, Matrix, Scalar, Vector
from estimax.kalman._recursion.start import Spread
from estimax.kalman._recursion.step import Record, Step, Update, predict, record, spread_of, update

# Once collinearity inflates no standard error by more than this, δ can join the state.
_MOST_INFLATION = 100.0


class Unknowns(NamedTuple):
    """What the data so far say of δ: with x = (δ, 1), they cost |factor x|² + xᵀ rest x.

    The reflections that keep `factor` triangular are not differentiated. So what they leave over
    is zero, but its derivatives are not; `rest` gathers those, in a pass that has any.
    """

    factor: Matrix
    rest: Matrix | None
    spread: Spread
    best: Vector
    cost: Scalar  # at the best δ, with the log-volume

    @classmethod
    def before_data(cls, rows: Matrix, differentiable: bool) -> "Unknowns":
        """`rows` is diagonal, with ones for a unit prior and zeros for none."""
        factor, flat = xp.pad(rows, ((0, 0), (0, 1))), xp.eye(len(rows), dtype=rows.dtype) - rows
        zero = xp.zeros((), rows.dtype)
        rest = xp.zeros_like(factor) if differentiable else None
        return cls(factor, rest, Spread(rows, flat, 0 * rows, zero), factor[:, -1], zero)

    @property
    def unresolved(self) -> Flag:
        return (self.spread.unseen != 0).any()

    @property
    def pending(self) -> Flag:
        """Whether δ must still be carried apart."""
        inflation = norm(self.factor[:, :-1]) * norm(self.spread.root, 1)
        return self.unresolved | (inflation > _MOST_INFLATION).any()

    def joined(self, belief: Belief) -> Belief:
        """A belief whose `diffuse` is its response to δ, with δ integrated out."""
        mean, cov, root, response = belief
        assert response is not None
        more = mm(response, self.spread.root)
        return rebuild(
            mean + mv(response, self.best),
            None if cov is None else cov + gram(more),
            None if root is None else xp.concatenate([root, more], 1),
            self.spread.infinite(response),
        )

    def moments(self, belief: Belief) -> Belief:
        """The same as a covariance alone, which spares a factorisation."""
        return self.joined(belief._replace(cov=belief.finite_cov, root=None))


def _absorb(known: Unknowns, rows: Matrix) -> tuple[Unknowns, Vector]:
    """Take in whitened rows by Householder's reflections. Also gives the residuals left over."""

    def reflect(j: Any, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        block = xp.concatenate([carry[0][j][None], carry[1]])
        column = xp.stop_gradient(block[:, j])
        length, first = norm(column), xp.arange(len(column)) == 0
        mirror = column / or_one(length) + xp.where(first, xp.where(column[0] < 0, -1, 1), 0)
        mirror = mirror * xp.sqrt(2 / abs2(mirror).sum())
        block = block - mirror[:, None] * mv(block.T, mirror)[None]
        left = pin(block[1:], xp.where(xp.arange(block.shape[1])[None] == j, 0, block[1:]))
        return put(carry[0], j, block[0]), left

    factor, left = loop(len(known.factor), reflect, (known.factor, rows))
    design, target, rest = factor[:, :-1], factor[:, -1], known.rest
    spread = Spread.of(design)
    root, pull = spread.root, mv(mm(design, spread.root).T, target)
    if rest is not None:
        rest = rest + mm(left[:, :-1].T, left)
        lower = cholesky(xp.eye(len(root), dtype=root.dtype) + sandwich(root.T, rest[:, :-1]))
        pull = solve_lower(lower, pull + mv(root.T, rest[:, -1]))
        root, more = solve_lower(lower, root.T).T, 2 * xp.log(diagonal(lower)).sum()
        spread = spread._replace(root=root, log_volume=spread.log_volume + more)
    best = -mv(root, pull)
    cost = abs2(mv(design, best) + target).sum() + spread.log_volume
    if rest is not None:
        cost = cost + (best * (mv(rest[:, :-1], best) + 2 * rest[:, -1])).sum()
    return Unknowns(factor, rest, spread, best, cost), left[:, -1]


def _whole_gain(
    known: Unknowns, proper: Update, effects: Matrix, sizes: Matrix, response: Matrix, seen: Mask
) -> tuple[Gain, Vector]:
    """The gain and surprises with δ integrated out. The proper part's surprises are independent
    measurements of δ, which is white along the columns of its root."""
    own, (root, unseen, *_) = proper.gain, known.spread
    flat = (unseen != 0).any(0).astype(root.dtype)
    finite, moved = xp.diag(1 - flat), mm(effects, unseen)
    moved = pin(moved, known.spread.infinite(effects, sizes))
    belief = Belief(0 * flat, None if known.rest is None else finite, finite, xp.diag(flat))
    regular, noise = own.precision > 0, xp.diag(own.variance)
    gain = narrow(belief, -mm(effects, root) - moved, noise, seen & regular, xp.sqrt(noise))[1]
    remix = gain.later + xp.eye(len(noise), dtype=noise.dtype)
    whole = gain._replace(
        later=gain.later + mm(remix, own.later),
        state=mm(remix, own.state) + mm(gain.state, mm(response, root + unseen).T),
        unmix=mm(gain.unmix, own.unmix),
        exact=own.exact,
    )
    return whole, mv(gain.unmix, xp.where(seen, proper.surprise + mv(effects, known.best), 0))


def step_with_unknowns(
    keep: tuple[str, ...], now: Step, belief: Belief, known: Unknowns
) -> tuple[Belief, Unknowns, Vector, Record]:
    """The next belief and unknowns, the terms of the log-likelihood, and the record."""
    A, proper, seen = belief.diffuse, belief._replace(diffuse=None), xp.isfinite(now.y)
    assert A is not None
    after = update(proper, now.y, now.observation(proper), strict=belief.root is not None)
    gain, visible = after.gain, mm(now.H, A)
    effects = -mm(gain.unmix, xp.where(seen[:, None], visible, 0))
    filtered = after.belief._replace(diffuse=(response := A + mm(gain.state.T, effects)))
    weight = xp.where(gain.precision > 0, xp.rsqrt(or_one(gain.variance)), 0)[:, None]
    later, left = _absorb(known, weight * xp.concatenate([effects, after.surprise[:, None]], 1))
    later = either(seen.any(), later, known)  # rounding alone must not change the rank
    change = xp.where(xp.arange(len(seen)) == 0, later.cost - known.cost, 0)
    counted = (gain.precision > 0).astype(left.dtype)
    terms = gaussian_terms(xp.log(gain.variance) + abs2(left) + change, counted, False)
    terms = xp.where(after.terms == -xp.inf, -xp.inf, terms)

    sizes, surprise = mm(xp.abs(now.H), xp.abs(A)), after.surprise
    if {"gain", "surprise", "white"} & set(keep):
        mixed = mm(xp.abs(gain.unmix), xp.where(seen[:, None], sizes, 0))
        gain, surprise = _whole_gain(known, after, effects, mixed, response, seen)
    found = record(
        known.moments(belief), Update(later.moments(filtered), gain, surprise, terms), keep
    )
    if "spread" in keep:
        spread = spread_of(proper, now) + gram(mm(visible, known.spread.root))
        infinite = known.spread.infinite(visible, sizes)
        found = found._replace(spread=with_infinities(spread, infinite))
    ahead = predict(after.belief, now.transition(after.belief))
    return ahead._replace(diffuse=mm(now.F, response)), later, terms, found
