"""`counter` against the running sum of what was truly used."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smc_core import Filter

pytestmark = pytest.mark.untraced

ROWS = np.arange(600)
TOTAL = 12_345 + np.cumsum(np.random.default_rng(0).gamma(25, 2 / 25, 600))


def follow(values, t=None):
    found = Filter(model="counter").run({"t": ROWS if t is None else t, "value": values})
    return found["state.total.mean"], found["state.rate.mean"]


@pytest.mark.parametrize("unit", [0.01, 1, 300])
def test_the_total_goes_on_across_restarts(unit):
    total, rate = follow(unit * (TOTAL - np.repeat([0, *TOTAL[23:-1:24]], 24)))
    np.testing.assert_allclose(total, unit * TOTAL)
    assert rate[50:] == pytest.approx(2 * unit, rel=0.2)


@pytest.mark.parametrize("top", [2**12, 2**16, 10**4])
def test_nothing_is_lost_at_a_wrap(top):
    truth = np.cumsum(np.random.default_rng(1).poisson(200, 600))
    assert follow(truth % top)[0].tolist() == truth.tolist()


@pytest.mark.parametrize(
    ("rows", "value"), [([300], 0), (range(300, 310), 0), ([300], 1e7), ([300], 2345), ([300], -1)]
)
def test_a_glitch_is_no_restart_and_no_use(rows, value):
    total, rate = follow(np.where(np.isin(ROWS, rows), value, TOTAL))
    good = ~np.isin(ROWS, rows)
    np.testing.assert_allclose(total[good], TOTAL[good])
    assert np.diff(total).min() >= 0 and rate[50:].max() < 3.5


@pytest.mark.parametrize("rows", [[1], [300, 301]], ids=str)
def test_garbage_that_was_believed_is_taken_back(rows):
    np.testing.assert_allclose(follow(np.where(np.isin(ROWS, rows), 6e4, TOTAL))[0][-1], TOTAL[-1])


def test_a_new_meter_with_a_count_of_its_own_adds_only_what_it_counts():
    assert follow(TOTAL - 5000 * (ROWS >= 300))[0][-1] == pytest.approx(TOTAL[-1], abs=2)


def test_a_meter_that_jitters_never_runs_backwards():
    total, _ = follow(np.random.default_rng(2).normal(TOTAL, 2))
    assert np.diff(total).min() >= 0 and np.abs(total - TOTAL).max() < 10


@pytest.mark.parametrize("pulses", [0.2, 3])
def test_the_rate_of_pulses_at_irregular_times_is_their_mean(pulses):
    rng = np.random.default_rng(3)
    gaps = rng.exponential(1, 3000)
    counts = np.cumsum(rng.poisson(pulses * gaps))
    total, rate = follow(counts, np.cumsum(gaps))
    assert total[-1] == counts[-1]
    assert np.average(rate[100:-1], weights=gaps[101:]) == pytest.approx(pulses, rel=0.2)


def test_a_forecast_goes_on_at_the_rate():
    stream = Filter(model="counter")
    stream.run(TOTAL[:500])
    ahead = stream.forecast(1, 100)[0]["state"]["total"]
    assert abs(ahead["mean"] - TOTAL[-1]) < 2 * ahead["sd"] < 40


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.tuples(st.sampled_from([0, 1e-6, 1, 1e6]), st.floats(-1e9, 1e9)), max_size=8))
def test_it_recovers_from_any_past(past):
    gaps, values = zip(*past, *((1, value) for value in TOTAL), strict=True)
    total, rate = follow(values, np.cumsum(gaps))
    np.testing.assert_allclose(np.diff(total[-100:]), np.diff(TOTAL[-100:]), atol=1e-3)
    assert np.median(rate[-100:]) == pytest.approx(2, rel=0.1)
