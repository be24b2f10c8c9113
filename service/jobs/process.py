"""The server's end of a worker process. worker.py has the other, and the protocol."""

import asyncio
import logging
import os
import sys
from contextlib import suppress
from typing import Any, NamedTuple

import orjson
import psutil

from service.settings.server import MEBIBYTE, Limits
from service.timeouts import time_limit

_WATCH_SECONDS = 0.05
_LONGEST_LINE = 32 * MEBIBYTE
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("NUMBA", "OPENBLAS", "OMP", "MKL")}

log = logging.getLogger("motes")


class Failure(Exception):
    """Why a job gave no result."""

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(detail)
        self.code = code


class Answer(NamedTuple):
    #: The job's fields that the run has settled.
    fields: dict[str, Any]
    result: bytes


class Worker:
    """A process is started when needed, and kept for the next task, which then starts at once."""

    def __init__(self, limits: Limits) -> None:
        self.progress = 0.0
        self._limits = limits
        self._process: asyncio.subprocess.Process | None = None
        # The process that computes. On Windows a virtual environment's python.exe is a small
        # launcher, and this is its child.
        self._interpreter: psutil.Process | None = None

    async def run(self, task: bytes) -> Answer:
        """Run a task in the process. Raises `Failure`. Cancelling this kills the process."""
        self.progress = 0.0
        if self._process is None or self._process.returncode is not None:
            self._process, self._interpreter = await _spawn(), None
        process, limits = self._process, self._limits
        exchange = asyncio.create_task(self._exchange(process, task))
        try:
            async with time_limit(limits.job_seconds):
                while not (await asyncio.wait([exchange], timeout=_WATCH_SECONDS))[0]:
                    if (held := self._memory()) > limits.job_memory_bytes:
                        detail = f"it reached {held:,} bytes of memory"
                        raise _beyond("memory_limit", detail, limits, "job_memory_bytes")
            return exchange.result()
        except TimeoutError:
            detail = f"it was {self.progress:.0%} done when its seconds ran out"
            raise _beyond("time_limit", detail, limits, "job_seconds") from None
        finally:
            # What one job leaves in memory must not count much against the next.
            if exchange.cancel() or self._memory() > limits.job_memory_bytes // 4:
                await self.stop()

    async def stop(self) -> None:
        process, self._process = self._process, None
        interpreter, self._interpreter = self._interpreter, None
        if process:
            if interpreter and interpreter.pid != process.pid:
                with suppress(psutil.Error):
                    interpreter.kill()
            with suppress(ProcessLookupError):
                process.kill()
            if process.stdin:
                process.stdin.close()  # which ends an interpreter that has yet to send its pid
            await process.communicate()

    def _memory(self) -> int:
        try:
            return int(self._interpreter.memory_info().rss) if self._interpreter else 0
        except psutil.Error:
            return 0

    async def _exchange(self, process: asyncio.subprocess.Process, task: bytes) -> Answer:
        assert process.stdin and process.stdout
        try:
            process.stdin.writelines([task, b"\n"])
            if self._interpreter is None:
                pid = orjson.loads(await process.stdout.readuntil())["pid"]
                self._interpreter = psutil.Process(pid)
            while "progress" in (message := orjson.loads(await process.stdout.readuntil())):
                self.progress = message["progress"]
            if "log" in message:
                log.error("a job failed unexpectedly:\n%s", message["log"])
            if "error" in message:
                raise Failure(**message["error"])
            if (size := message.pop("bytes")) > self._limits.result_bytes:
                await self.stop()
                detail = f"its result has {size:,} bytes"
                raise _beyond("result_limit", detail, self._limits, "result_bytes")
            return Answer(message, await process.stdout.readexactly(size))
        except (asyncio.IncompleteReadError, ConnectionError, RuntimeError, psutil.Error):
            await self.stop()
            status = process.returncode or 0
            how = f"was killed by signal {-status}" if status < 0 else f"exited with {status}"
            raise Failure("worker_died", f"its worker process {how}") from None


async def _spawn() -> asyncio.subprocess.Process:
    inherited = {name: text for name, text in os.environ.items() if not name.startswith("MOTES_")}
    # The server's own import path, and not the working directory, which could shadow a module.
    variables = inherited | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        return await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "service.jobs.worker"),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env=variables,
            limit=_LONGEST_LINE,
        )
    except OSError as error:
        raise Failure("worker_died", f"no worker process could be started: {error}") from None


def _beyond(code: str, detail: str, limits: Limits, limit: str) -> Failure:
    most = f"{getattr(limits, limit):,}".removesuffix(".0")
    return Failure(code, f"{detail}; this server allows {most} (limits.{limit})")
