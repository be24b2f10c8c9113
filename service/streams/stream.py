"""A stream in memory: a cache of its log, and the only code that appends to that log.

Work on a stream runs one action at a time. An action takes the filter, and puts it back with the
record that it appends. If anything fails in between the filter is gone, and the next action builds
it again from the log: so it never holds a reading that the log does not.
"""

import asyncio
import logging
import math
import random
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from service import metrics
from service.refusal import Refusal
from service.storage.store import (
    DELETE,
    FRESH_STARTS,
    PATCH,
    SNAPSHOT,
    Conflict,
    Damaged,
    Draft,
    Record,
    Store,
    StoreError,
)
from service.streams.alarms import announcing
from service.streams.alarms.board import Board
from service.streams.compute import in_thread
from service.streams.failures import contended, not_found
from service.streams.ingest.duplicates import IdIndex
from service.streams.ingest.state import recorded_state
from service.streams.ingest.step import Step, find_own_times, ledger_after, recorded
from service.streams.log import alarm_log, annexes, checkpoints, outline
from service.streams.log.blueprints import filter_of
from service.streams.log.head import LogHead, advance, load_log_head, load_state
from service.streams.log.ledger import EVENT_BYTES, Ledger, told_by
from service.streams.log.records import ALARM, Definition, State, delete_head, state_head
from service.streams.log.replay import replayed
from service.streams.log.vitals import Vitals
from service.streams.pubsub.frames import Event
from service.streams.pubsub.hub import Hub, deletion
from smc_core import Filter
from smc_core.errors import FilterError

Result = TypeVar("Result")

_ATTEMPTS = 40
_REPLAY_SECONDS = 1.0
#: A filter that was loaded by replaying so many readings is saved in a snapshot.
LONG_REPLAY = 50
_RECORDS_AHEAD = 200
_INLINE_ENCODING = 2000
_OUTLINED_AT_ONCE = 200_000
_OWN_BYTES, _FILTER_BYTES = 8_000, 20_000

log = logging.getLogger("motes")


class Stream:
    def __init__(
        self,
        stream_id: str,
        store: Store,
        hub: Hub,
        snapshot_every: int,
        admit: Callable[[Definition], Awaitable[None]] | None = None,
        board: Board | None = None,
    ) -> None:
        """`admit` may refuse to let a stored filter be loaded."""
        self._admit = admit
        self._board = board or Board(store)
        self.id = stream_id
        self.store = store
        self.hub = hub
        self.position = -1  # of the log's last record; -1 until it has been read
        self.loaded_at = -1  # the position at which it was first read
        self.heard = 0  # the furthest position that any node is known to have written
        self.log_head: LogHead | None = None
        self.sparkline: tuple[int, int, list[float | None]] | None = None
        #: For a log that carries no vitals, those worked out at a position.
        self.vitals: tuple[int, Vitals] | None = None
        self._snapshot_every = snapshot_every
        #: Held by whatever works on the stream.
        self.lock = asyncio.Lock()
        self._filter: tuple[int, Filter] | None = None  # with the position that it has reached
        self._fallback: Record | None = None
        self._ids: IdIndex | None = None
        self._own_bytes = _OWN_BYTES
        self._unsaved = 0.0  # replay since the last snapshot; at 1 the next is due

    @property
    def nbytes(self) -> int:
        held = self._own_bytes + (self._ids.nbytes if self._ids else 0)
        held += len(self.log_head.estimate or b"") if self.log_head else 0
        if self.log_head and self.log_head.ledger:
            held += EVENT_BYTES * len(self.log_head.ledger.events)
        held += len(self._fallback.data) if self._fallback else 0
        return held + (_FILTER_BYTES + self._filter[1].nbytes if self._filter else 0)

    def existing(self) -> LogHead:
        if self.log_head is None:
            raise not_found(self.id)
        return self.log_head

    def ids(self, epoch: str) -> IdIndex:
        if self._ids is None or self._ids.epoch != epoch:
            self._ids = IdIndex(epoch)
        return self._ids

    async def current(self) -> LogHead | None:
        """The log head, no older than any write that has been acknowledged."""
        if self.store.shared:
            await self._is_behind()
        await self.catch_up()
        return self.log_head

    async def catch_up(self) -> None:
        """Read as far as the log is known to go."""
        if self.position < self.heard:
            await self.run(self._nothing, confirm=False)

    async def run(self, action: Callable[[], Awaitable[Result]], confirm: bool = True) -> Result:
        """Run an action under the stream's lock, and retry it if another node appended first.

        An append proves that the cache was current. An action that appends nothing, or is refused,
        is checked against the store once, and run again if it was behind. That try has every write
        acknowledged before the call; to ask for more would starve it on a busy stream.
        """
        async with self.lock:
            enough = math.inf if self.store.shared else -1  # the position that a try must start at
            for attempt in range(_ATTEMPTS):
                start = self.heard
                try:
                    if self.position < self.heard:
                        await self._refresh()
                    start = self.position
                    result = await action()
                    proved = not confirm or self.position != start or start >= enough
                    if proved or not await self._is_behind():
                        return result
                    enough = self.heard
                except Refusal:
                    if start >= enough or not (await self._is_behind() and self.heard > start):
                        raise
                    enough = self.heard
                except Damaged:  # another node may have trimmed or replaced the log under it
                    if not (self.store.shared and await self._is_behind() and self.heard > start):
                        raise
                except Conflict:
                    metrics.CONFLICTS.inc()
                    await asyncio.sleep(random.uniform(0, 0.002 * attempt))
                    if self.position >= self.heard:
                        await self._is_behind()
        raise contended(self.id)

    @property
    def has_filter(self) -> bool:
        return self._filter is not None

    @property
    def is_busy(self) -> bool:
        """Whether taking its lock would wait. A lock that is being handed on is not `locked`."""
        return self.lock.locked() or bool(self.lock._waiters)

    @property
    def is_at_hand(self) -> bool:
        """Whether its filter is in memory and current, and an append would be its only write."""
        log_head, held = self.log_head, self._filter
        if not (log_head and held and held[0] == log_head.position and self.position >= self.heard):
            return False
        return not (log_head.ledger and log_head.ledger.events)

    async def take_filter(self) -> Filter:
        """The filter as of the log head. Give it back through an append, or unchanged by `keep`."""
        log_head = self.existing()
        held, self._filter = self._filter, None
        if held and held[0] == log_head.position:
            return held[1]
        reaches = held and self._reaches(held[0], held[1].seq, log_head)
        try:
            return await self._rebuild(log_head, held[1] if held and reaches else None)
        except FilterError as error:
            raise Damaged(str(error)) from error

    async def admit(self, definition: Definition) -> None:
        """Raise if its stored filter may not be loaded."""
        if self._admit:
            await self._admit(definition)
            self._admit = None  # a later config is checked when it is made

    def note_loaded(self, log_head: LogHead, filter: Filter, ids: IdIndex) -> None:
        """Take what another made of its whole log, unless it has moved on or is being worked on."""
        at = log_head.position
        if self.is_busy or self._filter or self.position not in (-1, at) or self.heard > at:
            return
        if self.position < 0:
            self.position = self.loaded_at = self.heard = at
            self._adopt(log_head)
            self._board.note(self.id, at, log_head.ledger, False)
        self._ids = ids
        self._filter, self._unsaved = (at, filter), filter.seq / self._snapshot_every
        metrics.LOADS.inc()

    def keep(self, filter: Filter) -> None:
        self._filter = self.position, filter

    async def append_readings(
        self, filter: Filter, step: Step, identified: dict[int, dict[str, Any]], arrived: float
    ) -> None:
        """Store a step that `filter` has just taken."""
        old, split = self.existing(), self.store.appends_several
        if step.retractions:
            await find_own_times(self.store, self.id, old, step)
        ledger = ledger_after(self.id, old, filter, step, arrived)
        encode = partial(recorded, old, step, identified, arrived, split, ledger)
        is_short = len(step.readings) <= _INLINE_ENCODING
        drafts, new = encode() if is_short else await in_thread(encode)
        await self._append(drafts, ledger)
        self.note_readings(new, filter, step, identified)

    def note_readings(
        self, new: LogHead, filter: Filter, step: Step, identified: dict[int, dict[str, Any]]
    ) -> None:
        """Move on to the head that `recorded` gave, now that its records end the log."""
        self._adopt(log_head := new.ending_at(self.position))
        self._filter, count = (self.position, filter), len(step.readings)
        self._unsaved += max(count / self._snapshot_every, step.seconds / _REPLAY_SECONDS)
        if self._ids and self._ids.epoch == new.definition.epoch:
            ids = [observation["id"] for observation in identified.values()]
            self._ids.extend(ids, list(identified), new.seq - count + 1, log_head)

    def note_append(self, position: int, ledger: Ledger | None) -> None:
        self.position = position
        if ledger:
            self._board.note(self.id, position, ledger, True)

    def note_failed_append(self) -> None:
        """The record may be in the log all the same, so the log is read before anything else."""
        self.heard = max(self.heard, self.position + 1)

    async def append_state(
        self, kind: str, definition: Definition, state: bytes, filter: Filter | None = None
    ) -> LogHead:
        """Make `state`, a filter's snapshot, the stream's. A fresh start begins at seq 0.

        The alarms that are announced become those of `filter`. The caller publishes `event`.
        """
        if kind in FRESH_STARTS:
            return await self.append_whole_state(kind, 0, State(definition), state, filter)
        old = self.existing()
        head = old.state._replace(definition=definition)
        return await self.append_whole_state(kind, old.seq, head, state, filter)

    async def append_whole_state(
        self, kind: str, seq: int, head: State, state: bytes | str, filter: Filter | None
    ) -> LogHead:
        """`append_state`, for a state whose seq, estimate or retractions are its own."""
        old = self.log_head
        draft, head = recorded_state(self.id, old, kind, seq, head, state, filter)
        await self._append([draft], head.ledger)
        self._adopt(log_head := LogHead.at(self.position, seq, head))
        self._filter, self._unsaved = None, 0
        if kind in FRESH_STARTS and old:
            await annexes.sweep(self.store, self.id)
        return log_head

    async def append_patch(self, definition: Definition) -> LogHead:
        """Change settings that apply from now on. The filter gets them when it is next taken."""
        old = self.existing()
        head = old.state._replace(definition=definition, filter_base=old.filter_base)
        ledger = announcing.after_change(self.id, old, old.seq, head, None, "patch", time.time())
        head = head._replace(ledger=ledger)
        await self._append([(PATCH, old.seq, state_head(head), b"")], ledger)
        self._adopt(log_head := LogHead.at(self.position, old.seq, head))
        self.publish_alarms()
        return log_head

    async def append_alarm(self, ledger: Ledger) -> None:
        """Store events that the server's clock caused. No filter is needed."""
        new = self.existing()._replace(ledger=ledger)
        await self._append([(ALARM, new.seq, new.alarm_head, b"")], ledger)
        self.log_head = new.ending_at(self.position)
        if self._filter and self._filter[0] == new.position:
            self.keep(self._filter[1])
        self.publish_alarms()

    def event(self, first: int) -> Event:
        """What takes a subscriber from seq `first - 1` to the record that was just appended."""
        new = self.existing()
        return Event(self.id, new.definition.epoch, first, new.seq).with_alarms(new.ledger)

    def publish_alarms(self) -> None:
        """Tell subscribers of the events of a record with no readings, if it has any."""
        if (event := self.event(self.existing().seq + 1)).ledger:
            self.hub.publish(event)

    async def delete(self) -> None:
        """Works on a damaged stream too, though it then clears no alarm."""
        async with self.lock:
            for _ in range(_ATTEMPTS):
                end = await self.store.position(self.id)
                if await self.store.ids(self.id, "", 1) != [self.id]:
                    raise not_found(self.id)
                old = self.log_head if self.position == end else None
                with suppress(Damaged):
                    old = old or (await load_log_head(self.store, self.id))[1]
                ledger = old and announcing.after_delete(self.id, old, time.time())
                draft = DELETE, 0, delete_head(ledger), b""
                try:
                    self.position = await self.store.append(self.id, end, *draft)
                except Conflict:
                    continue
                except BaseException:
                    self.heard = max(self.heard, end + 1)
                    raise
                self.log_head = self._filter = self._ids = self._fallback = None
                self._board.note(self.id, self.position, None, True)
                self.hub.publish(Event(self.id, None).with_alarms(ledger))
                return await annexes.sweep(self.store, self.id)
        raise contended(self.id)

    @property
    def snapshot_due(self) -> bool:
        return self._unsaved > 1 - 1e-9

    async def save_snapshot(self) -> None:
        """Shorten the replay, and trim the log to the history. A failure loses nothing."""
        async with self.lock:
            self._unsaved = 0
            log_head = self.log_head
            if log_head is None or self._filter is None or self._filter[0] != log_head.position:
                return
            store, head = self.store, state_head(log_head.state)
            try:
                data = await in_thread(self._filter[1].snapshot)
                snapshot = Record(log_head.position, SNAPSHOT, log_head.seq, head, data)
                await store.save_snapshot(self.id, snapshot)
                metrics.SNAPSHOTS.inc()
                self._fallback = self._fallback and snapshot
                self.log_head = log_head._replace(unsaved=())
                with suppress(Conflict):  # another node is doing the same
                    await checkpoints.save(store, self.id, log_head, data)
                if log_head.forgotten and (
                    edge := await checkpoints.trim(store, self.id, log_head)
                ):
                    left = tuple(each for each in log_head.retractions if each.since > edge)
                    self.log_head = self.log_head._replace(retractions=left)
                with suppress(Conflict):
                    await outline.extend(store, self.id, log_head, _OUTLINED_AT_ONCE)
            except StoreError as error:
                metrics.STORE_ERRORS.inc()
                log.warning("stream '%s' could not save a snapshot: %s", self.id, error)

    async def _nothing(self) -> None:
        pass

    async def _is_behind(self) -> bool:
        self.heard = max(self.heard, await self.store.position(self.id))
        return self.position < self.heard

    async def _append(self, drafts: list[Draft], ledger: Ledger | None) -> None:
        """`ledger` is the one in the last of the drafts."""
        if self.log_head and (last := self.log_head.ledger) and last.events:
            await alarm_log.file(self.store, self.id, last)
        started = time.perf_counter()
        try:
            if len(drafts) == 1:
                position = await self.store.append(self.id, self.position, *drafts[0])
            else:
                position = await self.store.append_all(self.id, self.position, drafts)
        except BaseException:
            self.note_failed_append()
            raise
        metrics.COMMIT_SECONDS.observe(time.perf_counter() - started)
        self.note_append(position, ledger)

    def _adopt(self, log_head: LogHead | None) -> None:
        if log_head and not (self.log_head and self.log_head.base == log_head.base):
            self._own_bytes = _OWN_BYTES + log_head.definition.nbytes
        self.log_head = log_head

    async def _refresh(self) -> None:
        """Read where the log stands, and tell subscribers of what this node did not write."""
        if self.store.shared and self.log_head:
            records = await self.store.read(self.id, self.position, _RECORDS_AHEAD)
            log_head, estimates = advance(self.log_head, records)
            if estimates:
                first, told = self.log_head.seq + 1, told_by(self.log_head.ledger, log_head.ledger)
                self.position, self.log_head = log_head.position, log_head
                self._board.note(self.id, self.position, log_head.ledger, False)
                event = Event(self.id, log_head.definition.epoch, first, log_head.seq, estimates)
                self.hub.publish(event.with_alarms(log_head.ledger, told))
                if self.position >= self.heard:
                    return
        old, was, heard = self.log_head, self.position, self.heard
        try:
            self.position, new = await load_log_head(self.store, self.id)
        except Damaged:
            if not self.store.shared:
                raise
            # Another node may have started the log afresh between the two reads.
            self.position, new = await load_log_head(self.store, self.id)
        self._adopt(new)
        self._board.note(self.id, self.position, new and new.ledger, False)
        if was < 0:
            self.loaded_at = self.position
        if self.heard == heard:
            self.heard = self.position
        if was >= 0 and was != self.position:
            if new is None:
                self.hub.publish(await deletion(self.store, self.id))
            else:
                self.hub.publish_passage(self.id, old, new)

    def _reaches(self, position: int, seq: int, log_head: LogHead) -> bool:
        """Whether the log still leads from an earlier state to the log head, and quickly."""
        nearest = max(log_head.forgotten, log_head.seq - self._snapshot_every)
        return position >= log_head.filter_base and seq >= nearest

    async def _rebuild(self, log_head: LogHead, filter: Filter | None) -> Filter:
        """Bring a filter, or else the latest snapshot, up to the log head."""
        lost = filter is None
        if filter is None:
            await self.admit(log_head.definition)
            metrics.LOADS.inc()
            state = self._fallback
            if state is None or not self._reaches(state.position, state.seq, log_head):
                state = await load_state(self.store, self.id, log_head.filter_base, data=True)
            if state.position > log_head.position:
                raise Damaged("its snapshot is ahead of its log")
            filter = await filter_of(self.store, state)
        start = filter.seq
        filter = await replayed(self.store, self.id, log_head, filter)
        if filter.seq != log_head.seq:
            raise Damaged(f"its log replays to seq {filter.seq}, not {log_head.seq}")
        if self.store.shared and lost and filter.seq > start:
            # Losing an append to another node discards the filter. This shortens the next replay.
            data = await in_thread(filter.snapshot)
            self._fallback = Record(log_head.position, SNAPSHOT, log_head.seq, b"", data)
        if lost and filter.seq - start >= min(LONG_REPLAY, self._snapshot_every):
            self._unsaved = 1  # a stream that keeps being evicted does not replay this each time
        return filter
