"""A stream's past, read from its log. Nothing here is recomputed."""

from collections.abc import AsyncIterator

import orjson

from service.storage.store import READINGS, Damaged, Store
from service.streams.log.head import LogHead
from service.streams.log.records import Readings

_RECORDS_A_READ = 1000
_MOST_BYTES = 16 << 20


async def pages(
    store: Store, stream_id: str, log_head: LogHead, after: int, until: int, *, data: bool = True
) -> AsyncIterator[list[Readings]]:
    """The records that hold the seqs from `after + 1` to `until`, a read at a time.

    Some are absent if the log has been trimmed or started afresh since `log_head`.
    """
    if after >= until:
        return
    position = await store.seek(stream_id, after)
    while after < until:
        records = await store.read(
            stream_id, position, min(_RECORDS_A_READ, until - after), data=data
        )
        if not records:
            await _excuse_hole(store, stream_id, log_head, after)
            return
        page = []
        for record in records:
            if record.position > log_head.position:
                after = until
            elif record.kind == READINGS and after < until:
                page.append(readings := Readings(record))
                if readings.first > after + 1:
                    await _excuse_hole(store, stream_id, log_head, after)
                after = readings.last
        position = records[-1].position
        yield page


async def _excuse_hole(store: Store, stream_id: str, log_head: LogHead, after: int) -> None:
    """Raise `Damaged` for missing records, unless the log has changed since `log_head`.

    If it has, a trim or a fresh start may have dropped them.
    """
    if await store.position(stream_id) == log_head.position:
        raise Damaged(f"its log lacks the record that follows seq {after}")


async def read_estimates(
    store: Store, stream_id: str, log_head: LogHead, after: int, limit: int
) -> tuple[int, list[bytes]]:
    """Up to `limit` consecutive estimates of the history beyond `after`, and the first's seq."""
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
    _, estimates = await read_estimates(store, stream_id, log_head, log_head.seq - points, points)
    summaries = (
        estimate["state"] or estimate["params"] for estimate in map(orjson.loads, estimates)
    )
    return [next(iter(summary.values()))["mean"] for summary in summaries if summary]
