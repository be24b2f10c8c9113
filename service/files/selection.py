"""--where: the rows that are wanted."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import compress, islice

from service.files.cells import Kind
from service.files.columns import Columns
from service.files.names import key_of, names_sensor
from service.files.options import FileError, Note, ReadOptions, listed, quoted
from service.files.tables import Block, Row, RowsInBlocks, Table

ANY = "*"
"""`--where COLUMN=*` keeps every row, and says that the column does not tell series apart."""


def select(table: Table, options: ReadOptions, note: Note) -> tuple[Table, ReadOptions, set[int]]:
    """The table of the rows that match, the options that remain, and the columns that chose."""
    named = Columns(table, ())
    wheres = list(options.where)
    # In lines of `label = number`, the label is as good as a column's name.
    if len(options.value) == 1 and table.keys and table.names[-1] == "value":
        label = options.value[0].removeprefix("value=")
        if label and "=" not in label and not named.named(label):
            wheres.append(f"{table.names[table.keys[0]]}={label}")
            options = replace(options, value=())
    conditions = [_condition(table, named, condition) for condition in wheres]
    tests = [
        (index, text) for index, text in conditions if text != ANY or _holds(table, index, ANY)
    ]
    width = len(table.names)

    def matching(rows: Iterable[Row]) -> Iterator[Row]:
        for row in rows:
            # A row that is split wrongly may be any sensor's, unless its first cell says otherwise.
            is_whole = not row.fault and (len(row.cells) == width or len(table.delimiter) < 2)
            is_whole = is_whole and not any(row.cells[width:])
            cells = row.cells + [""] * (width - len(row.cells))
            if all(cells[i] == text for i, text in tests if is_whole or (i == 0 and row.cells)):
                yield row

    def matching_blocks() -> Iterator[Row | Block]:
        for piece in table.known_blocks():
            if isinstance(piece, Row) or piece.width != width:
                yield from matching([piece] if isinstance(piece, Row) else piece.rows())
                continue
            passes = (map(text.__eq__, piece.columns[index]) for index, text in tests)
            if any(kept := list(map(all, zip(*passes, strict=True)))):
                columns = [list(compress(column, kept)) for column in piece.columns]
                yield Block(list(compress(piece.lines, kept)), columns)

    chosen = table.mapped(matching) if tests else table
    if tests and table.opening is None:
        chosen = replace(chosen, rows=RowsInBlocks(chosen.rows, matching_blocks))
    if tests and table.opening is None and not any(not row.fault for row in chosen.rows()):
        index = next((i for i, text in tests if not _holds(table, i, text)), None)
        if index is None:
            raise FileError("no row matches --where", "where")
        label, values = named.label(index), _values(table, index)
        choices = tuple(f"{label}={value}" for value in values)
        message = f"no row matches --where; column {quoted(label)} has {listed(values)}"
        raise FileError(message, "where", choices)
    for index, text in tests:
        if alike := [
            v for v in _values(table, index) if v != text and key_of(v) == key_of(text) != ""
        ]:
            note(f"--where takes the rows of {quoted(text)}, but not those of {listed(alike)}")
    if tests and len(table.delimiter) > 1 and not any(table.names):
        # Lines that are split at spaces have as many words as their own label gives them.
        widths = Counter(len(row.cells) for row in chosen.known_rows())
        chosen = replace(chosen, names=[""] * max(widths, key=widths.__getitem__, default=width))
    return chosen, options, {index for index, _ in conditions}


def _condition(table: Table, named: Columns, condition: str) -> tuple[int, str]:
    name, equals, text = condition.partition("=")
    if equals:
        index = named.find(name, "where")
    else:
        text, columns = condition, Columns(table, table.known_blocks())
        texts = dict.fromkeys([*table.keys, *columns.of_kind(Kind.TEXT)])
        found = [index for index in texts if _holds(table, index, text)]
        if len(found) != 1:
            raise FileError(f"--where {quoted(condition)} must be COLUMN=TEXT", "where")
        index = found[0]
    is_a_name = index in table.keys or names_sensor(table.names[index])
    if is_a_name and key_of(text) and not _holds(table, index, text):
        alike = [value for value in _values(table, index) if value.casefold() == text.casefold()]
        text = alike[0] if len(alike) == 1 else text
    return index, text


def _holds(table: Table, index: int, text: str) -> bool:
    return text in table.known_cells(index)


def _values(table: Table, index: int) -> list[str]:
    return list(islice(dict.fromkeys(table.known_cells(index)), 1000))
