"""The batch fit at one step, from a triangular factor of all the rows that count there."""

from typing import NamedTuple

from jax import Array

from estimax._jax import loops
from estimax._jax.namespace import sized, xp
from estimax._linalg.factor import condensed, solve_upper
from estimax._linalg.information import Information
from estimax._linalg.small import abs2, adjoint, eps, mm, mv, norm, or_one
from estimax._types import Integer, Matrix, Scalar, Vector
from estimax.linear._adaptive.steps import MOST_ERROR, Frame, Track

_BLOCK_ROWS = 2048  # factored at once on the host
_MOST_CANCELLING = 30.0  # terms of H θ this many times larger than y would round more than y does
_CLEARLY_REGULAR = 0.1  # of the condition number at which a direction may be unknown


def working_level(like: Array) -> float:
    """The reciprocal of the condition number past which variances lose their accuracy."""
    return 2 * eps(like) / MOST_ERROR


class Summary(NamedTuple):
    """All that the steps before `stop` say: p rows of [H, y - H centre], already discounted."""

    rows: Matrix
    centre: Vector
    stop: Integer
    excited: Array  # the last step at which each column was not zero


def _take_in(
    summary: Summary,
    block: Array,
    steps: Array,
    stop: Integer,
    factor: Scalar | None,
    guess: Vector,
) -> Summary:
    """Add those rows of a block, (n, m, p + 1), whose `steps` lie from the summary's to `stop`."""
    inside = (steps >= summary.stop) & (steps < stop)
    old, weights = summary.rows, inside.astype(block.dtype)
    if factor is not None:
        discount = lambda lag: (factor ** (xp.maximum(lag, 0).astype(factor.dtype) / 2)).astype(
            old.dtype
        )
        old, weights = old * discount(stop - summary.stop), weights * discount(stop - 1 - steps)
    lively = inside[:, None] & (block[..., :-1] != 0).any(1)
    excited = xp.maximum(summary.excited, xp.where(lively, steps[:, None], -1).max(0))
    new = (block * weights[:, None, None]).reshape(-1, block.shape[-1])
    # Centring on the latest estimate keeps a long record's digits, unless that estimate is wild.
    H = xp.concatenate([old[:, :-1], new[:, :-1]])
    y = xp.concatenate([old[:, -1] + mv(old[:, :-1], summary.centre), new[:, -1]])
    tame = lambda mean: norm(H) * xp.abs(mean) <= _MOST_CANCELLING * norm(y)
    settled = tame(guess).all() | ~tame(summary.centre).all()
    centre = xp.where(settled, xp.where(tame(guess), guess, 0), summary.centre)
    moved = old[:, -1] - mv(old[:, :-1], centre - summary.centre)
    y = xp.concatenate([moved, new[:, -1] - mv(new[:, :-1], centre)])
    return Summary(condensed(xp.concatenate([H, y[:, None]], 1))[:-1], centre, stop, excited)


def extended(
    summary: Summary, record: Array, stop: Integer, factor: Scalar | None, guess: Vector, width: int
) -> Summary:
    """The summary of the steps before `stop`. A program reads `width` steps at a time."""
    width = sized(lambda: max(_BLOCK_ROWS // record.shape[1], 1), width)

    def more(summary: Summary) -> Summary:
        end = xp.minimum(summary.stop + width, stop)
        block, steps = loops.stretch(record, summary.stop, end, width)
        return _take_in(summary, block, steps, end, factor, guess)

    return loops.while_loop(lambda summary: summary.stop < stop, more, summary)


def solve(frame: Frame, summary: Summary, like: Track) -> Track:
    """The fit. Along what is unknown, the mean stays at the summary's centre."""
    R, y = summary.rows[:, :-1], summary.rows[:, -1]
    kept = xp.ones_like(like.energy)
    if frame.factor is not None:  # of the information on each parameter, since it was last excited
        kept = frame.factor ** (summary.stop - 1 - summary.excited).astype(kept.dtype)
        R = xp.where(kept[None] > working_level(R) ** 2, R, 0)
    scale = norm(R)
    unit = R / or_one(scale).astype(R.dtype)[None]
    root = solve_upper(unit, xp.eye(len(R), dtype=R.dtype))
    regular = abs2(root).sum() < (_CLEARLY_REGULAR / frame.level) ** 2

    def revealed(_: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        inverse = Information(unit, factored=True).invert(level=frame.level)
        size = xp.abs(inverse.spare)
        # An entry is dropped only if that leaves the vector as null as it was.
        return inverse.root, xp.where(size > frame.level * size.max(0)[None], inverse.spare, 0)

    root, null = loops.when(~regular, revealed, (root, xp.zeros_like(root)))
    orthonormal = adjoint(mm(unit, root))
    shift = mv(root, mv(orthonormal, y))
    shift = shift + mv(root, mv(orthonormal, y - mv(unit, shift)))
    divisor = or_one(scale).astype(R.dtype)
    mean, root = summary.centre + shift / divisor, root / divisor[:, None]
    null = null / divisor[:, None]
    null = null / or_one(xp.abs(null).max(0)).astype(R.dtype)[None]
    energy = scale**2 / xp.where(scale > 0, kept, 1)
    return begun(mean, root, null, energy, like.extremes is not None)


def begun(mean: Vector, root: Matrix, null: Matrix, energy: Vector, window: bool) -> Track:
    """A track that has no wear yet."""
    zero = xp.zeros_like(energy)
    lost = xp.zeros_like(mean) if energy.dtype.itemsize < 8 else None
    extremes = xp.stack([zero, zero]) if window else None
    return Track(mean, lost, root, null, energy, zero, zero, extremes)
