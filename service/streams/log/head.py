"""The head of a stream's log: its definition, seq and latest estimate.

Loading it takes two small reads of the store, and no filter.
"""

from typing import NamedTuple

from service.storage.store import DELETE, READINGS, Damaged, Record, Store
from service.streams.log.records import Definition, ObservationId, Readings, read_state_head


class LogHead(NamedTuple):
    """A stream as of the record at `position`. `base` is the position of its latest state."""

    definition: Definition
    base: int
    position: int
    seq: int
    last_id: ObservationId | None
    estimate: bytes | None

    @property
    def forgotten(self) -> int:
        """The last seq that has left the history."""
        history: int = self.definition.config["history"]
        return max(0, self.seq - history)


def advance(log_head: LogHead, records: list[Record]) -> tuple[LogHead, list[bytes]]:
    """Move the head past the leading `records` that only add readings.

    Returns the new head, and those records' estimates.
    """
    estimates: list[bytes] = []
    for record in records:
        if record.kind != READINGS:
            break
        added = Readings(record)
        if (added.base, added.first) != (log_head.base, log_head.seq + 1):
            break
        estimates += added.estimates
        log_head = log_head._replace(
            position=added.position, seq=added.last, last_id=added.last_id, estimate=estimates[-1]
        )
    return log_head, estimates


async def load_log_head(store: Store, stream_id: str) -> tuple[int, LogHead | None]:
    """The log's last position, and the log head if the stream exists."""
    last = await store.last(stream_id)
    if last is None or last.kind == DELETE:
        return (last.position if last else 0), None
    if last.kind == READINGS:
        readings = Readings(last)
        state = await load_state(store, stream_id, readings.base, data=False)
        definition = read_state_head(state)[0]
        base, last_id, estimate = readings.base, readings.last_id, readings.last_estimate
        return last.position, LogHead(definition, base, last.position, last.seq, last_id, estimate)
    definition, last_id, latest = read_state_head(last)
    position = last.position
    return position, LogHead(definition, position, position, last.seq, last_id, latest)


async def load_state(store: Store, stream_id: str, base: int, *, data: bool) -> Record:
    """The latest snapshot since the state at `base`, or else that state."""
    fault = "its snapshot is missing"
    try:
        snapshot = await store.load_snapshot(stream_id, data=data)
        if snapshot and snapshot.position >= base:
            return snapshot
    except Damaged as error:  # no loss, if the log still reaches back to the state
        fault = f"in its snapshot, {error}"
    records = await store.read(stream_id, base - 1, 1, data=data)
    if not records or records[0].position != base:
        raise Damaged(fault)
    return records[0]
