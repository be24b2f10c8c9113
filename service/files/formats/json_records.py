"""JSON to a table: lines of records, an array of them, or a document that holds its rows.

Nested keys are joined by dots. In a document the rows are a list of records or of lists, parallel
arrays, or an object whose keys are times.
"""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice, zip_longest
from typing import Any

from service.files.cells import Kind, cell_of, kind_of
from service.files.formats.text import Lines
from service.files.names import key_of, mentions_time, names_sensor
from service.files.options import FileError, ReadOptions, choose_sheet, quoted, too_large
from service.files.tables import Record, Table, table_of
from service.timestamps import epoch_unit

Cells = dict[str, str]
Found = dict[str, list[Cells]]
"""The tables in a document, by the path of keys that leads to each."""

_REMARKS = ("#", "//", "```")
_COLUMN_LISTS = ("columns", "fields", "header", "headers", "columnnames", "names")
_ALL, _SERIES = "*", "series"
_MOST_PARENT_CELLS = 32


def first_content(lines: Lines) -> str:
    stripped = (line.strip() for _, line in lines)
    return next((line for line in stripped if line and not line.startswith(_REMARKS)), "")


def is_json(first_line: str) -> bool:
    return bool(re.match(r'\{|\[\s*(?:$|\{|\[|(?:-?[\d.]+|null|"[^"]*")\s*(?:,|\]$))', first_line))


def is_document(first_line: str) -> bool:
    """True if JSON that opens with this line is not one record a line."""
    if first_line.startswith("["):
        return is_json(first_line)
    return first_line.startswith("{") and bool(re.search(r"[\[{,]$", first_line.removesuffix("},")))


def json_table(
    head: Callable[[], Lines], lines: Callable[[], Lines], options: ReadOptions
) -> Table | None:
    """The table in `lines()`, with a column for each key in `head()`."""
    try:
        if len(opening := list(islice(_content(head()), 2))) == 1 or is_document(opening[0][1]):
            values = _values(head())
            if len(values) > 1 or opening[0][1].startswith("[") or len(opening) > 1:
                return _document_table(values[0] if len(values) == 1 else values, options)
        return _line_table(head, lines, options)
    except RecursionError:
        raise FileError("the JSON is nested too deeply") from None


def _content(lines: Lines) -> Lines:
    stripped = ((number, line.strip()) for number, line in lines)
    return (each for each in stripped if each[1] and not each[1].startswith(_REMARKS))


def _values(lines: Lines) -> list[Any]:
    """The values in a text, which may follow one another as `jq` prints them."""
    text = "\n".join("" if line.startswith(_REMARKS) else line for _, line in lines)
    values, position, decoder, start = [], 0, json.JSONDecoder(), re.compile(r"[^\s,]")
    try:
        while found := start.search(text, position):
            value, position = decoder.raw_decode(text, found.start())
            values.append(value)
    except ValueError as error:
        raise FileError(f"the JSON is not valid: {error}") from None
    return values


def _document_table(document: Any, options: ReadOptions) -> Table | None:
    tables = _document_tables(document)
    path = _choose(document, tables, options)
    records = [_flat(document)] if path is None else tables[path]
    return _table(lambda: enumerate(records, 1), enumerate(records), document, path, options)


def _line_table(
    head: Callable[[], Lines], lines: Callable[[], Lines], options: ReadOptions
) -> Table | None:
    """Each line is a row, unless the lines are documents that hold rows."""
    sample = [
        value for _, value in islice(_line_values(head()), 2) if not isinstance(value, _Fault)
    ]
    path = None
    if len(sample) == 1 or (sample and (options.sheet or not _has_time(_scalars(sample[0])))):
        tables = _document_tables(sample[0])
        if len(sample) > 1:
            tables = {path: rows for path, rows in tables.items() if _is_timed(rows)}
        path = _choose(sample[0], tables, options)

    def records(source: Lines) -> Iterator[tuple[int, Record]]:
        for number, value in _line_values(source):
            if isinstance(value, _Fault):
                yield number, value.reason
            elif path is None:
                yield number, _flat(value)
            else:
                parent = _labels(value) if len(sample) > 1 else {}
                rows = enumerate(_document_tables(value).get(path, ()), 1)
                yield from ((number if len(sample) > 1 else n, parent | row) for n, row in rows)

    document = sample[0] if path is not None else None
    return _table(lambda: records(lines()), records(head()), document, path, options)


class _Fault:
    def __init__(self, error: Exception) -> None:
        self.reason = f"it is not one JSON value ({getattr(error, 'msg', error)})"


def _line_values(lines: Lines) -> Iterator[tuple[int, Any]]:
    for number, line in _content(lines):
        try:
            yield number, json.loads(line.rstrip(","))
        except (ValueError, RecursionError) as error:
            yield number, _Fault(error)


def _table(
    records: Callable[[], Iterable[tuple[int, Record]]],
    known: Iterable[tuple[int, Record]],
    document: Any,
    path: str | None,
    options: ReadOptions,
) -> Table | None:
    keys: Cells = {}
    fault = ""
    for count, (line, record) in enumerate(known, 1):
        if isinstance(record, str):
            fault = fault or f"line {line}: {record}"
        else:
            keys |= record
        if count * len(keys) > options.max_bytes:
            raise too_large(options.max_bytes, "cells")
    if not keys:
        if fault:
            raise FileError(fault)
        return None
    table = table_of(records, list(keys))
    aliases = [[f"{path}.{key}"] * bool(path) + key.split(".")[1:][-1:] for key in keys]
    facts = [(key.rpartition(".")[2], cell) for key, cell in _scalars(document).items()]
    is_joined = path == _ALL and table.names[0] == _SERIES
    return replace(table, aliases=aliases, facts=facts, keys=[0] * is_joined)


def _choose(document: Any, tables: Found, options: ReadOptions) -> str | None:
    """The path of the table that is meant; None if the document is itself one record."""
    if options.sheet is not None and tables:
        if options.sheet not in tables:
            raise choose_sheet(f"there is no list {quoted(options.sheet)}", list(tables))
        return options.sheet
    if isinstance(document, list) and "" in tables and _is_timed(tables[""]) and tables[""][1:]:
        return ""
    named = set(map(key_of, options.named_columns()))

    def has_columns(path: str) -> bool:
        keys = {key for row in tables[path][:100] for key in row}
        spellings = (each for key in keys for each in (key, f"{path}.{key}", key.split(".")[-1]))
        return bool(named) and named <= set(map(key_of, spellings))

    paths = list(tables)
    for test in (has_columns, lambda p: _is_timed(tables[p]), lambda p: len(tables[p]) > 1):
        paths = list(filter(test, paths)) or paths
    if isinstance(document, dict) and not any(map(has_columns, paths)):
        if named and named <= set(map(key_of, _flat(document))):
            return None
        if _has_time(_scalars(document)) and not any(_is_timed(tables[path]) for path in paths):
            # A list beside a time is one reading's parts, unless their interval is given.
            is_sampled = re.search("interval|rate|period|step|delta", " ".join(document), re.I)
            if not is_sampled and all(len(tables[path]) <= 4 for path in paths):
                return None
    if "" in paths and not _is_timed(tables[""]) and isinstance(document, list):
        return ""
    if _ALL in paths:
        return _ALL
    if len(paths) > 1:
        raise choose_sheet("several lists hold data", paths)
    return paths[0] if paths else None


def _document_tables(document: Any) -> Found:
    """With those that are spread over several places, under the path `*`."""
    tables = _tables(document)
    timed = {path: rows for path, rows in tables.items() if _is_timed(rows)}
    if len(timed) > 1 and len({tuple(rows[0]) for rows in timed.values()}) == 1:
        return tables | {_ALL: [{_SERIES: p} | row for p, rows in timed.items() for row in rows]}
    if any(len(rows) > 1 for rows in timed.values()):
        return tables
    # An array of times in one place, and the arrays that go with it in others.
    arrays = dict(_arrays(document))
    times = [items for items in arrays.values() if len(items) > 1 and _is_time(cell_of(items[0]))]
    if len(times) == 1:
        arrays = {path: items for path, items in arrays.items() if len(items) == len(times[0])}
        if len(arrays) > 1:
            return {_ALL: _columns(arrays)}
    return tables


def _arrays(value: Any, path: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Every array of plain values, with its path. An item of a list goes by its name or number."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _arrays(item, f"{path}.{key}" if path else key)
    elif isinstance(value, list) and not any(isinstance(item, dict | list) for item in value):
        yield path, value
    elif isinstance(value, list):
        for number, item in enumerate(value[:_MOST_PARENT_CELLS], 1):
            name = item.get("label", item.get("name")) if isinstance(item, dict) else None
            yield from _arrays(item, f"{path}.{name or number}" if value[1:] else path)


def _tables(value: Any, path: str = "") -> Found:
    if isinstance(value, list):
        return _in_list(value, path)
    if not isinstance(value, dict) or not value:
        return {}
    if _is_keyed_by_time(value):
        return {path: [{"time": key} | _flat(item) for key, item in value.items()]}
    found: Found = {}
    if columns := _columns(value):
        found[path] = columns
    names = _column_names(value)
    for key, item in value.items():
        inner = f"{path}.{key}" if path else key
        if isinstance(item, list) and item and all(isinstance(row, list) for row in item) and names:
            index = value.get("index")  # as pandas writes with orient="split"
            rows = [_flat(dict(zip(names, row, strict=False))) for row in item]
            if isinstance(index, list) and len(index) == len(rows):
                rows = [{"1": cell_of(at)} | row for at, row in zip(index, rows, strict=True)]
            return {inner: rows}
        if not (columns and key in columns[0]):
            found |= _tables(item, inner)
    return found


def _in_list(items: list[Any], path: str) -> Found:
    """A list's items as rows, and the series that each of them holds, one after another."""
    if not items:
        return {}
    if all(isinstance(item, list) for item in items) and items[0]:
        if all(isinstance(row, dict) for row in items[0]):
            return _in_list([row for item in items for row in item], path)
        if items[1:] and all(isinstance(n, str) and kind_of(n) is Kind.TEXT for n in items[0]):
            return {path: [_flat(dict(zip(items[0], row, strict=False))) for row in items[1:]]}
    found: Found = {}
    holders = [item for item in items if isinstance(item, dict)]
    first = [_tables(item) for item in holders[:10]]
    if any(_is_timed(rows) for tables in first for rows in tables.values()):
        for item, tables in zip(holders, chain(first, map(_tables, holders[10:])), strict=True):
            parent = _labels(item)
            for inner, rows in tables.items():
                name = ".".join(filter(None, (path, inner))) or "series"
                found.setdefault(name, []).extend(parent | row for row in rows)
        found = {name: rows for name, rows in found.items() if _is_timed(rows)}
        if not _has_time(_scalars(holders[0])):
            return found
    return {path: [_flat(item) for item in items]} | found


def _columns(value: dict[str, Any]) -> list[Cells]:
    """The rows that parallel arrays make, or objects with the same times or numbers as keys."""
    arrays = {
        key: item
        for key, item in value.items()
        if isinstance(item, list) and item and not any(isinstance(v, dict | list) for v in item)
    }
    if arrays and not _column_names(value):
        longest = max(map(len, arrays.values()))
        # A much shorter list is something else, such as coordinates. One nearly as long is cut.
        arrays = {key: item for key, item in arrays.items() if 2 * len(item) > longest}
        if len(lengths := {key: len(item) for key, item in arrays.items()}) > 1:
            shortest = min(lengths, key=lengths.__getitem__)
            if lengths[shortest] < longest and _has_time(
                {k: cell_of(v[0]) for k, v in arrays.items()}
            ):
                raise FileError(
                    f"the array {quoted(shortest)} has {lengths[shortest]:,} items where another "
                    f"has {longest:,}, so they cannot be paired"
                )
        rows = zip_longest(*arrays.values())
        return [dict(zip(arrays, map(cell_of, row), strict=True)) for row in rows]
    keyed = {
        key: item
        for key, item in value.items()
        if isinstance(item, dict)
        and item
        and not any(isinstance(v, dict | list) for v in item.values())
        and (_is_keyed_by_time(item) or list(item) == [str(n) for n in range(len(item))])
    }
    places = dict.fromkeys(place for item in keyed.values() for place in item)
    name = "time" if _is_keyed_by_time(places) else "index"
    return [{name: at} | {k: cell_of(item.get(at)) for k, item in keyed.items()} for at in places]


def _column_names(value: dict[str, Any]) -> list[str]:
    """The names in `{"columns": ["time", "temp"], "values": [[...], ...]}`."""
    if not any(isinstance(v, list) and v and isinstance(v[0], list) for v in value.values()):
        return []
    for key, item in value.items():
        if key_of(key) in _COLUMN_LISTS and isinstance(item, list):
            named = (n.get("name", n.get("text")) if isinstance(n, dict) else n for n in item)
            return list(map(str, named))
    return []


def _is_time(cell: str) -> bool:
    if re.fullmatch(r"(?:19|20)\d\d[01]\d[0-3]\d(?:\d\d){0,3}", cell):
        return True
    if re.fullmatch(r"\d{9,19}(?:\.\d+)?", cell):
        return epoch_unit(float(cell)) is not None
    return kind_of(cell) is Kind.DATE


def _is_keyed_by_time(value: dict[str, Any]) -> bool:
    return bool(value) and all(map(_is_time, islice(value, 20)))


def _has_time(cells: Cells) -> bool:
    return any(
        _is_time(cell) or (mentions_time(key) and kind_of(cell) in (Kind.NUMBER, Kind.CLOCK))
        for key, cell in cells.items()
    )


def _is_timed(rows: list[Cells]) -> bool:
    return bool(rows) and len(rows[0]) > 1 and _has_time(rows[0])


def _scalars(value: Any, path: str = "") -> Cells:
    """The cells of an object, and of the objects in it, that are outside any list or series."""
    cells: Cells = {}
    if isinstance(value, dict) and not _is_keyed_by_time(value):
        for key, item in value.items():
            inner = f"{path}.{key}" if path else key
            cells |= _scalars(item, inner) if isinstance(item, dict | list) else _flat(item, inner)
    return cells


def _labels(holder: Any) -> Cells:
    """What says whose a series is: the names and ids beside it."""
    cells = _scalars(holder).items()
    labels = ((k, cell) for k, cell in cells if kind_of(cell) is Kind.TEXT or names_sensor(k))
    return dict(islice(labels, _MOST_PARENT_CELLS))


def _flat(value: Any, path: str = "") -> Cells:
    if isinstance(value, dict | list):
        cells: Cells = {}
        for key, item in value.items() if isinstance(value, dict) else enumerate(value, 1):
            cells |= _flat(item, f"{path}.{key}" if path else str(key))
        return cells
    return {path or "value": cell_of(value)}
