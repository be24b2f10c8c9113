"""Retention: when the job store is full, the jobs that ended first are removed."""

from contextlib import suppress

from service import metrics
from service.jobs.stores.store import JobStore
from service.settings.server import Limits
from service.storage.store import StoreError

_DROPPED = metrics.counter("jobs_dropped", "Ended jobs removed to make room for newer ones.")


async def make_room(job_store: JobStore, limits: Limits, newest: str) -> None:
    """Remove ended jobs until the store is within its limits, but never the job `newest`.

    Called when `newest` has been added, or given its result.
    """
    with suppress(StoreError):  # the next call tries again
        kept = await job_store.jobs()
        count, nbytes = len(kept), sum(job.nbytes for job in kept)
        ended = [job for job in kept if not job.active and job.id != newest]
        for job in sorted(ended, key=lambda job: job.finished or ""):
            if count <= limits.kept_jobs and nbytes <= limits.kept_job_bytes:
                return
            await job_store.remove(job.id)
            _DROPPED.inc()
            count, nbytes = count - 1, nbytes - job.nbytes
