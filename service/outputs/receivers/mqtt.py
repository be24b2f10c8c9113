"""An MQTT broker: estimates and alarms at QoS 1, and the retained messages that mirror streams."""

import zlib
from collections.abc import Callable, Sequence

import orjson

from service.feeds.broker import tls_context
from service.feeds.own_messages import Topics, note_topics
from service.outputs.note_table import NoteTable
from service.outputs.receivers import discovery
from service.outputs.receivers.mqtt_connection import Connection, Message
from service.outputs.receivers.receiver import Receiver, Refused, Row, Unreachable, View
from service.settings.outputs import MqttOutputConfig
from service.storage.store import Store
from service.streams.log.head import LogHead
from service.streams.log.ledger import AlarmFrame

#: An entity's digits are chosen again after so many readings, and more often at first.
_READINGS_A_REVIEW = 256


class Mqtt(Receiver):
    """Retained topics are noted in the store, to be cleared after a restart or a new config too."""

    alarms_at_once = 100
    estimates_at_once = 1000
    mirrors = True

    def __init__(self, name: str, config: MqttOutputConfig, store: Store) -> None:
        if config.uses_tls:
            tls_context(f"output {name}", config)  # so that a bad file stops the start
        self.latest_only = config.estimates == "last"
        self._name, self._config, self._store = name, config, store
        self._topics = Topics(config.topic)
        self._status = self._topics.status(name.partition(".")[2])
        self._retains = config.retain or config.discovery
        self._connection: Connection | None = None
        self._retained: NoteTable[list[str]] = NoteTable(store, "output-retained", name)
        #: By stream, what this connection has shown: the `_mark`, and each topic's checksum.
        self._shown: dict[str, tuple[tuple[str | int, ...], dict[str, int]]] = {}

    async def begin(self, key: str, wake: Callable[[], None]) -> list[str]:
        # The same on every node, so that the broker drops a former sender before it admits this.
        self._client_id = self._config.client_id or f"motes-{key}"
        self._wake = wake
        await note_topics(self._store, self._topics)
        await self._retained.load()
        return [stream for stream, _ in self._retained.items()]

    async def connect(self) -> bool:
        if self._connection and (failure := self._connection.failure):
            self._connection = None
            raise Unreachable(failure)
        if self._connection:
            return False
        announces = self._config.discovery
        will = Message(self._status, b"offline", True) if announces else None
        self._connection = Connection(self._name, self._config, self._client_id, will, self._wake)
        self._shown.clear()  # the broker may have lost what it retained
        await self._publish([Message(self._status, b"online", True)] if announces else [])
        return True

    async def send_alarms(self, frames: Sequence[AlarmFrame]) -> Refused:
        messages = []
        for frame in frames:
            messages.append(Message(self._topics.alarms(frame["stream"]), orjson.dumps(frame)))
            if self._config.discovery:  # `show` would pass over an alarm that is soon cleared
                topic = self._topics.alarm(frame["stream"], frame["name"])
                messages.append(Message(topic, frame["state"].encode()))
        await self._publish(messages)
        return Refused()

    async def send_estimates(self, rows: Sequence[Row]) -> Refused:
        for stream in {row.stream for row in rows} if self._retains else ():
            self._note(stream, [self._topics.estimates(stream)])
        topic = self._topics.estimates
        await self._publish([Message(topic(r.stream), r.estimate, self._retains) for r in rows])
        return Refused()

    async def show(self, views: Sequence[View]) -> None:
        messages: list[Message] = []
        kept: dict[str, list[str]] = {}
        for stream, log_head, is_sent in views:
            mark, published = self._shown.pop(stream, ((), {}))
            wanted: dict[str, bytes] = {}
            kept[stream] = []
            if log_head and self._retains:
                if mark == _mark(log_head):
                    self._shown[stream] = mark, published
                    del kept[stream]
                    continue
                wanted = self._wanted(stream, log_head)
                sums = {topic: zlib.crc32(payload) for topic, payload in wanted.items()}
                self._shown[stream] = _mark(log_head), sums
                messages += [
                    Message(topic, payload, True)
                    for topic, payload in wanted.items()
                    if published.get(topic) != sums[topic]
                ]
                estimates = self._topics.estimates(stream)
                is_new = mark[:1] != (log_head.definition.epoch,)
                if wanted and log_head.estimate and is_sent and is_new:
                    messages.append(Message(estimates, log_head.estimate, True))
                kept[stream] = [*wanted, estimates]
                if wanted and not log_head.estimate:  # just reset, so its states are not known
                    sensors = f"{self._config.discovery_prefix}/sensor/"
                    former = self._retained.get(stream) or ()
                    kept[stream] += [topic for topic in former if topic.startswith(sensors)]
            self._note(stream, kept[stream])
            stale = set(self._retained.get(stream) or ()) - set(kept[stream])
            # An entity goes before its state, or Home Assistant would try to read the empty one.
            for topic in sorted(stale, key=lambda topic: not topic.endswith("/config")):
                messages.append(Message(topic, b"", True))
        try:
            await self._publish(messages)
        except BaseException:
            for stream in kept:
                self._shown.pop(stream, None)
            raise
        for stream, topics in kept.items():
            if set(topics) != set(self._retained.get(stream) or ()):
                self._retained.set(stream, topics or None)

    async def save(self) -> None:
        await self._retained.save()

    async def end(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None

    def _wanted(self, stream: str, log_head: LogHead) -> dict[str, bytes]:
        """By topic, the retained messages for Home Assistant. States precede their entities."""
        if not self._config.discovery or discovery.is_made_from_an_entity(stream):
            return {}
        topics, raised = self._topics, log_head.ledger.raised if log_head.ledger else {}
        is_silent = any(each["when"] == "silent" for each in raised.values())
        wanted = {topics.availability(stream): b"offline" if is_silent else b"online"}
        for name in log_head.definition.config.get("alarms") or ():
            wanted[topics.alarm(stream, name)] = b"raised" if name in raised else b"cleared"
        prefix = self._config.discovery_prefix
        return wanted | discovery.announcements(prefix, topics, self._status, stream, log_head)

    def _note(self, stream: str, topics: list[str]) -> None:
        noted = self._retained.get(stream) or []
        if new := [topic for topic in topics if topic not in noted]:
            self._retained.set(stream, noted + new)

    async def _publish(self, messages: list[Message]) -> None:
        assert self._connection
        try:
            await self._connection.publish(messages)
        except Unreachable:
            self._connection = None
            raise


def _mark(log_head: LogHead) -> tuple[str | int, ...]:
    """While this stays the same, a stream's retained messages need no review."""
    events, seq = log_head.ledger.total if log_head.ledger else 0, log_head.seq
    reviews = seq.bit_length() + seq // _READINGS_A_REVIEW
    return log_head.definition.epoch, log_head.base, events, reviews
