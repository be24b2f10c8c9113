"""`stuck`, with a duration and with none."""

import numpy as np

from smc_core import Filter

PAIR = """init x ~ normal(0, 9); state x ~ normal(prev(x), 9)
observe a ~ normal(x, 9); observe b ~ normal(x, 9)"""


def changes(readings, alarm, **config):
    batch = Filter(alarms={"a": {"when": "stuck"} | alarm}, **config).update_many(readings)
    return [(event["seq"], event["state"]) for event in batch.alarm_events]


def stamped(pairs):
    return [{"t": t, "value": value} for t, value in pairs]


def test_missing_and_invalid_readings_neither_raise_nor_clear_it():
    readings = [1, 2, 2, None, 85, None, 2, 85, None, 3]
    found = changes(readings, {"for": 3}, valid={"codes": [85]})
    assert found == [(7, "raised"), (10, "cleared")]


def test_by_default_a_run_must_be_far_longer_than_any_before():
    runs = np.repeat(np.arange(12) % 2, 8).tolist()
    assert changes([*runs, *[5] * 40, 0], {}) == []
    assert changes([*runs, *[5] * 41, 0], {}) == [(96 + 41, "raised"), (96 + 42, "cleared")]
    assert changes([*range(30), *[0.5] * 20], {}) == [(50, "raised")]
    assert changes([1, 2, *[3] * 500], {}) == []


def test_coarse_noise_is_not_stuck():
    readings = np.random.default_rng(0).normal(20.1, 0.25, 20_000).round()
    assert not Filter(alarms={"a": {"when": "stuck"}}).run(readings)["alarms.a"].any()


def test_a_sender_of_changes_holds_its_value_through_a_missing_reading():
    early = [(10 * t, t % 2) for t in range(12)]
    readings = stamped([*early, (150, None), (161, None), (170, 0)])
    assert changes(readings, {}, sends="changes") == [(14, "raised"), (15, "cleared")]


def test_it_follows_every_channel_or_the_one_named():
    readings = [{"a": at, "b": 7 if at < 5 else at * 2} for at in range(7)]
    assert changes(readings, {"for": 3}, source=PAIR) == [(4, "raised"), (6, "cleared")]
    assert changes(readings, {"for": 3, "of": "a"}, source=PAIR) == []
    f = Filter(source=PAIR, unit={"b": "V"}, alarms={"a": {"when": "stuck", "for": 3}})
    assert [event["message"] for event in f.update_many(readings).alarm_events] == [
        "b has been stuck at 7 V for 3 s.",
        "b has changed to 10 V, and is not stuck.",
    ]


def test_a_late_reading_of_another_value_shortens_the_run():
    readings = stamped([(0, 1), (8, 1), (6, 2), (12, 1), (16, 1)])
    assert changes(readings, {"for": 10}, late="merge") == [(5, "raised")]
