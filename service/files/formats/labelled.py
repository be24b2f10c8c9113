"""Lines that label their numbers, as sketches print them: `Temperature = 18.4 *C`, `t:1,hum:50`.

Lines of one quantity each make the columns `label` and `value`. Otherwise each label is a column.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from service.files.cells import MISSING, Kind, holds_number, is_data, kind_of
from service.files.formats.delimited import first_lines, is_comment
from service.files.formats.text import Lines
from service.files.names import names_time
from service.files.options import too_large
from service.files.tables import Record, Table, table_of
from service.files.units import UNITS

_CLOCK = r"\d+:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AP]M\b)?(?:Z|[+-]\d\d:?\d\d| UTC)?"
_STAMP = rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}(?:[T_ ,]+{_CLOCK})?|{_CLOCK}"
_OPENING = re.compile(
    rf"\s*\[?\s*(?:(?P<stamp>{_STAMP})|(?P<count>\d+(?:\.\d+)?)(?: ?m?s\b)?(?=[\]\s,;:]))"
    r"(?:\s*(?:\]|->|[-,;:|]))*"
)
_LEVEL = re.compile(r"\s*\[?(?:INFO|DEBUG)\b[\]\s:-]*")
_LABEL = re.compile(r"[\s,;|>&]*+(?P<label>[^\W\d][^:=,;|\t]{0,60}?)\s*[:=][ \t]*")
# A comma before a digit is a decimal mark, since a label cannot start with one.
_NUMBER = r"[+\u2212-]?(?:\d+(?:[.,]\d+)*|\.\d+)(?:[eE][+-]?\d+)?"
_VALUE = re.compile(
    rf'(?P<stamp>{_STAMP})(?![\d.])|(?P<number>{_NUMBER})|"(?P<quoted>[^"]*)"|(?P<word>[^\s,;|:=]*+)'
)
_UNIT = re.compile(r"(?P<space> ?)(?P<unit>(?:° ?)?[^\s,;|:=&]++)(?!\s*[:=])")
_REST = re.compile(r"[^:=]*(?:[,;|\t]|  )| ?[+-]?[\d.]+ ?[^\s:=]+(?= )")
_END = re.compile(r"\s*(?:$|[,;|&\t]|  )")
_NUMBERS = re.compile(r"[\s,;|]*[+-]?\d[-+\d.,;|\s]*")
_FULL_WIDTH = str.maketrans("\uff1a\uff1d\uff0c\uff1b", ":=,;")
_LONGEST = 2000  # characters


class _Line(NamedTuple):
    time: str
    source: str  # a label with no value of its own, such as the first of `DHT22: temp: 18.4`
    cells: dict[str, str]
    quantities: list[str]  # the labels that are not the time's


def labelled_table(
    head: Callable[[], Lines], lines: Callable[[], Lines], most: int
) -> Table | None:
    """The table in `lines()`, of `most` cells. None if `head()` is not of this kind."""
    first = [line for _, line in first_lines(head()) if not is_comment(line)]
    if not _is_labelled(first):
        return None
    parsed = {number: _parse(line) for number, line in head()}
    known = list(filter(None, parsed.values()))
    numbers = Counter(
        label for line in known for label, cell in line.cells.items() if holds_number(cell)
    )
    commonest = max(numbers.values(), default=0)
    # What is said once among many readings is a banner: `Baud rate: 9600`.
    banner = {label for label, count in numbers.items() if count == 1 and commonest > 2}
    wanted = numbers.keys() - banner
    # A line that is nothing but a time dates the lines after it, if it comes again and again.
    is_carried = sum(not line.cells for line in known) > 1
    known = [line for line in known if not wanted.isdisjoint(line.cells)]
    names = ["time"] * (is_carried or any(line.time for line in known))
    is_long = all(len(line.quantities) == 1 for line in known)
    if is_long:
        names += [
            *dict.fromkeys(k for line in known for k in line.cells if k not in line.quantities)
        ]
        names += ["label", "value"]
    else:
        names += ["label"] * any(line.source for line in known)
        names += dict.fromkeys(label for line in known for label in line.cells)

    def records() -> Iterator[tuple[int, Record]]:
        started, time = False, ""
        for number, text in lines():
            line = parsed[number] if number in parsed else _parse(text)
            if not (line and line.quantities):
                if line:
                    time = line.time if is_carried else ""
                elif started and _is_garbled(text):
                    yield number, "it has a number, but not as `label: number`"
                continue
            label = line.quantities[0]
            record = {"time": line.time or time, "label": line.source} | line.cells
            if is_long:
                record |= {"label": f"{line.source} {label}".strip(), "value": line.cells[label]}
            # A live pipe may bring new labels.
            is_new = is_long and label not in banner and holds_number(line.cells[label])
            if is_new or not wanted.isdisjoint(line.cells):
                started = True
                yield number, record

    names = list(dict.fromkeys(names))
    if len(names) * len(known) > most:
        raise too_large(most, "cells")
    keys = [names.index("label")] if "label" in names else []
    return replace(table_of(records, names), keys=keys, sparse=not is_long)


def _is_garbled(text: str) -> bool:
    """True for what is left of a reading, such as `8.4 *C`, but not for a message."""
    return not is_comment(text) and holds_number(text.strip())


def _is_labelled(first: list[str]) -> bool:
    """Whether labelled lines are the body of the file, and not metadata above or below a table."""
    parsed = [_parse(line) for line in first]
    found = [line for line in parsed if line and any(map(holds_number, line.cells.values()))]
    others = [line for line, found in zip(first, parsed, strict=True) if not found]
    rows = sum(map(_is_a_row, others))
    counts = Counter(label for line in found for label in line.cells)
    repeated = sum(any(counts[label] > 1 for label in line.cells) for line in found)
    if not found or (rows and repeated <= 2 * rows):
        return False
    # A number that opens each line is its time only if it counts up.
    counters = [float(line.time) for line in found if kind_of(line.time) is Kind.NUMBER]
    if sum(b <= a for a, b in pairwise(counters)) > len(counters) / 10 + _repeats(found):
        return False
    # Under a header, `temp=18.4` is a cell of a column like any other.
    last = max(index for index, line in enumerate(parsed) if line)
    return not any(
        not re.search(r"[:=]", line) and 0 < line.count(mark) == first[last].count(mark)
        for line in first[: parsed.index(found[0])][-1:]
        for mark in ",;\t"
    )


def _repeats(found: list[_Line]) -> int:
    return sum(a.time == b.time and a.cells.keys() != b.cells.keys() for a, b in pairwise(found))


def _is_a_row(line: str) -> bool:
    """True for a line of a table, but not for a message, even one that opens with its time."""
    if (opening := _OPENING.match(line)) and opening["stamp"]:
        line = line[opening.end() :]
    return bool(re.match(r"\W*\d", line)) or any(map(is_data, re.split(r"\s*[,;\t|]\s*", line)))


def _parse(text: str) -> _Line | None:
    text = text if text.isascii() else text.translate(_FULL_WIDTH)
    if len(text) > _LONGEST or not ("=" in text or ":" in text) or is_comment(text):
        return None
    if (text := text.strip())[0] == text[-1] == '"' and text.count('"') == 2:
        text = text[1:-1]
    opening = _OPENING.match(text)
    position = opening.end() if opening else 0
    if level := _LEVEL.match(text, position):
        position = level.end()
    source: list[str] = []
    cells: dict[str, str] = {}
    while labelled := _LABEL.match(text, position):
        label, value = labelled["label"], _VALUE.match(text, labelled.end())
        assert value is not None  # it matches the empty text
        position, cell = value.end(), value[value.lastgroup or 0]
        if value["word"] and cell.lower() not in MISSING and _is_a_label(text, labelled.end()):
            source.append(label)
            position = labelled.end()
            continue
        if value["number"] or cell.lower() in MISSING:
            position, unit = _unit(text, position)
            cell = f"{cell} {unit}".strip() if value["number"] else cell
        if rest := _REST.match(text, position):  # such as the same temperature in °F
            if re.match(r"\s*[,;|\t]?\s*[+-]?[\d.]+\s*[,;|\t]", text[position:]):
                return None
            position = rest.end()
        cells[label if label not in cells else f"{label} {len(cells) + 1}"] = cell
    # Further numbers with no label make it a row of a table.
    if not cells or _NUMBERS.fullmatch(text, position):
        return None
    time = (opening["stamp"] or opening["count"]) if opening else ""
    time = re.sub(r"(?<=\d), ?(?=\d+:)", " ", time) if "," in time else time
    quantities = [label for label in cells if not names_time(label)]
    if not quantities and list(cells) == ["t"]:
        quantities = ["t"]  # a temperature
    if not (quantities or time):
        time, cells = " ".join(cells.values()), {}
    return _Line(time, " ".join(source), cells, quantities)


def _is_a_label(text: str, position: int) -> bool:
    """True at `temp` in `DHT22: temp=18.4`, but not at `shed` in `room=shed temp=18.4`."""
    match = _LABEL.match(text, position)
    return match is not None and " " not in re.sub(r" ?[(\[].*", "", match["label"])


def _unit(text: str, position: int) -> tuple[int, str]:
    """The unit after a number. A word that is not known as one may begin the next label."""
    if match := _UNIT.match(text, position):
        unit = match["unit"]
        is_known = unicodedata.normalize("NFKC", unit) in UNITS or not unit[0].isalnum()
        is_last = not match["space"] or _END.match(text, match.end())
        if (is_known or is_last) and not re.match(r"[-+.(\d]", unit):
            return match.end(), unit
    return position, ""
