"""A page of streams: by label, and in order of id, of the last reading or of health."""

import asyncio
import time
from collections.abc import AsyncIterator
from itertools import accumulate
from typing import Literal, NamedTuple, get_args

from service.access import Principal
from service.refusal import Refusal
from service.streams import Streams
from service.streams.log.head import LogHead
from service.streams.log.ledger import Ledger
from service.streams.log.vitals import Health, Status, Vitals, spelled

Sort = Literal["id", "updated", "health"]

_HEADS_AT_ONCE = 500
_PAGE_BYTES = 64 << 20
_WORST_FIRST = get_args(Status)


class Entry(NamedTuple):
    """A stream as it is shown. A damaged one has a `failure` in place of a head."""

    id: str
    log_head: LogHead | None
    updated: float | None
    health: Health
    failure: Refusal | None = None

    def place(self, sort: Sort) -> tuple[int, str]:
        if sort == "updated":
            return (2**62 if self.updated is None else -round(self.updated * 1e6)), self.id
        if sort != "health":
            return 0, self.id
        rank = _WORST_FIRST.index(self.health.status)
        is_raised = self.log_head and self.log_head.ledger and self.log_head.ledger.raised
        return rank - len(_WORST_FIRST) if is_raised else rank, self.id


async def entry_of(streams: Streams, stream_id: str, log_head: LogHead) -> Entry:
    vitals: Vitals = await streams.vitals(stream_id, log_head)
    definition = log_head.definition
    is_events = definition.plan["filter"] == "change_points"
    if (ledger := log_head.ledger) and ledger.raised:
        return Entry(stream_id, log_head, vitals.updated, _of_alarms(ledger))
    patience = min(ledger.waits().values(), default=None) if ledger else None
    health = vitals.health(log_head.seq, definition.config, is_events, time.time(), patience)
    return Entry(stream_id, log_head, vitals.updated, health)


def _of_alarms(ledger: Ledger) -> Health:
    """A silence comes first: the other alarms then rest on old readings."""
    if ledger.arrivals and ledger.silent:
        return Health(
            "silent", f"No valid reading since {spelled(ledger.arrivals.heard, 'seconds')}."
        )
    return Health("alarm", " ".join(each["message"] for each in ledger.raised.values()))


def damaged(stream_id: str, failure: Refusal) -> Entry:
    return Entry(stream_id, None, None, Health("damaged", "Its records cannot be read."), failure)


async def page(
    streams: Streams,
    principal: Principal,
    prefix: str,
    contains: str,
    labels: list[tuple[str, str]],
    sort: Sort,
    after: str,
    limit: int,
) -> tuple[list[Entry], str | None]:
    """The first entries past the cursor `after`, and the cursor of the page after them."""
    start = _place_of(after) if after and sort != "id" else None
    found: list[Entry] = []
    at_once = limit + 1 if sort == "id" and not labels else _HEADS_AT_ONCE
    first = after if sort == "id" else ""
    async for entries in _entries(streams, principal, prefix, contains, first, at_once):
        for entry in entries:
            own = entry.log_head.definition.config.get("labels", {}) if entry.log_head else {}
            is_past = start is None or entry.place(sort) > start
            if is_past and all(own.get(key) == value for key, value in labels):
                found.append(entry)
        found = sorted(found, key=lambda entry: entry.place(sort))[: limit + 1]
        if sort == "id" and len(found) > limit:
            break
    sizes = accumulate(len((each.log_head and each.log_head.estimate) or b"") for each in found)
    limit = min(limit, 1 + sum(size <= _PAGE_BYTES for size in sizes))
    if len(found) <= limit:
        return found, None
    rank, last = found[limit - 1].place(sort)
    return found[:limit], last if sort == "id" else f"{rank},{last}"


def _place_of(cursor: str) -> tuple[int, str]:
    rank, comma, stream_id = cursor.partition(",")
    if not (comma and rank.isascii() and rank.removeprefix("-").isdigit() and len(rank) < 24):
        detail = f"`after` must be the `next` of a page with the same sort; found {cursor[:40]!r}"
        raise Refusal(422, "invalid_request", detail, pointer="/after")
    return int(rank), stream_id


async def _entries(
    streams: Streams, principal: Principal, prefix: str, contains: str, after: str, at_once: int
) -> AsyncIterator[list[Entry]]:
    async def entry(stream_id: str) -> Entry | None:
        try:
            return await entry_of(streams, stream_id, await streams.describe(principal, stream_id))
        except Refusal as refusal:
            if refusal.status == 503:
                raise
            return None if refusal.status == 404 else damaged(stream_id, refusal)

    while ids := await streams.ids(principal, prefix, contains, after, at_once):
        yield [each for each in await asyncio.gather(*map(entry, ids)) if each]
        if len(ids) < at_once:
            return
        after = ids[-1]
