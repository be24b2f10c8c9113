"""What every kind of file is turned into: named columns, and rows of cells."""

from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from dataclasses import dataclass, replace
from typing import NamedTuple

Facts = Sequence[tuple[str, str]]
"""What a file says about itself, as names and values: `("timezone", "Europe/Oslo")`."""

#: The name of the fact by which a format says how its times are written, as `--time-format` does.
TIME_FORMAT = "--time-format"


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False
    fault: str = ""  # why the line could not be split


@dataclass
class Block:
    """Rows as columns: one or more, all of one width, and none a comment or with a fault."""

    lines: Sequence[int]
    columns: Sequence[Sequence[str]]

    @property
    def width(self) -> int:
        return len(self.columns)

    def column_text(self, index: int) -> str:
        """A column's cells, with a line end between each two."""
        return "\n".join(self.columns[index])

    def rows(self) -> Iterator[Row]:
        return map(Row, self.lines, map(list, zip(*self.columns, strict=True)))

    def row(self, index: int) -> Row:
        return Row(self.lines[index], [column[index] for column in self.columns])

    def opens_with_any(self, cells: Set[str]) -> bool:
        """Whether any row's first cell is one of these."""
        return not cells.isdisjoint(self.columns[0])

    def opens_with_digits(self) -> bool:
        """True only if every row's first cell starts with one."""
        return min(self.columns[0]) >= "0" and max(self.columns[0])[0] <= "9"


@dataclass(frozen=True)
class RowsInBlocks:
    """A table's `rows`, where the format can also give them with plain runs as blocks."""

    rows: Callable[[], Iterator[Row]]
    with_blocks: Callable[[], Iterator[Row | Block]]

    def __call__(self) -> Iterator[Row]:
        return self.rows()


@dataclass(frozen=True)
class Table:
    """`names` has an entry for each column, empty where the file gives none."""

    names: list[str]
    rows: Callable[[], Iterator[Row]]
    above: Sequence[Row] = ()  # titles, the header and units
    delimiter: str = ""
    aliases: Sequence[Sequence[str]] = ()  # for each column its other names, the fullest first
    facts: Facts = ()
    keys: Sequence[int] = ()  # the columns that the format itself says name a series
    sparse: bool = False  # a row with none of the chosen columns is about something else
    model: str | None = None  # the built-in model that this kind of file is for
    opening: list[Row] | None = None  # the rows so far of a live pipe, whose `rows` runs once

    def known_rows(self) -> Iterable[Row]:
        """The rows that can be looked at without waiting."""
        return self.rows() if self.opening is None else self.opening

    def known_blocks(self) -> Iterable[Row | Block]:
        """`known_rows`, with as many as can be in blocks."""
        if self.opening is None and isinstance(self.rows, RowsInBlocks):
            return self.rows.with_blocks()
        return self.known_rows()

    def known_cells(self, index: int) -> Iterator[str]:
        """A column's cell in each of the `known_rows` that is wide enough to have it."""
        for piece in self.known_blocks():
            if isinstance(piece, Row):
                yield from piece.cells[index : index + 1]
            elif index < piece.width:
                yield from piece.columns[index]

    def aliases_of(self, index: int) -> Sequence[str]:
        return self.aliases[index] if index < len(self.aliases) else ()

    def model_for(self, values: Sequence[str]) -> dict[str, str]:
        """The config that this kind of file implies, unless --value asks for one column of it."""
        is_one_column = any(v.partition("=")[0] == "value" or "=" not in v for v in values)
        return {"model": self.model} if self.model and not is_one_column else {}

    def mapped(self, change: Callable[[Iterable[Row]], Iterator[Row]]) -> "Table":
        opening = None if self.opening is None else list(change(self.opening))
        return replace(self, rows=lambda: change(self.rows()), opening=opening)

    def with_column(self, name: str, cell: Callable[[int, Row], str]) -> "Table":
        """The table with a last column more, made from each row and its number from 0."""
        width = len(self.names)

        def longer(rows: Iterable[Row]) -> Iterator[Row]:
            for number, row in enumerate(rows):
                cells = row.cells + [""] * (width - len(row.cells))
                cells.insert(width, cell(number, row))
                yield row._replace(cells=cells)

        return replace(self.mapped(longer), names=[*self.names, name])


def table_of(records: Callable[[], Iterable[tuple[int, "Record"]]], names: list[str]) -> Table:
    """The table of numbered records that give their cells by name."""

    def rows() -> Iterator[Row]:
        for line, record in records():
            if isinstance(record, str):
                yield Row(line, [], fault=record)
            else:
                yield Row(line, [record.get(name, "") for name in names])

    return Table(names, rows)


Record = dict[str, str] | str
"""A row's cells by the names of their columns, or why it has none."""
