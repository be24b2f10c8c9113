"""The head of a stream's log: its definition, seq and latest estimate.

Loading it takes a few small reads of the store, and no filter.
"""

from typing import NamedTuple

from service.storage.store import DELETE, READINGS, Damaged, Record, Store
from service.streams.log.blueprints import state_of
from service.streams.log.ledger import Ledger
from service.streams.log.records import (
    ALARM,
    Alarmed,
    Definition,
    ObservationId,
    Readings,
    Retraction,
    State,
)
from service.streams.log.vitals import Vitals


class LogHead(NamedTuple):
    """A stream as of the record at `position`. `base` is the position of its latest state."""

    definition: Definition
    base: int
    position: int
    seq: int
    last_id: ObservationId | None
    estimate: bytes | None
    #: None in what release 0.1.0 wrote.
    vitals: Vitals | None = None
    #: All that the log reaches back to, in order of `since`; and those not known to be in a state.
    retractions: tuple[Retraction, ...] = ()
    unsaved: tuple[Retraction, ...] = ()
    #: The position of the latest state that has a filter, if that is not `base`.
    patch_base: int = 0
    #: None if the stream has never had alarms.
    ledger: Ledger | None = None

    @classmethod
    def at(cls, position: int, seq: int, state: State) -> "LogHead":
        definition, last_id, estimate, vitals, retractions, base, ledger = state
        latest = last_id, estimate, vitals, retractions
        return cls(definition, position, position, seq, *latest, (), base, ledger)

    @property
    def state(self) -> State:
        """What a snapshot as of now says of the stream."""
        return State(
            self.definition,
            self.last_id,
            self.estimate,
            self.vitals,
            self.retractions,
            self.patch_base,
            self.ledger,
        )

    @property
    def alarm_head(self) -> bytes:
        """The head of an alarm record that leaves the stream like this."""
        carried = self.estimate, self.vitals, self.unsaved, self.ledger
        return Alarmed(self.base, self.last_id, *carried).encoded()

    @property
    def filter_base(self) -> int:
        return self.patch_base or self.base

    @property
    def retracted(self) -> set[int]:
        return {each.seq for each in self.retractions}

    def ending_at(self, position: int) -> "LogHead":
        """`_replace(position=position)`, which every append needs, in a third of the time."""
        return tuple.__new__(LogHead, (*self[:2], position, *self[3:]))

    def following(self, record: Readings) -> "LogHead":
        """The head once the log ends with `record`."""
        latest = record.last_id, record.last_estimate, *record.handed_on
        return self._at(record.position, record.last, *latest)

    def alarmed(self, record: Record) -> "LogHead":
        """The head once the log ends with an alarm record."""
        return self._at(record.position, record.seq, *Alarmed.read(record)[1:])

    def _at(
        self,
        position: int,
        seq: int,
        last_id: ObservationId | None,
        estimate: bytes | None,
        vitals: Vitals | None,
        unsaved: tuple[Retraction, ...],
        ledger: Ledger | None,
    ) -> "LogHead":
        retractions = self.retractions
        if unsaved:
            known = self.retracted
            retractions += tuple(each for each in unsaved if each.seq not in known)
        latest = last_id, estimate, vitals, retractions, unsaved, self.patch_base, ledger
        return LogHead(self.definition, self.base, position, seq, *latest)

    @property
    def forgotten(self) -> int:
        """The last seq that has left the history."""
        history: int = self.definition.config["history"]
        return max(self.definition.dropped, self.seq - history)


def advance(log_head: LogHead, records: list[Record]) -> tuple[LogHead, list[bytes]]:
    """Move the head past the leading `records` that only add readings.

    Returns the new head, and those records' estimates.
    """
    estimates: list[bytes] = []
    for record in records:
        if record.kind != READINGS:
            break
        added = Readings(record)
        if (added.base, added.first) != (log_head.base, log_head.seq + 1) or not all(
            added.estimates
        ):
            break
        estimates += added.estimates
        log_head = log_head.following(added)
    return log_head, estimates


async def load_log_head(store: Store, stream_id: str) -> tuple[int, LogHead | None]:
    """The log's last position, and the log head if the stream exists."""
    last = await store.last(stream_id)
    if last is None or last.kind == DELETE:
        return (last.position if last else 0), None
    if last.kind == READINGS:
        readings = Readings(last)
        return last.position, (await _based(store, stream_id, readings.base)).following(readings)
    if last.kind == ALARM:
        base = Alarmed.read(last).base
        return last.position, (await _based(store, stream_id, base)).alarmed(last)
    return last.position, LogHead.at(last.position, last.seq, await state_of(store, last))


async def _based(store: Store, stream_id: str, base: int) -> LogHead:
    state = await load_state(store, stream_id, base, data=False)
    return LogHead.at(base, state.seq, await state_of(store, state))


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
