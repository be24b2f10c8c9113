"""A data directory: its SQLite file's format, its lock, and its backup."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

from service.storage.sqlite_room import make_room_to_open
from service.storage.sqlite_setup import FileFormat, connect, inspecting, write_ahead_log
from service.storage.store import StoreRefused

FILE_NAME = "motes.db"
JOBS_FILE_NAME = "jobs.db"
APPLICATION_ID = 0x6D6F7465  # "mote"
FORMAT = 1

_SCHEMA = """
CREATE TABLE streams (id TEXT PRIMARY KEY) WITHOUT ROWID;
CREATE TABLE log (
    stream TEXT NOT NULL, position INTEGER NOT NULL, kind TEXT NOT NULL, seq INTEGER NOT NULL,
    head_crc INTEGER NOT NULL, data_crc INTEGER NOT NULL, head BLOB NOT NULL, data BLOB NOT NULL
);
CREATE UNIQUE INDEX log_order ON log (stream, position);
CREATE TABLE snapshots (
    stream TEXT PRIMARY KEY, position INTEGER NOT NULL, kind TEXT NOT NULL, seq INTEGER NOT NULL,
    head_crc INTEGER NOT NULL, data_crc INTEGER NOT NULL, head BLOB NOT NULL, data BLOB NOT NULL
);
-- A trigger, so that a whole group of appends is one statement.
CREATE TRIGGER fresh_start AFTER INSERT ON log WHEN new.kind IN ('create', 'reset', 'delete')
BEGIN
    DELETE FROM log WHERE stream = new.stream AND position < new.position;
    DELETE FROM snapshots WHERE stream = new.stream;
    DELETE FROM streams WHERE id = new.stream;
    INSERT INTO streams SELECT new.stream WHERE new.kind != 'delete';
END;
"""

_WRITER_PRAGMAS = """
PRAGMA secure_delete = OFF;
PRAGMA temp_store = MEMORY;
PRAGMA journal_size_limit = 33554432;
"""
_FILE = FileFormat(APPLICATION_ID, FORMAT, _SCHEMA, _WRITER_PRAGMAS)


def open_directory(directory: Path) -> tuple[sqlite3.Connection, sqlite3.Connection]:
    """Check, lock and if need be create a store. Returns its lock and its writing connection."""
    path = directory / FILE_NAME
    try:
        directory.mkdir(parents=True, exist_ok=True, mode=0o700)
        _inspect(path)
        lock = _lock(directory)
        make_room_to_open(directory)
        writer = _FILE.open_writer(path)
    except (OSError, sqlite3.Error) as error:
        raise StoreRefused(f"cannot keep data in {directory}: {error}") from None
    return lock, writer


def back_up(directory: Path, destination: Path) -> int:
    """Copy a store, in use or not, into a new data directory. Returns how many streams it holds."""
    source, target = directory / FILE_NAME, destination / FILE_NAME
    if not _inspect(source):
        raise StoreRefused(f"there is no store in {directory}")
    if any(destination.glob(f"{FILE_NAME}*")):
        raise StoreRefused(f"{destination} holds a store already; give a new directory")
    partial = destination / "backup.partial"
    try:
        destination.mkdir(parents=True, exist_ok=True, mode=0o700)
        if (directory / JOBS_FILE_NAME).exists():
            _copy(directory / JOBS_FILE_NAME, partial)
            partial.replace(destination / JOBS_FILE_NAME)
        _copy(source, partial)  # last, since this file is what makes a directory a store
        # `immutable` takes no locks, which a share may not have.
        with closing(connect(partial, "immutable=1")) as reader:
            streams: int = reader.execute("SELECT count(*) FROM streams").fetchone()[0]
        partial.rename(target)
    except (OSError, sqlite3.Error) as error:
        if partial.exists():
            partial.unlink()
        raise StoreRefused(f"cannot copy {source} to {destination}: {error}") from None
    return streams


def _copy(source: Path, target: Path) -> None:
    target.unlink(missing_ok=True)
    with closing(connect(source)) as reader:
        reader.execute("VACUUM INTO ?", (str(target),))
    with target.open("rb+") as copy:
        os.fsync(copy.fileno())


def _inspect(path: Path) -> bool:
    """Whether there is a store. Refuses one that this release cannot use, writing nothing."""
    wal = write_ahead_log(path)
    advice = "It was not changed. Restore a backup, or give another --data-dir."
    if not path.exists() or path.stat().st_size == 0:
        if wal.exists() and wal.stat().st_size:
            raise StoreRefused(f"{path} is missing or empty, but {wal.name} is there. {advice}")
        return False
    with inspecting(path, advice) as (reader, header):
        if not any(header):
            return False
        if header.application_id != APPLICATION_ID or header.version < 1:
            raise StoreRefused(f"{path} is not a motes store. It was not changed.")
        _FILE.refuse_newer(path, header)
        reader.execute("SELECT count(*) FROM streams").fetchall()
        for table in ("log", "snapshots"):
            reader.execute(f"SELECT max(rowid) FROM {table}").fetchall()
            reader.execute(f"SELECT max(stream) FROM {table}").fetchall()
    return True


def _lock(directory: Path) -> sqlite3.Connection:
    """SQLite's own file lock: it works on every system, and ends with the process."""
    lock = connect(directory / "motes.lock", "mode=rwc")
    try:
        lock.executescript("PRAGMA busy_timeout = 0; PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        lock.close()
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        raise StoreRefused(
            f"another motes server is using {directory}; stop it, or give another --data-dir"
        ) from None
    return lock
