"""A stream's past alarm events, in an annex that outlasts its readings and its epochs.

An event is written in the record that causes it, and copied to the annex before another record is
appended. So every event is in the annex or in the log's last record, which is never trimmed.
A record of the annex holds events as lines of JSON, and its `seq` is the last one's number.
"""

from contextlib import suppress

import orjson

from service.storage.store import Conflict, Store, annex_key
from service.streams.log.annexes import ALARMS
from service.streams.log.ledger import AlarmFrame, Ledger

#: How many of a stream's latest events are kept, at the least.
KEPT = 10_000
_KIND = "events"
_TRIMMED_EVERY = 100
_RECORDS_A_READ = 1000


async def file(store: Store, stream_id: str, ledger: Ledger) -> None:
    """Copy a ledger's own events to the annex, but for those that are there already."""
    key = _key(stream_id, ledger)
    while True:
        position = await store.position(key)
        last = await store.read(key, position - 1, 1, data=False) if position else []
        filed = last[0].seq if last else 0
        if filed >= ledger.total:
            return
        data = b"\n".join(orjson.dumps(each) for each in ledger.events if each["number"] > filed)
        with suppress(Conflict):  # another node is doing the same
            await store.append(key, position, _KIND, ledger.total, b"", data)
            break
    if ledger.total > KEPT and ledger.total // _TRIMMED_EVERY > filed // _TRIMMED_EVERY:
        await store.trim(key, await store.seek(key, ledger.total - KEPT) + 1)


async def read(
    store: Store, stream_id: str, ledger: Ledger, after: int, limit: int
) -> list[AlarmFrame]:
    """The first kept events beyond the number `after`, as far as the ledger goes."""
    found: list[AlarmFrame] = []
    key, own = _key(stream_id, ledger), ledger.events[max(after - ledger.before, 0) :]
    position = await store.seek(key, after) if after < ledger.before else 0
    while after < ledger.before and len(found) < limit:
        wanted = min(limit - len(found), ledger.before - after, _RECORDS_A_READ)
        if not (records := await store.read(key, position, wanted)):
            break
        for record in records:
            lines = record.data.split(b"\n")
            first = record.seq - len(lines) + 1
            lines = lines[max(after + 1 - first, 0) : max(ledger.before + 1 - first, 0)]
            found += map(orjson.loads, lines[: limit - len(found)])
            position, after = record.position, max(after, record.seq)
    return (found + own)[:limit]


def _key(stream_id: str, ledger: Ledger) -> str:
    return annex_key(stream_id, f"{ledger.origin}_{ALARMS}")
