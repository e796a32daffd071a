"""The O(p²) step, and the measures by which it is known when to stop trusting it.

The step is Potter's square-root update (Potter and Stern, 1963), with a negative sign for a row
that leaves a window. While something is unknown, a row that sees it eliminates one direction.
"""

from typing import Any, NamedTuple

from jax import Array

from estimax._jax.loops import cond, when
from estimax._jax.namespace import xp
from estimax._linalg.conditioning import map_diffuse, with_infinities
from estimax._linalg.small import (
    abs2,
    compensated,
    eps,
    gram,
    loop,
    matmul,
    mm,
    or_one,
    outer,
    positions,
)
from estimax._types import Flag, Mask, Matrix, Scalar, Vector

MOST_ERROR = 0.005
"""The relative error that rounding may give the root. A variance's is twice that."""

_MARGIN = 4.0  # a step sees a direction only this far above a batch fit's threshold
_CANCELLED = 32  # roundings of its terms, within which an entry of a null vector is zero
_ASTRAY = 1000  # roundings by which a variance that is kept up may differ from the root's
_SHORT_SUM = 32  # terms; XLA makes three kernels of a longer one, but one of a product
_PATIENCE = 1024  # steps for which to go without a batch fit while something is unknown


class Frame(NamedTuple):
    """What every step is given. The recursion's coordinates are z, and θ - offset ∝ basis z."""

    basis: Array  # a matrix, or its diagonal
    factor: Scalar | None  # λ
    level: Scalar  # columns that differ by less than this share of their size are the same
    history: str | None  # of the covariance: None, "finite" part alone, or "total"
    kept_as: str  # the type in which that is stored

    def mapped(self, columns: Matrix) -> Matrix:
        return self.basis[:, None] * columns if self.basis.ndim == 1 else mm(self.basis, columns)

    def cov(self, root: Matrix) -> Matrix:
        return gram(self.mapped(root))

    def unknown(self, null: Matrix) -> Matrix:
        """The directions of θ that have infinite variance."""
        return self.mapped(null) if self.basis.ndim == 1 else map_diffuse(self.basis, null)


class Row(NamedTuple):
    """One time step's m rows of [H y], with unit noise, and those that leave a window."""

    entering: Matrix
    leaving: Matrix | None
    active: Flag | None  # a step that is not active changes nothing


class Track(NamedTuple):
    """N(mean, root rootᴴ), with nothing known along `null`. No column is used by both."""

    mean: Vector
    lost: Vector | None  # in float32, what rounding has taken from the mean
    root: Matrix
    null: Matrix | None
    energy: Vector  # of each column of H; in a silence it keeps its last value
    wear: Vector  # the sum of each variance over the steps since the last batch fit
    peak: Vector  # the greatest |mean|² since then
    extremes: Matrix | None  # in a window: the greatest energy, and the greatest 1 / variance
    cov: Matrix | None = None  # of θ, if it is kept up step by step
    tally: Matrix | None = None  # likewise the variances of z, and the sum that has rounded them

    @property
    def variances(self) -> Vector:
        return abs2(self.root).sum(1) if self.tally is None else self.tally[0]

    def tallied(self) -> "Track":
        """With a fresh tally."""
        return self._replace(tally=xp.stack([abs2(self.root).sum(1), 0 * self.energy]))


class Wear(NamedTuple):
    """Sums over the parameters, weighted by their energies, so that they have no units."""

    inflation: Scalar  # of the variances: about the squared condition number
    total: Scalar  # of `wear`: the root's squared error, in roundings
    size: Scalar  # of |mean|²
    peak: Scalar
    growth: Scalar  # how far leaving rows have magnified the errors
    surprise: Scalar  # the squared innovation, over its variance


class Output(NamedTuple):
    mean: Vector
    wear: Vector  # a `Wear`, as one array
    identified: Flag | None  # None if nothing was unknown
    cov: Matrix | None


def _dot(a: Array, x: Vector) -> Array:
    return matmul(a, x) if len(x) > _SHORT_SUM else (a * x[(None,) * (a.ndim - 1)]).sum(-1)


def _potter(
    frame: Frame, track: Track, row: Vector, sign: int, stretch: Any = 1
) -> tuple[Track, Scalar, Scalar]:
    """Also gives the innovation's variance, and its square over that.

    Forgetting comes as a `stretch` of the root, which spares it a pass of its own over the matrix.
    """
    h, root = row[:-1], track.root
    seen, error = matmul(h, root), row[-1] - _dot(h, track.mean)
    variance = 1 + sign * (_dot(seen, seen.conj()) * stretch**2).real
    reach, typed = matmul(root, seen.conj()) * stretch**2, lambda x: xp.asarray(x, root.dtype)
    shrink = reach * (stretch * typed(sign / (variance + xp.sqrt(variance))))
    mean, lost = compensated(track.mean, track.lost, reach * (error * typed(sign / variance)))
    track = track._replace(mean=mean, lost=lost, root=root * stretch - shrink[:, None] * seen[None])
    if track.cov is not None:
        moved = frame.basis * reach * typed(xp.rsqrt(variance))
        track = track._replace(cov=track.cov * (stretch * stretch) - sign * outer(moved, moved))
    if track.tally is not None:
        before, rounded = track.tally * abs2(stretch)
        after, rounded = before - sign * abs2(reach) / variance, rounded + before
        astray, renewed = ~(rounded <= _ASTRAY * after).all(), lambda _: track.tallied().tally
        track = track._replace(tally=when(astray, renewed, xp.stack([after, rounded])))
    return track, variance, abs2(error) / variance


def _add(frame: Frame, track: Track, row: Vector, stretch: Any) -> tuple[Track, Scalar]:
    ordinary = lambda: _potter(frame, track, row, 1, stretch)[::2]
    if (null := track.null) is None:
        return ordinary()
    h, sizes = row[:-1], xp.abs(null)
    seen = matmul(h, null)
    visible = xp.abs(seen) > _MARGIN * frame.level * matmul(xp.sqrt(track.energy), sizes)

    def eliminated() -> tuple[Track, Scalar]:
        chosen = xp.argmax(xp.where(visible, xp.abs(seen) / or_one(sizes.max(0)), 0))
        gain, column = null[:, chosen] / seen[chosen], positions(seen) == chosen
        root, left = track.root * stretch, null - gain[:, None] * seen[None]
        root = root + gain[:, None] * (column.astype(h.dtype) - matmul(h, root))[None]
        gone = column[None] | (xp.abs(left) <= _CANCELLED * eps(h) * sizes)
        mean = track.mean + gain * (row[-1] - (h * track.mean).sum())
        return track._replace(mean=mean, root=root, null=xp.where(gone, 0, left)), 0 * sizes[0, 0]

    return cond(visible.any(), eliminated, ordinary)


def step(frame: Frame, track: Track, row: Row) -> tuple[Track, Output]:
    """Forget, take in the entering rows, and take out the leaving ones."""
    one = xp.ones((), track.energy.dtype)
    active = one if row.active is None else row.active.astype(one.dtype)
    energy, wear, fresh = track.energy, track.wear, abs2(row.entering[:, :-1]).sum(0)
    stretch = xp.ones((), track.root.dtype)
    if frame.factor is not None:
        factor = xp.where(active > 0, frame.factor, 1)
        stretch = xp.rsqrt(factor).astype(track.root.dtype)
        energy, wear = xp.where(fresh > 0, energy * factor, energy), wear * factor
    track = track._replace(energy=energy + fresh, wear=wear)

    def enter(j: Any, state: tuple[Track, Scalar]) -> tuple[Track, Scalar]:
        track, surprise = _add(frame, state[0], row.entering[j], xp.where(j == 0, stretch, 1))
        wear = track.wear + active * track.variances
        peak = xp.maximum(track.peak, abs2(track.mean))
        return track._replace(wear=wear, peak=peak), state[1] + surprise

    def leave(j: Any, state: tuple[Track, Scalar]) -> tuple[Track, Scalar]:
        track, margin, _ = _potter(frame, state[0], row.leaving[j], -1)  # type: ignore[index]
        return track, state[1] * margin

    track, surprise = loop(len(row.entering), enter, (track, 0 * one))
    variances, growth = track.variances, one
    if row.leaving is not None:
        sharpness = xp.where(variances > 0, 1 / or_one(variances), 0)
        extremes = xp.maximum(track.extremes, xp.stack([track.energy, sharpness]))
        extremes = xp.where(xp.any(row.leaving != 0) | xp.any(track.extremes != 0), extremes, 0)
        track, margin = loop(len(row.leaving), leave, (track, one))
        energy, variances = track.energy - abs2(row.leaving[:, :-1]).sum(0), track.variances
        fall = xp.where(extremes[0] > 0, extremes[0] / xp.abs(energy), 1)
        growth = xp.maximum(xp.maximum(fall, extremes[1] * variances).max(), 1 / xp.abs(margin))
        track = track._replace(energy=xp.abs(energy), extremes=extremes)
    if track.cov is not None:  # subtraction wears it faster than the root, which renews it
        exact = abs2(frame.basis) * variances
        astray = xp.abs(xp.diagonal(track.cov).real - exact) > _ASTRAY * eps(exact) * exact
        track = track._replace(cov=when(astray.any(), lambda _: frame.cov(track.root), track.cov))
    sums = xp.stack([variances, track.wear, abs2(track.mean), track.peak])
    rest = xp.stack([growth, surprise / len(row.entering)])
    measures = xp.concatenate([_dot(sums, track.energy), rest])
    return track, report(frame, track, measures)


def report(frame: Frame, track: Track, measures: Vector) -> Output:
    unknown = None if track.null is None else frame.unknown(track.null)
    cov = None
    if frame.history is not None:
        cov = frame.cov(track.root) if track.cov is None else track.cov
        cov = with_infinities(cov, unknown if frame.history == "total" else None)
        cov = cov.astype(frame.kept_as)
    return Output(track.mean, measures, None if unknown is None else ~(unknown != 0).any(), cov)


def doubtful(
    frame: Frame, wear: Wear, age: Array, unknown: Mask, last_inflation: Scalar, y: Matrix
) -> Mask:
    """The steps at which a batch fit should take over, `age` steps after the last one.

    A batch fit's error is about eps √inflation. Steps may magnify that by a power of 1 / eps,
    which is the same share of the digits in either precision.
    """
    spacing = eps(wear.total)
    worn = xp.minimum(spacing**-0.8 * wear.inflation, (MOST_ERROR / spacing) ** 2)
    sound = (
        (wear.total * wear.growth**2 <= worn)
        & (wear.growth <= spacing**-0.25)
        # Past this the fit may be singular. If a batch fit found otherwise, wait for a change.
        & (wear.inflation <= xp.maximum(frame.level**-2, _MARGIN**2 * last_inflation))
        # As a direction is forgotten, the mean drifts along it. A batch fit notes where it was.
        & ((wear.inflation <= spacing**-0.7) | (last_inflation > spacing**-0.7 / _MARGIN))
        # A mean that was once far larger, as after an outlier, has kept that rounding.
        & (wear.peak <= spacing**-0.5 * (wear.size + abs2(y).sum(1)))
        # Small changes of the root can all round the same way.
        & (age <= min(int(MOST_ERROR / spacing), 2**30))
        & ~(unknown & (age > _PATIENCE))
    )
    return ~sound
