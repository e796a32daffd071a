"""An AR(1) signal in white noise: the Wiener and Kalman smoothers are the same estimator."""

import jax
import numpy as np

import estimax as ex
from examples.common import save


def main():
    model = ex.models.arma([0.95], q=1.0, R=9.0)
    states, y = ex.kalman.simulate(model, jax.random.key(0), 200)
    signal = 0.95 ** np.arange(200) / (1 - 0.95**2)
    kalman, wiener = ex.kalman.smooth(model, y), ex.wiener.smooth(y[:, 0], signal, 9.0)
    spectral = ex.wiener.smooth_spectral(y[:, 0], signal, 9.0)
    for name, mean in (
        ("data", y),
        ("Kalman", kalman.mean),
        ("Wiener", wiener.mean),
        ("spectral", spectral.mean),
    ):
        print(f"{name:9} RMS error {np.sqrt(np.mean((mean.ravel() - states[:, 0]) ** 2)):.3f}")
    ax = ex.plot.states(kalman, y=y, label="Kalman")
    ax.plot(wiener.mean, "--", label="Wiener")
    ax.plot(states, color="0.2", linewidth=0.7, label="signal")
    ax.legend(ncols=4)
    save(ax, "wiener_denoising")
    return kalman.mean[:, 0], wiener.mean


if __name__ == "__main__":
    main()
