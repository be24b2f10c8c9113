"""A feed: it sends parsed observations to the ingest path, and counts what is dropped."""

import asyncio
import logging
import math
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from service.access import Principal
from service.feeds.parsed import EXPECTED, FAULTS, Drop, Item, Parsed
from service.metrics import counter, start_at_zero
from service.refusal import REQUEST_CODES, Refusal
from service.settings.feeds import FeedConfig
from service.streams import Outcome, Streams
from service.streams.configs import DEFAULT_ALARMS
from service.timestamps import rfc3339

MESSAGES = counter("feed_messages", "Messages and requests that a feed received.", "feed")
READINGS = counter("feed_readings", "Observations that a feed applied.", "feed")
DROPPED = counter("feed_dropped", "What a feed did not apply, by reason.", "feed", "reason")

_STREAMS_AT_ONCE = 250

log = logging.getLogger("motes")


@dataclass
class Delivery:
    """What came of some messages. `waiting` may be tried again: the server was `busy`."""

    accepted: int = 0
    duplicates: int = 0
    drops: list[Drop] = field(default_factory=list)
    estimates: list[tuple[str, bytes]] = field(default_factory=list)
    waiting: list[Item] = field(default_factory=list)
    busy: Refusal | None = None

    @property
    def faults(self) -> list[Drop]:
        return [drop for drop in self.drops if drop.reason not in EXPECTED]

    def add(self, items: list[Item], outcome: Outcome) -> None:
        """What came of one stream's items."""
        self.accepted += outcome.accepted
        self.duplicates += outcome.duplicates
        for item, answer in zip(items, outcome.answers, strict=True):
            if isinstance(answer, Refusal):
                self.drops.append(_drop(item, answer))
            elif answer and not answer.endswith(b'"duplicate":true}'):
                self.estimates.append((item.stream, answer))


class Feed:
    def __init__(self, kind: str, name: str, config: FeedConfig, streams: Streams) -> None:
        self.kind, self.name, self.model = kind, name, config.model
        self.stream_keys = config.stream_keys
        self.default_alarms = DEFAULT_ALARMS
        self.streams = streams
        self._totals: Counter[str] = Counter()
        self._dropped: Counter[str] = Counter()
        self._latest_drops: deque[dict[str, str]] = deque(maxlen=20)
        self._last_message: str | None = None
        start_at_zero(MESSAGES, [name])
        start_at_zero(READINGS, [name])
        start_at_zero(DROPPED, [name], sorted({*EXPECTED, *FAULTS, *REQUEST_CODES}))

    def new_stream(self) -> dict[str, Any]:
        """The config of a stream that this feed creates."""
        template = self.streams.template(self.model, arrival=True)
        return {"late": "merge", "alarms": self.default_alarms} | template | self.stream_keys

    def status(self) -> dict[str, Any]:
        """What the feed has taken and dropped since the server started."""
        return {
            "name": self.name,
            "kind": self.kind,
            "model": self.model,
            **{key: self._totals[key] for key in ("messages", "accepted", "duplicates")},
            "dropped": dict(self._dropped),
            "latest_drops": list(self._latest_drops),
            "last_message": self._last_message,
        }

    def received(self, messages: int = 1) -> None:
        self._totals["messages"] += messages
        self._last_message = _now()
        MESSAGES.labels(self.name).inc(messages)

    def dropped(self, drops: list[Drop]) -> None:
        by_reason: dict[str, list[Drop]] = defaultdict(list)
        for drop in drops:
            by_reason[drop.reason].append(drop)
        for reason, alike in by_reason.items():
            count, latest = sum(drop.values for drop in alike), alike[-20:]
            first = not self._dropped[reason]
            if first and reason not in EXPECTED:
                log.warning("feed %s dropped %s: %s; see /v1/feeds", self.name, *latest[0][1:3])
            # What is expected is shown once, so that it cannot crowd out the faults.
            for drop in latest if reason not in EXPECTED else latest[: int(first)]:
                self._latest_drops.appendleft({"at": _now(), **drop._asdict()})
            self._dropped[reason] += count
            DROPPED.labels(self.name, reason).inc(count)

    async def deliver(self, principal: Principal, parsed: Parsed) -> Delivery:
        """Apply each stream's observations in time order. Returns once they are durable."""
        by_stream: dict[str, list[Item]] = defaultdict(list)
        for item in sorted(parsed.items, key=lambda i: math.inf if i.time is None else i.time):
            by_stream[item.stream].append(item)
        for stream in by_stream:
            principal.require("write", stream)
        delivery = Delivery(drops=parsed.drops + parsed.passed_over)
        groups = list(by_stream.values())
        width = max(1, min(_STREAMS_AT_ONCE, self.streams.limits.queued_requests // 2))
        config = self.new_stream() | parsed.stream_keys
        for start in range(0, len(groups), width):
            await self._apply(principal, groups[start : start + width], config, delivery)
        self._totals.update(accepted=delivery.accepted, duplicates=delivery.duplicates)
        READINGS.labels(self.name).inc(delivery.accepted)
        self.dropped(delivery.drops)
        return delivery

    async def _apply(
        self,
        principal: Principal,
        groups: list[list[Item]],
        config: dict[str, Any],
        delivery: Delivery,
    ) -> bool:
        """Each group is one stream's. False if the server was busy, so later items wait too."""
        parts = []
        for items in groups:
            observations, create = [], None
            for item in items:
                observations.append(item.observation)
                create = config if item.creates else create
            parts.append((items[0].stream, observations, create))
        futures, refused = self.streams.submit_all(principal, parts), []
        try:
            for items, future in zip(groups, futures, strict=True):
                try:
                    delivery.add(items, await future)
                except Refusal as refusal:
                    refused.append((items, refusal))
        except asyncio.CancelledError:
            for future in futures:  # nobody is left to be told
                if not future.cancel() and not future.cancelled():
                    future.exception()
            raise
        mending = (self._refused(principal, *each, config, delivery) for each in refused)
        return all(await asyncio.gather(*mending))

    async def _refused(
        self,
        principal: Principal,
        items: list[Item],
        refusal: Refusal,
        config: dict[str, Any],
        delivery: Delivery,
    ) -> bool:
        """Drop a stream's items, keep them waiting, or apply them in halves. As `_apply`."""
        if refusal.code == "stream_not_found":
            stream = items[0].stream
            detail = f"the reading is missing, and stream '{stream}' has yet to get a number"
            delivery.drops += [Drop.of("no_value", item.where, detail) for item in items]
        elif refusal.status == 503:
            delivery.busy = refusal
            delivery.waiting += items
            return False
        elif refusal.code in ("too_much_work", "batch_too_long") and len(items) > 1:
            half = len(items) // 2
            if await self._apply(principal, [items[:half]], config, delivery):
                return await self._apply(principal, [items[half:]], config, delivery)
            delivery.waiting += items[half:]
            return False
        else:
            delivery.drops += [_drop(item, refusal) for item in items]
        return True


def _drop(item: Item, why: Refusal) -> Drop:
    return Drop.of(why.code, item.where, f"stream '{item.stream}': {why.detail}")


def _now() -> str:
    return rfc3339(datetime.now(UTC).replace(microsecond=0))
