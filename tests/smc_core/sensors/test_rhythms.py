"""`sensor` finds a daily or weekly rhythm where there is one, and only there."""

import numpy as np
import pytest

from benchmarks.sensors.sensor import LEVEL_ONLY
from smc_core import Filter

pytestmark = pytest.mark.untraced

DAY = 86_400
MONDAY = np.datetime64("2026-01-05T00:00:00")


def heating(t):
    hour = t / 3600 % 24
    return 18 + 3 * np.sin(2 * np.pi * hour / 24) + 2 * ((hour >= 7) & (hour < 9))


def office(t):
    hour = t / 3600 % 24
    return 10 + 5.0 * ((hour >= 8) & (hour < 17) & (t // DAY % 7 < 5))


def readings(t, values):
    stamps = np.datetime_as_string(MONDAY + t.astype(int)).tolist()
    return [{"t": stamp, "value": value} for stamp, value in zip(stamps, values, strict=True)]


def forecast_error(truth, days, gap, ahead, spoil=lambda values: values, **config):
    t = np.arange(0, days * DAY, gap)
    stream = Filter(**config)
    stream.update_many(readings(t, spoil(np.random.default_rng(0).normal(truth(t), 0.1))))
    steps, unit = ahead * DAY // gap, 3600 if config.get("time_unit") == "h" else 1
    means = [each["state"]["level"]["mean"] for each in stream.forecast(steps, gap / unit)]
    return np.abs(means - truth(t[-1] + gap * np.arange(1, steps + 1))).mean()


@pytest.mark.parametrize(("gap", "unit"), [(60, "s"), (420, "s"), (900, "h"), (7200, "s")])
def test_a_day_is_forecast_at_any_cadence(gap, unit):
    assert forecast_error(heating, 8, gap, 1, time_unit=unit) < 0.1


@pytest.mark.parametrize(("gap", "weeks"), [(900, 5), (3600, 5)])
def test_a_week_is_forecast_with_its_weekend(gap, weeks):
    assert forecast_error(office, 7 * weeks, gap, 7) < 0.1


def test_daily_readings_show_a_week():
    assert forecast_error(lambda t: office(t + DAY / 2), 100, DAY, 7) < 0.15


def test_a_trend_goes_on_under_a_rhythm():
    """It falls by 3 in the three days, so a forecast without it would be 1.5 off."""
    assert forecast_error(lambda t: heating(t) - t / DAY, 21, 900, 3) < 0.4


def test_glitches_are_not_learned_and_a_daily_pulse_is():
    def spoil(values):
        return np.where(np.random.default_rng(1).random(len(values)) < 0.03, 85, values)

    assert forecast_error(heating, 14, 900, 1, spoil) < 0.1
    assert forecast_error(lambda t: 10 + 5.0 * (t // 3600 % 24 == 2), 14, 3600, 1) < 0.1


def test_heating_that_fails_to_start_is_flagged_and_believed():
    t = np.arange(0, 10 * DAY + 8 * 3600, 900)
    truth = heating(t) - 2 * (t >= 10 * DAY + 7 * 3600)
    found = Filter().run(readings(t, np.random.default_rng(0).normal(truth, 0.1)))
    flagged = np.flatnonzero(found["observed.value.tail_probability"][7 * 96 :] < 1e-4) + 7 * 96
    assert flagged.tolist() == [10 * 96 + 28]
    assert np.abs(found["state.level.mean"] - truth)[-3:].max() < 0.4


@pytest.mark.parametrize("slope", [0, 0.05])
@pytest.mark.parametrize("gap", [900, 3600])
def test_none_is_found_in_a_random_walk_or_a_trend(gap, slope):
    rng, rows = np.random.default_rng(gap), np.arange(2000)
    values = rng.normal(slope * rows + np.cumsum(rng.normal(0, 0.1, 2000)), 1)
    dated = Filter().run(readings(gap * rows, values))["observed.value.predicted"]
    np.testing.assert_allclose(dated, Filter().run(values)["observed.value.predicted"], atol=1e-6)
    plain = Filter(**LEVEL_ONLY).run(values)["observed.value.predicted"]
    assert np.abs(dated - values)[1:].mean() < 1.01 * np.abs(plain - values)[1:].mean()


def test_a_snapshot_keeps_the_rhythm():
    t = np.arange(0, 5 * DAY, 1800)
    stream = Filter()
    stream.update_many(readings(t, np.random.default_rng(0).normal(heating(t), 0.1)))
    ahead = stream.forecast(48, 1800)
    assert Filter.restore(stream.snapshot()).forecast(48, 1800) == ahead
    assert np.ptp([each["state"]["level"]["mean"] for each in ahead]) > 5
