"""Which streams exist. A marker is stored atomically with each creation and each deletion."""

import asyncio
import bisect
import time
from functools import partial

from service.storage.jetstream.link import Unanswered
from service.storage.jetstream.shard import ROLLUP, Shard
from service.storage.jetstream.shared_run import SharedRun

_COUNT_SECONDS = 1.0
_FENCE = "roster._"  # no stream's id starts so


def marker(key: str, exists: bool) -> tuple[str, bytes]:
    return f"roster.{key}", b"1" if exists else b"0"


class StreamIndex:
    """The ids in order, brought up to date by reading the markers written since the last time."""

    def __init__(self, shards: list[Shard]) -> None:
        self._ids: list[str] = []
        self._cursors = dict.fromkeys(shards, 0)
        self._fresh_until = 0.0
        self._refresh = SharedRun(self._read_all)

    async def ids(self, prefix: str, after: str, limit: int) -> list[str]:
        await self._refresh()
        start = bisect.bisect_left(self._ids, max(prefix, f"{after}\x01"))
        return [name for name in self._ids[start : start + limit] if name.startswith(prefix)]

    async def count(self) -> int:
        """How many streams exist. It may miss what other nodes did in the last second."""
        if time.monotonic() > self._fresh_until:
            await self._refresh()
        return len(self._ids)

    def note(self, shard: Shard, position: int, stream: str, exists: bool) -> None:
        """Apply a marker that this node wrote, unless a refresh has read past it already."""
        if position > self._cursors[shard]:
            self._set(stream, exists)

    def _set(self, stream: str, exists: bool) -> None:
        index = bisect.bisect_left(self._ids, stream)
        listed = self._ids[index : index + 1] == [stream]
        self._ids[index : index + listed] = [stream] if exists else []

    async def _read_all(self) -> None:
        await asyncio.gather(*(self._read(shard) for shard in self._cursors))
        self._fresh_until = time.monotonic() + _COUNT_SECONDS

    async def _read(self, shard: Shard) -> None:
        fence = await shard.insist(partial(shard.publish, _FENCE, b"", ROLLUP))
        while self._cursors[shard] < fence:
            await shard.insist(partial(self._read_page, shard))

    async def _read_page(self, shard: Shard) -> None:
        if not (messages := await shard.following("roster.*", self._cursors[shard], 1000)):
            raise Unanswered("a JetStream replica is behind")
        for sequence, subject, payload in messages:
            if sequence > self._cursors[shard]:
                self._cursors[shard] = sequence
                if subject != _FENCE:
                    self._set(subject.removeprefix("roster.").replace("/", "."), payload == b"1")
