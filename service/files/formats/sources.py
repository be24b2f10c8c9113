"""Bytes, a path or a pipe, opened as a table."""

import os
import queue
import re
import stat
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from service.files.formats import gps, json_records, line_protocol
from service.files.formats.archives import ZIP, copied, innermost, is_packed
from service.files.formats.delimited import delimited_table
from service.files.formats.estimates import as_readings
from service.files.formats.labelled import labelled_table
from service.files.formats.parquet import PARQUET, parquet_table
from service.files.formats.text import (
    OPENING,
    Lines,
    Runs,
    blocks_of,
    find_encoding,
    lines_of,
    runs_of,
)
from service.files.formats.workbooks import workbook_table
from service.files.options import FileError, Note, ReadOptions
from service.files.spool import Scratch
from service.files.tables import Table

Source = bytes | Path | BinaryIO

_LAST_HEADER = 1_000_000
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
    """A table, and what to do whenever the live pipe that it comes from pauses."""

    table: Table
    before_waiting: Callable[[], None] = lambda: None


def open_table(source: Source, options: ReadOptions, note: Note) -> Opened:
    if not 0 <= (options.header or 0) <= _LAST_HEADER:
        raise FileError(f"--header is a line from 1 to {_LAST_HEADER:,}, or 0 for none", "header")
    try:
        if isinstance(source, Path):
            with source.open("rb") as file:
                return open_table(file, options, note)
        if isinstance(source, bytes):
            content = Scratch(source)
        elif not source.seekable() or _is_device(source):
            return _arriving(Pipe(os.dup(source.fileno())), options, note)
        else:
            content = copied(iter(partial(source.read, 1 << 16), b""), options.max_bytes)
    except OSError as error:
        raise FileError(f"it cannot be read: {error.strerror}") from None
    return _open_whole(content, options, note)


def _open_whole(packed: Scratch, options: ReadOptions, note: Note) -> Opened:
    content, options = innermost(packed, options)
    start = content.read(0, 4096)
    if start.startswith(ZIP):
        table = workbook_table(content.read(), options)
    elif start.startswith(PARQUET) and b"\x00" in start:
        table = parquet_table(content.read(), options.max_bytes)
    else:
        encoding = find_encoding(content.read(0, OPENING), options, note, content.blocks())

        def lines() -> Lines:
            return lines_of(content.blocks(), encoding)

        table = _text_table(lines, lines, options, lambda: runs_of(content.blocks(), encoding))
    if table is None:
        is_empty = not any(map(bytes.strip, content.blocks()))
        raise FileError("it is empty" if is_empty else "it holds no rows of numbers")
    return Opened(as_readings(table, options, note))


def _is_device(file: BinaryIO) -> bool:
    try:
        return stat.S_ISCHR(os.fstat(file.fileno()).st_mode)
    except OSError:  # in memory
        return False


def _text_table(
    head: Callable[[], Lines],
    lines: Callable[[], Lines],
    options: ReadOptions,
    runs: Runs | None = None,
) -> Table | None:
    first = json_records.first_content(head())
    if json_records.is_json(first):
        return json_records.json_table(head, lines, options)
    if gps.is_xml(first):
        return gps.gpx_table(head())
    # Whoever counts columns, or says how to split the lines, means them as they stand.
    is_counted = any(name.isdecimal() for name in replace(options, where=()).named_columns())
    by_number = [c.split("=", 1) for c in options.where if re.match(r"[1-9]\d?=", c, re.A)]
    if options.delimiter is None and options.header is None:
        if gps.is_nmea(head()):
            is_raw = is_counted or by_number
            return gps.sentence_table(lines) if is_raw else gps.fix_table(head, lines)
        if not (is_counted or by_number) and line_protocol.is_line_protocol(head()):
            return line_protocol.point_table(head, lines, options.max_bytes)
        if not is_counted and (known := labelled_table(head, head, options.max_bytes)):
            cells = ({*enumerate(row.cells, 1)} for row in known.rows())
            if any(row >= {(int(at), text) for at, text in by_number} for row in cells):
                return known if head is lines else labelled_table(head, lines, options.max_bytes)
    return delimited_table(head(), lines, options, runs)


def _arriving(pipe: Pipe, options: ReadOptions, note: Note) -> Opened:
    data = b""
    while True:
        data += pipe.burst()
        if pipe.ended or _is_read_whole(data):
            content = copied(chain(blocks_of(data), pipe.rest()), options.max_bytes)
            return _open_whole(content, options, note)
        if opened := _open_so_far(data, pipe, options, note):
            return opened


def _is_read_whole(start: bytes) -> bool:
    """True for a kind of file that cannot be followed line by line."""
    first = json_records.first_content(lines_of([start[:4096]], "utf-8"))
    is_document = json_records.is_document(first) and (first[0] == "[" or b"\n" in start)
    return is_packed(start) or start.startswith(PARQUET) or is_document or gps.is_xml(first)


def _open_so_far(data: bytes, pipe: Pipe, options: ReadOptions, note: Note) -> Opened | None:
    encoding = find_encoding(data, options, note)
    head = list(lines_of([data], encoding, ended=False))
    so_far = _text_table(lambda: head, lambda: head, options)
    if so_far is None:
        return None

    def lines() -> Lines:
        rest = pipe.rest(lambda: opened.before_waiting())
        return lines_of(chain(blocks_of(data), rest), encoding)

    table = _text_table(lambda: head, lines, options) or so_far
    opened = Opened(replace(table, opening=list(so_far.rows())))
    return opened
