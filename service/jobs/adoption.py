"""A live stream goes on from a job's result.

The long part, filtering the history again, is done on a copy while the stream takes readings.
Then, between two write batches, the copy takes those that came meanwhile and its snapshot is
appended as a state. So replay loads what was adopted, and computes none of it again.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import orjson

from service import metrics
from service.access import Principal
from service.jobs.job import Job
from service.refusal import Refusal
from service.storage.store import ADOPT, Conflict
from service.streams import Streams
from service.streams.compute import in_thread
from service.streams.log.head import LogHead
from service.streams.log.past import read_past
from service.streams.stream import Stream
from smc_core import Filter, ObservationError
from smc_core.adoption import with_loglik

_ADOPTIONS = metrics.counter("adoptions", "Results that streams have adopted.")


def require_adoptable(job: Job, stream_id: str) -> None:
    if job.stream != stream_id:
        source = f"stream '{job.stream}'" if job.stream else "readings of its own"
        detail = f"job '{job.id}' ran on {source}; only a job on '{stream_id}' can be adopted here"
        raise Refusal(409, "wrong_stream", detail)
    if job.status != "done":
        raise Refusal(409, "job_not_done", f"job '{job.id}' is {job.status}, and has no result")
    if not job.adoptable:
        detail = f"a '{job.kind}' result has no fitted parameters; adopt one of 'em' or 'pmmh', say"
        raise Refusal(422, "nothing_to_adopt", detail)


class Adoption:
    """`params` are the job's values or draws, as `Filter.adopt` takes them."""

    def __init__(self, streams: Streams, job: Job, params: dict[str, Any]) -> None:
        assert job.stream
        self._streams = streams
        self._stream_id = job.stream
        self._job = job
        self._params = params
        self._copy: Filter | None = None
        #: Where in the log the state is that the copy came from. A patch or a retraction moves it.
        self._base = -1

    async def apply(self, principal: Principal) -> LogHead:
        log_head, state = await self._streams.exclusively(
            principal, "admin", self._stream_id, self._fork
        )
        if state is None:
            return log_head
        try:
            await self._refit(log_head, state)
            # So that little is left to do while the stream waits, or other nodes write to it.
            await self._catch_up(await self._streams.describe(principal, self._stream_id))
        except Conflict:  # the log was trimmed or reset under it; the commit finds out which
            self._copy = None
        return await self._streams.exclusively(principal, "admin", self._stream_id, self._commit)

    def _is_due(self, log_head: LogHead) -> bool:
        """False if this job is the stream's latest adoption, so that a retry counts once."""
        if log_head.definition.epoch != self._job.epoch:
            detail = f"'{self._stream_id}' was reset or replaced after job '{self._job.id}' began"
            raise Refusal(409, "wrong_epoch", f"{detail}; run the job again")
        return log_head.definition.adopted.get("job") != self._job.id

    async def _fork(self, stream: Stream) -> tuple[LogHead, bytes | None]:
        if not self._is_due(log_head := stream.existing()):
            return log_head, None
        filter = await stream.take_filter()
        state = await in_thread(filter.snapshot)
        stream.keep(filter)
        return log_head, state

    async def _refit(self, log_head: LogHead, state: bytes) -> Filter:
        past = await read_past(self._streams.store, self._stream_id, log_head, log_head.forgotten)
        past, seen = await in_thread(past.in_time_order), self._job.readings["last_seq"]
        # A reading merged among the job's since then counts as fitted: it moves only the states.
        fitted = next((at for at in range(past.length, 0, -1) if past.seqs[at - 1] <= seen), 0)
        if not fitted and any(isinstance(each, list) for each in self._params.values()):
            detail = (
                f"the job's readings end at seq {self._job.readings['last_seq']:,} and the history"
                f" now starts at {past.first:,}, so its draws cannot be brought up to date; run it"
                " again, keep a longer `history`, or adopt fitted values, as from 'em'"
            )
            raise Refusal(409, "job_outdated", detail)

        def refit() -> Filter:
            copy, most = Filter.restore(state), self._streams.limits.work_seconds
            copy.adopt(self._params, past.readings(), fitted, max_work=most)
            return copy

        self._copy, self._base = await in_thread(refit), log_head.base
        return self._copy

    async def _catch_up(self, log_head: LogHead) -> Filter | None:
        """The copy as of the log head, or None if the history no longer leads there."""
        copy = self._copy if log_head.base == self._base else None
        if copy and self._is_due(log_head) and copy.seq >= log_head.forgotten:
            past = await read_past(self._streams.store, self._stream_id, log_head, copy.seq)
            if past.first == copy.seq + 1:
                # A reading may have been merged further back than the copy's checkpoints go.
                with suppress(ObservationError):
                    await in_thread(lambda: copy.update_many(past.readings()))
                    return copy
        return None

    async def _commit(self, stream: Stream) -> LogHead:
        if not self._is_due(log_head := stream.existing()):
            return log_head
        if (copy := await self._catch_up(log_head)) is None:
            _, state = await self._fork(stream)
            copy = await self._refit(log_head, state or b"")
        # The next estimate's `loglik` must be the last one's plus its own increment.
        loglik = orjson.loads(log_head.estimate or b"{}").get("loglik")
        state = await in_thread(lambda: with_loglik(copy.snapshot(), loglik))
        job = self._job
        adopted = {"job": job.id, "kind": job.kind, "seq": log_head.seq, "warnings": job.warnings}
        definition = replace(log_head.definition, plan=copy.plan | {"adopted": adopted})
        log_head = await stream.append_state(ADOPT, definition, state, copy)
        self._streams.hub.publish_adoption(stream.event(log_head.seq + 1), definition)
        _ADOPTIONS.inc()
        return log_head
