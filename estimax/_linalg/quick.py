"""The regular case of conditioning, in a dozen calls of NumPy and LAPACK.

A control loop cannot wait for a program to be dispatched, which alone takes as long as filterpy's
whole step. This is the array algorithm (Kailath, Sayed and Hassibi, Linear Estimation, 2000,
chapter 12), for real values, a proper belief and noise of full rank. `conditioning` has the rest.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from estimax._linalg.belief import Belief

_DOUBLE = np.dtype(float)
_LOG_TWO_PI = math.log(2 * math.pi)


@functools.cache
def _tools() -> tuple[Any, Any, Any]:
    """QR with a positive diagonal, a triangular solve, and α A x + β y."""
    from scipy.linalg import blas, lapack  # slow to import

    return lapack.dgeqrfp, blas.dtrsv, blas.dgemv


@functools.lru_cache(64)
def _blocks(rows: int, columns: int, states: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Flat indices of S, K and root in the triangular form [[S, 0], [K, root]].

    Indexing gives a block laid out for BLAS, several times faster than slicing, copying and
    clearing. QR leaves its workings above the diagonal, so those entries point at the last column.
    """
    flat = np.arange(rows * columns).reshape(rows, columns)[:, :rows]
    flat, m = np.where(np.tri(rows, dtype=bool), flat, columns - 1), rows - states
    return flat[:m, :m].copy("F"), flat[m:, :m].copy("F"), flat[m:, m:].copy()


class PreArray(NamedTuple):
    """The rows [A root, noise, 0], whose triangular form is the outcome of a step.

    The state's columns come first, so that a wide prior leaves the noise its digits.
    """

    blank: np.ndarray  # [0, noise, 0]; the last column stays zero through QR
    blocks: tuple[np.ndarray, np.ndarray, np.ndarray]
    qr: Any
    solve: Any
    gemv: Any

    @classmethod
    def of(cls, noise: np.ndarray, states: int, more_rows: int = 0) -> "PreArray":
        """For this root of the noise, with some rows of zeros beneath it."""
        blank = np.zeros((len(noise) + more_rows, states + noise.shape[1] + 1))
        blank[: len(noise), states:-1] = noise
        return cls(blank, _blocks(*blank.shape, states), *_tools())

    def lower(self, A: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The triangular form, flat, for `blocks` to index; and the state's new root."""
        rows = self.blank.copy()
        rows[:, : len(root)] = A.dot(root)
        self.qr(rows.T, len(rows), True)  # in place
        flat = rows.ravel()
        return flat, flat[self.blocks[2]]


class Sensor(NamedTuple):
    """y = H x + v, laid out once for any number of observations."""

    H: np.ndarray
    R_root: np.ndarray
    with_state: np.ndarray  # H above the identity
    joint: PreArray

    @classmethod
    def of(cls, H: np.ndarray, R_root: np.ndarray) -> "Sensor":
        n = H.shape[1]
        with_state = np.eye(len(H) + n, n, -len(H))
        with_state[: len(H)] = H
        return cls(np.asfortranarray(H), R_root, with_state, PreArray.of(R_root, n, n))


def is_ordinary(belief: Belief) -> bool:
    """Whether it is in NumPy's float64, with nothing diffuse."""
    mean, _, root, diffuse = belief
    plain = type(mean) is type(root) is np.ndarray and mean.dtype == _DOUBLE  # type: ignore[comparison-overlap]
    return plain and (diffuse is None or not np.count_nonzero(diffuse))


def believed(mean: Any, root: Any, diffuse: Any) -> Belief | None:
    """The belief in both forms, if it is finite."""
    cov = root.dot(root.T)
    finite = math.isfinite(sum(mean.tolist(), sum(cov.diagonal().tolist())))
    return Belief(mean, cov, root, diffuse) if finite else None


def condition(belief: Any, sensor: Sensor, y: np.ndarray) -> tuple[Belief | None, float]:
    """The belief given y, in which NaN is missing, and y's log-density."""
    mean, _, root, diffuse = belief
    if math.isnan(sum(y.tolist())):
        if not (seen := ~np.isnan(y)).any():
            return believed(mean, root, diffuse), 0.0
        sensor, y = Sensor.of(sensor.H[seen], sensor.R_root[seen]), y[seen]
    (H, _, with_state, joint), m = sensor, len(y)
    lower, root = joint.lower(with_state, root)
    S, K = lower[joint.blocks[0]], lower[joint.blocks[1]]
    if not all(stds := S.diagonal().tolist()):
        return None, math.nan
    innovation = joint.gemv(-1.0, H, mean, 1.0, y)
    white = joint.solve(S, innovation, 1, 0, True)  # stride, offset, lower
    distance = math.hypot(*white.tolist())
    density = -sum(map(math.log, stds)) - (distance * distance + m * _LOG_TWO_PI) / 2
    if not math.isfinite(density):  # all that enters the belief has entered this
        return None, density
    mean = joint.gemv(1.0, K, white, 1.0, mean)
    return Belief(mean, root.dot(root.T), root, diffuse), density
