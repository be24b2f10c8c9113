"""A store that lasts as long as the process."""

import bisect
from collections.abc import Sequence
from operator import attrgetter

from service.storage.store import (
    ANNEX,
    DELETE,
    FRESH_STARTS,
    Conflict,
    Draft,
    Record,
    Store,
    owner_and_name,
    page,
)

_POSITION = attrgetter("position")


class MemoryStore(Store):
    location = "memory"
    appends_several = True

    def __init__(self) -> None:
        self._logs: dict[str, list[Record]] = {}
        self._snapshots: dict[str, Record] = {}
        self._live: set[str] = set()
        self._annexes: dict[str, set[str]] = {}

    async def append(
        self, stream: str, expected: int, kind: str, seq: int, head: bytes, data: bytes
    ) -> int:
        if await self.position(stream) != expected:
            raise Conflict(stream)
        if kind in FRESH_STARTS:
            self._logs[stream] = []
            self._snapshots.pop(stream, None)
            (self._live.discard if kind == DELETE else self._live.add)(stream)
        # orjson returns bytes with spare room behind them; an exact copy is what should stay.
        head = bytes(memoryview(head))
        self._logs.setdefault(stream, []).append(Record(expected + 1, kind, seq, head, data))
        if stream.startswith(ANNEX):
            self._annexes.setdefault(owner_and_name(stream)[0], set()).add(stream)
        return expected + 1

    async def append_all(self, stream: str, expected: int, drafts: Sequence[Draft]) -> int:
        for draft in drafts:  # none of these waits, so nothing comes between them
            expected = await self.append(stream, expected, *draft)
        return expected

    async def position(self, stream: str) -> int:
        log = self._logs.get(stream)
        return log[-1].position if log else 0

    async def read(self, stream: str, after: int, limit: int, *, data: bool = True) -> list[Record]:
        log = self._logs.get(stream, [])
        start = bisect.bisect_right(log, after, key=_POSITION)
        return page(log[start : start + limit])

    async def trim(self, stream: str, before: int) -> None:
        if log := self._logs.get(stream):
            del log[: min(bisect.bisect_left(log, before, key=_POSITION), len(log) - 1)]

    async def save_snapshot(self, stream: str, snapshot: Record) -> None:
        kept = self._snapshots.get(stream)
        if kept is None or kept.position <= snapshot.position:
            self._snapshots[stream] = snapshot

    async def load_snapshot(self, stream: str, *, data: bool = True) -> Record | None:
        return self._snapshots.get(stream)

    async def ids(self, prefix: str, after: str, limit: int) -> list[str]:
        return sorted(name for name in self._live if name.startswith(prefix) and name > after)[
            :limit
        ]

    async def count(self) -> int:
        return len(self._live)

    async def annexes(self, stream: str | None) -> list[str]:
        owners = self._annexes if stream is None else [stream]
        return [key for owner in owners for key in self._annexes.get(owner, ())]

    async def drop(self, key: str) -> None:
        if self._logs.pop(key, None):
            self._annexes[owner_and_name(key)[0]].remove(key)
