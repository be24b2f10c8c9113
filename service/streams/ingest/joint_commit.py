"""The write batches of many streams, made in one pass and stored in one commit.

A task for each stream, with its own trips to the store, costs more than a small filter's step. So a
wide request's streams come here first. One joins only if its request needs no waiting: its filter
is at hand or it is wholly new, and the observations are few and not repeats. The others are left as
they were, for the task that works on each.
"""

import time
from collections.abc import Sequence

from service import metrics
from service.settings.server import Limits
from service.storage.store import CREATE, Append, Draft, Store
from service.streams.ingest.request import Request
from service.streams.ingest.state import created_like, recorded_state
from service.streams.ingest.templates import Templates
from service.streams.ingest.write_batch import WriteBatch
from service.streams.log.head import LogHead
from service.streams.log.records import State
from service.streams.stream import Stream


class JointCommit:
    """Call `find_new`, then `add` for each stream, then `commit`; and `close` whatever happens."""

    def __init__(self, store: Store, templates: Templates, limits: Limits) -> None:
        self.batches: list[WriteBatch] = []
        #: How many of them create their stream.
        self.creations = 0
        self._store, self._templates, self._limits = store, templates, limits
        self._appends: list[Append] = []
        self._heads: list[LogHead] = []
        #: By blueprint, the head of its first creation here.
        self._created: dict[str, State] = {}

    async def find_new(self, streams: Sequence[Stream]) -> None:
        """Find, in one read, which of the streams that have not been read never had a log."""
        unread = [stream for stream in streams if stream.position < 0]
        positions = await self._store.positions([stream.id for stream in unread]) if unread else []
        for stream, position in zip(unread, positions, strict=True):
            if not position and stream.position < 0 and not stream.lock.locked():
                stream.position = stream.loaded_at = 0

    async def add(self, stream: Stream, request: Request, may_create: bool) -> None:
        """Apply the request, if it can join. The stream then stays locked until `close`."""
        if stream.lock.locked():
            return
        await stream.lock.acquire()
        has_joined = False
        try:
            if stream.is_at_hand:
                has_joined = await self._follow(stream, request)
            elif may_create and stream.position == stream.heard == 0:
                has_joined = await self._create(stream, request)
        finally:
            if not has_joined:
                stream.lock.release()

    async def commit(self) -> None:
        if not self.batches:
            return
        started = time.perf_counter()
        try:
            await self._store.append_each(self._appends)
        except BaseException:
            for batch in self.batches:
                batch.stream.note_failed_append()
            raise
        metrics.COMMIT_SECONDS.observe(time.perf_counter() - started)
        for batch, (_, position, drafts), new in zip(
            self.batches, self._appends, self._heads, strict=True
        ):
            batch.stored(position + len(drafts), new)

    def close(self) -> None:
        for batch in self.batches:
            batch.stream.lock.release()

    async def _follow(self, stream: Stream, request: Request) -> bool:
        log_head, filter = stream.existing(), await stream.take_filter()
        batch = WriteBatch(stream, log_head.definition, filter, self._limits)
        if not batch.apply_at_once(request):
            stream.keep(filter)
            return False
        self._join(batch, *await batch.drafts(log_head))
        return True

    async def _create(self, stream: Stream, request: Request) -> bool:
        if request.create is None or not self._templates.is_at_hand(request.create):
            return False
        definition, filter, blueprint = await self._templates.newborn(request.create)
        batch = WriteBatch(stream, definition, filter, self._limits)
        if not (blueprint and batch.apply_at_once(request)):
            return False
        if other := self._created.get(blueprint):
            first, head = created_like(other, definition, blueprint)
        else:
            head = State(definition)
            first, head = recorded_state(stream.id, None, CREATE, 0, head, blueprint, None)
            self._created[blueprint] = head
        drafts, new = await batch.drafts(LogHead.at(1, 0, head))
        self._join(batch, [first, *drafts], new)
        self.creations += 1
        return True

    def _join(self, batch: WriteBatch, drafts: list[Draft], new: LogHead) -> None:
        self.batches.append(batch)
        self._appends.append((batch.stream.id, batch.stream.position, drafts))
        self._heads.append(new)
