"""The regular case of conditioning, in a dozen calls of NumPy and LAPACK.

A control loop cannot wait for a program to be dispatched, which alone takes as long as filterpy's
whole step. This is the array algorithm (Kailath, Sayed and Hassibi, Linear Estimation, 2000,
chapter 12), for real values, a proper belief and noise of full rank. `conditioning` has the rest.
"""

import functools
import math

import numpy as np
from scipy.linalg import lapack

from estimax._linalg.belief import Belief

_QR = {np.dtype("float32"): lapack.sgeqrfp, np.dtype("float64"): lapack.dgeqrfp}
_SOLVE = {np.dtype("float32"): lapack.strtrs, np.dtype("float64"): lapack.dtrtrs}
_LOG_TWO_PI = math.log(2 * math.pi)


@functools.lru_cache(64)
def _triangle(size: int, dtype: np.dtype) -> np.ndarray:
    return np.tri(size, dtype=dtype)


def triangular(rows: np.ndarray) -> np.ndarray:
    """`triangularize`. It overwrites the rows."""
    size = len(rows)
    return _QR[rows.dtype](rows.T, overwrite_a=True)[0].T[:, :size] * _triangle(size, rows.dtype)


def on_host_if_proper(belief: Belief) -> tuple[np.ndarray, np.ndarray] | None:
    """The mean and the root in NumPy; None while anything is diffuse."""
    if belief.diffuse is not None and np.count_nonzero(np.asarray(belief.diffuse)):
        return None
    return np.asarray(belief.mean), np.asarray(belief.root)


def condition(
    mean: np.ndarray, root: np.ndarray, H: np.ndarray, R_root: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The mean and the root given y = H x + v, in which NaN is missing; and y's log-density."""
    if math.isnan(sum(y.tolist())):
        seen = ~np.isnan(y)
        H, R_root, y = H[seen], R_root[seen], y[seen]
    (m, k), n = R_root.shape, len(mean)
    if not m:
        return mean, root, 0.0
    # The state's columns come first, so that a wide prior leaves the noise its digits.
    joint = np.zeros((m + n, n + k), mean.dtype)
    joint[:m, :n], joint[:m, n:], joint[m:, :n] = H.dot(root), R_root, root
    lower = triangular(joint)
    white, singular = _SOLVE[mean.dtype](lower[:m, :m], y - H.dot(mean), lower=True)
    log_std = math.nan if singular else sum(map(math.log, lower.diagonal()[:m].tolist()))
    density = -log_std - (float(white.dot(white)) + m * _LOG_TWO_PI) / 2
    return mean + lower[m:, :m].dot(white), lower[m:, m:], density


def believed(mean: np.ndarray, root: np.ndarray, like: Belief) -> Belief | None:
    """The belief in both forms, if it is finite."""
    cov = root.dot(root.T)
    finite = math.isfinite(sum(mean.tolist()) + sum(cov.diagonal().tolist()))
    return Belief(mean, cov, root, like.diffuse) if finite else None  # type: ignore[arg-type]
