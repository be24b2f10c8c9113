"""Copying streams from one store to another, with their history, ids, alarms and learned state.

Positions differ between stores, so a log is not copied record by record. The history goes first,
in records that follow no state, which no node will serve or append to. One last record holds the
state as of now, and makes the stream whole at once.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import replace
from typing import Any, Literal

from service.settings.server import Limits
from service.storage.store import DELETE, READINGS, Conflict, Damaged, Store
from service.streams.compute import in_thread
from service.streams.log import alarm_log
from service.streams.log.head import LogHead, load_log_head
from service.streams.log.history import pages, read_answered
from service.streams.log.ledger import Ledger
from service.streams.log.records import MOVED, Readings, Revisions, encode_readings, state_head
from service.streams.pubsub.hub import Hub
from service.streams.stream import Stream

Verdict = Literal["copied", "present", "failed"]

_NO_STATE = 0
_READINGS_A_RECORD = 250
_STREAMS_AT_ONCE = 16


class _Taken(Exception):
    """The target has something else under this id."""


async def migrate(
    source: Store, target: Store, report: Callable[[str, Verdict, str], None]
) -> None:
    """Calls `report(id, verdict, reason)` for each stream. Running it again finishes the rest."""
    ids = iter(await source.ids("", "", await source.count()))

    async def work() -> None:
        for stream_id in ids:
            try:
                report(stream_id, await _copy(source, target, stream_id), "")
            except (_Taken, Damaged) as error:
                report(stream_id, "failed", str(error))
            except Conflict:
                report(stream_id, "failed", "something else wrote to it in the cluster meanwhile")

    workers = [asyncio.create_task(work()) for _ in range(_STREAMS_AT_ONCE)]
    try:
        await asyncio.gather(*workers)
    finally:
        for worker in workers:
            worker.cancel()


async def _copy(source: Store, target: Store, stream_id: str) -> Verdict:
    stream = Stream(stream_id, source, Hub(Limits()), 1)
    await stream.current()
    log_head = stream.existing()
    last = await target.last(stream_id)
    position = last.position if last else 0
    if last and last.kind == READINGS and Readings(last).base == _NO_STATE:  # a copy was cut short
        position = await target.append(stream_id, position, DELETE, 0, b"", b"")
    elif there := (await load_log_head(target, stream_id))[1]:
        if there.definition.epoch != log_head.definition.epoch:
            raise _Taken("the cluster has another stream with this id; delete that one first")
        if not await _holds(target, stream_id, there, log_head):
            raise _Taken("it took readings here after it was copied; delete the cluster's copy")
        return "present"
    state = await in_thread((await stream.take_filter()).snapshot)
    async for records in _history(source, stream_id, log_head):
        readings: list[dict[str, Any]] = [each for record in records for each in record.readings]
        sent = {seq: each for record in records for seq, each in record.sent.items()}
        estimates = [each for record in records for each in record.estimates]
        revisions = Revisions.joined(record.revisions for record in records)
        last_id = records[-1].last_id
        head, data = encode_readings(_NO_STATE, last_id, readings, sent, estimates, revisions)
        position = await target.append(stream_id, position, READINGS, records[-1].last, head, data)
    ledger = log_head.ledger and await _copy_alarms(source, target, stream_id, log_head.ledger)
    definition = replace(log_head.definition, annex="", annex_seq=0)  # its history is in the log
    head = state_head(log_head.state._replace(definition=definition, filter_base=0, ledger=ledger))
    await target.append(stream_id, position, MOVED, log_head.seq, head, state)
    return "copied"


async def _copy_alarms(source: Store, target: Store, stream_id: str, ledger: Ledger) -> Ledger:
    """Copy the past events. Returns the copy's ledger, which announces nothing."""
    events = await alarm_log.read(source, stream_id, ledger, 0, ledger.total)
    for start in range(0, len(events), _READINGS_A_RECORD):
        some = events[start : start + _READINGS_A_RECORD]
        await alarm_log.file(
            target, stream_id, ledger._replace(total=some[-1]["number"], events=some)
        )
    # The target may have been up all along, and so would count the move as a silence.
    if ledger.arrivals and not ledger.silent:
        ledger = ledger._replace(arrivals=ledger.arrivals._replace(heard=time.time()))
    return ledger.carried()


async def _holds(target: Store, stream_id: str, there: LogHead, log_head: LogHead) -> bool:
    """Whether the copy has all of the original, as far as its history can tell."""
    if there.seq <= log_head.seq or not log_head.seq:
        return not log_head.seq or there.estimate == log_head.estimate
    _, found = await read_answered(target, stream_id, there, log_head.seq - 1, 1)
    return log_head.seq <= there.forgotten or found == [log_head.estimate]


async def _history(
    store: Store, stream_id: str, log_head: LogHead
) -> AsyncIterator[list[Readings]]:
    """The history's records, in groups that each make one record: an append is a round trip."""
    group: list[Readings] = []
    async for page in pages(store, stream_id, log_head, log_head.forgotten, log_head.seq):
        for record in page:
            if group and record.last - group[0].first >= _READINGS_A_RECORD:
                yield group
                group = []
            group.append(record)
    if group:
        yield group
