"""A row's picked cells and its reading, each alone and as the columns of many."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from itertools import chain, filterfalse, groupby, repeat
from typing import Any, NamedTuple, Self, overload

import numpy as np
from numpy.typing import NDArray

from service.files.spool import Spool
from service.timestamps import EPOCH

Time = datetime | float

_MICROSECOND = timedelta(microseconds=1)
#: The differences of smaller whole numbers fit an int64.
_LARGE = 2**62
_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)


class Reading(NamedTuple):
    line: int
    time: Time | None  # a number, or an aware date-time
    values: tuple[float | None, ...]  # in the order of `Readings.columns`


class Picked(NamedTuple):
    """The cells of a row that are used."""

    line: int
    time: str
    zone: str
    values: list[str]
    labels: tuple[str, ...]  # of the columns that might name its sensor
    fault: str
    odd: Sequence[str] | None  # all its cells, if it may be part of a footer


class Joined(Sequence[str]):
    """Cells that hold no line end. They are pickled as one text, and split again only if read."""

    def __init__(self, text: str) -> None:
        self.text = text

    @classmethod
    def of(cls, cells: Sequence[str]) -> Self:
        return cls("\n".join(cells))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.text,)

    @cached_property
    def _cells(self) -> list[str]:
        return self.text.split("\n")

    def __len__(self) -> int:
        return self.text.count("\n") + 1 if "_cells" not in vars(self) else len(self._cells)

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def __getitem__(self, index: Any) -> Any:
        if type(index) is int and index == 0:
            return self.text.partition("\n")[0]
        return self._cells[index]


def text_of(cells: Sequence[str]) -> str:
    """The cells with a line end between each two."""
    return cells.text if isinstance(cells, Joined) else "\n".join(cells)


def shapes_of(text: str) -> set[str]:
    """The different lines of a text, once every digit is 0. A column of readings has few."""
    zeroed = text.encode(errors="replace").translate(_ZEROS) + b"\n"
    first = zeroed[: zeroed.index(b"\n") + 1]
    if zeroed == first * (len(zeroed) // len(first)):
        return {first[:-1].decode()}
    return {shape.decode() for shape in set(zeroed[:-1].split(b"\n"))}


def is_blank(cells: Sequence[str]) -> bool:
    return not (cells.text.strip("\n") if isinstance(cells, Joined) else any(cells))


@dataclass(frozen=True)
class PickedPart:
    """A column for each field of `Picked`; for `values` and `labels`, one for each of theirs.

    `odd` may be empty if no row is.
    """

    lines: Sequence[int]
    times: Sequence[str]
    zones: Sequence[str]
    values: Sequence[Sequence[str]]
    labels: Sequence[Sequence[str]]
    faults: Sequence[str]
    odd: Sequence[Sequence[str] | None]

    @classmethod
    def of(cls, rows: Sequence[Picked]) -> Self:
        lines, times, zones, values, labels, faults, odd = list(zip(*rows, strict=True)) or [()] * 7
        values, labels = (tuple(zip(*each, strict=True)) for each in (values, labels))
        return cls(lines, times, zones, values, labels, faults, odd)

    def __len__(self) -> int:
        return len(self.lines)

    def __iter__(self) -> Iterator[Picked]:
        return map(self.row, range(len(self)))

    def row(self, index: int) -> Picked:
        values = [column[index] for column in self.values]
        labels = tuple([column[index] for column in self.labels])
        time, zone, fault = self.times[index], self.zones[index], self.faults[index]
        odd = self.odd[index] if self.odd else None
        return Picked(self.lines[index], time, zone, values, labels, fault, odd)

    def cut(self, rows: slice) -> Self:
        values, labels = ([cells[rows] for cells in each] for each in (self.values, self.labels))
        times, zones, faults = self.times[rows], self.zones[rows], self.faults[rows]
        return type(self)(self.lines[rows], times, zones, values, labels, faults, self.odd[rows])


PickedRows = Spool[Picked, PickedPart]


class Cells(Sequence[str]):
    """The column that `of` takes from each part of these rows."""

    def __init__(self, rows: PickedRows, of: Callable[[PickedPart], Sequence[str]]) -> None:
        self._rows, self._of = rows, of

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(map(self._of, self._rows.parts()))

    def mapped(self, change: Callable[[str], str]) -> "Cells":
        return Cells(self._rows, lambda part: list(map(change, self._of(part))))

    def having(self, piece: str, first: str) -> Iterator[str]:
        """The cells that open with `first`, and have `piece` after it."""
        lines = re.compile(rf"\n({re.escape(first)}.*{re.escape(piece)}.*)")
        for cells in map(self._of, self._rows.parts()):
            if not isinstance(cells, Joined):
                yield from (cell for cell in cells if cell.startswith(first) and piece in cell)
            elif first in cells.text:
                yield from lines.findall(f"\n{cells.text}")

    def unlike(self, plain: re.Pattern[str]) -> Iterator[str]:
        """The cells that `plain` does not match. Where it matches 0, it must match any digit."""
        for cells in map(self._of, self._rows.parts()):
            if not (isinstance(cells, Joined) and all(map(plain.fullmatch, shapes_of(cells.text)))):
                yield from filterfalse(plain.fullmatch, cells)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[str]: ...
    def __getitem__(self, index: int | slice) -> str | Sequence[str]:
        places = range(len(self))[index]
        if not isinstance(places, range):
            return self[places : places + 1][0]
        found: list[str] = []
        for _, group in groupby(map(self._rows.find, places), lambda place: id(place[0])):
            first, *others = group
            cells = self._of(first[0])
            found += [cells[at] for _, at in (first, *others)]
        return found


@dataclass(frozen=True)
class ReadingPart:
    """Readings as arrays. `values` has the shape (readings, columns), with NaN for None.

    `times` are M8[us], which are in UTC unless `is_local`; int64 or float64; or else the times
    themselves as objects, which are None in a file that has no times.
    """

    lines: NDArray[np.int64]
    times: NDArray[Any]
    values: NDArray[np.float64]
    is_local: bool = False

    @classmethod
    def of(cls, readings: Sequence[Reading], width: int) -> Self:
        lines, times, values = list(zip(*readings, strict=True)) or [()] * 3
        table = np.array(values, float).reshape(len(lines), width)
        return cls(np.array(lines, np.int64), time_array(times), table)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """One part of several, whose times have been placed. Whole numbers stay whole."""
        is_mixed = len({part.times.dtype for part in parts}) > 1
        times = [part.times.astype(object) if is_mixed else part.times for part in parts]
        lines, values = [part.lines for part in parts], [part.values for part in parts]
        return cls(np.concatenate(lines), np.concatenate(times), np.concatenate(values))

    @property
    def is_dated(self) -> bool:
        return self.times.dtype.kind == "M" or isinstance(self.times[0], datetime)

    def ticks(self) -> NDArray[Any]:
        """The times as numbers to compare: date-times in microseconds, with a zone or without."""
        if self.times.dtype.kind == "M":
            return self.times.view(np.int64)
        return _microseconds(self.times) if self.is_dated else self.times

    def __len__(self) -> int:
        return len(self.lines)

    def __iter__(self) -> Iterator[Reading]:
        times = self.times.tolist()
        if self.times.dtype.kind == "M" and not self.is_local:
            times = [EPOCH + span for span in self.times.view("m8[us]").tolist()]
        columns = self.value_lists()
        values = zip(*columns, strict=True) if columns else repeat(())
        return map(Reading, self.lines.tolist(), times, values)

    def value_lists(self) -> list[list[float | None]]:
        """Each column of `values`, with None for NaN."""
        is_missing = np.isnan(self.values)
        values = (
            np.where(is_missing, np.array(None), self.values) if is_missing.any() else self.values
        )
        return list(values.T.tolist())

    def row(self, index: int) -> Reading:
        return next(iter(self.cut(slice(index, index + 1))))

    def cut(self, rows: slice | list[int] | NDArray[Any]) -> Self:
        lines, times, values = self.lines[rows], self.times[rows], self.values[rows]
        return replace(self, lines=lines, times=times, values=values)


ReadingRows = Spool[Reading, ReadingPart]


def in_parts_of(size: int, parts: Iterable[ReadingPart]) -> Iterator[ReadingPart]:
    """The same placed readings, `size` at a time but for the last."""
    rest: ReadingPart | None = None
    for part in parts:
        whole = ReadingPart.joined([rest, part]) if rest else part
        end = len(whole) - len(whole) % size
        for start in range(0, end, size):
            yield whole.cut(slice(start, start + size))
        rest = whole.cut(slice(end, None))
    if rest:
        yield rest


def time_array(times: Sequence[Any]) -> NDArray[Any]:
    """Times as `ReadingPart` holds them."""
    kinds = set(map(type, times))
    if kinds == {datetime} and all(time.tzinfo is UTC for time in times):
        return _microseconds(times).view("M8[us]")
    if kinds == {int} and min(times) > -_LARGE and max(times) < _LARGE:
        return np.array(times, np.int64)
    return np.array(times, float if kinds == {float} else object)


def _microseconds(times: Iterable[datetime]) -> NDArray[np.int64]:
    local = EPOCH.replace(tzinfo=None)
    spans = (time - (EPOCH if time.tzinfo else local) for time in times)
    return np.array([span // _MICROSECOND for span in spans], np.int64)


def seconds_of(time: Time | None) -> float:
    """A time as a number to compare, whether or not it has a zone yet."""
    if isinstance(time, datetime):
        return time.timestamp() if time.tzinfo else (time - datetime(1970, 1, 1)).total_seconds()
    return time or 0.0
