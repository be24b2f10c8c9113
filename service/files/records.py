"""JSON lines, or one JSON array, to a table. Nested keys are joined by dots."""

import json
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

from service.files.cells import Exact
from service.files.delimited import Lines
from service.files.options import FileError
from service.files.tables import Row, Table

_REMARKS = ("#", "//", "```")


def first_content(lines: Lines) -> str:
    stripped = (line.strip() for _, line in lines)
    return next((line for line in stripped if line and not line.startswith(_REMARKS)), "")


def is_array(first_line: str) -> bool:
    return bool(re.match(r"\[\s*(?:$|\{|\[|(?:-?[\d.]+|null)\s*[,\]])", first_line))


def record_table(head: Callable[[], Lines], lines: Callable[[], Lines]) -> Table | None:
    """The table in `lines()`, with a column for each key in `head()`."""
    items = _array(head()) if is_array(first_content(head())) else None
    keys: dict[str, str] = {}
    fault = ""
    for line, record in _objects(head()) if items is None else items:
        if isinstance(record, str):
            fault = fault or f"line {line}: {record}"
        else:
            keys |= record
    if not keys:
        if fault:
            raise FileError(fault)
        return None
    names = list(keys)

    def rows() -> Iterator[Row]:
        for line, record in _objects(lines()) if items is None else items:
            if isinstance(record, str):
                yield Row(line, [], fault=record)
            else:
                yield Row(line, [record.get(name, "") for name in names])

    return Table(names, rows)


def _array(lines: Lines) -> list[tuple[int, dict[str, str] | str]]:
    text = "\n".join("" if line.startswith(_REMARKS) else line for _, line in lines)
    try:
        return [(number, _flat(item)) for number, item in enumerate(json.loads(text), 1)]
    except (ValueError, RecursionError) as error:
        raise FileError(f"the JSON array is not valid: {error}") from None


def _objects(lines: Lines) -> Iterator[tuple[int, dict[str, str] | str]]:
    for number, line in lines:
        if line.strip() and not line.lstrip().startswith(_REMARKS):
            try:
                yield number, _flat(json.loads(line.strip().rstrip(",")))
            except (ValueError, RecursionError) as error:
                yield number, f"it is not one JSON value ({getattr(error, 'msg', error)})"


def _flat(value: Any, path: str = "") -> dict[str, str]:
    if isinstance(value, dict | list):
        cells: dict[str, str] = {}
        for key, item in value.items() if isinstance(value, dict) else enumerate(value, 1):
            cells |= _flat(item, f"{path}.{key}" if path else str(key))
        return cells
    return {path or "value": cell_of(value)}


def cell_of(value: object) -> str:
    """A typed value as a cell."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Exact(value) if abs(value) <= sys.float_info.max else str(value)
    return "" if value is None else str(value).strip()
