"""Alarms' state and events, through batches, snapshots, late readings and changes."""

import numpy as np
import pytest

from smc_core import Filter, ObservationError, SnapshotError, snapshot
from smc_core.amending import alarm_changes, reconfigured
from tests.support.users_models import MODELS

ALARMS = {
    "high": {"when": "above", "value": 3, "for": 4},
    "soon": {"when": "above", "value": 4, "within": 10},
    "odd": {"when": "unusual"},
    "frozen": {"when": "stuck", "for": 8},
    "dead": {"when": "silent"},
}
_VALUES = np.random.default_rng(0).normal(size=420)
_VALUES[200:260] += 8
_VALUES[300:320] = 0.5
READINGS = [
    {"t": t, "value": None if t % 17 == 3 else value} for t, value in enumerate(_VALUES.tolist())
]
LEVEL = """param q ~ inv_gamma(3, 1); init x ~ normal(0, 9)
state x ~ normal(prev(x), sqrt(q * dt)); observe y ~ normal(x, 1)"""


def new(**config):
    return Filter(**{"alarms": ALARMS, "seed": 1} | config)


@pytest.fixture(scope="module")
def singly():
    f = new()
    estimates = [f.update(reading) for reading in READINGS]
    events = [event for estimate in estimates for event in estimate.alarm_events]
    for name in list(ALARMS)[:-1]:
        assert [e["state"] for e in events if e["name"] == name] == ["raised", "cleared"]
    return estimates, events


@pytest.mark.parametrize("late", ["refuse", "merge"])
def test_batches_and_snapshots_give_the_events_of_single_readings(singly, late):
    f, events = new(late=late), []
    for start in range(0, len(READINGS), 29):
        batch = f.update_many(READINGS[start : start + 29], keep=start % 2)
        events += batch.alarm_events
        f = Filter.restore(f.snapshot())
        assert [event["name"] for event in f.raised_alarms] == singly[0][f.seq - 1].alarms
    assert events == singly[1]


@pytest.mark.parametrize("late", ["refuse", "merge"])
def test_run_gives_a_column_for_each_alarm(singly, late):
    f = new(late=late)
    first = f.run(READINGS[:230])
    assert f.raised_alarms == sorted(singly[1][:3], key=lambda e: list(ALARMS).index(e["name"]))
    second = f.run(READINGS[230:])
    assert [path for path in first if "alarms" in path] == [f"alarms.{name}" for name in ALARMS]
    for name in ALARMS:
        column = [*first[f"alarms.{name}"], *second[f"alarms.{name}"]]
        assert column == [name in estimate.to_dict()["alarms"] for estimate in singly[0]]


@pytest.mark.parametrize("late", ["refuse", "merge"])
@pytest.mark.parametrize("call", ["update_many", "run"])
def test_a_batch_that_fails_part_way_leaves_the_alarms_as_they_were(late, call, monkeypatch):
    monkeypatch.setattr("smc_core.sizes.CHUNK_BYTES", 1)
    source = "input s = 9; init x ~ normal(0, 9); state x ~ normal(0, s); observe y ~ normal(x, 1)"
    f = new(source=source, late=late)
    f.update(0)
    before, good = f.snapshot(), [{"y": 9}] * 10
    with pytest.raises(ObservationError, match="invalid for every particle"):
        getattr(f, call)([*good, {"y": 9, "s": -1, "t": 20}])
    assert f.snapshot() == before
    skipped = f.update_many([*good, {"y": 9, "s": -1}], on_error="skip", keep=0)
    assert skipped.alarm_events == Filter.restore(before).update_many(good).alarm_events != []


def _cases():
    for name in ("cooling room", "growth benchmark", "regression that drifts"):
        yield pytest.param({"source": MODELS[name][0]}, MODELS[name][1], id=name)
    for learning in ("storvik", "ibis", "online_em"):
        yield pytest.param({"source": LEVEL, "learning": learning}, _VALUES[:30], id=learning)
    dated = [{"t": f"2026-03-01T12:{5 * at:02}:00Z", "value": _VALUES[at]} for at in range(12)]
    yield pytest.param({"model": "local_level", "lag": 2, "quantiles": [0.5]}, dated, id="paced")
    source = "observe event ~ change_points(0.1, 1, 1, 0.5)"
    yield pytest.param({"source": source}, [1] * 8, id="change points")


@pytest.mark.parametrize(("config", "readings"), list(_cases()))
def test_alarms_change_no_digit_under_any_method(config, readings):
    config = config | {"particles": 200}
    plain = new(**config, alarms=None)
    estimates = [each.to_dict() for each in plain.update_many(readings).estimates]
    names = [*estimates[0]["state"], *estimates[0]["params"]]
    sure = {"when": "above", "value": -1e6, "within": 2}
    alarms = {f"a{at}": sure | {"of": name} for at, name in enumerate(names)}
    f = new(**config, alarms=alarms | {"odd": ALARMS["odd"], "frozen": {"when": "stuck"}})
    watched = f.update_many(readings[:5]).estimates
    watched += Filter.restore(f.snapshot()).update_many(readings[5:]).estimates
    assert watched[-1].alarms == list(alarms)
    assert [{**each.to_dict(), "alarms": 0} for each in watched] == [
        each | {"alarms": 0} for each in estimates
    ]


def test_late_readings_repeat_no_event_and_replay_alike(singly):
    readings = READINGS.copy()
    for at in range(5, 400, 9):
        readings.insert(at + 12, readings.pop(at))
    f = new(late="merge")
    events = [event for reading in readings for event in f.update(reading).alarm_events]
    assert sorted((e["name"], e["state"]) for e in events) == sorted(
        (e["name"], e["state"]) for e in singly[1]
    )
    assert new(late="merge").update_many(readings, keep=0).alarm_events == events


def test_a_late_reading_can_decide_a_threshold():
    source = "init x ~ normal(0, 9); state x = prev(x); observe y ~ normal(x, 1)"
    f = new(source=source, late="merge", alarms={"a": {"when": "above", "value": 0}})
    assert f.update_many([{"t": 1, "y": 1}, {"t": 3, "y": 1}]).alarm_events == []
    (event,) = f.update({"t": 2, "y": 2}).alarm_events
    assert (event["seq"], event["t"]) == (3, 3)


@pytest.mark.parametrize("size", [1, 100])
def test_a_wrong_stamp_does_not_use_up_a_duration(size):
    alarms = {"high": ALARMS["high"] | {"for": 30}, "frozen": ALARMS["frozen"] | {"for": 30}}
    readings = [{"t": t, "value": 9} for t in range(50)]
    ordinary = new(alarms=alarms).update_many(readings).alarm_events
    readings.insert(15, {"t": 1e9, "value": 9})
    f, events = new(alarms=alarms, late="merge"), []
    for start in range(0, len(readings), size):
        events += f.update_many(readings[start : start + size]).alarm_events
    assert events == [event | {"seq": event["seq"] + 1} for event in ordinary] != []


@pytest.mark.parametrize("keep_params", [False, True])
def test_a_reset_starts_the_alarms_afresh(singly, keep_params):
    f = new()
    f.update_many(READINGS[:230])
    raised = f.raised_alarms
    f.reset(keep_params)
    events = alarm_changes(raised, f, "the stream was reset")
    assert [(e["name"], e["state"]) for e in events] == [
        (name, "cleared") for name in ("high", "soon", "odd")
    ]
    assert f.update_many(READINGS).alarm_events == singly[1]


@pytest.mark.parametrize("late", ["refuse", "merge"])
def test_an_adoption_keeps_the_alarms(late):
    alarms = ALARMS | {"calm": {"when": "below", "of": "q", "value": 1e-3}}
    f = new(source=LEVEL, late=late, particles=100, alarms=alarms)
    readings = f.update_many(READINGS[180:230]).readings
    raised = f.raised_alarms
    f.adopt({"q": 0.5}, readings)
    assert f.raised_alarms == raised
    twin = Filter.restore(f.snapshot())
    events = f.update_many(READINGS[230:280]).alarm_events
    assert sorted((e["name"], e["state"]) for e in events) == [
        ("high", "cleared"),
        ("soon", "cleared"),
    ]
    assert twin.update_many(READINGS[230:280]).alarm_events == events
    f.adopt({"q": 1e-4}, readings + READINGS[230:280])
    assert "calm" in f.update(READINGS[280]).alarms


@pytest.mark.parametrize(("late", "then"), [("refuse", "merge"), ("merge", "refuse")])
def test_a_patch_keeps_the_state_of_the_alarms_that_it_leaves_alone(singly, late, then):
    f = new(late=late)
    f.update_many(READINGS[:230])
    alarms = ALARMS | {"high": ALARMS["high"] | {"for": "4s"}, "soon": ALARMS["high"]}
    patched = reconfigured(f, f.config | {"alarms": alarms, "title": "Tank", "late": then})
    (event,) = alarm_changes(f.raised_alarms, patched, "its settings changed")
    assert (event["name"], event["state"], event["seq"]) == ("soon", "cleared", 230)
    events = patched.update_many(READINGS[230:]).alarm_events
    assert (events[0]["name"], events[0]["state"], events[0]["seq"]) == ("soon", "raised", 235)
    assert [event for event in events if event["name"] != "soon"] == [
        event | {"message": f"Tank: {event['message']}"}
        for event in singly[1][3:]
        if event["name"] != "soon"
    ]


@pytest.mark.parametrize("late", ["refuse", "merge"])
def test_alarms_can_be_added_and_taken_away_with_no_trace(late):
    plain = new(source=LEVEL, alarms=None, late=late, particles=100)
    plain.update_many(READINGS[190:210])
    f = reconfigured(plain, plain.config | {"alarms": ALARMS})
    readings = READINGS[211:220] + [READINGS[210]] * (late == "merge")
    plain.update_many(readings)
    assert f.update_many(readings).estimates[-1].alarms == ["high", "soon"]
    f = reconfigured(f, plain.config)
    assert b"alarms" not in f.snapshot()
    assert f.update(READINGS[221]).to_dict() == plain.update(READINGS[221]).to_dict()


def test_a_snapshot_whose_alarms_do_not_fit_is_refused():
    header, arrays = snapshot.decode(new().snapshot())
    with pytest.raises(SnapshotError, match="alarm 'odd'"):
        Filter.restore(snapshot.encode(header, arrays | {"alarms/odd": np.zeros(3)}))
