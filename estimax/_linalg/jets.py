"""Numbers that carry their gradient and Hessian (Griewank and Walther, Evaluating Derivatives,
2008, chapter 13).

Nesting `jax.jacfwd` around a loop gives the same. But it carries the gradient twice and traces the
body many times over, which doubles the time to compile it.
"""

import dataclasses
import math
from typing import Any

import jax
from jax import Array

from estimax._jax.namespace import xp


def _sum(*terms: Array | None) -> Array | None:
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


def _times(factor: Any, x: Array | None) -> Array | None:
    return None if factor is None or x is None else factor * x


def _outer(a: Array | None, b: Array | None) -> Array | None:
    return None if a is None or b is None else a[:, None] * b[None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Jet:
    """A scalar `value`, with a (p,) `slope` and a (p, p) `bend`. None stands for zeros.

    In arithmetic, anything else on its right is a constant.
    """

    value: Any
    slope: Array | None = None
    bend: Array | None = None

    @property
    def parts(self) -> tuple[Any, Any, Any]:
        return self.value, self.slope, self.bend

    def __add__(self, other: Any) -> "Jet":
        return Jet(*map(_sum, self.parts, _as_jet(other).parts))

    def __sub__(self, other: "Jet") -> "Jet":
        return self + jax.tree.map(xp.negative, other)

    def __mul__(self, other: Any) -> "Jet":
        (a, da, dda), (b, db, ddb) = self.parts, _as_jet(other).parts
        bend = _sum(_times(a, ddb), _times(b, dda), _outer(da, db), _outer(db, da))
        return Jet(a * b, _sum(_times(a, db), _times(b, da)), bend)

    def through(self, value: Array, first: Any, second: Any) -> "Jet":
        """A function of this, given its value and its two derivatives here."""
        bend = _sum(_times(first, self.bend), _times(second, _outer(self.slope, self.slope)))
        return Jet(value, _times(first, self.slope), bend)

    def filled(self, size: int) -> "Jet":
        """With zeros written out for `size` parameters, as a loop's state needs."""
        zeros = lambda *shape: xp.zeros(shape, self.value.dtype)
        return self + Jet(None, zeros(size), zeros(size, size)) if size else self

    def packed(self) -> Array | None:
        """Its parts end to end, if it has both derivatives; else its value."""
        if self.slope is None or self.bend is None:
            return self.value
        return xp.concatenate([self.value[None], self.slope, self.bend.reshape(-1)])

    @classmethod
    def unpacked(cls, x: Array | None) -> "Jet":
        """The reverse of `packed`."""
        if x is None or x.ndim == 0:
            return cls(x)
        size = math.isqrt(len(x) - 1)
        return cls(x[0], x[1 : 1 + size], x[1 + size :].reshape(size, size))


def _as_jet(x: Any) -> Jet:
    return x if isinstance(x, Jet) else Jet(x)


def choose(flag: Array, if_true: Any, if_false: Any) -> Jet:
    """`where`, for jets and constants."""

    def one(a: Any, b: Any) -> Any:
        if a is None and b is None:
            return None
        return xp.where(flag, 0 if a is None else a, 0 if b is None else b)

    return Jet(*map(one, _as_jet(if_true).parts, _as_jet(if_false).parts))
