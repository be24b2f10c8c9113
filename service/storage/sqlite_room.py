"""Keeping enough of the disk that streams can be deleted when it is full.

SQLite needs room even to delete: the change goes to the write-ahead log, and that log can be reused
only once a checkpoint has copied it into the file, which may have to grow. So a reserve file holds
about one log's worth of the disk, and is given up for a delete. While it cannot be had back, the
file does not grow: writes go on in the pages that deletes have freed.

Everything here runs on the store's writing thread.
"""

import os
import shutil
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from service.storage.sqlite_setup import write_ahead_log

if sys.platform != "win32":
    import resource

RESERVE_NAME = "motes.reserve"
#: The log is copied into the file when it is four fifths of this.
_RESERVE_BYTES = 20 << 20
#: The pages that only a delete may add to the file, for its own record.
_SPARE_PAGES = 32
#: With less room than this a store is not ready, whatever the write that failed needed.
_LEAST_BYTES = 256 << 10
_UNLIMITED = 1 << 42


def _file_limit() -> int:
    """The size to which this process may write a file, as `ulimit -f` sets it."""
    limit = -1 if sys.platform == "win32" else resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    return _UNLIMITED if limit < 0 else min(limit, _UNLIMITED)


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return 0


def make_room_to_open(directory: Path) -> None:
    """Opening a store writes a little, and must work on a full disk."""
    with suppress(OSError):
        if shutil.disk_usage(directory).free < _LEAST_BYTES and _size(directory / RESERVE_NAME):
            os.truncate(directory / RESERVE_NAME, 0)


class Room:
    def __init__(self, path: Path, writer: sqlite3.Connection) -> None:
        self._path, self._writer = path, writer
        self._reserve = path.with_name(RESERVE_NAME)
        self._page = self._pragma("page_size")
        share = (self._free + _size(self._reserve) + _size(path)) // 4
        # A small disk gets a smaller reserve, and its log is copied sooner.
        self._wanted = max(min(_RESERVE_BYTES, share), _LEAST_BYTES)
        self._pragma(f"wal_autocheckpoint = {self._wanted * 4 // 5 // self._page}")
        self._limit = _file_limit()
        #: The room that a write which failed may need, until there is that much.
        self._lacking = 0
        self._reassess()

    def before_write(self, nbytes: int) -> None:
        """Raise if the write would leave a log that is too long ever to be copied into the file."""
        if self._limit != _file_limit():
            self._reassess()
        if nbytes > self._wanted // 8 and self._free + self._reusable < 2 * nbytes:
            raise sqlite3.OperationalError("database or disk is full")

    def recover(self) -> None:
        """After a failed write: empty the log if that can be done, and see what room there is."""
        self._checkpoint()
        self._reassess()

    def note_failure(self, nbytes: int) -> None:
        self._lacking = min(max(2 * nbytes, self._lacking, _LEAST_BYTES), _RESERVE_BYTES)

    def note_delete(self) -> None:
        """Room has been made, if perhaps not for the largest write that was refused."""
        self._lacking = min(self._lacking, _LEAST_BYTES)

    @property
    def is_doubtful(self) -> bool:
        return bool(self._lacking) or self._free < _LEAST_BYTES

    def check(self) -> None:
        """Raise unless there is room for a write like the one that failed."""
        self.recover()
        wanted = self._lacking or _LEAST_BYTES
        capped = self._pragma("max_page_count") * self._page - self._bytes
        growth = min(self._free - self._backlog, capped)
        in_log = min(self._free + _size(write_ahead_log(self._path)), self._limit)
        if min(self._reusable + max(growth, 0), in_log) < wanted or self._backlog > self._free:
            raise sqlite3.OperationalError("database or disk is full")
        self._lacking = 0

    @contextmanager
    def given_up(self) -> Iterator[None]:
        """Around a delete that found no room."""
        with suppress(OSError):
            os.truncate(self._reserve, 0)
        try:
            self._checkpoint()
            self._cap(self._limit // self._page)
            yield
        finally:
            self.recover()

    @property
    def _free(self) -> int:
        try:
            return shutil.disk_usage(self._path.parent).free
        except OSError:
            return 0

    @property
    def _bytes(self) -> int:
        return self._pragma("page_count") * self._page

    @property
    def _reusable(self) -> int:
        return self._pragma("freelist_count") * self._page

    @property
    def _backlog(self) -> int:
        """By how much the file must grow to take in the log."""
        return max(self._bytes - _size(self._path), 0)

    def _checkpoint(self) -> None:
        # One that cannot finish would use up what room there is, and free nothing.
        with suppress(sqlite3.Error):
            if self._backlog <= self._free:
                self._pragma("wal_checkpoint(RESTART)")

    def _reassess(self) -> None:
        self._limit = _file_limit()
        wanted, held = min(self._wanted, self._limit), _size(self._reserve)
        with suppress(OSError):
            if (size := min(wanted, held + self._free)) > held:
                _allocate(self._reserve, held, size)
        may_grow = _size(self._reserve) >= wanted and self._free >= _LEAST_BYTES
        self._cap(self._limit // self._page - _SPARE_PAGES if may_grow else 1)

    def _cap(self, pages: int) -> None:
        """SQLite takes a number below the file's size to mean that size."""
        with suppress(sqlite3.Error):
            self._pragma(f"max_page_count = {max(pages, 1)}")

    def _pragma(self, text: str) -> int:
        return int(self._writer.execute(f"PRAGMA {text}").fetchall()[0][0])


def _allocate(path: Path, held: int, size: int) -> None:
    with path.open("ab", buffering=0) as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
        else:
            file.write(bytes(size - held))
