"""A subject whose messages each name the one before: a stream's log, or its snapshots.

What does not fit in a message goes first, in chunks, on a subject beside it. A chunk is written
after its entry's predecessor, so dropping all the chunks up to a position also drops those that a
lost race or a crash left behind.
"""

import os
import zlib
from functools import partial
from typing import NamedTuple

import orjson

from service.storage.jetstream.link import ApiError, Unanswered
from service.storage.jetstream.shard import Message, Shard
from service.storage.store import Conflict, Damaged, StoreUnavailable, owner_and_name

_MESSAGE_BYTES = 256 << 10
_WRONG_LAST_SEQUENCE, _ANOTHER_IN_FLIGHT = 10071, 10164


class Label(NamedTuple):
    """`anchor` is a log position: of a record's latest fresh start, or that a snapshot is as of."""

    kind: str
    seq: int
    previous: int
    previous_seq: int
    anchor: int


class Entry(NamedTuple):
    """Its head and then its data are `inline` followed by the `chunks` at those sequences."""

    position: int
    label: Label
    token: str
    head_bytes: int
    chunks: list[int]
    inline: bytes


class Chain:
    def __init__(self, shard: Shard, family: str, stream: str) -> None:
        self.shard = shard
        self.stream = stream
        owner, name = owner_and_name(stream)
        self.key = owner.replace(".", "/")
        self.is_annex = bool(name)
        if name:
            family, self.key = "annex", f"{self.key}.{name}"
        self.subject = f"{family}.{self.key}"
        self._chunks = f"{family}-chunk.{self.key}"

    def decode(self, message: Message) -> Entry:
        line, _, inline = self._checked(message).partition(b"\n")
        *label, token, head_bytes, chunks = orjson.loads(line)
        return Entry(message.sequence, Label(*label), token, head_bytes, chunks, inline)

    async def contents(self, entry: Entry, data: bool) -> tuple[bytes, bytes]:
        """Its head, and its data if asked for."""
        parts = [entry.inline]
        for sequence in entry.chunks:
            if not data and sum(map(len, parts)) >= entry.head_bytes:
                break
            found = await self.shard.following(self._chunks, sequence - 1, 1)
            if not found or found[0].sequence != sequence:
                # It has just been trimmed, or the replica is behind.
                raise Unanswered(f"a chunk of the record at position {entry.position} is missing")
            parts.append(self._checked(found[0]))
        body = b"".join(parts)
        return body[: entry.head_bytes], body[entry.head_bytes :] if data else b""

    async def extend(
        self,
        label: Label,
        head: bytes,
        data: bytes,
        headers: dict[str, str],
        companion: tuple[str, bytes] | None = None,
    ) -> int:
        """Add an entry if the last is at `label.previous`, and with it, atomically, a companion.

        An answer can be lost, and a deposed leader can refuse what the new one stores. So only
        the log says that an entry lost: another one follows `previous`. Until then it is resent,
        which the condition makes harmless.
        """
        shard, token = self.shard, os.urandom(8).hex()
        payload = await self._encode(label, token, head, data)
        headers = headers | {"Nats-Expected-Last-Subject-Sequence": str(label.previous)}
        doubt = False

        async def attempt() -> int:
            nonlocal doubt
            try:
                if companion:
                    return await self._publish_both(companion, payload, headers)
                return await shard.publish(self.subject, payload, headers)
            except Unanswered as error:
                code = error.code if isinstance(error, ApiError) else None
                if code not in (_WRONG_LAST_SEQUENCE, _ANOTHER_IN_FLIGHT):
                    doubt = True
                    shard.note_failure()
                    raise
                if not (found := await shard.following(self.subject, label.previous, 1)):
                    purged = code == _WRONG_LAST_SEQUENCE and label.previous > 0
                    if purged and not (await shard.latest(self.subject))[0]:
                        raise Conflict(self.stream) from None
                    raise
            successor = self.decode(found[0])
            if successor.token == token:
                return successor.position
            if doubt and successor.label.previous != label.previous:
                raise StoreUnavailable("the log was trimmed or reset before a write was confirmed")
            raise Conflict(self.stream)

        return await shard.insist(attempt)

    async def drop_chunks(self, through: int) -> None:
        """Delete the chunks of the entry at position `through`, and of all earlier entries."""
        if await self.shard.insist(partial(self.shard.following, self._chunks, 0, 1)):
            await self.shard.purge(self._chunks, through + 1)

    async def drop(self) -> None:
        """Delete every entry and chunk. The entries go first, so that none lacks its chunks."""
        end = await self.shard.insist(self.shard.fence)
        await self.shard.purge(self.subject, end)
        await self.drop_chunks(end)

    async def _encode(self, label: Label, token: str, head: bytes, data: bytes) -> bytes:
        room = min(_MESSAGE_BYTES, self.shard.link.client.max_payload // 2)
        inline, chunks = head + data, []
        if len(inline) > room:
            body, inline = inline, head if len(head) <= room else b""
            for start in range(len(inline), len(body), room):
                chunk = self._sealed(body[start : start + room])
                write = partial(self.shard.publish, self._chunks, chunk)
                chunks.append(await self.shard.insist(write))
        return self._sealed(b"%b\n%b" % (orjson.dumps([*label, token, len(head), chunks]), inline))

    async def _publish_both(
        self, companion: tuple[str, bytes], payload: bytes, headers: dict[str, str]
    ) -> int:
        shard, (subject, content) = self.shard, companion
        batch = {"Nats-Batch-Id": os.urandom(8).hex(), "Nats-Batch-Sequence": "1"}
        # The companion replaces its subject's earlier messages only if the entry does.
        rollup = {key: value for key, value in headers.items() if key == "Nats-Rollup"}
        async with shard.batches:
            await shard.link.send(shard.prefix + self.subject, payload, batch | headers)
            commit = batch | {"Nats-Batch-Sequence": "2", "Nats-Batch-Commit": "1"}
            return await shard.publish(subject, content, commit | rollup) - 1  # the entry's

    def _checksum(self, content: bytes) -> bytes:
        return zlib.crc32(content, zlib.crc32(self.subject.encode())).to_bytes(4)

    def _sealed(self, content: bytes) -> bytes:
        return self._checksum(content) + content

    def _checked(self, message: Message) -> bytes:
        content = message.payload[4:]
        if message.payload[:4] != self._checksum(content):
            raise Damaged(f"the record at position {message.sequence} fails its checksum")
        return content
