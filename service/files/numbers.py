"""A column of numbers: its decimal mark, its unit and its markers for missing values."""

import math
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from statistics import median

import numpy as np
import orjson
from numpy.typing import NDArray

from service.files.cells import FLAGS, MISSING, Exact, number_with, split_affixes, split_unit
from service.files.options import FileError, quoted
from service.files.parts import Cells, text_of
from service.files.units import MULTIPLES, UNITS, base_of, scaled

_PLAIN = re.compile(r"-?\d{1,30}(\.\d+)?", re.A)
_BARE = re.compile(r"[-+.,\d]++(?:[eE][+-]?\d+)?", re.A)
#: Numbers that say nothing of the decimal mark.
UNTELLING = re.compile(r"-?(?:\d++|[1-9]\d{0,2}[.,]\d{3})", re.A)
#: Lines of numbers that need no thought, by the decimal mark; with none, 1.500 is 1.5.
_PLAIN_LINES = {
    mark: re.compile(rf"(?>(?:[-+]?{number}|nan)\n)*+", re.A)
    for mark, number in {
        ".": r"\d{1,30}+(?:\.\d++)?(?:e[-+]?\d\d?)?",
        ",": r"\d{1,30}+(?:,\d++)?(?:e[-+]?\d\d?)?",
        None: r"(?:\d{1,30}+|[1-9]\d{0,2}\.\d{3})",
    }.items()
}
_TO_JSON = bytes.maketrans(b",\n", b".,")
_HEMISPHERES = ("S", "°S", "°W")
_SENTINELS = frozenset({-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0})


def find_decimal(cells: Iterable[str]) -> str | None:
    """The decimal mark that most of the first unambiguous cells use.

    1,5 is unambiguous, but 1,500 is not.
    """
    votes = {".": 0, ",": 0}
    for cell in cells:
        if ("." in cell or "," in cell) and not isinstance(cell, Exact):
            text = split_affixes(cell)[1]
            marks = [mark for mark in votes if number_with(text, mark) is not None]
            if len(marks) == 1:
                votes[marks[0]] += 1
                if votes[marks[0]] == 20:
                    break
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


class Numbers:
    """Reads the cells of one column.

    With no `decimal`, the first unambiguous cell sets it. Until then 1,500 is refused, and so is
    1.500 if the file is `continental`, which semicolons suggest.
    """

    def __init__(self, decimal: str | None, missing: Sequence[str], continental: bool) -> None:
        self._decimal = decimal
        self._continental = continental
        self._unit: str | None = None
        self._usual = ("", "")  # the label and the unit that most cells have
        self._multiples = False
        self._markers = MISSING | {marker.strip().lower() for marker in missing}
        self._codes = {number_with(marker, ".") for marker in missing}
        #: Lines that JSON would misread: a marker that looks like a number, and a zero with a sign.
        self._not_for_json = [
            f"\n{text}\n".encode(errors="replace")
            for text in (*self._markers, "-0")
            if any(map(str.isdigit, text))
        ]

    def find_sentinels(self, cells: Cells) -> list[float]:
        """Treat -999 and its like as missing, unless real readings come anywhere near."""

        def negative(cells: Iterable[str]) -> Iterator[float]:
            return (number_with(c, self._decimal or ".") or 0.0 for c in cells if c[:1] == "-")

        suspects = cells.having("99", first="-")
        found = sorted(_SENTINELS.intersection(negative(suspects)) - self._codes)
        if found:
            lowest = min((n for n in negative(cells) if n not in _SENTINELS), default=0.0)
            found = [n for n in found if lowest > n / 2]
        self._codes.update(found)
        return found

    def find_unit(self, cells: Cells) -> str | None:
        """Learn the cells' label and unit. Gives the unit that they are converted to, if any.

        Cells in W and kW are read in the unit with no prefix, or else in the smallest.
        """
        sizes: dict[tuple[str, str], array[float]] = {}
        if all(cell.lower() in self._markers for cell in cells.unlike(_BARE)):
            return None
        for cell in cells:
            label, text, unit = split_affixes(cell)
            if (number := number_with(text, self._decimal or ".")) is not None:
                sizes.setdefault((label, unit), array("d")).append(abs(number))
        usual = max(sizes, key=lambda affixes: len(sizes[affixes]), default=("", ""))
        self._usual = usual if len(sizes.get(usual, ())) > 1 or len(sizes) == 1 else ("", "")
        units = [unit for _, unit in sizes if unit]
        if ("", "") in sizes and units and all(unit in MULTIPLES for unit in units):
            # 1.02 K is a thousand among cells of 990, and kelvin among cells of 1.01.
            unit = min(units, key=MULTIPLES.__getitem__)
            large = median(sizes.get(("", unit), [0])) * math.sqrt(MULTIPLES[unit])
            self._multiples = 0 < large < max(sizes["", ""]) < MULTIPLES[unit] or len(units) > 1
            return "plain numbers" if self._multiples else None
        known = [unit for unit in units if unit in UNITS]
        alike = [unit for unit in known if base_of(unit)[0] == base_of(known[0])[0]]
        if len({base_of(unit)[1] for unit in alike}) < 2:
            return None
        self._unit = min(alike, key=lambda unit: (base_of(unit)[1] != 1, base_of(unit)[1]))
        return self._unit

    def read(self, cell: str) -> float | None:
        if isinstance(cell, Exact) or (self._decimal == "." and _PLAIN.fullmatch(cell)):
            number = float(cell)
        elif cell.lower() in self._markers:
            return None
        elif cell.lower() in FLAGS:
            return FLAGS[cell.lower()]
        elif self._is_marked_missing(cell):
            return None
        else:
            number = self._spelled(cell)
        return None if number in self._codes else number

    def read_all(self, cells: Sequence[str]) -> NDArray[np.float64] | None:
        """`read` for each, with NaN for None, if all are plain numbers or markers."""
        numbers = self._read_as_json(cells)
        if numbers is None and (numbers := self._read_with_markers(cells)) is None:
            return None
        for code in self._codes - {None}:
            numbers[numbers == code] = np.nan
        return numbers

    def _read_as_json(self, cells: Sequence[str]) -> NDArray[np.float64] | None:
        """Most columns hold only numbers that JSON could, and its parser is the quickest."""
        data = text_of(cells).encode(errors="replace") + b"\n"
        is_plain = not data.translate(None, b"0123456789-\n" + (self._decimal or "").encode())
        if not is_plain or any(map((b"\n" + data).__contains__, self._not_for_json)):
            return None
        try:
            numbers = orjson.loads(b"[%b]" % data[:-1].translate(_TO_JSON))
        except orjson.JSONDecodeError:
            return None
        return np.fromiter(numbers, float, len(cells)) if len(numbers) == len(cells) else None

    def _read_with_markers(self, cells: Sequence[str]) -> NDArray[np.float64] | None:
        text = text_of(cells).lower()
        if not self._markers.isdisjoint(lower := text.split("\n")):
            text = "\n".join(lower := ["nan" if cell in self._markers else cell for cell in lower])
        if len(lower) != len(cells) or not _PLAIN_LINES[self._decimal].fullmatch(text + "\n"):
            return None
        if self._decimal is None and self._continental and "." in text:
            return None
        pointed = text.replace(",", ".").split("\n") if "," in text else lower
        return np.fromiter(map(float, pointed), float, len(cells))

    def size_of(self, cell: str) -> float | None:
        """The number in a cell, whatever its label or unit; None if it has none."""
        _, text, unit = split_affixes(cell)
        number = number_with(text, "." if isinstance(cell, Exact) else self._decimal or ".")
        return None if number in self._codes or number is None else number * float(base_of(unit)[1])

    def _is_marked_missing(self, cell: str) -> bool:
        """True for `temp: nan` and `--- °C`."""
        bare = cell.removeprefix(self._usual[0]).removesuffix(self._usual[1]).strip()
        return bare != cell and bare.lower() in self._markers

    def _spelled(self, cell: str) -> float:
        label, text, unit = split_affixes(cell)
        found = {
            mark: number
            for mark in self._decimal or ".,"
            if (number := number_with(text, mark)) is not None
        }
        is_multiple = self._multiples and unit in MULTIPLES
        is_known = not unit or is_multiple or split_unit(cell)[1] or unit == self._usual[1]
        if not (found and is_known and label in ("", self._usual[0])):
            if not found and (other := find_decimal([cell])):
                raise ValueError(f"has the decimal mark '{other}', not '{self._decimal}'")
            if found and label and self._usual[0]:
                raise ValueError(f"is not labelled {quoted(self._usual[0])}, as most rows are")
            hint = "; if it marks a missing value, add --missing" * (not found)
            raise ValueError(f"is not a finite number{hint}")
        if unit in _HEMISPHERES:
            raise ValueError("has a hemisphere; write south and west with a minus sign")
        factor = Decimal(MULTIPLES[unit]) if is_multiple else self._factor(unit)
        if len(found) == 1:
            (self._decimal,) = found
        elif found["."] != found[","] and ("," in text or self._continental):
            raise FileError(
                f"{quoted(cell)} is {found['.']:g} with --decimal . and {found[',']:g} with "
                "--decimal , and nothing in the file says which",
                "decimal",
                (".", ","),
            )
        number = next(iter(found.values()))
        if factor != 1 and not math.isfinite(number := scaled(number, factor)):
            raise ValueError("is not a finite number")
        return number

    def _factor(self, unit: str) -> Decimal:
        """How many of the column's unit one of `unit` is."""
        if not unit:
            return Decimal(1)
        self._unit = self._unit or unit
        (base, size), (wanted, wanted_size) = base_of(unit), base_of(self._unit)
        if base != wanted:
            raise ValueError(f"is not in {self._unit}, as the rows above are")
        return size / wanted_size
