"""Every stream's latest ledger, in memory, with no filter and no definition.

A stream tells the board of what this node writes or reads. The rest comes from scans of the logs'
last records: one at the start, and on a shared store whenever a current answer is needed.
"""

import asyncio
import heapq
import math
import time
from typing import NamedTuple

from service.storage.store import DELETE, Damaged, Mark, Record, Store
from service.streams.log.ledger import Ledger
from service.streams.log.records import ledger_of

_HEADS_AT_ONCE = 500
#: An answer that was slow to arrive can put back a stream that another node has since deleted.
_WHOLE_EVERY_SECONDS = 600


class Entry(NamedTuple):
    position: int
    #: Its `events` are left out.
    ledger: Ledger
    #: Whether this node wrote the record.
    is_own: bool


class Board:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._entries: dict[str, Entry] = {}
        #: For each stream with a `silent` alarm to raise, a time no later than that is due.
        self._wakes: dict[str, float] = {}
        self._heap: list[tuple[float, str]] = []
        self._scanning = asyncio.Lock()
        #: The prefix of the latest scan, and when it began.
        self._scanned: tuple[str, float] | None = None
        #: The store's mark at the latest scan of all streams.
        self._mark: Mark = ()
        self._read_whole = -math.inf
        #: During a scan, the positions that have been noted since it began.
        self._noted: dict[str, int] | None = None

    def __getitem__(self, stream_id: str) -> Entry | None:
        return self._entries.get(stream_id)

    @property
    def is_waiting(self) -> bool:
        """Whether any `silent` alarm may yet be raised."""
        return bool(self._wakes)

    def note(self, stream_id: str, position: int, ledger: Ledger | None, is_own: bool) -> None:
        """Take a log's record at `position`, unless a later one is known."""
        if self._noted is not None:
            self._noted[stream_id] = max(position, self._noted.get(stream_id, 0))
        if (known := self._entries.get(stream_id)) and known.position >= position:
            return
        if ledger is None:
            self._entries.pop(stream_id, None)
            return
        self._entries[stream_id] = tuple.__new__(Entry, (position, ledger.carried(), is_own))
        if arrivals := ledger.arrivals:
            for name, seconds in ledger.silences.items():
                if name not in ledger.raised:
                    self.wake(stream_id, arrivals.heard + (seconds or arrivals.patience))

    def wake(self, stream_id: str, moment: float) -> None:
        """Have `awake` name a stream from this time on, or sooner."""
        if moment < self._wakes.get(stream_id, math.inf):
            self._wakes[stream_id] = moment
            heapq.heappush(self._heap, (moment, stream_id))
            if len(self._heap) > 2 * len(self._wakes) + 100:  # most have been brought forward
                self._heap = sorted((at, name) for name, at in self._wakes.items())

    def awake(self, now: float) -> str | None:
        """A stream whose time has come. It is not named again until the next `wake`."""
        while self._heap and self._heap[0][0] <= now:
            moment, stream_id = heapq.heappop(self._heap)
            if self._wakes.get(stream_id) == moment:
                del self._wakes[stream_id]
                return stream_id
        return None

    async def ledgers(self, prefix: str) -> dict[str, Ledger]:
        """By id and in its order, those of the streams that start with `prefix`.

        None is older than a write that has been acknowledged. A damaged stream has none.
        """
        await self.refresh(prefix)
        ids = sorted(name for name in self._entries if name.startswith(prefix))
        return {name: self._entries[name].ledger for name in ids}

    async def refresh(self, prefix: str) -> None:
        """Read what this node has not been told of. Callers that wait together share a scan."""
        asked = time.monotonic()
        if not self._store.shared:
            prefix, asked = "", -math.inf
        async with self._scanning:
            if self._scanned and prefix.startswith(self._scanned[0]) and self._scanned[1] > asked:
                return
            began, self._noted = time.monotonic(), {}
            try:
                self._scanned = await self._scan(prefix, self._noted), began
            finally:
                self._noted = None

    async def _scan(self, prefix: str, noted: dict[str, int]) -> str:
        """Read the logs that have changed; or if that is more work, all that start with `prefix`.

        Returns the prefix within which the board is then current.
        """
        most = _HEADS_AT_ONCE + await self._store.count() // 2
        is_recent = time.monotonic() < self._read_whole + _WHOLE_EVERY_SECONDS
        mark, changed = await self._store.changes(self._mark if is_recent else (), most)
        if changed is not None:
            prefix, ids = (
                "",
                [name for name, at in changed.items() if at > self._known(name, noted)],
            )
            for start in range(0, len(ids), _HEADS_AT_ONCE):
                await self._read(ids[start : start + _HEADS_AT_ONCE], noted)
        else:
            gone, after = {name for name in self._entries if name.startswith(prefix)}, ""
            while ids := await self._store.ids(prefix, after, _HEADS_AT_ONCE):
                await self._read(ids, noted)
                gone.difference_update(ids)
                after = ids[-1]
            for name in gone - noted.keys():
                self._entries.pop(name, None)
            self._read_whole = self._read_whole if prefix else time.monotonic()
        if not prefix:
            self._mark = mark
        return prefix

    async def _read(self, ids: list[str], noted: dict[str, int]) -> None:
        for name, record in zip(ids, await self._store.last_heads(ids), strict=True):
            if record is None:
                if name not in noted:
                    self._entries.pop(name, None)
            elif record.position > self._known(name, noted):
                self.note(name, record.position, _standing(record), False)

    def _known(self, stream_id: str, noted: dict[str, int]) -> int:
        entry = self._entries.get(stream_id)
        return max(noted.get(stream_id, 0), entry.position if entry else 0)


def _standing(record: Record) -> Ledger | None:
    try:
        return None if record.kind == DELETE else ledger_of(record)
    except Damaged:
        return None
