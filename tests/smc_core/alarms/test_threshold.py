"""`above` and `below`, against posteriors that are worked out here."""

import numpy as np
import pytest
from scipy import stats

from smc_core import Filter, WorkLimitError

TANK = """input pump = 0; init x ~ normal(0, 2)
state x ~ normal(prev(x) + pump * dt, 0.3 * sqrt(dt)); observe y ~ normal(x, 1)
report size = exp(x)"""
SWITCH = """init on ~ bernoulli(0.5); state on ~ bernoulli(where(prev(on), 0.9, 0.1))
observe y ~ normal(on, 0.6)"""
SWINGS = 3 * np.sin(np.arange(300) / 12) + np.random.default_rng(0).normal(size=300)
EXACT = "init x ~ normal(0, 100); state x ~ normal(0, 100); observe y ~ normal(x, 1e-6)"


def tank_posterior(readings, pumps):
    mean, variance, found = 0.0, 4.0, []
    for at, (y, pump) in enumerate(zip(readings, pumps, strict=True)):
        if at:
            mean, variance = mean + pump, variance + 0.09
        gain = variance / (variance + 1)
        mean, variance = mean + gain * (y - mean), variance * (1 - gain)
        found.append((mean, variance))
    return np.array(found).T


def expected(chances, probability=0.95, lasting=0):
    """Whether it is raised at each reading, from the chances of being past the threshold."""
    raised, run, found = 0, 0, []
    for chance in chances:
        run = run + 1 if chance >= probability else 0
        raised = 1 if run > lasting else 0 if 1 - chance >= probability else raised
        found.append(raised)
    assert np.abs(np.diff(found)).sum() >= 3
    return found


def test_a_threshold_follows_the_exact_chance_of_being_past_it():
    alarms = {
        "high": {"when": "above", "value": 1},
        "low": {"when": "below", "value": -1, "probability": 0.8, "for": "5s"},
    }
    columns = Filter(source=TANK, alarms=alarms, seed=1).run({"y": SWINGS})
    mean, variance = tank_posterior(SWINGS, 0 * SWINGS)
    law = stats.norm(mean, np.sqrt(variance))
    assert columns["alarms.high"].tolist() == expected(law.sf(1))
    assert columns["alarms.low"].tolist() == expected(law.cdf(-1), 0.8, lasting=5)


def test_a_skewed_report_is_not_taken_for_normal():
    alarms = {"big": {"when": "above", "of": "size", "value": np.e, "probability": 0.99}}
    columns = Filter(source=TANK, alarms=alarms, seed=1).run({"y": SWINGS})
    mean, variance = tank_posterior(SWINGS, 0 * SWINGS)
    exact = expected(stats.norm(mean, np.sqrt(variance)).sf(1), 0.99)
    assert columns["alarms.big"].tolist() == exact
    as_if_normal = stats.norm(columns["state.size.mean"], columns["state.size.sd"]).sf(np.e)
    assert as_if_normal.max() < 0.99


def test_a_discrete_state_is_above_a_value_that_it_takes_only_if_it_is_greater():
    readings = (np.arange(200) // 20 % 2) + np.random.default_rng(1).normal(0, 0.6, 200)
    on, chances = 0.5, []
    for y in readings:
        on = 0.9 * on + 0.1 * (1 - on)
        odds = on / (1 - on) * stats.norm.pdf(y, 1, 0.6) / stats.norm.pdf(y, 0, 0.6)
        chances.append(on := odds / (1 + odds))
    alarms = {"on": {"when": "above", "value": 0}, "off": {"when": "below", "value": 1}}
    # Exactly: some chances lie within 0.001 of the alarm's, which no sample of particles settles.
    columns = Filter(source=SWITCH, alarms=alarms, filter="grid").run(readings)
    assert columns["alarms.on"].tolist() == expected(chances)
    assert columns["alarms.off"].tolist() == expected(1 - np.array(chances))


def test_a_small_far_mode_does_not_hide_a_sure_answer():
    source = """init x ~ normal(0, 1); observe y ~ normal(0 * x, 1)
    state x ~ mixture(0.97, normal(5, 0.1), 0.03, normal(-500, 1))"""
    f = Filter(source=source, alarms={"a": {"when": "above", "value": 4}}, particles=4000, seed=1)
    estimate = f.update_many([0, 0]).estimates[-1]
    assert estimate.state["x"].mean < 0
    assert estimate.alarms == ["a"]


def test_within_forecasts_with_the_inputs_as_they_were_last_sent():
    pumps = np.where(np.arange(120) // 20 % 2, -0.5, 0.5)
    readings = np.cumsum(pumps) + np.random.default_rng(2).normal(size=120)
    alarms = {"full": {"when": "above", "value": 7, "within": 6}}
    columns = Filter(source=TANK, alarms=alarms, seed=1).run({"y": readings, "pump": pumps})
    mean, variance = tank_posterior(readings, pumps)
    now = stats.norm(mean, np.sqrt(variance)).sf(7)
    ahead = stats.norm(mean + 6 * pumps, np.sqrt(variance + 6 * 0.09)).sf(7)
    assert columns["alarms.full"].tolist() == expected(np.maximum(now, ahead))
    assert mean[columns["alarms.full"].argmax()] < 7


def test_forecasts_count_towards_the_work_limit():
    alarms = {"full": {"when": "above", "value": 7, "within": 5000}}
    for late in ("refuse", "merge"):
        plain, f = (Filter(source=TANK, step=1, late=late, alarms=a) for a in (None, alarms))
        limit = 100 * plain.cost
        assert f.cost > 5000 * plain.cost
        for readings in ([1], [1, 2]):
            plain.update_many(readings, max_work=limit)
            with pytest.raises(WorkLimitError, match="forecast for `within`"):
                f.update_many(readings, max_work=limit)
        assert f.seq == 0


def test_a_forecast_that_breaks_down_costs_no_reading():
    source = "init x ~ normal(9, 1); state x ~ normal(prev(x), 2 - dt); observe y ~ normal(x, 1)"
    f = Filter(source=source, alarms={"a": {"when": "above", "value": 0, "within": 5}})
    assert f.update(9).alarms == ["a"]


@pytest.mark.parametrize("count", [300, 3000])
def test_a_noisy_signal_that_crosses_once_raises_one_alarm(count):
    warm = {"when": "above", "value": 8}
    alarms = {"now": warm, "lasting": warm | {"for": 10}, "soon": warm | {"within": 60}}
    for seed in range(10 if count == 300 else 2):
        readings = np.linspace(5, 11, count) + np.random.default_rng(seed).normal(0, 0.5, count)
        assert np.sum(np.diff(readings > 8)) > 5
        events = Filter(alarms=alarms).update_many(readings, keep=0).alarm_events
        assert sorted(event["name"] for event in events) == sorted(alarms)


def test_a_time_that_is_up_but_for_rounding_is_up():
    alarms = {"a": {"when": "above", "value": 0, "for": "10min"}}
    for minute in range(40):
        f = Filter(source=EXACT, time_unit="d", alarms=alarms)
        stamps = [f"2026-03-01T12:{minute + later:02}:00Z" for later in (0, 9, 10)]
        estimates = f.update_many({"t": t, "y": 1} for t in stamps).estimates
        assert [estimate.alarms for estimate in estimates] == [[], [], ["a"]]


def test_a_value_that_held_long_enough_is_told_even_if_it_is_over():
    alarms = {"open": {"when": "above", "value": 0.5, "for": "10min"}}
    f = Filter(sends="changes", title="Door", alarms=alarms)
    readings = [(0, 1), (60, 0), (100, 1), (1300, 0), (1400, 1), (2000, None)]
    events = f.update_many({"t": t, "value": value} for t, value in readings).alarm_events
    assert [(event["seq"], event["state"]) for event in events] == [
        (4, "raised"),
        (4, "cleared"),
        (6, "raised"),
    ]
    assert events[0]["message"] == "Door: level was above 0.5 for 20 min."


def test_a_message_has_the_title_the_value_and_the_unit():
    alarms = {
        "warm": {"when": "above", "value": 8},
        "rising": {"when": "above", "of": "rate", "value": 0.5},
    }
    f = Filter(title="Freezer {0}", unit="°C", time_unit="min", alarms=alarms)
    readings = np.arange(40) + np.random.default_rng(0).normal(0, 0.1, 40)
    batch = f.update_many(readings)
    events = {event["name"]: event for event in batch.alarm_events}
    warm = events["warm"]
    assert list(warm) == ["name", "when", "state", "seq", "t", "message"]
    assert warm["message"].startswith("Freezer {0}: level is ")
    assert warm["message"].endswith(" °C, above 8 °C.")
    level = batch.estimates[warm["seq"] - 1].state["level"]
    assert float(warm["message"].split()[4]) == pytest.approx(level.mean, abs=level.sd / 10)
    assert events["rising"]["message"].endswith("above 0.5 °C/min.")


def changes(f, readings):
    return [(e["seq"], e["state"]) for e in f.update_many(readings, keep=0).alarm_events]


SWING = """init x ~ normal(0, 0.01); state x ~ normal(sin(2 * pi * t / 200), 0.01)
observe y ~ normal(x, 1)"""


@pytest.mark.parametrize("step", [None, 1])
def test_within_sees_a_crossing_that_is_over_by_the_end_of_its_span(step):
    alarms = {"high": {"when": "above", "value": 0.9, "within": 120}}
    f = Filter(source=SWING, step=step, alarms=alarms, seed=1)
    events = changes(f, [{"t": t, "y": None} for t in range(101, 501)])
    # It is surely above from t = 37 to 63 of each 200, and surely not from 67.
    sure = 0.01 * stats.norm.ppf(0.95)
    wave = np.sin(2 * np.pi * np.arange(200) / 200)
    first, last = np.flatnonzero(wave > 0.9 + sure)[0], np.flatnonzero(wave > 0.9 - sure)[-1]
    assert [(100 + seq, state) for seq, state in events] == [
        (start + at, state)
        for start in (200, 400)
        for at, state in ((first - 120, "raised"), (last + 1, "cleared"))
    ]


def test_within_warns_once_of_each_peak_of_a_sensors_daily_rhythm():
    at = np.arange(288 * 8)
    values = 5 * np.sin(2 * np.pi * at / 288) + np.random.default_rng(0).normal(0, 0.3, len(at))
    alarms = {"now": {"when": "above", "value": 3.5}}
    alarms["soon"] = alarms["now"] | {"within": "12h"}
    columns = Filter(alarms=alarms).run({"t": 1.7e9 + 300 * at, "value": values})
    now, soon = (np.flatnonzero(np.diff(columns[f"alarms.{n}"]) > 0)[-3:] for n in alarms)
    # The last warning is of a peak that is yet to come.
    for warned, crossed in zip(soon[:-1], now[1:], strict=True):
        # The peak lasts 73 readings, so the span's end has passed it before it comes.
        assert 73 < crossed - warned <= 144
        assert columns["alarms.soon"][warned + 1 : crossed + 2].all()


@pytest.mark.parametrize("gap", [1, 60])
def test_within_counts_readings_for_a_model_that_moves_once_for_each(gap):
    source = """init x ~ normal(100, 1e-3); state x ~ normal(prev(x) - 1, 1e-3)
    observe y ~ normal(x, 1)"""
    f = Filter(source=source, alarms={"low": {"when": "below", "value": 20.5, "within": 30 * gap}})
    readings = [{"t": gap * at, "y": 100 - at} for at in range(70)]
    assert changes(f, readings) == [(51, "raised")]


@pytest.mark.parametrize(("digit", "sign"), [(1, 1), (0.5, -1), (0.1, 1)])
def test_a_last_digit_that_flickers_raises_one_alarm(digit, sign):
    alarms = {"a": {"when": "above" if sign > 0 else "below", "value": sign * 20.3 * digit}}
    for seed in range(4):
        truth = np.interp(range(3000), [0, 1500, 3000], [18, 22, 18])
        noisy = truth + np.random.default_rng(seed).normal(0, 0.1, 3000)
        readings = sign * digit * noisy.round()
        f = Filter(alarms=alarms)
        events = changes(f, readings[:950])
        events += changes(Filter.restore(f.snapshot()), readings[950:])
        assert [state for _, state in events] == ["raised", "cleared"]
        assert 20.1 < truth[events[0][0]] < 20.7
        assert 19.8 < truth[events[1][0]] < 20.5


@pytest.mark.parametrize(("off", "on"), [(0, 1), (0, 100), (-1, 1), (1, 2)])
def test_a_switch_is_cleared_at_once(off, on):
    alarms = {"on": {"when": "above", "value": (off + on) / 2}}
    readings = np.repeat([off, on] * 4 + [off], [30, 3] * 4 + [30])
    columns = Filter(alarms=alarms).run(readings)
    assert columns["alarms.on"].any()
    assert not columns["alarms.on"][columns["state.level.mean"] == off].any()
