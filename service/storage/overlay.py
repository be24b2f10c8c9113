"""A store in front of another. It keeps chosen streams in memory only, and reports appends."""

from collections.abc import Sequence

from service.storage.memory import MemoryStore
from service.storage.store import (
    ANNEX,
    CREATE,
    DELETE,
    Append,
    Draft,
    Follower,
    Led,
    Record,
    Store,
    owner_and_name,
)


class OverlayStore(Store):
    """Every stream but those named to `keep_in_memory` goes to `lasting`, which is not shared."""

    def __init__(self, lasting: Store) -> None:
        self.lasting = lasting
        self.location = lasting.location
        self.appends_several = lasting.appends_several
        self._passing: dict[str, Store] = {}
        self._followers: list[Follower] = []

    def keep_in_memory(self, stream: str) -> None:
        """Keep a stream with no log yet in memory only, until it is deleted."""
        self._passing[stream] = MemoryStore()

    def forget(self, stream: str) -> None:
        self._passing.pop(stream, None)

    def is_passing(self, stream: str) -> bool:
        return stream in self._passing

    def _of(self, stream: str) -> Store:
        if not self._passing:
            return self.lasting
        return self._passing.get(owner_and_name(stream)[0], self.lasting)

    async def append(
        self, stream: str, expected: int, kind: str, seq: int, head: bytes, data: bytes
    ) -> int:
        position = await self._of(stream).append(stream, expected, kind, seq, head, data)
        if kind == DELETE:
            self.forget(stream)
        if self._followers:
            self._report(stream, position, (kind, seq, head, data))
        return position

    async def append_all(self, stream: str, expected: int, drafts: Sequence[Draft]) -> int:
        position = await self._of(stream).append_all(stream, expected, drafts)
        if self._followers:
            self._report(stream, position, drafts[-1])
        return position

    async def append_each(self, appends: Sequence[Append]) -> None:
        lasting, passing = appends, []
        if self._passing:
            lasting = [each for each in appends if each[0] not in self._passing]
            passing = [each for each in appends if each[0] in self._passing]
        if lasting:
            await self.lasting.append_each(lasting)
        for stream, expected, drafts in lasting if self._followers else ():
            if drafts[0][0] == CREATE and len(drafts) > 1:
                self._report(stream, expected + 1, drafts[0])
            self._report(stream, expected + len(drafts), drafts[-1])
        await super().append_each(passing)

    def _report(self, stream: str, position: int, draft: Draft) -> None:
        if not stream.startswith(ANNEX):
            for follower in self._followers:
                follower(stream, position, draft)

    async def position(self, stream: str) -> int:
        return await self._of(stream).position(stream)

    async def positions(self, streams: Sequence[str]) -> list[int]:
        found = await self.lasting.positions(streams)
        return [
            await self.position(stream) if stream in self._passing else position
            for stream, position in zip(streams, found, strict=True)
        ]

    async def read(self, stream: str, after: int, limit: int, *, data: bool = True) -> list[Record]:
        return await self._of(stream).read(stream, after, limit, data=data)

    async def last(self, stream: str) -> Record | None:
        return await self._of(stream).last(stream)

    async def last_heads(self, streams: Sequence[str]) -> list[Record | None]:
        heads = await self.lasting.last_heads(streams)
        return [
            await self.last(stream) if stream in self._passing else head
            for stream, head in zip(streams, heads, strict=True)
        ]

    async def short_logs(self, streams: Sequence[str], most: int) -> list[list[Record] | None]:
        logs = await self.lasting.short_logs(streams, most)
        return [
            None if stream in self._passing else log
            for stream, log in zip(streams, logs, strict=True)
        ]

    async def seek(self, stream: str, seq: int) -> int:
        return await self._of(stream).seek(stream, seq)

    async def trim(self, stream: str, before: int) -> None:
        await self._of(stream).trim(stream, before)

    async def save_snapshot(self, stream: str, snapshot: Record) -> None:
        await self._of(stream).save_snapshot(stream, snapshot)

    async def load_snapshot(self, stream: str, *, data: bool = True) -> Record | None:
        return await self._of(stream).load_snapshot(stream, data=data)

    async def ids(self, prefix: str, after: str, limit: int) -> list[str]:
        found = await self.lasting.ids(prefix, after, limit)
        for store in list(self._passing.values()):
            found = sorted(found + await store.ids(prefix, after, limit))
        return found[:limit]

    async def count(self) -> int:
        return await self.lasting.count() + len(self._passing)

    async def annexes(self, stream: str | None) -> list[str]:
        return await self._of(stream or "").annexes(stream)

    async def drop(self, key: str) -> None:
        await self._of(key).drop(key)

    async def follow(self, follower: Follower) -> None:
        self._followers.append(follower)

    def unfollow(self, follower: Follower) -> None:
        self._followers.remove(follower)

    async def lead(self, name: str, work: Led) -> None:
        await self.lasting.lead(name, work)

    async def check(self) -> None:
        await self.lasting.check()

    async def close(self) -> None:
        await self.lasting.close()
