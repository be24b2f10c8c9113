"""Lines of text to a table: commas, semicolons, tabs, bars or spaces."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

from service.files.cells import MISSING, Kind, is_data, kind_of
from service.files.options import FileError, ReadOptions
from service.files.tables import HEAD, Layout, Row, Table, filled_width, find_layout

Lines = Iterable[tuple[int, str]]

# Ways to split at spaces: at each run, except inside a date-time, or only at wide runs.
_SPACED = {
    "space": re.compile(r'"[^"]*"|\S+'),
    "space outside times": re.compile(
        r'"[^"]*"|\d+[-/.]\w+[-/.]\d+ +\d+:\S+(?: [AP]M\b)?|\d+:\S+ [AP]M\b|\S+'
    ),
    "aligned": re.compile(r"\S+(?: \S+)*"),
}
SPACED = frozenset(_SPACED)
_DELIMITERS = ("\t", ";", ",", "|", *_SPACED, "none")
_COMMENT = re.compile(r"\s*(?:#+|//|%|```|;(?= [^;]*$))\s*")
_RULE = re.compile(r"[-=+|:\s]*[-=]{4}[-=+|:\s]*|\|[-:| ]+\|")
_LONGEST_QUOTE = 50  # lines


def delimited_table(head: Lines, lines: Callable[[], Lines], options: ReadOptions) -> Table | None:
    """The table in `lines()`, laid out as `head`, their beginning, shows."""
    first = list(islice((line for line in head if line[1].strip()), HEAD + (options.header or 0)))
    choices: Iterable[str] = _DELIMITERS
    if options.delimiter:
        choices = [
            {"tab": "\t", "\\t": "\t", " ": "space"}.get(options.delimiter, options.delimiter)
        ]
        if choices[0] not in _DELIMITERS and (len(choices[0]) > 1 or choices[0] in '"\r\n'):
            raise FileError("--delimiter is one character, tab, space or none", "delimiter")
    elif first and (stated := re.fullmatch(r'"?sep=([^"])"?[,;\t]*', first[0][1], re.I)):
        choices, first = [stated[1]], first[1:]
    layouts = {
        delimiter: layout
        for delimiter in choices
        if (layout := find_layout(list(_rows(first, delimiter)), options.header))
    }
    if not layouts:
        return None
    best = max(layouts, key=lambda delimiter: _merit(layouts[delimiter], delimiter, options))
    return layouts[best].table(lambda: _rows(lines(), best), best)


def _merit(layout: Layout, delimiter: str, options: ReadOptions) -> float:
    """How much of the body this delimiter turns into data, and whether a header agrees."""
    if layout.width == 1 and delimiter != "none":
        return -1
    cells = [cell for row in layout.body for cell in row.cells]
    understood = sum(len(cell) for cell in cells if kind_of(cell) is not Kind.TEXT)
    regular = sum(len(row.cells) == layout.width for row in layout.body) / len(layout.body)
    merit = understood / max(1, sum(map(len, cells))) + regular / 4
    if layout.header:
        names = layout.header.cells
        filled = max(filled_width(row.cells) for row in layout.body)
        fits = len(names) == layout.width or filled_width(names) == filled
        merit += 0.5 if fits and not any(map(is_data, names)) else 0
    if delimiter == "none":
        # One column must not win by calling the rows that have several a title.
        merit -= 0.1 * sum(bool(re.search(r"[,;\t]", row.cells[0])) for row in layout.above)
    return merit - (0.1 if delimiter == options.decimal else 0)


def _rows(lines: Lines, delimiter: str) -> Iterator[Row]:
    source = iter(lines)
    for number, line in source:
        comment = False
        if not line[:1].isdigit():
            if _RULE.fullmatch(line):
                continue
            if mark := _COMMENT.match(line):
                first = (_split(line, delimiter) or [""])[0]
                is_cell = first.lower() in MISSING or (first == "#" and delimiter not in SPACED)
                if comment := not is_cell or line.strip() == "#":
                    line = line[mark.end() :]
        fault = ""
        if '"' in line and len(delimiter) == 1 and not comment:
            more = 0
            while _ends_in_quote(line, delimiter):
                if (more := more + 1) > _LONGEST_QUOTE or (following := next(source, None)) is None:
                    fault = "a quotation mark is never closed"
                    break
                line += "\n" + following[1]
        cells = _split(line, delimiter)
        if any(cells) or line == '""':  # how a single column writes an empty cell
            yield Row(number, cells, comment, fault)


def _csv(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell of over 128 kB
        return [line]


def _ends_in_quote(line: str, delimiter: str) -> bool:
    return line.count('"') % 2 == 1 and _csv(line + "\n", delimiter)[-1].endswith("\n")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter in SPACED:
        return [cell.strip('"') for cell in _SPACED[delimiter].findall(line)]
    if delimiter == "none":
        return [re.sub(r'^"([^"]*)"$', r"\1", line.strip().rstrip(",;"))]
    cells = _csv(line, delimiter) if '"' in line else line.split(delimiter)
    return [cell.strip() for cell in cells]
