"""One row to one reading, in the spellings that the whole table shows."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from service.files.cells import MISSING
from service.files.columns import Columns
from service.files.delimited import SPACED
from service.files.numbers import Numbers, find_decimal
from service.files.options import FileError, ReadOptions, quoted
from service.files.tables import Row, Table
from service.files.times import Time, Times, join_time

Refuse = Callable[[str], None]

_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|summe|average|avg|mean|min|max|count)\b", re.I)
_CAMPBELL_CODES = ("7999", "-7999", "6999", "-6999", "INF", "-INF")


class Reading(NamedTuple):
    line: int
    time: Time | None  # a number, or an aware date-time
    values: tuple[float | None, ...]  # in the order of `Readings.columns`


class Picked(NamedTuple):
    """The cells of a row that are used."""

    line: int
    time: str
    values: list[str]
    fault: str
    may_be_footer: bool


class RowReader:
    """Picks cells from rows, learns their spelling from all that are known, then reads them."""

    def __init__(
        self,
        table: Table,
        columns: Columns,
        chosen: tuple[list[int], dict[str, int]],
        options: ReadOptions,
    ) -> None:
        self._table, self._columns, self._options = table, columns, options
        self._time_at, self._value_at = chosen[0], list(chosen[1].values())
        self._labels = [quoted(columns.label(index)) for index in self._value_at]
        self._where = [_condition(columns, condition) for condition in options.where]
        self._numbers: list[Numbers] = []
        self.times: Times | None = None

    def pick(self, rows: Iterable[Row]) -> Iterator[Picked]:
        width, spaced = len(self._table.names), self._table.delimiter in SPACED
        join = " ".join if "%" in (self._options.time_format or "") else join_time
        for line, cells, _, fault in rows:
            is_prose = bool(cells) and not cells[0][:1].isdigit() and self._is_prose(cells)
            if len(cells) != width:
                if not fault and (spaced or any(cells[width:])):
                    fault = f"it has {len(cells)} cells, where the table has {width} columns"
                cells = cells + [""] * (width - len(cells))
            if self._where and not fault and any(cells[i] != text for i, text in self._where):
                continue
            time = join([cells[index] for index in self._time_at])
            values = [cells[index] for index in self._value_at]
            yield Picked(line, time, values, fault, is_prose and not re.match(r"\W*\d", time))

    def _is_prose(self, cells: list[str]) -> bool:
        if any(map(_SUMMARY.match, cells)):
            return True
        return bool(self._time_at) and not re.search(r"\d", "".join(cells))

    def learn(self, rows: Sequence[Picked], note: Callable[[str], None]) -> None:
        options, table = self._options, self._table
        if options.decimal not in (None, ".", ","):
            raise FileError("--decimal is . or ,", "decimal")
        elsewhere = find_decimal(self._columns.numeric_cells())
        is_campbell = bool(table.above) and table.above[0].cells[0] == "TOA5"

        def numbers(column: list[str], missing: Sequence[str] = ()) -> Numbers:
            decimal = options.decimal or find_decimal(column) or elsewhere
            return Numbers(decimal, missing, continental=table.delimiter == ";")

        for position, label in enumerate(self._labels):
            column = [row.values[position] for row in rows]
            self._numbers.append(numbers(column, options.missing + _CAMPBELL_CODES * is_campbell))
            for code in self._numbers[-1].find_sentinels(column):
                note(f"{code:g} in column {label} is read as missing")
        if self._time_at:
            texts = [row.time for row in rows]
            name = " ".join(table.names[index] for index in self._time_at)
            self.times = Times(name, texts, numbers(texts[:500]), options)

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
            return Reading(row.line, self.times.read(row.time), tuple(values))
        except FileError:
            raise
        except (ValueError, OverflowError) as error:
            raise ValueError(f"the time {quoted(row.time)} cannot be read: {error}") from None


def _condition(columns: Columns, condition: str) -> tuple[int, str]:
    name, equals, text = condition.partition("=")
    if not equals:
        raise FileError(f"--where {quoted(condition)} must be COLUMN=TEXT", "where")
    return columns.find(name, "where"), text
