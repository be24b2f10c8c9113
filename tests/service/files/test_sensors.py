"""Files of several sensors, files that only look so, and the flags that are suggested."""

import json
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.files.formats.sources import open_table
from service.files.series import EachSeries
from tests.support.files import TIMED, VALUES, lines, options_of, pairs, read, refusal

LATER = "2026-03-14T{h:02}:00:07Z"
MIXED = {
    "same times": ("time,x,v\n" + lines("{t},a,{v}\n{t},b,{v}"), "x=a"),
    "seconds apart": ("time,x,v\n" + lines("{t},a,{v}\n" + LATER + ",b,{v}"), "x=a"),
    "evenly apart": ("time,x,v\n" + lines("{t},a,{v}\n2026-03-14T{h:02}:30Z,b,{w}"), "x=a"),
    "in blocks": ("Ort;Zeit;Wert\n" + lines("Küche;{t};{c}") + lines("Bad;{t};{c}"), "Ort=Küche"),
    "numbered": ("time,node_id,v\n" + lines("{t},1,{v}\n" + LATER + ",2,{v}"), "node_id=1"),
    "no header": (lines("{t},a,{v}\n" + LATER + ",b,{w}"), "2=a"),
    "by unit": ("time,v,u\n" + lines("{t},{v},°C\n" + LATER + ",{w},%"), "u=°C"),
    "with text": (
        "entity_id,state,last_changed\n" + lines("a,{v},{t}") + lines("sun,up,{t}") * 2,
        "entity_id=a",
    ),
    "one after another": (
        "t,sensor,v\n" + lines("{t},a,{v}") + lines("2026-04-{h:02},b,{w}"),
        "sensor=a",
    ),
    "JSON lines": (lines('{{"t":"{t}","id":"a","v":{v}}}\n{{"t":"{t}","id":"b","v":{w}}}'), "id=a"),
    "JSON series": (json.dumps({"all": [{"name": n, "data": TIMED} for n in "ab"]}), "name=a"),
    "JSON keys": (json.dumps({"a": TIMED, "b": TIMED}), "series=a"),
    "line protocol": (lines("air,room=a temp={v} {e}\nair,room=b temp={w} {e}"), "room=a"),
    "labelled": (lines("{t} Sensor 1: {v} C\n{t} Sensor 2: {w} C"), "label=Sensor 1"),
    "labelled twice": (lines("{t} DHT: temp={v}\n{t} BMP: temp={w}"), "label=DHT temp"),
    "spaces": (lines("{t} temp {v}\n{t} hum {w}"), "2=temp"),
}


def each(text, **options):
    options, notes = options_of(**options), []
    opened = open_table(text.encode(), options, notes.append)
    split = EachSeries(opened, options, ["value"], [], "p", notes.append)
    return {s.stream: [o["value"] for o in s.readings.observations()] for s in split.series}


@pytest.mark.parametrize("name", MIXED)
@pytest.mark.parametrize("flags", [{}, {"sort": True, "skip_bad": True}])
def test_several_sensors_are_never_one_series(name, flags):
    text, where = MIXED[name]
    error = refusal(text, **flags)
    assert (error.option, error.choices[0]) == ("where", where)
    assert pairs(text, where=where, **flags) == TIMED
    assert VALUES in each(text, **flags).values()


def remarks(name, labels, value=lambda n, label: 20 + n % 5 / 10):
    rows = (f"{n},{label},{value(n, label)}\n" for n, label in enumerate(labels))
    return f"t,{name},v\n" + "".join(rows)


SOME = random.Random(1)
WEEK = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
ONE_SENSOR = {
    "weekdays": remarks("x", WEEK * 9, lambda n, day: 100 * WEEK.index(day) + n % 3),
    "wind": remarks("x", SOME.choices(["N", "SW", "WSW"], k=60)),
    "flags": remarks("x", SOME.choices("AAAAE", k=60)),
    "spikes": remarks("x", SOME.choices("ooooX", k=90), lambda n, f: 90 * (f == "X") + n % 3),
    "a duty cycle": remarks(
        "x", (["idle"] * 5 + ["busy"] * 5) * 6, lambda n, f: 90 * (f == "busy") + n % 3
    ),
    "a status": remarks("status", ["idle", "busy"] * 30, lambda n, f: 90 * (f == "busy") + n % 3),
    "a replaced sensor": remarks("sensor", "a" * 30 + "b" * 30),
    "another reading": remarks("sensor", SOME.choices([511, 512, 513], k=60)),
    "row ids": remarks("id", [f"r{n}" for n in range(60)]),
    "several rows a second": "t,k,v\n" + "".join(f"{n // 4},{n % 4},{n / 10}\n" for n in range(60)),
}


@pytest.mark.parametrize("name", ONE_SENSOR)
def test_a_column_of_remarks_does_not_split_a_series(name):
    assert len(pairs(ONE_SENSOR[name], value="v")) == ONE_SENSOR[name].count("\n") - 1


def test_a_star_reads_several_sensors_as_one():
    assert len(pairs(MIXED["same times"][0], where="x=*")) == 16


def test_a_name_that_is_spelled_two_ways_is_reported():
    notes = read("t,sensor,v\n1,shed,1\n2,Shed,2\n3,loft,3", where="sensor=shed").notes
    assert notes[0].endswith("but not those of 'Shed'")


def test_two_columns_are_asked_for_in_turn():
    rows = "\n".join(f"{{t}},{d},{m},{{{v}}}" for d in "ab" for m, v in ("Tv", "Hw"))
    text = "time,device,metric,value\n" + lines(rows)
    assert refusal(text, where="device=b").choices == ("metric=T", "metric=H")
    assert pairs(text, where=("device=b", "metric=T")) == TIMED
    assert list(each(text)) == ["p.a.T", "p.a.H", "p.b.T", "p.b.H"]
    assert refusal(text, where="device=c").choices == ("device=a", "device=b")


def test_each_column_of_each_sensor_is_a_series():
    found = each("time,room,temp,hum\n" + lines("{t},a,{v},{w}\n{t},b,{v},"))
    assert list(found) == ["p.a.temp", "p.a.hum", "p.b.temp"] and found["p.b.temp"] == VALUES
    assert list(each(lines("air,r=a temp={v},hum={w} {e}\nmains watts=1 {e}"))) == [
        *("p.air.a.temp", "p.air.a.hum", "p.mains.watts")
    ]


def test_ids_are_readable_distinct_and_the_same_for_a_sensor_alone():
    names = ["a b", "a_b", "Küche", "Кухня", "Спальня", "x" * 200, "Est. Height"]
    ids = list(each("t,sensor,v\n" + "".join(f"1,{name},1\n" for name in names)))
    assert {"p.a_b", "p.Kuche", "p.Est_Height"} < set(ids) and len(set(ids)) == len(names)
    assert all(len(found) <= 128 and found.isascii() for found in ids)
    assert set(each("t,sensor,v\n1,Кухня,1\n2,Кухня,2")) < set(ids)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(2, 5), st.integers(4, 1200), st.sampled_from(["time", "sensor", "back"]))
def test_sensors_come_apart_in_any_order_and_at_any_length(count, length, order):
    rows = [(60 * n + k, f"s{k}", 10 * k + n % 3) for n in range(length) for k in range(count)]
    rows = {"time": rows, "sensor": sorted(rows, key=lambda r: r[1]), "back": rows[::-1]}[order]
    found = each("t,what,v\n" + "".join("{},{},{}\n".format(*row) for row in rows))
    assert found == {f"p.s{k}": [10 * k + n % 3 for n in range(length)] for k in range(count)}


@pytest.mark.parametrize(
    ("text", "flag"),
    [
        ("t,v\n" + lines("{n},{v}") + "8,oops\n9,20", "--skip-bad"),
        ("t,v\n" + lines("{n},{v}\n{n}.5,about {w}"), None),
        ("t,v\n" + lines("{n},{v} °C\n{n}.5,{w} %"), None),
        ("t,v\n" + lines("{n} mars,{v}"), None),
        ("t,v\n" + lines("{n},{c}"), None),
        ("t,v\n" + "".join(f"{n},1\n" for n in random.Random(1).sample(range(40), 40)), "--sort"),
        ("t,v\n" + lines("2{n},{v}") + lines("1{n},{v}"), "--sort"),
        ("t,v\n" + lines("{n},{v}") + lines("{n},{w}"), None),
        ("t,v\n" + lines("{n},{v}") + lines("{n}.5,{w}"), None),
    ],
)
def test_a_flag_is_suggested_only_if_its_result_is_right(text, flag):
    message = str(refusal(text))
    assert [each for each in ("--skip-bad", "--sort") if each in message] == [flag] * bool(flag)


def test_skipping_every_row_names_the_cause():
    assert "the time '0 mars'" in str(refusal("t,v\n" + lines("{n} mars,{v}"), skip_bad=True))


def test_a_clock_that_steps_back_is_not_sorted_on_our_advice():
    times = [*range(40), *range(34, 60)]
    assert "--sort" not in read("t,v\n" + "".join(f"{t},1\n" for t in times)).notes[-1]


def test_a_short_header_can_be_set_aside():
    text = "time,v\n" + lines("{t},{v},0.5")
    assert refusal(text).choices == ("0",)
    assert pairs(text, header=0, value="2") == TIMED
