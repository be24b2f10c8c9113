"""An MQTT feed. A message is acknowledged only once its readings are durable."""

import asyncio
import logging
import socket
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from paho.mqtt.client import MQTTMessage

from service.access import OWNER
from service.feeds.broker import Broker, Receipt
from service.feeds.feed import Feed
from service.feeds.messages import MessageReader
from service.feeds.own_messages import OwnMessages, is_noted
from service.feeds.parsed import Drop, Parsed
from service.feeds.topics import any_of, wildcards
from service.refusal import Refusal
from service.settings.feeds import MqttConfig
from service.storage.notes import read_note, write_note
from service.storage.store import StoreError
from service.streams import Streams
from service.timeouts import time_limit

_MOST_WAITING = 10_000  # readings; beyond it the socket is left unread, and the broker holds them
_MOST_FORMER = 1000  # subscriptions of earlier configs that are remembered
_STOP_SECONDS = 0.3  # for each of the three steps of a stop, so that SIGTERM takes under 5 s

log = logging.getLogger("motes")


class MqttFeed(Feed):
    """`own_topics` start the topics that estimates are published on, which are never read back."""

    def __init__(
        self, name: str, config: MqttConfig, streams: Streams, own_topics: Sequence[str]
    ) -> None:
        super().__init__("mqtt", f"mqtt.{name}", config, streams)
        self._config, self._own_topics = config, tuple(own_topics)
        outputs = streams.settings.outputs.mqtt.values()
        self._own_messages = OwnMessages([output.topic for output in outputs], self._is_noted)
        self._reader = MessageReader(config, "{topic}")
        default_id = f"motes-{socket.gethostname()}-{streams.settings.port}-{name}"
        self._client_id = config.client_id or default_id
        self._broker = Broker(self.name, config, self._client_id, self._on_message)
        self._loop = asyncio.get_running_loop()
        self._arrived = asyncio.Event()
        self._room = threading.Condition()
        self._waiting: list[tuple[Parsed, Receipt]] = []
        self._load = 0
        self._excluded = any_of(config.exclude)
        self._previous: tuple[str, bytes] | None = None
        self._working: asyncio.Task[None] | None = None
        self._in_hand = 0  # readings taken from `_waiting` and not yet stored
        self._idle = asyncio.Event()
        self._stopping = False
        self._stalled: str | None = None

    def status(self) -> dict[str, Any]:
        return super().status() | {
            "url": self._config.url,
            "client_id": self._client_id,
            "connected": self._broker.connected,
            "error": self._broker.error or self._stalled,
        }

    async def start(self) -> None:
        self._working = asyncio.create_task(self._work())
        self._broker.start(await self._remember_subscriptions())

    async def _remember_subscriptions(self) -> list[str]:
        """Note this session's subscriptions in the store, and return those of earlier starts."""
        store, session = self.streams.store, f"{self._config.url} {self._client_id}"
        former: list[str] = []
        try:
            former = await read_note(store, "subscriptions", session) or []
            if new := [topic for topic in self._broker.subscriptions if topic not in former]:
                await write_note(store, "subscriptions", session, (former + new)[-_MOST_FORMER:])
        except StoreError as error:
            log.warning("feed %s could not note its subscriptions: %s", self.name, error)
        return former

    async def stop(self) -> None:
        """Acknowledge what is in hand, leave the broker, and store what came meanwhile."""
        working, self._working = self._working, None
        if working is None:
            return
        with self._room:
            self._stopping = True
            self._room.notify()
        await self._drain()
        await asyncio.to_thread(self._broker.stop, _STOP_SECONDS)
        await self._drain()
        working.cancel()
        if left := self._in_hand + sum(len(parsed.items) for parsed, _ in self._waiting):
            detail = f"{left:,} readings may not be stored; the broker resends those of QoS 1"
            self.dropped([Drop.of("shutting_down", "the last messages", detail, left)])

    async def _drain(self) -> None:
        self._idle.clear()
        self._arrived.set()
        with suppress(TimeoutError):
            async with time_limit(_STOP_SECONDS):
                await self._idle.wait()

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
            # Unacknowledged, a message of QoS 1 comes again. One of QoS 0 does not.
            if not (self._stopping and receipt.qos):
                self._waiting.append((parsed, receipt))
                self._load += 1 + len(parsed)
                if len(self._waiting) == 1:
                    self._loop.call_soon_threadsafe(self._arrived.set)

    def _read(self, message: MQTTMessage) -> Parsed:
        parsed, topic, limits = Parsed(), message.topic, self.streams.limits
        matches = (wildcards(subscription, topic) for subscription in self._config.topic)
        found = next((match for match in matches if match is not None), None)
        payload = bytes(message.payload)
        # Both are signs of an old subscription. A repeat may be a real reading, so it is kept.
        if found is None or (topic, payload) == self._previous:
            self._broker.sweep(topic)
        self._previous = topic, payload
        if topic.startswith(self._own_topics):
            parsed.drop("own_estimate", topic, "it is an estimate that a feed published")
        elif self._own_messages.include(topic, payload):
            parsed.drop("own_estimate", topic, "an output published it")
        elif self._excluded.fullmatch(topic):
            parsed.drop("filtered", topic, "the topic is in the feed's `exclude`")
        elif message.retain:
            parsed.drop("retained", topic, "a retained message is an old reading")
        elif len(payload) > limits.frame_bytes:
            parsed.drop(
                "too_large", topic, f"over {limits.frame_bytes:,} bytes (limits.frame_bytes)"
            )
        elif found is None:
            detail = "the broker kept it for a subscription that the config no longer has"
            parsed.drop("unknown_topic", topic, detail)
        else:
            names = {str(number): levels for number, levels in enumerate(found, 1)}
            names["topic"] = topic.split("/")
            parsed = self._reader.read(payload, topic, names, time.time(), limits.batch)
        return parsed

    def _is_noted(self, template: str) -> bool:
        """Runs on paho's thread. While the store fails, messages wait at the broker."""
        while not self._stopping:
            asking = is_noted(self.streams.store, template)
            with suppress(StoreError):
                return asyncio.run_coroutine_threadsafe(asking, self._loop).result()
            time.sleep(0.25)
        return True

    async def _work(self) -> None:
        while True:
            await self._arrived.wait()
            self._arrived.clear()
            with self._room:
                taken, self._waiting, self._load = self._waiting, [], 0
                self._room.notify()
            if taken:
                self.received(len(taken))
                together = Parsed()
                for parsed, _ in taken:
                    together.extend(parsed)
                await self._store(together)
                self._broker.acknowledge([receipt for _, receipt in taken])
            if not self._waiting:
                self._idle.set()

    async def _store(self, parsed: Parsed) -> None:
        """Returns once each reading is durable or refused for good, however long that takes."""
        pause = 0.05
        while True:
            self._in_hand = len(parsed.items)
            delivery = await self.deliver(OWNER, parsed)
            self._in_hand = len(delivery.waiting)
            if prefix := self._config.publish:
                for stream, estimate in delivery.estimates:
                    self._broker.publish(f"{prefix.rstrip('/')}/{stream}", estimate)
            self._stalled = delivery.busy.detail if delivery.busy else None
            if not delivery.waiting:
                return
            parsed = Parsed(delivery.waiting)
            await asyncio.sleep(pause := min(2 * pause, 2))
