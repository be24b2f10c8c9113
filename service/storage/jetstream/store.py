"""The storage interface on JetStream. A record's position is its message's sequence."""

import asyncio
import logging
import zlib
from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Self

from service.settings.server import Settings
from service.storage.jetstream.chain import Chain, Entry, Label
from service.storage.jetstream.contention import Contention
from service.storage.jetstream.layout import open_shards
from service.storage.jetstream.leadership import lead
from service.storage.jetstream.link import Link, Unanswered
from service.storage.jetstream.notices import Notices
from service.storage.jetstream.shard import ROLLUP, Message, Shard
from service.storage.jetstream.stream_index import StreamIndex, marker
from service.storage.store import (
    ANNEX,
    DELETE,
    FRESH_STARTS,
    PAGE_BYTES,
    Conflict,
    Damaged,
    Follower,
    Led,
    Mark,
    Record,
    Store,
    StoreError,
    StoreUnavailable,
    annex_key,
    owner_and_name,
)

_MOST_TAILS = 200_000
#: So many messages of the largest size are half of the 64 MB that JetStream answers a read with.
_HEADS_A_READ = 125
#: Of a record with one reading, generously.
_USUAL_BYTES = 4000

log = logging.getLogger("motes")


class _Tail(NamedTuple):
    """A log's last record as far as this node knows. Nothing before `floor` is read."""

    position: int
    label: Label
    floor: int

    @property
    def start(self) -> int:
        """The position of the latest fresh start."""
        return self.position if self.label.kind in FRESH_STARTS else self.label.anchor


_NO_LOG = _Tail(0, Label(DELETE, 0, 0, 0, 0), 0)


class JetStreamStore(Store):
    shared = True

    def __init__(self, link: Link, name: str, shards: list[Shard], contention: Contention) -> None:
        self.location = f"NATS at {link.place}"
        self.link = link
        self.shards = shards
        self._name = name
        self._contention = contention
        self._stream_index = StreamIndex(shards)
        self._tails: OrderedDict[str, _Tail] = OrderedDict()
        self._notices: dict[Shard, Notices] = {}
        self._followers: list[Follower] = []
        self.watch(lambda *_: None, lambda: False)

    @classmethod
    async def open(cls, settings: Settings, create: bool) -> Self:
        link = Link(settings)
        await link.open()
        try:
            shards = await open_shards(link, settings, create)
            contention = Contention(link, settings.nats_name)
            await shards[0].insist(contention.start)
            return cls(link, settings.nats_name, shards, contention)
        except BaseException:
            await link.close()
            raise

    async def append(
        self, stream: str, expected: int, kind: str, seq: int, head: bytes, data: bytes
    ) -> int:
        await self._contention.wait(stream)
        try:
            position = await self._append(stream, expected, kind, seq, head, data)
        except Conflict:
            await self._contention.lost(stream)
            raise
        await self._contention.won(stream)
        if self._followers and not stream.startswith(ANNEX):
            for follower in self._followers:
                follower(stream, position, (kind, seq, head, data))
        return position

    async def _append(
        self, stream: str, expected: int, kind: str, seq: int, head: bytes, data: bytes
    ) -> int:
        chain, tail = self._chain("log", stream), self._tails.get(stream, _NO_LOG)
        # While the shard is failing, this refuses without leaving a write in doubt.
        if tail.position != expected or chain.shard.failing_since:
            tail = await self._tail(chain)
            if tail.position != expected:
                raise Conflict(stream)
        label = Label(kind, seq, expected, tail.label.seq, tail.start)
        replaces = kind in FRESH_STARTS and expected > 0
        relists = DELETE in (kind, tail.label.kind) and not chain.is_annex
        companion = marker(chain.key, kind != DELETE) if relists else None
        position = await chain.extend(label, head, data, ROLLUP if replaces else {}, companion)
        self._remember(stream, position, label)
        if relists:
            self._stream_index.note(chain.shard, position, stream, kind != DELETE)
        if replaces:
            await self._sweep(chain, expected, position)
        return position

    async def position(self, stream: str) -> int:
        return (await self._tail(self._chain("log", stream))).position

    async def last(self, stream: str) -> Record | None:
        chain = self._chain("log", stream)

        async def attempt() -> Record | None:
            (message,) = await chain.shard.latest(chain.subject)
            self._note(chain, message)
            return message and await self._record(chain, chain.decode(message), True)

        return await chain.shard.insist(attempt)

    async def last_heads(self, streams: Sequence[str]) -> list[Record | None]:
        chains = [self._chain("log", stream) for stream in streams]
        heads: dict[str, Record] = {}

        async def attempt(some: list[Chain]) -> None:
            messages = await some[0].shard.latest(*(chain.subject for chain in some))
            for chain, message in zip(some, messages, strict=True):
                with suppress(Damaged):
                    if message:
                        entry = chain.decode(message)
                        self._remember(chain.stream, entry.position, entry.label)
                        heads[chain.stream] = await self._record(chain, entry, False)

        for shard in self.shards:
            own = [chain for chain in chains if chain.shard is shard]
            for start in range(0, len(own), _HEADS_A_READ):
                await shard.insist(partial(attempt, own[start : start + _HEADS_A_READ]))
        return [*map(heads.get, streams)]

    async def changes(self, mark: Mark, most: int) -> tuple[Mark, dict[str, int] | None]:
        fences = tuple([await shard.insist(shard.fence) for shard in self.shards])
        if not mark or sum(fences) - sum(mark) > most:
            return fences, None
        changed, size = {}, 0
        for shard, cursor, fence in zip(self.shards, mark, fences, strict=True):
            while cursor < fence:
                for sequence, subject, payload in await shard.insist(partial(shard.beyond, cursor)):
                    cursor, size = sequence, size + len(payload)
                    if subject.startswith("log."):
                        changed[subject.removeprefix("log.").replace("/", ".")] = sequence
                if size > PAGE_BYTES + most * _USUAL_BYTES:
                    return fences, None
        return fences, changed

    async def read(self, stream: str, after: int, limit: int, *, data: bool = True) -> list[Record]:
        chain = self._chain("log", stream)

        async def attempt() -> list[Record]:
            records: list[Record] = []
            size = 0
            for entry in await self._entries(chain, after, limit):
                if size > PAGE_BYTES or (records and entry.label.previous != records[-1].position):
                    break  # the page is full, or the log was trimmed in the middle of the read
                records.append(record := await self._record(chain, entry, data))
                size += len(record.head) + len(record.data)
            return records

        return await chain.shard.insist(attempt)

    async def seek(self, stream: str, seq: int) -> int:
        # Positions are spread over the whole shard, but about evenly, so interpolate.
        chain = self._chain("log", stream)
        tail = self._tails.get(stream)
        if tail is None or tail.label.seq <= seq:
            tail = await self._tail(chain)
        if tail.label.seq <= seq:
            return tail.position
        low, low_seq = max(tail.floor - 1, 0), 0
        high, high_seq = tail.label.previous, tail.label.previous_seq
        halve = False
        while low < high and high_seq > seq:
            span = high - low
            share = 0.5 if halve else (seq + 0.5 - low_seq) / (high_seq - low_seq)
            guess = low + min(max(int(span * share), 0), span - 1)
            entries = await chain.shard.insist(partial(self._entries, chain, guess, 1))
            if not entries:  # an annex, which has just been dropped
                return guess
            if (entry := entries[0]).label.seq <= seq:
                low, low_seq = entry.position, entry.label.seq
            elif entry.label.previous > guess:  # all before it is gone
                return guess
            else:
                high, high_seq = entry.label.previous, entry.label.previous_seq
            halve = not halve and high - low > span // 2
        return max(low, high)

    async def trim(self, stream: str, before: int) -> None:
        chain = self._chain("log", stream)
        tail = self._tails.get(stream)
        if tail is None or tail.position < before:
            tail = await self._tail(chain)
        before = min(before, tail.position)
        for kept in await chain.shard.insist(partial(self._entries, chain, before - 1, 1)):
            if known := self._tails.get(stream):
                self._tails[stream] = known._replace(floor=max(known.floor, before))
            await chain.shard.purge(chain.subject, before)
            await chain.drop_chunks(kept.label.previous)

    async def save_snapshot(self, stream: str, snapshot: Record) -> None:
        chain = self._chain("snapshot", stream)
        while True:
            tail, message = await self._tail_and_snapshot(chain)
            kept, previous = tail.start, message.sequence if message else 0
            if message:
                with suppress(Damaged):
                    kept = max(kept, chain.decode(message).label.anchor)
            if kept > snapshot.position:
                return
            label = Label(snapshot.kind, snapshot.seq, previous, 0, snapshot.position)
            with suppress(Conflict):
                await chain.extend(label, snapshot.head, snapshot.data, ROLLUP)
                return await chain.drop_chunks(previous)

    async def load_snapshot(self, stream: str, *, data: bool = True) -> Record | None:
        chain = self._chain("snapshot", stream)

        async def attempt() -> Record | None:
            tail, message = await self._tail_and_snapshot(chain)
            if message is None or (entry := chain.decode(message)).label.anchor < tail.start:
                return None
            return (await self._record(chain, entry, data))._replace(position=entry.label.anchor)

        return await chain.shard.insist(attempt)

    async def ids(self, prefix: str, after: str, limit: int) -> list[str]:
        return await self._stream_index.ids(prefix, after, limit)

    async def count(self) -> int:
        return await self._stream_index.count()

    async def annexes(self, stream: str | None) -> list[str]:
        # Only an annex's subjects, and its chunks', have three parts.
        owner = "*" if stream is None else self._chain("log", stream).key
        shards = self.shards if stream is None else [self._shard(stream)]
        found = [
            each.split(".") for shard in shards for each in await shard.subjects(f"*.{owner}.*")
        ]
        return list({annex_key(key.replace("/", "."), name) for _, key, name in found})

    async def drop(self, key: str) -> None:
        await self._chain("log", key).drop()
        self._tails.pop(key, None)

    def watch(self, appended: Callable[[str, int], None], needed: Callable[[], bool]) -> None:
        def heard(stream: str, position: int) -> None:
            appended(stream, position)
            for follower in self._followers:
                follower(stream, position, None)

        def is_needed() -> bool:
            return bool(self._followers) or needed()

        self._notices = {shard: Notices(shard, heard, is_needed) for shard in self.shards}

    async def follow(self, follower: Follower) -> None:
        await self.listen(None)
        self._followers.append(follower)

    def unfollow(self, follower: Follower) -> None:
        self._followers.remove(follower)

    async def lead(self, name: str, work: Led) -> None:
        await lead(self.shards[0], self._name, name, work)

    async def listen(self, stream: str | None) -> None:
        shards = self.shards if stream is None else [self._shard(stream)]
        await asyncio.gather(*(self._notices[shard].start() for shard in shards))

    async def check(self) -> None:
        try:
            await asyncio.gather(*(shard.fence() for shard in self.shards))
        except Unanswered as error:
            raise StoreUnavailable(str(error)) from None

    async def close(self) -> None:
        for notices in self._notices.values():
            notices.stop()
        await self.link.close()

    def _shard(self, stream: str) -> Shard:
        return self.shards[zlib.crc32(owner_and_name(stream)[0].encode()) % len(self.shards)]

    def _chain(self, family: str, stream: str) -> Chain:
        return Chain(self._shard(stream), family, stream)

    def _remember(self, stream: str, position: int, label: Label) -> _Tail:
        """The tail, which is this record unless a later one is known."""
        tail = self._tails.pop(stream, _NO_LOG)
        if position > tail.position:
            start = position if label.kind in FRESH_STARTS else label.anchor
            tail = _Tail(position, label, max(start, tail.floor))
        self._tails[stream] = tail
        if len(self._tails) > _MOST_TAILS:
            self._tails.popitem(last=False)
        return tail

    def _note(self, chain: Chain, last: Message | None) -> _Tail:
        if last is None:
            if chain.is_annex:  # another node may have dropped it
                self._tails.pop(chain.stream, None)
            return _NO_LOG
        try:
            return self._remember(chain.stream, last.sequence, chain.decode(last).label)
        except Damaged:  # its position is still known, so that the stream can be deleted
            return _Tail(last.sequence, Label("damaged", 0, 0, 0, 0), 0)

    async def _tail(self, chain: Chain) -> _Tail:
        return self._note(chain, *await chain.shard.latest(chain.subject))

    async def _tail_and_snapshot(self, snapshots: Chain) -> tuple[_Tail, Message | None]:
        chain = self._chain("log", snapshots.stream)
        last, snapshot = await chain.shard.latest(chain.subject, snapshots.subject)
        return self._note(chain, last), snapshot

    async def _entries(self, chain: Chain, after: int, limit: int) -> list[Entry]:
        """The first beyond a position. The floor hides an old epoch on a replica that lags."""
        tail = self._tails.get(chain.stream) or await self._tail(chain)
        after = max(after, tail.floor - 1, 0)
        messages = await chain.shard.following(chain.subject, after, limit)
        known = tail.position > after and not chain.is_annex
        if not messages and (known or (await self._tail(chain)).position > after):
            raise Unanswered("a JetStream replica is behind")
        entries = [chain.decode(message) for message in messages]
        if entries:
            self._remember(chain.stream, entries[-1].position, entries[-1].label)
        return entries

    async def _record(self, chain: Chain, entry: Entry, data: bool) -> Record:
        head, bulk = await chain.contents(entry, data)
        return Record(entry.position, entry.label.kind, entry.label.seq, head, bulk)

    async def _sweep(self, chain: Chain, expected: int, position: int) -> None:
        """Free what a fresh start has made unreadable. If this fails, the next one frees it."""
        snapshots = self._chain("snapshot", chain.stream)
        try:
            await chain.drop_chunks(expected)
            await chain.shard.purge(snapshots.subject, position)
            await snapshots.drop_chunks(position)
        except StoreError as error:
            log.warning("stream '%s' could not free its old records: %s", chain.stream, error)
