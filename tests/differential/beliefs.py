"""Posteriors and Bayes risks."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from scipy import special, stats

import estimax as ex
from tests.differential.trial import (
    MOST_CHANGE,
    MOST_SHIFT,
    Errors,
    Trial,
    compare,
    log_uniform,
    worst,
)

SIGMAS = 5  # of a simulation's own standard errors, which it may be out by


def on_grid(grid, logs):
    """The mean, the variance and the log-integral, from a log-density at even steps."""
    weights = special.softmax(logs)
    mean = weights @ grid
    return mean, weights @ (grid - mean) ** 2, special.logsumexp(logs) + np.log(grid[1] - grid[0])


def _judge(post, mean, variance, evidence):
    found = compare(post.mean, np.float64(post.std) ** 2, np.array(mean), np.array(variance))
    room = np.finfo(np.float32).eps * abs(evidence) < MOST_SHIFT / 2
    return worst(found, Errors(abs(post.log_evidence - evidence), 0, room))


def tone_posterior(y, amplitude, log_prior, low, high, size=2**21):
    """Of the f in y = amplitude sin(2π f n) + unit noise, by the FFT."""
    bins, N = np.arange(np.ceil(low * size), high * size).astype(int), len(y)
    overlap = -np.fft.fft(y, size).imag[bins % size]
    energy = (N - np.fft.fft(np.ones(N), size).real[2 * bins % size]) / 2
    squares = y @ y - 2 * amplitude * overlap + amplitude**2 * energy
    return on_grid(bins / size, log_prior(bins / size) - (squares + N * np.log(2 * np.pi)) / 2)


def frequency(rng):
    """From below the threshold, where many peaks share the mass, to far above it."""
    N, truth = rng.choice([64, 300, 1000]), rng.uniform(0.05, 0.45)
    n, amplitude = np.arange(N), np.sqrt(log_uniform(rng, 10, 3000) / N)
    y = amplitude * np.sin(2 * np.pi * truth * n) + rng.normal(size=N)
    if rng.random() < 0.5:
        prior, limits, log_prior = nd.Uniform(0, 0.5), (0, 0.5), lambda f: np.log(2)
    else:
        std = log_uniform(rng, 0.003, 0.15)
        centre = truth + std * rng.normal()
        prior, log_prior = ex.Gaussian(centre, std**2), stats.norm(centre, std).logpdf
        limits = centre - 9 * std, centre + 9 * std
    model = lambda f: ex.Gaussian(amplitude * jnp.sin(2 * jnp.pi * f * n), 1.0)
    judge = lambda post: _judge(post, *tone_posterior(y, amplitude, log_prior, *limits))
    label = f"{N=}, {amplitude=:.2g}, {type(prior).__name__}"
    return Trial(label, lambda y: (ex.bayes.posterior(model, prior, y),), y, judge)


def delay(rng):
    """A pulse with a carrier, whose cycles give neighbouring peaks."""
    N, width, unit = 400, log_uniform(rng, 1, 10), log_uniform(rng, 1e-9, 1e3)
    t, cycles = np.arange(N, dtype=float), rng.choice([0, rng.uniform(0.3, 1.5)])
    amplitude = np.sqrt(log_uniform(rng, 5, 500) / width)
    pulse = lambda lag, xp: amplitude * xp.exp(-((lag / width) ** 2) / 2) * xp.cos(cycles * lag)
    y = pulse(t - rng.uniform(30, 370), np) + rng.normal(size=N)

    def judge(post):
        fine, reach = (np.arange(200) + 0.5) / 200, np.arange(-80, 81)
        pulses, padded = (
            pulse(reach - fine[:, None], np),
            np.pad([y, np.ones(N)], ((0, 0), (80, 80))),
        )
        data, inside = np.lib.stride_tricks.sliding_window_view(padded, len(reach), 1)
        squares = y @ y - 2 * data @ pulses.T + inside @ pulses.T**2
        logs = -(squares.ravel() + N * np.log(2 * np.pi)) / 2 - np.log(N * unit)
        return _judge(post, *on_grid(unit * (t[:, None] + fine).ravel(), logs))

    model = lambda d: ex.Gaussian(pulse(t - d / unit, jnp), 1.0)
    run = lambda y: (ex.bayes.posterior(model, nd.Uniform(0, N * unit), y),)
    return Trial(f"{width=:.2g}, {cycles=:.2g}, {amplitude=:.2g}", run, y, judge)


def conjugate(rng):
    N, unit = int(log_uniform(rng, 2, 5000)), log_uniform(rng, 1e-10, 1e10)
    y, rate = unit * rng.exponential(size=N), unit * log_uniform(rng, 1e-6, 1e3)
    y[1:][rng.random(N - 1) < rng.choice([0, 0.2])] = np.nan
    a, b = np.isfinite(y).sum() + 1, rate + np.nansum(y)
    right = a / b, a / b**2, np.log(rate) + special.gammaln(a) - a * np.log(b)
    run = lambda y: (ex.bayes.posterior(ex.Exponential, ex.Exponential(rate), y),)
    return Trial(f"{N=}", run, y, lambda post: _judge(post, *right))


def schools(y, stds):
    """The model and prior of Rubin (1981), not centred; and the exact moments of μ and τ."""
    tau = (np.arange(40_000) + 0.5) / 100
    variances = stds**2 + tau[:, None] ** 2
    precision, pull = 1 / 25 + (1 / variances).sum(1), (y / variances).sum(1)
    deviance = (np.log(2 * np.pi * variances) + y**2 / variances).sum(1) - pull**2 / precision
    logs = stats.halfcauchy(scale=5).logpdf(tau) - (deviance + np.log(25 * precision)) / 2
    weights, (mean, variance, evidence) = special.softmax(logs), on_grid(tau, logs)
    centre = weights @ (pull / precision)
    spread = weights @ (1 / precision + (pull / precision - centre) ** 2)
    prior = {
        "mu": ex.Gaussian(0, 25),
        "tau": nd.HalfCauchy(5.0),
        "z": ex.Gaussian(np.zeros(len(y)), 1),
    }
    model = lambda p: ex.Gaussian(p["mu"] + p["tau"] * p["z"], stds**2)
    return model, prior, (np.r_[centre, mean], np.r_[spread, variance], evidence)


def hierarchy(rng):
    tau = log_uniform(rng, 1, 15)
    stds = tau * log_uniform(rng, 0.3, 5) * rng.uniform(0.7, 1.4, 8)
    y, seed = rng.normal(5 * rng.normal(), np.hypot(tau, stds)), rng.integers(2**31)
    model, prior, (mean, variance, evidence) = schools(y, stds)

    def judge(post):
        pair = lambda tree: np.array([tree["mu"], tree["tau"]], float)
        shift, change, *_ = compare(pair(post.mean), pair(post.std) ** 2, mean, variance)
        shift = max(shift, abs(post.log_evidence - evidence))
        # A sampled variance has a standard error too: for a kurtosis of 10, thrice the mean's.
        return Errors(shift, change * MOST_CHANGE / (3 * SIGMAS * post.error), True)

    run = lambda y: (ex.bayes.posterior(model, prior, y, key=jax.random.key(seed)),)
    return Trial(f"{tau=:.2g}, noise {stds.mean():.2g}", run, y, judge)


def smooth_prior(rng):
    p, unit = rng.choice([30, 100]), log_uniform(rng, 1e-10, 1e10)
    t, noise = np.linspace(0, 10, p), unit**2 * log_uniform(rng, 1e-7, 1)
    K = unit**2 * np.exp(-(((t[:, None] - t) / log_uniform(rng, 0.3, 5)) ** 2) / 2)
    H = np.eye(p)[rng.integers(rng.choice([p // 2, p]), size=rng.choice([p // 2, 3 * p]))]
    values, vectors = np.linalg.eigh(K)
    root = vectors * np.sqrt(np.maximum(values, 0))
    y = H @ root @ rng.normal(size=p) + np.sqrt(noise) * rng.normal(size=len(H))

    def judge(post):
        left, sizes, right = np.linalg.svd(H @ root)
        k, basis, turned = len(sizes), root @ right.T, y @ left
        totals = np.pad(sizes**2, (0, max(p, len(H)) - k)) + noise
        mean = basis[:, :k] @ (sizes / totals[:k] * turned[:k])
        evidence = stats.norm(0, np.sqrt(totals[: len(H)])).logpdf(turned).sum()
        found = compare(post.mean, np.diag(post.cov), mean, basis**2 @ (noise / totals[:p]))
        return worst(found, Errors(abs(post.log_evidence - evidence), 0, True))

    run = lambda y: (ex.bayes.linear(H, y, ex.Gaussian(0.0, K), noise),)
    return Trial(f"{H.shape}, noise {noise / unit**2:.2g}", run, y, judge)


def bayes_risk(rng):
    """Of a shrunken mean, whose error is Gaussian."""
    N, unit, seed = rng.choice([1, 20]), log_uniform(rng, 1e-12, 1e12), rng.integers(2**31)
    spread, centre = unit * log_uniform(rng, 1e-2, 1e3), unit * rng.choice([0, 10, 1e4])
    share, trials = 1 - rng.choice([0, 0.1, 0.5]), 4000
    right = share**2 * unit**2 / N + (1 - share) ** 2 * spread**2

    def judge(risk):
        error = right * np.sqrt(2 / trials)  # whose own estimate has a deviation of 3%
        shift, change = abs(risk.value - right) / error, abs(risk.error / error - 1) / 0.03
        return Errors(MOST_SHIFT * shift / SIGMAS, MOST_CHANGE * change / SIGMAS, True)

    def run(centre):
        estimator, model = (
            lambda x: centre + share * (x - centre).mean(),
            lambda a: ex.Gaussian(a, unit**2),
        )
        options = {"key": jax.random.key(seed), "trials": trials, "like": np.zeros(N)}
        return (ex.bayes.risk(estimator, model, ex.Gaussian(centre, spread**2), **options),)

    return Trial(f"{N=}, {unit=:.2g}", run, np.array(centre), judge)
