"""What `run` and `fit` make of a pandas index."""

import numpy as np
import pandas as pd
import pytest

from smc_core import Filter, ObservationError
from smc_core.offline import fit

SOURCE = "init x ~ normal(0, 1); state x ~ normal(prev(x), sqrt(dt)); observe y ~ normal(x, 1)"
Y = [1.0, 2.0, 0.5]
MONTHS = pd.PeriodIndex(["2020-01", "2020-02", "2020-06"], freq="M")
CASES = {
    "named t": (pd.Index([0, 0.1, 5], name="t"), {}, [0, 0.1, 5]),
    "whole numbers": (pd.Index([1990, 1992, 1994], name="t"), {}, [1990, 1992, 1994]),
    "timedeltas": (pd.to_timedelta([0, 90, 600], "s"), {"time_unit": "min"}, [0, 1.5, 10]),
    "timedeltas named t": (pd.to_timedelta([1, 2, 6], "ms").rename("t"), {}, [0.001, 0.002, 0.006]),
    "periods": (MONTHS, {}, [1, 2, 6]),
    "periods named t": (MONTHS.rename("t"), {}, [1, 2, 6]),
    "periods and a step": (MONTHS, {"step": 0.5}, [1, 1.5, 3.5]),
    "even periods": (pd.period_range("2020", periods=3, freq="Q"), {}, [1, 2, 3]),
    "double periods": (pd.period_range("2020", periods=4, freq="2D").delete(1), {}, [1, 3, 4]),
    "even numbers": (pd.Index([0.1, 0.2, 0.1 * 3]), {}, [1, 2, 3]),
    "labels": (pd.Index(["a", "c", "z"]), {}, [1, 2, 3]),
}


def loglik_at(times):
    """Of the Gaussian process, with no filter."""
    since = np.subtract(times, times[0])
    covariance = 1 + np.minimum.outer(since, since) + np.eye(3)
    squares = Y @ np.linalg.solve(covariance, Y)
    return -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2


@pytest.mark.parametrize(("index", "settings", "times"), CASES.values(), ids=CASES)
def test_the_index_gives_the_times(index, settings, times):
    series, config = pd.Series(Y, index), {"source": SOURCE} | settings
    for data in (series, series.to_frame("y")):
        columns = Filter(**config).run(data)
        assert columns["t"].tolist() == times
        assert columns["loglik"][-1] == pytest.approx(loglik_at(times))
        assert fit("likelihood", config, data).loglik == pytest.approx(loglik_at(times))


def test_a_column_t_comes_before_the_index():
    frame = pd.DataFrame({"t": pd.to_timedelta([0, 2, 3], "s"), "y": Y}, index=[1, 2, 9])
    assert Filter(source=SOURCE).run(frame)["t"].tolist() == [0, 2, 3]


def test_a_gap_between_two_runs_of_periods_counts_even_across_a_snapshot():
    series, stream = pd.Series(Y, MONTHS), Filter(source=SOURCE)
    stream.run(series[:2])
    stream = Filter.restore(stream.snapshot())
    assert stream.run(series[2:])["t"].tolist() == [6]
    assert stream.run(series)["t"].tolist() == [7, 8, 12]


@pytest.mark.parametrize(
    "index", [[0, 0.1, 5], [0, 1, 3], pd.to_datetime(["2020", "2021", "2025"]).date]
)
def test_any_other_uneven_index_is_ignored_with_a_warning(index):
    series = pd.Series(Y, index)
    with pytest.warns(UserWarning, match=r"rename_axis\('t'\)") as caught:
        assert Filter(source=SOURCE).run(series)["t"].tolist() == [1, 2, 3]
    with pytest.warns(UserWarning, match="unevenly spaced") as in_fit:
        fit("likelihood", {"source": SOURCE}, series)
    assert caught[0].filename == in_fit[0].filename == __file__


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([0, np.nan, 2], name="t"),
        pd.to_timedelta([0, None, 2], "s"),
        pd.PeriodIndex(["2020", None, "2022"], freq="Y"),
    ],
)
def test_a_missing_time_is_refused(index):
    stream = Filter(source=SOURCE)
    with pytest.raises(ObservationError, match="the time of row 1 is missing"):
        stream.run(pd.Series(Y, index))
    assert stream.seq == 0
