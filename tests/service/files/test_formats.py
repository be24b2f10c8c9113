"""Archives, Parquet, GPX and NMEA, and the limit on their size."""

import bz2
import contextlib
import gzip
import io
import lzma
import sys
import tarfile
import tracemalloc
import zipfile
from datetime import datetime
from decimal import Decimal
from functools import reduce

import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from service.files import FileError
from tests.support.files import TIMED, TIMES, VALUES, lines, pairs, read, refusal
from tests.support.reference import FOLDER

CSV = ("time,temp\n" + lines("{t},{v}")).encode()
FIX = {"channels": ("lat", "lon"), "inputs": ("accuracy",)}


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


def tarred(data):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
        (member := tarfile.TarInfo("./logs/a.csv")).size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return file.getvalue()


def parquet(**columns):
    pyarrow.parquet.write_table(pyarrow.table(columns), file := io.BytesIO())
    return file.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zip": lambda data: zipped({"d/": "", "d/a.csv": data, "__MACOSX/._a": "x", "README": "x"}),
    "zip by bzip2": lambda data: zipped({"a": data}, zipfile.ZIP_BZIP2),
    "zip by LZMA": lambda data: zipped({"a": data}, zipfile.ZIP_LZMA),
    "gzip in zip": lambda data: zipped({"a.gz": gzip.compress(data)}),
    "tar": tarred,
}


@pytest.mark.parametrize("kind", PACKERS)
def test_a_packed_file_is_read_and_a_cut_one_refused(kind):
    packed = PACKERS[kind](CSV)
    assert pairs(packed) == TIMED
    assert "file" in str(refusal(packed[:-30]))


@pytest.mark.parametrize("kind", PACKERS)
def test_unpacking_stops_at_the_limit(kind):
    packed = PACKERS[kind](b"1" * 24_000_000)
    tracemalloc.start()
    try:
        assert "limit of 200,000 bytes" in str(refusal(packed, max_bytes=200_000))
        assert tracemalloc.get_traced_memory()[1] < 12_000_000  # LZMA's window is 8 MiB
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("line", ["air f{0}=1 {0}\n", "a{0}: 1 b{0}: 2\n", '{{"f{0}": 1}}\n'])
def test_a_new_name_in_every_row_meets_the_limit(line):
    text = "".join(map(line.format, range(500)))
    assert "limit of 20,000 cells" in str(refusal(text, max_bytes=20_000))


def test_an_archive_of_several_files_asks_which():
    packed = zipped({"d/a.csv": "1\n2", "d/b.csv": CSV})
    assert refusal(packed).choices == ("d/a.csv", "d/b.csv")
    assert pairs(packed, sheet="B.csv") == TIMED
    assert "times over" in str(refusal(reduce(lambda d, _: gzip.compress(d), range(6), CSV)))


def test_xml_entities_are_refused():
    entity = '<!DOCTYPE x [<!ENTITY a "1">]>'
    assert "DOCTYPE" in str(refusal(f'{entity}<gpx><wpt lat="&a;" lon="1"/></gpx>', **FIX))
    (book := Workbook()).active.append([1])
    book.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert pairs(zipped({"book.xlsx": zipped(parts)})) == [(None, 1)]
    parts["xl/worksheets/sheet1.xml"] = entity.encode() + parts["xl/worksheets/sheet1.xml"]
    assert "EntitiesForbidden" in str(refusal(zipped(parts)))
    assert "namespace" in str(refusal("<gpx" + " xmlns" * 99 + ">"))
    assert "not GPX" in str(refusal('<?xml version="1.0"?><kml>1</kml>'))


MOMENTS = [datetime.fromisoformat(time) for time in TIMES]


@pytest.mark.parametrize(
    "values",
    [
        VALUES,
        pyarrow.array(VALUES, pyarrow.float32()),
        [Decimal(str(value)) for value in VALUES],
        [str(value) for value in VALUES],
        [{"temp": value} for value in VALUES],
    ],
    ids=range(5),
)
@pytest.mark.parametrize("kind", [("ns", "Asia/Tokyo"), ("ms", None)])
def test_parquet(values, kind):
    times = pyarrow.array(MOMENTS, pyarrow.timestamp(*kind))
    assert pairs(parquet(v=values, tags=[["a"]] * 8, room=["shed"] * 8, at=times)) == TIMED


def test_parquet_has_limits_and_names_its_extra(monkeypatch):
    assert pairs(parquet(v=[1.5, None, float("nan")])) == [(None, 1.5), (None, None), (None, None)]
    for columns in ({"v": [1] * 300_000}, {"v": [1] * 900, "note": ["x" * 900] * 900}):
        assert "limit of 200,000" in str(refusal(parquet(**columns), max_bytes=200_000))
    data = parquet(v=[1])
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert "pip install pyarrow" in str(refusal(data))


GPX = """<?xml version="1.0" encoding="ISO-8859-1"?>
<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1" xmlns:x="urn:x">
<wpt lat="1" lon="1"/><trk><name>Küste</name><trkseg>
<trkpt lat="-33.5" lon="151.25"><ele>12</ele><time>2026-03-14T10:00:00+01:00</time>
<extensions><x:a><x:hr>90</x:hr></x:a><x:accuracy>4</x:accuracy></extensions></trkpt>
</trkseg><trkseg>
<trkpt lat="-33.75" lon="151.5"><ele>14</ele><time>2026-03-14T10:00:00Z</time></trkpt>
</trkseg></trk></gpx>""".encode("latin-1")


def test_gpx():
    readings = read(GPX, **FIX)
    assert readings.observations() == [
        {"t": TIMES[0], "lat": -33.5, "lon": 151.25, "accuracy": 4},
        {"t": TIMES[1], "lat": -33.75, "lon": 151.5},
    ]
    assert [row.line for row in readings.rows] == [4, 7]
    assert pairs(GPX, value="hr") == [(TIMES[0], 90), (TIMES[1], None)]
    assert "cannot be read" in str(refusal(GPX[:-20], **FIX))


def sentences(*bodies):
    return "".join(f"${body}*{reduce(int.__xor__, body.encode()):02X}\r\n" for body in bodies)


NMEA = "4,E,1*00\r\n" + sentences(
    "GNGGA,,,,,,0,00,99.9,,,,,,",
    "GNRMC,235958.00,V,,,,,,,,,,N",
    "GNGGA,235959.50,3330.000,S,07015.000,W,1,08,0.9,118.4,M,47.0,M,,",
    "GPGSV,1,1,01,05,40,083,46",
    "GNRMC,000000.00,A,3345.000,S,07030.000,W,10.0,84.4,010126,,,A",
    "GNGGA,000000.00,3345.000,S,07030.000,W,1,08,0.9,118.6,M,47.0,M,,",
    "GNGST,000000.00,1.0,4.0,3.0,0.0,3.0,4.0,5.0",
    "PUBX,00,000000.00",
    "GNGLL,3400.000,S,07045.000,W,000001.00,A,A",
)


def test_nmea_fixes_are_joined_and_dated_across_midnight():
    assert read(NMEA, **FIX).observations() == [
        {"t": "2025-12-31T23:59:59.500000Z", "lat": -33.5, "lon": -70.25},
        {"t": "2026-01-01T00:00:00Z", "lat": -33.75, "lon": -70.5, "accuracy": 5},
        {"t": "2026-01-01T00:00:01Z", "lat": -34, "lon": -70.75},
    ]
    assert pairs(NMEA, value="speed")[1][1] == pytest.approx(5.14444, abs=1e-5)


def test_a_damaged_sentence_is_a_bad_row():
    damaged = NMEA.replace("3400.000", "3410.000")
    assert "line 10: the sentence $GNGLL is damaged" in str(refusal(damaged, **FIX))
    assert read(damaged, **FIX, skip_bad=True).left_out == 1


def test_nmea_with_no_date_counts_seconds():
    log = sentences(
        *(f"GPGGA,{t},3330.0,N,07015.0,E,1,08,0.9,1,M,1,M,," for t in ("235959", "000001"))
    )
    assert [each["t"] for each in read(log, **FIX).observations()] == [86399, 86401]


SAMPLES = [file.read_bytes() for file in sorted((FOLDER / "files").iterdir())]
SAMPLES += [GPX, NMEA.encode(), parquet(t=MOMENTS, v=VALUES), *(p(CSV) for p in PACKERS.values())]
SAMPLES += [lines("air,room=a temp={v},hum=5i {e}").encode()]


@settings(derandomize=True, deadline=None, max_examples=500)
@given(st.data())
def test_a_damaged_file_of_any_kind_is_read_or_refused(data):
    original = SAMPLES[data.draw(st.integers(0, len(SAMPLES) - 1))]
    start = data.draw(st.integers(0, len(original)))
    noise = data.draw(
        st.binary(max_size=3) | st.text('09,;.:=-"\n #e[{²/', max_size=4).map(str.encode)
    )
    damaged = original[:start] + noise + original[start + data.draw(st.integers(0, 30)) :]
    asked = data.draw(
        st.sampled_from([{}, {"value": "2"}, {"value": "temp", "skip_bad": True}, FIX])
    )
    with contextlib.suppress(FileError):
        found = [v for row in read(damaged, **asked).rows for v in row.values]
        assert all(value is None or abs(value) < float("inf") for value in found)
