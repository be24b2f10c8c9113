"""Bytes and rows that may be too many for memory, kept in a temporary file."""

import io
import pickle
import tempfile
import weakref
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import IO, Generic, Protocol, Self, TypeVar, overload

from service.files.options import FileError

#: How many rows are split, read and kept together.
PART = 4000

_IN_MEMORY = 1 << 21
_BLOCK = 1 << 16


class Scratch:
    """Bytes that move to a temporary file once they are many. With no folder for it, they stay."""

    def __init__(self, data: bytes = b"") -> None:
        self._file: IO[bytes] = io.BytesIO(data)
        self.size = len(data)

    def append(self, data: bytes) -> None:
        try:
            if self.size <= _IN_MEMORY < self.size + len(data):
                self._move_to_disk()
            self._file.seek(self.size)
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            raise FileError(
                f"its working copy cannot be written to {tempfile.gettempdir()}: "
                f"{error.strerror}; set TMPDIR to a folder with room"
            ) from None
        self.size += len(data)

    def _move_to_disk(self) -> None:
        try:
            file = tempfile.TemporaryFile()  # noqa: SIM115
        except OSError:
            return
        weakref.finalize(self, _close, file)
        file.write(self.read())
        self._file = file

    def read(self, start: int = 0, count: int = -1) -> bytes:
        self._file.seek(start)
        return self._file.read(count)

    def blocks(self) -> Iterator[bytes]:
        for start in range(0, self.size, _BLOCK):
            yield self.read(start, _BLOCK)

    def rewound(self) -> IO[bytes]:
        """The bytes as a file, which lasts as long as this does, and must be left open."""
        self._file.seek(0)
        return self._file


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):  # a full disk refuses the last of the buffer again
        file.close()


Item = TypeVar("Item", covariant=True)


class Part(Protocol[Item]):
    """Consecutive rows, held as columns."""

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Item]: ...
    def row(self, index: int) -> Item: ...
    def cut(self, rows: slice) -> Self: ...


Held = TypeVar("Held", bound=Part[object])


class Spool(Sequence[Item], Generic[Item, Held]):
    """The rows of many parts, of which one at a time is in memory."""

    def __init__(self, parts: Iterable[Held]) -> None:
        self._scratch = Scratch()
        self._starts, self._offsets = [0], [0]
        self._latest: tuple[int, Held] | None = None
        for part in parts:
            self._append(part)

    def _append(self, part: Held) -> None:
        if len(part):
            self._scratch.append(pickle.dumps(part, pickle.HIGHEST_PROTOCOL))
            self._latest = len(self._starts) - 1, part
            self._starts.append(self._starts[-1] + len(part))
            self._offsets.append(self._scratch.size)

    def _part(self, number: int) -> Held:
        if self._latest is None or self._latest[0] != number:
            start, end = self._offsets[number : number + 2]
            self._latest = number, pickle.loads(self._scratch.read(start, end - start))
        count = self._starts[number + 1] - self._starts[number]
        if len(self._latest[1]) > count:
            self._latest = number, self._latest[1].cut(slice(count))
        return self._latest[1]

    def parts(self, backwards: bool = False) -> Iterator[Held]:
        numbers = range(len(self._starts) - 1)
        if backwards:
            return (self._part(number).cut(slice(None, None, -1)) for number in reversed(numbers))
        return map(self._part, numbers)

    def find(self, index: int) -> tuple[Held, int]:
        """The part that has this row, and the row's place in it."""
        number = bisect_right(self._starts, index) - 1
        return self._part(number), index - self._starts[number]

    def keep_first(self, count: int) -> None:
        self._starts = [*(start for start in self._starts if start < count), count]

    def __len__(self) -> int:
        return self._starts[-1]

    def __iter__(self) -> Iterator[Item]:
        return chain.from_iterable(self.parts())  # type: ignore[arg-type]

    @overload
    def __getitem__(self, index: int) -> Item: ...
    @overload
    def __getitem__(self, index: slice) -> list[Item]: ...
    def __getitem__(self, index: int | slice) -> Item | list[Item]:
        if isinstance(index, slice):
            return [self[at] for at in range(len(self))[index]]
        part, at = self.find(range(len(self))[index])
        return part.row(at)  # type: ignore[return-value]
