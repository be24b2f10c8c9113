"""Files in the shapes that loggers, instruments and services save, with invented readings."""

import json

import pytest

from tests.support.files import TIMED, TIMES, UNTIMED, VALUES, lines, pairs, read, refusal
from tests.support.reference import FOLDER

CASES = json.loads((FOLDER / "files" / "cases.json").read_text())
# What each refusal among the cases must say. The Czech times are read, which is better still.
NAMED = {
    "arduino_multi.txt": "several labelled quantities ('Temperature', 'Pressure', 'Humidity')",
    "arduino_four.txt": "'Est. Height', 'Humidity'); pick one with --where",
    "long_interleaved.csv": "column 'sensor' names several sensors ('shed', 'freezer')",
    "ha_two.csv": "column 'entity_id' names several sensors",
    "isd.csv": "'+0184,1' in column 'TMP' is a value and a flag",
    "interval_times.csv": "'Observation period' holds intervals (start/end)",
    "header_short.csv": "every row has more cells (4) than the header names (3)",
    "thingspeak_ist.csv": "--timezone with one that uses it, such as Asia/Kolkata",
}
CZECH = {"rows": 8, "first": ["2026-04-14T21:00:00Z", 18.4], "last": ["2026-04-14T22:45:00Z", 19.7]}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_the_reference_files(case):
    flags, options = iter(case["flags"]), {}
    for flag in flags:
        name = flag[2:].replace("-", "_")
        options[name] = name in ("sort", "skip_bad") or next(flags)
    data = (FOLDER / "files" / case["file"]).read_bytes()
    if case["file"] in NAMED:
        message = str(refusal(data, **options))
        assert NAMED[case["file"]] in message and "--skip-bad" not in message
        return
    found = [[n if t is None else t, v] for n, (t, v) in enumerate(pairs(data, **options), 1)]
    right = CZECH if case["file"].startswith("hobo_czech") else case["right"]
    assert {"rows": len(found), "first": found[0], "last": found[-1]} == right


ROWS = lines("{t},{v}")
PLAIN = "time,temp\n" + ROWS
SETTINGS = "".join(f"Setting {chr(65 + n)},{n}\n" for n in range(25))
LEGEND = "".join(f"Code {n}: a remark, on the reading\n" for n in range(20))
AROUND = {
    "more settings than rows": SETTINGS + PLAIN,
    "a table of metadata": "id,height,depth\n7,120.5,3\n\n" + PLAIN,
    "metadata as wide as the table": "lat,lon\n50.1,8.6\n" + PLAIN,
    "metadata with a date": "Date,Operator,Run\n2026-03-01,Kim,3\n\n" + PLAIN,
    "settings with colons": "Model: X1\nSerial: 1234\nRange: 50 C\nAlarm: 8.0\n" + PLAIN,
    "a banner": "*** LOGGER v2.1 ***\n(c) 2026\n==========\n" + PLAIN,
    "sections": "[Device]\nName=Roof\nRate=1\n[Data]\n" + PLAIN,
    "long comments": "# a remark\n" * 900 + PLAIN,
    "units and statistics": "time,temp\n,degC\nMin,18.4\nMax,19.7\n" + ROWS,
    "a row of serial numbers": "time,temp\nSerial,20417\nPlace,roof\n" + ROWS,
    "widths": "time\ttemp\n20d\t8n\n" + lines("{t}\t{v}"),
    "column numbers": "time,temp\n1,2\n" + ROWS,
    "a long legend": PLAIN + "\n" + LEGEND,
    "a legend of flags": PLAIN + "\nFlags,Meaning\n1,checked\n2,estimated\n",
    "statistics below": PLAIN + "\nSamples,8\nStd dev,0.45\n",
    "a count below": PLAIN + "(8 rows)\n",
    "a notice below": PLAIN + "© 2026 Example Weather Service\n",
    "a German legend": "Zeit;Wert\n" + lines("{t};{c}") + "Quelle: Amt, Stand 15.03.2026\n",
    "a restart": "Serial,17\n" + PLAIN.replace(TIMES[4], f"Serial,17\ntime,temp\n{TIMES[4]}"),
}
CELLS = {
    "µg/m³": lines("{t},{v} µg/m³"),
    "a unit that is not known": "time,co\n" + lines("{t},{v} Bq/kg"),
    "a label": "time,reading\n" + lines("{t},T={v}"),
    "a label and a unit": "time;reading\n" + lines("{t};Temp: {c} °C"),
    "labels and Unix times": lines("air;room=big shed;temp={v};{e}"),
    "a currency": "time,price\n" + lines("{t},${v}"),
    "a currency after": "time;price\n" + lines("{t};{c} €"),
    "serial monitor": lines("{t} -> Temperatur: {c} *C"),
    "logging": "boot ok\n" + lines("2026-03-14 {h:02}:00:00,000 INFO temp={v}"),
    "brackets": lines("[2026-03-14 {h:02}:00:00] Température = {v} °C"),
    "full width": lines("{t} 温度\uff1a{v}℃"),
    "messages between": lines("{t} -> reading\n{t} -> Temp = {v} C\n{t} -> "),
    "a line for the time": lines("Time: {t}\nTemp: {v}"),
    "logfmt": lines("time={t} room=shed temp={v}"),
}
CLOCKS = {
    "hours": "date,HH,temp\n" + lines("20260314,{h},{v}"),
    "German hours": "Datum;Stunde;Wert\n" + lines("14.03.2026;{h};{c}"),
    "hours and minutes": "date,hour,minute,temp\n" + lines("2026-03-14,{h},0,{v}"),
    "hhmm": "DATE,HrMn,temp\n" + lines("20260314,{h}00,{v}"),
    "French": "Date;Heure;Valeur\n" + lines("14/03/2026;{h}h00;{c}"),
    "Finnish": "Päivä;Aika;Arvo\n" + lines("14.3.2026;{h}.00.00;{c}"),
    "with a point": "Dato;Tid;Verdi\n" + lines("14.03.2026;{h:02}.00;{c}"),
    "Uhr": "Datum;Zeit;Wert\n" + lines("14.03.2026;{h:02}:00 Uhr;{c}"),
    "the clock first": "Time,temp,Date\n" + lines("{h}:00,{v},2026-03-14"),
    "a clock with Z": "day,clock,temp\n" + lines("2026-03-14,{h:02}:00:00Z,{v}"),
    "compact": "STATION_ID;AAAAMMJJHH;T\n" + lines("7;20260314{h:02};{v}"),
    "compact with a colon": "time,temp\n" + lines("20260314:{h:02}00,{v}"),
    "Spanish parts": "Año,Mes,Día,Hora,Valor\n" + lines("2026,3,14,{h},{v}"),
    "parts in any language": "Év,Hónap,Nap,Idő,Érték\n" + lines("2026,3,14,{h}:00,{v}"),
    "day of the year": "YEAR,DOY,HR,T2M\n" + lines("2026,73,{h},{v}"),
    "Unix time as dt": "dt,temp\n" + lines("{e},{v}"),
    "a query's range": "_start,_stop,_time,_value\n" + lines("2026-03-01,2026-04-01,{t},{v}"),
    "start and interval": "Start: 2026-03-14 09:00:00\nInterval: 60 min\ntemp\n" + lines("{v}"),
}
LOCAL = lines("2026-03-14 {h}:00,{v}").replace(" 9:", " 09:")
BERLIN = "".join(f"2026-03-14 {h}:00,{v}\n" for h, v in enumerate(VALUES, 10))
ZONES = {
    "in the heading": "Zeit (MEZ),Wert\n" + BERLIN,
    "in lower case": "time_cet,v\n" + BERLIN,
    "both halves of the year": "Time (CET/CEST),v\n" + BERLIN,
    "named in the heading": "time [Europe/Berlin],v\n" + BERLIN,
    "in the row of units": "time,v\nUTC+1,degC\n" + BERLIN,
    "in a comment": "# Time zone: Europe/Berlin\ntime,v\n" + BERLIN,
    "in a sentence": "All times are in CET.\ntime,v\n" + BERLIN,
    "in hours": "Site,Time Zone,Elevation\nRoof,1,120\ntime,v\n" + BERLIN,
    "an offset before a name": "timezone,Europe/Lisbon\nutc_offset_seconds,3600\ntime,v\n" + BERLIN,
    "in a column": "time,v,timezone\n" + BERLIN.replace("\n", ",Europe/Berlin\n"),
    "offsets in a column": "time,v,utc_offset\n" + BERLIN.replace("\n", ",+01:00\n"),
    "beside the time": "time,z,v\n" + BERLIN.replace(",", ",CET,"),
    "in the cell": "time,v\n" + BERLIN.replace(",", " CET,"),
    "not the export's own": "Exported 2026-03-20 10:00 EST\ntime,v\n" + LOCAL,
    "not when the heading says UTC": "time_utc,v,timezone\n" + LOCAL.replace("\n", ",Asia/Tokyo\n"),
}
RECORDS = lines('{{"time": "{t}", "temp": {v}}}', ",")
UNIX = json.loads("[" + lines('[{e}, "{v}"]', ",") + "]")
DOCUMENTS = {
    "deep": f'{{"ok": true, "tags": ["a", "b"], "result": {{"page": 1, "items": [{RECORDS}]}}}}',
    "arrays": json.dumps({"where": [8.6, 50.1], "temp": VALUES, "time": TIMES}, indent=1),
    "keyed by time": json.dumps(
        {"Meta": {"id": 1}, "Series": {t: {"v": str(v)} for t, v in TIMED}}
    ),
    "by column": json.dumps({"temp": dict(TIMED)}),
    "named lists": json.dumps({"series": [{"columns": ["time", "v"], "values": TIMED}]}),
    "pandas split": json.dumps({"columns": ["v"], "index": TIMES, "data": [[v] for v in VALUES]}),
    "pairs": json.dumps({"result": [{"metric": {"job": "a"}, "values": UNIX}]}),
    "value first": json.dumps([{"target": "a", "datapoints": [[float(v), e] for e, v in UNIX]}]),
    "times apart": json.dumps({"labels": TIMES, "sets": [{"label": "temp", "data": VALUES}]}),
    "a header row": json.dumps([["time", "temp"], *TIMED]),
    "lists of lists": f"[[{RECORDS}]]",
    "one after another": "\n".join(json.dumps({"t": t, "v": v}, indent=1) for t, v in TIMED),
    "batches": "\n".join(
        json.dumps({"device": "a", "rows": [{"t": t, "v": v} for t, v in TIMED[n : n + 4]]})
        for n in (0, 4)
    ),
    "with its zone": json.dumps(
        {
            "timezone": "Europe/Berlin",
            "h": {"time": [b[:16] for b in BERLIN.split("\n")[:8]], "v": VALUES},
        }
    ),
    "start and interval": json.dumps({"start": TIMES[0], "interval": 3600, "values": VALUES}),
}
POINTS = {
    "nanoseconds": lines("air,room=shed temp={v} {e}000000000"),
    "an export": "# DDL\nCREATE DATABASE home WITH NAME autogen\n# DML\n"
    + lines('air\\ quality,room=big\\ shed note="a b",temp={v} {e}'),
}
KINDS = {"around": AROUND, "cells": CELLS, "clocks": CLOCKS, "zones": ZONES}
KINDS |= {"json": DOCUMENTS, "points": POINTS}


@pytest.mark.parametrize(("kind", "name"), [(k, name) for k in KINDS for name in KINDS[k]])
def test_the_same_readings_with_no_flag(kind, name):
    assert pairs(KINDS[kind][name]) == TIMED


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (",Shed,,Loft,\ntime,temp,hum,temp,hum\n" + lines("{t},1,2,3,{v}"), "Loft hum"),
        ("time,temp \uff08°C\uff09,hum\n" + lines("{t},{v},{w}"), "temp"),
        ("time,shed,shed\n,temp,hum\n" + lines("{t},{v},{w}"), "shed temp"),
        (lines("{t} Humidity: {w}%  Temperature: {v}°C 65.1°F  Heat index: 1°C"), "temperature"),
        (lines("{t} Hum: {w} % Air temp: {v} C"), "air temp"),
        (lines("{t}\tA0:512\tA1:{v}"), "A1"),
        (lines("{t} >hum:{w}\n{t} >temp:{v}"), "temp"),
        (lines("air temp={v},hum={w} {e}\npower watts=5i {e}"), "temp"),
        (
            json.dumps(
                {"day": {"time": TIMES[:2], "max": [1, 2]}, "h": {"time": TIMES, "v": VALUES}}
            ),
            "v",
        ),
    ],
)
def test_a_quantity_is_chosen_by_its_name(text, value):
    assert pairs(text, value=value) == TIMED


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Booting v1.2\nBaud rate: 9600\n" + lines("Distance: {v} cm"), {}),
        (lines("Humidity: {w} % Temperature: {v} C"), {"value": "5"}),
        (
            lines("Temperature = {v} *C\nEst. Height = {w} m"),
            {"where": "1=Temperature", "value": "3"},
        ),
        (lines("Temperature = {v} *C\nEst. Height = {w} m"), {"where": "Temperature"}),
        (lines("{v},rssi=-70"), {}),
        (lines("t={v}\nh={w}"), {"where": "label=t"}),
        ("Init\n" + lines("Temperature is {v} degrees"), {}),
        ("response_time,temp\n" + lines("{v},{v}"), {"value": "temp"}),
    ],
)
def test_lines_with_no_time(text, options):
    assert pairs(text, **options) == UNTIMED


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("{} a", "{} p"),
        ("{} a. m.", "{} p. m."),
        ("上午{}", "下午{}"),
        ("오전 {}", "오후 {}"),
        ("de. {}", "du. {}"),
    ],
)
@pytest.mark.parametrize("between", [",", " "])
def test_halves_of_the_day_in_other_languages(before, after, between):
    clocks = [
        (after if h > 11 else before).format(f"{(h - 1) % 12 + 1}:00:00") for h in range(9, 17)
    ]
    rows = [f"2026/3/14{between}{clock},{v}" for clock, v in zip(clocks, VALUES, strict=True)]
    assert pairs("\n".join(rows)) == TIMED


@pytest.mark.parametrize(
    "text",
    [
        "Sample Interval,2.0E-06\nX0,-4e-6\nVolts\n" + lines("{v}"),
        "Sample rate: 500 kHz\nStart: -4 µs\nindex,CH1\n" + lines("{n},{v}"),
        "CH1(V),t0 = -4e-6s,tInc = 2e-6\n" + lines("{v},,"),
    ],
)
def test_a_scope_gives_its_start_and_increment(text):
    assert pairs(text) == [(float(f"{2 * n - 4}e-6"), v) for n, v in enumerate(VALUES)]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.15 kW", "990 W", "1.2 MW"], [1150, 990, 1.2e6]),
        (["1.15 kW", "1.2 kW"], [1.15, 1.2]),
        (["980 mV", "1.01 V"], [0.98, 1.01]),
        (["900 KiB", "1.5 MiB"], [900, 1536]),
        (["950 ms", "1.2 s", "1.5 min"], [0.95, 1.2, 90]),
        (["870", "1.02 K", "990"], [870, 1020, 990]),
        (["293.1", "293.2 K", "293.3"], [293.1, 293.2, 293.3]),
        (["T=1.5", "T=nan", "T=2.5"], [1.5, None, 2.5]),
    ],
)
def test_prefixes(cells, values):
    assert pairs("t,v\n" + "".join(f"{n},{c}\n" for n, c in enumerate(cells))) == [
        *enumerate(values)
    ]


@pytest.mark.parametrize("text", ["870 W\n1.02 kW\n990 W", "v,unit\n870,W\n1.02,kW\n990,W"])
def test_a_prefix_in_a_column_of_its_own(text):
    assert [value for _, value in pairs(text)] == [870, 1020, 990]


def test_hours_and_minutes_with_no_leading_zeros():
    found = pairs("date,hhmm,v\n2026-03-14,10,1\n2026-03-14,950,2")
    assert found == [("2026-03-14T00:10:00Z", 1), ("2026-03-14T09:50:00Z", 2)]


@pytest.mark.parametrize(
    ("text", "option", "answer"),
    [
        ("date,ZZ,v\n" + lines("2026-03-14,{h},{v}"), "time", "date,ZZ"),
        ("span,v\n" + lines("{t}/2026-03-15T00:00:00Z,{v}"), "time_format", "start"),
        ("span,v\n" + lines("13.03.2026 00:00 - 14.03.2026 {h}:00,{v}"), "time_format", "end"),
        ("date,time,v\n" + lines("2026-03-14,08:00-{h:02}:00,{v}"), "time_format", "end"),
        ("time,v\n" + LOCAL.replace(",", " IST,"), "timezone", None),
        ("Time zone: (UTC-05:00) Eastern Time\ntime,v\n" + LOCAL, "timezone", None),
        ("time,v\n" + ROWS + "\ntime,max\n2026-03-14,19.7\n", "header", "1"),
        ("time,max\n" + lines("2026-03-{h:02},1") + "\ntime,v\n" + ROWS, "header", "11"),
        (
            json.dumps(
                {
                    "a": [{"t": t, "v": 0} for t in TIMES],
                    "b": [*map(dict, [[("t", t), ("w", v)] for t, v in TIMED])],
                }
            ),
            "sheet",
            "b",
        ),
    ],
)
def test_what_could_be_read_two_ways_is_asked(text, option, answer):
    value = {"value": "v"} if option == "time" else {}
    error = refusal(text, skip_bad=True, **value)
    assert error.option == option
    if answer:
        assert answer in error.choices
        assert (
            pairs(text, **value, **{option: int(answer) if option == "header" else answer}) == TIMED
        )


def test_a_time_of_day_that_cannot_be_read_is_never_dropped():
    error = refusal("date,time,v\n" + lines("2026-03-14,{h}:00 ráno,{v}"))
    assert "in column 'date + time' cannot be read" in str(error) and error.option is None


def test_an_abbreviation_with_several_meanings_takes_the_users():
    text = "time,v\n2026-03-14 14:30 IST,1"
    for zone in ("Asia/Kolkata", "+05:30"):
        assert pairs(text, timezone=zone) == [(TIMES[0], 1)]
    assert refusal(text, timezone="Europe/Oslo").option == "timezone"


def test_packed_cells():
    data = (FOLDER / "files" / "isd.csv").read_bytes()
    assert [v for _, v in pairs(data, value="TMP.1")] == [184, 186, 185, None, 192, 191, 194, 197]
    assert pairs(data, value="WND.4")[0] == (TIMES[0], 21)
    assert refusal('t,SLP,TMP\n1,"10132,1","+0184,1"', value="SLP").choices == ("SLP.1",)
    assert pairs('t,lat,v\n1,50.1,"18,4"\n2,50.1,"18,6"', value="v") == [(1, 18.4), (2, 18.6)]
    assert pairs("t;v\n1;+018,4\n2;+018,6") == [(1, 18.4), (2, 18.6)]


def test_one_record_with_a_list_is_one_reading():
    assert pairs('{"t": 5, "acc": [1, 2, 3]}', value="acc.2") == [(5, 2)]
    assert "cannot be paired" in str(refusal(json.dumps({"time": TIMES, "v": VALUES[1:]})))


def test_series_inside_series_do_not_multiply_the_work():
    nested = '[{"t": "2026-01-01", "v": 1, "in": ' * 40 + "[]" + "}]" * 40
    assert pairs(nested, sheet="in", time="t", value="v") == [("2026-01-01T00:00:00Z", 1)]


def test_columns_that_change_places_are_not_read_on():
    assert "line 4" in str(refusal("t,a,b\n1,1,9\n2,2,9\nt,b,a\n3,9,3\n4,9,4\n5,9,5", value="a"))


def test_names_with_no_rows_are_not_a_reading():
    assert "no rows" in str(refusal("DATE (MM/DD/YYYY),Temperature @ 2m\n"))


def test_the_footer_and_the_unit_are_reported():
    notes = read("t,v\n1,900 W\n2,1.1 kW\n\nMade by the logger\nVersion two of it").notes
    assert "all of it is read in W" in notes[0] and "lines 5 to 6 are a footer" in notes[-1]
