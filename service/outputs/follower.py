"""Keeps an output's cursors abreast of the log, whatever its receiver is doing.

An append costs one entry in a dict. The streams in that dict are looked at a few times a second,
so the work and the memory are bounded by the number of streams, and not by that of readings.
"""

import asyncio
import math
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable
from contextlib import suppress

from service.access import OWNER
from service.outputs.cursors import Cursor, Cursors, Kind
from service.outputs.receivers.receiver import Receiver
from service.refusal import Refusal
from service.storage.store import DELETE, FRESH_STARTS, Damaged, Draft, Record, StoreError
from service.streams import Streams
from service.streams.log.head import LogHead
from service.streams.log.ledger import Ledger
from service.streams.log.records import MOVED, ledger_of

#: Of so many deleted streams, the last events are held until they can be sent.
MOST_LINGERING = 10_000
#: The pause between looks; and that while the store or the receiver is failing.
_LOOK_SECONDS, _SLOW_SECONDS = 0.05, 0.5
_LOOKS_AT_ONCE = 100
_IDS_A_PAGE, _LEDGERS_A_READ = 5000, 500


class Follower:
    """`wake` is called when there may be something to send."""

    def __init__(
        self,
        streams: Streams,
        prefix: str,
        receiver: Receiver,
        cursors: Cursors,
        wake: Callable[[], None],
    ) -> None:
        self._streams, self._prefix = streams, prefix
        self._receiver, self._cursors, self._wake = receiver, cursors, wake
        #: For a receiver that mirrors streams, those that have changed since it was shown them.
        self.changed: dict[str, None] = {}
        #: Those that such a receiver has been shown, and so has to be told the end of.
        self.shown: set[str] = set()
        #: The streams to look at, and the positions that their logs have reached.
        self._noticed: dict[str, float] = {}
        self._has_noticed = asyncio.Event()
        # The origins of the latest ledgers to end: one delete can be heard of twice.
        self._ended: OrderedDict[str, None] = OrderedDict()

    def hear(self, stream: str, position: float, draft: Draft | None = None) -> None:
        """A `store.Follower`."""
        if not stream.startswith(self._prefix):
            return
        if draft and draft[0] in FRESH_STARTS:
            # The log has just dropped the past, but the cache still has its head.
            cached = self._streams.cache.peek(stream)
            if cached and cached.log_head:
                self._see(stream, cached.log_head)
            if draft[0] == DELETE:
                self._see_deleted(stream, ledger_of(Record(0, *draft)))
        self._noticed[stream] = max(position, self._noticed.get(stream, 0))
        self._has_noticed.set()

    async def start(self, covered: str | None) -> None:
        """Begin at the present for the streams that do not start with the prefix `covered`, which
        is None for a new output. The others are looked at in the background.
        """
        for cursor in list(self._cursors):
            if not cursor.stream.startswith(self._prefix):
                cursor.ahead = []
                self._cursors.end(cursor, None)
            elif cursor.ended:
                self._ended[cursor.series] = None
        new = []
        if covered is None or not self._prefix.startswith(covered):
            new = [
                each
                for each in await self._ids()
                if covered is None or not each.startswith(covered)
            ]
        if not self._receiver.estimates_at_once:
            async for stream, ledger in self._ledgers(new):
                if ledger:
                    self._cursor(stream, "alarms", ledger.origin, ledger.total)
            return
        for start in range(0, len(new), _LOOKS_AT_ONCE):
            await asyncio.gather(*map(self._begin_now, new[start : start + _LOOKS_AT_ONCE]))

    async def run(self, is_failing: Callable[[], bool]) -> None:
        """Look at what may have changed while no node was following, and then at each append."""
        ids = await self._ids()
        doubtful = {*ids, *(cursor.stream for cursor in self._cursors)}
        if not self._receiver.estimates_at_once:
            async for stream, ledger in self._ledgers(ids):
                cursor = self._cursors.live(stream, "alarms")
                known = cursor and (cursor.series, cursor.known)
                if known == (ledger and (ledger.origin, ledger.total)):
                    doubtful.remove(stream)
        for stream in doubtful:
            self.hear(stream, math.inf)
        while True:
            await self._has_noticed.wait()
            self._has_noticed.clear()
            noticed, self._noticed = self._noticed, {}
            unread = []
            for stream, position in noticed.items():
                log_head = self._cached(stream, position)
                if log_head and not self._may_be_copied(stream, log_head):
                    self._see(stream, log_head)
                else:
                    unread.append((stream, position))
            answered: list[bool] = []
            for start in range(0, len(unread), _LOOKS_AT_ONCE):
                some = unread[start : start + _LOOKS_AT_ONCE]
                answered += await asyncio.gather(*(self._look(*each) for each in some))
            is_urgent = all(answered) and not is_failing()
            await asyncio.sleep(_LOOK_SECONDS if is_urgent else _SLOW_SECONDS)

    async def log_head(self, stream: str) -> LogHead | None:
        """One no older than any that has been looked at; None if the stream is gone.

        Raises `Refusal` if the store fails, or the stream is damaged.
        """
        if not stream.startswith(self._prefix):
            return None
        return self._cached(stream, 0) or await self._describe(stream)

    def _cached(self, stream: str, position: float) -> LogHead | None:
        cached = self._streams.cache.peek(stream)
        is_current = cached and cached.position >= max(position, cached.heard)
        return cached.log_head if cached and is_current else None

    async def _describe(self, stream: str) -> LogHead | None:
        try:
            return await self._streams.describe(OWNER, stream)
        except Refusal as refusal:
            if refusal.status != 404:
                raise
        return None

    async def _ids(self) -> list[str]:
        ids: list[str] = []
        store = self._streams.store
        while page := await store.ids(self._prefix, ids[-1] if ids else "", _IDS_A_PAGE):
            ids += page
        return ids

    async def _ledgers(self, ids: list[str]) -> AsyncIterator[tuple[str, Ledger | None]]:
        """Much quicker than whole heads, and it fills no cache. A damaged stream is left out."""
        for start in range(0, len(ids), _LEDGERS_A_READ):
            some = ids[start : start + _LEDGERS_A_READ]
            for stream, last in zip(some, await self._streams.store.last_heads(some), strict=True):
                with suppress(Damaged):
                    if last:
                        yield stream, ledger_of(last)

    async def _begin_now(self, stream: str) -> None:
        try:
            log_head = await self._describe(stream)
        except Refusal as refusal:
            if refusal.status == 503:
                raise
            return
        if log_head:
            self._see(stream, log_head, (log_head.seq, _total(log_head.ledger)))

    async def _look(self, stream: str, position: float) -> bool:
        """False if the store did not answer."""
        store = self._streams.store
        try:
            log_head = self._cached(stream, position) or await self._describe(stream)
            past = 0, 0
            if log_head and self._may_be_copied(stream, log_head):
                # What `motes migrate` copies here is the past, however new the stream is.
                for base in await store.read(stream, log_head.base - 1, 1, data=False):
                    past = (base.seq, _total(ledger_of(base))) if base.kind == MOVED else past
                log_head = await self.log_head(stream)  # it may have changed meanwhile
            if log_head:
                self._see(stream, log_head, past)
                return True
            last = None
            with suppress(Damaged):
                last = await store.last(stream)
            if last is None or last.kind == DELETE:  # else it is back, and will be noticed
                self._see_deleted(stream, last and ledger_of(last))
        except (Refusal, StoreError) as error:
            if isinstance(error, Damaged) or (isinstance(error, Refusal) and error.status != 503):
                return True  # it is looked at again after its next append
            self.hear(stream, position)
            return False
        return True

    def _may_be_copied(self, stream: str, log_head: LogHead) -> bool:
        if not self._streams.store.shared:
            return False
        has_past = _total(log_head.ledger) or (self._receiver.estimates_at_once and log_head.seq)
        return bool(has_past) and not self._cursors.of(stream)

    def _see(self, stream: str, log_head: LogHead, past: tuple[int, int] = (0, 0)) -> None:
        """`past` is the seq and the event after which a cursor starts, if it is new."""
        receiver, definition = self._receiver, log_head.definition
        if receiver.alarms_at_once:
            ledger = log_head.ledger
            cursor = self._cursor(stream, "alarms", ledger.origin if ledger else None, past[1])
            if cursor and ledger and ledger.total > cursor.known:
                cursor.known = ledger.total
                self._cursors.table.touch(stream)
                self._cursors.update(cursor)
        if receiver.estimates_at_once:
            # An epoch that was imported or refiltered begins with a past too.
            start = max(past[0], definition.annex_seq)
            cursor = self._cursor(stream, "estimates", definition.epoch, start)
            assert cursor
            cursor.known = max(cursor.known, log_head.seq)
            if receiver.latest_only:
                cursor.gone, cursor.reason = cursor.known - 1, None
            elif log_head.forgotten > cursor.gone:
                cursor.gone, cursor.reason = log_head.forgotten, "trimmed"
            self._cursors.update(cursor)
        self._note_change(stream, True)

    def _cursor(self, stream: str, kind: Kind, series: str | None, start: int) -> Cursor | None:
        """The stream's cursor in this series. One in another series has come to its end."""
        cursor = self._cursors.live(stream, kind)
        if cursor and cursor.series == series:
            return cursor
        if cursor:
            self._end(cursor)
        return self._cursors.add(stream, kind, series, start) if series else None

    def _see_deleted(self, stream: str, ledger: Ledger | None) -> None:
        """`ledger` is the delete's own, whose events clear what was raised."""
        if ledger and self._receiver.alarms_at_once and ledger.origin not in self._ended:
            cursor = self._cursor(stream, "alarms", ledger.origin, 0)
            assert cursor
            cursor.known = ledger.total
            held = cursor.ahead[-1]["number"] if cursor.ahead else cursor.done
            cursor.ahead = cursor.ahead + [e for e in ledger.events if e["number"] > held]
        for cursor in self._cursors.of(stream):
            if not cursor.ended:
                self._end(cursor)
        self._note_change(stream, False)

    def _end(self, cursor: Cursor) -> None:
        if cursor.kind == "alarms":
            self._ended[cursor.series] = None
            if len(self._ended) > MOST_LINGERING:
                self._ended.popitem(last=False)
        if self._cursors.lingering >= MOST_LINGERING:
            cursor.ahead = []
        self._cursors.end(cursor)

    def _note_change(self, stream: str, exists: bool) -> None:
        if self._receiver.mirrors and (exists or stream in self.shown):
            self.changed[stream] = None
        else:
            self.changed.pop(stream, None)
        self._wake()


def _total(ledger: Ledger | None) -> int:
    return ledger.total if ledger else 0
