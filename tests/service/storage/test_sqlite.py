import asyncio
import sqlite3
from contextlib import closing
from pathlib import PureWindowsPath

import pytest

from service.storage.sqlite import SqliteStore
from service.storage.sqlite_setup import file_uri
from service.storage.store import StoreRefused

pytestmark = pytest.mark.anyio


def execute(path, statement):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(statement)


def overwrite(path, start, data):
    with path.open("rb+") as file:
        file.seek(start)
        file.write(data)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: execute(path, "PRAGMA user_version = 2"), "newer release"),
        (lambda path: execute(path, "PRAGMA application_id = 7"), "not a motes store"),
        (lambda path: execute(path, "DROP TABLE snapshots"), "damaged"),
        (lambda path: overwrite(path, 0, b"something else entirely"), "damaged"),
        (lambda path: overwrite(path, 4096, b"\xff" * 16384), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:50_000]), "damaged"),
    ],
)
async def test_a_newer_or_damaged_store_is_refused_and_untouched(tmp_path, spoil, message):
    store = SqliteStore(tmp_path)
    await store.append("a", 0, "create", 0, b"", bytes(100_000))
    await store.close()
    spoil(tmp_path / "motes.db")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(StoreRefused, match=message):
        SqliteStore(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_sqlite_takes_the_uri_of_a_windows_share(tmp_path):
    assert file_uri(PureWindowsPath(r"C:\my data\a.db")) == "file:///C:/my%20data/a.db"
    assert file_uri(PureWindowsPath(r"\\nas\backups\a.db")) == "file:////nas/backups/a.db"
    # With a second slash, this directory is a share to Windows and still itself to this system.
    share = PureWindowsPath(f"/{tmp_path}/50% #1?.db")
    assert share.drive.startswith("\\\\")
    with closing(sqlite3.connect(f"{file_uri(share)}?mode=rwc", uri=True)) as connection:
        connection.execute("CREATE TABLE t (x)")
    assert [path.name for path in tmp_path.iterdir()] == ["50% #1?.db"]


async def test_appends_to_many_streams_share_a_synchronous_commit(tmp_path):
    store = SqliteStore(tmp_path)
    names = [f"s{n}" for n in range(100)]
    await asyncio.gather(*(store.append(name, 0, "create", 0, b"", b"") for name in names))
    statements = []
    store._writer.set_trace_callback(statements.append)
    await asyncio.gather(*(store.append(name, 1, "readings", 1, b"", b"") for name in names))
    assert len(set(statements)) == 1
    pragmas = [
        store._writer.execute(f"PRAGMA {p}").fetchall() for p in ("synchronous", "journal_mode")
    ]
    assert pragmas == [[(2,)], [("wal",)]]
    await store.close()
