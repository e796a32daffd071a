"""Recursive least squares, Wiener filters and linear prediction."""

import numpy as np
from scipy import linalg, ndimage, signal
from statsmodels.regression.linear_model import burg

import estimax as ex
from tests.differential.fits import by_qr
from tests.differential.trial import Trial, compare, log_uniform, worst

W = ex.wiener


def coloured(rng, size):
    """White noise, a resonance, quantised low-pass noise or tones in noise; and its name."""
    z, kind = rng.normal(size=size + 500), rng.choice(["white", "resonant", "low-pass", "tones"])
    if kind == "resonant":
        radius, angle = 1 - log_uniform(rng, 0.005, 0.3), rng.uniform(0.1, 3)
        z = signal.lfilter([1], [1, -2 * radius * np.cos(angle), radius**2], z)
    elif kind == "low-pass":
        band = signal.butter(rng.integers(2, 7), rng.uniform(0.15, 0.6))
        z = np.round(log_uniform(rng, 100, 8000) * signal.lfilter(*band, z))
    elif kind == "tones":
        z = np.cos(np.arange(len(z))[:, None] * rng.uniform(0.1, 3, 2)).sum(1) + z * log_uniform(
            rng, 1e-3, 1
        )
    return z[500:] / z.std(), str(kind)


def delayed(x, taps):
    return np.concatenate([linalg.toeplitz(a, np.zeros(taps)) for a in x.reshape(len(x), -1).T], 1)


def scattered(rng, x, share):
    return np.where(rng.random(np.shape(x)) < share * (rng.random() < 0.5), np.nan, x)


def recursive(rng):
    p, T = rng.choice([2, 8, 16, 32]), int(log_uniform(rng, 300, 5000))
    (u, kind), unit, gain = coloured(rng, T), *log_uniform(rng, 1e-6, 1e6, 2)
    u = gain * (u + 1j * rng.permutation(u) if rng.random() < 0.2 else u)
    u[T // 3 : T // 3 + rng.choice([0, 40])] = 0
    u[T // 2 :] *= rng.choice([1, 1, 1e-2, 30])
    H, size = delayed(u, p), unit / gain * log_uniform(rng, 1, 300)
    y = scattered(rng, H @ (size * rng.normal(size=p)) + unit * rng.normal(size=T), 0.05)
    options = rng.choice(
        [{}, {"forgetting": 1 - log_uniform(rng, 1e-4, 0.3 / p)}, {"window": 4 * p + 50}]
    )
    spread = size * log_uniform(rng, 0.1, 1e4) if rng.random() < 0.5 else None
    factor, window = options.get("forgetting", 1.0), options.get("window", T)

    def judge(fit):
        errors = []
        for t in {
            T - 1,
            2 * p + 5,
            *(p + np.arange(3)),
            *range(T // 2, T // 2 + p, 3),
            T // 3 + 39,
        }:
            if t < T - 1 and not fit.identified[t]:
                continue
            used = np.flatnonzero(~np.isnan(y[: t + 1]) & (np.arange(t + 1) > t - window))
            rows = np.c_[H, y][used] * factor ** ((t - used[:, None]) / 2) / unit
            if spread:
                rows = np.r_[rows, np.eye(p, p + 1) * factor ** ((t + 1) / 2) / spread]
            right = by_qr(rows[:, :-1], rows[:, -1])
            errors.append(compare(fit.mean[t], np.diag(fit.cov[t]).real, *right))
        return worst(*errors)

    prior = lambda: spread and ex.Gaussian(0.0, spread**2)
    run = lambda y: (ex.rls(H, y, noise=unit**2, prior=prior(), **options),)
    return Trial(f"{kind}, {H.shape}, {H.dtype}, {options}, {spread=}", run, y, judge)


def _least_squares(design, target):
    """Over the complete rows: the solution, its variances and the mean squared residual."""
    whole = np.isfinite(design).all(1) & np.isfinite(target)
    value, variances = by_qr(design[whole], target[whole])
    error = np.mean(np.abs(target[whole] - design[whole] @ value) ** 2)
    return value, variances * error, error


def _judge_filter(found, fit, value, variances, error):
    return worst(
        compare(found, variances, value, variances),
        compare(0, fit.error_variance, 0, np.array(error)),
    )


def fir_filter(rng):
    N, taps, channels = (
        int(log_uniform(rng, 1500, 30_000)),
        rng.choice([3, 16, 40]),
        rng.integers(1, 3),
    )
    (x, kind), unit = coloured(rng, N * channels), log_uniform(rng, 1e-10, 1e10)
    x = (x.reshape(channels, N).T + rng.choice([0, 3])) * log_uniform(rng, 1e-6, 1e6)
    truth = rng.normal(size=taps * channels) * log_uniform(rng, 0.1, 300) / x.std()
    y = scattered(rng, unit * (delayed(x, taps) @ truth + 5 + rng.normal(size=N)), 0.2)
    x = scattered(rng, x, 0.3 / len(truth))

    def judge(fit):
        design = np.c_[delayed(x, taps), np.ones(N)]
        found = np.r_[fit.coefficients.T.ravel(), fit.offset]
        return _judge_filter(found, fit, *_least_squares(design[taps - 1 :], y[taps - 1 :]))

    return Trial(f"{kind}, {x.shape}, {taps=}", lambda y: (W.fir_from_data(x, y, taps),), y, judge)


def prediction(rng):
    N, order = int(log_uniform(rng, 200, 20_000)), rng.choice([2, 8, 16])
    (x, kind), method = coloured(rng, N), rng.choice(["yule_walker", "burg", "covariance_method"])
    x = (x * (np.hanning(N) if rng.random() < 0.4 else 1) + rng.choice([0, 2])) * log_uniform(
        rng, 1e-12, 1e12
    )
    x = scattered(rng, x, 0.02) if method == "covariance_method" else x

    def judge(fit):
        centred = x - np.nanmean(x)
        if method == "yule_walker":  # least squares on a record that is zero beyond its ends
            centred = np.pad(centred, order)
        past = delayed(centred, order + 1)[order:]
        value, variances, error = _least_squares(past[:, 1:], past[:, 0])
        if method == "yule_walker":
            error *= (N + order) / N
        elif method == "burg":
            value, error = burg(x / x.std(), order)
            error *= x.var()
        return _judge_filter(fit.coefficients, fit, value, variances, error)

    return Trial(
        f"{method}, {kind}, {N=}, {order=}", lambda x: (getattr(W, method)(x, order),), x, judge
    )


def separation(rng):
    """Smoothing or prediction, from a known autocorrelation."""
    N, unit, steps = rng.choice([30, 200, 600]), log_uniform(rng, 1e-12, 1e12), rng.choice([0, 3])
    lags, decay = np.arange(N + steps), rng.choice([0, log_uniform(rng, 1e-3, 1)])
    r = unit**2 * np.exp(-((decay * lags) ** rng.choice([1, 2]))) * np.cos(rng.uniform(0, 2) * lags)
    noise = unit**2 * log_uniform(rng, 1e-6, 100)
    values, vectors = np.linalg.eigh(linalg.toeplitz(r[:N]))
    values = np.maximum(values, 0)
    x = vectors @ (np.sqrt(values + noise) * rng.normal(size=N))

    def judge(found):
        if not steps:
            gain = values / (values + noise)
            right = vectors @ (gain * (x @ vectors)), vectors**2 @ (gain * noise)
        else:
            cross = linalg.toeplitz(r)[N:, :N] @ vectors
            right = (
                cross / (values + noise) @ (x @ vectors),
                r[0] - cross**2 @ (1 / (values + noise)),
            )
        return compare(found.mean, found.error_variance, *right)

    run = lambda x: (W.predict(x, r, steps, noise=noise) if steps else W.smooth(x, r, noise),)
    return Trial(f"{N=}, {steps=}, {decay=:.2g}, noise {noise / unit**2:.2g}", run, x, judge)


def dense_deconvolution(x, kernel, spectrum, noise):
    """The Wiener estimate and its variances, from the matrices of a small periodic array."""
    matrix = lambda act: np.stack([act(e.reshape(x.shape)).ravel() for e in np.eye(x.size)], 1)
    blur = matrix(lambda e: ndimage.convolve(e, kernel, mode="wrap"))
    root = matrix(lambda e: np.fft.ifftn(np.fft.fftn(e) * np.sqrt(spectrum)))
    left, sizes, right = np.linalg.svd(blur @ root)
    basis = root @ right.conj().T
    mean = basis @ (sizes / (sizes**2 + noise) * (left.conj().T @ x.ravel()))
    return mean.reshape(x.shape), (np.abs(basis) ** 2 @ (noise / (sizes**2 + noise))).reshape(
        x.shape
    )


def deconvolution(rng):
    shape = [(97,), (12, 9), (8, 14), (4, 5, 6)][rng.integers(4)]
    kernel, unit = rng.random([rng.integers(1, 5) for _ in shape]), log_uniform(rng, 1e-12, 1e12)
    squares = sum(f**2 for f in np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"))
    spectrum, noise = (
        unit**2 / (1 + squares * log_uniform(rng, 1, 1e4)) ** 2,
        unit**2 * log_uniform(rng, 1e-8, 1),
    )
    truth = np.fft.ifftn(np.fft.fftn(rng.normal(size=shape)) * np.sqrt(spectrum)).real
    x = ndimage.convolve(truth, kernel, mode="wrap") + np.sqrt(noise) * rng.normal(size=shape)
    judge = lambda found: compare(
        found.mean, found.error_variance, *dense_deconvolution(x, kernel, spectrum, noise)
    )
    run = lambda x: (W.deconvolve(x, kernel, spectrum, noise, given="spectra"),)
    return Trial(f"{shape}, kernel {kernel.shape}", run, x, judge)
