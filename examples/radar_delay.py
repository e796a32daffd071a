"""How well can a chirp's echo be timed? The bound falls with bandwidth, and the fit attains it."""

import jax
import jax.numpy as jnp
import numpy as np

import estimax as ex
from examples.common import save

T = np.arange(256) / 20  # microseconds
TRUTH = {"delay": 6.13, "real": 0.6, "imaginary": 0.8}  # the echo's phase is a nuisance


@jax.jit
def trial(sweep):
    def pulse(delay):
        return jnp.exp(-(((T - delay) / 1.5) ** 2) + 1j * jnp.pi * sweep * (T - delay) ** 2)

    echo = lambda p: (p["real"] + 1j * p["imaginary"]) * pulse(p["delay"])

    def estimate(x):
        matches = (jax.vmap(pulse)(T).conj() * x).sum(1) / (abs(pulse(6.0)) ** 2).sum()
        best = jnp.argmax(abs(matches))
        start = {
            "delay": jnp.asarray(T)[best],
            "real": matches[best].real,
            "imaginary": matches[best].imag,
        }
        return ex.nonlinear_least_squares(echo, x, start, noise=0.5)

    model = lambda p: ex.Gaussian(echo(p), 0.5)
    return ex.monte_carlo(estimate, model, TRUTH, key=jax.random.key(0), trials=500)


def main():
    sweeps = np.linspace(0, 2, 9)
    runs = [trial(sweep) for sweep in sweeps]
    print(runs[-1])
    error, bound = 1e3 * np.array([(run.std["delay"], run.bound.std["delay"]) for run in runs]).T
    ax = ex.plot.against_bound(sweeps, error, bound)
    ax.set(xlabel="chirp rate, MHz per µs", ylabel="delay error, ns")
    save(ax, "radar_delay")
    return error / bound


if __name__ == "__main__":
    main()
