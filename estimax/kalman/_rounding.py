"""Whether rounding has moved a filter's or a smoother's means by more than `ok` allows."""

from jax import Array

from estimax._jax.namespace import is_wide, xp
from estimax._linalg.small import diagonal, eps, given_eps, mv, or_one
from estimax._types import Flag, Scalar
from estimax.kalman._recursion.start import yardsticks
from estimax.kalman._recursion.system import System, time_last
from estimax.results._rounding import MOST_SHIFT, displacement

_PER_STEP = 0.5  # the error that a step adds to a mean, in units of eps times its size
_IN_TRANSITION = 0.125  # the same for an entry of F
_SHORT_FRACTION = 2.0**12  # entries that are whole multiples of its inverse were never rounded
_NOISELESS = 1e-6  # a variance this far below the model's noise stands for an exact value


def is_inaccurate(
    system: System, mean: Array, cov: Array, magnified: float, first: int = 0
) -> Flag:
    """`magnified` is the factor by which the model's own arithmetic enlarges a rounding error.
    The rows before the `first` are not judged.

    Each step's rounding is a process noise that the filter does not know of. It builds up over as
    many steps as the estimate averages, which is about the noise over the estimate's variance.
    """
    (mean, cov), sizes = time_last(xp.stop_gradient((mean, cov))), yardsticks(system)
    variance, modest = diagonal(cov), sizes.states[:, None]
    memory = xp.clip(modest / or_one(variance), 1, mean.shape[-1])
    error = _PER_STEP * eps(mean) * xp.abs(mean) * (xp.sqrt(memory) + magnified - 1)
    # The rounding of F itself, as in a season's cosines, errs the same way at every step.
    F = xp.stop_gradient(system.all_steps().F)
    if F.shape[-1] == 1:
        rounded = xp.where(F * _SHORT_FRACTION % 1 == 0, 0, xp.abs(F))
        error = error + _IN_TRANSITION * given_eps(mean) * memory * mv(rounded, xp.abs(mean))
    noiseless = (sizes.measured <= _NOISELESS * sizes.channels).any()
    exact = (variance <= 0) | (noiseless & (variance <= _NOISELESS * modest))
    error = xp.maximum(error, displacement(mean) if is_wide() else 0)
    moved = ~exact & (error > MOST_SHIFT * xp.sqrt(xp.abs(variance)))
    return moved[:, first:].any() | (magnified * misreading(system, mean) > MOST_SHIFT)


def misreading(system: System, means: Array | None = None) -> Scalar:
    """The rounding of an innovation, in units of its noise. `means` have time last."""
    fields = xp.stop_gradient(system.all_steps())
    terms = xp.where(xp.isnan(fields.y), 0, xp.abs(fields.y))
    if means is not None and system.stride == 1:
        terms = xp.maximum(
            terms, xp.where(xp.isnan(fields.y), 0, mv(xp.abs(fields.H), xp.abs(means)))
        )
    noise = yardsticks(system).channels
    return eps(terms) * xp.where(noise > 0, terms.mean(1) * xp.rsqrt(or_one(noise)), 0).max()
