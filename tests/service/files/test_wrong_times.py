"""One row whose time is wrongly ahead costs that row, and not the good ones after it."""

import csv
import io
import os
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from threading import Event

import pytest

from service.files import Readings, ReadOptions
from tests.support.cli import motes
from tests.support.feeds import values

WRONG = f"{datetime.now(UTC).year + 9}-01-01T00:00:00Z"


def minute(count):
    return (datetime(2024, 3, 1, tzinfo=UTC) + timedelta(minutes=count)).isoformat()


def text(times):
    return "t,v\n" + "".join(f"{t},{at}\n" for at, t in enumerate(times))


def with_wrong(at, wrong=WRONG, count=20):
    return [wrong if each in at else minute(each) for each in range(count)]


def left_out(times, **options):
    rows = Readings(text(times).encode(), ReadOptions(**options)).rows
    return sorted(set(range(len(times))) - {row.values[0] for row in rows})


@pytest.mark.parametrize("sort", [False, True])
@pytest.mark.parametrize("at", [[0], [1], [7], [18], [19], [7, 8], [3, 12]])
def test_a_row_dated_years_ahead_is_left_out(at, sort):
    assert left_out(with_wrong(at), sort=sort) == at


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (with_wrong([7], minute(180)), [7]),
        (with_wrong([7, 8], minute(180)), [7, 8]),
        ([1, 2, 3, 4000000, 5, 6], [3]),
        # None of these is a wrong time: a swap, a pause, a projection, and a clock that went back.
        ([1, 2, 4, 3, 5, 6, 7], [3]),
        ([1, 2, 3, 4, 5, 9e6], []),
        ([(datetime.now(UTC) + timedelta(days=day)).isoformat() for day in range(-20, 4)], []),
        ([*range(20), 17.5, 18.5, *range(20, 30)], [20, 21]),
    ],
)
def test_the_fewest_rows_are_left_out(times, expected):
    assert left_out(times) == expected


@pytest.mark.parametrize(
    ("times", "merges", "expected"),
    [
        (with_wrong([3], count=6), False, [0, 1, 2, 4, 5]),
        ([1, 2, 3, 4e6, 5, 4, 6], False, [0, 1, 2, 4, 6]),
        ([1, 2, 3, 4e6, 5, 4, 6], True, [0, 1, 2, 4, 5, 6]),
        ([1, 2, 3, 4e6, 4e6 + 1, 4e6 + 2, 4e6 + 3, 9e12], False, list(range(8))),
    ],
)
def test_a_live_pipe_holds_back_a_row_that_lies_ahead(times, merges, expected):
    reading_end, writing_end = os.pipe()
    lines, taken, live = text(times).encode().splitlines(keepends=True), [], Event()

    def follow():
        with open(reading_end, "rb") as pipe:
            readings = Readings(pipe, ReadOptions(merges=merges))
            live.set()
            readings.batches(taken.extend)
            return readings

    with ThreadPoolExecutor(1) as pool, open(writing_end, "wb", 0) as pipe:
        following = pool.submit(follow)
        pipe.write(b"".join(lines[:3]))
        assert live.wait(60)
        pipe.write(b"".join(lines[3:]))
    assert [row.values[0] for row in taken] == expected
    assert following.result().left_out == len(times) - len(expected)


def test_the_commands_leave_out_the_one_row_and_say_so(server, stream_id, tmp_path):
    (file := tmp_path / "log.csv").write_text(text(with_wrong([7])))
    good = [at for at in range(20) if at != 7]
    filtered = motes("filter", file)
    rows = csv.DictReader(io.StringIO(filtered.stdout))
    assert [float(row["observed.value.value"]) for row in rows] == good
    sent = motes("send", file, "--stream", stream_id, "--url", server.url)
    assert values(server, stream_id) == good
    fitted = motes("fit", file, "--method", "smooth", "--model", "local_level")
    for result in (filtered, sent, fitted):
        assert "left out line 9: its time is wrongly ahead" in result.stderr


def test_send_fills_a_gap_in_a_stream_that_merges(server, stream_id, tmp_path):
    server.create(stream_id, model="sensor", late="merge")
    for minutes in ([0, 1, 8, 9], [2, 3, 5, 4, 6, 7], range(10)):
        rows = "".join(f"{minute(each)},{each}\n" for each in minutes)
        (file := tmp_path / "log.csv").write_text(f"t,v\n{rows}")
        motes("send", file, "--stream", stream_id, "--url", server.url)
    assert values(server, stream_id) == [0, 1, 8, 9, 2, 3, 4, 5, 6, 7]
