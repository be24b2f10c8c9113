"""An epoch that begins with a history. The history is filtered into an annex first."""

import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from service.refusal import Refusal
from service.storage.store import Conflict, StoreError
from service.streams import Streams
from service.streams.compute import in_thread
from service.streams.ingest.step import (
    ANSWER_SECONDS,
    Step,
    find_own_times,
    recorded,
    step_of,
    take,
)
from service.streams.log import annexes, checkpoints, outline
from service.streams.log.head import LogHead
from service.streams.log.records import Definition, State
from service.streams.log.replay import readings_a_step
from service.streams.stream import Stream
from smc_core import Filter
from smc_core.errors import FilterError

#: Checkpoints are no closer than a live stream's snapshots.
_LEAST_APART = 1000


class Staging:
    """`filter` is new, and `definition` its stream's. They replace `old`, at `position`."""

    def __init__(
        self,
        streams: Streams,
        stream_id: str,
        definition: Definition,
        filter: Filter,
        old: Definition | None,
        position: int,
    ) -> None:
        self._streams, self._store, self._id = streams, streams.store, stream_id
        self._filter, self._definition = filter, definition
        self._stem = annexes.staging_stem(old, position, definition)
        #: Of the annex, as if it were the stream's log.
        self.head = LogHead(replace(definition, annex=self._stem), 0, 0, 0, None, None)
        self._checkpointed = 0
        self._seconds = 0.0
        self._in_doubt = False

    async def take(
        self,
        observations: list[Any],
        sent: list[dict[str, Any] | None],
        arrived: float | None,
        now: float | None = None,
    ) -> None:
        """Filter and store observations. `sent` has each as it was sent, if it has an id.

        A `FilterError` has the `index` of the observation at fault.
        """
        filter, most = self._filter, self._streams.limits.work_seconds
        key = annexes.key(self._id, self.head.definition, annexes.HISTORY)

        def step(start: int, end: int) -> Step:
            began = time.thread_time()
            taken = step_of(filter, self._id, take(filter, observations[start:end], now, most))
            self._seconds += time.thread_time() - began
            return taken

        size = readings_a_step(filter)
        for start in range(0, len(observations), size):
            end = min(start + size, len(observations))
            try:
                seconds = (end - start) * (filter.cost + ANSWER_SECONDS)
                taken = await in_thread(partial(step, start, end), seconds)
            except FilterError as error:
                if "index" in error.details:
                    error.details["index"] += start
                raise
            await find_own_times(self._store, self._id, self.head, taken)
            pairs = enumerate(sent[start:end], self.head.seq + 1)
            identified = {seq: each for seq, each in pairs if each}
            drafts, head = recorded(
                self.head, taken, identified, arrived, self._store.appends_several
            )
            # What was estimated beforehand leaves out the transitions in gaps.
            if self._seconds > 2 * most:
                detail = f"{head.seq:,} readings have taken over twice {most:g} s to filter"
                raise Refusal(422, "too_much_work", f"{detail} (limits.work_seconds)")
            position = await self._store.append_all(key, self.head.position, drafts)
            definition = replace(head.definition, annex_seq=head.seq)
            self.head = head._replace(definition=definition, position=position, unsaved=())
            if head.seq - self._checkpointed >= _LEAST_APART and checkpoints.is_due(
                head, self._checkpointed
            ):
                await checkpoints.save(
                    self._store, self._id, head, await in_thread(filter.snapshot)
                )
                self._checkpointed = head.seq
            if head.seq % outline.LONGEST_WITHOUT < end - start:
                await self._outline()

    async def _outline(self) -> None:
        await outline.extend(self._store, self._id, self.head, self.head.seq)

    async def commit(
        self, stream: Stream, append: Callable[[int, State, bytes, Filter], Awaitable[LogHead]]
    ) -> LogHead:
        """Start the epoch with `append(seq, state, snapshot, filter)`."""
        old = stream.log_head and stream.log_head.definition
        if not annexes.may_replace(self._stem, old, stream.position):
            raise Refusal(503, "overloaded", f"'{self._id}' changed meanwhile; try again")
        await self._outline()
        state = self.head.state if self.head.seq else State(self._definition)
        snapshot = await in_thread(self._filter.snapshot)
        try:
            self._in_doubt = True
            log_head = await append(self.head.seq, state, snapshot, self._filter)
        except (Conflict, Refusal):
            self._in_doubt = False
            raise
        stream.keep(self._filter)
        if log_head.seq or old:
            stream.hub.publish(stream.event(1))
        if log_head.forgotten:
            with suppress(StoreError):
                await checkpoints.trim(self._store, self._id, log_head)
        return log_head

    async def discard(self) -> None:
        if not self._in_doubt:
            with suppress(StoreError):  # a later sweep frees it
                for kind in (annexes.HISTORY, annexes.CHECKPOINTS, annexes.OUTLINE):
                    await self._store.drop(annexes.key(self._id, self.head.definition, kind))
