"""Lines of text to a table: commas, semicolons, tabs, bars or spaces."""

import csv
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice, repeat

from service.files.cells import MISSING, Kind, is_data, kind_of
from service.files.formats.layout import HEAD, Layout, filled_width, find_layout
from service.files.formats.plain_blocks import PlainBlock
from service.files.formats.text import Lines, Run, Runs, in_runs_of
from service.files.options import FileError, ReadOptions
from service.files.spool import PART
from service.files.tables import Block, Row, Table

# Ways to split at spaces: at each run, except inside a date-time, or only at wide runs.
_SPACED = {
    "space": re.compile(r'"[^"]*"|\S+'),
    "space outside times": re.compile(
        r'"[^"]*"|\d+[-/.]\w+[-/.]\d+ +\d+:\S+(?: (?i:[ap]m?)\b)?|\d+:\S+ (?i:[ap]m?)\b|\S+'
    ),
    "aligned": re.compile(r"\S+(?: \S+)*"),
}
SPACED = frozenset(_SPACED)
_DELIMITERS = ("\t", ";", ",", "|", *_SPACED, "none")
_COMMENT = re.compile(r"\s*(?:#+|//|%|```|;(?= [^;]*$))\s*")
_RULE = re.compile(r"[-=+|:\s]*[-=]{4}[-=+|:\s]*|\|[-:| ]+\|")
#: The start of a line that may be blank, a comment or a rule.
_NOT_PLAIN = re.compile(r'\n(?!"?[-+]?[^\W_])')
_LONGEST_QUOTE = 50  # lines
_MOST_COMMENTS = 5000  # lines above the table


def delimited_table(
    head: Lines, lines: Callable[[], Lines], options: ReadOptions, runs: Runs | None = None
) -> Table | None:
    """The table in `lines()`, laid out as `head`, their beginning, shows. `runs()` has them too."""
    first = first_lines(head, HEAD + (options.header or 0))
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
    return layouts[best].table(
        lambda: _rows(lines(), best), best, runs and (lambda: _with_blocks(runs(), best))
    )


def first_lines(lines: Lines, count: int = HEAD) -> list[tuple[int, str]]:
    """The lines that are not blank, up to `count` of them beside a long run of comments."""
    first = []
    for numbered in islice((line for line in lines if line[1].strip()), count + _MOST_COMMENTS):
        first.append(numbered)
        if not (count := count - (not is_comment(numbered[1]))):
            break
    return first


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def _merit(layout: Layout, delimiter: str, options: ReadOptions) -> tuple[bool, float]:
    """Whether a header plainly agrees with this delimiter, and how much it turns into data."""
    if layout.width == 1 and delimiter != "none":
        return False, -1
    cells = (cell for row in layout.body for cell in row.cells)
    merit = float(sum(len(cell) + 1 for cell in cells if kind_of(cell) is not Kind.TEXT))
    regular = sum(len(row.cells) == layout.width for row in layout.body) / len(layout.body)
    merit *= (1 + regular) * (0.9 if delimiter == options.decimal else 1)
    if (header := layout.header) is None or any(map(is_data, header.cells)):
        return False, merit
    filled = max(filled_width(row.cells) for row in layout.body)
    if len(header.cells) != layout.width and filled_width(header.cells) != filled:
        return False, merit
    below = [row for row in layout.above if row.line > header.line and not row.comment]
    is_plain = len(delimiter) == 1 and delimiter != options.decimal and regular >= 0.5
    return is_plain and all(len(row.cells) == len(header.cells) for row in below), 1.5 * merit


def _with_blocks(runs: Iterable[Run], delimiter: str) -> Iterator[Row | Block]:
    """The same as `_rows`, with each run of plain lines as a block."""
    unread, begun = in_runs_of(PART, runs), deque[tuple[int, str]]()

    def later() -> Iterator[tuple[int, str]]:
        """For a quoted cell that runs on. What it leaves of a run stays in `begun`."""
        for run in unread:
            begun.extend(run.lines())
            while begun:
                yield begun.popleft()

    for run in unread:
        if block := _block(run, delimiter):
            yield block
            continue
        begun.extend(run.lines())
        while lines := list(begun):
            begun.clear()
            yield from _rows(lines, delimiter, later())


def _block(run: Run, delimiter: str) -> Block | None:
    if len(delimiter) == 1 and (delimiter.isalnum() or delimiter in "+-"):
        return None
    if len(delimiter) == 1 and delimiter.isascii() and '"' not in run.text:
        block = PlainBlock.of(run, delimiter)
        return block if block and (block.opens_with_digits() or _are_rows(run)) else None
    if not _are_rows(run):
        return None
    lines = run.text.split("\n")
    rows = list(map(_split, lines, repeat(delimiter)))
    if len(set(map(len, rows))) > 1 or any(line.count('"') % 2 for line in lines):
        return None
    return Block(run.numbers, list(zip(*rows, strict=True)))


def _are_rows(run: Run) -> bool:
    return not _NOT_PLAIN.search(f"\n{run.text}")


def _rows(lines: Lines, delimiter: str, later: Lines = ()) -> Iterator[Row]:
    """The rows of `lines`. A quoted cell may run on into the `later` ones."""
    unread, put_back = iter(lines), deque[tuple[int, str]]()

    def source() -> Iterator[tuple[int, str]]:
        while numbered := put_back.popleft() if put_back else next(unread, None):
            yield numbered

    for number, line in source():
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
        if len(delimiter) == 1 and not comment and _ends_in_quote(line, delimiter):
            taken, joined = [], line
            for following in islice(chain(source(), later), _LONGEST_QUOTE):
                taken.append(following)
                if not _ends_in_quote(joined := f"{joined}\n{following[1]}", delimiter):
                    line = joined
                    break
            else:
                fault = "a quotation mark is never closed"
                put_back.extendleft(reversed(taken))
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
