"""Where, among titles, metadata, units and comments, a table begins, and what names its columns."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

from service.files.cells import UNIT, Kind, is_data, kind_of
from service.files.names import date_parts, key_of, names_date, names_time, stem_of
from service.files.options import FileError
from service.files.tables import Block, Facts, Row, RowsInBlocks, Table

HEAD = 400  # how many rows are searched for the start of the table
_UNIT_CELL = re.compile(
    rf"[(\[].*[)\]]|{UNIT}|-|units?|.*/.*|(?i:yyyy.*|hh:mm.*|utc|text|yr|mo|dy)"
)
_WIDTH_CELL = re.compile(r"\d*[sndSND]")  # a width and a type, as in 15s and 14n
_STATEMENT = re.compile(r"\W*([^\W\d][^:=]{0,60}?)\s*[:=][\s,;]*(\S.*)")
_TIMES = (Kind.DATE, Kind.CLOCK)

Piece = TypeVar("Piece", bound=Row | Block)


@dataclass(frozen=True)
class Layout:
    header: Row | None
    above: list[Row]
    body: list[Row]
    width: int
    is_chosen: bool = False  # the user gave the header's line

    def table(
        self,
        rows: Callable[[], Iterable[Row]],
        delimiter: str = "",
        with_blocks: Callable[[], Iterable[Row | Block]] | None = None,
    ) -> Table:
        """The table that `rows`, which start at the top of the file, hold in this layout.

        `with_blocks` gives the same rows, with plain runs of them as blocks.
        """
        names = list(self.header.cells) if self.header else []
        if self.header is None or "" in names:
            names += [""] * (self.width - len(names))
        if not self.is_chosen:
            self._refuse_a_table_above()
        # A logger that restarts, or files that were joined, repeat the rows above the table.
        repeats = [row.cells for row in self.above if not any(map(is_data, row.cells))]
        titles = {row.cells[0] for row in self.above if row.cells and _is_word(row.cells[0])}
        titles.discard(names[0])  # a header that comes again with other names must not pass
        if not is_data(self.body[0].cells[0]):
            titles.clear()
        start = self.body[0].line

        set_aside = titles | {cells[0] for cells in repeats if cells}

        def body(pieces: Iterable[Piece]) -> Iterator[Piece | Row]:
            previous, heading = start, None
            for piece in pieces:
                if isinstance(piece, Block):
                    follows = start <= piece.lines[0] <= previous + 1 and not heading
                    if follows and not piece.opens_with_any(set_aside):
                        previous = piece.lines[-1]
                        yield piece
                        continue
                for row in (piece,) if isinstance(piece, Row) else piece.rows():
                    if row.line < start or row.comment or row.cells in repeats:
                        continue
                    if heading and is_data(row.cells[0]):
                        if self.is_chosen:
                            return
                        raise _several_tables(self.header, heading)
                    if heading:
                        yield heading
                    after_gap, previous, heading = row.line > previous + 1, row.line, None
                    if after_gap and _heads_another_table(row, self.header):
                        heading = row
                    elif row.cells[0] not in titles:
                        yield row

        both = RowsInBlocks(lambda: body(rows()), lambda: body((with_blocks or rows)()))
        return Table(names, both, self.above, delimiter, self._aliases(names), self._facts())

    def _refuse_a_table_above(self) -> None:
        """Rows above the header are metadata, unless they are a series of their own."""
        for index, row in enumerate(self.above):
            below = [r.cells[0] for r in self.above[index + 1 : index + 4] if not r.comment]
            is_series = [kind_of(cell) for cell in below] == [Kind.DATE] * 3
            if is_series and self.header and _heads_another_table(row, self.header):
                raise _several_tables(row, self.header)

    def _aliases(self, names: list[str]) -> list[list[str]]:
        """Each name joined with the row above the header, and with the rows below it."""
        aliases: list[list[str]] = [[] for _ in names]
        if (header := self.header) is None:
            return aliases
        for row in self.above:
            is_upper = row.line == header.line - 1 and not any(map(is_data, row.cells))
            if not (is_upper or row.line > header.line) or filled_width(row.cells) < 2:
                continue
            group = ""
            for index, name in enumerate(names):
                part = row.cells[index] if index < len(row.cells) else ""
                # A merged cell is saved in the first of its columns.
                group = part or group
                if is_upper and (part or (group and names.count(name) > 1)):
                    aliases[index] += [f"{group} {name}".strip(), group]
                elif part and not is_upper:
                    own = next(filter(None, reversed(names[: index + 1])), "")
                    aliases[index] += [f"{own} {part}".strip(), part]
        return aliases

    def _facts(self) -> Facts:
        """Names and values: as `name: value`, side by side, or one under the other."""
        facts: list[tuple[str, str]] = []
        for upper, lower in pairwise(self.above):
            is_wide = filled_width(upper.cells) > 2 and not any(map(is_data, upper.cells))
            if is_wide and lower is not self.header and lower.line == upper.line + 1:
                facts += zip(upper.cells, lower.cells, strict=False)
        # Some oscilloscopes put their settings beside the first rows.
        firsts = Counter(row.cells[0] for row in self.body)
        beside = [r for r in self.body[:30] if _is_word(r.cells[0]) and firsts[r.cells[0]] == 1]
        for row in self.above + beside:
            cells = [cell for cell in row.cells if cell]
            whole = " ".join(cells)
            if len(cells) == 1:  # metadata may have a delimiter of its own
                cells = [
                    cell for cell in re.split(r"\s*(?:[;\t]|(?<!\d),|,(?!\d))\s*", whole) if cell
                ]
            facts += [(m[1], m[2]) for text in (*cells, whole) if (m := _STATEMENT.fullmatch(text))]
            if row is not self.header:
                facts += [*pairwise(cells), ("", whole)]
        return facts


def filled_width(cells: Sequence[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def find_layout(head: Sequence[Row], header_line: int | None) -> Layout | None:
    """Split a file's first rows into the header and the body. None if they hold no data."""
    rows = [row for row in head if not row.comment and row.line > (header_line or 0)]
    header = next((row for row in head if row.line == header_line), None)
    if header_line and header is None and rows:
        raise FileError(f"line {header_line} is empty, so it is not the header", "header")
    for index, (previous, row) in enumerate(pairwise(rows), 1):
        if row.line > previous.line + 1 and _heads_another_table(row, header):
            rows = rows[:index]
            break
    with_data = [row for row in rows if any(map(is_data, row.cells))]
    if not with_data or (not rows[1:] and _is_a_lone_header(rows[0])):
        return None
    shape = _Shape(with_data)
    start = rows[0].line
    if header_line is None:
        start = shape.first_line(rows) or with_data[0].line
        header = _best_header([row for row in head if row.line < start], shape)
        if later := _header_below_metadata(rows, start, header, shape):
            header, start = later, later.line + 1
    if header_line != 0:
        # Rows that only seemed to be titles or units, because a cell is bad, are data after all.
        below = [row for row in rows if row.line > (header.line if header else 0)]
        start = next((row.line for row in below if shape.resembles_data(row, header)), start)
    elif shape.width > 1:
        opening = (row for row in with_data if len(row.cells) == shape.width)
        start = next(opening, with_data[0]).line
    above = [row for row in head if row.line < start]
    body = [row for row in rows if row.line >= start]
    return Layout(header, above, body, shape.width, bool(header_line)) if body else None


class _Shape:
    """What the table's rows are like: how many cells they have, and which of those hold data."""

    def __init__(self, with_data: list[Row]) -> None:
        # Metadata and legends open with a word that no other row has, and may outnumber the rows.
        firsts = self._firsts = Counter(row.cells[0] for row in with_data)
        plain = [row for row in with_data if firsts[row.cells[0]] > 2 or not _is_word(row.cells[0])]
        rows = plain if len(plain) >= 3 else with_data
        typical = rows[len(rows) // 2 :]
        if len(typical) > 1:
            typical = rows[(len(rows) - 1) // 2 : -1]  # the last row may be a total
        self.width = Counter(len(row.cells) for row in typical + rows[-1:]).most_common(1)[0][0]
        kinds: dict[int, Counter[Kind]] = {}
        for row in typical:
            for index, cell in enumerate(row.cells[: self.width]):
                if is_data(cell):
                    kinds.setdefault(index, Counter())[kind_of(cell)] += 1
        most = max((counts.total() for counts in kinds.values()), default=0)
        self.columns = sorted(index for index in kinds if kinds[index].total() * 2 >= most)
        self._usual = {index: kinds[index].most_common(1)[0][0] for index in self.columns}
        self.dates = [index for index, kind in self._usual.items() if kind in _TIMES]
        self._typical = typical[0]

    def kinds(self, row: Row) -> list[Kind]:
        return [kind_of(row.cells[index]) for index in self.columns if index < len(row.cells)]

    def first_line(self, rows: list[Row]) -> int | None:
        for row in rows:
            is_whole = len(row.cells) >= self.width and Kind.TEXT not in self.kinds(row)
            if is_whole and any(map(is_data, row.cells)):
                return row.line
        return None

    def fits(self, row: Row) -> bool:
        """Whether each column holds what it usually does."""
        usual = zip(self.kinds(row), self._usual.values(), strict=False)
        is_wide_enough = filled_width(row.cells) <= self.width <= len(row.cells)
        return is_wide_enough and all(kind in (wanted, Kind.MISSING) for kind, wanted in usual)

    def is_labelled(self, row: Row, header: Row) -> bool:
        """True for `Serial,17,18`: a word stands where the table has its time."""
        if len(self.columns) < 2 or self.columns[0] >= min(len(row.cells), len(header.cells)):
            return False
        first = self.columns[0]
        is_time = first in self.dates or names_time(header.cells[first])
        return is_time and _is_word(row.cells[first]) and not re.search(r"\d", row.cells[first])

    def resembles_data(self, row: Row, header: Row | None) -> bool:
        kinds = set(self.kinds(row))
        if header is None and len(row.cells) < self.width and self._firsts[row.cells[0]] <= 2:
            return False
        if header is not None and (self.is_labelled(row, header) or self._is_format(row)):
            return False
        if kinds == {Kind.MISSING}:
            return row.cells == [""] or not set(row.cells) <= {"", "-", "mm"}  # those are units
        if header is not None and len(self.columns) == 1 and kinds == {Kind.TEXT}:
            return bool(re.search(r"(?<![\w^])\d", row.cells[self.columns[0]]))
        return bool(kinds - {Kind.TEXT, Kind.MISSING})

    def _is_format(self, row: Row) -> bool:
        """True for a row of the columns' widths, or of their numbers."""
        if all(map(_WIDTH_CELL.fullmatch, row.cells)):
            return not all(map(_WIDTH_CELL.fullmatch, self._typical.cells))
        return bool(self.dates) and row.cells == [str(n + 1) for n in range(len(row.cells))]


def _is_a_lone_header(row: Row) -> bool:
    """True for `Date,Temperature at 2m` split at its spaces, where 2m would be the reading."""
    has_a_time = any(kind_of(cell) in _TIMES for cell in row.cells)
    return names_date(stem_of(row.cells[0])) and len(row.cells) > 2 and not has_a_time


def _is_word(cell: str) -> bool:
    return kind_of(cell) is Kind.TEXT and not cell[0].isdigit()


def _is_units(row: Row) -> bool:
    names = [cell for cell in row.cells if cell]
    return 2 * sum(bool(_UNIT_CELL.fullmatch(name)) for name in names) >= len(names)


def _names_columns(row: Row, shape: _Shape) -> bool:
    """True for a row of nothing but names, with one for each column of data."""
    is_named = all(index < len(row.cells) and row.cells[index] for index in shape.columns)
    return is_named and not row.comment and not any(map(is_data, row.cells))


def _heads_another_table(row: Row, header: Row | None) -> bool:
    if header is None or len(row.cells) < 2 or not names_time(row.cells[0]):
        return False
    names, others = ([key_of(cell) for cell in r.cells if cell] for r in (header, row))
    return others[: len(names)] != names and not any(map(is_data, row.cells))


def _several_tables(first: Row | None, second: Row) -> FileError:
    lines = tuple(str(row.line) for row in (first, second) if row)
    return FileError(
        f"it holds several tables, with their names on lines {' and '.join(lines)}; choose with "
        "--header LINE",
        "header",
        lines,
    )


def _header_below_metadata(
    rows: list[Row], start: int, header: Row | None, shape: _Shape
) -> Row | None:
    """The header, if what seemed to be the first rows is a small table about the file."""
    fitting, found = 0, None
    has_time = header is not None and any(map(names_time, header.cells))
    for previous, row in pairwise(row for row in rows[:-1] if row.line >= start):
        fitting += shape.fits(previous)
        if fitting > 2:
            break
        is_new = header is None or row.cells != header.cells
        if is_new and _names_columns(row, shape) and not (found and _is_units(row)):
            is_set_off = row.line > previous.line + 1 and shape.width > 1 and header is not None
            stands_out = any(map(names_time, row.cells)) or is_set_off
            if (stands_out and not has_time) or (not fitting and any(map(is_data, previous.cells))):
                found = row
    return found


def _best_header(above: list[Row], shape: _Shape) -> Row | None:
    columns, width = shape.columns, shape.width

    def merit(row: Row) -> tuple[float, ...]:
        names = [cell for cell in row.cells if cell]
        named = sum(bool(cell) for index, cell in enumerate(row.cells) if index in columns)
        return (
            named == len(columns) and filled_width(row.cells) <= width,
            not any(map(is_data, names)),
            any(map(names_date, names)),
            any(map(names_time, names)) or bool(date_parts(row.cells)),
            not row.comment,
            width > 1 or not re.search(r"(?<![\w^])\d", row.cells[0]),
            not _is_units(row),
            len(set(names)),
            -sum(bool(_UNIT_CELL.fullmatch(name)) for name in names),
            row.line,
        )

    def could_name(row: Row) -> bool:
        names = [cell for cell in row.cells if cell]
        if len(row.cells) <= min(columns, default=0) or (row.comment and len(row.cells) != width):
            return False
        labels = [kind_of(name) for name in names]
        if Kind.DATE in labels or Kind.TEXT not in labels:
            return False
        if any(map(is_data, names)) and not (names_time(names[0]) or len(names) > len(columns)):
            return labels[0] is Kind.TEXT and len(names) > 2
        return len(names) * 2 >= min(width, len(columns) + 1)

    best = max(filter(could_name, above), key=merit, default=None)
    if best is None:
        return None
    # Names with values between them and the table belong to the metadata, if others stand nearer.
    between = [r for r in above if r.line > best.line and not r.comment]
    between = [row for row in between if any(map(is_data, row.cells))]
    is_dated = any(names_date(best.cells[i]) for i in shape.dates if i < len(best.cells))
    if between and is_dated and all(shape.is_labelled(row, best) for row in between):
        return best
    last = max((r.line for r in above if not r.comment and any(map(is_data, r.cells))), default=0)
    nearer = [row for row in above if row.line > last >= best.line and _names_columns(row, shape)]
    return max((row for row in nearer if not _is_units(row)), key=merit, default=best)
