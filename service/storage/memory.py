"""A store that lasts as long as the process."""

import bisect
from operator import attrgetter

from service.storage.store import DELETE, FRESH_STARTS, Conflict, Record, Store, page

_POSITION = attrgetter("position")


class MemoryStore(Store):
    location = "memory"

    def __init__(self) -> None:
        self._logs: dict[str, list[Record]] = {}
        self._snapshots: dict[str, Record] = {}
        self._live: set[str] = set()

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
        self._logs[stream].append(Record(expected + 1, kind, seq, head, data))
        return expected + 1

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
