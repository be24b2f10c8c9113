"""Fan-out: who follows which streams."""

from collections.abc import Iterator
from contextlib import contextmanager

from service import metrics
from service.refusal import overloaded
from service.settings.server import Limits
from service.streams.log.records import Definition, Retraction
from service.streams.pubsub.frames import Event, frame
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

    def publish_adoption(self, stream_id: str, definition: Definition, first: int) -> None:
        """Tell of the latest adoption, after the estimates from seq `first` up to it."""
        seq, job = definition.adopted["seq"], definition.adopted["job"]
        event = Event(stream_id, definition.epoch, first, seq)
        for subscription in self.followers(stream_id):
            subscription.answer([frame("adopted", stream=stream_id, seq=seq, job=job)], event)

    def publish_retraction(
        self, stream_id: str, definition: Definition, retraction: Retraction, first: int
    ) -> None:
        """Tell of a retraction, after the estimates from seq `first` up to it."""
        event = Event(stream_id, definition.epoch, first, retraction.since - 1)
        for subscription in self.followers(stream_id):
            subscription.answer([frame("retracted", stream=stream_id, seq=retraction.seq)], event)

    def close(self) -> None:
        for subscription in self._all:
            subscription.end()
