"""Identify an FIR system from a pseudorandom probe, choosing its length by BIC."""

import numpy as np
from scipy.signal import max_len_seq

import estimax as ex


def main():
    taps, probe = [1.0, -0.6, 0.3, 0.1], 2.0 * max_len_seq(9)[0] - 1
    y = np.convolve(probe, taps)[: len(probe)] + 0.2 * np.random.default_rng(0).normal(
        size=len(probe)
    )
    orders = ex.linear.order_recursive(ex.linear.fir(probe, 8), y)
    fit = ex.least_squares(ex.linear.fir(probe, int(orders.best_bic)), y)
    print(orders, fit, f"true taps: {taps}", sep="\n\n")
    return fit


if __name__ == "__main__":
    main()
