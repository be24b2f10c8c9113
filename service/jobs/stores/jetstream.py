"""A cluster's jobs. Each has three subjects in the first shard, and a place in the queue."""

import asyncio
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Self

from service.jobs.job import Job
from service.jobs.stores.store import Claim, JobStore
from service.settings.server import Settings
from service.storage.jetstream.chain import Chain, Label
from service.storage.jetstream.link import Unanswered
from service.storage.jetstream.shard import ROLLUP, Message, Shard
from service.storage.jetstream.work_queue import Lease, WorkQueue
from service.storage.store import Conflict, Damaged, StoreError

_HEAD, _TASK, _RESULT = "job", "job-task", "job-result"
_FENCE = f"{_HEAD}._"  # no job has this id
_SWEEP_LEASES = 2


class _Claim(Claim):
    def __init__(self, lease: Lease) -> None:
        super().__init__(lease.item)
        self._lease = lease

    async def heartbeat(self) -> None:
        await self._lease.heartbeat()

    async def finish(self) -> None:
        await self._lease.finish()

    async def release(self) -> None:
        await self._lease.release()


class JetStreamJobStore(JobStore):
    """A job's head is written first and removed last, so whatever a crash leaves can be found."""

    report_seconds = 0.5

    def __init__(self, shard: Shard, queue: WorkQueue, sweep_seconds: float) -> None:
        self._shard = shard
        self._queue = queue
        self._sweeper = asyncio.create_task(self._sweep(sweep_seconds))

    @classmethod
    async def open(cls, shard: Shard, settings: Settings) -> Self:
        description = "The jobs of a motes store that have yet to end."
        queue = WorkQueue(shard, settings.nats_name, "jobs", description)
        await queue.open(settings.nats_timeout, 4 * settings.nats_timeout)
        return cls(shard, queue, _SWEEP_LEASES * settings.nats_timeout)

    async def add(self, job: Job, task: bytes, *, lasting: bool = True) -> Job:
        job = await self.replace(job)
        await self._put(_TASK, job.id, task)
        with suppress(StoreError):  # the job is whole, so a sweep will queue it
            await self._queue.put(job.id)
        return job

    async def replace(self, job: Job, result: bytes | None = None) -> Job:
        if result is not None:
            await self._put(_RESULT, job.id, result)
        try:
            label = Label(_HEAD, 0, job.revision, 0, 0)
            revision = await self._chain(_HEAD, job.id).extend(label, job.encode(), b"", ROLLUP)
        except Conflict:
            if result is not None:
                kept = await self.get(job.id)
                if kept is None or kept.status in ("cancelled", "failed"):
                    await self._drop(job.id, _RESULT)
            raise
        if not job.active:
            with suppress(StoreError):  # they go with the job at the latest
                await self._drop(job.id, _TASK, *([] if result else [_RESULT]))
        return replace(job, revision=revision)

    async def remove(self, job_id: str) -> None:
        await self._drop(job_id, _TASK, _RESULT, _HEAD)

    async def get(self, job_id: str) -> Job | None:
        found = await self._latest(_HEAD, job_id)
        return found and Job.decode(found[1], found[0])

    async def jobs(self) -> list[Job]:
        shard, found, cursor = self._shard, {}, 0
        fence = await shard.insist(partial(shard.publish, _FENCE, b"", ROLLUP))

        async def page() -> list[Message]:
            messages = await shard.following(f"{_HEAD}.*", cursor, 1000)
            if not messages and cursor < fence:
                raise Unanswered("a JetStream replica is behind")
            return messages

        # On past the fence, to where a head that was rewritten meanwhile has moved.
        while messages := await shard.insist(page):
            cursor = messages[-1].sequence
            for message in messages:
                if message.subject != _FENCE:
                    chain = self._chain(_HEAD, job_id := message.subject.partition(".")[2])
                    with suppress(Damaged, Unanswered):
                        head, _ = await chain.contents(chain.decode(message), False)
                        found[job_id] = Job.decode(head, message.sequence)
        return [found[job_id] for job_id in sorted(found)]

    async def task(self, job_id: str) -> bytes | None:
        return found[1] if (found := await self._latest(_TASK, job_id)) else None

    async def result(self, job_id: str) -> bytes | None:
        return found[1] if (found := await self._latest(_RESULT, job_id)) else None

    async def claim(self) -> Claim:
        return _Claim(await self._queue.claim())

    async def close(self) -> None:
        self._sweeper.cancel()

    def _chain(self, family: str, job_id: str) -> Chain:
        return Chain(self._shard, family, job_id)

    async def _put(self, family: str, job_id: str, data: bytes) -> None:
        # If it is there already, an earlier attempt wrote it, from the same task and seed.
        with suppress(Conflict):
            await self._chain(family, job_id).extend(Label(family, 0, 0, 0, 0), b"", data, {})

    async def _latest(self, family: str, job_id: str) -> tuple[int, bytes] | None:
        chain = self._chain(family, job_id)

        async def attempt() -> tuple[int, bytes] | None:
            (message,) = await self._shard.latest(chain.subject)
            if message is None:
                return None
            return message.sequence, b"".join(await chain.contents(chain.decode(message), True))

        return await self._shard.insist(attempt)

    async def _drop(self, job_id: str, *families: str) -> None:
        end = await self._shard.insist(self._shard.fence)
        for family in families:
            chain = self._chain(family, job_id)
            await self._shard.purge(chain.subject, end)
            await chain.drop_chunks(end)

    async def _sweep(self, seconds: float) -> None:
        """Queue the jobs of a node that died between storing and queueing them."""
        earlier: set[tuple[str, int]] = set()
        while True:
            await asyncio.sleep(seconds)
            with suppress(StoreError):
                waiting = {(job.id, job.revision) for job in await self.jobs() if job.active}
                for job_id, _ in sorted(waiting & earlier):
                    await self._queue.put(job_id)
                earlier = waiting
