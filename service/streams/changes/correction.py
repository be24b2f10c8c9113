"""Running a stream's filter again from a checkpoint, in the same epoch: to retract a reading, or to
fill the window of a stream that starts to merge. The stored estimates stay as they were answered.
"""

from collections import deque
from functools import partial
from typing import Any

import numpy as np
import orjson

from service.access import Principal
from service.refusal import Refusal
from service.storage.store import ADOPT, RETRACT, Conflict, Record
from service.streams import Streams
from service.streams.changes.change import (
    Change,
    Changed,
    NoChange,
    carry_out,
    check_work,
    refiltered,
)
from service.streams.compute import in_thread
from service.streams.ingest.step import opening_of
from service.streams.log import checkpoints
from service.streams.log.checkpoints import Checkpoint
from service.streams.log.head import LogHead, load_state
from service.streams.log.history import time_of
from service.streams.log.past import read_past
from service.streams.log.records import Definition, Retraction, State
from service.streams.log.replay import replayed
from service.streams.log.vitals import RECENT, Vitals, signs_of
from service.streams.stream import Stream
from smc_core import Estimate, Filter
from smc_core.amending import planned, renumbered
from smc_core.kernels.resampling import resample


async def retract(streams: Streams, principal: Principal, stream_id: str, seq: int) -> Changed:
    """Have the stream go on as if the reading `seq` had never come."""
    epochs: set[str] = set()

    async def plan(log_head: LogHead) -> Change:
        epochs.add(log_head.definition.epoch)
        if len(epochs) > 1:
            detail = (
                f"'{stream_id}' began a new epoch meanwhile, where seq {seq} is another reading"
            )
            raise Refusal(409, "wrong_epoch", detail)
        if not log_head.forgotten < seq <= log_head.seq:
            kept = f"seqs {log_head.forgotten + 1} to {log_head.seq}" if log_head.seq else "nothing"
            detail = f"'{stream_id}' has no reading with seq {seq}: its history holds {kept}"
            raise Refusal(404, "observation_not_found", detail)
        if seq in log_head.retracted:
            return NoChange(streams, stream_id, log_head)
        return _Retracting(streams, stream_id, log_head, seq)

    return await carry_out(streams, principal, stream_id, plan)


class Correction(Change):
    """The filter under `definition`, run from a checkpoint with a seq of at most `most`."""

    def __init__(
        self, streams: Streams, stream_id: str, start: LogHead, definition: Definition, most: int
    ) -> None:
        super().__init__(streams, stream_id, start)
        self.definition, self.left_out = definition, start.retracted
        self.filter: Filter | None = None
        self._most = most
        self._from = Checkpoint(0)
        self._latest: deque[Estimate] = deque(maxlen=RECENT)
        self._count = 0
        #: Wrong stamps that show only now.
        self._wrong: list[int] = []

    async def checkpoint(self, log_head: LogHead) -> Checkpoint:
        """With none, as in a log that release 0.1.0 trimmed, a new filter at the log's start."""
        store = self.streams.store
        if found := await checkpoints.latest(store, self.stream_id, log_head, self._most):
            return found
        return Checkpoint(await checkpoints.floor_of(store, self.stream_id, log_head))

    async def advance(self, log_head: LogHead) -> None:
        log_head = log_head._replace(definition=self.definition)
        if self.filter is None:
            await self.streams.admission.check(self.definition)
            self._from = await self.checkpoint(log_head)
            self.filter = await in_thread(self._restored)
            advice = "raise the limit, or reset the stream"
            check_work(self.streams, self.filter, log_head.seq - self._from.seq, advice)
            if self._from.adopted != self.definition.adopted.get("job"):
                await self._adopt_again(log_head)
        await self._replay(log_head)

    def _restored(self) -> Filter:
        if self._from.state:
            return Filter.restore(self._from.state)
        config, plan = self.definition.config, self.definition.plan
        # An adoption has replaced the plan that the stream began with.
        new = Filter(**config) if self.definition.adopted else planned(config, plan)
        return renumbered(new, self._from.seq)

    async def _replay(self, log_head: LogHead) -> Filter:
        def seen(estimates: list[Estimate]) -> None:
            self._latest.extend(estimates)
            self._count += len(estimates)
            self._wrong += [seq for estimate in estimates for seq in estimate.retracted]

        assert self.filter
        place = self.streams.store, self.stream_id, log_head
        self.filter = await replayed(*place, self.filter, self.left_out, seen)
        if self.filter.seq != log_head.seq:
            raise Conflict(self.stream_id)
        return self.filter

    async def _adopt_again(self, log_head: LogHead) -> None:
        """Adopt, at the same seq, the parameters that the stream's last adoption left it with."""
        store = self.streams.store
        if (record := await self._adoption(log_head)) and record.seq >= self._from.seq:
            log_head = log_head._replace(seq=record.seq)
        else:
            record = await load_state(store, self.stream_id, log_head.filter_base, data=True)
        filter = await self._replay(log_head)
        gone = tuple(Retraction(seq, 0, None, None) for seq in {*self.left_out, *self._wrong})
        floor = await checkpoints.floor_of(store, self.stream_id, log_head)
        after = min(max(floor, log_head.forgotten), log_head.seq)
        past = await read_past(store, self.stream_id, log_head._replace(retractions=gone), after)

        def adopt(state: bytes) -> None:
            readings, most = past.in_time_order().readings(), self.streams.limits.work_seconds
            filter.adopt(_parameters(Filter.restore(state)), readings, max_work=most)

        await in_thread(partial(adopt, record.data), past.length * filter.cost)

    async def _adoption(self, log_head: LogHead) -> Record | None:
        store, seq, found = self.streams.store, self.definition.adopted["seq"], None
        position = await store.seek(self.stream_id, seq - 1)
        while (records := await store.read(self.stream_id, position, 1)) and records[0].seq == seq:
            position, found = records[0].position, records[0] if records[0].kind == ADOPT else found
        return found

    async def state(self, log_head: LogHead, *retracted: int) -> State:
        """The stream after the correction, which has `retracted` these seqs."""
        assert self.filter
        estimate, vitals = self._from.estimate, self._from.vitals or Vitals()
        if latest := [signs_of(each.to_dict()) for each in self._latest]:
            estimate = opening_of(self.stream_id) + orjson.dumps(self._latest[-1].to_dict())[1:]
            vitals = vitals.after(latest, self._count, None)
        vitals = vitals._replace(arrived=log_head.vitals and log_head.vitals.arrived)
        place = self.streams.store, self.stream_id, log_head
        pairs = [(seq, await time_of(*place, seq)) for seq in (*self._wrong, *retracted)]
        new = tuple(Retraction(seq, log_head.seq + 1, t, self.filter.t) for seq, t in pairs)
        return State(
            self.definition, log_head.last_id, estimate, vitals, log_head.retractions + new
        )


class _Retracting(Correction):
    def __init__(self, streams: Streams, stream_id: str, start: LogHead, seq: int) -> None:
        super().__init__(streams, stream_id, start, start.definition, seq - 1)
        self.left_out.add(seq)
        self._seq = seq

    async def commit(self, stream: Stream) -> Changed:
        assert self.filter
        old = stream.existing()
        state = await self.state(old, self._seq)
        snapshot = await in_thread(self.filter.snapshot)
        log_head = await stream.append_whole_state(RETRACT, old.seq, state, snapshot, self.filter)
        stream.keep(self.filter)
        stream.hub.publish_retraction(stream.event(old.seq + 1), state.retractions[-1])
        lacking = 0 if self._from.state else self._from.seq
        return Changed(log_head, refiltered(self._count, lacking) if lacking else None)


def _parameters(filter: Filter) -> dict[str, Any]:
    """What `Filter.adopt` takes: the values that a filter holds, or equally weighted draws."""
    cloud = filter.particles()
    if set(filter.plan["parameters"].values()) == {"fixed"}:
        return {name: float(values[0]) for name, values in cloud["params"].items()}
    weights = np.asarray(cloud["weights"], float)
    chosen = resample(weights, "systematic", 0, len(weights))
    return {name: np.asarray(values)[chosen].tolist() for name, values in cloud["params"].items()}
