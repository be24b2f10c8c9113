"""Lines with no quotes and as many cells each, which are split only as far as they are used."""

from collections.abc import Sequence, Set
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from service.files.formats.text import Run
from service.files.tables import Block, Row

_LINE_END, _ZERO = b"\n0"
#: What `str.strip` removes in ASCII, beside a space and a line end.
_ODD_SPACES = "\t\r\v\f\x1c\x1d\x1e\x1f"
#: A column with a longer cell is not cut out as a rectangle of bytes.
_WIDEST = 64


class PlainBlock(Block):
    def __init__(self, run: Run, delimiter: str, data: bytes, ends: NDArray[np.intp]) -> None:
        """`data` is the run's UTF-8, and `ends` has the place after each cell, a row for a line."""
        self.lines, self._text, self._delimiter = run.numbers, run.text, delimiter
        self._data, self._codes, self._ends = data, np.frombuffer(data, np.uint8), ends

    @classmethod
    def of(cls, run: Run, delimiter: str) -> Self | None:
        """None unless each line has as many cells. The delimiter is one character of ASCII."""
        data = f"{run.text}\n".encode() + bytes(_WIDEST)
        codes = np.frombuffer(data, np.uint8, len(data) - _WIDEST)
        ends = np.flatnonzero((codes == _LINE_END) | (codes == ord(delimiter)))
        if len(ends) % len(run.numbers):
            return None
        table = ends.reshape(len(run.numbers), -1)
        is_even = (codes[table[:, -1]] == _LINE_END).all()
        return cls(run, delimiter, data, table) if is_even else None

    @property
    def width(self) -> int:
        return int(self._ends.shape[1])

    @cached_property
    def columns(self) -> Sequence[Sequence[str]]:  # type: ignore[override]
        cells = self._text.replace("\n", self._delimiter).split(self._delimiter)
        if self._may_be_padded:
            cells = list(map(str.strip, cells))
        return [cells[index :: self.width] for index in range(self.width)]

    def column_text(self, index: int) -> str:
        starts = self._starts(index)
        lengths = self._ends[:, index] - starts
        if self._may_be_padded or (longest := int(lengths.max())) >= _WIDEST:
            return super().column_text(index)
        cells = sliding_window_view(self._codes, longest + 1)[starts]
        cells[np.arange(len(starts)), lengths] = _LINE_END
        if lengths.min() < longest:
            cells = cells[np.arange(longest + 1) <= lengths[:, None]]
        return cells.tobytes()[:-1].decode()

    def row(self, index: int) -> Row:
        start = self._ends[index - 1, -1] + 1 if index else 0
        line = self._data[start : self._ends[index, -1]].decode()
        return Row(self.lines[index], [cell.strip() for cell in line.split(self._delimiter)])

    def opens_with_any(self, cells: Set[str]) -> bool:
        return any(map(self._text.__contains__, cells)) and super().opens_with_any(cells)

    def opens_with_digits(self) -> bool:
        return bool((self._codes[self._starts(0)] - _ZERO < 10).all())

    def _starts(self, index: int) -> NDArray[np.intp]:
        before = self._ends[:, index - 1]
        return (before if index else np.append(-1, before[:-1])) + 1

    @cached_property
    def _may_be_padded(self) -> bool:
        """False only if no cell has anything to strip. No line starts with a space."""
        text, delimiter = self._text, self._delimiter
        if not text.isascii() or any(map(text.__contains__, _ODD_SPACES.replace(delimiter, ""))):
            return True
        edges = (f" {delimiter}", f"{delimiter} ", " \n")
        return " " in text and (text[-1] == " " or any(map(text.__contains__, edges)))
