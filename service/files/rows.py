"""One row to one reading, in the spellings that the whole table shows."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby, islice
from typing import cast

import numpy as np
from numpy.typing import NDArray

from service.files.cells import MISSING, Kind, holds_number, kind_of
from service.files.columns import Columns
from service.files.formats.delimited import SPACED
from service.files.names import stem_of
from service.files.numbers import UNTELLING, Numbers, find_decimal
from service.files.options import FileError, Note, ReadOptions, quoted
from service.files.parts import (
    Cells,
    Joined,
    Picked,
    PickedPart,
    PickedRows,
    Reading,
    ReadingPart,
    Time,
    is_blank,
    seconds_of,
)
from service.files.spool import PART
from service.files.tables import Block, Row, Table
from service.files.timing.time_columns import time_joiner, zone_column
from service.files.timing.times import Times
from service.files.units import UNITS

Refuse = Callable[[str], None]

_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|summe|average|avg|mean|min|max|count)\b", re.I)
_WORD = re.compile(r"[^\W\d_]{2,}")
_CAMPBELL_CODES = ("7999", "-7999", "6999", "-6999", "INF", "-INF")


class RowReader:
    """Picks cells from rows, learns their spelling from all that are known, then reads them."""

    def __init__(
        self,
        table: Table,
        columns: Columns,
        time_at: list[int],
        value_at: list[int],
        label_at: list[int],
        options: ReadOptions,
    ) -> None:
        self._table, self._columns, self._options = table, columns, options
        self._time_at, self._value_at, self._label_at = time_at, value_at, label_at
        self.zone_at = zone_column(columns, time_at)
        self._unit_at = [_unit_column(columns, index, len(value_at) == 1) for index in value_at]
        self._labels = [quoted(columns.label(index)) for index in value_at]
        self._time_label = quoted(" + ".join(map(columns.label, time_at)))
        self._numbers: list[Numbers] = []
        self._meanings: dict[str, str] = {}  # for a zone's cell that the whole column settles
        self._join = (
            " ".join if "%" in (options.time_format or "") else time_joiner(columns, time_at)
        )
        self.times: Times | None = None

    def pick_all(self, pieces: Iterable[Row | Block]) -> PickedRows:
        return PickedRows(self._picked_parts(pieces))

    def _picked_parts(self, pieces: Iterable[Row | Block]) -> Iterator[PickedPart]:
        previous = None
        for _, group in groupby(pieces, type):
            for first in group:
                if isinstance(first, Block):
                    yield self._pick_block(first, previous)
                    previous = first.lines[-1]
                else:
                    rows = cast(list[Row], [first, *islice(group, PART - 1)])  # noqa: B031
                    yield PickedPart.of(list(self.pick(rows, previous)))
                    previous = rows[-1].line

    def _pick_block(self, block: Block, previous: int | None) -> PickedPart:
        count = len(block.lines)
        has_units = any(at is not None for at in self._unit_at)
        if block.width != len(self._table.names) or has_units or self._table.sparse:
            return PickedPart.of(list(self.pick(block.rows(), previous)))
        blank = Joined("\n" * (count - 1))

        def columns(places: Iterable[int]) -> list[Joined]:
            return [Joined(block.column_text(index)) for index in places]

        times, *more = columns(self._time_at) or [blank]
        if more:
            times = Joined.of(list(map(self._join, map(list, zip(times, *more, strict=True)))))
        odd: list[Sequence[str] | None] = []
        if not block.opens_with_digits() or block.lines[-1] - count != previous:
            before = [previous, *block.lines[:-1]]
            rows = zip(zip(*block.columns, strict=True), block.lines, before, strict=True)
            odd = [
                None if row[0][:1].isdigit() and at - 1 == last else row for row, at, last in rows
            ]
        (zones,) = [blank] if self.zone_at is None else columns([self.zone_at])
        values, labels = columns(self._value_at), columns(self._label_at)
        return PickedPart(block.lines, times, zones, values, labels, blank, odd)

    def pick(self, rows: Iterable[Row], previous: int | None = None) -> Iterator[Picked]:
        """`previous` is the line of the row before these."""
        table, zone_at = self._table, self.zone_at
        width, spaced = len(table.names), table.delimiter in SPACED
        has_units = any(at is not None for at in self._unit_at)
        for line, cells, _, fault in rows:
            is_odd = not cells or not cells[0][:1].isdigit() or line - 1 != previous
            odd, previous = cells if is_odd or len(cells) != width else None, line
            if len(cells) != width:
                if not fault and (spaced or any(cells[width:])):
                    fault = f"it has {len(cells)} cells, where the table has {width} columns"
                cells = cells + [""] * (width - len(cells))
            values = [cells[index] for index in self._value_at]
            if table.sparse and not fault and not any(values):
                continue
            if has_units:
                values = [
                    f"{value} {cells[at]}" if at is not None and value[-1:].isdigit() else value
                    for value, at in zip(values, self._unit_at, strict=True)
                ]
            time = self._join([cells[index] for index in self._time_at])
            zone = "" if zone_at is None else cells[zone_at]
            labels = tuple([cells[index] for index in self._label_at])
            yield Picked(line, time, zone, values, labels, fault, odd)

    def footer_start(self, rows: Sequence[Picked]) -> int:
        """Where the totals, legend or notice under the table begin, or else `len(rows)`.

        It is the first row of words after the last row that looks like a reading.
        """
        start = len(rows)
        # In some files every row follows a blank line, or is labelled `min`.
        is_spaced = len(rows) > 2 and rows[1].line > rows[0].line + 1
        has_totals = bool(rows) and not any(map(_SUMMARY.match, rows[0].odd or ()))
        for index in range(len(rows) - 1, 0, -1):
            row, cells = rows[index], rows[index].odd or []
            has_time = kind_of(row.time) in (Kind.DATE, Kind.CLOCK)
            may_be_timed = has_time or bool(re.match(r"\W*\d", row.time))
            has_value = not row.fault and any(map(_is_a_number, row.values))
            words = _WORD.findall(" ".join(cells))
            if has_totals and not may_be_timed and any(map(_SUMMARY.match, cells)):
                start = index
            elif has_time or (has_value and (may_be_timed or not words or not self._time_at)):
                break
            elif (
                (words and not is_spaced and row.line > rows[index - 1].line + 1)
                or (self._time_at and cells and not _has_a_digit("".join(cells)))
                or (words and not has_value and self._is_prose(cells, may_be_timed))
            ):
                start = index
        return start

    def _is_prose(self, cells: Sequence[str], may_be_timed: bool) -> bool:
        """True for `Source: the weather office` and `(8 rows)`, but not for `ERR` or half a row."""
        if self._time_at and not may_be_timed:
            return True
        is_short = sum(map(bool, cells)) == 1 < len(self._table.names)
        is_count = is_short and re.match(r"\W*\d+ [^\W\d]{3,}\D*$", cells[0])
        is_alone = is_short or len(self._table.names) == 1
        return bool(is_count) or (is_alone and len(re.findall(r"[^\W\d]{2,} ", cells[0])) > 1)

    def learn(self, rows: PickedRows, note: Note) -> None:
        options, table = self._options, self._table
        if options.decimal not in (None, ".", ","):
            raise FileError("--decimal is . or ,", "decimal")
        elsewhere = find_decimal(self._columns.numeric_cells())
        is_campbell = bool(table.above) and table.above[0].cells[0] == "TOA5"

        def numbers(column: Iterable[str], missing: Sequence[str] = ()) -> Numbers:
            decimal = options.decimal or find_decimal(column) or elsewhere
            return Numbers(decimal, missing, continental=table.delimiter == ";")

        for position, label in enumerate(self._labels):
            column = Cells(rows, partial(_values_at, position))
            self._numbers.append(
                numbers(column.unlike(UNTELLING), options.missing + _CAMPBELL_CODES * is_campbell)
            )
            for code in self._numbers[-1].find_sentinels(column):
                note(f"{code:g} in column {label} is read as missing")
            if unit := self._numbers[-1].find_unit(column):
                note(f"column {label} changes its unit's prefix; all of it is read in {unit}")
        if self._time_at:
            texts = Cells(rows, lambda part: part.times)
            names = [" ".join(table.names[index] for index in self._time_at)]
            names += [alias for index in self._time_at for alias in table.aliases_of(index)]
            facts = list(table.facts)
            zones = (
                set() if self.zone_at is None else {*Cells(rows, lambda part: part.zones)} - {""}
            )
            if "CDT" in zones:
                self._meanings["CST"] = "-06:00"
            elif len(zones) == 1 and "/" in (zone := zones.pop()):
                # A named zone has an hour that repeats, which only the rows' order settles.
                facts, self._meanings[zone] = [("timezone", zone)], ""
            self.times = Times(names, facts, texts, numbers(texts[:500]), options)

    def measure(self, row: Picked, number: int) -> tuple[float, float | None] | None:
        """A row's time, or its `number`, and its first value, whatever that is a number of."""
        try:
            time = self._time(self.times, row) if self.times else number
        except (ValueError, OverflowError):
            return None
        return seconds_of(time), self._numbers[0].size_of(row.values[0]) if row.values else None

    def read(self, rows: Iterable[Picked], refuse: Refuse) -> Iterator[Reading]:
        """Readings whose date-times have no zone yet, unless the file gave one."""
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

    def place(self, readings: Iterable[Reading], refuse: Refuse) -> Iterator[Reading]:
        """What `read` gave, oldest first, with its times on one time line."""
        for line, time, values in readings:
            try:
                if self.times and time is not None:
                    time = self.times.place(time)
            except ValueError as error:
                refuse(f"line {line}: the time '{time}' cannot be read: {error}")
            else:
                yield Reading(line, time, values)

    def read_part(self, part: PickedPart, refuse: Refuse) -> ReadingPart:
        """`read`, with no Python for each row if all are plain."""
        values = [
            each.read_all(cells) for each, cells in zip(self._numbers, part.values, strict=True)
        ]
        plain = [column for column in values if column is not None]
        if len(plain) == len(values) and is_blank(part.faults) and is_blank(part.zones):
            untimed = np.full(len(part), None), False
            if times := self.times.read_all(part.times) if self.times else untimed:
                table = np.array(plain).reshape(len(plain), len(part)).T
                return ReadingPart(_numbered(part.lines), times[0], table, times[1])
        return ReadingPart.of(list(self.read(part, refuse)), len(values))

    def place_part(self, part: ReadingPart, refuse: Refuse) -> ReadingPart:
        """`place`, likewise."""
        times = self.times.place_all(part.times, part.is_local) if self.times else part.times
        if times is None:
            return ReadingPart.of(list(self.place(part, refuse)), len(self._numbers))
        return replace(part, times=times, is_local=False)

    def _reading(self, row: Picked) -> Reading | None:
        if row.fault:
            raise ValueError(row.fault)
        values = []
        for numbers, cell, label in zip(self._numbers, row.values, self._labels, strict=True):
            try:
                values.append(numbers.read(cell))
            except FileError:
                raise
            except ValueError as error:
                raise ValueError(f"{quoted(cell)} in column {label} {error}") from None
        if self.times is None:
            return Reading(row.line, None, tuple(values))
        if row.time.lower() in MISSING:
            if any(value is not None for value in values):
                raise ValueError("it has a reading but no time")
            return None
        try:
            return Reading(row.line, self._time(self.times, row), tuple(values))
        except FileError:
            raise
        except (ValueError, OverflowError) as error:
            where = f"{quoted(row.time)} in column {self._time_label}"
            raise ValueError(f"the time {where} cannot be read: {error}") from None

    def _time(self, times: Times, row: Picked) -> Time:
        return times.read(row.time, self._meanings.get(row.zone, row.zone))


def _numbered(lines: Sequence[int]) -> NDArray[np.int64]:
    """NumPy would take a range's items one by one."""
    if isinstance(lines, range):
        return np.arange(lines.start, lines.stop, lines.step, dtype=np.int64)
    return np.array(lines, np.int64)


def _values_at(position: int, part: PickedPart) -> Sequence[str]:
    return part.values[position]


def _is_a_number(cell: str) -> bool:
    return holds_number(cell) and _has_a_digit(cell)


def _has_a_digit(text: str) -> bool:
    return bool(re.search(r"\d", text))


def _unit_column(columns: Columns, value_at: int, is_alone: bool) -> int | None:
    """The column that gives each reading's unit, if the unit is not always the same."""
    for index, name in enumerate(columns.names):
        is_named = is_alone and stem_of(name) in ("unit", "units", "uom", "unitofmeasurement")
        if is_named or (index == value_at + 1 and not name):
            units = {unicodedata.normalize("NFKC", cell) for cell in columns.filled(index)}
            if len(units) > 1 and units <= UNITS.keys():
                return index
    return None
