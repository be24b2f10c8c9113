"""Group commit: what arrives during one write to disk shares the next. Reads are grouped too."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")
#: A waiter, with its result or its failure.
_Answer = tuple[asyncio.Future[Any], Any, Exception | None]

#: A group of reads ends after this long, so that no answer waits much for the reads behind it.
_READ_SECONDS = 0.005


class _Grouped(ABC, Generic[Item]):
    """Items that wait together share a trip to a thread, which costs more than a small query."""

    def __init__(self, thread: Executor) -> None:
        self._thread = thread
        self._waiting: deque[tuple[Item, asyncio.Future[Any]]] = deque()
        self._task: asyncio.Task[None] | None = None

    def add(self, item: Item) -> asyncio.Future[Any]:
        loop = asyncio.get_running_loop()
        waiter = loop.create_future()
        self._waiting.append((item, waiter))
        if self._task is None:
            self._task = loop.create_task(self._run())
        return waiter

    async def drain(self) -> None:
        if self._task:
            await asyncio.shield(self._task)

    @abstractmethod
    async def _trip(self) -> list[_Answer]:
        """Take at least one item from the front of the queue, and work on it."""

    async def _run(self) -> None:
        while self._waiting:
            for waiter, result, failure in await self._trip():
                if waiter.cancelled():
                    continue
                if failure:
                    waiter.set_exception(failure)
                else:
                    waiter.set_result(result)
        self._task = None


class GroupCommit(_Grouped[Item]):
    """Runs `write(items)` on `thread`, one group at a time. A group fails or succeeds whole."""

    def __init__(self, thread: Executor, write: Callable[[list[Item]], None]) -> None:
        super().__init__(thread)
        self._write = write

    async def _trip(self) -> list[_Answer]:
        group, self._waiting, failure = self._waiting, deque(), None
        try:
            items = [item for item, _ in group]
            await asyncio.get_running_loop().run_in_executor(self._thread, self._write, items)
        except Exception as error:
            failure = error
        return [(waiter, None, failure) for _, waiter in group]


class GroupRead(_Grouped[Callable[[], Any]]):
    """Runs each `fetch()` on `thread`, in order. Each fails or succeeds alone."""

    async def _trip(self) -> list[_Answer]:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, self._fetch)
        except RuntimeError as error:  # the thread has been shut down
            return [(self._waiting.popleft()[1], None, error)]

    def _fetch(self) -> list[_Answer]:
        answers: list[_Answer] = []
        end = time.monotonic() + _READ_SECONDS
        while self._waiting and (not answers or time.monotonic() < end):
            fetch, waiter = self._waiting.popleft()
            try:
                answers.append((waiter, None if waiter.cancelled() else fetch(), None))
            except Exception as error:
                answers.append((waiter, None, error))
        return answers
