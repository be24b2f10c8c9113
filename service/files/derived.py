"""Columns that a file implies: times from a start and an interval, and packed cells' parts."""

import re
from collections.abc import Sequence
from datetime import timedelta
from decimal import Decimal

from service.files.cells import Kind, cell_of, number_with, split_affixes
from service.files.columns import Columns
from service.files.names import stem_of
from service.files.options import FileError, quoted
from service.files.tables import Facts, Row, Table
from service.files.units import base_of
from service.timestamps import split_stamp

_SAMPLING = r"(?:x|t|time|horizontal|sample|sampling|log|logging|scan|recording)?"
_INTERVAL = re.compile(rf"{_SAMPLING}(?:increment|incr?|interval|period)|delta[xt]|dt|timestep")
_RATE = re.compile(r"(?:sample|sampling|scan)(?:rate|frequency)(?:hz)?|fs|abtastrate")
_START = re.compile(r"start(?:time|date|ed)?|[xt](?:0|zero|origin|start)")
_SECONDS = {"h": 3600, "seconds": 1, "second": 1, "minutes": 60, "minute": 60}
_PACKED = re.compile(r"[+-]?\d+,[0-9A-Z](?:,[+-]?\w+)*")


def with_sampling_times(table: Table, columns: Columns) -> tuple[Table, int] | None:
    """The table with a column of times, and its index, if the metadata give the interval.

    The time is start + n * interval, where n is the row's own number if the file has such a column.
    """
    interval = _seconds(table.facts, _INTERVAL, "s")
    if not interval and (rate := _seconds(table.facts, _RATE, "Hz")):
        interval = 1 / rate
    if not interval or interval < 0:
        return None
    step = interval
    numeric = columns.of_kind(Kind.NUMBER)
    counters = [index for index in numeric if columns.is_counter(index)]
    for index in set(numeric) - set(counters):
        first = [number_with(cell, ".") or 0.0 for cell in columns.cells[index][:5]]
        errors = [abs(n - first[0] - at * float(step)) for at, n in enumerate(first)]
        if len(first) > 2 and len(numeric) > 1 and max(errors) < float(step) / 100:
            return table, index
    start = _seconds(table.facts, _START, "s") or Decimal(0)
    stamps = (split_stamp(text) for name, text in table.facts if _START.fullmatch(stem_of(name)))
    stamp = next((each for each in stamps if each and len(each.orders) == 1), None)
    first_count = int(number_with(columns.cells[counters[0]][0], ".") == 1) if counters else 0

    def time(number: int, row: Row) -> str:
        if counters:
            cell = "".join(row.cells[counters[0] :][:1])
            if not re.fullmatch(r"\d{1,15}", cell, re.A):
                return cell
            number = int(cell) - first_count
        try:
            if stamp:
                return (stamp.read("") + timedelta(seconds=float(number * step))).isoformat()
        except (ValueError, OverflowError):
            return "?"
        return cell_of(float(start + number * step))

    return table.with_column("start + n * interval", time), len(table.names)


def _seconds(facts: Facts, names: re.Pattern[str], base: str) -> Decimal | None:
    """The first such fact, in `base`. Its unit follows its number or its name."""
    for name, text in facts:
        if not names.fullmatch(stem_of(name)):
            continue
        if base == "s" and (clock := re.fullmatch(r"(\d\d?):(\d\d):(\d\d)", text)):
            return Decimal(int(clock[1]) * 3600 + int(clock[2]) * 60 + int(clock[3]))
        _, digits, unit = split_affixes(text)
        unit = unit or "".join(re.findall(r"[(\[](.*)[)\]]", name)[:1]) or base
        unit = re.sub(r"Sa?/s$", "Hz", unit.replace("\u00b5", "u"))
        found, size = ("s", Decimal(_SECONDS[unit])) if unit in _SECONDS else base_of(unit)
        number = number_with(digits, ".") or number_with(digits, ",")
        if number is not None and found == base:
            return Decimal(repr(number)) * size
    return None


def with_packed_parts(table: Table, names: Sequence[str]) -> Table:
    """The table with a column for each `TMP.1` among `names`: the first part of `+0184,1`."""
    known = Columns(table, ())
    for name in names:
        whole, _, part = name.rpartition(".")
        if re.fullmatch(r"[1-9]", part) and not known.named(name) and known.named(whole):

            def cell(
                _: int, row: Row, index: int = known.find(whole, "value"), at: int = int(part)
            ) -> str:
                text = "".join("".join(row.cells[index:][:1]).split(",")[at - 1 : at])
                return "" if re.fullmatch(r"[+-]?9{3,}", text) else text

            table = table.with_column(name, cell)
    return table


def refuse_packed(table: Table, columns: Columns, index: int) -> None:
    """Refuse a column of cells such as `+0184,1`, which a decimal comma would make 184.1."""

    def is_packed(index: int) -> bool:
        cells = columns.filled(index)
        return len(set(map(len, cells))) == 1 and all(map(_PACKED.fullmatch, cells))

    def is_plainly_packed(index: int) -> bool:
        cells = columns.filled(index)
        return is_packed(index) and any(re.match(r"[+-]?0\d|.*,.*,", cell) for cell in cells)

    if not is_packed(index):
        return
    has_points = any(re.fullmatch(r"[+-]?\d+\.\d+", cell) for cell in columns.numeric_cells())
    is_signed = has_points and all(cell[0] in "+-" for cell in columns.filled(index))
    is_plain = any(map(is_plainly_packed, range(len(columns.names))))
    if (is_plain and (has_points or table.delimiter == ",")) or (
        is_signed and table.delimiter == ","
    ):
        cell, label = columns.filled(index)[0], columns.label(index)
        raise FileError(
            f"{quoted(cell)} in column {quoted(label)} is a value and a flag packed in one cell, "
            f"not a number with a decimal comma; --value {quoted(label + '.1')} reads the value "
            "alone, in the file's own scale",
            "value",
            (f"{label}.1",),
        )
