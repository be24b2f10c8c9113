"""Group commit: what arrives during one write to disk shares the next."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Generic, TypeVar

Item = TypeVar("Item")


class GroupCommit(Generic[Item]):
    """Runs `write(items)` on `thread`, one group at a time. A group fails or succeeds whole."""

    def __init__(self, thread: Executor, write: Callable[[list[Item]], None]) -> None:
        self._thread = thread
        self._write = write
        self._items: list[Item] = []
        self._waiters: list[asyncio.Future[None]] = []
        self._task: asyncio.Task[None] | None = None

    def add(self, item: Item) -> asyncio.Future[None]:
        loop = asyncio.get_running_loop()
        waiter = loop.create_future()
        self._items.append(item)
        self._waiters.append(waiter)
        if self._task is None:
            self._task = loop.create_task(self._run())
        return waiter

    async def drain(self) -> None:
        if self._task:
            await asyncio.shield(self._task)

    async def _run(self) -> None:
        loop = asyncio.get_running_loop()
        while self._items:
            items, waiters = self._items, self._waiters
            self._items, self._waiters = [], []
            failure = None
            try:
                await loop.run_in_executor(self._thread, self._write, items)
            except Exception as error:
                failure = error
            for waiter in waiters:
                if waiter.cancelled():
                    continue
                if failure:
                    waiter.set_exception(failure)
                else:
                    waiter.set_result(None)
        self._task = None
