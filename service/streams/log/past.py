"""The readings in a stream's history, taken from its log while it goes on taking more."""

from collections.abc import AsyncIterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import orjson

from service.storage.store import Conflict, Store
from service.streams.compute import in_thread
from service.streams.log.head import LogHead
from service.streams.log.history import pages
from service.streams.log.records import Readings, Revisions
from smc_core.merging import AHEAD, unmarked
from smc_core.merging.window import WINDOW
from smc_core.readings import datetimes


class Past(NamedTuple):
    """Readings of the seqs `first` to `last`, as a JSON array: a tenth of the memory of dicts."""

    first: int
    last: int
    text: bytes
    #: The seq of each reading in `text`.
    seqs: Sequence[int]
    revisions: Revisions

    @property
    def length(self) -> int:
        return len(self.seqs)

    def readings(self) -> list[dict[str, Any]]:
        readings: list[dict[str, Any]] = orjson.loads(self.text)
        return readings

    def in_time_order(self) -> "Past":
        """What the stream's filter stands on: plain observations, less those that were retracted.

        It may parse and sort them all, so call it on a thread.
        """
        if not any(self.revisions) and AHEAD.encode() not in self.text:
            return self
        retracted = set(self.revisions.retracted)
        pairs = zip(self.seqs, self.readings(), strict=True)
        kept = sorted((pair for pair in pairs if pair[0] not in retracted), key=_time)
        text = orjson.dumps([unmarked(reading) for _, reading in kept])
        return Past(self.first, self.last, text, [seq for seq, _ in kept], Revisions([], []))


class Kept(NamedTuple):
    seq: int
    #: As it replays.
    reading: dict[str, Any]
    #: As it was sent, if it had an id.
    sent: dict[str, Any] | None


def instant(t: Any) -> Any:
    """What times of one kind are compared by: the number, or nanoseconds since 1970."""
    return datetimes.parse(t) if isinstance(t, str) else t


def _time(pair: tuple[int, dict[str, Any]] | Kept) -> Any:
    return instant(pair[1]["t"])


async def read_past(store: Store, stream_id: str, log_head: LogHead, after: int) -> Past:
    """The readings from seq `after + 1` to `log_head.seq`, as they arrived and as they replay.

    The result starts later if the first are trimmed meanwhile. Raises `Conflict` if none is left,
    as after a reset.
    """
    first, last = after + 1, after
    parts: list[bytes] = []
    revised = [Revisions([], [seq for seq in sorted(log_head.retracted) if seq > after])]
    async for page in pages(store, stream_id, log_head, after, log_head.seq):
        for record in page:
            if record.first > last + 1:
                first, last, parts = record.first, record.first - 1, []
            parts.append(orjson.dumps(record.readings[last + 1 - record.first :])[1:-1])
            last = record.last
            if any(record.revisions):
                revised.append(record.revisions)
    if last != log_head.seq:
        raise Conflict(stream_id)
    text = b"[%b]" % b",".join(parts)
    return Past(first, last, text, range(first, last + 1), Revisions.joined(revised))


async def kept_readings(
    store: Store, stream_id: str, log_head: LogHead, after: int
) -> AsyncIterator[list[Kept]]:
    """The readings beyond seq `after` that are not retracted, in time order, a page at a time.

    A late reading was put among the latest `WINDOW`, so only that many wait for their turn. Raises
    `Conflict` if any is trimmed or replaced before it has been read.
    """
    retracted, waiting = log_head.retracted, list[Kept]()

    def add(page: list[Readings], last: int) -> int:
        for record in page:
            if record.first > last + 1:
                raise Conflict(stream_id)
            waiting.extend(
                Kept(seq, reading, record.sent.get(seq))
                for seq, reading in enumerate(record.readings, record.first)
                if seq > last and seq not in retracted
            )
            last = record.last
        if any(record.revisions.merged for record in page):
            waiting.sort(key=_time)
        return last

    async for page in pages(store, stream_id, log_head, after, log_head.seq):
        after = await in_thread(partial(add, page, after))
        if ready := waiting[:-WINDOW]:
            del waiting[:-WINDOW]
            yield ready
    if after < log_head.seq:
        raise Conflict(stream_id)
    if waiting:
        yield waiting
