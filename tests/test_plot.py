import numpy as np
import pytest
from matplotlib import pyplot

import estimax as ex
from tests.helpers import close


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


def test_states_and_innovations(ax):
    filtered = ex.kalman.filter(ex.StateSpace(1.0, 1.0, 1.0, 1.0), [np.nan, 2, 1, 3, 0])
    assert ex.plot.states(filtered, ax=ax) is ax and np.isnan(ax.lines[0].get_ydata()[0])
    top = (filtered.mean[1:, 0] + 1.959964 * np.sqrt(filtered.cov[1:, 0, 0])).max()
    close(ax.collections[0].get_paths()[0].vertices[:, 1].max(), top, 1e-6)
    panels = ex.plot.innovations(filtered)
    close(panels[1].lines[0].get_ydata()[2:], ex.kalman.nis(filtered).values[2:])


def test_ellipse_is_a_contour(ax):
    cov = np.array([[4, 1], [1, 1.0]])
    points = ex.plot.ellipse([1, 2], cov, level=0.9, ax=ax).lines[0].get_xydata() - [1, 2]
    close((points @ np.linalg.inv(cov) * points).sum(1), -2 * np.log(0.1))


def test_curves(ax):
    assert ex.plot.against_bound([1, 2], [3, 4], [2, 3], ax=ax).get_yscale() == "log"
    close(ex.plot.loss([3, 2, 1], ax=ax).lines[-1].get_ydata(), [3, 2, 1])
