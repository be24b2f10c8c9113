"""Reads what an output's cursors are behind by from the log, and hands it to the receiver."""

import heapq
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from itertools import count, islice

from service.outputs.cursors import Cursor, Cursors
from service.outputs.follower import Follower
from service.outputs.receivers.receiver import Receiver, Refused, Row, Unreachable, View
from service.refusal import Refusal
from service.storage.store import Damaged, Store
from service.streams.log import alarm_log, history
from service.streams.log.head import LogHead

#: Alarm events are read ahead up to about so many in all, but at least one for each stream.
_EVENTS_AHEAD = 200
#: After so many calls with alarms, those that have come since are lined up too.
_CALLS_A_ROUND = 100
_ROUND_BYTES = 2 << 20
#: A stream with a backlog gets at least so many estimates in its turn.
_LEAST_TURN = 100
_VIEWS_AT_ONCE = 100


class Sender:
    """`is_leader` says whether this node may still send. `report` is told of each answer."""

    def __init__(
        self,
        store: Store,
        receiver: Receiver,
        cursors: Cursors,
        follower: Follower,
        is_leader: Callable[[], bool],
        report: Callable[[Refused], None],
    ) -> None:
        self._store, self._receiver = store, receiver
        self._cursors, self._follower = cursors, follower
        self._is_leader, self._report = is_leader, report
        #: The most estimates that the next round sends.
        self.batch = receiver.estimates_at_once

    async def round(self) -> bool:
        """Send a batch of each kind, alarms first. Returns whether there was anything to send."""
        self._check_lead()
        if await self._receiver.connect():
            streams = {*self._follower.shown, *(cursor.stream for cursor in self._cursors)}
            self._follower.changed |= dict.fromkeys(streams)
        sent = [await self._alarms(), await self._views()]
        # Batches shrink after a failure and grow again after a success. So little is read in vain
        # for a receiver that is down, and one that is slow gets what it can take in time.
        most, self.batch = self.batch, max(self.batch // 8, 1)
        sent.append(await self._estimates(most))
        self.batch = min(2 * most, self._receiver.estimates_at_once) if sent[-1] else most
        return any(sent)

    async def _alarms(self) -> bool:
        """Each stream's are in order; across streams, the oldest go first."""
        due, order = self._cursors.due["alarms"], count()
        waiting: list[tuple[str, int, Cursor]] = []

        async def line_up(cursor: Cursor) -> None:
            if cursor in due and not cursor.ahead:
                await self._read_ahead(cursor, max(1, _EVENTS_AHEAD // len(due)))
            if cursor.ahead and self._cursors.is_first(cursor):
                heapq.heappush(waiting, (cursor.ahead[0]["at"], next(order), cursor))

        for cursor in list(due):
            await line_up(cursor)
        has_any = bool(waiting)
        for _ in range(_CALLS_A_ROUND):
            most = min(self._receiver.alarms_at_once, len(waiting))
            popped = [heapq.heappop(waiting)[-1] for _ in range(most)]
            if not (chosen := [cursor for cursor in popped if cursor.ahead]):
                break
            frames = [cursor.ahead[0] for cursor in chosen]
            reached = [(cursor, cursor.ahead[0]["number"], 1) for cursor in chosen]
            with self._sending(chosen):
                self._check_lead()
                self._settle(reached, await self._receiver.send_alarms(frames))
            for cursor in chosen:
                await line_up(cursor)
        return has_any

    async def _read_ahead(self, cursor: Cursor, most: int) -> None:
        async with self._reading(cursor) as log_head:
            ledger = log_head and log_head.ledger
            if not ledger or ledger.origin != cursor.series or cursor.ended:
                return
            frames = await alarm_log.read(self._store, cursor.stream, ledger, cursor.done, most)
            if not cursor.ended:
                cursor.ahead, cursor.known = frames, max(cursor.known, ledger.total)
                cursor.gone, cursor.reason = cursor.done if frames else ledger.total, "trimmed"
                self._cursors.update(cursor)

    async def _views(self) -> bool:
        changed, views = self._follower.changed, []
        # A stream is shown as it is now only after the events that led there.
        waiting = {cursor.stream for cursor in self._cursors.due["alarms"]} if changed else set()
        taken = list(islice((each for each in changed if each not in waiting), _VIEWS_AT_ONCE))
        try:
            for stream in taken:
                changed.pop(stream, None)
                self._follower.shown.add(stream)
                try:
                    log_head = await self._follower.log_head(stream)
                except Refusal as refusal:
                    if refusal.status == 503:
                        raise
                    continue
                cursor = self._cursors.live(stream, "estimates")
                is_sent = bool(cursor and log_head and cursor.done >= log_head.seq)
                views.append(View(stream, log_head, is_sent))
            if views:
                self._check_lead()
                await self._receiver.show(views)
        except BaseException:
            changed |= dict.fromkeys(taken)
            raise
        self._follower.shown -= {view.stream for view in views if view.log_head is None}
        return bool(taken)

    async def _estimates(self, most: int) -> bool:
        due = self._cursors.due["estimates"]
        turn = max(_LEAST_TURN, most // max(len(due), 1))
        rows: list[Row] = []
        reached: list[tuple[Cursor, int, int]] = []
        room = _ROUND_BYTES
        with self._sending(chosen := list[Cursor]()):
            for cursor in list(due):
                if len(rows) >= most or room <= 0:
                    break
                found, last = await self._read_rows(cursor, min(turn, most - len(rows)), room)
                if last > cursor.done:
                    cursor.is_sending = True
                    chosen.append(cursor)
                    reached.append((cursor, last, len(found)))
                    rows += found
                    room -= sum(len(row.estimate) for row in found)
            self._check_lead()
            refused = await self._receiver.send_estimates(rows) if rows else None
            self._settle(reached, refused)
        return bool(reached)

    async def _read_rows(self, cursor: Cursor, most: int, room: int) -> tuple[list[Row], int]:
        """The next estimates but for those retracted, and the last seq that they cover."""
        async with self._reading(cursor) as log_head:
            if not log_head or log_head.definition.epoch != cursor.series or cursor.ended:
                return [], 0
            after = max(cursor.done, log_head.forgotten)
            if self._receiver.latest_only:
                after = max(after, log_head.seq - 1)
            most = min(most, 1 + room // len(log_head.estimate or b" "))
            rows = await read_rows(self._store, cursor.stream, log_head, after, most)
            if cursor.ended:
                return [], 0
            cursor.known = max(cursor.known, log_head.seq)
            cursor.gone = max(cursor.gone, rows[0].seq - 1 if rows else after)
            cursor.reason = None if self._receiver.latest_only else "trimmed"
            self._cursors.update(cursor)
            retracted = log_head.retracted
            wanted = [r for r in rows if r.seq > cursor.done and r.seq not in retracted]
            return wanted, rows[-1].seq if rows else 0
        return [], 0

    @asynccontextmanager
    async def _reading(self, cursor: Cursor) -> AsyncIterator[LogHead | None]:
        """The stream's head. What a damaged stream holds is missed, and holds up no other."""
        log_head, is_damaged = None, False
        try:
            log_head = await self._follower.log_head(cursor.stream)
        except Refusal as refusal:
            if refusal.status == 503:
                raise
            is_damaged = True
        try:
            yield log_head
        except Damaged:
            is_damaged = True
        finally:
            if is_damaged and not cursor.ended:
                cursor.gone, cursor.reason = cursor.known, "damaged"
                self._cursors.update(cursor)

    @contextmanager
    def _sending(self, cursors: list[Cursor]) -> Iterator[None]:
        for cursor in cursors:
            cursor.is_sending = True
        try:
            yield
        finally:
            for cursor in cursors:
                cursor.is_sending = False
                self._cursors.update(cursor)

    def _settle(self, reached: list[tuple[Cursor, int, int]], refused: Refused | None) -> None:
        """`reached` has each cursor, where it has got to, and how many it sent."""
        # A receiver does not say whose it refused, and only the totals are shown.
        left = refused.items if refused else 0
        for cursor, last, sent in reached:
            if lost := min(left, sent):
                self._cursors.miss(cursor, "refused", lost)
                left -= lost
            self._cursors.advance(cursor, last, sent - lost)
        if refused is not None:
            self._report(refused)

    def _check_lead(self) -> None:
        if not self._is_leader():
            raise Unreachable("this node cannot confirm that it is still the one to send")


async def read_rows(
    store: Store, stream: str, log_head: LogHead, after: int, most: int
) -> list[Row]:
    """Up to `most` consecutive estimates beyond `after`. Fewer if some have just been trimmed."""
    definition, until = log_head.definition, min(log_head.seq, after + most)
    if after + 1 == log_head.seq and log_head.estimate and not log_head.retractions:
        arrived = log_head.vitals.arrived if log_head.vitals else None
        return [Row(stream, definition, log_head.seq, log_head.estimate, arrived)]
    rows: list[Row] = []
    # Of the records of one batch, only the last says when it arrived.
    undated: list[tuple[int, bytes]] = []
    reached = after

    def date(arrived: float | None) -> None:
        rows.extend(Row(stream, definition, seq, estimate, arrived) for seq, estimate in undated)
        undated.clear()

    async for page in history.pages(store, stream, log_head, after, until):
        for record in page:
            if record.first > reached + 1:
                rows.clear()
                undated.clear()
            pairs = enumerate(record.estimates, record.first)
            undated += [(seq, each) for seq, each in pairs if after < seq <= until and each]
            reached = record.last
            if vitals := record.vitals:
                date(vitals.arrived)
    if undated:
        async for page in history.pages(store, stream, log_head, reached, log_head.seq, data=False):
            if vitals := next((record.vitals for record in page if record.vitals), None):
                date(vitals.arrived)
                break
        date(None)
    return rows
