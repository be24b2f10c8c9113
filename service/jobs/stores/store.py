"""Where jobs are kept and queued. tests/service/jobs/test_stores.py holds each job store to this.

A job has a *task*, its config and readings, until it ends; and a *result* if it is done.
Calls raise what a store does: `Conflict`, `StoreUnavailable` and `Damaged`.
"""

from abc import ABC, abstractmethod

from service.jobs.job import Job


class Claim:
    """A job's place in the queue, held by the worker that runs it.

    This base class is for one machine, where a claim never expires.
    """

    def __init__(self, job_id: str) -> None:
        self.job_id = job_id

    async def heartbeat(self) -> None:
        """Say that the holder is alive."""

    async def finish(self) -> None:
        """The job has ended."""

    async def release(self) -> None:
        """Let another node have it now."""


class JobStore(ABC):
    report_seconds = 0.0
    """The least time between two calls of `report` for one job."""

    @abstractmethod
    async def add(self, job: Job, task: bytes, *, lasting: bool = True) -> Job:
        """Keep and queue a new job. Without `lasting`, nothing of it reaches a disk."""

    @abstractmethod
    async def replace(self, job: Job, result: bytes | None = None) -> Job:
        """Durably keep a new version if the kept one has `job.revision`, else `Conflict`."""

    async def report(self, job: Job) -> Job:
        """`replace` for a change in progress alone, which need not be durable."""
        return await self.replace(job)

    @abstractmethod
    async def remove(self, job_id: str) -> None: ...

    @abstractmethod
    async def get(self, job_id: str) -> Job | None: ...

    @abstractmethod
    async def jobs(self) -> list[Job]:
        """All that can be read, oldest first."""

    @abstractmethod
    async def task(self, job_id: str) -> bytes | None: ...

    @abstractmethod
    async def result(self, job_id: str) -> bytes | None: ...

    @abstractmethod
    async def claim(self) -> Claim:
        """Wait for the next in the queue. The job may have ended, or been started before."""

    @abstractmethod
    async def close(self) -> None: ...
