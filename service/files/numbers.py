"""A column of numbers: its decimal mark, its unit and its markers for missing values."""

import re
from collections.abc import Iterable, Sequence

from service.files.cells import FLAGS, MISSING, Exact, number_with, split_unit
from service.files.options import FileError, quoted

_PLAIN = re.compile(r"-?\d{1,30}(\.\d+)?", re.A)
_SENTINELS = frozenset({-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0})


def find_decimal(cells: Iterable[str]) -> str | None:
    """The decimal mark that most of the first unambiguous cells use.

    1,5 is unambiguous, but 1,500 is not.
    """
    votes = {".": 0, ",": 0}
    for cell in cells:
        if ("." in cell or "," in cell) and not isinstance(cell, Exact):
            text, _ = split_unit(cell)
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
        self._markers = MISSING | {marker.strip().lower() for marker in missing}
        self._codes = {number_with(marker, ".") for marker in missing}

    def find_sentinels(self, cells: Iterable[str]) -> list[float]:
        """Treat -999 and its like as missing, unless real readings come anywhere near."""
        negative = (cell for cell in cells if cell[:1] == "-")
        numbers = {number_with(cell, self._decimal or ".") or 0.0 for cell in negative}
        lowest = min(numbers - _SENTINELS, default=0.0)
        found = sorted(n for n in (numbers & _SENTINELS) - self._codes if lowest > n / 2)
        self._codes.update(found)
        return found

    def read(self, cell: str) -> float | None:
        if isinstance(cell, Exact) or (self._decimal == "." and _PLAIN.fullmatch(cell)):
            number = float(cell)
        elif cell.lower() in self._markers:
            return None
        elif cell.lower() in FLAGS:
            return FLAGS[cell.lower()]
        else:
            number = self._spelled(cell)
        return None if number in self._codes else number

    def _spelled(self, cell: str) -> float:
        text, unit = split_unit(cell)
        found = {
            mark: number
            for mark in self._decimal or ".,"
            if (number := number_with(text, mark)) is not None
        }
        if not found:
            if other := find_decimal([cell]):
                raise ValueError(f"has the decimal mark '{other}', not '{self._decimal}'")
            raise ValueError("is not a finite number; if it marks a missing value, add --missing")
        if unit and unit != (self._unit or unit):
            raise ValueError(f"is not in {self._unit}, as the rows above are")
        self._unit = self._unit or unit
        if len(found) == 1:
            (self._decimal,) = found
        elif found["."] != found[","] and ("," in text or self._continental):
            raise FileError(
                f"{quoted(cell)} is {found['.']:g} with --decimal . and {found[',']:g} with "
                "--decimal , and nothing in the file says which",
                "decimal",
                (".", ","),
            )
        return next(iter(found.values()))
