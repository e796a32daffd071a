"""The Gaussian update (Kalman, 1960), behind every filter, RLS and sequential LMMSE.

For a belief x ~ N(m, P) and a measurement y = H x + v, with v ~ N(0, R):

    S  = H P Hᴴ + R = U⁻¹ D U⁻ᴴ     with U unit lower triangular and D diagonal
    W  = D⁻¹ U H P                   so that the Kalman gain is Wᴴ U
    e  = U (y - H m)                 the surprises: independent, with variances D
    m⁺ = m + Wᴴ e
    P⁺ = P - Wᴴ D W

U comes from eliminating one channel at a time. One that is missing, or known without error, gets
zero in D⁻¹, so gaps and singular covariances need no special case. `conditioning.py` runs the same
elimination on a square root of P, and on a P that is partly infinite.
"""

from typing import Any, NamedTuple

import jax

from estimax._jax.derivatives import pin
from estimax._jax.namespace import xp
from estimax._jax.platforms import computed_once
from estimax._jax.rules import with_rule
from estimax._linalg import conditioning
from estimax._linalg.belief import Belief, rebuild, root_of
from estimax._linalg.conditioning import Gain
from estimax._linalg.small import (
    adjoint,
    below,
    conj,
    diagonal,
    eps,
    eye,
    gram,
    hm,
    loop,
    mh,
    mm,
    mv,
    plus,
    positions,
    sandwich,
    symmetric,
)
from estimax._types import Mask, Matrix, Vector


class Observation(NamedTuple):
    """y ≈ offset + mean + H (x - belief.mean) + v, with v ~ N(0, R)."""

    mean: Vector
    H: Matrix
    R: Matrix
    offset: Vector | None = None  # apart from `mean`, so that a large one costs it no digits
    R_root: Matrix | None = None  # if it is at hand
    valid: Any = True  # if not, R stands in for something that was no covariance
    scales: Vector | None = None  # the sensor's own share of R, if an approximation has added to it

    @property
    def predicted(self) -> Vector:
        return plus(self.mean, self.offset)

    @property
    def student_scales(self) -> Vector:
        """The variances that `dof` gives heavy tails to."""
        return diagonal(self.R) if self.scales is None else self.scales


class Update(NamedTuple):
    """The outcome of an observation."""

    belief: Belief  # its root is wide
    gain: Gain
    surprise: Vector
    terms: Vector  # the log-density of each channel, given the earlier ones


def update(
    belief: Belief, y: Vector, seen: Observation, gain: Any = None, noisy: bool = False
) -> Update:
    """Condition on y, in which NaN is missing. A known `gain` moves the mean alone.

    Data that contradict a variance of zero have density zero, but only a square root is accurate
    enough to tell. There is no such variance if R is known to be `noisy`.
    """
    observed, strict = xp.isfinite(y), belief.root is not None and not noisy
    innovation = (y if seen.offset is None else y - seen.offset) - seen.mean
    if gain is None:
        after, gain, surprise = _step(
            _Given(belief, seen.H, seen.R, seen.R_root, observed, innovation, noisy)
        )
    else:
        after, surprise = _corrected(belief, gain, innovation, observed)
    terms = conditioning.log_density(gain, surprise, observed)
    if strict:
        size = xp.where(observed, xp.abs(y) + mv(xp.abs(seen.H), xp.abs(belief.mean)), 0)
        terms = xp.where(conditioning.contradicted(gain, surprise, size), -xp.inf, terms)
    return Update(after, gain, surprise, terms)


def condition(P: Matrix, H: Matrix, R: Matrix, observed: Mask) -> tuple[Matrix, Gain]:
    """P⁺ and the gain. Gaussian elimination turns the rows [S | I] into [D U⁻ᴴ | U]."""
    m, HP = len(H), mm(H, P)
    S = mh(HP, H) + R
    # A pivot that is lost in the rounding of its variance is taken for zero. NaN is not.
    floor = xp.where(observed, 8 * eps(S) * diagonal(S), xp.inf)

    def eliminate(j: Any, rows: Matrix) -> Matrix:
        row = rows[j]
        used = (positions(floor) > j) & (row[j].real > floor[j])
        return rows - xp.where(used, conj(row[:m]) / row[j].real, 0)[:, None] * row[None]

    rows = loop(m - 1, eliminate, xp.concatenate([S, eye(m, S)], 1), hot=True)
    rows = computed_once(rows) if m > 1 else rows
    upper, U = rows[:, :m], rows[:, m:]
    regular = observed & ~((pivots := diagonal(upper)) <= floor)
    D = xp.where(regular, pivots, 1)
    precision = xp.where(regular, 1 / D, 0)
    W = mm(precision[:, None] * U, HP)
    later = xp.where(below(m, S).swapaxes(0, 1), precision[:, None] * conj(upper), 0)
    gain = Gain(later, conj(W), U, D, precision, xp.zeros_like(observed), observed & ~regular)
    return P - hm(W, D[:, None] * W), gain


def _corrected(belief: Belief, gain: Gain, innovation: Any, observed: Mask) -> tuple[Belief, Any]:
    """With m⁺, and e; unless there is no innovation."""
    if innovation is None:
        return belief, None
    e = mv(gain.unmix, xp.where(observed, innovation, 0))
    return belief._replace(mean=belief.mean + hm(conj(gain.state), e)), e


class _Given(NamedTuple):
    belief: Belief
    H: Matrix
    R: Matrix
    R_root: Any
    observed: Mask
    innovation: Any  # y - H m
    noisy: bool = False


def _value(given: _Given) -> tuple[Belief, Gain, Any]:
    """In whichever forms the belief has. With both, the root gives the values."""
    (mean, cov, root, diffuse), H, R, R_root, observed, innovation, noisy = given
    gain: Any = None
    if root is not None:
        parts: Any = root, diffuse, H, root_of(R, R_root)
        parts = parts if cov is None else xp.stop_gradient(parts)
        root, diffuse, gain = conditioning.condition_root(*parts, observed, noisy)  # type: ignore[call-arg]
    if cov is not None and diffuse is not None:
        parts = cov, given.belief.diffuse, H, R, observed, gain
        cov, diffuse, gain = conditioning.condition_diffuse(*parts)
        cov = cov if root is None else pin(cov, gram(root))
    elif cov is not None:
        cov, gain = condition(cov, H, R, observed) if root is None else (gram(root), gain)
    after, e = _corrected(Belief(mean, cov, root, diffuse), gain, innovation, observed)
    return after, gain, e


def _slopes(P: Matrix, H: Matrix, found: Matrix, later: Matrix, d: _Given) -> Any:
    """The derivative of the update, from the columns [W | U | D⁻¹ | e] that it found.

    With U dS Uᴴ = L + dD + Lᴴ, and L strictly lower triangular:

        dU  = -L D⁻¹ U
        dW  = D⁻¹ G,  where G = U d(H P) - (L + dD) W
        dP⁺ = dP - Wᴴ G - Gᴴ W - Wᴴ dD W

    It needs no pivot of its own, so it holds at singular covariances, and for a gain by root.
    """
    (m, n), (dm, dP, *_) = H.shape[:2], d.belief
    W, U, precision, e = found[:, :n], found[:, n : n + m], found[:, n + m].real, found[:, -1]
    dP = xp.zeros(P.shape, P.dtype) if dP is None else dP
    dHP = mm(H, dP)
    dS = plus(mh(dHP, H), d.R)
    if d.H is not None:
        turned = mm(d.H, P)
        dHP, dS = dHP + turned, dS + 2 * mh(turned, H)
    dS = sandwich(U, symmetric(dS))
    L, dD = xp.where(below(m, dS), dS, 0), xp.where(precision > 0, diagonal(dS), 0)
    half = dD[:, None] * W * 0.5
    midway = mm(U, dHP) - mm(L, W) - half
    dW, moved, L = precision[:, None] * (midway - half), hm(W, midway), L * precision[None]
    dlater = (L + hm(conj(later), L)).swapaxes(0, 1)
    gain = Gain(dlater, conj(dW), -mm(L, U), dD, -precision * (precision * dD), None, None)  # type: ignore[arg-type]
    de = None
    if found.shape[1] > n + m + 1:
        de = plus(-mv(L, e), None if d.innovation is None else mv(U, d.innovation))
        dm = plus(hm(dW, e) + hm(W, de), dm)
    return Belief(dm, dP - moved - adjoint(moved), None, None), gain, de


def _derivative(given: _Given, d: _Given) -> tuple[Any, Any]:
    _, gain, e = result = _step(given)
    columns = [gain.precision[:, None], *([] if e is None else [e[:, None]])]
    found = xp.concatenate(
        [conj(gain.state), gain.unmix, *(x.astype(gain.state.dtype) for x in columns)], 1
    )
    # Each array that reverse mode stores costs a loop three kernels, so it gets just this one.
    slopes = jax.checkpoint(_slopes, prevent_cse=False)
    return result, slopes(given.belief.cov, given.H, found, gain.later, d)


def _step(given: _Given) -> tuple[Belief, Gain, Any]:
    """The new belief, the gain and e."""
    ruled = given.belief.cov is not None and given.belief.diffuse is None
    return with_rule(_value, _derivative, given) if ruled else _value(given)


def narrow(
    belief: Belief, H: Matrix, R: Matrix, observed: Mask, R_root: Matrix | None = None
) -> tuple[Belief, Gain]:
    """The half of the update that needs no data. It leaves the root wide."""
    return _step(_Given(belief, H, R, R_root, observed, None))[:2]


def observe(
    belief: Belief, H: Matrix, R: Matrix, innovation: Vector, observed: Mask
) -> tuple[Belief, Gain, Vector]:
    """The update from an innovation. Gives the new belief, the gain and the surprises."""
    belief, gain, e = _step(_Given(belief, H, R, None, observed, innovation))
    return rebuild(*belief), gain, e
