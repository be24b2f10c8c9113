"""The one ingest path: queue a request on its stream, store it in a batch, answer and publish."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Coroutine, Iterable
from contextlib import nullcontext
from functools import partial
from itertools import filterfalse, islice
from typing import Any

from service import metrics
from service.refusal import Refusal, overloaded, shutting_down
from service.settings.server import Limits
from service.storage.store import CREATE, Store
from service.streams.cache import Cache
from service.streams.compute import in_thread
from service.streams.failures import explain, not_found
from service.streams.ingest.joint_commit import JointCommit
from service.streams.ingest.loading import load_together
from service.streams.ingest.request import Outcome, Request, answer_frames
from service.streams.ingest.templates import Templates
from service.streams.ingest.write_batch import WriteBatch, is_short
from service.streams.log.head import LogHead
from service.streams.log.records import Definition, State
from service.streams.pubsub.frames import Event
from service.streams.sizes import Budget
from service.streams.stream import Stream
from smc_core import Filter

_LOOKAHEAD = 128
#: Of the streams that `take` gathers, so many share a joint commit.
_MOST_GATHERED = 250


class IngestQueue:
    """The requests waiting on each stream, within the server's limits on queued work.

    At most one task works on a stream's queue. A client that disconnects does not stop it.
    """

    def __init__(self, cache: Cache, store: Store, limits: Limits) -> None:
        self.requests = 0
        self.readings = 0
        self.closing = False
        self.budget = Budget(limits.memory_bytes)
        self._cache = cache
        self._store = store
        self._limits = limits
        self._templates = Templates(store, limits)
        self._queues: dict[str, deque[Request]] = {}
        self._tasks: set[asyncio.Task[Any]] = set()
        self._creating = 0
        # On a shared store each append is conditional, and may have to be tried again alone.
        self._commits_jointly = store.appends_several and not store.shared
        #: The streams that `take` has found idle. While there are any, a task is on its way.
        self._gathered: list[Stream] = []

    def admit(self, readings: int = 0) -> None:
        """Count a request as queued, or refuse it. Whoever is admitted calls `discharge`."""
        if self.closing:
            raise shutting_down()
        if self.requests >= self._limits.queued_requests:
            raise overloaded("requests waiting", "queued_requests")
        if self.readings and self.readings + readings > self._limits.queued_readings:
            raise overloaded("observations waiting", "queued_readings")
        self.requests += 1
        self.readings += readings

    def discharge(self, readings: int = 0) -> None:
        self.requests -= 1
        self.readings -= readings

    def enqueue(self, stream_id: str, request: Request) -> None:
        if stream := self._join(stream_id, request):
            self.spawn(self._work(stream))

    def enqueue_all(self, requests: Iterable[tuple[str, Request]]) -> None:
        """`enqueue` for up to a few hundred streams. A refusal goes to its request's future."""
        idle = []
        for stream_id, request in requests:
            try:
                if stream := self._join(stream_id, request):
                    idle.append(stream)
            except Refusal as refusal:
                request.future.set_exception(refusal)
        if len(idle) > 1 and self._commits_jointly:
            self.spawn(self._work_jointly(idle))
        else:
            for stream in idle:
                self.spawn(self._work(stream))

    def take(self, stream_id: str, request: Request) -> Awaitable[Outcome]:
        """`enqueue`, for a caller that awaits the outcome at once.

        Short requests to idle streams that arrive together are worked on together. On any other
        idle stream the caller runs the write batch itself, which saves creating a task.
        """
        if stream := self._join(stream_id, request):
            if not (self._commits_jointly and stream.is_at_hand and is_short(request)):
                return self._take_alone(stream, request)
            if not self._gathered:
                self.spawn(self._work_gathered())
            self._gathered.append(stream)
        return request.future

    async def _take_alone(self, stream: Stream, request: Request) -> Outcome:
        try:
            await self._advance(stream)
        except asyncio.CancelledError:
            request.future.exception()  # it has been refused, and nobody is left to be told
            raise
        finally:
            self._hand_on(stream)
        return await request.future

    def spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        """A task that `drain` waits for."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def drain(self) -> None:
        self.closing = True
        while self._tasks or self.requests:
            await asyncio.sleep(0.005)

    def abandon(self) -> None:
        """Refuse what is still queued, so that it is not stored after its callers were told no."""
        for task in self._tasks:
            task.cancel()
        while self._gathered:
            self._leave(self._gathered.pop())

    async def create(self, stream: Stream, definition: Definition, state: bytes | str) -> LogHead:
        """Start a missing stream's log, if there is room for another.

        `state` is its filter's snapshot, or the digest of its blueprint.
        """
        return await self.create_at(stream, 0, State(definition), state)

    async def create_at(
        self,
        stream: Stream,
        seq: int,
        head: State,
        state: bytes | str,
        filter: Filter | None = None,
    ) -> LogHead:
        """`create`, for a stream that begins with a history, which `filter` has taken."""
        self._creating += 1
        try:
            if await stream.store.count() + self._creating > self._limits.streams:
                most = f"{self._limits.streams:,} streams (limits.streams)"
                raise Refusal(409, "too_many_streams", f"this server holds its most, {most}")
            return await stream.append_whole_state(CREATE, seq, head, state, filter)
        finally:
            self._creating -= 1

    def _join(self, stream_id: str, request: Request) -> Stream | None:
        """Queue a request. Returns the stream if it was idle: then someone has to work on it."""
        self.admit(len(request.observations))
        if stream_id in self._queues:
            self._queues[stream_id].append(request)
            return None
        self._queues[stream_id] = deque([request])
        return self._cache.hold(stream_id)

    def _hand_on(self, stream: Stream) -> None:
        if self._queues[stream.id] or stream.snapshot_due:
            self.spawn(self._work(stream))
        else:
            self._leave(stream)

    def _leave(self, stream: Stream) -> None:
        for request in self._queues.pop(stream.id):
            self._answer(request, shutting_down(), None)
        self._cache.release(stream)

    async def _work(self, stream: Stream) -> None:
        try:
            while True:
                if stream.snapshot_due and not self.closing:
                    await stream.save_snapshot()
                if not self._queues[stream.id]:
                    return
                await self._advance(stream)
        finally:
            self._leave(stream)

    async def _work_gathered(self) -> None:
        streams, self._gathered = self._gathered[:_MOST_GATHERED], self._gathered[_MOST_GATHERED:]
        if self._gathered:
            self.spawn(self._work_gathered())
        await self._work_jointly(streams)

    async def _work_jointly(self, streams: list[Stream]) -> None:
        """Answer the request of each stream that can share a commit, and hand all on."""
        joint, then = JointCommit(self._store, self._templates, self._limits), self._leave
        try:
            try:
                await self._gather(joint, streams)
            except Exception as error:
                explain(error)  # logs it; the streams that are left out are tried alone
            if len(joint.batches) < len(streams):
                joined = [batch.stream for batch in joint.batches]
                every, streams, members = streams, joined, set(joined)
                for stream in filterfalse(members.__contains__, every):
                    self._hand_on(stream)
            try:
                await joint.commit()
            except Exception as error:
                for stream in streams:
                    self._answer(self._queues[stream.id].popleft(), explain(error, stream.id), None)
            else:
                for batch in joint.batches:
                    self._settle(self._queues[batch.stream.id], batch)
            then = self._hand_on
        finally:
            self._creating -= joint.creations
            joint.close()
            for stream in streams:
                then(stream)

    async def _gather(self, joint: JointCommit, streams: list[Stream]) -> None:
        await load_together(self._store, streams)
        # Several requests on one stream share a record instead.
        queues = self._queues
        waiting = [(each, queues[each.id][0]) for each in streams if len(queues[each.id]) == 1]
        missing = [stream.log_head for stream in streams].count(None)
        room = missing and self._limits.streams - await self._store.count() - self._creating
        self._creating += (room := max(min(room, missing), 0))
        try:
            await joint.add(waiting, room)
        finally:
            self._creating += joint.creations - room

    async def _advance(self, stream: Stream) -> None:
        """Run one write batch from the front of the stream's queue, and answer its requests."""
        queue = self._queues[stream.id]
        requests = list(islice(queue, _LOOKAHEAD))
        try:
            batch = await stream.run(partial(self._write_batch, stream, requests))
        except Exception as error:
            refusal = explain(error, stream.id)
            # A refusal concerns only the first request. Any other failure fails them all.
            for _ in requests[: 1 if refusal is error else None]:
                self._answer(queue.popleft(), refusal, None)
        except asyncio.CancelledError:
            for _ in requests:
                self._answer(queue.popleft(), shutting_down(), None)
            raise
        else:
            self._settle(queue, batch)

    async def _write_batch(self, stream: Stream, requests: list[Request]) -> WriteBatch:
        log_head, first = stream.log_head, requests[0]
        if log_head:
            definition, filter = log_head.definition, await stream.take_filter()
        elif first.create is None:
            raise not_found(stream.id)
        else:
            # Stepped before it is stored, so that a refused observation leaves no stream behind.
            definition, filter, blueprint = await self._templates.newborn(first.create)
            state: bytes | str = blueprint if blueprint else await in_thread(filter.snapshot)
            requests = [first]
        batch = WriteBatch(stream, definition, filter, self._limits)
        nbytes = batch.memory_for(first)
        async with self.budget.holding(nbytes) if nbytes else nullcontext():
            await batch.apply(requests, log_head)
            if not log_head:
                if not batch.estimates:
                    return batch
                await self.create(stream, definition, state)
            await batch.commit()
        return batch

    def _settle(self, queue: deque[Request], batch: WriteBatch) -> None:
        stream, done = batch.stream, 0
        followed = stream.hub.followers(stream.id)
        for result in batch.results:
            request, event = queue.popleft(), None
            if isinstance(result, Outcome) and result.accepted:
                estimates = batch.estimates[done : done + result.accepted]
                first, done = batch.start + done + 1, done + result.accepted
                if followed:
                    epoch = batch.definition.epoch
                    event = Event(
                        stream.id,
                        epoch,
                        first,
                        batch.start + done,
                        estimates if estimates[0] else None,
                    ).with_alarms(batch.ledger)
                    stream.hub.publish(event, request.sender)
            self._answer(request, result, event)

    def _answer(self, request: Request, result: Outcome | Refusal, event: Event | None) -> None:
        observations = request.observations
        self.discharge(len(observations))
        if isinstance(result, Refusal):
            answers: list[bytes | Refusal] = [result] * len(observations)
        else:
            answers = result.answers
            if result.duplicates:
                metrics.DUPLICATES.inc(result.duplicates)
            for _, refusal in result.rejected:
                metrics.SKIPPED.labels(refusal.code).inc()
        if request.sender:
            request.sender.answer(answer_frames(observations, answers), event)
        if request.future.cancelled():
            return
        if isinstance(result, Refusal):
            request.future.set_exception(result)
        else:
            request.future.set_result(result)
