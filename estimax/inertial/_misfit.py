"""How much wider the attitude's errors are than the filter believes, when its model does not hold.

A vehicle's acceleration, a clipped gyro or a bent field pushes the innovations one way for seconds,
which noise does not. The estimate's error grows in proportion, whichever was the cause, so the
covariance is scaled to match, like an adjustment's variance factor (Koch, 1999).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from estimax._types import Matrix, Scalar, Vector

# The seconds over which innovations are summed, in the two velocities and in the heading.
_WINDOWS = 2.0, 2.0, 4.0
_MEMORY = 20.0  # s; an error outlasts its cause, since it has got into the bias
_NOISE_ALONE = 4.0  # the square of a sum, in standard deviations, that noise alone often reaches


class Misfit(NamedTuple):
    """At one step of the filter, or at each."""

    factors: Vector  # of a variance, from the velocity and from the heading
    north: Scalar  # a variance, for the chance that a field which is set aside is the Earth's

    def widened(self, cov: Matrix) -> Matrix:
        """`cov` is of the rotation, about the world's axes, and of the bias."""
        heading = jnp.arange(6) == 2
        scale = jnp.sqrt(self.factors[0] + (self.factors[1] - 1) * heading)
        return cov * scale * scale[:, None] + jnp.diag(self.north * heading)


class _Memory(NamedTuple):
    sums: Vector  # of unit variance, if the model holds
    peaks: Vector  # of their squares, fading
    dispute: Scalar  # the square of the last angle between the field and north


def misfits(normalized: Array, heading: Array, rival: Array, times: Array) -> Misfit:
    """From each step's three normalised innovations, its heading's in radians, its `Signs.rival`
    and its length. An innovation is NaN where its sensor was not read."""

    def step(old: _Memory, row: tuple[Array, ...]) -> tuple[_Memory, Misfit]:
        surprise, angle, chance, time = row
        read, fading = ~jnp.isnan(surprise), time / jnp.array(_WINDOWS, time.dtype)
        weight = jnp.sqrt(jnp.where(read, -jnp.expm1(-2 * fading), 1))
        sums = jnp.exp(-fading) * old.sums + weight * jnp.where(read, surprise, 0)
        squares = jnp.stack([(sums[:2] ** 2).mean(), sums[2] ** 2])
        peaks = squares + jnp.maximum(old.peaks - squares, 0) * jnp.exp(-time / _MEMORY)
        dispute = jnp.where(read[2], jnp.where(read[2], angle, 0) ** 2, old.dispute)
        factors = 1 + jnp.maximum(peaks - _NOISE_ALONE, 0)
        return _Memory(sums, peaks, dispute), Misfit(factors, chance * dispute)

    start = _Memory(*(jnp.zeros(shape, times.dtype) for shape in (3, 2, ())))
    return lax.scan(step, start, (normalized, heading, rival, times))[1]
