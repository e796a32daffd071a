"""The main job: learn a filter's noise, with error bars and its bound, once and 1,000 times."""

import jax
import numpy as np

import estimax as ex
from examples.common import save, series


def main():
    flow, level = series("nile"), ex.StateSpace(F=1.0, H=1.0, Q=1.0, R=1.0)
    fit = ex.kalman.learn_noise(level, flow).check()
    bound = ex.crlb(lambda noise: level.replace(**noise), fit.value, like=flow)
    print(f"The Nile, from a start of 1 and 1: log-likelihood {fit.log_likelihood:.4f}")
    print(f"   {'estimate':>10}{'std error':>11}{'CRLB':>9}")
    for name in "QR":
        value, std, least = (tree[name].item() for tree in (fit.value, fit.std, bound.std))
        print(f"{name:3}{value:10.6g}{std:11.1f}{least:9.1f}")

    ax = ex.plot.states(
        ex.kalman.smooth(fit.model, flow), t=np.arange(1871, 1971), y=flow, label="smoothed level"
    )
    ax.set(xlabel="year", ylabel="flow at Aswan, 10⁸ m³")
    save(ax, "nile")

    def refit(key):
        return ex.kalman.learn_noise(level, ex.kalman.simulate(fit.model, key, 100).observations)

    fits = jax.jit(jax.vmap(refit))(jax.random.split(jax.random.key(0), 1000))
    ok, flat = np.count_nonzero(fits.ok), np.count_nonzero(fits.on_boundary["Q"])
    print(f"\n1,000 simulated series: {ok} ok, {flat} with Q = 0")
    print(f"   {'mean':>10}{'spread':>11}{'CRLB':>9}")
    for name in "QR":
        values = np.asarray(fits.value[name])
        print(f"{name:3}{values.mean():10.1f}{values.std():11.1f}{bound.std[name].item():9.1f}")
    return fit, fits


if __name__ == "__main__":
    main()
