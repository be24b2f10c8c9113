"""The rows that a replay runs over."""

import copy
import struct
from typing import Self

import numpy as np

from smc_core.graph.program import Array
from smc_core.readings.row import Row


class KeptRows:
    """The rows of a stream's steps from number `first` on. Its room doubles, up to `most`.

    A row is written before its step is taken. How many count is then told by the number of steps,
    so an interrupted step cannot leave the two at odds.
    """

    def __init__(self, rows: Array, fields: int, most: int, first: int = 0) -> None:
        """`rows` may be wider than a row's `fields`, to leave room for a note on each."""
        self.fields, self.first, self.most, self._row_bytes = fields, first, most, 8 * rows.shape[1]
        self._pack = struct.Struct(f"{fields}d").pack_into
        self._fill(rows, 0)

    def _fill(self, rows: Array, room: int) -> None:
        room = min(max(room, 1 << max(len(rows), 8).bit_length()), self.most)
        table = np.zeros((room, rows.shape[1]))
        table[: len(rows)] = rows
        self._table, self._bytes, self.room = table, table.data.cast("B"), room

    @property
    def nbytes(self) -> int:
        return self._table.nbytes

    def write(self, step: int, row: Row) -> None:
        """Keep `row` for the step that has `step` before it."""
        index = step - self.first
        if index == self.room:
            self._fill(self._table, 0)
        self._pack(self._bytes, index * self._row_bytes, *row)

    def write_all(self, step: int, rows: Array) -> None:
        """Keep `rows` for the steps from the one that has `step` before it."""
        while step - self.first + len(rows) > self.room:
            self._fill(self._table, 0)
        self.between(step, step + len(rows))[:, : self.fields] = rows

    def between(self, start: int, stop: int) -> Array:
        """A view of the rows from step `start` up to step `stop`."""
        return self._table[start - self.first : stop - self.first]

    def copy(self, start: int, stop: int) -> Self:
        """The rows between two steps, with as much room as here."""
        twin = copy.copy(self)
        twin.first = start
        twin._fill(self.between(start, stop), self.room)
        return twin
