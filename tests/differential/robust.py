"""Robust fits, mixtures and the method of moments."""

import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from scipy import optimize, special, stats

import estimax as ex
from tests.differential.fits import ILL_POSED
from tests.differential.trial import Trial, compare, log_uniform, with_gaps


def huber(rng):
    """RLM is given moderate outliers in place of the vast ones, which must make no difference."""
    N, p, unit = rng.choice([30, 200, 2000]), rng.choice([2, 3]), log_uniform(rng, 1e-12, 1e12)
    X = np.vander(rng.uniform(-1, 1, N), p) * log_uniform(rng, 1e-3, 1e3, p)
    truth = rng.normal(size=p) / np.abs(X).max(0) * log_uniform(rng, 1, 1e3)
    clean = with_gaps(rng, X @ truth + rng.normal(size=N))
    wild = np.arange(N) < N * rng.uniform(0, 0.25 if N > 30 else 0.1)
    signs = wild * rng.choice([1, rng.choice([-1, 1])], N)
    y, seen = unit * (clean + signs * log_uniform(rng, 100, 1e15)), ~np.isnan(clean)
    start = unit * truth * rng.choice([0, 1, -100])

    def judge(fit):
        right = sm.RLM((clean + 100 * signs)[seen], X[seen]).fit(5000, 1e-12, conv="coefs")
        return compare(
            fit.value, fit.std.astype(float) ** 2, unit * right.params, (unit * right.bse) ** 2
        )

    run = lambda y: (ex.nonlinear_least_squares(lambda b: (X * b).sum(1), y, start, loss="huber"),)
    return Trial(f"{X.shape}, {wild.sum()} outliers", run, y, judge)


def mixture_terms(x, p):
    """The log-likelihood and its gradient, in a weight, two means and two variances."""
    weights, gaps, variances = np.r_[p[0], 1 - p[0]], x[:, None] - p[1:3], p[3:]
    logs = np.log(weights) + stats.norm(0, np.sqrt(variances)).logpdf(gaps)
    shares = special.softmax(logs, 1)
    slopes = shares * gaps / variances, shares * (gaps**2 / variances - 1) / variances / 2
    gradient = np.r_[(shares @ ([1, -1] / weights)).sum(), *(s.sum(0) for s in slopes)]
    return special.logsumexp(logs, 1).sum(), gradient


def mixture(rng):
    """The right answer is the local maximum that SciPy reaches from the one reported."""
    N, apart, unit = rng.choice([500, 2000]), log_uniform(rng, 1, 6), log_uniform(rng, 1e-8, 1e8)
    second, origin = rng.random(N) < rng.uniform(0.25, 0.75), rng.choice([0, 100])
    z = np.where(second, apart + log_uniform(rng, 0.5, 2) * rng.normal(size=N), rng.normal(size=N))
    means = np.quantile(z, [0.2, 0.8])
    start = ex.GaussianMixture([0.5, 0.5], unit * (origin + means), unit**2 * np.full(2, z.var()))

    def judge(fit):
        flat = lambda p: np.r_[p["weights"][0], p["means"] / unit, p["covs"] / unit**2].astype(
            float
        )
        found, shift = flat(fit.value), np.r_[0, origin, origin, 0, 0]
        first = np.r_[0.5, means, z.var(), z.var()] if fit.status else found - shift
        loss = lambda p: tuple(-x for x in mixture_terms(z, p))
        limits = [(1e-6, 1 - 1e-6), (None, None), (None, None), (1e-9, None), (1e-9, None)]
        tight = {"ftol": 1e-15, "gtol": 1e-9}
        best = optimize.minimize(loss, first, jac=True, bounds=limits, options=tight).x
        if fit.status and (best[3:].min() < 1e-6 or fit.status == ex.Status.COLLAPSED):
            return ILL_POSED
        steps = 1e-5 * np.r_[min(best[0], 1 - best[0]), np.sqrt(best[3:]), best[3:]]
        hessian = np.array([loss(best + h)[1] - loss(best - h)[1] for h in np.diag(steps)]) / (
            2 * steps[:, None]
        )
        return compare(found, flat(fit.std) ** 2, best + shift, np.diag(np.linalg.inv(hessian)))

    return Trial(
        f"{N=}, {apart=:.2g}", lambda x: (ex.fit_mixture(x, start),), unit * (origin + z), judge
    )


def moments(rng):
    """A gamma's shape and scale, from raw moments of very different sizes."""
    N, shape, unit = (
        int(log_uniform(rng, 50, 20_000)),
        log_uniform(rng, 0.5, 300),
        log_uniform(rng, 1e-8, 1e8),
    )
    x = with_gaps(rng, unit * rng.gamma(shape, size=N))
    start = ex.Positive(np.r_[shape, unit] * log_uniform(rng, 0.3, 3, 2))
    conditions = lambda p, x: jnp.stack([x - p[0] * p[1], x**2 - p[0] * (p[0] + 1) * p[1] ** 2])

    def judge(fit):
        seen = x[~np.isnan(x)]
        mean, variance = seen.mean(), seen.var()
        value, gaps = np.r_[mean**2 / variance, variance / mean], seen - mean
        influence = value[:, None] * (
            np.array([[2, -1], [-1, 1]]) @ [gaps / mean, gaps**2 / variance - 1]
        )
        return compare(
            fit.value, fit.std.astype(float) ** 2, value, (influence**2).mean(1) / len(seen)
        )

    return Trial(
        f"{N=}, {shape=:.2g}", lambda x: (ex.method_of_moments(conditions, x, start),), x, judge
    )
