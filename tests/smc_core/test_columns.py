"""The quick way from estimates to columns gives what their JSON does."""

import pytest
from numpy.testing import assert_array_equal

from smc_core import Filter
from smc_core.columns import columns_of, columns_one_by_one

SOURCE = """param s ~ half_normal(1); init x ~ normal(0, 1); state x ~ normal(prev(x), s)
observe y ~ normal(x, 1); observe z ~ cauchy(x, 1); report root = sqrt(x); factor -x^2 / 9"""


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize(
    "settings",
    [{}, {"lag": 9}, {"lag": 2, "quantiles": [0.1, 0.5], "tail_probability": True}],
    ids=str,
)
def test_both_ways_agree(settings, dated):
    readings = [{"y": y, "z": z} for y, z in ((0.5, 1), (None, 2), (1e30, 0), (9, None), (1, 3e38))]
    for day, reading in enumerate(readings if dated else (), 1):
        reading["t"] = f"2020-01-0{day}T00:00:00Z"
    stream = Filter(source=SOURCE, particles=50, learning="direct", seed=0, **settings)
    estimates = stream.update_many(readings).estimates
    found, expected = columns_of(estimates), columns_one_by_one(estimates)
    assert list(found) == list(expected)
    assert ["impossible_observation" in codes for codes in found["warnings"]] == [0, 0, 1, 0, 1]
    for name, column in expected.items():
        assert found[name].dtype == column.dtype, name
        assert_array_equal(found[name], column, err_msg=name)
