"""Files read in blocks of columns give what they give a row at a time, in memory that is flat."""

import gzip
import tempfile
import tracemalloc
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.files import FileError, Readings, spool
from service.files.formats.delimited import _block
from service.files.formats.text import Run, in_runs_of, runs_of
from service.files.rows import RowReader
from tests.support.files import options_of, read

STARTS = [
    datetime(2024, 1, 12, 23, 50),
    datetime(2024, 3, 30, 22),  # summer time begins in Oslo, and ends
    datetime(2024, 10, 26, 23),
    datetime(1969, 12, 31, 23),
]
TIMES = [
    *("{t:%Y-%m-%dT%H:%M:%S}", "{t:%Y-%m-%d %H:%M}", "{t:%Y-%m-%dT%H:%M:%S.%f}123Z"),
    *("{t:%Y-%m-%d %H:%M:%S}.{n}-03:30", "{t:%d.%m.%Y %H:%M:%S}", "{t.month}/{t.day}/{t:%y %H:%M}"),
    *("{t:%Y-%m-%d}{d}{t:%H:%M:%S}", "{t:%H:%M:%S}", '"{t:%Y/%m/%d %H:%M}"'),
    *("{e}", "{e}{n:03}", "{e}.{n}", "{n}", "{half:g}", "{n}e-3"),
]
VALUES = ["{v:.2f}", "{v:.3f}", "{v:.0f}", "{v:.2E}", "{v:+.1f}", "{v:.1f} W"]
ODD_VALUES = ["", "NA", "-999", "1,5", "1.500", "1e999", "inf", "on", "1_0", "٣", " 7 ", '"', "x"]
ODD_VALUES += ["-0", "007", "5.", "-", "1-2", "9" * 25, "9" * 400, "-9,999", "x" * 70]
ODD_TIMES = [
    *("", "2024-02-30T00:00:00", "2024-01-13T24:00:00", "2024-01-13T00:60:00", "0", "1.5"),
    *("2024-10-27T02:30:00", "2024-10-27T02:30:00+01:00", "2099-01-01T00:00:00", "9" * 19),
]
ODD_LINES = [
    "",
    "# note",
    "-----",
    "Total{d}5",
    "time{d}v",
    "Logger",
    '1{d}"a',
    '1{d}"a\n\n2{d}b"',
    "1{d}2{d}3{d}4{d}5",
]
OPTIONS = {
    "timezone": ["Europe/Oslo", "-05:00"],
    "sort": [True],
    "skip_bad": [True],
    "missing": ["3.00", "3,00", " 3", "x"],
    "time": ["none"],
}


@st.composite
def files(draw):
    pick = lambda choices: draw(st.sampled_from(choices))  # noqa: E731
    d, time, value, start = pick(",;\t "), pick(TIMES), pick(VALUES), pick(STARTS)
    step, label = pick([60, 1800, 40_000]), pick(["", "", "ok", "ab", "aaab"])
    rows = []
    for n in range(draw(st.integers(8, 30))):
        t = start + timedelta(seconds=n * step)
        cell = value.format(v=n * 37 % 11 - 3.0)
        stamp = time.format(t=t, n=n, d=d, e=1700000000 + n * step, half=n / 2)
        rows.append([stamp, cell.replace(".", ",") if d == ";" and step > 60 else cell])
        rows[-1] += [label[n % len(label)]] if label else []
    places = st.integers(0, len(rows) - 1)
    for at in draw(st.lists(places, max_size=2)):
        rows[at][1] = pick(ODD_VALUES)
    for at in draw(st.lists(places, max_size=1)):
        rows[at][0] = pick([*ODD_TIMES, rows[draw(places)][0]])
    lines = [d.join(row) for row in rows][:: pick([1, 1, -1])]
    for at in draw(st.lists(st.integers(0, len(rows)), max_size=2)):
        lines.insert(at, pick(ODD_LINES).format(d=d))
    names = ["date"] * ("{d}" in time) + ["time", "v"] + [pick(["room", "note"])] * bool(label)
    options = draw(
        st.fixed_dictionaries({}, optional={k: st.sampled_from(v) for k, v in OPTIONS.items()})
    )
    if label and draw(st.booleans()):
        options["where"] = f"{names[-1]}={label[0]}"
    return pick(["\n", "\r\n"]).join(["Logger", d.join(names), *lines]), options | {"value": "v"}


def outcome(text, options):
    try:
        readings = read(text, **options)
    except FileError as error:
        return str(error), error.option, error.choices
    for part in readings.rows.parts():
        ids = list(map(str, part.lines))
        singly = [readings.observation(row) | {"id": str(row.line)} for row in part]
        assert repr(readings.observations_of(part, ids)) == repr(singly)
    return repr(list(readings.rows)), readings.notes, readings.left_out


@contextmanager
def parts_of(size):
    with ExitStack() as stack:
        for module in ("formats.delimited", "rows", "readings"):
            stack.enter_context(patch(f"service.files.{module}.PART", size))
        stack.enter_context(patch("service.files.spool._BLOCK", 7 * size**2))
        yield


@contextmanager
def row_by_row():
    with (
        patch("service.files.formats.delimited._block", return_value=None),
        patch("service.files.numbers.Numbers.read_all", return_value=None),
        patch("service.files.timing.times.Times.place_all", return_value=None),
    ):
        yield


@settings(max_examples=120, derandomize=True, deadline=None)
@given(files(), st.integers(1, 7))
def test_blocks_read_as_rows_do(file, size):
    with row_by_row():
        expected = outcome(*file)
    with parts_of(size):
        assert outcome(*file) == expected


@pytest.mark.parametrize(
    ("cells", "marker"),
    [("20,5 -99,9 -0", "-99,9"), ("20.5 77 -0", " 77"), ("20.5 77.0 -0.0", "77")],
)
def test_a_marker_that_looks_like_a_number_is_missing_among_plain_numbers(cells, marker):
    for count, expected in ((2, "[(20.5,), (None,)]"), (3, "[(20.5,), (None,), (-0.0,)]")):
        text = "t;y\n" + "".join(f"{t};{y}\n" for t, y in enumerate(cells.split()[:count]))
        assert repr([row.values for row in read(text, missing=marker).rows]) == expected


def logger(count, pattern="{t:%Y-%m-%dT%H:%M:%S},{v}", header="time,temp"):
    times = (datetime(2024, 1, 13) + timedelta(seconds=10 * n) for n in range(count))
    rows = (
        pattern.format(t=t, n=n, e=1705104000 + 10 * n, v=n % 97 / 4) for n, t in enumerate(times)
    )
    return "\n".join([header, *rows, ""])


@pytest.mark.parametrize(
    ("pattern", "header"),
    [
        ("{t:%Y-%m-%dT%H:%M:%S}Z,{v}", "time,temp"),
        ("{t:%d.%m.%Y};{t:%H:%M:%S};{v};ok", "Datum;Zeit;Temp;status"),
        ("{e} {v}", "time temp"),
    ],
)
def test_a_plain_file_is_not_read_a_row_at_a_time(pattern, header):
    with parts_of(50), patch.object(RowReader, "_reading", side_effect=AssertionError):
        rows = read(logger(300, pattern, header)).rows
    start = datetime(2024, 1, 13, tzinfo=UTC)
    expected = [(n + 2, start + timedelta(seconds=10 * n), (n % 97 / 4,)) for n in range(300)]
    assert list(rows) == expected
    assert (rows[-1], rows[45:130:7]) == (expected[-1], expected[45:130:7])


def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    def peak(count):
        path = tmp_path / "long"
        path.write_bytes(gzip.compress(logger(count, "{e},{v},ok", "time,temp,status").encode()))
        tracemalloc.start()
        try:
            assert len(Readings(path).rows) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    monkeypatch.setattr(spool, "_IN_MEMORY", 1000)
    peak(10)  # what is imported or cached at a first use would hide as much growth
    # Less than one float for each of the further rows. A few parts are in memory at a time.
    shorter = peak(5 * spool.PART)
    assert peak(20 * spool.PART) - shorter < 8 * 15 * spool.PART


def test_a_fault_on_the_last_line_is_found_before_any_reading_is_given():
    with parts_of(50), pytest.raises(FileError, match=r"^line 302: 'x1y' in column 'temp'"):
        read(logger(300) + "2024-01-14T00:00:00,x1y")


def test_rows_that_a_logger_adds_meanwhile_are_not_half_read(tmp_path):
    path = tmp_path / "growing.csv"
    path.write_text(logger(20))

    def add_a_row(_):
        path.write_text(logger(21)[:-3])

    assert len(Readings(path, options_of(), report=add_a_row).rows) == 20


def test_with_no_temporary_folder_the_rows_stay_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "_IN_MEMORY", 1000)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    with parts_of(50):
        assert [row.line for row in read(logger(300)).rows] == list(range(2, 302))


def test_a_full_disk_is_named(monkeypatch):
    monkeypatch.setattr(spool, "_IN_MEMORY", 1000)
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda: open("/dev/full", "w+b"))  # noqa: SIM115
    with pytest.raises(FileError, match="No space left on device; set TMPDIR"):
        read(logger(300))


@pytest.mark.parametrize(
    "rows",
    [
        ["3,1,9", "4"],  # together they have as many cells as two whole rows
        *(["3 ,1"], ["3, NA"], ["3,NA "], ["3,\tNA"], ["3,NA\xa0"], ["3,NA\x1f", "4,2"]),
    ],
)
def test_a_block_is_split_and_stripped_as_its_rows_are(rows):
    lines = list(enumerate(["1,5", "2,6", *rows], 1))
    block = _block(Run.of("\n".join(line for _, line in lines), 1), ",")
    expected = [[cell.strip() for cell in line.split(",")] for _, line in lines]
    is_even = len({*map(len, expected)}) == 1
    assert (block and [row.cells for row in block.rows()]) == (expected if is_even else None)
    assert not block or [block.row(at).cells for at in range(len(lines))] == expected
    for at, column in enumerate(zip(*expected, strict=True) if block else ()):
        assert block.column_text(at) == "\n".join(column)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.text("ab\r\né"), st.integers(1, 9), st.integers(1, 4))
def test_lines_keep_their_numbers_however_they_are_cut(text, block, size):
    data = text.encode()
    blocks = [data[at : at + block] for at in range(0, len(data), block)]
    runs = in_runs_of(size, runs_of(blocks, "utf-8"))
    assert [line for run in runs for line in run.lines()] == list(enumerate(text.splitlines(), 1))
