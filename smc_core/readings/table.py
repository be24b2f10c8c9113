"""A `Series` into tables of rows, a part at a time.

Columns of plainly valid numbers are read with no Python for each reading. Any other part goes
through `Reader.read`, which holds the rules and words the errors. Both give the same rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smc_core.graph.program import Array
from smc_core.readings import datetimes
from smc_core.readings.reader import Reader
from smc_core.readings.row import CHANNELS, as_sent
from smc_core.readings.series import Series
from smc_core.readings.timeline import DATE_TIME, NUMBER, TOO_LARGE, Position, Timeline

_WHOLE: set[type] = {int, np.int64}
_REAL: set[type] = {float, np.float64}
#: The units of NumPy's date-times whose text is RFC 3339, in nanoseconds.
_UNITS = {"D": 86_400 * 10**9, "m": 60 * 10**9, "s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_LARGEST = 2**63 - 1


@dataclass(frozen=True)
class Table:
    """The rows of some consecutive readings."""

    #: Shape (readings, fields): as the engine takes them, and with the channels as they were sent.
    rows: Array
    sent: Array
    #: Each one's `t` as estimates show it, or NumPy's date-times, which are yet to be spelled.
    times: NDArray[Any]
    #: The position after the last.
    end: Position

    def echoes(self) -> NDArray[Any]:
        """Each one's `t`: floats, integers, or objects of any of its three types."""
        if self.times.dtype.kind == "M":
            return datetimes.spell_all(self.times.view(np.int64))
        return self.times


def checked_tables(reader: Reader, series: Series, last: Position, size: int) -> Iterator[Table]:
    """Tables of up to `size` readings, which follow the position `last`.

    Every reading is checked first, so an `ObservationError` is raised before any table is given.
    Only those that were slow to read are kept meanwhile, with the last.
    """
    # A stream's first reading has rules of its own.
    first = int(last.kind is None)
    starts = [*range(first), *range(first, len(series), size)]
    pending: list[Table | tuple[slice, Position]] = []
    for part in map(slice, starts, [*starts[1:], len(series)]):
        quick = _read_columns(reader, series, part, last)
        table = quick or _read_singly(reader, series, part, last)
        pending.append((part, last) if quick and part.stop < len(series) else table)
        last = table.end
    for each in pending:
        again = each if isinstance(each, Table) else _read_columns(reader, series, *each)
        assert again
        yield again


def _read_singly(reader: Reader, series: Series, part: slice, position: Position) -> Table:
    rows, echoes = [], []
    for row, after in reader.read_all(series.observations(part), position, part.start):
        rows.append(row)
        echoes.append(after.echo)
        position = after
    table = np.array(rows, float)
    sent = np.array(list(map(as_sent, rows)), float) if reader.fields.finishes else table
    return Table(table, sent, np.array(echoes, object), position)


def _read_columns(reader: Reader, series: Series, part: slice, last: Position) -> Table | None:
    """None unless every reading is plainly valid."""
    columns, count = series.columns(part, reader.channels), part.stop - part.start
    if last.kind is None or columns is None:
        return None
    timeline = reader.timeline
    if "id" in columns:
        ids = _as_array(columns.pop("id"), _WHOLE)
        if ids.dtype.kind not in "iu" or ids.ndim > 1:
            return None
    times = _stamps(columns.pop("t")) if "t" in columns else _counted(timeline, last, count)
    if times is None or times.shape != (count,):
        return None
    sent = np.empty((count, reader.width))
    numbers = {
        name: _as_array(column, _WHOLE | _REAL | {type(None)}) for name, column in columns.items()
    }
    end = timeline.cross_all(last, times, sent[:, :CHANNELS])
    if end is None or not reader.fields.fill_all(numbers, sent[:, CHANNELS:]):
        return None
    return Table(reader.fields.all_finished(sent), sent, times, end)


def _as_array(column: Any, kinds: set[type]) -> NDArray[Any]:
    """An array of numbers, if its items are all of these `kinds`; and else one of objects."""
    if type(column) is np.ndarray and column.dtype != object:
        return column
    try:
        objects = np.array(column, object) if type(column) is list else column
        if type(objects) is np.ndarray and set(map(type, objects.ravel().tolist())) <= kinds:
            return objects.astype(np.int64 if kinds == _WHOLE else float)
    except (ValueError, OverflowError):
        pass
    return np.empty(0, object)


def _stamps(column: Any) -> NDArray[Any] | None:
    """The column `t` as int64, as float64 or as date-times in nanoseconds."""
    times = _as_array(column, _WHOLE)
    times = _as_array(column, _REAL) if times.dtype == object else times
    if times.dtype.kind in "iuf" and times.size and (np.abs(times.astype(float)) < TOO_LARGE).all():
        return times.astype(float if times.dtype.kind == "f" else np.int64)
    if times.dtype.kind != "M" or not times.size or np.isnat(times).any():
        return None
    unit, multiple = np.datetime_data(times.dtype)
    if multiple != 1 or unit not in _UNITS:
        return None
    fits = np.abs(times.astype(np.int64)).max() <= _LARGEST // _UNITS[unit]
    return times.astype("M8[ns]") if fits else None


def _counted(timeline: Timeline, last: Position, count: int) -> NDArray[Any] | None:
    """The times that the counting clock gives. It adds its tick again and again, and so rounds."""
    tick = timeline.tick if last.kind == NUMBER else round(timeline.tick * timeline.unit)
    limit = TOO_LARGE if last.kind == NUMBER else _LARGEST
    if not (timeline.counts and abs(last.time) + count * tick < limit - count):
        return None
    ticks = np.full(count + 1, tick, type(last.time + tick))
    ticks[0] = last.time
    times = np.cumsum(ticks)
    if (times[1:] == times[:-1]).any():
        return None
    return times[1:].view("M8[ns]") if last.kind == DATE_TIME else times[1:]
