"""An MQTT feed. A message is acknowledged only once its readings are durable."""

import asyncio
import logging
import socket
import threading
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

from paho.mqtt.client import MQTTMessage

from service.access import OWNER
from service.feeds.broker import Broker, Receipt
from service.feeds.feed import Feed
from service.feeds.messages import MessageReader
from service.feeds.parsed import Parsed
from service.refusal import Refusal
from service.settings.feeds import MqttConfig
from service.streams import Streams

_MOST_WAITING = 10_000  # readings; beyond it the socket is left unread, and the broker holds them

log = logging.getLogger("motes")


def wildcards(subscription: str, topic: str) -> list[list[str]] | None:
    """The levels of `topic` that each `+` and `#` stands for; None if it does not match."""
    pattern, levels = subscription.split("/"), topic.split("/")
    if pattern[0] == "$share":
        pattern = pattern[2:]
    found: list[list[str]] = []
    for index, wanted in enumerate(pattern):
        if wanted == "#":
            return [*found, levels[index:] or [""]]
        if index == len(levels) or wanted not in ("+", levels[index]):
            return None
        if wanted == "+":
            found.append([levels[index]])
    return found if len(pattern) == len(levels) else None


class MqttFeed(Feed):
    """`own_topics` start the topics that estimates are published on, which are never read back."""

    def __init__(
        self, name: str, config: MqttConfig, streams: Streams, own_topics: Sequence[str]
    ) -> None:
        super().__init__("mqtt", f"mqtt.{name}", config, streams)
        self._config, self._own_topics = config, tuple(own_topics)
        self._reader = MessageReader(config, "{topic}")
        default_id = f"motes-{socket.gethostname()}-{streams.settings.port}-{name}"
        self._client_id = config.client_id or default_id
        self._broker = Broker(self.name, config, self._client_id, self._on_message)
        self._loop = asyncio.get_running_loop()
        self._arrived = asyncio.Event()
        self._room = threading.Condition()
        self._waiting: list[tuple[Parsed, Receipt]] = []
        self._load = 0
        self._stopping = False
        self._stalled: str | None = None

    def status(self) -> dict[str, Any]:
        return super().status() | {
            "url": self._config.url,
            "client_id": self._client_id,
            "connected": self._broker.connected,
            "error": self._broker.error or self._stalled,
        }

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        working = asyncio.create_task(self._work())
        self._broker.start()
        try:
            yield
        finally:
            with self._room:
                self._stopping = True
                self._room.notify()
            self._arrived.set()
            with suppress(TimeoutError):
                await asyncio.wait_for(working, 0.5)
            await asyncio.to_thread(self._broker.stop, 0.3)

    def _on_message(self, message: MQTTMessage, receipt: Receipt) -> None:
        """Runs on paho's thread, which any exception would end."""
        parsed = Parsed()
        try:
            parsed = self._read(message)
        except Refusal as refusal:
            parsed.drop(refusal.code, message.topic, refusal.detail)
        except UnicodeDecodeError:
            parsed.drop("unparsable", "a message", "its topic is not UTF-8")
        except Exception as error:
            log.exception("feed %s could not read a message", self.name)
            parsed.drop("internal_error", "a message", repr(error))
        with self._room:
            self._room.wait_for(lambda: self._load < _MOST_WAITING or self._stopping)
            if not self._stopping:
                self._waiting.append((parsed, receipt))
                self._load += 1 + len(parsed.items) + len(parsed.drops)
                if len(self._waiting) == 1:
                    self._loop.call_soon_threadsafe(self._arrived.set)

    def _read(self, message: MQTTMessage) -> Parsed:
        parsed, topic, limits = Parsed(), message.topic, self.streams.limits
        if topic.startswith(self._own_topics):
            return parsed
        matches = (wildcards(subscription, topic) for subscription in self._config.topic)
        payload = bytes(message.payload)
        if message.retain:
            parsed.drop("retained", topic, "a retained message is an old reading")
        elif len(payload) > limits.frame_bytes:
            parsed.drop(
                "too_large", topic, f"over {limits.frame_bytes:,} bytes (limits.frame_bytes)"
            )
        elif (found := next((m for m in matches if m is not None), None)) is None:
            detail = "the broker's session has an older subscription; a new client_id ends it"
            parsed.drop("unknown_topic", topic, detail)
        else:
            names = {str(number): levels for number, levels in enumerate(found, 1)}
            names["topic"] = topic.split("/")
            parsed = self._reader.read(payload, topic, names, time.time(), limits.batch)
        return parsed

    async def _work(self) -> None:
        while not self._stopping:
            await self._arrived.wait()
            self._arrived.clear()
            with self._room:
                taken, self._waiting, self._load = self._waiting, [], 0
                self._room.notify()
            if taken:
                self.received(len(taken))
                items = [item for parsed, _ in taken for item in parsed.items]
                await self._store(Parsed(items, [d for parsed, _ in taken for d in parsed.drops]))
                self._broker.acknowledge([receipt for _, receipt in taken])

    async def _store(self, parsed: Parsed) -> None:
        """Returns once each reading is durable or refused for good, however long that takes."""
        pause = 0.05
        while True:
            delivery = await self.deliver(OWNER, parsed)
            if prefix := self._config.publish:
                for stream, estimate in delivery.estimates:
                    self._broker.publish(f"{prefix.rstrip('/')}/{stream}", estimate)
            self._stalled = delivery.busy.detail if delivery.busy else None
            if not delivery.waiting:
                return
            parsed = Parsed(delivery.waiting)
            await asyncio.sleep(pause := min(2 * pause, 2))
