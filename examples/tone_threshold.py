"""A tone's frequency error against its bound. Below a threshold SNR, the search picks noise."""

import jax
import jax.numpy as jnp
import numpy as np

import estimax as ex
from examples.common import save

N = np.arange(64)
TRUTH = {"A": 1.0, "f": 0.2, "phi": 0.5}


def tone(p):
    return p["A"] * jnp.cos(2 * jnp.pi * p["f"] * N + p["phi"])


def estimate(x):
    """Maximum likelihood, started from the periodogram's peak."""
    spectrum = jnp.fft.rfft(x, 1024)[8:-8]
    peak = jnp.argmax(abs(spectrum))
    start = {
        "A": abs(spectrum[peak]) / 32,
        "f": (peak + 8) / 1024,
        "phi": jnp.angle(spectrum[peak]),
    }
    return ex.nonlinear_least_squares(tone, x, start, max_steps=100)


@jax.jit
def trial(variance):
    model = lambda p: ex.Gaussian(tone(p), variance)
    return ex.monte_carlo(estimate, model, TRUTH, key=jax.random.key(0), trials=1000)


def main():
    snr = np.arange(-12, 13, 2)
    runs = [trial(0.5 * 10 ** (-decibels / 10)) for decibels in snr]
    error, bound = np.array([(run.mse["f"] ** 0.5, run.bound.std["f"]) for run in runs]).T
    for row in zip(snr, error, bound, strict=True):
        print("{:4d} dB   error {:.2e}   bound {:.2e}".format(*row))
    ax = ex.plot.against_bound(snr, error, bound)
    ax.set(xlabel="SNR, dB", ylabel="frequency error, cycles per sample")
    save(ax, "tone_threshold")
    return error / bound


if __name__ == "__main__":
    main()
