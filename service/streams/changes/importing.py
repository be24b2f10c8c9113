"""A new stream from a config and its readings, whole or not at all."""

import time
from collections.abc import AsyncIterator
from functools import partial
from typing import Any

from service.access import Principal
from service.refusal import Refusal
from service.streams import Streams, configs
from service.streams.changes.change import check_work
from service.streams.changes.staging import Staging
from service.streams.compute import refusal_of
from service.streams.ingest.duplicates import id_of
from service.streams.log.head import LogHead
from service.streams.log.records import ObservationId
from service.streams.stream import Stream
from smc_core.errors import ObservationError

#: Observations, and the number of the line that each came from.
Lines = tuple[list[Any], list[int]]


async def import_stream(
    streams: Streams,
    principal: Principal,
    stream_id: str,
    config: Any,
    count: int,
    parts: AsyncIterator[Lines],
) -> LogHead:
    """Create a stream, and filter the about `count` observations in `parts`."""

    async def vacancy(stream: Stream) -> int:
        if stream.log_head:
            detail = f"stream '{stream_id}' exists; delete it, or import under another id"
            raise Refusal(409, "stream_exists", detail)
        return stream.position

    async def commit(stream: Stream) -> LogHead:
        await vacancy(stream)
        return await staging.commit(stream, partial(streams.ingest_queue.create_at, stream))

    with streams.working(principal, "write", stream_id):
        position = await streams.exclusively(principal, "write", stream_id, vacancy)
        definition, filter = await configs.build(config, streams.limits)
        check_work(streams, filter, count, "import the first lines, and post the rest as batches")
        staging = Staging(streams, stream_id, definition, filter, None, position)
        async with streams.refiltering(count, definition.config["particles"]):
            try:
                await _filter(staging, parts)
                return await streams.exclusively(principal, "write", stream_id, commit)
            except Exception:
                await staging.discard()
                raise


async def _filter(staging: Staging, parts: AsyncIterator[Lines]) -> None:
    now, seen = time.time(), set[ObservationId]()
    async for observations, numbers in parts:
        sent = []
        for observation, number in zip(observations, numbers, strict=True):
            if isinstance(observation, Refusal):
                raise _at_line(observation, number)
            if (key := id_of(observation)) in seen:
                detail = f"the id {key!r} is on an earlier line too"
                raise _at_line(Refusal(409, "id_conflict", detail), number)
            if key is not None:
                seen.add(key)
            sent.append(None if key is None else observation)
        try:
            await staging.take(observations, sent, now, now)
        except ObservationError as error:
            raise _at_line(refusal_of(error), numbers[error.details["index"]]) from None


def _at_line(refusal: Refusal, line: int) -> Refusal:
    detail = f"at line {line}: {refusal.detail}. Nothing was imported"
    return Refusal(refusal.status, refusal.code, detail, line=line)
