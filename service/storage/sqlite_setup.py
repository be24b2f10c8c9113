"""Opening a SQLite file, for both the store of streams and the store of jobs."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import NamedTuple
from urllib.parse import quote

from service.storage.store import Damaged, StoreRefused, StoreUnavailable

#: A commit has reached the disk when it returns. On macOS that takes `fullfsync`.
_DURABLE = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"


class Header(NamedTuple):
    """What a file says of itself. All three are 0 until its schema is made."""

    application_id: int
    version: int
    schema_entries: int


@dataclass(frozen=True)
class FileFormat:
    """One kind of file. `schema` is run once, on a new file, and `pragmas` on every writer."""

    application_id: int
    version: int
    schema: str
    pragmas: str
    #: Whether the file shrinks when rows are deleted.
    auto_vacuum: bool = False

    def open_writer(self, path: Path) -> sqlite3.Connection:
        """A connection whose commits are durable. A new file is given the schema, atomically."""
        writer = connect(path, "mode=rwc")
        try:
            is_new = writer.execute("PRAGMA user_version").fetchone()[0] == 0
            if is_new and self.auto_vacuum:  # it has no effect once WAL has written the first page
                writer.execute("PRAGMA auto_vacuum = FULL")
            writer.executescript(_DURABLE + self.pragmas)
            if is_new:
                writer.executescript(
                    f"BEGIN; {self.schema} PRAGMA application_id = {self.application_id};"
                    f" PRAGMA user_version = {self.version}; COMMIT;"
                )
        except sqlite3.Error:
            writer.close()
            raise
        return writer

    def refuse_newer(self, path: Path, header: Header) -> None:
        if header.version > self.version:
            raise StoreRefused(
                f"{path} has format {header.version}, from a newer release; this one reads up to"
                f" format {self.version}. It was not changed. Upgrade motes."
            )


def file_uri(path: PurePath) -> str:
    """An absolute path as SQLite takes it, with an empty authority.

    `Path.as_uri` gives `file://HOST/share` for a Windows share, which SQLite refuses. It takes
    `file:////HOST/share`.
    """
    text = path.as_posix()
    return "file://" + quote(os.fsencode(text if text.startswith("/") else f"/{text}"), safe="/:")


def connect(path: Path, options: str = "mode=ro") -> sqlite3.Connection:
    return sqlite3.connect(
        f"{file_uri(path.resolve())}?{options}",
        uri=True,
        isolation_level=None,
        check_same_thread=False,
        cached_statements=256,
    )


def write_ahead_log(path: Path) -> Path:
    return path.with_name(f"{path.name}-wal")


@contextmanager
def inspecting(path: Path, advice: str) -> Iterator[tuple[sqlite3.Connection, Header]]:
    """A connection that writes nothing to the file, and the file's header.

    An error of SQLite's, here or in the block, raises `StoreRefused`, ending in `advice`.
    """
    # Without `immutable`, even a reader would leave a write-ahead log behind.
    options = "mode=ro" if write_ahead_log(path).exists() else "immutable=1"
    queries = "PRAGMA application_id", "PRAGMA user_version", "SELECT count(*) FROM sqlite_master"
    try:
        with closing(connect(path, options)) as reader:
            yield reader, Header(*(reader.execute(query).fetchone()[0] for query in queries))
    except sqlite3.Error as error:
        raise StoreRefused(f"{path} is damaged or unreadable ({error}). {advice}") from None


@contextmanager
def store_errors(*unavailable: type[sqlite3.Error]) -> Iterator[None]:
    """Raise operational errors, and those named, as `StoreUnavailable`; others as `Damaged`."""
    try:
        yield
    except sqlite3.DatabaseError as error:
        if isinstance(error, (sqlite3.OperationalError, *unavailable)):
            raise StoreUnavailable(str(error)) from error
        raise Damaged(str(error)) from error
