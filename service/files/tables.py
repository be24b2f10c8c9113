"""Rows of cells, and where among titles, units and comments the table begins."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from service.files.cells import UNIT, Kind, is_data, kind_of
from service.files.names import date_parts, names_date, names_time
from service.files.options import FileError

HEAD = 400  # how many rows are searched for the start of the table
_UNIT_CELL = re.compile(rf"[(\[].*[)\]]|{UNIT}|-|units?|.*/.*|(?i:yyyy.*|hh:mm.*|utc|text)")


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False
    fault: str = ""  # why the line could not be split


@dataclass(frozen=True)
class Table:
    """`names` has an entry for each column, empty where the file gives none."""

    names: list[str]
    rows: Callable[[], Iterator[Row]]
    above: Sequence[Row] = ()  # titles, the header and units
    delimiter: str = ""


@dataclass(frozen=True)
class Layout:
    header: Row | None
    above: list[Row]
    body: list[Row]
    width: int

    def table(self, rows: Callable[[], Iterable[Row]], delimiter: str = "") -> Table:
        """The table that `rows`, which start at the top of the file, hold in this layout."""
        names = list(self.header.cells) if self.header else []
        if self.header is None or "" in names:
            names += [""] * (self.width - len(names))
        # A logger that restarts, or files that were joined, repeat the rows above the table.
        repeats = [row.cells for row in self.above if not any(map(is_data, row.cells))]
        start = self.body[0].line

        def body() -> Iterator[Row]:
            for row in rows():
                if row.line >= start and not row.comment and row.cells not in repeats:
                    yield row

        return Table(names, body, self.above, delimiter)


def filled_width(cells: Sequence[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def find_layout(head: Sequence[Row], header_line: int | None) -> Layout | None:
    """Split a file's first rows into the header and the body. None if they hold no data."""
    rows = [row for row in head if not row.comment and row.line > (header_line or 0)]
    with_data = [row for row in rows if any(map(is_data, row.cells))]
    if not with_data:
        return None
    typical = with_data[len(with_data) // 2 :]
    if len(typical) > 1:
        typical = with_data[(len(with_data) - 1) // 2 : -1]  # the last row may be a total
    width = Counter(len(row.cells) for row in typical + with_data[-1:]).most_common(1)[0][0]
    cells = (cell for row in typical for cell in enumerate(row.cells[:width]))
    counts = Counter(index for index, cell in cells if is_data(cell))
    columns = sorted(i for i, count in counts.items() if count * 2 >= max(counts.values()))

    start = rows[0].line
    if header_line is None:
        start = _first_line(rows, columns, width) or with_data[0].line
    above = [row for row in head if row.line < start]
    if header_line:
        header = next((row for row in head if row.line == header_line), None)
        if header is None:
            raise FileError(f"line {header_line} is empty, so it is not the header", "header")
    else:
        header = _best_header(above, columns, width) if header_line is None else None
    if header_line != 0:
        # Rows that only seemed to be titles or units, because a cell is bad, are data after all.
        below = [row for row in rows if row.line > (header.line if header else 0)]
        start = next(
            (row.line for row in below if _resembles_data(row, columns, width, header)), start
        )
    above = [row for row in head if row.line < start]
    return Layout(header, above, [row for row in rows if row.line >= start], width)


def _kinds(row: Row, columns: list[int]) -> list[Kind]:
    return [kind_of(row.cells[index]) for index in columns if index < len(row.cells)]


def _first_line(rows: list[Row], columns: list[int], width: int) -> int | None:
    for row in rows:
        kinds = _kinds(row, columns)
        if len(row.cells) >= width and Kind.TEXT not in kinds and any(map(is_data, row.cells)):
            return row.line
    return None


def _resembles_data(row: Row, columns: list[int], width: int, header: Row | None) -> bool:
    kinds = set(_kinds(row, columns))
    if header is None and len(row.cells) < width:
        return False
    if kinds == {Kind.MISSING}:
        return row.cells == [""] or not set(row.cells) <= {"", "-", "mm"}  # those are units
    if header is not None and len(columns) == 1 and kinds == {Kind.TEXT}:
        return bool(re.search(r"(?<![\w^])\d", row.cells[columns[0]]))
    return bool(kinds - {Kind.TEXT, Kind.MISSING})


def _best_header(above: list[Row], columns: list[int], width: int) -> Row | None:
    def merit(row: Row) -> tuple[float, ...]:
        names = [cell for cell in row.cells if cell]
        units = sum(bool(_UNIT_CELL.fullmatch(name)) for name in names)
        named = sum(bool(cell) for index, cell in enumerate(row.cells) if index in columns)
        return (
            named == len(columns) and filled_width(row.cells) <= width,
            not any(map(is_data, names)),
            any(map(names_date, names)),
            any(map(names_time, names)) or bool(date_parts(row.cells)),
            not row.comment,
            width > 1 or not re.search(r"(?<![\w^])\d", row.cells[0]),
            units * 2 < len(names),
            len(set(names)),
            -units,
            row.line,
        )

    def could_name(row: Row) -> bool:
        names = [cell for cell in row.cells if cell]
        if row.comment and len(row.cells) != width:
            return False
        labels = [kind_of(name) for name in names]
        if Kind.DATE in labels or Kind.TEXT not in labels:
            return False
        if any(map(is_data, names)) and not (names_time(names[0]) or len(names) > len(columns)):
            return labels[0] is Kind.TEXT and len(names) > 2
        return len(names) * 2 >= min(width, len(columns) + 1)

    return max(filter(could_name, above), key=merit, default=None)
