"""Columns, ambiguities, bad rows and order."""

import gzip

import pytest

from service.files import FileError, Readings, ReadOptions


def read(text, channels=("value",), inputs=(), **options):
    return Readings(text.encode(), ReadOptions(**options), channels, inputs)


def column(readings, key="value"):
    return [observation[key] for observation in readings.observations()]


@pytest.mark.parametrize(
    ("text", "option", "choices", "answer", "first"),
    [
        (
            "date,v\n03/04/2026,1\n04/04/2026,2",
            "time_format",
            ("dmy", "mdy"),
            "mdy",
            {"t": "2026-03-04T00:00:00Z", "value": 1},
        ),
        (
            "date,v\n21/05/14,1\n21/05/15,2",
            "time_format",
            ("dmy", "ymd"),
            "ymd",
            {"t": "2021-05-14T00:00:00Z", "value": 1},
        ),
        (
            "time,v\n46082.520833,1\n46083,2",
            "time_format",
            ("excel", "number"),
            "excel",
            {"t": "2026-03-01T12:30:00Z", "value": 1},
        ),
        ("t;v\n1;1,120\n2;963", "decimal", (".", ","), ".", {"t": 1, "value": 1120}),
        ("t;v\n1;1.120\n2;963", "decimal", (".", ","), ",", {"t": 1, "value": 1120}),
        ("t,a,B\n1,2,3", "value", ("a", "B"), ("b",), {"t": 1, "value": 3}),
        ("1871,1120\n1872,1160", "value", ("1", "2"), ("2",), {"value": 1120}),
        (
            "start,end,v\n2026-01-01,2026-01-02,5",
            "time",
            ("start", "end"),
            ("end",),
            {"t": "2026-01-02T00:00:00Z", "value": 5},
        ),
    ],
)
def test_an_ambiguity_names_the_flag_that_settles_it(text, option, choices, answer, first):
    with pytest.raises(FileError, match="--" + option.replace("_", "-")) as caught:
        read(text, skip_bad=True)
    assert (caught.value.option, caught.value.choices) == (option, choices)
    assert read(text, **{option: answer}).observations()[0] == first


def test_one_date_at_the_end_settles_the_order_of_all():
    rows = [f"04/{day:02}/2026 {hour}:00,1" for day in range(1, 14) for hour in range(24)]
    assert column(read("\n".join(rows[:-23])), "t")[0] == "2026-04-01T00:00:00Z"


@pytest.mark.parametrize(
    ("text", "message", "kept"),
    [
        ("t,v\n1,about 5\n2,6\n3,7", "line 2: 'about 5' in column 'v'", [6, 7]),
        ("v\nabout 5\n6\n7", "line 2: 'about 5'", [6, 7]),
        ("v\ninf\n6\n7", "line 2: 'inf'", [6, 7]),
        ("t,v\n1,5\n2,1e999\n3,7", "line 3: '1e999'", [5, 7]),
        ("t,v\n1,5\n2,6,5\n3,7\n4,8", "line 3: it has 3 cells", [5, 7, 8]),
        ("t v\n1 5\n6\n3 7\n4 8", "line 3: it has 1 cells", [5, 7, 8]),
        ("t,v\n1,5\n,6\n3,7", "line 3: it has a reading but no time", [5, 7]),
        ("t;v\n1;5,5\n2;6.5\n3;7,5", "line 3: '6.5' in column 'v' has the decimal", [5.5, 7.5]),
        ("t,v\n1,5 °C\n2,41 °F\n3,7 °C", "line 3: '41 °F' in column 'v' is not in °C", [5, 7]),
        ("d,v\n2026-02-28,5\n2026-02-30,6", "line 3: the time '2026-02-30'", [5]),
        ('{"t": 1, "v": 5}\n{"t": 2, "v": 6', "line 2: it is not one JSON value", [5]),
        ('t,v,n\n1,5,a\n2,6,"b\n3,7,c\n4,8,d', "line 3: a quotation mark is never", [5, 7, 8]),
    ],
)
def test_a_bad_row_stops_the_file_unless_it_may_be_skipped(text, message, kept):
    with pytest.raises(FileError, match=message):
        read(text)
    readings = read(text, skip_bad=True)
    assert (column(readings), readings.left_out) == (kept, 1)
    assert message in readings.notes[-1]


def test_a_time_column_that_cannot_be_read_is_not_ignored():
    text = "date,v\n3 mars 2026,1\n4 mars 2026,2"
    with pytest.raises(FileError, match="--time-format"):
        read(text)
    assert read(text, time=("none",)).observations() == [{"value": 1}, {"value": 2}]
    assert column(read(text, time_format="%d mars %Y"), "t")[1] == "2026-01-04T00:00:00Z"


def test_a_pattern_spans_columns():
    readings = read("year,doy,v\n2024,60,5", time=("year,doy",), time_format="%Y %j")
    assert column(readings, "t") == ["2024-02-29T00:00:00Z"]


def test_a_list_of_times_can_be_events():
    with pytest.raises(FileError, match="--events"):
        read("year\n1851.2\n1851.6")
    assert read("year\n1851.2\n1851.6", ("event",), events=True).observations() == [
        {"t": 1851.2, "event": 1},
        {"t": 1851.6, "event": 1},
    ]


def test_channels_and_inputs_are_matched_by_name():
    text = "T,Time,X,north,Push\n20,1,2,3,\n21,2,,5,0.5"
    with pytest.raises(FileError, match="--value y=COLUMN from 'T', 'north'"):
        read(text, ("x", "y"), ("push",))
    assert read(text, ("x", "y"), ("push", "wind"), value=("y=north",)).observations() == [
        {"t": 1, "x": 2, "y": 3},
        {"t": 2, "x": None, "y": 5, "push": 0.5},
    ]
    assert read(text, ("x", "y"), value=("y=",)).observations()[0] == {"t": 1, "x": 2}


def test_rows_that_go_back_are_reported_or_sorted():
    text = "t,v\n1,1\n2,2\n5,5\n3,3\n5,6\n7,7"
    readings = read(text)
    assert column(readings) == [1, 2, 5, 6, 7]
    assert "1 row going back in time (line 5)" in readings.notes[-1]
    assert column(read(text, sort=True)) == [1, 2, 3, 5, 6, 7]


def test_sensors_one_after_another_are_not_half_dropped():
    text = "t,sensor,v\n" + "".join(f"{t},{name},{t}\n" for name in "ab" for t in range(20))
    with pytest.raises(FileError, match="--where"):
        read(text)
    assert column(read(text, where=("sensor=b",))) == list(range(20))


@pytest.mark.parametrize("step", [1, -1])
def test_the_autumn_hour_in_either_direction(step):
    clocks = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    text = "\n".join([f"2025-10-26 {clock},{n}" for n, clock in enumerate(clocks)][::step])
    readings = read(text, timezone="Europe/Oslo")
    assert [t[11:16] for t in column(readings, "t")] == [
        *("23:30", "00:00", "00:30", "01:00", "01:30", "02:00")
    ]
    assert column(readings) == list(range(6))


def test_times_of_day_run_on_past_midnight():
    assert column(read("time,v\n23:59:59,1\n00:00:01.5,2"), "t") == [86399, 86401.5]


def test_a_missing_marker_of_the_users_own():
    assert column(read("v\n1\n85.0\nERR\n2", missing=("85", "err"))) == [1, None, None, 2]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (b"t,v\n", "no rows of numbers"),
        (b"\x89PNG" + bytes(range(32)) * 9, "not text"),
        (b"\xd0\xcf\x11\xe0 workbook", r"old \.xls"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
        (gzip.compress(b"1\n" * 10**6), "limit of 100,000 bytes"),
    ],
    ids=range(6),
)
def test_what_is_no_table_is_named(data, message):
    with pytest.raises(FileError, match=message):
        Readings(data, ReadOptions(max_bytes=100_000))
