"""Which jobs go when a shelf is full: those that ended first."""

from contextlib import suppress

from service import metrics
from service.jobs.stores.store import Shelf
from service.settings.server import Limits
from service.storage.store import StoreError

_DROPPED = metrics.counter("jobs_dropped", "Ended jobs removed to make room for newer ones.")


async def make_room(shelf: Shelf, limits: Limits, newest: str) -> None:
    """Called when the job `newest` has been added, or given its result. That one stays."""
    with suppress(StoreError):  # the next call tries again
        kept = await shelf.jobs()
        count, nbytes = len(kept), sum(job.nbytes for job in kept)
        ended = [job for job in kept if not job.active and job.id != newest]
        for job in sorted(ended, key=lambda job: job.finished or ""):
            if count <= limits.kept_jobs and nbytes <= limits.kept_job_bytes:
                return
            await shelf.remove(job.id)
            _DROPPED.inc()
            count, nbytes = count - 1, nbytes - job.nbytes
