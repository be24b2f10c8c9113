"""Loading many streams at once, as the first wide request after a restart must.

Alone, a stream takes some ten trips to the store and to threads, which for a short log cost several
times as much as its replay. Here all the short logs are read in one trip and replayed in another.
Any other stream, and any that fails, is left to load alone, and then to say what is wrong.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from service.refusal import Refusal
from service.storage.store import READINGS, Damaged, Record, Store
from service.streams.compute import in_thread
from service.streams.ingest.duplicates import IdIndex
from service.streams.ingest.step import ANSWER_SECONDS
from service.streams.log.blueprints import Blueprint, load_blueprint
from service.streams.log.head import LogHead
from service.streams.log.records import ALARM, Brief, Readings
from service.streams.stream import LONG_REPLAY, Stream
from smc_core import Filter
from smc_core.errors import FilterError


class _ShortLog(NamedTuple):
    stream: Stream
    blueprint: Blueprint
    brief: Brief
    records: list[Record]


async def load_together(store: Store, streams: Sequence[Stream]) -> None:
    """Find which of the streams never had a log, and load those whose logs are short."""
    unread = [stream for stream in streams if stream.position < 0]
    positions = await store.positions([stream.id for stream in unread]) if unread else []
    stored = [stream for stream in streams if stream.log_head and not stream.has_filter]
    for stream, position in zip(unread, positions, strict=True):
        if position:
            stored.append(stream)
        elif stream.position < 0 and not stream.is_busy:
            stream.position = stream.loaded_at = 0
    if stored and (logs := await _short_logs(store, stored)):
        steps = [(log.records[-1].seq + 1, log.blueprint.cost + ANSWER_SECONDS) for log in logs]
        seconds = sum(count * cost for count, cost in steps)
        replays = await in_thread(lambda: [*map(_replayed, logs)], seconds)
        for log, found in zip(logs, replays, strict=True):
            if found:
                log.stream.note_loaded(*found)


async def _short_logs(store: Store, streams: list[Stream]) -> list[_ShortLog]:
    """Those that start with a brief creation, of a filter whose every reading is quick.

    The request's other streams wait for these replays.
    """
    logs = []
    admitted: dict[str, Blueprint] = {}
    found = await store.short_logs([stream.id for stream in streams], LONG_REPLAY)
    for stream, records in zip(streams, found, strict=True):
        with suppress(Damaged, FilterError, Refusal):
            if not records or (brief := Brief.read(records[0])) is None:
                continue
            if (blueprint := admitted.get(brief.blueprint)) is None:
                blueprint = await load_blueprint(store, brief.blueprint)
                await stream.admit(blueprint.definition(brief.epoch, brief.seed))
                await blueprint.compile()
                admitted[brief.blueprint] = blueprint
            if blueprint.is_quick and not blueprint.fills_gaps:
                logs.append(_ShortLog(stream, blueprint, brief, records))
    return logs


def _replayed(log: _ShortLog) -> tuple[LogHead, Filter, IdIndex] | None:
    """None if the log has more than readings and alarms, or does not replay."""
    _, blueprint, brief, (creation, *records) = log
    if any(record.kind not in (READINGS, ALARM) for record in records):
        return None
    log_head = LogHead.at(creation.position, 0, blueprint.state(brief))
    filter = blueprint.new_filter(brief.seed)
    try:
        parts = [Readings(record) for record in records if record.kind == READINGS]
        for part in parts:
            if part.first != filter.seq + 1:
                return None
            for reading in part.readings:  # a batch would work on a copy of the filter
                filter.update(reading)
        if records:
            last = records[-1]
            log_head = (
                log_head.alarmed(last) if last.kind == ALARM else log_head.following(parts[-1])
            )
    except (Damaged, FilterError):
        return None
    return (log_head, filter, IdIndex.of(parts, log_head)) if filter.seq == log_head.seq else None
