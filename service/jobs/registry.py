"""Everything that can be done to jobs, with the caller's rights checked."""

import asyncio
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import orjson

from service import metrics
from service.access import Principal, Right
from service.jobs import tasks
from service.jobs.adoption import Adoption, require_adoptable
from service.jobs.job import Job, new_id
from service.jobs.retention import make_room
from service.jobs.runner import ENDED, Runner
from service.jobs.stores.sqlite import SqliteJobStore
from service.jobs.stores.store import JobStore
from service.refusal import Refusal, overloaded, shutting_down
from service.storage.overlay import OverlayStore
from service.storage.store import Conflict, Damaged
from service.streams import Streams
from service.streams.compute import in_thread
from service.streams.failures import explain
from service.streams.log.head import LogHead
from service.streams.log.past import read_past
from smc_core.offline.kinds import KINDS

JOB_ID = "[0-9a-f]{24}"
_is_job_id = re.compile(JOB_ID).fullmatch

_STARTED = metrics.counter("jobs_submitted", "Jobs accepted, by kind.", "kind")
metrics.start_at_zero(_STARTED, KINDS)


async def open_job_store(streams: Streams) -> JobStore:
    settings = streams.settings
    if settings.nats:  # nats-py is an extra
        from service.jobs.stores.jetstream import JetStreamJobStore
        from service.storage.jetstream.store import JetStreamStore

        assert isinstance(streams.store, JetStreamStore)
        return await JetStreamJobStore.open(streams.store.shards[0], settings)
    return SqliteJobStore(None if settings.in_memory else settings.directory)


class Jobs:
    """Every method runs on the event loop, and raises only `Refusal`."""

    def __init__(self, streams: Streams, job_store: JobStore) -> None:
        self._streams = streams
        self._limits = streams.limits
        self._job_store = job_store
        self._runner = Runner(job_store, streams.limits)
        self._admitting = 0
        self._adding = asyncio.Lock()

    async def start_on_stream(self, principal: Principal, stream_id: str, body: Any) -> Job:
        """Analyse the readings that are in a stream's history now."""
        principal.require("write", stream_id)
        store = self._streams.store
        with self._admitted(), _explained():
            log_head = await self._streams.describe(principal, stream_id)
            lasting = not (isinstance(store, OverlayStore) and store.is_passing(stream_id))
            config, epoch = log_head.definition.config, log_head.definition.epoch
            earlier = await self._resumed(principal, body)
            order = await in_thread(partial(tasks.on_stream, body, config, self._limits, earlier))
            async with self._adding:
                try:
                    past = await read_past(store, stream_id, log_head, log_head.forgotten)
                except Exception as error:
                    raise explain(error, stream_id) from None
                past = await in_thread(past.in_time_order)
                task = order.task(past.text, past.length, past.first)
                used = past.first, past.last, past.length
                job = _job(order, *used, stream_id, stream=stream_id, epoch=epoch)
                return await self._add(job(nbytes=len(task)), task, lasting)

    async def start(self, principal: Principal, body: Any) -> Job:
        """Analyse the body's own config and observations."""
        principal.require("write", principal.prefix)
        with self._admitted(), _explained():
            earlier = await self._resumed(principal, body)
            ordering = partial(tasks.on_its_own, body, self._limits, earlier)
            order, observations = await in_thread(ordering)
            task = order.task(orjson.dumps(observations), len(observations), 1)
            job = _job(order, 1, len(observations), len(observations), principal.prefix)
            async with self._adding:
                return await self._add(job(nbytes=len(task)), task, True)

    async def get(self, principal: Principal, job_id: str, right: Right = "read") -> Job:
        with _explained(job_id):
            job = await self._job_store.get(job_id) if _is_job_id(job_id) else None
        if job is None:
            raise _not_found(job_id)
        principal.require(right, job.scope)
        return job

    async def result(self, job: Job) -> bytes | None:
        return (await self._outputs(job))[1] if job.status == "done" else None

    async def listed(self, principal: Principal, stream_id: str | None) -> list[Job]:
        """Newest first: the caller's jobs, or those on a stream's present epoch."""
        with _explained():
            if stream_id is None:
                return [j for j in await self._job_store.jobs() if principal.may("read", j.scope)][
                    ::-1
                ]
            epoch = (await self._streams.describe(principal, stream_id)).definition.epoch
            jobs = await self._job_store.jobs()
            return [job for job in jobs if (job.stream, job.epoch) == (stream_id, epoch)][::-1]

    async def delete(self, principal: Principal, job_id: str) -> Job | None:
        """Cancel a job and return it; or if it had ended already, remove it."""
        try:
            job = await self.get(principal, job_id, "write")
        except Refusal as refusal:
            # A damaged job's scope cannot be read.
            if refusal.code != "job_damaged" or not principal.may("admin", ""):
                raise
            job = None
        with _explained(job_id):
            if job is None or not job.active:
                await self._job_store.remove(job_id)
                return None
            while job.active:
                with suppress(Conflict):
                    job = await self._job_store.replace(job.ended("cancelled"))
                    ENDED.labels(job.kind, job.status).inc()
                    break
                job = await self.get(principal, job_id, "write")
            return job

    async def adopt(self, principal: Principal, stream_id: str, job_id: str) -> LogHead:
        """Have a stream go on from the result of a job that ran on it."""
        principal.require("admin", stream_id)
        await self._streams.describe(principal, stream_id)
        job = await self.get(principal, job_id)
        require_adoptable(job, stream_id)
        adoption = Adoption(self._streams, job, orjson.loads((await self._outputs(job))[0]))
        try:
            return await adoption.apply(principal)
        except Exception as error:
            raise explain(error, stream_id) from None

    async def close(self) -> None:
        await self._runner.close()
        await self._job_store.close()

    async def _resumed(self, principal: Principal, body: Any) -> bytes | None:
        """The result of the job that `body` asks to go on from, if it does."""
        if type(body) is not dict or body.get("resume") is None:
            return None
        if type(body["resume"]) is not str:
            detail = "`resume` must be the id of an 'smc2' job that is done"
            raise Refusal(422, "invalid_options", detail, pointer="/resume")
        job = await self.get(principal, body["resume"])
        if job.status != "done":
            raise Refusal(409, "job_not_done", f"job '{job.id}' is {job.status}, and has no result")
        return await self.result(job)

    async def _outputs(self, job: Job) -> tuple[bytes, bytes]:
        """What a stream would adopt, and the result, both as JSON."""
        with _explained(job.id):
            if (stored := await self._job_store.result(job.id)) is None:
                raise _not_found(job.id)
        adoption, _, result = stored.partition(b"\n")
        return adoption, result

    @contextmanager
    def _admitted(self) -> Iterator[None]:
        if self._streams.ingest_queue.closing:
            raise shutting_down()
        if not (self._limits.job_workers or self._streams.store.shared):
            raise Refusal(409, "jobs_off", "this server runs no jobs (limits.job_workers is 0)")
        if self._admitting >= self._limits.queued_jobs:
            raise overloaded("jobs waiting or running", "queued_jobs")
        self._admitting += 1
        try:
            yield
        finally:
            self._admitting -= 1

    async def _add(self, job: Job, task: bytes, lasting: bool) -> Job:
        limits, kept = self._limits, await self._job_store.jobs()
        active = [each.nbytes for each in kept if each.active]
        if job.nbytes > limits.kept_job_bytes:
            detail = f"its readings take {job.nbytes:,} bytes, over this server's"
            detail += f" {limits.kept_job_bytes:,} (limits.kept_job_bytes)"
            raise Refusal(422, "limit_exceeded", detail)
        if len(active) >= limits.queued_jobs:
            raise overloaded("jobs waiting or running", "queued_jobs")
        if sum(active) + job.nbytes > limits.kept_job_bytes:
            raise overloaded("readings in jobs that have yet to end", "kept_job_bytes")
        job = await self._job_store.add(job, task, lasting=lasting)
        _STARTED.labels(job.kind).inc()
        await make_room(self._job_store, limits, job.id)
        return job


def _job(
    order: tasks.Order, first: int, last: int, count: int, scope: str, **fields: Any
) -> partial[Job]:
    readings = {"count": count, "first_seq": first, "last_seq": last}
    if first > 1:
        message = f"the {first - 1:,} readings before seq {first:,} have left the stream's history"
        fields["warnings"] = [{"code": "history_trimmed", "message": message}]
    fields |= {"kind": order.kind, "options": order.options, "readings": readings}
    return partial(Job, id=new_id(), scope=scope, **fields)


def _not_found(job_id: str) -> Refusal:
    detail = f"there is no job {job_id[:40]!r}; an old one may have made room for newer ones"
    return Refusal(404, "job_not_found", detail)


@contextmanager
def _explained(job_id: str = "") -> Iterator[None]:
    try:
        yield
    except Damaged as error:
        raise Refusal(500, "job_damaged", f"job '{job_id}' cannot be read: {error}") from None
    except Exception as error:
        raise explain(error) from None
