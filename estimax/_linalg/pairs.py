"""Matrices held as the sum of two, for about three more digits than their type has.

A product splits each factor so that its leading parts multiply without rounding (Ozaki, Ogita,
Oishi and Rump, 2012). Unlike Dekker's splitting, that survives fused multiply-adds.
"""

from typing import NamedTuple

from estimax._jax.namespace import xp
from estimax._linalg.small import adjoint, mm, or_one, power_of_two
from estimax._types import Matrix


class Pair(NamedTuple):
    high: Matrix
    low: Matrix

    @classmethod
    def of(cls, x: Matrix) -> "Pair":
        return cls(x, xp.zeros_like(x))

    @property
    def T(self) -> "Pair":
        return Pair(adjoint(self.high), adjoint(self.low))

    def plus(self, other: "Pair") -> "Pair":
        total, lost = _two_sum(self.high, other.high)
        return _two_sum(total, lost + self.low + other.low)

    def times(self, other: "Pair") -> "Pair":
        bits = (xp.finfo(self.high.dtype).nmant - 1 - (len(other.high) - 1).bit_length()) // 2
        (a, rest_a), (b, rest_b) = self._split(1, bits), other._split(0, bits)
        return _two_sum(mm(a, b), mm(a, rest_b) + mm(rest_a, other.high))

    def _split(self, axis: int, bits: int) -> tuple[Matrix, Matrix]:
        grid = or_one(power_of_two(xp.abs(self.high).max(axis, keepdims=True)) / 2**bits)
        leading = xp.round(self.high / grid) * grid
        return leading, (self.high - leading) + self.low


def _two_sum(a: Matrix, b: Matrix) -> Pair:
    """Knuth's."""
    total = a + b
    part = total - a
    return Pair(total, (a - (total - part)) + (b - part))
