"""Cancel a loudspeaker's echo with 128 taps, and recover when the room changes."""

import numpy as np
from matplotlib import pyplot
from scipy import signal

import estimax as ex
from examples.common import save

RATE, TAPS, NOISE = 8000, 128, 1e-3
FRAME = 200  # samples over which levels are averaged


def room(rng):
    """A delay, and then reflections that die away."""
    lags = np.arange(TAPS) - 12
    return 0.3 * rng.normal(size=TAPS) * np.exp(-lags / 20) * (lags >= 0)


def decibels(x):
    return 10 * np.log10(np.mean(np.reshape(x, (-1, FRAME)) ** 2, 1))


def main():
    rng, t = np.random.default_rng(0), np.arange(4 * RATE) / RATE
    # Like speech: two resonances, in syllables. Simpler adaptive filters converge slowly on it.
    voice = signal.lfilter(
        [0.1], np.convolve([1, -1.7, 0.9], [1, -0.6, 0.8]), rng.normal(size=len(t))
    )
    played = voice * (1.1 + np.sin(2 * np.pi * 3 * t)) / 2
    H, before, after = ex.linear.fir(played, TAPS), room(rng), room(rng)
    heard = np.where(t < 2, H @ before, H @ after) + NOISE * rng.normal(size=len(t))

    fit = ex.rls(
        H,
        heard,
        prior=ex.Gaussian(0, 0.1),
        noise=NOISE**2,
        forgetting=0.998,
        a_priori=True,
        cov_history=False,
    ).check()
    removed = decibels(heard) - decibels(fit.error)
    print(f"Echo removed in the last half second: {removed[-20:].mean():.0f} dB")

    _, (levels, taps) = pyplot.subplots(2, figsize=(8, 6), layout="constrained")
    levels.plot(t[::FRAME], decibels(heard), label="microphone")
    levels.plot(t[::FRAME], decibels(fit.error), label="after cancelling")
    levels.axhline(20 * np.log10(NOISE), color="0.4", linestyle=":", label="noise")
    levels.set(xlabel="time, s (the room changes at 2)", ylabel="level, dB")
    levels.legend(loc="center right")
    taps.plot(after, color="0.6", linewidth=4, label="echo path")
    taps.plot(fit.mean[-1], label="estimate")
    taps.set(xlabel="tap")
    taps.legend()
    save(levels, "echo_cancellation")
    return np.std(fit.error[-RATE // 2 :]) / NOISE, fit.mean[-1] - after


if __name__ == "__main__":
    main()
