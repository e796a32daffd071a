"""Parameter wrappers, and the coordinates in which each is searched.

Every chart folds smoothly at its limits: a variance is a square, a bounded value a squared sine.
An optimum on a limit is then an ordinary stationary point. Solvers need no constraints, reach
the limit exactly, and implicit differentiation holds there.
"""

from typing import Any, ClassVar

import numpy as np
from jax import Array

from estimax._checks.arrays import as_array, first_position, stored
from estimax._checks.conversion import to_numpy
from estimax._checks.covariance import as_covariance, is_covariance
from estimax._jax.derivatives import pin
from estimax._jax.namespace import xp
from estimax._jax.trees import Module, is_traced
from estimax._linalg.factor import square_root, triangularize
from estimax._linalg.small import gram, largest, or_one, safe_sqrt
from estimax._types import Data, Flag, Matrix, Vector


def _log_square(u: Vector) -> Vector:
    return xp.log(xp.maximum(u * u, xp.finfo(u.dtype).tiny))


class Free(Module):
    """An unrestricted leaf, and the base of the wrappers. Its methods are private to estimax."""

    value: Array
    _stride: ClassVar[float] = np.inf  # the longest step that a search should try in a coordinate

    def _entries(self) -> list[tuple[int, ...]]:
        """The index of each free scalar."""
        return list(np.ndindex(self.value.shape))

    def _count(self) -> int:
        return self.value.size

    def _pack(self, full: Array) -> Vector:
        """The free scalars of an array shaped like the value."""
        return full.reshape(-1)

    def _unpack(self, flat: Vector) -> Array:
        return flat.reshape(self.value.shape)

    def _encode(self, flat: Vector) -> Vector:
        """Search coordinates from free scalars."""
        return flat

    def _decode(self, u: Vector) -> Vector:
        return u

    def _derivatives(self, u: Vector) -> tuple[Matrix, Matrix]:
        """The first and second derivatives of `_decode` along each coordinate, as columns."""
        return xp.eye(len(u), dtype=u.dtype), xp.zeros((len(u), len(u)), u.dtype)

    def _fold(self, u: Vector) -> Vector:
        """The nearest coordinate at which the chart touches a limit; infinite if none."""
        return xp.full_like(u, xp.inf)

    def _reopen(self, u: Vector, reach: Vector) -> Vector:
        """A point past a false minimum of the chart. `reach` is a standard error of each `u`."""
        return u

    def _loosen(self, u: Vector) -> Vector:
        """Coordinates for a learning rate, in which scales are logarithms."""
        return u

    def _tighten(self, w: Vector) -> Vector:
        return w

    def _limits(self) -> tuple[Array, Array]:
        return xp.full_like(self.value, -xp.inf), xp.full_like(self.value, xp.inf)

    def _valid(self) -> Flag:
        low, high = self._limits()
        return (xp.isfinite(self.value) & (self.value >= low) & (self.value <= high)).all()


class Fixed(Free):
    """A leaf that the model receives but that never moves. Its standard error is zero.

    >>> model = lambda p: ex.Gaussian(p["mean"], p["variance"])
    >>> ex.mle(model, [1, 3, 5], {"mean": 0, "variance": ex.Fixed(9)}).names
    ('mean',)
    """

    def __init__(self, v: Data) -> None:
        kept = isinstance(v, Array) or (
            not is_traced(v) and to_numpy("Fixed value", v).dtype == bool
        )
        self.value = stored(v) if kept else as_array("Fixed value", v, infinite=True)

    def _entries(self) -> list[tuple[int, ...]]:
        return []

    def _count(self) -> int:
        return 0

    def _pack(self, full: Array) -> Vector:
        return full.reshape(-1)[:0]

    def _unpack(self, flat: Vector) -> Array:
        return xp.zeros(self.value.shape, flat.dtype)

    def _limits(self) -> tuple[Array, Array]:
        return self.value, self.value

    def _valid(self) -> Flag:
        return xp.array(True)


class Positive(Free):
    """A leaf that cannot be negative. An estimate of exactly zero is marked `on_boundary`.

    >>> fit = ex.mle(lambda v: ex.Gaussian(0, v), [-2, 2], ex.Positive(1e-6))
    >>> print(f"{fit.value:.3f}")
    4.000
    """

    def __init__(self, v: Data) -> None:
        self.value = as_array("Positive value", v)
        if not is_traced(self.value) and (bad := np.asarray(self.value) < 0).any():
            raise ValueError(f"Positive value is negative{first_position(bad)}: got {v}.")

    def _encode(self, flat: Vector) -> Vector:
        return safe_sqrt(flat)

    def _decode(self, u: Vector) -> Vector:
        return u * u

    def _derivatives(self, u: Vector) -> tuple[Matrix, Matrix]:
        identity = np.eye(len(u), dtype=u.dtype)
        return 2 * identity * u[None], xp.asarray(2 * identity)

    def _fold(self, u: Vector) -> Vector:
        return xp.zeros_like(u)

    def _loosen(self, u: Vector) -> Vector:
        return _log_square(u)

    def _tighten(self, w: Vector) -> Vector:
        return xp.exp(w / 2)

    def _limits(self) -> tuple[Array, Array]:
        return xp.zeros_like(self.value), xp.full_like(self.value, xp.inf)


class Bounded(Free):
    """A leaf within [low, high], entry by entry. Either limit may be infinite.

    >>> fit = ex.mle(lambda m: ex.Gaussian(m, 1), [4, 6], ex.Bounded(0.5, 0, 2))
    >>> float(fit.value), bool(fit.on_boundary)
    (2.0, True)
    """

    low: Array
    high: Array

    def __init__(self, v: Data, low: Data, high: Data) -> None:
        self.value = as_array("Bounded value", v)
        self.low = as_array("low", low, infinite=True)
        self.high = as_array("high", high, infinite=True)
        for name, limit in (("low", self.low), ("high", self.high)):
            if limit.shape not in ((), self.value.shape):
                raise ValueError(
                    f"{name} has shape {limit.shape}; expected a scalar or {self.value.shape}."
                )
        if not is_traced((self.value, self.low, self.high)):
            x, a, b = np.asarray(self.value), np.asarray(self.low), np.asarray(self.high)
            if not np.all((a <= x) & (x <= b) & (a < b)):
                raise ValueError(
                    "Bounded expects low < high with the value between them; "
                    f"got value {v}, low {low}, high {high}."
                )

    def _limits(self) -> tuple[Array, Array]:
        shape = self.value.shape
        return xp.broadcast_to(self.low, shape), xp.broadcast_to(self.high, shape)

    def _geometry(self) -> tuple[Any, ...]:
        """The anchor at u = 0, the room below and above it, and which limits exist.

        Anchoring at the value nearest zero keeps full precision within very wide limits.
        """
        low, high = (limit.reshape(-1) for limit in self._limits())
        anchor = xp.where(low >= 0, low, xp.where(high <= 0, high, 0))
        floored, capped = xp.isfinite(low), xp.isfinite(high)
        below, above = xp.where(floored, anchor - low, 0), xp.where(capped, high - anchor, 0)
        return anchor, below, above, floored, capped

    def _decode(self, u: Vector) -> Vector:
        anchor, below, above, floored, capped = self._geometry()
        down, up = safe_sqrt(below), safe_sqrt(above)
        both = xp.sin(u) * (2 * down * up * xp.cos(u) + (above - below) * xp.sin(u))
        one = xp.where(floored, u * (2 * down + u), xp.where(capped, u * (2 * up - u), u))
        value = anchor + xp.where(floored & capped, both, one)
        low, high = (limit.reshape(-1) for limit in self._limits())
        at_limit = xp.where(xp.abs(value - low) < xp.abs(value - high), low, high)
        return pin(value, xp.where(u == self._fold(u), at_limit, xp.clip(value, low, high)))

    def _derivatives(self, u: Vector) -> tuple[Matrix, Matrix]:
        _, below, above, floored, capped = self._geometry()
        down, up, sine, cosine = safe_sqrt(below), safe_sqrt(above), xp.sin(2 * u), xp.cos(2 * u)
        by_limits = lambda both, floor, cap, none: xp.diag(
            xp.where(floored, xp.where(capped, both, floor), xp.where(capped, cap, none))
        )
        slope = 2 * down * up * cosine + (above - below) * sine
        bend = 2 * (above - below) * cosine - 4 * down * up * sine
        return by_limits(slope, 2 * (down + u), 2 * (up - u), 1), by_limits(bend, 2, -2, 0)

    def _encode(self, flat: Vector) -> Vector:
        anchor, below, above, floored, capped = self._geometry()
        down, up, shift = safe_sqrt(below), safe_sqrt(above), flat - anchor
        rise, fall = safe_sqrt(below + shift), safe_sqrt(above - shift)
        both = xp.arcsin(xp.clip(shift / or_one(rise * up + fall * down), -1, 1))
        one = xp.where(floored, shift / or_one(rise + down), shift / or_one(fall + up))
        return xp.where(floored & capped, both, xp.where(floored | capped, one, flat))

    def _fold(self, u: Vector) -> Vector:
        _, below, above, floored, capped = self._geometry()
        down, up = safe_sqrt(below), safe_sqrt(above)
        first, quarter = -xp.arctan2(down, up), xp.pi / 2
        both = first + quarter * xp.round((u - first) / quarter)
        one = xp.where(floored, -down, xp.where(capped, up, xp.inf))
        return xp.stop_gradient(xp.where(floored & capped, both, one))


class Covariance(Free):
    """A symmetric positive semidefinite matrix. Its free scalars are its lower triangle.

    >>> x = [[1, 1], [-1, -1], [1, 0], [-1, 0]]
    >>> ex.mle(lambda C: ex.Gaussian(0, C), x, ex.Covariance(np.eye(2))).names
    ('theta[0,0]', 'theta[1,0]', 'theta[1,1]')
    """

    def __init__(self, M: Data) -> None:
        self.value = as_covariance("Covariance value", M)
        if self.value.ndim != 2:
            raise ValueError(
                f"Covariance value has shape {self.value.shape}; expected a square matrix. "
                "Wrap variances in Positive."
            )

    def _entries(self) -> list[tuple[int, ...]]:
        return [(i, j) for i in range(self.value.shape[-1]) for j in range(i + 1)]

    def _count(self) -> int:
        return len(self.value) * (len(self.value) + 1) // 2

    def _pack(self, full: Array) -> Vector:
        return full[np.tril_indices(len(full))]

    def _unpack(self, flat: Vector) -> Array:
        row, column = np.indices(self.value.shape)
        larger = np.maximum(row, column)
        return flat[larger * (larger + 1) // 2 + np.minimum(row, column)]

    def _encode(self, flat: Vector) -> Vector:
        return self._pack(triangularize(square_root(self._unpack(flat))))

    def _decode(self, u: Vector) -> Vector:
        return self._pack(gram(xp.tril(self._unpack(u))))

    def _derivatives(self, u: Vector) -> tuple[Matrix, Matrix]:
        # Entry (a, b) of L Lᵀ, in entry (i, j) of L.
        lower, (i, j) = xp.tril(self._unpack(u)), np.tril_indices(len(self.value))
        a, b, i, j = i[:, None], j[:, None], i[None], j[None]
        slope = xp.where(a == i, lower[b, j], 0) + xp.where(b == i, lower[a, j], 0)
        return slope, xp.asarray(2 * ((a == i) & (b == i)), u.dtype)

    def _fold(self, u: Vector) -> Vector:
        return xp.where(self._pack(xp.eye(len(self.value), dtype=bool)), 0, xp.inf).astype(u.dtype)

    def _reopen(self, u: Vector, reach: Vector) -> Vector:
        """Add to a variance whose pivot has vanished.

        The column below such a pivot hides the gain: raising the pivot alone adds correlation too.
        """
        lower, reach = xp.tril(self._unpack(u)), self._unpack(reach)
        vanished = xp.abs(xp.diag(lower)) < xp.diag(reach)
        hidden = xp.where(vanished, xp.abs(xp.tril(lower / reach, -1)).sum(0), 0)
        extra = xp.where(largest(hidden) & (hidden > 0), xp.diag(reach), 0)
        wider = triangularize(xp.concatenate([lower, extra[:, None]], 1))
        return xp.where((extra > 0).any(), self._pack(wider), u)

    def _loosen(self, u: Vector) -> Vector:
        lower = xp.tril(self._unpack(u))
        lower = lower * xp.where(xp.diag(lower) < 0, -1, 1)[None]
        scales = xp.diag(lower)
        return self._pack(
            xp.tril(lower / or_one(scales)[:, None], -1) + xp.diag(_log_square(scales))
        )

    def _tighten(self, w: Vector) -> Vector:
        full = self._unpack(w)
        unit = xp.tril(full, -1) + xp.eye(len(full), dtype=w.dtype)
        return self._pack(unit * xp.exp(xp.diag(full) / 2)[:, None])

    def _limits(self) -> tuple[Array, Array]:
        low, high = super()._limits()
        return xp.where(xp.eye(len(low), dtype=bool), 0, low), high

    def _valid(self) -> Flag:
        return is_covariance(self.value)
