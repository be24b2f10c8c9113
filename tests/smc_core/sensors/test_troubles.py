"""The troubles of real sensors, at several cadences and in several units."""

import numpy as np
import pytest

from benchmarks.sensors import troubles
from smc_core import Filter

pytestmark = pytest.mark.untraced

ROWS = np.arange(600.0)


@pytest.mark.parametrize("name", troubles.TROUBLES)
def test_each_trouble_is_within_its_limits(name):
    trouble = troubles.TROUBLES[name]
    for scores in troubles.runs(trouble, range(5)):
        assert all(troubles.is_met(key, scores[key], trouble.limits[key]) for key in scores), scores


def level(values, **config):
    return Filter(**config).run(values)["state.level.mean"]


@pytest.mark.parametrize("glitches", [[99, 102, 105], [99, 101, 103, 200]])
def test_glitches_close_together_do_not_become_the_level_of_an_idle_meter(glitches):
    assert set(level(np.isin(ROWS, glitches) * 6553.5)) == {0}


def test_the_boot_value_leaves_no_noise_behind():
    assert set(Filter().run([85] + [21.5] * 30)["state.level.sd"][10:]) == {0}


@pytest.mark.parametrize("times", [2, 5, 30])
def test_copies_are_as_if_sent_once(times):
    values = np.random.default_rng(times).normal(20, 0.1, 150).round(3)
    found = Filter().run(np.repeat(values, times))
    assert np.abs(found["state.level.mean"][20 * times :] - 20).mean() < 0.045
    assert np.nanmedian(found["observed.value.sd"]) == pytest.approx(0.1, rel=0.25)


def test_copies_at_one_instant_change_nothing():
    values = np.random.default_rng(0).normal(20, 0.1, 100)
    twice = level({"t": np.repeat(ROWS[:100], 2), "value": np.repeat(values, 2)})
    np.testing.assert_allclose(twice[1::2], level(values), atol=1e-12)


@pytest.mark.parametrize("held", [10, 50])
def test_a_switch_that_holds_exact_values_is_not_taken_for_copies_of_noise(held):
    values = 1500 * (ROWS // held % 2)
    settled = ROWS % held > 0
    np.testing.assert_allclose(level(values)[settled], values[settled], atol=1)


def test_the_rate_follows_a_leak_and_a_forecast_follows_the_rate():
    truth = 100 - 0.1 * np.maximum(ROWS - 300, 0)
    stream = Filter(time_unit="min")
    times = np.datetime64("2026-01-01T00:00:00") + 120 * np.arange(600)
    found = stream.run({"t": times, "value": np.random.default_rng(0).normal(truth, 0.3)})
    assert np.abs(found["state.rate.mean"][100:300]).max() < 0.01
    assert found["state.rate.mean"][380:] == pytest.approx(-0.05, abs=0.015)
    assert stream.forecast(1, 200)[0]["state"]["level"]["mean"] == pytest.approx(60.1, abs=1)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_steep_rate_is_found_within_ten_readings(noise):
    found = Filter().run(np.random.default_rng(0).normal(2 * ROWS[:50], noise))
    assert found["state.rate.mean"][10:] == pytest.approx(2, rel=0.1)


def test_the_rate_of_a_smooth_swing_is_its_derivative():
    found = Filter().run(np.random.default_rng(0).normal(30 * np.sin(ROWS / 10), 0.02))
    assert np.abs(found["state.rate.mean"] - 3 * np.cos(ROWS / 10))[200:].mean() < 0.3


def test_a_direction_is_the_same_whichever_way_north_lies():
    rng = np.random.default_rng(0)
    bearings = rng.normal(np.where(ROWS < 300, 0, 170), 5)
    bearings[100] += 150
    north, east = (Filter(model="direction").run((bearings + turn) % 360) for turn in (0, 90))
    mean = north["state.level.mean"]
    assert 0 <= mean.min() < 1 and 359 < mean.max() < 360
    np.testing.assert_allclose((mean + 90) % 360, east["state.level.mean"], atol=1e-6)
    tails = north["observed.value.tail_probability"]
    np.testing.assert_allclose(tails, east["observed.value.tail_probability"], atol=1e-6)
    assert tails[100] < 1e-4 and abs((mean[100] + 180) % 360 - 180) < 5
    assert mean[301:] == pytest.approx(170, abs=12)


@pytest.mark.parametrize("spread", [3, 40, 1000])
def test_a_directions_tail_probabilities_are_calibrated_however_variable_it_is(spread):
    found = Filter(model="direction").run(np.random.default_rng(1).normal(0, spread, 2000) % 360)
    assert 0.86 < np.mean(found["observed.value.tail_probability"][50:] >= 0.1) < 0.97


@pytest.mark.parametrize(("model", "state"), [("direction", "level"), ("counter", "total")])
def test_a_sender_of_changes_is_believed_and_holds(model, state):
    stream, values = Filter(model=model, sends="changes"), [1, 2, 3, 4, 5, 6, 7, 8, 200]
    assert stream.run(values)[f"state.{state}.mean"].tolist() == values
    assert stream.forecast(1, 100)[0]["state"][state] == {"mean": 200, "sd": 0}
