"""The reference: all states and observations as one Gaussian, conditioned directly."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag


def random_cov(rng, n, *lead, rank=None):
    root = rng.normal(size=(*lead, n, rank or n + 2))
    return root @ root.swapaxes(-1, -2) / n


def random_problem(seed, n=3, m=2, T=7, per_step=True, **changes):
    """Keyword arguments for `StateSpace`, and data with gaps."""
    rng = np.random.default_rng(seed)
    steps, moves = ((T,), (T - 1,)) if per_step else ((), ())
    model = {
        "F": rng.normal(size=(*moves, n, n)) * 0.9 / np.sqrt(n),
        "H": rng.normal(size=(*steps, m, n)),
        "G": rng.normal(size=(n, 2)),
        "Q": random_cov(rng, 2, *moves),
        "R": random_cov(rng, m, *steps),
        "B": rng.normal(size=(n, 2)),
        "u": rng.normal(size=(T, 2)),
        "d": rng.normal(size=(*steps, m)),
        "m0": rng.normal(size=n),
        "P0": random_cov(rng, n),
    }
    y = rng.normal(size=(T, m))
    y[1, 0] = y[3] = np.nan
    return model | changes, y


def joint(model, T):
    """Mean and covariance of the stacked states, then H, d and R for the stacked data."""
    n, m = len(model["m0"]), np.shape(model["H"])[-2]

    def at(name, t, rank=2):
        x = jnp.asarray(model[name])
        return x[t] if x.ndim > rank else x

    def cov(name, t, size):
        x = at(name, t)
        return (x + x.T) / 2 if x.ndim == 2 else jnp.diag(x * jnp.ones(size))

    q = np.shape(model["G"])[-1]
    rows, means = [jnp.eye(n, n + q * (T - 1))], [jnp.asarray(model["m0"])]
    for t in range(T - 1):
        rows.append(at("F", t) @ rows[-1] + at("G", t) @ jnp.eye(q, n + q * (T - 1), n + q * t))
        means.append(at("F", t) @ means[-1] + at("B", t) @ at("u", t, 1))
    loading = jnp.concatenate(rows)
    sources = block_diag(cov("P0", 0, n), *(cov("Q", t, q) for t in range(T - 1)))
    return (
        jnp.concatenate(means),
        loading @ sources @ loading.T,
        block_diag(*(at("H", t) for t in range(T))),
        jnp.concatenate([at("d", t, 1) for t in range(T)]),
        block_diag(*(cov("R", t, m) for t in range(T))),
        loading[:, :n],
    )


def observed_moments(model, y):
    mean, cov, H, d, R, _ = joint(model, len(y))
    seen = ~np.isnan(y).ravel()
    return (H @ mean + d)[seen], (H @ cov @ H.T + R)[seen][:, seen]


def condition(model, y, diffuse=None, seen=None):
    """(T, n) means, the (T, n, T, n) covariance and the log-likelihood.

    Diffuse states are unknown constants, estimated by generalised least squares.
    """
    T, n = len(y), len(model["m0"])
    mean, cov, H, d, R, start = joint(model, T)
    seen = ~np.isnan(y).ravel() if seen is None else seen.ravel()
    H, residual = H[seen], (y.ravel() - d - H @ mean)[seen]
    S = H @ cov @ H.T + R[seen][:, seen]
    gain = jnp.linalg.solve(S, H @ cov).T
    total = seen.sum() * np.log(2 * np.pi) + jnp.linalg.slogdet(S)[1]
    cov = cov - gain @ H @ cov
    if diffuse is not None:
        start = start[:, np.asarray(diffuse)]
        X = H @ start
        information = X.T @ jnp.linalg.solve(S, X)
        shift = jnp.linalg.solve(information, X.T @ jnp.linalg.solve(S, residual))
        mean, residual, effect = mean + start @ shift, residual - X @ shift, start - gain @ X
        cov += effect @ jnp.linalg.solve(information, effect.T)
        total += jnp.linalg.slogdet(information)[1]
    total += residual @ jnp.linalg.solve(S, residual)
    return (mean + gain @ residual).reshape(T, n), cov.reshape(T, n, T, n), -total / 2
