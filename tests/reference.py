"""Independent answers in float64, by NumPy alone."""

from typing import NamedTuple

import numpy as np
from scipy import linalg


class Smoothed(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray
    log_likelihood: float


def arrays(model):
    """A linear model without controls, as float64 arrays. `diffuse` marks the unknown states."""
    n = model.states
    matrix = lambda x, size: x if x.ndim > 1 else x * np.eye(size)
    get = lambda name: np.asarray(getattr(model, name), float)
    G = np.eye(n) if model.G is None else get("G")
    Q, F, finite = G @ matrix(get("Q"), G.shape[-1]) @ G.mT, get("F"), ~np.array(model.diffuse)
    both = np.outer(finite, finite)
    if isinstance(model.P0, str):
        P0 = linalg.solve_discrete_lyapunov(F * both, Q * both) if finite.any() else 0 * both
    else:
        P0 = matrix(get("P0"), n) * both
    R = matrix(get("R"), model.channels)
    return {"F": F, "H": get("H"), "Q": Q, "R": R, "m0": get("m0"), "P0": P0, "diffuse": ~finite}


def kalman(model, y):
    """The textbook filter and disturbance smoother, from a first state that is taken as known.

    Generalised least squares then finds that state, with any prior on it as more rows.
    """
    y, n = np.reshape(y, (len(y), -1)), len(model["m0"])
    at = lambda name, t: x[min(t, len(x) - 1)] if (x := model[name]).ndim == 3 else x
    values, vectors = np.linalg.eigh(model["P0"])
    prior = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-14 * values.max()]
    start = np.hstack([prior, np.eye(n)[:, model["diffuse"]]])
    mean, P = np.column_stack([model["m0"], start]), np.zeros((n, n))
    rows, steps, total = [np.eye(prior.shape[1], mean.shape[1], 1)], [], 0
    for t, row in enumerate(y):
        seen, F = ~np.isnan(row), at("F", t)
        H, R = at("H", t)[seen], at("R", t)[seen][:, seen]
        root = np.linalg.cholesky(H @ P @ H.T + R)
        white = np.linalg.inv(root)
        surprise, H = white @ (np.outer(row[seen], np.eye(mean.shape[1])[0]) - H @ mean), white @ H
        back = F @ (np.eye(n) - P @ H.T @ H)
        rows.append(surprise)
        steps.append((mean, P, H, surprise, back))
        total -= np.log(np.diag(root)).sum() + seen.sum() * np.log(2 * np.pi) / 2
        mean, P = F @ (mean + P @ H.T @ surprise), back @ P @ F.T + at("Q", t)
        P = (P + P.T) / 2
    factor = np.linalg.qr(np.roll(np.vstack(rows), -1, 1), "r")
    spread = linalg.solve_triangular(factor[:-1, :-1], np.eye(len(factor) - 1))
    best = np.r_[1, -spread @ factor[:-1, -1]]
    total -= factor[-1, -1] ** 2 / 2 + np.log(np.abs(np.diag(factor)[:-1])).sum()
    r, N, means, covs = np.zeros_like(mean), np.zeros((n, n)), [], []
    for mean, P, H, surprise, back in reversed(steps):
        r, N = H.T @ surprise + back.T @ r, H.T @ H + back.T @ N @ back
        axes = (smoothed := mean + P @ r)[:, 1:] @ spread
        means.append(smoothed @ best)
        covs.append(P - P @ N @ P + axes @ axes.T)
    return Smoothed(np.array(means[::-1]), np.array(covs[::-1]), total)
