"""Fan-out: who follows which streams."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from service import metrics
from service.refusal import overloaded
from service.settings.server import Limits
from service.storage.store import DELETE, Store
from service.streams.log.head import LogHead
from service.streams.log.ledger import told_by
from service.streams.log.records import Definition, Retraction, ledger_of
from service.streams.pubsub.frames import Event, Frame, frame
from service.streams.pubsub.subscription import Subscription


class Hub:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._by_id: dict[str, set[Subscription]] = {}
        self._by_prefix: dict[str, set[Subscription]] = {}
        self._all: set[Subscription] = set()

    @contextmanager
    def joined(self, subscription: Subscription) -> Iterator[Subscription]:
        if len(self._all) >= self._limits.subscribers:
            raise overloaded("subscribers", "subscribers")
        table = self._by_prefix if subscription.many else self._by_id
        peers = table.setdefault(subscription.key, set())
        peers.add(subscription)
        self._all.add(subscription)
        metrics.SUBSCRIBERS.inc()
        try:
            yield subscription
        finally:
            metrics.SUBSCRIBERS.dec()
            subscription.end()
            self._all.remove(subscription)
            peers.remove(subscription)
            if not peers:
                del table[subscription.key]

    def has_followers(self) -> bool:
        return bool(self._all)

    def followers(self, stream_id: str) -> list[Subscription]:
        found = list(self._by_id.get(stream_id, ()))
        if self._by_prefix:
            for length in range(len(stream_id) + 1):
                found += self._by_prefix.get(stream_id[:length], ())
        return found

    def publish(self, event: Event, sender: Subscription | None = None) -> None:
        """Offer an event to every follower but its sender, who is answered instead."""
        for subscription in self.followers(event.stream):
            if subscription is not sender:
                subscription.offer(event)

    def publish_passage(self, stream_id: str, old: LogHead | None, new: LogHead) -> None:
        """Tell of all that lies between two heads of a log, which another node has written."""
        is_same = old and old.definition.epoch == new.definition.epoch
        event = Event(
            stream_id, new.definition.epoch, old.seq + 1 if old and is_same else 1, new.seq
        )
        event.with_alarms(new.ledger, told_by(old and old.ledger, new.ledger))
        if not (old or new.seq or event.ledger):
            return
        if new.definition.adopted not in ({}, old and old.definition.adopted):
            self.publish_adoption(event, new.definition)
        if old and is_same and old.base != new.base:
            known = old.retracted
            for each in new.retractions:
                if each.seq not in known and each.since > old.seq:
                    self.publish_retraction(event, each)
        self.publish(event)

    def publish_adoption(self, event: Event, definition: Definition) -> None:
        """Tell of the latest adoption, after the part of `event` that leads up to it."""
        seq, job = definition.adopted["seq"], definition.adopted["job"]
        self._tell(
            replace(event, last=seq), frame("adopted", stream=event.stream, seq=seq, job=job)
        )

    def publish_retraction(self, event: Event, retraction: Retraction) -> None:
        """Tell of a retraction, after the part of `event` that leads up to it."""
        told = frame("retracted", stream=event.stream, seq=retraction.seq)
        self._tell(replace(event, last=retraction.since - 1), told)

    def _tell(self, event: Event, told: Frame) -> None:
        for subscription in self.followers(event.stream):
            if subscription.only_alarms:
                subscription.offer(event)
            else:
                subscription.answer([told], event)

    def close(self) -> None:
        for subscription in self._all:
            subscription.end()


async def deletion(store: Store, stream_id: str) -> Event:
    """What to tell subscribers of a stream that another node has deleted."""
    last = await store.last(stream_id)
    ledger = ledger_of(last) if last and last.kind == DELETE else None
    return Event(stream_id, None).with_alarms(ledger)
