"""The write batches of many streams, made in one pass and stored in one commit.

A task for each stream, with its own trips to the store, costs more than a small filter's step. So a
wide request's streams come here first, as do short requests that arrive together. One joins only if
its request needs no waiting: its filter is at hand or it is wholly new, and the observations are
few and not repeats. The others are left as they were, for the task that works on each.

Each stage is done for all the streams before the next begins, which keeps its code in the
processor's caches.
"""

import time
from collections.abc import Sequence

from service import metrics
from service.settings.server import Limits
from service.storage.store import CREATE, Append, Store
from service.streams.ingest.request import Request
from service.streams.ingest.state import created_like, recorded_state
from service.streams.ingest.templates import Templates
from service.streams.ingest.write_batch import WriteBatch
from service.streams.log.head import LogHead
from service.streams.log.records import State
from service.streams.stream import Stream

#: A batch that is yet to be applied, its request, and the blueprint if it creates its stream.
_Begun = tuple[WriteBatch, Request, str | None]


class JointCommit:
    """Call `add`, then `commit`; and `close` whatever happens."""

    def __init__(self, store: Store, templates: Templates, limits: Limits) -> None:
        self.batches: list[WriteBatch] = []
        #: How many of them create their stream.
        self.creations = 0
        self._store, self._templates, self._limits = store, templates, limits
        self._appends: list[Append] = []
        self._heads: list[LogHead] = []
        #: By blueprint, the head of its first creation here.
        self._created: dict[str, State] = {}

    async def add(self, waiting: Sequence[tuple[Stream, Request]], room: int) -> None:
        """Apply the requests that can join, creating at most `room` streams.

        Those that have joined, in `batches`, stay locked until `close`.
        """
        locked: list[Stream] = []
        try:
            begun = await self._begin(waiting, room, locked)
            steps = [batch.take_at_once(request) for batch, request, _ in begun]
            for (batch, request, _), taken in zip(begun, steps, strict=True):
                if taken:
                    batch.add_taken(request, taken)
            for batch, _, blueprint in begun:
                if batch.results:
                    await self._draft(batch, blueprint)
        finally:
            if len(locked) > len(self.batches):
                for stream in set(locked).difference(batch.stream for batch in self.batches):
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
        metrics.COMMIT_SECONDS.observe(time.perf_counter() - started, len(self.batches))
        metrics.OBSERVATIONS.inc(sum([len(batch.estimates) for batch in self.batches]))
        for batch, (_, position, drafts), new in zip(
            self.batches, self._appends, self._heads, strict=True
        ):
            batch.stored(position + len(drafts), new)

    def close(self) -> None:
        for batch in self.batches:
            batch.stream.lock.release()

    async def _begin(
        self, waiting: Sequence[tuple[Stream, Request]], room: int, locked: list[Stream]
    ) -> list[_Begun]:
        """A batch for each stream that has a filter at once. Those that it locks are noted."""
        begun = []
        for stream, request in waiting:
            if stream.is_busy:
                continue
            await stream.lock.acquire()
            locked.append(stream)
            if stream.is_at_hand:
                definition, blueprint = stream.existing().definition, None
                filter = await stream.take_filter()
            elif room and stream.position == stream.heard == 0 and self._is_brief(request):
                assert request.create is not None
                definition, filter, blueprint = await self._templates.newborn(request.create)
                room -= 1
            else:
                continue
            batch = WriteBatch(stream, definition, filter, self._limits)
            begun.append((batch, request, blueprint))
        return begun

    def _is_brief(self, request: Request) -> bool:
        return request.create is not None and self._templates.is_at_hand(request.create)

    async def _draft(self, batch: WriteBatch, blueprint: str | None) -> None:
        """With a `blueprint`, the batch creates its stream."""
        stream, definition = batch.stream, batch.definition
        if blueprint is None:
            drafts, new = await batch.drafts(stream.existing())
        else:
            if other := self._created.get(blueprint):
                first, head = created_like(other, definition, blueprint)
            else:
                head = State(definition)
                first, head = recorded_state(stream.id, None, CREATE, 0, head, blueprint, None)
                self._created[blueprint] = head
            drafts, new = await batch.drafts(LogHead.at(1, 0, head))
            drafts = [first, *drafts]
            self.creations += 1
        self.batches.append(batch)
        self._appends.append((stream.id, stream.position, drafts))
        self._heads.append(new)
