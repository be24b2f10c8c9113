"""The default store: one SQLite file, written by one thread and read by another."""

import asyncio
import sqlite3
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

from service.storage.group_commit import GroupCommit, GroupRead
from service.storage.sqlite_file import FILE_NAME, FORMAT, open_directory
from service.storage.sqlite_room import Room
from service.storage.sqlite_setup import connect, store_errors
from service.storage.store import (
    ANNEX,
    CREATE,
    DELETE,
    Append,
    Conflict,
    Damaged,
    Draft,
    Record,
    Store,
    StoreError,
    StoreUnavailable,
    annex_key,
    page,
)

Result = TypeVar("Result")
Statement = tuple[str, list[Any]]

_ROW = "(?,?,?,?,?,?,?,?)"
_ROWS_A_STATEMENT = 120
#: On a full disk, a log is deleted so many rows at a time, or fewer if that does not fit.
_ROWS_A_PIECE = 1024
_DELETE_PIECE = """
DELETE FROM log WHERE rowid IN
(SELECT rowid FROM log WHERE stream = ? AND position < ? ORDER BY position LIMIT ?)
"""
_LAST_POSITION = "SELECT coalesce(max(position), 0) FROM log WHERE stream = ?1"
#: SQLite copies a bound value twice, and a cached statement keeps both copies. So a row over the
#: first size has a statement to itself, and data over the second is written into its place.
_SHARED_ROW_BYTES, _BOUND_BYTES = 16 << 10, 1 << 20
#: What one call of `short_logs` reads at most.
_SHORT_LOGS_BYTES = 16 << 20


class SqliteStore(Store):
    appends_several = True

    def __init__(self, directory: Path) -> None:
        self.location = str(directory)
        self._lock, self._writer = open_directory(directory)
        self._reader = connect(directory / FILE_NAME)
        self._write_thread = ThreadPoolExecutor(1, "motes-write")
        self._read_thread = ThreadPoolExecutor(1, "motes-read")
        self._reads = GroupRead(self._read_thread)
        self._appends = GroupCommit(self._write_thread, self._insert)
        # Apart from the appends, so that a snapshot that does not fit fails no reading.
        self._upkeep = GroupCommit(self._write_thread, self._keep_up)
        self._deletes = GroupCommit(self._write_thread, self._delete)
        self._drops = GroupCommit(self._write_thread, self._drop)
        # This process is the only writer, so an append's condition is checked here, not in SQL.
        self._ends: dict[str, int] = {}
        self._count: int = self._reader.execute("SELECT count(*) FROM streams").fetchall()[0][0]
        self._room = Room(directory / FILE_NAME, self._writer)

    async def append(
        self, stream: str, expected: int, kind: str, seq: int, head: bytes, data: bytes
    ) -> int:
        position = await self.append_all(stream, expected, [(kind, seq, head, data)])
        self._count += (kind == CREATE) - (kind == DELETE)
        return position

    async def append_all(self, stream: str, expected: int, drafts: Sequence[Draft]) -> int:
        if stream not in self._ends:
            self._ends.setdefault(stream, await self.position(stream))
        if self._ends[stream] != expected:
            raise Conflict(stream)
        position = self._ends[stream] = expected + len(drafts)
        records = [(stream, Record(at, *draft)) for at, draft in enumerate(drafts, expected + 1)]
        try:
            if drafts[0][0] == DELETE:  # apart, so that it does not fail with what does not fit
                await self._deletes.add(records[0])
            else:
                await self._appends.add(records)
        except Exception:
            self._ends[stream] = expected
            raise
        return position

    async def append_each(self, appends: Sequence[Append]) -> None:
        ends = self._ends
        unknown = [stream for stream, _, _ in appends if stream not in ends]
        for stream, position in zip(unknown, await self.positions(unknown), strict=True):
            ends.setdefault(stream, position)
        for stream, expected, _ in appends:
            if ends[stream] != expected:
                raise Conflict(stream)
        records = []
        for stream, position, drafts in appends:
            for draft in drafts:
                position += 1
                records.append((stream, tuple.__new__(Record, (position, *draft))))
            ends[stream] = position
        try:
            await self._appends.add(records)
        except Exception:
            ends.update((stream, expected) for stream, expected, _ in appends)
            raise
        self._count += [drafts[0][0] for _, _, drafts in appends].count(CREATE)

    async def position(self, stream: str) -> int:
        position: int = (await self._query(_LAST_POSITION, stream))[0][0]
        return position

    async def positions(self, streams: Sequence[str]) -> list[int]:
        found = dict(await self._of_last_records("stream, position", streams))
        return [found.get(stream, 0) for stream in streams]

    async def read(self, stream: str, after: int, limit: int, *, data: bool = True) -> list[Record]:
        rest = "log WHERE stream = ? AND position > ? ORDER BY position LIMIT ?"
        return await self._records(rest, data, stream, after, limit)

    async def last(self, stream: str) -> Record | None:
        rest = "log WHERE stream = ? ORDER BY position DESC LIMIT 1"
        return next(iter(await self._records(rest, True, stream)), None)

    async def last_heads(self, streams: Sequence[str]) -> list[Record | None]:
        columns = "stream, position, kind, seq, head_crc, CAST(head AS BLOB), 0, x''"
        heads = {}
        for row in await self._of_last_records(columns, streams):
            with suppress(Damaged):
                heads[row[0]] = _checked(*row)
        return [*map(heads.get, streams)]

    async def short_logs(self, streams: Sequence[str], most: int) -> list[list[Record] | None]:
        select = f"""
            WITH wanted (id) AS (VALUES {",".join(["(?)"] * len(streams))})
            SELECT stream, position, kind, seq, head_crc, CAST(head AS BLOB),
                   data_crc, CAST(data AS BLOB)
            FROM wanted CROSS JOIN log
            WHERE stream = id AND NOT EXISTS (SELECT 1 FROM snapshots WHERE stream = id)
            AND (SELECT seq FROM log WHERE stream = id ORDER BY position DESC LIMIT 1) < ?
            """

        def fetch() -> list[list[Record] | None]:
            logs: dict[str, list[Record]] = {}
            damaged, size = set(), 0
            with closing(self._reader.execute(select, (*streams, most))) as rows:
                for row in rows:  # a CROSS JOIN gives one log after another
                    if (size := size + len(row[5] or b"") + len(row[7] or b"")) > _SHORT_LOGS_BYTES:
                        logs.pop(row[0], None)
                        break
                    try:
                        logs.setdefault(row[0], []).append(_checked(*row))
                    except Damaged:
                        damaged.add(row[0])
            return [
                sorted(logs[name]) if name in logs and name not in damaged else None
                for name in streams
            ]

        return await self._on_reader(fetch) if streams else []

    async def seek(self, stream: str, seq: int) -> int:
        # The interface's bisection, as one query: positions here have no holes.
        rows = await self._query(
            f"""
            WITH RECURSIVE span (low, high) AS (
                SELECT (SELECT coalesce(min(position), 1) - 1 FROM log WHERE stream = ?1),
                       ({_LAST_POSITION})
                UNION ALL
                SELECT iif(seq <= ?2, position, low), iif(seq <= ?2, high, position - 1)
                FROM span CROSS JOIN log
                WHERE low < high AND stream = ?1 AND position = (low + high + 1) / 2
            ) SELECT max(low) FROM span
            """,
            stream,
            seq,
        )
        position: int = rows[0][0]
        return position

    async def trim(self, stream: str, before: int) -> None:
        delete = f"DELETE FROM log WHERE stream = ?1 AND position < min(?2, ({_LAST_POSITION}))"
        await self._upkeep.add([(delete, [stream, before])])

    async def save_snapshot(self, stream: str, snapshot: Record) -> None:
        older = "DELETE FROM snapshots WHERE stream = ? AND position <= ?"
        insert = f"INSERT OR IGNORE INTO snapshots VALUES {_ROW}"
        await self._upkeep.add(
            [(older, [stream, snapshot.position]), (insert, _row(stream, snapshot))]
        )

    async def load_snapshot(self, stream: str, *, data: bool = True) -> Record | None:
        return next(iter(await self._records("snapshots WHERE stream = ?", data, stream)), None)

    async def ids(self, prefix: str, after: str, limit: int) -> list[str]:
        select = "SELECT id FROM streams WHERE id >= ? AND id < ? ORDER BY id LIMIT ?"
        start = max(prefix, f"{after}\x01")
        return [row[0] for row in await self._query(select, start, f"{prefix}\U0010ffff", limit)]

    async def count(self) -> int:
        return self._count

    async def annexes(self, stream: str | None) -> list[str]:
        # Each step seeks the next key in the index, so that no annex's rows are walked through.
        prefix = ANNEX if stream is None else annex_key(stream, "")
        following = "SELECT min(stream) FROM log WHERE stream > {} AND stream < ?2"
        rows = await self._query(
            f"""
            WITH RECURSIVE keys (key) AS (
                {following.format("?1")} UNION ALL
                SELECT ({following.format("key")}) FROM keys WHERE key NOT NULL
            ) SELECT key FROM keys WHERE key NOT NULL
            """,
            prefix,
            f"{prefix}\U0010ffff",
        )
        return [row[0] for row in rows]

    async def drop(self, key: str) -> None:
        await self._drops.add(key)
        self._ends.pop(key, None)

    async def check(self) -> None:
        if self._room.is_doubtful:
            await asyncio.get_running_loop().run_in_executor(self._write_thread, self._probe)

    async def close(self) -> None:
        for writes in (self._appends, self._upkeep, self._deletes, self._drops):
            await writes.drain()
        await self._reads.drain()
        self._read_thread.shutdown()
        self._write_thread.shutdown()
        for connection in (self._reader, self._writer, self._lock):
            connection.close()

    def _insert(self, groups: list[list[tuple[str, Record]]]) -> None:
        appends = [*chain.from_iterable(groups)]
        nbytes = sum([len(record.head) + len(record.data) for _, record in appends])
        self._commit(_insertions(appends), nbytes)

    def _keep_up(self, groups: list[list[Statement]]) -> None:
        self._commit([statement for group in groups for statement in group])

    def _commit(self, statements: list[Statement], nbytes: int | None = None) -> None:
        """`nbytes` are those of the values, from a caller that can count them sooner."""
        if nbytes is None:
            values = chain.from_iterable(values for _, values in statements)
            nbytes = sum(len(each) for each in values if type(each) is bytes)
        try:
            try:
                self._room.before_write(nbytes)
                self._execute(statements)
            except sqlite3.OperationalError as error:
                if not _is_lack_of_room(error):
                    raise
                self._room.recover()
                self._room.before_write(nbytes)
                self._execute(statements)
        except sqlite3.Error as error:
            self._room.note_failure(nbytes)
            raise StoreUnavailable(str(error)) from error

    def _execute(self, statements: list[Statement]) -> None:
        if len(statements) > 1 or _is_large(statements[0][1]):
            statements = [("BEGIN", []), *statements, ("COMMIT", [])]
        with self._writer:  # rolls back on failure
            for sql, values in statements:
                if not _is_large(values):
                    self._writer.execute(sql, values)
                    continue
                *row, data = values
                made = self._writer.execute(f"{sql[:-2]}zeroblob(?))", [*row, len(data)])
                if made.rowcount and made.lastrowid:
                    table = "snapshots" if "snapshots" in sql else "log"
                    with self._writer.blobopen(table, "data", made.lastrowid) as blob:
                        blob.write(data)

    def _probe(self) -> None:
        with store_errors(sqlite3.DatabaseError):
            self._room.check()
        self._commit([(f"PRAGMA user_version = {FORMAT}", [])])

    def _delete(self, deletes: list[tuple[str, Record]]) -> None:
        self._room.note_delete()
        with suppress(StoreUnavailable):
            return self._commit(_insertions(deletes))
        # The trigger would drop a whole log at once, which may not fit in the write-ahead log.
        # So the delete's record is put in without it, and then the dead rows go piece by piece.
        statements = _insertions([(name, each._replace(kind="")) for name, each in deletes])
        for stream, record in deletes:
            statements += [
                (
                    "UPDATE log SET kind = ?, head_crc = ? WHERE stream = ? AND position = ?",
                    [DELETE, _head_crc(stream, record), stream, record.position],
                ),
                ("DELETE FROM streams WHERE id = ?", [stream]),
                ("DELETE FROM snapshots WHERE stream = ?", [stream]),
            ]
        with store_errors(sqlite3.DatabaseError), self._room.given_up():
            self._execute(statements)
        for stream, record in deletes:
            with suppress(StoreError):  # they go when the id is used again
                self._drop_in_pieces(stream, record.position)

    def _drop(self, keys: list[str]) -> None:
        try:
            self._commit([("DELETE FROM log WHERE stream = ?", [key]) for key in keys])
        except StoreUnavailable:
            for key in keys:
                self._drop_in_pieces(key, 2**62)

    def _drop_in_pieces(self, key: str, before: int) -> None:
        rows = _ROWS_A_PIECE
        while True:
            try:
                with store_errors(sqlite3.DatabaseError), self._room.given_up():
                    if self._writer.execute(_DELETE_PIECE, (key, before, rows)).rowcount < rows:
                        return
            except StoreUnavailable:
                if not (rows := rows // 4):
                    raise

    async def _records(self, rest: str, data: bool, stream: str, *values: int) -> list[Record]:
        bulk = "data_crc, CAST(data AS BLOB)" if data else "0, x''"
        select = f"SELECT position, kind, seq, head_crc, CAST(head AS BLOB), {bulk} FROM {rest}"

        def fetch() -> list[Record]:
            with closing(self._reader.execute(select, (stream, *values))) as rows:
                return page(_checked(stream, *row) for row in rows)

        return await self._on_reader(fetch)

    async def _of_last_records(self, columns: str, streams: Sequence[str]) -> list[Any]:
        if not streams:
            return []
        return await self._query(
            f"""
            WITH wanted (id) AS (VALUES {",".join(["(?)"] * len(streams))})
            SELECT {columns} FROM wanted CROSS JOIN log
            WHERE stream = id AND position = (SELECT max(position) FROM log WHERE stream = id)
            """,
            *streams,
        )

    async def _query(self, select: str, *values: object) -> list[Any]:
        return await self._on_reader(lambda: self._reader.execute(select, values).fetchall())

    async def _on_reader(self, fetch: Callable[[], Result]) -> Result:
        with store_errors():
            result: Result = await self._reads.add(fetch)
        return result


def _insertions(appends: list[tuple[str, Record]]) -> list[Statement]:
    # One statement for many rows: each call into SQLite has to win the GIL back afterwards.
    groups: list[list[list[Any]]] = []
    has_room = False
    for stream, record in appends:
        is_small = len(record.head) + len(record.data) <= _SHARED_ROW_BYTES
        if not (has_room and is_small):
            groups.append([])
        groups[-1].append(_row(stream, record))
        has_room = is_small and len(groups[-1]) < _ROWS_A_STATEMENT
    return [
        (f"INSERT INTO log VALUES {','.join([_ROW] * len(rows))}", [*chain.from_iterable(rows)])
        for rows in groups
    ]


def _is_large(values: list[Any]) -> bool:
    """Whether these are one row's, whose data is to be written into its place."""
    return bool(values) and type(values[-1]) is bytes and len(values[-1]) > _BOUND_BYTES


def _is_lack_of_room(error: sqlite3.Error) -> bool:
    """A write past a quota or `ulimit -f` is an I/O error to SQLite. Ours carry no code."""
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_FULL)
    return code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE)


def _head_crc(stream: str, record: Record) -> int:
    label = f"{stream} {record.position} {record.kind} {record.seq} "
    return zlib.crc32(record.head, zlib.crc32(label.encode()))


def _row(stream: str, record: Record) -> list[Any]:
    position, kind, seq, head, data = record
    return [stream, position, kind, seq, _head_crc(stream, record), zlib.crc32(data), head, data]


def _checked(
    stream: str,
    position: int,
    kind: str,
    seq: int,
    head_crc: int,
    head: bytes,
    data_crc: int,
    data: bytes,
) -> Record:
    record = Record(position, kind, seq, head or b"", data or b"")
    if (head_crc, data_crc) != (_head_crc(stream, record), zlib.crc32(record.data)):
        raise Damaged(f"the record at position {position} fails its checksum")
    return record
