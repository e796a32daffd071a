"""Predict thirty years of sunspots with an autoregression fitted to the years before."""

import numpy as np
from matplotlib import pyplot

import estimax as ex
from examples.common import save, series


def main():
    spots, years = series("sunspots"), np.arange(1700, 2009)
    predictor = ex.wiener.yule_walker(spots[:-30], 9)
    ahead = predictor.forecast(spots[:-30], 30)
    half = 1.96 * np.sqrt(ahead.error_variance)
    inside = np.mean(abs(ahead.mean - spots[-30:]) < half)
    print(predictor, f"held-out years inside the 95% band: {inside:.0%}", sep="\n")
    ax = pyplot.subplots(figsize=(7, 4), layout="constrained")[1]
    ax.plot(years[-90:], spots[-90:], ".-", color="0.45", label="observed")
    ax.plot(years[-30:], ahead.mean, label="predicted, 95% band")
    ax.fill_between(years[-30:], ahead.mean - half, ahead.mean + half, alpha=0.22)
    ax.set(xlabel="year", ylabel="sunspot number")
    ax.legend()
    save(ax, "sunspots")
    return inside


if __name__ == "__main__":
    main()
