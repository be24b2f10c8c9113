"""Reads that wait together share a trip to the thread, which costs far more than a small read."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, TypeVar

Result = TypeVar("Result")
_Read = tuple[Callable[[], Any], asyncio.Future[Any]]

#: A trip ends after this long, so that no answer waits much for the reads behind it.
_TRIP_SECONDS = 0.005


class GroupRead:
    """Runs each `fetch()` on `thread`, in order. Each fails or succeeds alone."""

    def __init__(self, thread: Executor) -> None:
        self._thread = thread
        self._waiting: deque[_Read] = deque()
        self._task: asyncio.Task[None] | None = None

    def add(self, fetch: Callable[[], Result]) -> asyncio.Future[Result]:
        loop = asyncio.get_running_loop()
        waiter = loop.create_future()
        self._waiting.append((fetch, waiter))
        if self._task is None:
            self._task = loop.create_task(self._run())
        return waiter

    async def drain(self) -> None:
        if self._task:
            await asyncio.shield(self._task)

    async def _run(self) -> None:
        loop = asyncio.get_running_loop()
        try:
            while self._waiting:
                try:
                    answers = await loop.run_in_executor(self._thread, self._trip)
                except RuntimeError as error:  # the thread has been shut down
                    answers = [(self._waiting.popleft()[1], None, error)]
                for waiter, result, failure in answers:
                    if waiter.cancelled():
                        continue
                    if failure:
                        waiter.set_exception(failure)
                    else:
                        waiter.set_result(result)
        finally:
            self._task = None

    def _trip(self) -> list[tuple[asyncio.Future[Any], Any, Exception | None]]:
        answers: list[tuple[asyncio.Future[Any], Any, Exception | None]] = []
        end = time.monotonic() + _TRIP_SECONDS
        while self._waiting and (not answers or time.monotonic() < end):
            fetch, waiter = self._waiting.popleft()
            try:
                answers.append((waiter, None if waiter.cancelled() else fetch(), None))
            except Exception as error:
                answers.append((waiter, None, error))
        return answers
