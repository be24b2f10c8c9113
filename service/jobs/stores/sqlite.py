"""One machine's jobs. They have a file of their own, so a large result delays no reading."""

import asyncio
import logging
import sqlite3
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from service.jobs.job import FORMAT, Job
from service.jobs.stores.store import Claim, JobStore
from service.storage.sqlite_file import JOBS_FILE_NAME
from service.storage.sqlite_setup import FileFormat, inspecting, store_errors
from service.storage.store import Conflict, Damaged, StoreRefused

Result = TypeVar("Result")

APPLICATION_ID = 0x6D6F746A  # "motj"

_SCHEMA = """
CREATE TABLE parts (
    job TEXT NOT NULL, part TEXT NOT NULL, crc INTEGER NOT NULL, data BLOB NOT NULL,
    PRIMARY KEY (job, part)
);
"""
_PRAGMAS = "PRAGMA journal_size_limit = 4194304;"
_FILE = FileFormat(APPLICATION_ID, FORMAT, _SCHEMA, _PRAGMAS, auto_vacuum=True)

log = logging.getLogger("motes")


class SqliteJobStore(JobStore):
    """With no `directory` it is all in memory. The store of streams holds the directory's lock."""

    def __init__(self, directory: Path | None) -> None:
        self._thread = ThreadPoolExecutor(1, "motes-jobs")
        self._memory = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
        self._memory.executescript(f"PRAGMA auto_vacuum = FULL; {_SCHEMA}")
        self._path = directory and directory / JOBS_FILE_NAME
        self._file: sqlite3.Connection | None = None
        self._jobs: dict[str, Job] = {}
        self._passing: set[str] = set()
        self._damaged: dict[str, str] = {}
        self._queue: asyncio.Queue[str] = asyncio.Queue()
        self._writing = asyncio.Lock()
        if self._path and self._path.exists():
            self._load(self._path)

    async def add(self, job: Job, task: bytes, *, lasting: bool = True) -> Job:
        if not lasting:
            self._passing.add(job.id)
        await self._write(job.id, {"head": job.encode(), "task": task})
        self._jobs[job.id] = job
        self._queue.put_nowait(job.id)
        return job

    async def replace(self, job: Job, result: bytes | None = None) -> Job:
        parts = {"head": job.encode()} | ({} if job.active else {"task": None, "result": result})
        async with self._writing:
            self._require_current(job)
            await self._write(job.id, parts)
            return self._remember(job)

    async def report(self, job: Job) -> Job:
        async with self._writing:
            self._require_current(job)
            return self._remember(job)

    async def remove(self, job_id: str) -> None:
        async with self._writing:
            await self._write(job_id, dict.fromkeys(("head", "task", "result")))
            self._jobs.pop(job_id, None)
            self._damaged.pop(job_id, None)
            self._passing.discard(job_id)

    async def get(self, job_id: str) -> Job | None:
        if job_id in self._damaged:
            raise Damaged(self._damaged[job_id])
        return self._jobs.get(job_id)

    async def jobs(self) -> list[Job]:
        return [self._jobs[job_id] for job_id in sorted(self._jobs)]

    async def task(self, job_id: str) -> bytes | None:
        return await self._read(job_id, "task")

    async def result(self, job_id: str) -> bytes | None:
        return await self._read(job_id, "result")

    async def claim(self) -> Claim:
        return Claim(await self._queue.get())

    async def close(self) -> None:
        await asyncio.to_thread(self._thread.shutdown)
        self._memory.close()
        if self._file:
            self._file.close()

    def _require_current(self, job: Job) -> None:
        if (kept := self._jobs.get(job.id)) is None or kept.revision != job.revision:
            raise Conflict(job.id)

    def _remember(self, job: Job) -> Job:
        kept = self._jobs[job.id] = replace(job, revision=job.revision + 1)
        return kept

    def _load(self, path: Path) -> None:
        """Read every job's head. A file that this release cannot use is refused, untouched."""
        advice = "It was not changed. Restore a backup, or move it away to start with no jobs."
        with inspecting(path, advice) as (reader, header):
            if not header.schema_entries:
                return
            if header.application_id != APPLICATION_ID:
                raise StoreRefused(f"{path} does not hold motes jobs. {advice}")
            _FILE.refuse_newer(path, header)
            select = "SELECT job, crc, CAST(data AS BLOB) FROM parts WHERE part = 'head'"
            heads = sorted(reader.execute(select))
        for job_id, crc, data in heads:
            try:
                job = Job.decode(_checked("head", crc, data), 0)
            except Damaged as error:
                log.error("job '%s' cannot be read: %s", job_id, error)
                self._damaged[job_id] = str(error)
                continue
            if job.active:
                job = replace(job, status="queued", progress=0.0, started=None)
                self._queue.put_nowait(job_id)
            self._jobs[job_id] = job

    def _connection(self, job_id: str) -> sqlite3.Connection:
        if self._path is None or job_id in self._passing:
            return self._memory
        if self._file is None:
            self._file = _FILE.open_writer(self._path)
        return self._file

    async def _write(self, job_id: str, parts: dict[str, bytes | None]) -> None:
        def write(connection: sqlite3.Connection) -> None:
            with connection:  # commits, or rolls back
                connection.execute("BEGIN")
                for part, data in parts.items():
                    connection.execute("DELETE FROM parts WHERE job=? AND part=?", (job_id, part))
                    if data is not None:
                        row = job_id, part, zlib.crc32(data), data
                        connection.execute("INSERT INTO parts VALUES (?,?,?,?)", row)

        await self._on_thread(job_id, write)

    async def _read(self, job_id: str, part: str) -> bytes | None:
        def read(connection: sqlite3.Connection) -> bytes | None:
            select = "SELECT crc, CAST(data AS BLOB) FROM parts WHERE job = ? AND part = ?"
            rows = connection.execute(select, (job_id, part)).fetchall()
            return _checked(part, *rows[0]) if rows else None

        return await self._on_thread(job_id, read)

    async def _on_thread(self, job_id: str, work: Callable[[sqlite3.Connection], Result]) -> Result:
        loop = asyncio.get_running_loop()
        with store_errors(sqlite3.DataError):  # a result too large for SQLite is not damage
            return await loop.run_in_executor(self._thread, lambda: work(self._connection(job_id)))


def _checked(part: str, crc: int, data: bytes) -> bytes:
    if zlib.crc32(data) != crc:
        raise Damaged(f"its {part} fails its checksum")
    return data
