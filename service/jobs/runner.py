"""Takes jobs from a job store's queue, runs them in workers, and records what becomes of them."""

import asyncio
import logging
import time
from contextlib import suppress
from dataclasses import replace

from service import metrics
from service.jobs.job import Job, now
from service.jobs.process import Answer, Failure, Worker
from service.jobs.retention import make_room
from service.jobs.stores.store import Claim, JobStore
from service.settings.server import Limits
from service.storage.store import Conflict, Damaged, StoreError, StoreUnavailable
from service.timeouts import time_limit
from smc_core.offline.kinds import KINDS

ENDED = metrics.counter("jobs_ended", "Jobs that ended, by kind and status.", "kind", "status")
_SECONDS = metrics.counter("job_seconds", "Time that workers spent on jobs, by kind.", "kind")
_RERUNS = metrics.counter("job_reruns", "Jobs started again after their server died.")
_RUNNING = metrics.gauge("jobs_running", "Jobs in this server's workers.")
metrics.start_at_zero(ENDED, KINDS, ("done", "failed", "cancelled"))
metrics.start_at_zero(_SECONDS, KINDS)

_ATTEMPTS = 3
_IDLE_SECONDS = 60
_TICK_SECONDS = 0.1
_RETRY_SECONDS = 1
_TRIES_TO_KEEP_A_RESULT = 30
_HAND_BACK_SECONDS = 0.5

log = logging.getLogger("motes")


class Runner:
    """Every change to a job is conditional. One that loses, to a cancellation or to another node
    that has taken the job over, ends the run."""

    def __init__(self, job_store: JobStore, limits: Limits) -> None:
        self._job_store = job_store
        self._limits = limits
        # Each with the time that it fell idle. The latest is taken first, since it is warm.
        self._idle = [(Worker(limits), 0.0) for _ in range(limits.job_workers)]
        self._workers = [worker for worker, _ in self._idle]
        self._tasks = [asyncio.create_task(self._work()) for _ in self._workers]
        self._tasks.append(asyncio.create_task(self._retire_idle_workers()))

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await asyncio.gather(*(worker.stop() for worker in self._workers))

    async def _work(self) -> None:
        while True:
            try:
                claim = await self._job_store.claim()
            except Exception as error:
                log.error("the queue of jobs cannot be read", exc_info=error)
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            worker, _ = self._idle.pop()
            heartbeats = asyncio.create_task(_send_heartbeats(claim))
            try:
                await self._see_through(claim, worker)
            finally:
                heartbeats.cancel()
                self._idle.append((worker, time.monotonic()))

    async def _retire_idle_workers(self) -> None:
        while True:
            await asyncio.sleep(_IDLE_SECONDS / 4)
            for worker, since in list(self._idle):
                if (worker, since) in self._idle and time.monotonic() - since > _IDLE_SECONDS:
                    await worker.stop()

    async def _see_through(self, claim: Claim, worker: Worker) -> None:
        while True:
            try:
                job = await self._job_store.get(claim.job_id)
                if job and job.active:
                    with suppress(Conflict):
                        await self._attempt(job, claim, worker)
                    job = await self._job_store.get(claim.job_id)
                if not (job and job.active):  # else it is another node's now
                    await claim.finish()
                return
            except StoreUnavailable:
                await asyncio.sleep(_RETRY_SECONDS)
            except Exception as error:
                log.error("job '%s' cannot be run", claim.job_id, exc_info=error)
                return await claim.finish()

    async def _attempt(self, job: Job, claim: Claim, worker: Worker) -> None:
        try:
            task = await self._task(job)
        except Failure as failure:
            return await self._end(job.failed(failure.code, str(failure)))
        _RERUNS.inc(job.attempts > 0)
        begun = replace(job, status="running", progress=0.0, started=now())
        job = await self._job_store.replace(replace(begun, attempts=job.attempts + 1))
        running = asyncio.create_task(self._run(job, task, worker))
        reported = time.monotonic()
        try:
            while not (await asyncio.wait([running], timeout=_TICK_SECONDS))[0]:
                if time.monotonic() - reported >= self._job_store.report_seconds:
                    job = await self._save(replace(job, progress=worker.progress), report=True)
                    reported = time.monotonic()
        except asyncio.CancelledError:
            running.cancel()
            await self._hand_back(job, claim)
            raise
        finally:
            running.cancel()
            await asyncio.wait([running])
        if isinstance(outcome := running.result(), Failure):
            return await self._end(job.failed(outcome.code, str(outcome)))
        job = job.ended("done", progress=1.0, nbytes=len(outcome.result), **outcome.fields)
        await self._end(replace(job, adoptable=job.adoptable and bool(job.stream)), outcome.result)
        await make_room(self._job_store, self._limits, job.id)

    async def _task(self, job: Job) -> bytes:
        if job.attempts >= _ATTEMPTS:
            detail = f"the server died while it ran, {job.attempts} times; it is not run again"
            raise Failure("interrupted", detail)
        try:
            task = await self._job_store.task(job.id)
        except Damaged as error:
            raise Failure("job_damaged", str(error)) from None
        if task is None:
            raise Failure("interrupted", "the server died before the job was stored whole")
        return task

    async def _run(self, job: Job, task: bytes, worker: Worker) -> Answer | Failure:
        started = time.monotonic()
        try:
            with _RUNNING.track_inprogress():
                return await worker.run(task)
        except Failure as failure:
            return failure
        except Exception as error:
            log.error("job '%s' failed unexpectedly", job.id, exc_info=error)
            await worker.stop()
            return Failure("internal_error", "the server failed; its log has the cause")
        finally:
            _SECONDS.labels(job.kind).inc(time.monotonic() - started)

    async def _save(self, job: Job, result: bytes | None = None, report: bool = False) -> Job:
        """Write a job that this runner holds, even if an earlier write's answer was lost."""
        try:
            return await (
                self._job_store.report(job) if report else self._job_store.replace(job, result)
            )
        except Conflict:
            kept = await self._job_store.get(job.id)
            run = "running", job.attempts, job.started
            if kept is None or (kept.status, kept.attempts, kept.started) != run:
                raise
            return await self._save(replace(job, revision=kept.revision), result, report)
        except StoreUnavailable:
            if not report:
                raise
            return job

    async def _end(self, job: Job, result: bytes | None = None) -> None:
        tries = 0
        while True:
            try:
                await self._save(job, result)
                return ENDED.labels(job.kind, job.status).inc()
            except StoreUnavailable as error:
                metrics.STORE_ERRORS.inc()
                if result and (tries := tries + 1) >= _TRIES_TO_KEEP_A_RESULT:
                    detail = f"its result could not be stored ({error})"
                    job = replace(job.failed("storage_unavailable", detail), adoptable=False)
                    result = None
            await asyncio.sleep(_RETRY_SECONDS)

    async def _hand_back(self, job: Job, claim: Claim) -> None:
        """Put a job back in the queue at shutdown, without counting the interrupted attempt."""
        with suppress(StoreError, TimeoutError):
            async with time_limit(_HAND_BACK_SECONDS):
                kept = await self._job_store.get(job.id)
                if kept and (kept.status, kept.started) == ("running", job.started):
                    waiting = replace(kept, status="queued", progress=0.0, started=None)
                    await self._job_store.replace(replace(waiting, attempts=job.attempts - 1))
                    await claim.release()


async def _send_heartbeats(claim: Claim) -> None:
    while True:
        await asyncio.sleep(_RETRY_SECONDS)
        await claim.heartbeat()
