"""The latest readings in time order, packed so that thousands of streams can each keep theirs."""

import zlib
from array import array
from bisect import bisect_right
from copy import copy
from typing import Any, Self

import numpy as np

from smc_core.graph.program import Array
from smc_core.readings import START, Position, Row, datetimes
from smc_core.readings.row import CHANNELS, T
from smc_core.readings.timeline import DATE_TIME, NUMBER, Timeline

#: An entry is these doubles and then its row. A date-time needs two: seconds, and nanoseconds.
_WHOLE, _NANOSECONDS, _SEQ, _ROW = range(4)
#: Entries are compressed this many at a time, column by column.
BLOCK = 128
#: These columns mostly rise by equal steps. They are compressed as the differences of their bits,
#: which wrap around and so lose nothing.
_RISING = [_WHOLE, _SEQ, _ROW + T]


def _key(position: Position) -> tuple[float, float]:
    kind, time, _ = position
    return divmod(time, datetimes.SECOND) if kind == DATE_TIME else (time, 0)


class Recent:
    """Entries `start` to `end - 1` of a stream, numbered in time order. Ties are in order of seq.

    Each row's `(transitions, t, dt)` is kept true to the entry before it.
    """

    def __init__(self, timeline: Timeline, row_width: int, before: Position = START) -> None:
        self.start = self.end = 0
        #: The time of the reading before entry `start`.
        self.before = before
        self._timeline = timeline
        self._width = _ROW + row_width
        self._blocks: list[bytes] = []
        self._block_bytes = 0
        #: The entries after the blocks, uncompressed.
        self._open = array("d")

    @property
    def nbytes(self) -> int:
        return self._block_bytes + 8 * len(self._open)

    def copy(self) -> Self:
        twin = copy(self)
        twin._blocks, twin._open = self._blocks.copy(), self._open[:]
        return twin

    def append(self, position: Position, seq: int, row: Row) -> None:
        self._open.fromlist([*_key(position), seq, *row])
        self.end += 1

    def insert(self, index: int, position: Position, seq: int, row: Row) -> None:
        at = self._offset(index)
        self._open[at:at] = array("d", (*_key(position), seq, *row))
        self.end += 1
        self._cross(index + 1, position.kind)

    def remove(self, index: int, kind: str | None) -> None:
        at = self._offset(index)
        del self._open[at : at + self._width]
        self.end -= 1
        self._cross(index, kind)

    def place(self, position: Position) -> int:
        """The index that a reading at this time would get."""
        key = _key(position)
        while self._blocks and (not self._open or self._key_at(self._opened) > key):
            self._open_block()
        return self._opened + bisect_right(range(self._opened, self.end), key, key=self._key_at)

    def index_of(self, seq: int) -> int | None:
        indices = range(self.end - 1, self.start - 1, -1)
        return next((index for index in indices if self.seq(index) == seq), None)

    def seq(self, index: int) -> int:
        at = self._offset(index)
        return int(self._open[at + _SEQ])

    def position(self, index: int, kind: str | None) -> Position:
        """An entry's time, spelled in UTC. `start - 1` gives `before`."""
        if index < self.start:
            return self.before
        whole, nanoseconds = self._key_at(index)
        if kind == DATE_TIME:
            time = int(whole) * datetimes.SECOND + int(nanoseconds)
            return Position(DATE_TIME, time, datetimes.spell(time))
        number = int(whole) if whole.is_integer() else whole
        return Position(NUMBER, number, number)

    def rows(self, index: int) -> Array:
        """The rows from `index` on, of shape (end - index, row width)."""
        return self._entries(index)[:, _ROW:]

    def shared_with(self, rows: Array) -> int:
        """How many of the last `rows` have the times and values of the last entries."""
        count = min(self.end - self.start, len(rows))
        fields = [T, *range(CHANNELS, rows.shape[1])]
        own, other = self.rows(self.end - count)[:, fields], rows[len(rows) - count :, fields]
        same = ((own == other) | (np.isnan(own) & np.isnan(other))).all(axis=1)
        return int(np.cumprod(same[::-1]).sum())

    def compress(self) -> None:
        size = BLOCK * self._width
        while len(self._open) >= size:
            columns = np.frombuffer(self._open[:size], np.uint64).reshape(BLOCK, -1).T.copy()
            columns[_RISING, 1:] = np.diff(columns[_RISING])
            block = zlib.compress(columns.tobytes(), 1)
            self._blocks, self._open = [*self._blocks, block], self._open[size:]
            self._block_bytes += len(block)

    def forget(self, index: int, kind: str | None) -> None:
        """Drop the entries before `index`."""
        if index > self.start:
            before, at = self.position(index - 1, kind), self._offset(index)
            self._blocks, self._block_bytes, self._open = [], 0, self._open[at:]
            self.start, self.before = index, before

    def save(self) -> tuple[dict[str, Any], Array]:
        return {"start": self.start, "before": self.before}, self.copy()._entries(self.start)

    def load(self, header: dict[str, Any], entries: Array) -> None:
        self.start, self.before = header["start"], Position(*header["before"])
        self.end = self.start + len(entries)
        self._open = array("d", entries.astype(np.float64).tobytes())
        self.compress()

    @property
    def _opened(self) -> int:
        return self.start + BLOCK * len(self._blocks)

    def _open_block(self) -> None:
        *self._blocks, block = self._blocks
        columns = np.frombuffer(zlib.decompress(block), np.uint64).reshape(-1, BLOCK).copy()
        columns[_RISING] = np.cumsum(columns[_RISING], axis=1)
        self._open = array("d", columns.T.tobytes()) + self._open
        self._block_bytes -= len(block)

    def _offset(self, index: int) -> int:
        """Where an entry is in `_open`. This may replace `_open`, so call it first."""
        while index < self._opened:
            self._open_block()
        return (index - self._opened) * self._width

    def _entries(self, index: int) -> Array:
        at = self._offset(index)
        return np.frombuffer(self._open[at:], np.float64).reshape(-1, self._width)

    def _key_at(self, index: int) -> tuple[float, float]:
        at = self._offset(index)
        return self._open[at + _WHOLE], self._open[at + _NANOSECONDS]

    def _cross(self, index: int, kind: str | None) -> None:
        """Work out again the transitions that lead to an entry, if there is one at `index`."""
        if index < self.end:
            times = self.position(index - 1, kind), self.position(index, kind)
            at = self._offset(index) + _ROW
            self._open[at : at + CHANNELS] = array("d", self._timeline.cross(*times))
