"""Separate three tones by EM, two of them about a Fourier bin apart."""

import numpy as np

import estimax as ex
from examples.common import save


def main():
    n, frequencies = np.arange(100), [0.1, 0.3, 0.311]
    y = np.cos(2 * np.pi * np.outer(n, frequencies) + [0, 1, 2]) @ [1, 1.5, 0.8]
    fit = ex.fit_tones(y + 0.3 * np.random.default_rng(0).normal(size=100), 3)
    print(fit, f"true frequencies: {frequencies}", sep="\n")
    save(ex.plot.loss(fit), "separate_tones")
    return fit


if __name__ == "__main__":
    main()
