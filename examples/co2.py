"""A trend and a yearly cycle in weekly CO₂, through its gaps, and a three-year forecast."""

import numpy as np

import estimax as ex
from examples.common import save, series


def main():
    co2, year = series("co2"), 365.25 / 7
    fit = ex.kalman.learn_noise(ex.models.trend() + ex.models.seasonal(year, 2), co2).check()
    print(f"{np.isnan(co2).sum()} gaps in {len(co2)} weeks", fit, sep="\n")
    ahead = ex.kalman.forecast(fit.model, co2, 156)
    dates = 1958.24 + np.arange(len(co2) + 156) / year
    ax = ex.plot.states(ahead, t=dates[-156:], observations=True)
    ax.plot(dates[-456:-156], co2[-300:], ".", color="0.45", markersize=3)
    ax.set(xlabel="year", ylabel="CO₂, ppmv")
    save(ax, "co2")
    return fit


if __name__ == "__main__":
    main()
