"""The rows that a replay runs over."""

import copy
import hashlib
import struct
import weakref
from typing import Self

import numpy as np

from smc_core.graph.program import Array
from smc_core.readings.row import Row

#: The rows of a page. Pages start at multiples of this many steps.
_PAGE = 512
#: Full pages by size and digest, so that the checkpoints of one snapshot share their pages again.
_LOADED: weakref.WeakValueDictionary[tuple[int, bytes], Array] = weakref.WeakValueDictionary()


class KeptRows:
    """The rows of a stream's steps from number `first` on, of which at most `most` are wanted.

    A full page is never written again, so copies share all but the last. A row is written before
    its step is taken. How many count is then told by the number of steps, so an interrupted step
    cannot leave the two at odds.
    """

    def __init__(self, rows: Array, fields: int, most: int, first: int = 0) -> None:
        """`rows` may be wider than a row's `fields`, to leave room for a note on each."""
        self.fields, self.first, self.most, self._row_bytes = fields, first, most, 8 * rows.shape[1]
        self._pack = struct.Struct(f"{fields}d").pack_into
        padded = np.concatenate([np.zeros((first % _PAGE, rows.shape[1])), rows])
        *full, last = np.split(padded, range(_PAGE, len(padded), _PAGE))
        self._pages = tuple(
            _LOADED.setdefault((page.size, hashlib.sha256(page).digest()), page.copy())
            for page in full
        )
        self._open(first - first % _PAGE + _PAGE * len(full), last)

    def _open(self, start: int, rows: Array) -> None:
        """Begin the last page, which is of the steps from `start`, with these rows."""
        page = np.zeros((_PAGE, rows.shape[1]))
        page[: len(rows)] = rows
        self._start, self._page, self._bytes = start, page, page.data.cast("B")

    def _turn(self) -> None:
        turned = copy.copy(self)
        turned._pages = (*self._pages, self._page)
        turned._open(self._start + _PAGE, self._page[:0])
        vars(self).update(vars(turned))  # at once, whatever interrupts

    @property
    def nbytes(self) -> int:
        return self.shared_bytes + self._page.nbytes

    @property
    def shared_bytes(self) -> int:
        return len(self._pages) * self._page.nbytes

    def write(self, step: int, row: Row) -> None:
        """Keep `row` for the step that has `step` before it."""
        if step - self._start == _PAGE:
            self._turn()
        self._pack(self._bytes, (step - self._start) * self._row_bytes, *row)

    def room_after(self, step: int) -> int:
        """How many rows `write_all` can take."""
        return self._start + _PAGE - step

    def write_all(self, step: int, rows: Array) -> None:
        """Keep `rows` for the steps from the one that has `step` before it."""
        self.between(step, step + len(rows))[:, : self.fields] = rows

    def between(self, start: int, stop: int) -> Array:
        """The rows from step `start` up to step `stop`: a view, if they are all on the last page,
        as the latest that was written is."""
        if start >= self._start:
            return self._page[start - self._start : stop - self._start]
        count = -((start - self._start) // _PAGE)
        origin = self._start - count * _PAGE
        return np.concatenate([*self._pages[-count:], self._page])[start - origin : stop - origin]

    def copy(self, start: int, stop: int) -> Self:
        """The rows between two steps, of which `stop` is the stream's latest or else `start`."""
        twin = copy.copy(self)
        twin.first, count = start, max(-((start - self._start) // _PAGE), 0)
        twin._pages = self._pages[len(self._pages) - count :]
        if start == stop:
            twin._pages = ()
            twin._open(start - start % _PAGE, self._page[:0])
        else:
            twin._open(self._start, self._page)
        return twin
