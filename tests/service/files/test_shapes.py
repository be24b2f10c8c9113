"""The same readings, saved in many ways."""

import contextlib
import gzip
import io
from datetime import datetime, time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from service.files import FileError, Readings, ReadOptions
from tests.support.reference import data_file

PLAIN = "time,temp\n2026-03-13 12:00,1020.5\n2026-03-14 13:30,-3.25\n2026-03-15 00:00,\n"
EXPECTED = [
    ("2026-03-13T12:00:00Z", 1020.5),
    ("2026-03-14T13:30:00Z", -3.25),
    ("2026-03-15T00:00:00Z", None),
]
HEADER, *ROWS = PLAIN.splitlines()
BODY = "\n".join(ROWS)


def pairs(source, **options):
    source = source.encode() if isinstance(source, str) else source
    found = Readings(source, ReadOptions(**options)).observations()
    return [(observation.get("t"), observation["value"]) for observation in found]


def workbook(**sheets):
    book = Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def with_times(*times, header="time"):
    values = ["1020.5", "-3.25", "NA"]
    return f"{header},temp\n" + "".join(f"{t},{v}\n" for t, v in zip(times, values, strict=True))


SHEET = [
    ["Roof station"],
    [],
    [None, "Date", "Time", "Temp"],
    [None, datetime(2026, 3, 13), time(12), 1020.5],
    [None, datetime(2026, 3, 14), time(13, 30), -3.25],
    [None, datetime(2026, 3, 15), time(0), "#N/A"],
]
SHAPES = {
    "plain": PLAIN,
    **{
        encoding: PLAIN.replace("temp", "temp °C").encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "old Mac line ends": PLAIN.replace("\n", "\r"),
    "gzip": gzip.compress(PLAIN.encode()),
    "tabs": PLAIN.replace(",", "\t"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "thousands": PLAIN.replace(",", ";").replace(".", ",").replace("1020", "1.020"),
    "spaces": with_times(*(row[:16] for row in ROWS)).replace(",", "   "),
    "sep line": "sep=|\n" + PLAIN.replace(",", "|"),
    "Markdown": "| time | temp |\n|---|---|\n"
    + "\n".join(f"|{r.replace(',', '|')}|" for r in ROWS),
    "titles": f"Logger export\nSerial,12345\nDevice,Roof\nStarted,2026-03-01\n\n{PLAIN}",
    "units": f"{HEADER}\nUTC,degC\n{BODY}",
    "group names": f"When,\n{PLAIN}",
    "comments": f'# a 5" probe\n{HEADER}\n{ROWS[0]}\n# 2026-03-13 13:00,7\n{ROWS[1]}\n{ROWS[2]}',
    "blank rows": PLAIN.replace("\n", "\n , \n\n"),
    "repeated header": f"{HEADER}\n{ROWS[0]}\n{HEADER}\n{ROWS[1]}\n{ROWS[2]}",
    "no header": BODY,
    "total": PLAIN + "Total,1017.25\nEnd of data\n",
    "newest first": "\n".join([HEADER, *ROWS[::-1]]),
    "row numbers": f",{HEADER}\n" + "\n".join(f"{n},{row}" for n, row in enumerate(ROWS)),
    "quoted text": f"{HEADER},note\n" + "\n".join(f'{row},"a;b,\n""c"""' for row in ROWS),
    "typography": PLAIN.replace("-3.25", "\u22123.25 °C").replace("1020.5", '"1,020.5 °C"'),
    "sentinel": PLAIN.replace(",\n", ",-9999\n"),
    "day first": with_times("13/03/2026 12:00", "14/03/2026 13:30", "15/03/2026 00:00"),
    "month first": with_times("3/13/26 12:00 PM", "3/14/26 1:30 PM", "3/15/26 12:00 AM"),
    "offsets": with_times("2026-03-13T13:00+01:00", "2026-03-14T13:30Z", "2026-03-14T19:00-05:00"),
    "epoch s": with_times(1773403200, 1773495000, 1773532800),
    "epoch ms": with_times(1773403200000, 1773495000000, 1773532800000, header="timestamp_ms"),
    "compact": with_times(202603131200, 202603141330, 202603150000),
    "date and time": with_times(*(r[:16].replace(" ", ",") for r in ROWS), header="DATE,TIME"),
    "parts": with_times(
        "2026,3,13,12,0", "2026,3,14,13,30", "2026,3,15,0,0", header="Year,Month,Day,Hour,Minute"
    ),
    "JSON lines": "\n".join(
        f'{{"time": "{t}", "data": {{"v": {v or "null"}}}}}' for t, v in EXPECTED
    ),
    "JSON array": "[\n" + ",".join(f'{{"t": "{t}", "v": {v or "NaN"}}}' for t, v in EXPECTED) + "]",
    "xlsx": workbook(notes=[["Nothing here"]], data=SHEET),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_gives_the_same_readings(shape):
    assert pairs(SHAPES[shape]) == EXPECTED


def test_paths_and_open_files(tmp_path):
    (path := tmp_path / "r.csv").write_text(PLAIN)
    assert pairs(path) == pairs(io.BytesIO(PLAIN.encode())) == EXPECTED


@pytest.mark.parametrize(
    ("name", "encoding"), [("Температура воздуха", "cp1251"), ("室内温度传感器", "gbk")]
)
def test_a_column_is_found_by_its_name_in_a_code_page(name, encoding):
    assert pairs(f"t,x,{name}\n1,5,7\n2,6,8".encode(encoding), value=(name,)) == [(1, 7), (2, 8)]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("20.5\n21\n", [20.5, 21]),
        ("temp\n20,5\n21\n19,25", [20.5, 21, 19.25]),
        ('temp\n""\n1\nNA\n2', [None, 1, None, 2]),
        ("[1, null, 2.5]", [1, None, 2.5]),
        ("Temp: 20.5 C\nTemp: 21.0 C\n", [20.5, 21]),
        ("v\n-999\n-998\n-1003", [-999, -998, -1003]),
        ("open\ntrue\nfalse", [1, 0]),
    ],
)
def test_one_column(text, values):
    assert pairs(text) == [(None, value) for value in values]


CAMPBELL = """"TOA5","Shed","CR300","1234","Std.10","CPU:shed.cr3","777","Hourly"
"TIMESTAMP","RECORD","BattV","Flux_Avg"
"TS","RN","Volts","W/m^2"
"","","Smp","Avg"
"2026-01-01 00:00:00",0,12.9,4.5
"2026-01-01 01:00:00",1,12.8,"NAN"
"2026-01-01 02:00:00",2,12.8,7999
"2026-01-01 03:00:00",3,12.7,-7999
"""
HOBO = """\ufeff"Plot Title: Pond"
"#","Date Time, GMT-05:00","Temp, °F (LGR S/N: 1)","Light, lux (LGR S/N: 1)","Stopped (LGR S/N: 1)"
1,06/12/25 11:50:00 PM,61.250,0.0,
2,06/13/25 12:05:00 AM,61.125,0.0,
3,06/13/25 12:05:31 AM,,,Logged
"""
BUOY = """#YY  MM DD hh mm WSPD WTMP
#yr  mo dy hr mn  m/s degC
2026 02 01 00 10  3.0   MM
2026 02 01 00 00   MM  8.4
2026 01 31 23 50  2.0  8.5
"""


def test_loggers():
    assert pairs(CAMPBELL, value=("flux_avg",)) == [
        (f"2026-01-01T0{hour}:00:00Z", value) for hour, value in enumerate([4.5, None, None, None])
    ]
    assert pairs(HOBO, value=("temp",)) == [
        ("2025-06-13T04:50:00Z", 61.25),
        ("2025-06-13T05:05:00Z", 61.125),
        ("2025-06-13T05:05:31Z", None),
    ]
    assert pairs(BUOY, value=("WTMP",)) == [
        ("2026-01-31T23:50:00Z", 8.5),
        ("2026-02-01T00:00:00Z", 8.4),
        ("2026-02-01T00:10:00Z", None),
    ]


def test_real_logger_files_agree_with_pandas():
    import pandas as pd

    raw = data_file("raw")

    def agree(name, column, times, values):
        stamps = times.dt.strftime("%Y-%m-%dT%H:%M:%SZ")
        expected = [(t, None if pd.isna(v) else v) for t, v in zip(stamps, values, strict=True)]
        assert pairs(raw / name, value=(column,)) == sorted(expected, key=lambda pair: pair[0])

    missing = ["NAN", 7999, -7999]
    table = pd.read_csv(raw / "campbell_toa5.dat", skiprows=[0, 2, 3], na_values=missing)
    for column in table.columns[2:]:
        agree("campbell_toa5.dat", column, pd.to_datetime(table.TIMESTAMP), table[column])
    table = pd.read_csv(raw / "hobo_little_drisko.csv", skiprows=1)
    times = pd.to_datetime(table.iloc[:, 1], format="%m/%d/%y %I:%M:%S %p") + pd.Timedelta("4h")
    agree("hobo_little_drisko.csv", "temp", times, table.iloc[:, 2])
    name = "ndbc_46097_realtime.txt"
    table = pd.read_csv(raw / name, sep=r"\s+", skiprows=[1], na_values="MM")
    times = pd.to_datetime(
        table.iloc[:, :5].set_axis(["year", "month", "day", "hour", "minute"], axis=1)
    )
    for column in ("WTMP", "WVHT", "PTDY"):
        agree(name, column, times, table[column])


def test_sheets_are_chosen_by_name():
    book = workbook(a=SHEET, b=[["v"], [1.234], [5]])
    with pytest.raises(FileError, match="--sheet from 'a', 'b'"):
        pairs(book)
    assert pairs(book, sheet="B", decimal=",") == [(None, 1.234), (None, 5)]


@settings(derandomize=True, deadline=None, max_examples=80)
@given(
    st.lists(st.floats(-400, 1e12, allow_subnormal=False), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), (" ", "."), (" ", ",")]),
    st.sampled_from(["", "Site 4\n\n", "# note\n"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_numbers_come_back_exactly_or_the_flag_is_named(values, marks, title, end, encoding):
    delimiter, decimal = marks
    rows = [f"{t}{delimiter}{repr(v).replace('.', decimal)}" for t, v in enumerate(values)]
    data = (title + "\n".join([f"t{delimiter}µ", *rows])).replace("\n", end).encode(encoding)
    try:
        found = pairs(data)
    except FileError as error:
        assert error.option == "decimal"
        found = pairs(data, decimal=decimal)
    assert found == list(enumerate(values))


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.data())
def test_a_damaged_file_is_read_or_refused_but_never_crashes(data):
    shape = data.draw(st.sampled_from([*SHAPES.values(), CAMPBELL, HOBO, BUOY]))
    original = shape.encode() if isinstance(shape, str) else shape
    start = data.draw(st.integers(0, len(original)))
    noise = data.draw(
        st.binary(max_size=3) | st.text('09,;.:-"\n #e[{²', max_size=4).map(str.encode)
    )
    damaged = original[:start] + noise + original[start + data.draw(st.integers(0, 9)) :]
    with contextlib.suppress(FileError):
        assert all(value is None or abs(value) < float("inf") for _, value in pairs(damaged))
