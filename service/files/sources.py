"""Bytes, a path or a pipe, opened as a table."""

import os
import queue
import stat
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from service.files.delimited import Lines, delimited_table
from service.files.options import FileError, ReadOptions
from service.files.records import first_content, is_array, record_table
from service.files.tables import Row, Table
from service.files.text import GZIP, ZIP, Note, blocks_of, decompress, find_encoding, lines_of
from service.files.workbooks import workbook_table

Source = bytes | Path | BinaryIO

_PAUSE = 0.5  # seconds of silence after which a pipe is taken to be live
_LONGEST_OPENING = 2.0  # seconds, for a pipe that never pauses


class Pipe:
    """Reads a pipe in the background, so that a pause can be told from its end."""

    def __init__(self, descriptor: int) -> None:
        self.ended = False
        self._blocks: queue.Queue[bytes | OSError] = queue.Queue(maxsize=64)
        threading.Thread(target=self._pump, args=(descriptor,), daemon=True).start()

    def _pump(self, descriptor: int) -> None:
        try:
            while block := os.read(descriptor, 1 << 16):
                self._blocks.put(block)
            self._blocks.put(b"")
        except OSError as error:
            self._blocks.put(error)
        finally:
            os.close(descriptor)

    def _next(self, timeout: float | None = None) -> bytes:
        block = b"" if self.ended else self._blocks.get(timeout=timeout)
        if isinstance(block, OSError):
            raise FileError(f"reading failed: {block.strerror}")
        self.ended = not block
        return block

    def burst(self) -> bytes:
        """Wait for data, and return all that comes before the next pause."""
        blocks = [self._next()]
        deadline = time.monotonic() + _LONGEST_OPENING
        while not self.ended and time.monotonic() < deadline and len(blocks) < 1024:
            try:
                blocks.append(self._next(_PAUSE))
            except queue.Empty:
                break
        return b"".join(blocks)

    def rest(self, before_waiting: Callable[[], None] = lambda: None) -> Iterator[bytes]:
        while not self.ended:
            if self._blocks.empty():
                before_waiting()
            yield self._next()


@dataclass
class Opened:
    """A table. If it is still arriving, `opening` holds its first rows and `rows` runs once."""

    table: Table
    opening: list[Row] | None = None
    before_waiting: Callable[[], None] = lambda: None


def open_table(source: Source, options: ReadOptions, note: Note) -> Opened:
    try:
        if isinstance(source, Path):
            with source.open("rb") as file:
                return open_table(file, options, note)
        if not isinstance(source, bytes):
            if not source.seekable() or _is_device(source):
                return _arriving(Pipe(os.dup(source.fileno())), options, note)
            source = source.read()
    except OSError as error:
        raise FileError(f"it cannot be read: {error.strerror}") from None
    data = decompress(source, options.max_bytes)
    if data.startswith(ZIP):
        table = workbook_table(data, options)
    else:
        encoding = find_encoding(data, options, note)

        def lines() -> Lines:
            return lines_of(blocks_of(data), encoding)

        table = _text_table(lines, lines, options)
    if table is None:
        raise FileError("it holds no rows of numbers" if data.strip() else "it is empty")
    return Opened(table)


def _is_device(file: BinaryIO) -> bool:
    try:
        return stat.S_ISCHR(os.fstat(file.fileno()).st_mode)
    except OSError:  # in memory
        return False


def _text_table(
    head: Callable[[], Lines], lines: Callable[[], Lines], options: ReadOptions
) -> Table | None:
    first = first_content(head())
    if first.startswith("{") or is_array(first):
        return record_table(head, lines)
    return delimited_table(head(), lines, options)


def _arriving(pipe: Pipe, options: ReadOptions, note: Note) -> Opened:
    data = b""
    while True:
        data += pipe.burst()
        if pipe.ended or data.startswith((GZIP, ZIP)) or is_array(data[:80].decode("latin-1")):
            return open_table(data + b"".join(pipe.rest()), options, note)
        if opened := _open_so_far(data, pipe, options, note):
            return opened


def _open_so_far(data: bytes, pipe: Pipe, options: ReadOptions, note: Note) -> Opened | None:
    encoding = find_encoding(data, options, note)
    head = list(lines_of([data], encoding, ended=False))
    so_far = _text_table(lambda: head, lambda: head, options)
    if so_far is None:
        return None

    def lines() -> Lines:
        rest = pipe.rest(lambda: opened.before_waiting())
        return lines_of(chain(blocks_of(data), rest), encoding)

    opened = Opened(_text_table(lambda: head, lines, options) or so_far, list(so_far.rows()))
    return opened
