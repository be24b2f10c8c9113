"""Hearing of every append to a shard, in order, while this node has subscribers or outputs.

JetStream republishes the headers of each message that it stores. Those notices can be lost, but
they are numbered: a hole is filled from the stream, and a periodic fence reveals one at the end.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from nats.aio.msg import Msg

from service.storage.jetstream.link import Unanswered
from service.storage.jetstream.shard import Shard
from service.storage.store import StoreUnavailable
from service.timeouts import time_limit

_CHECK_SECONDS, _LINGER_SECONDS = 2.0, 30.0
_MOST_EARLY = 100_000


class Notices:
    def __init__(
        self, shard: Shard, appended: Callable[[str, int], None], needed: Callable[[], bool]
    ) -> None:
        self._shard = shard
        self._subject = f"{shard.notices}>"
        self._appended = appended
        self._needed = needed
        self._cursor = 0
        self._early: dict[int, str] = {}
        self._hole = asyncio.Event()
        self._until = 0.0
        self._starting = asyncio.Lock()
        self._task: asyncio.Task[None] | None = None

    async def start(self) -> None:
        """Report each append from now on, until that has not been needed for a while."""
        self._until = time.monotonic() + _LINGER_SECONDS
        async with self._starting:
            if self._task is None:
                self._cursor = await self._shard.insist(self._shard.fence)
                subscribe = partial(self._shard.link.subscribe, self._subject, self._receive)
                await self._shard.insist(subscribe)
                self._task = asyncio.create_task(self._run())

    def stop(self) -> None:
        if self._task:
            self._task.cancel()

    async def _receive(self, message: Msg) -> None:
        sequence = int((message.headers or {})["Nats-Sequence"])
        subject = message.subject[len(self._shard.notices) :]
        if sequence == self._cursor + 1:
            self._pass(sequence, subject)
        elif sequence > self._cursor and len(self._early) < _MOST_EARLY:
            self._early[sequence] = subject
            self._hole.set()

    def _pass(self, sequence: int, subject: str | None) -> None:
        """Report a message, and those that arrived ahead of it."""
        while subject is not None:
            self._cursor = sequence
            if subject.startswith("log."):
                self._appended(subject[4:].replace("/", "."), sequence)
            sequence += 1
            subject = self._early.pop(sequence, None)

    async def _run(self) -> None:
        while self._needed() or time.monotonic() < self._until:
            with suppress(TimeoutError):
                async with time_limit(_CHECK_SECONDS):
                    await self._hole.wait()
            self._hole.clear()
            with suppress(Unanswered, StoreUnavailable):
                await self._fill(await self._shard.fence())
        self._task = None
        await self._shard.link.unsubscribe(self._subject)

    async def _fill(self, fence: int) -> None:
        await asyncio.sleep(0.01)  # the fence's own notice is on its way
        while self._cursor < fence:
            if not (messages := await self._shard.following(">", self._cursor, 1000)):
                await asyncio.sleep(0.01)
            for sequence, subject, _ in messages:
                if sequence > self._cursor:
                    self._pass(sequence, subject)
        self._early = {key: value for key, value in self._early.items() if key > self._cursor}
