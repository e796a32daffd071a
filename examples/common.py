"""The shipped data, and where figures go."""

import os
from pathlib import Path

import numpy as np
from matplotlib import pyplot


def series(name):
    """The values of one of the shipped series, with NaN for gaps."""
    path = Path(__file__).parent / "data" / f"{name}.csv"
    return np.genfromtxt(path, delimiter=",", skip_header=1, usecols=1)


def save(ax, name):
    """Write the figure to the folder in ESTIMAX_OUTPUT, or to `output`."""
    folder = Path(os.environ.get("ESTIMAX_OUTPUT", "output"))
    folder.mkdir(parents=True, exist_ok=True)
    figure = np.ravel(ax)[0].figure
    figure.savefig(folder / f"{name}.png", dpi=110)
    pyplot.close(figure)
    print(f"Saved {folder / name}.png")
