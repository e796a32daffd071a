import numpy as np
import pandas as pd
import polars as pl
import pytest

import estimax as ex

merge, nan = ex.kalman.merge, np.nan
same = np.testing.assert_array_equal


def test_rows_are_shared_repeated_and_held():
    gnss, speed = ([1, 3], [[1, 2], [3, 4]]), ([0, 1, 1], [5, 6, 7])
    log = merge(
        {"gnss": gnss, "speed": speed, "mute": ([], [])}, {"gyro": ([1, 2, 3], [8, nan, 9])}
    )
    same([log.t, log.dt, log.u[:, 0]], [[0, 1, 1, 2, 3], [1, 0, 1, 1, 0], [8, 8, 8, 8, 9]])
    same(log.y.T[:3], [[nan, 1, nan, nan, 3], [nan, 2, nan, nan, 4], [5, 6, 7, nan, nan]])
    assert (log.channels, log.inputs) == (("gnss[0]", "gnss[1]", "speed", "mute"), ("gyro",))


def test_no_sample_is_lost_or_moved():
    rng = np.random.default_rng(0)
    stamps = [1.7e9 + np.sort(rng.integers(0, 300, n)) / 1000 for n in (50, 400, 7)]
    log = merge({i: (t, np.arange(len(t))) for i, t in enumerate(stamps)})
    for t, column in zip(stamps, log.y.T, strict=True):
        same([log.t[~np.isnan(column)], column[~np.isnan(column)]], [t, np.arange(len(t))])


def test_tables_and_time_zones():
    when = pd.to_datetime(["2024-03-31 00:59:59.25", "2024-03-31 01:00:01.00"], utc=True)
    indexed = pd.DataFrame({"a": [1, 2], "b": pd.array([3, None])}, when.tz_convert("Europe/Paris"))
    column = pl.DataFrame(
        {"v": [5, 6], "stamp": (when - pd.Timedelta("1s")).to_pydatetime().tolist()}
    )
    log = merge({"p": indexed, "q": column}, {"r": indexed["a"]}, time="stamp")
    same([log.t, log.u[:, 0]], [[0, 1, 1.75, 2.75], [1, 1, 1, 2]])
    same(log.y.T, [[nan, 1, nan, 2], [nan, 3, nan, nan], [5, nan, 6, nan]])
    assert log.channels == ("p.a", "p.b", "q.v")


@pytest.mark.parametrize(
    ("sensor", "message"),
    [
        (([0, 2, 1], [1, 1, 1]), "stamps of b are out of order: they decrease at index 2"),
        (([0, nan], [1, 1]), "b has no time stamp at index 1"),
        (([0, 1], [1, 1, 1]), "b has stamps of shape"),
        (([0], [nan]), "input b has no value"),
        (pd.DataFrame({"time": [0], "x": [1]}), "no column 't'"),
        (pd.DataFrame({"t": [0], "x": ["fix"]}), "column 'x' holds 'fix'"),
        ((pd.to_datetime(["2024"]), [1]), "b is stamped with dates and a is not"),
        (np.ones((5, 2)), "must be a pair"),
    ],
)
def test_mistakes_are_named(sensor, message):
    with pytest.raises(ValueError, match=message):
        merge({"a": ([0], [1])}, {"b": sensor})
