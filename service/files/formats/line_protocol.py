"""Saved InfluxDB line protocol to a table: the measurement, tags, fields and time of each point."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

from service.files.cells import cell_of
from service.files.formats.delimited import is_comment
from service.files.formats.text import Lines
from service.files.options import too_large
from service.files.tables import Record, Table, table_of

# Only a first look, since the parser takes a second to import.
_LIKE_A_POINT = re.compile(r"[^\W\d](?>[^ \\]|\\.)*+ [^ =]+=\S.*")
_PREAMBLE = "CREATE DATABASE "  # `influx_inspect export` opens with it
_SAMPLE = 20  # lines


def is_line_protocol(head: Lines) -> bool:
    sample = list(islice(_content(head), _SAMPLE))
    if 2 * sum(bool(_LIKE_A_POINT.fullmatch(line)) for _, line in sample) <= len(sample):
        return False
    # `temp=18.4 hum=50` is valid too, as the measurement `temp=18.4`.
    valid = [r for _, r in _records(sample) if not isinstance(r, str) and "=" not in r[" "]]
    return 2 * len(valid) > len(sample)


def point_table(head: Callable[[], Lines], lines: Callable[[], Lines], most: int) -> Table | None:
    """The table in `lines()`, with a column for each tag and field in `head()`, of `most` cells."""
    keys: dict[str, str] = {}
    for count, (_, record) in enumerate(_records(head()), 1):
        if not isinstance(record, str):
            keys |= record
        if count * len(keys) > most:
            raise too_large(most, "cells")
    tags = sorted(key for key in keys if key[0] == ",")
    fields = [key for key in keys if key[0] == "="]
    table = table_of(lambda: _records(lines()), [" ", *tags, *fields, *["time"] * ("time" in keys)])
    names = ["measurement", *(key if key == "time" else key[1:] for key in table.names[1:])]
    return replace(table, names=names, keys=range(1 + len(tags)), sparse=True)


def _content(lines: Lines) -> Lines:
    stripped = ((number, line.strip()) for number, line in lines)
    return (
        (number, line)
        for number, line in stripped
        if line and not (is_comment(line) or line.startswith(_PREAMBLE))
    )


def _records(lines: Lines) -> Iterator[tuple[int, Record]]:
    """A tag and a field may share a name, so their keys open with `,` and `=`."""
    from service.feeds.line_protocol import points

    for number, line in _content(lines):
        for _, point in points(line):
            if isinstance(point, str):
                yield number, point
                continue
            record = {" ": point.measurement} | {f",{key}": tag for key, tag in point.tags}
            record |= {f"={key}": cell_of(v) for key, v in point.fields.items() if v is not None}
            yield number, record if point.time is None else record | {"time": str(point.time)}
