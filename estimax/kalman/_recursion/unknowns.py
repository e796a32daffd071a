"""The filter while it carries the unknowns δ of `start`, in a square-root information form."""

import functools
from typing import Any, NamedTuple, Self

from estimax._jax.derivatives import pin
from estimax._jax.loops import either
from estimax._jax.namespace import xp
from estimax._linalg.belief import Belief, rebuild
from estimax._linalg.conditioning import Gain, gaussian_terms, with_infinities
from estimax._linalg.factor import cholesky, solve_lower
from estimax._linalg.small import abs2, diagonal, gram, loop, mm, mv, norm, or_one, put, sandwich
from estimax._linalg.update import Update, narrow
from estimax._types import Flag, Mask, Matrix, Scalar, Vector
from estimax.kalman._recursion.driver import Outcome, Record
from estimax.kalman._recursion.start import Spread
from estimax.kalman._recursion.step import Step, offered, spread_of, whitened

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


State = tuple[Any, Unknowns]
"""The first is a `Belief`, whose `diffuse` is its response to δ."""


class WithUnknowns(NamedTuple):
    """The `Filter` of a linear Gaussian model with a diffuse start."""

    proper: Any  # that of the proper part
    directions: Matrix
    prior: Matrix  # these two are as in `Unknowns.before_data`
    differentiable: bool

    def initial(self) -> State:
        belief = self.proper.initial()._replace(diffuse=self.directions)
        return belief, Unknowns.before_data(self.prior, self.differentiable)

    def at(self, fields: Step) -> Self:
        return self._replace(proper=self.proper.at(fields))

    def update(self, state: State, y: Vector) -> Outcome:
        (belief, known), seen = state, xp.isfinite(y)
        found, A = self.proper.update(belief._replace(diffuse=None), y), belief.diffuse
        after, gain = found.details, found.details.gain
        effects = -mm(gain.unmix, xp.where(seen[:, None], mm(self.proper.now.H, A), 0))
        weight = xp.where(gain.precision > 0, xp.rsqrt(or_one(gain.variance)), 0)[:, None]
        later, left = _absorb(known, weight * xp.concatenate([effects, after.surprise[:, None]], 1))
        later = either(seen.any(), later, known)  # rounding alone must not change the rank
        change = xp.where(xp.arange(len(seen)) == 0, later.cost - known.cost, 0)
        counted = (gain.precision > 0).astype(left.dtype)
        terms = gaussian_terms(xp.log(gain.variance) + abs2(left) + change, counted, False)
        return found._replace(
            state=(after.belief._replace(diffuse=A + mm(gain.state.T, effects)), later),
            details=(after, effects, seen),
            terms=xp.where(after.terms == -xp.inf, -xp.inf, terms),
        )

    def predict(self, state: State) -> Outcome:
        ahead = self.proper.predict(state[0]._replace(diffuse=None)).state
        return Outcome((ahead._replace(diffuse=mm(self.proper.now.F, state[0].diffuse)), state[1]))

    def report(self, before: State, updated: Outcome, moved: Outcome) -> Record:
        (belief, known), (filtered, later), now = before, updated.state, self.proper.now
        (after, effects, seen), sizes = updated.details, mm(xp.abs(now.H), xp.abs(belief.diffuse))

        @functools.cache
        def whole() -> tuple[Gain, Vector]:
            mixed = mm(xp.abs(after.gain.unmix), xp.where(seen[:, None], sizes, 0))
            return _whole_gain(known, after, effects, mixed, filtered.diffuse, seen)

        def spread() -> Matrix:
            visible = mm(now.H, belief.diffuse)
            finite = spread_of(belief, now) + gram(mm(visible, known.spread.root))
            return with_infinities(finite, known.spread.infinite(visible, sizes))

        after = after._replace(belief=later.moments(filtered), terms=updated.terms)
        return offered(now, known.moments(belief), after)._replace(
            gain=lambda: whole()[0],
            surprise=lambda: whole()[1],
            white=lambda: whitened(*whole()),
            spread=spread,
        )
