"""Lines of text to a table: commas, semicolons, tabs, bars or spaces."""

import csv
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from functools import cache, cached_property
from itertools import chain, islice, repeat

from service.files.cells import MISSING, Kind, is_data, kind_of
from service.files.formats.layout import HEAD, Layout, filled_width, find_layout
from service.files.formats.text import Lines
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
#: What `str.strip` removes in ASCII, beside a space and a line end.
_ODD_SPACES = "\t\r\v\f\x1c\x1d\x1e\x1f"
_LONGEST_QUOTE = 50  # lines
_MOST_COMMENTS = 5000  # lines above the table


def delimited_table(head: Lines, lines: Callable[[], Lines], options: ReadOptions) -> Table | None:
    """The table in `lines()`, laid out as `head`, their beginning, shows."""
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
        lambda: _rows(lines(), best), best, lambda: _with_blocks(lines(), best)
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


def _with_blocks(lines: Lines, delimiter: str) -> Iterator[Row | Block]:
    """The same as `_rows`, with each run of plain lines as a block."""
    unread = iter(lines)
    while run := list(islice(unread, PART)):
        if block := _block(run, delimiter):
            yield block
        else:
            yield from _rows(run, delimiter, unread)


def _block(run: list[tuple[int, str]], delimiter: str) -> Block | None:
    numbers, lines = zip(*run, strict=True)
    text = "\n" + "\n".join(lines)
    is_in_cells = len(delimiter) == 1 and (delimiter.isalnum() or delimiter in "+-")
    if is_in_cells or _NOT_PLAIN.search(text) or numbers[-1] - numbers[0] != len(run) - 1:
        return None
    places = range(numbers[0], numbers[-1] + 1)
    if len(delimiter) == 1 and delimiter.isascii() and '"' not in text:
        marks = text.encode(errors="replace").translate(None, _all_but(delimiter))
        is_even = marks == f"\n{delimiter * lines[0].count(delimiter)}".encode() * len(lines)
        return _PlainBlock(places, lines, text, delimiter) if is_even else None
    rows = list(map(_split, lines, repeat(delimiter)))
    if len(set(map(len, rows))) > 1 or any(line.count('"') % 2 for line in lines):
        return None
    return Block(places, list(zip(*rows, strict=True)))


@cache
def _all_but(delimiter: str) -> bytes:
    """Every byte but this one and a line end."""
    return bytes(set(range(256)) - {*f"\n{delimiter}".encode()})


class _PlainBlock(Block):
    """Lines with no quotes. They are split only when asked, which a sample of rows need not."""

    def __init__(self, lines: range, texts: Sequence[str], text: str, delimiter: str) -> None:
        """`text` is the `texts`, each after a line end."""
        self.lines, self._texts, self._text, self._delimiter = lines, texts, text, delimiter

    @cached_property
    def columns(self) -> Sequence[Sequence[str]]:  # type: ignore[override]
        cells = self._text[1:].replace("\n", self._delimiter).split(self._delimiter)
        if _may_be_padded(self._text, self._delimiter):
            cells = list(map(str.strip, cells))
        width = len(cells) // len(self.lines)
        return [cells[index::width] for index in range(width)]

    def row(self, index: int) -> Row:
        return Row(self.lines[index], _split(self._texts[index], self._delimiter))

    def opens_with_any(self, cells: Set[str]) -> bool:
        return any(map(self._text.__contains__, cells)) and super().opens_with_any(cells)


def _may_be_padded(text: str, delimiter: str) -> bool:
    """False only if no cell of these lines, which start with no space, has anything to strip."""
    if not text.isascii() or any(map(text.__contains__, _ODD_SPACES.replace(delimiter, ""))):
        return True
    edges = (f" {delimiter}", f"{delimiter} ", " \n")
    return " " in text and (text[-1] == " " or any(map(text.__contains__, edges)))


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
