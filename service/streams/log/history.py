"""A stream's past, read from its log. Nothing here is recomputed."""

import math
from collections.abc import AsyncIterator
from typing import Any

import orjson

from service.storage.store import READINGS, Damaged, Store
from service.streams.log import annexes
from service.streams.log.head import LogHead
from service.streams.log.records import Readings
from service.streams.log.vitals import RECENT, Vitals

_RECORDS_A_READ = 1000
_MOST_BYTES = 16 << 20


async def pages(
    store: Store, stream_id: str, log_head: LogHead, after: int, until: int, *, data: bool = True
) -> AsyncIterator[list[Readings]]:
    """The records that hold the seqs from `after + 1` to `until`, a read at a time.

    Some are absent if the log has been trimmed or started afresh since `log_head`.
    """
    definition, limit = log_head.definition, 1
    logs = [(stream_id, until)]
    if after < definition.annex_seq:
        annex = annexes.key(stream_id, definition, annexes.HISTORY)
        logs.insert(0, (annex, min(until, definition.annex_seq)))
    for key, end in logs:
        position = await store.seek(key, after) if after < end else 0
        while after < end:
            records = await store.read(key, position, limit, data=data)
            if not records:
                await _excuse_hole(store, stream_id, log_head, after)
                return
            page = []
            for record in records:
                if key == stream_id and record.position > log_head.position:
                    after = end
                elif record.kind == READINGS and after < end:
                    page.append(readings := Readings(record))
                    if readings.first > after + 1:
                        await _excuse_hole(store, stream_id, log_head, after)
                    after = readings.last
            # As many more as are needed if they are like these, so that little is read in vain.
            each = (after - page[0].first + 1) / len(page) if page else 1
            limit = min(_RECORDS_A_READ, max(math.ceil((end - after) / each), 1))
            position = records[-1].position
            yield page


async def _excuse_hole(store: Store, stream_id: str, log_head: LogHead, after: int) -> None:
    """Raise `Damaged` for missing records, unless they are older than the history, or the log has
    changed since `log_head`: a trim or a fresh start may have dropped them.
    """
    if after >= log_head.forgotten and await store.position(stream_id) == log_head.position:
        raise Damaged(f"its log lacks the record that follows seq {after}")


async def read_estimates(
    store: Store, stream_id: str, log_head: LogHead, after: int, limit: int
) -> tuple[int, list[bytes]]:
    """Up to `limit` consecutive estimates of the history beyond `after`, and the first's seq.

    Those of retracted readings say so.
    """
    first, estimates = await read_answered(store, stream_id, log_head, after, limit)
    for each in log_head.retractions:
        if first <= each.seq < first + len(estimates):
            estimates[each.seq - first] = as_retracted(estimates[each.seq - first])
    return first, estimates


def as_retracted(estimate: bytes) -> bytes:
    return estimate[:-1] + b',"retracted":true}'


async def read_answered(
    store: Store, stream_id: str, log_head: LogHead, after: int, limit: int
) -> tuple[int, list[bytes]]:
    """`read_estimates`, with each exactly as it was answered."""
    first = max(after, log_head.forgotten) + 1
    until = min(log_head.seq, first + limit - 1)
    estimates: list[bytes] = []
    size = 0
    async for page in pages(store, stream_id, log_head, first - 1, until):
        for record in page:
            if not estimates:
                first = max(first, record.first)
            start = first + len(estimates) - record.first
            if start < 0 or size > _MOST_BYTES:
                return first, estimates
            taken = record.estimates[start : max(0, until - record.first + 1)]
            estimates += taken
            size += sum(map(len, taken))
    return first, estimates


async def read_sparkline(
    store: Store, stream_id: str, log_head: LogHead, points: int
) -> list[float | None]:
    """The latest means of the first state or, in a model with none, of the first parameter."""
    first, found = await read_answered(store, stream_id, log_head, log_head.seq - points, points)
    retracted = log_head.retracted
    estimates = (each for seq, each in enumerate(found, first) if seq not in retracted)
    summaries = (
        estimate["state"] or estimate["params"] for estimate in map(orjson.loads, estimates)
    )
    return [next(iter(summary.values()))["mean"] for summary in summaries if summary]


async def read_vitals(store: Store, stream_id: str, log_head: LogHead) -> Vitals:
    """Those that the log carries; for one that carries none, what its last estimates show."""
    if log_head.vitals:
        return log_head.vitals
    _, found = await read_answered(store, stream_id, log_head, log_head.seq - RECENT, RECENT)
    return Vitals().after([*map(orjson.loads, found)], len(found), None) if found else Vitals()


async def time_of(store: Store, stream_id: str, log_head: LogHead, seq: int) -> Any:
    """A reading's own `t`; None if it has been trimmed."""
    async for page in pages(store, stream_id, log_head, seq - 1, seq):
        for record in page:
            if record.first <= seq:
                return record.readings[seq - record.first]["t"]
    return None
