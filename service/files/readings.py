"""A table to observations, oldest first, with a report of all that was decided or left out."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from itertools import pairwise
from typing import Any, NamedTuple

from service.files.cells import MISSING
from service.files.columns import Columns
from service.files.delimited import SPACED
from service.files.numbers import Numbers, find_decimal
from service.files.options import FileError, ReadOptions, quoted
from service.files.sources import Source, open_table
from service.files.tables import Row
from service.files.times import Time, Times, join_time
from service.timestamps import NANOSECONDS, rfc3339

_SAMPLE = 500
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|summe|average|avg|mean|min|max|count)\b", re.I)
_CAMPBELL_CODES = ("7999", "-7999", "6999", "-6999", "INF", "-INF")


class Reading(NamedTuple):
    line: int
    time: Time | None  # a number, or an aware date-time
    values: tuple[float | None, ...]  # in the order of `Readings.columns`


class _Cells(NamedTuple):
    line: int
    time: str
    values: list[str]
    fault: str
    is_summary: bool


def read(
    source: Source,
    options: ReadOptions | None = None,
    channels: Sequence[str] = ("value",),
    inputs: Sequence[str] = (),
    report: Callable[[str], None] | None = None,
) -> "Readings":
    """Read bytes, a path or an open binary file for a model with these channels and inputs.

    Anything but a live pipe is checked to its last row before this returns. `report` hears each
    of the result's `notes` as it is made. Raises `FileError`.
    """
    return Readings(source, options or ReadOptions(), channels, inputs, report)


class Readings:
    """A file's readings. `rows` is None while they are still arriving; `batches` serves both."""

    def __init__(
        self,
        source: Source,
        options: ReadOptions,
        channels: Sequence[str],
        inputs: Sequence[str],
        report: Callable[[str], None] | None,
    ) -> None:
        self.notes: list[str] = []
        self.left_out = 0
        self.rows: list[Reading] | None = None
        self._options, self._inputs, self._report = options, frozenset(inputs), report
        found: list[str] = []
        self._opened = open_table(source, options, found)
        self._table, opening = self._opened.table, self._opened.opening

        columns = Columns(self._table.names, _spread(opening or self._table.rows()))
        self._where = [_condition(columns, condition) for condition in options.where]
        self._time_at, self._value_at = columns.choose(channels, inputs, options)
        self.columns = {name: columns.label(index) for name, index in self._value_at.items()}
        self.time_column = " + ".join(map(columns.label, self._time_at)) or None
        for note in found:
            self._note(note)

        cells = list(self._select(opening or self._table.rows()))
        self._prepare(cells, find_decimal(columns.numeric_cells()))
        self._describe([name for name in inputs if name not in self.columns])
        if opening is None:
            self.rows = self._whole(cells)
        elif options.sort or self._is_newest_first(list(self._parse(cells, lambda _: None))):
            self.rows = self._whole(list(self._select(self._table.rows())))

    def observation(self, reading: Reading) -> dict[str, Any]:
        """A reading as `Filter.update` and the service take it."""
        observation: dict[str, Any] = {}
        if (time := reading.time) is not None:
            observation["t"] = rfc3339(time) if isinstance(time, datetime) else time
        for name, value in zip(self.columns, reading.values, strict=True):
            if value is not None or name not in self._inputs:
                observation[name] = value
        return observation

    def observations(self) -> list[dict[str, Any]]:
        """Every reading, waiting for the end of a pipe."""
        readings: list[Reading] = []
        self.batches(readings.extend)
        return [self.observation(reading) for reading in readings]

    def batches(self, take: Callable[[list[Reading]], None], size: int = 1000) -> None:
        """Hand `take` the readings, `size` at a time, or fewer whenever a live pipe pauses."""
        batch: list[Reading] = []

        def flush() -> None:
            if batch:
                take(batch.copy())
                batch.clear()

        self._opened.before_waiting = flush
        for reading in self._live() if self.rows is None else self.rows:
            batch.append(reading)
            if len(batch) >= size:
                flush()
        flush()

    def _live(self) -> Iterator[Reading]:
        def report(message: str) -> None:
            self.left_out += 1
            self._note(f"left out {message}")

        parsed = self._parse(self._select(self._table.rows()), report)
        return _forwards(
            self._place(parsed, report), lambda r: report(f"line {r.line}: it goes back in time")
        )

    def _whole(self, cells: list[_Cells]) -> list[Reading]:
        self._drop_footer(cells)
        bad: list[str] = []

        def refuse(message: str) -> None:
            if not self._options.skip_bad:
                raise FileError(f"{message} (--skip-bad leaves such rows out)", "skip_bad")
            bad.append(message)

        readings = list(self._parse(cells, refuse))
        if self._is_newest_first(readings):
            readings.reverse()
            self._note("the file is newest first; read from the bottom up")
        readings = list(self._place(readings, refuse))
        if bad:
            self.left_out += len(bad)
            self._note(f"left out {_rows(len(bad))} that cannot be read, the first at {bad[0]}")
        if not any(value is not None for reading in readings for value in reading.values):
            raise FileError(f"no row has a value in {', '.join(map(quoted, self.columns.values()))}")
        return self._in_order(readings) if self._times else readings

    def _in_order(self, readings: list[Reading]) -> list[Reading]:
        if self._options.sort:
            readings.sort(key=_seconds)
        late: list[Reading] = []
        kept = list(_forwards(readings, late.append))
        if late:
            lines = ", ".join(str(reading.line) for reading in late[:5])
            what = f"{_rows(len(late))} going back in time (line {lines}{', ...' * (len(late) > 5)})"
            if len(late) > len(kept) / 4 + 2:
                raise FileError(f"the file has {what}; order it with --sort", "sort")
            self.left_out += len(late)
            self._note(f"left out {what}; --sort puts them in order instead")
        repeats = sum(a.time == b.time for a, b in pairwise(kept))
        if repeats > len(kept) / 3:
            self._note(
                f"{_rows(repeats)} repeat the time before; if the file mixes several sensors, "
                "pick one with --where COLUMN=TEXT"
            )
        return kept

    def _select(self, rows: Iterable[Row]) -> Iterator[_Cells]:
        width, spaced = len(self._table.names), self._table.delimiter in SPACED
        value_at = list(self._value_at.values())
        for line, cells, _, fault in rows:
            if len(cells) != width:
                if not fault and (spaced or any(cells[width:])):
                    fault = f"it has {len(cells)} cells, where the table has {width} columns"
                cells = cells + [""] * (width - len(cells))
            if self._where and not fault and any(cells[i] != text for i, text in self._where):
                continue
            time = join_time([cells[index] for index in self._time_at])
            is_summary = not cells[0][:1].isdigit() and any(map(_SUMMARY.match, cells))
            yield _Cells(line, time, [cells[index] for index in value_at], fault, is_summary)

    def _prepare(self, cells: list[_Cells], decimal_elsewhere: str | None) -> None:
        options, table = self._options, self._table
        if options.decimal not in (None, ".", ","):
            raise FileError("--decimal is . or ,", "decimal")
        if not cells and self._opened.opening is None:
            raise FileError("no row matches --where", "where")
        is_campbell = bool(table.above) and table.above[0].cells[0] == "TOA5"
        missing = options.missing + (_CAMPBELL_CODES if is_campbell else ())

        def numbers(column: list[str], missing: Sequence[str] = ()) -> Numbers:
            decimal = options.decimal or find_decimal(column) or decimal_elsewhere
            return Numbers(decimal, missing, continental=table.delimiter == ";")

        self._numbers: list[Numbers] = []
        for position, label in enumerate(self.columns.values()):
            column = [row.values[position] for row in cells]
            self._numbers.append(numbers(column, missing))
            for code in self._numbers[-1].find_sentinels(column):
                self._note(f"{code:g} in column {quoted(label)} is read as missing")
        self._times: Times | None = None
        if self._time_at:
            texts = [row.time for row in cells]
            name = " ".join(table.names[index] for index in self._time_at)
            self._times = Times(name, texts, numbers(texts[:_SAMPLE]), options)

    def _describe(self, absent_inputs: list[str]) -> None:
        parts = [f"{name} from column {quoted(label)}" for name, label in self.columns.items()]
        parts += [f"no column for the input {name}" for name in absent_inputs]
        if self._times is None or self.time_column is None:
            parts.append("no time column")
        else:
            form, zone = self._times.format, self._times.zone
            detail = {"number": "", "clock": " (seconds since midnight)"}.get(form)
            if form in NANOSECONDS:
                detail = f" (Unix time in {form})"
            elif detail is None:
                hint = "; see --timezone" * self._times.zone_is_assumed
                order = {"dmy": "day first, ", "mdy": "month first, "}.get(form, "")
                detail = f" ({order}{zone} where no offset is given{hint})"
            parts.append(f"t from {quoted(self.time_column)}{detail}")
        self._note(", ".join(parts))

    def _drop_footer(self, cells: list[_Cells]) -> None:
        def is_footer(row: _Cells) -> bool:
            if self._times is None:
                return row.is_summary and not cells[0].is_summary
            has_digits = re.search(r"\d", "".join(row.values)) or re.match(r"\W*\d", row.time)
            return not re.match(r"\W*\d", row.time) if row.is_summary else not has_digits

        while len(cells) > 1 and is_footer(cells[-1]) and not self._has_time(cells[-1]):
            self._note(f"line {cells.pop().line} is a footer, not a reading")

    def _has_time(self, row: _Cells) -> bool:
        try:
            return self._times is not None and self._times.read(row.time) is not None
        except ValueError:
            return False

    def _parse(self, rows: Iterable[_Cells], refuse: Callable[[str], None]) -> Iterator[Reading]:
        for row in rows:
            try:
                reading = self._reading(row)
            except FileError as error:  # an ambiguity, which skipping rows would only hide
                raise FileError(f"line {row.line}: {error}", error.option, error.choices) from None
            except ValueError as error:
                refuse(f"line {row.line}: {error}")
            else:
                if reading:
                    yield reading

    def _reading(self, row: _Cells) -> Reading | None:
        if row.fault:
            raise ValueError(row.fault)
        values = []
        for numbers, cell, label in zip(self._numbers, row.values, self.columns.values(), strict=True):
            try:
                values.append(numbers.read(cell))
            except FileError:
                raise
            except ValueError as error:
                raise ValueError(f"{quoted(cell)} in column {quoted(label)} {error}") from None
        if self._times is None:
            return Reading(row.line, None, tuple(values))
        if row.time.lower() in MISSING:
            if any(value is not None for value in values):
                raise ValueError("it has a reading but no time")
            return None
        try:
            return Reading(row.line, self._times.read(row.time), tuple(values))
        except FileError:
            raise
        except (ValueError, OverflowError) as error:
            raise ValueError(f"the time {quoted(row.time)} cannot be read: {error}") from None

    def _is_newest_first(self, readings: list[Reading]) -> bool:
        if self._times is None:
            return False
        steps = [b - a for a, b in pairwise(map(_seconds, readings))]
        if self._times.format == "clock":
            steps = [step for step in steps if abs(step) < 43200]  # the others pass midnight
        return sum(step < 0 for step in steps) > sum(step > 0 for step in steps)

    def _place(self, readings: Iterable[Reading], refuse: Callable[[str], None]) -> Iterator[Reading]:
        for line, time, values in readings:
            try:
                if self._times and time is not None:
                    time = self._times.place(time)
            except ValueError as error:
                refuse(f"line {line}: the time '{time}' cannot be read: {error}")
            else:
                yield Reading(line, time, values)

    def _note(self, note: str) -> None:
        if len(self.notes) < 100:  # a live pipe may run for years
            self.notes.append(note)
        if self._report:
            self._report(note)


def _seconds(reading: Reading) -> float:
    time = reading.time
    if isinstance(time, datetime):
        return time.timestamp() if time.tzinfo else (time - datetime(1970, 1, 1)).total_seconds()
    return time or 0.0


def _forwards(readings: Iterable[Reading], late: Callable[[Reading], None]) -> Iterator[Reading]:
    latest: Any = None
    for reading in readings:
        if latest is not None and reading.time < latest:
            late(reading)
        else:
            latest = reading.time
            yield reading


def _spread(rows: Iterable[Row]) -> list[Row]:
    """Rows from all over the file, so that a column that starts empty is still known."""
    sample: list[Row] = []
    stride = 1
    for index, row in enumerate(rows):
        if index % stride == 0:
            sample.append(row)
            if len(sample) == 2 * _SAMPLE:
                sample, stride = sample[::2], stride * 2
    return sample


def _condition(columns: Columns, condition: str) -> tuple[int, str]:
    name, equals, text = condition.partition("=")
    if not equals:
        raise FileError(f"--where {quoted(condition)} must be COLUMN=TEXT", "where")
    return columns.find(name, "where"), text


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count != 1)}"
