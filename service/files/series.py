"""Every series of a file that holds several: each sensor's rows, and each column of readings."""

import hashlib
import math
import re
import unicodedata
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from service.files.columns import Columns, NoValuesError, SeveralColumnsError
from service.files.formats.sources import Opened
from service.files.options import FileError, Note, ReadOptions, quoted
from service.files.readings import Readings
from service.files.selection import select
from service.files.sensors import Hint, SeveralSensorsError, candidates
from service.files.tables import Row, Table

Labels = tuple[str, ...]

MOST_SERIES = 1000

_LONGEST_ID = 128
_BATCH = 1000


class Series(NamedTuple):
    name: str  # as the file spells it
    stream: str
    readings: Readings


class _NeedsEveryRowError(Exception):
    """A live pipe's rows are to be sorted, or are newest first."""


class EachSeries:
    """Splits a table into `series`, each for a stream whose id begins with `prefix`.

    A file is checked whole at once, and may have `most` readings in all. A live pipe's series are
    found as they come, by `follow`.
    """

    def __init__(
        self,
        opened: Opened,
        options: ReadOptions,
        channels: Sequence[str],
        inputs: Sequence[str],
        prefix: str,
        report: Note,
        most: float = math.inf,
    ) -> None:
        self._opened, self._shape, self._report = opened, (channels, inputs), report
        self._prefix, self._most = prefix, most
        table, options, self._chosen_by = select(opened.table, options, report)
        self._options = replace(options, where=())
        self._is_following = False
        try:
            self._split(table)
        except _NeedsEveryRowError:
            self._split(replace(table, opening=None))

    def follow(self, take: Callable[[Series], None]) -> None:
        """Read a live pipe to its end. `take` is called for a series when it has new rows."""

        def flush(goes_on: bool = True) -> None:
            for series, rows in self._waiting.values():
                series.readings.goes_on = goes_on
                if rows or not goes_on:
                    take(series)

        self._opened.before_waiting, self._is_following = flush, True
        for count, row in enumerate(self._table.rows(), 1):
            labels = self._labels(row)
            for column in () if labels is None else self._columns:
                key = (labels or (), column)
                try:
                    if key not in self._waiting:
                        self._add(*key, [row])
                except FileError as error:
                    self._report(f"left out line {row.line}: {error}")
                if key in self._waiting:
                    self._waiting[key][1].append(row)
            if count % _BATCH == 0:
                flush()
        flush(goes_on=False)

    def _split(self, table: Table) -> None:
        self.series: list[Series] = []
        self.is_live = table.opening is not None
        known = list(table.known_rows())
        self._table = table if self.is_live else replace(table, rows=lambda: iter(known))
        self._columns, self._keys = self._how_to_split()
        self._waiting: dict[tuple[Labels, str | None], tuple[Series, deque[Row]]] = {}
        groups: dict[Labels, list[Row]] = {}
        for row in known:
            if (labels := self._labels(row)) is not None:
                groups.setdefault(labels, []).append(row)
        if len(groups) > MOST_SERIES:
            raise _too_many()
        # Plain names come first, so that `a_b` keeps its id when `a b` joins it.
        for labels in sorted(groups, key=lambda each: any(_tidy(text) != text for text in each)):
            for column in self._columns:
                self._add(labels, column, groups[labels])
        if not (self.series or self.is_live):
            raise FileError("none of its series has a reading")

    def _how_to_split(self) -> tuple[Sequence[str | None], list[int]]:
        """The columns of readings, or just None, and the columns that name the sensor."""
        table = self._table
        columns: Sequence[str | None] = [None]
        keys = [index for index in table.keys if index not in self._chosen_by]
        # The trial must not wait for a live pipe, nor take its rows.
        known = Opened(replace(table, rows=lambda: iter(table.known_rows()), opening=None))
        while True:
            try:
                options = self._for(columns[0], list(self._chosen_by))
                trial = Readings(known, options, *self._shape)
                if table.sparse and columns == [None] and len(trial.columns) == 1:
                    columns = list(trial.columns.values())
            except SeveralColumnsError as error:
                columns = error.choices
                continue
            except SeveralSensorsError as error:
                return columns, sorted({*keys, *error.keys})
            except FileError:
                pass  # each series will have its own say
            # A file of one named sensor gives the same id as it will when it has two.
            hints = candidates(table, Columns(table, table.known_rows()), {*self._chosen_by})
            return columns, keys or [i for i, hint in hints.items() if hint is Hint.SENSOR][:1]

    def _for(self, column: str | None, settled: list[int]) -> ReadOptions:
        """The options for one column of readings, in rows that are of one sensor."""
        value = (f"{self._shape[0][0]}={column}",) * (column is not None)
        named = Columns(self._table, ())
        where = tuple(f"{named.label(index)}=*" for index in settled)
        return replace(self._options, value=self._options.value + value, where=where)

    def _labels(self, row: Row) -> Labels | None:
        """Whose the row is. None, and a report, if it is too damaged to say."""
        width = len(self._table.names)
        is_cut = any(index >= len(row.cells) for index in self._keys)
        if not self._keys or not (row.fault or is_cut or any(row.cells[width:])):
            return tuple(row.cells[index] for index in self._keys)
        if self._keys == [0] and row.cells:
            return (row.cells[0],)
        fault = row.fault or f"it has {len(row.cells)} cells, where the table has {width} columns"
        is_prose = not row.fault and not any(re.match(r"[+-]?\d", cell) for cell in row.cells)
        if not (self._options.skip_bad or self.is_live or is_prose):
            raise FileError(
                f"line {row.line}: {fault} (--skip-bad leaves such rows out)", "skip_bad"
            )
        self._report(f"left out line {row.line}: {fault}")
        return None

    def _add(self, labels: Labels, column: str | None, rows: list[Row]) -> None:
        parts = [part for part in (*labels, column) if part]
        name = " ".join(parts)
        waiting: deque[Row] = deque()

        def drain() -> Iterator[Row]:
            if not self._is_following:
                raise _NeedsEveryRowError
            while waiting:
                yield waiting.popleft()

        def report(note: str) -> None:
            self._report(f"{name}: {note}" if name else note)

        table = replace(self._table, rows=lambda: iter(rows))
        if self.is_live:
            table = replace(table, rows=drain, opening=rows)
        if table.sparse and column:
            index = Columns(table, ()).find(column, "value")
            if not any("".join(row.cells[index : index + 1]) for row in rows):
                return
        if len(self.series) == MOST_SERIES:
            raise _too_many()
        options = self._for(column, [*self._keys, *self._chosen_by])
        try:
            readings = Readings(Opened(table), options, *self._shape, report)
        except FileError as error:
            if name and isinstance(error, NoValuesError):
                return report("it has no numbers, so it gets no stream")
            message = f"for {quoted(name)}, {error}" if name else str(error)
            raise FileError(message, error.option, error.choices) from None
        self.series.append(Series(name, self._stream_id(parts), readings))
        self._waiting[labels, column] = self.series[-1], waiting
        if sum(len(series.readings.rows or ()) for series in self.series) > self._most:
            raise FileError(
                f"its series have more than {self._most:,} readings in all (limits.batch); "
                "`motes send` posts a file of any length"
            )

    def _stream_id(self, parts: list[str]) -> str:
        """The prefix and the names, joined by dots. A digest stands in for what an id cannot hold.

        A later send finds its streams by this rule, so it must not change.
        """
        plain = ".".join([self._prefix, *map(_tidy, parts)])
        is_spelled = all(_tidy(part) and _letters(_tidy(part)) == _letters(part) for part in parts)
        is_taken = any(series.stream == plain for series in self.series)
        if is_spelled and not is_taken and len(plain) <= _LONGEST_ID:
            return plain
        digest = hashlib.sha256(repr(parts).encode(errors="replace")).hexdigest()[:8]
        return f"{plain[: _LONGEST_ID - 9].rstrip('.')}.{digest}"


def _too_many() -> FileError:
    return FileError(f"it holds over {MOST_SERIES:,} series; pick some with --where")


def _unaccented(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def _tidy(text: str) -> str:
    return re.sub(r"\.?[^A-Za-z0-9._:-]+", "_", _unaccented(text)).strip("_.:")


def _letters(text: str) -> int:
    return sum(map(str.isalnum, _unaccented(text)))
