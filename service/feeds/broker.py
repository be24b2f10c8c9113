"""One connection to an MQTT broker, on paho's thread, with messages acknowledged by hand."""

import logging
import socket
import ssl
import sys
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import unquote

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from service.feeds.topics import covering, overlaps, widest
from service.metrics import gauge
from service.settings.feeds import MqttConfig
from service.settings.server import SettingsError
from service.settings.tables import BrokerConfig

CONNECTED = gauge("feed_connected", "1 while an MQTT feed is connected and subscribed.", "feed")

_FILTERS_A_PACKET = 8  # hosted brokers limit the filters in a packet
_MOST_SWEPT = 100_000

log = logging.getLogger("motes")


class Receipt(NamedTuple):
    connection: int
    mid: int
    qos: int


class Broker:
    """The session is persistent, so the broker keeps what is not acknowledged, and resends it.

    The session also keeps the subscriptions of earlier configs, and a broker may send a copy of a
    message for each. MQTT cannot list them, so three kinds of filter are unsubscribed from: those
    given to `start`, those wider than today's, and those of a topic that is given to `sweep`.
    """

    def __init__(
        self,
        feed: str,
        config: MqttConfig,
        client_id: str,
        on_message: Callable[[MQTTMessage, Receipt], None],
    ) -> None:
        self.connected = False
        self.error: str | None = None
        self._feed, self._config = feed, config
        self.subscriptions = widest(config.topic)
        self._former: set[str] = set()
        self._resumed = False  # whether the broker had a session, and so may have old ones
        self._swept: set[str] = set()
        self._unanswered: set[int | None] = set()
        self._connection = 0
        self._lock = threading.Lock()
        self._leaving = False
        self._gone = threading.Event()
        self._client = client = new_client(f"feed {feed}", config, client_id, persistent=True)
        client.on_connect = self._on_connect
        client.on_connect_fail = lambda *_: self._down(f"cannot connect: {sys.exception()}")
        client.on_subscribe = self._on_subscribe
        client.on_unsubscribe = lambda _client, _data, mid, *_: self._answered(mid)
        client.on_disconnect = self._on_disconnect
        client.on_message = lambda _client, _data, message: on_message(
            message, Receipt(self._connection, message.mid, message.qos)
        )
        client.connect_async(*config.host_and_port, keepalive=30)
        CONNECTED.labels(feed).set(0)

    def start(self, former: Iterable[str]) -> None:
        """`former` are subscriptions that the session is known to have had."""
        for pair in overlaps(self.subscriptions):
            advice = "a broker may send two copies; write one topic for both, with `exclude`"
            log.warning("feed %s: %s and %s match the same topics: %s", self._feed, *pair, advice)
        self._former = set(former)
        self._client.loop_start()

    def sweep(self, topic: str) -> None:
        """End every old subscription that could deliver this topic. Call it on paho's thread.

        Each topic is swept once, in case a broker hangs up over a filter that it does not allow.
        """
        if self._resumed and topic not in self._swept and len(self._swept) < _MOST_SWEPT:
            self._swept.add(topic)
            self._unsubscribe(covering(topic, self._config.topic))

    def _unsubscribe(self, filters: set[str]) -> None:
        stale = sorted(filters - set(self.subscriptions))
        for start in range(0, len(stale), _FILTERS_A_PACKET):
            _, mid = self._client.unsubscribe(stale[start : start + _FILTERS_A_PACKET])
            self._unanswered.add(mid)

    def acknowledge(self, receipts: list[Receipt]) -> None:
        with self._lock:
            for connection, mid, qos in receipts:
                # On a later connection the same number may belong to another message.
                if connection == self._connection:
                    self._client.ack(mid, qos)

    def publish(self, topic: str, payload: bytes) -> None:
        self._client.publish(topic, payload, retain=self._config.retain)

    def stop(self, seconds: float) -> None:
        """Leave, allowing `seconds` for the last acknowledgements to go and messages to come.

        paho closes the socket as it writes DISCONNECT, which loses the QoS 0 messages under way.
        So only our half is closed, and the rest is read until the broker closes its own.
        """
        self._leaving, deadline = True, time.monotonic() + seconds
        while self._client.is_connected() and self._client.want_write():
            if time.monotonic() > deadline:
                break
            time.sleep(0.002)
        if self._client.is_connected() and (wrapped := self._client.socket()):
            # A duplicate of the descriptor gets beneath TLS and WebSocket framing.
            with (
                suppress(OSError),
                socket.fromfd(wrapped.fileno(), socket.AF_INET, socket.SOCK_STREAM) as raw,
            ):
                raw.shutdown(socket.SHUT_WR)
                self._gone.wait(max(0, deadline - time.monotonic()))
        self._client.disconnect()

    def _on_connect(self, client: Client, _data: Any, flags: Any, reason: Any, _props: Any) -> None:
        if reason.is_failure:
            return self._down(f"the broker refused the connection: {reason}")
        # The new before the old are ended, so that no message falls between them.
        self._unanswered = {client.subscribe([(topic, 1) for topic in self.subscriptions])[1]}
        self._resumed = flags.session_present
        if self._resumed:
            self._unsubscribe(self._former)
            for subscription in self._config.topic:
                self.sweep(subscription)

    def _on_subscribe(self, _client: Client, _data: Any, mid: int, reasons: Any, _p: Any) -> None:
        topics = zip(self.subscriptions, reasons, strict=False)
        if refused := [topic for topic, reason in topics if reason.is_failure]:
            self._down(f"the broker refused the subscription to {', '.join(refused)}")
        else:
            self._answered(mid)

    def _answered(self, mid: int) -> None:
        self._unanswered.discard(mid)
        if not (self._unanswered or self.connected):
            self.connected, self.error = True, None
            CONNECTED.labels(self._feed).set(1)
            log.info("feed %s is subscribed at %s", self._feed, self._config.url)

    def _on_disconnect(self, *_: Any) -> None:
        with self._lock:
            self._connection += 1
        if self._leaving:
            self._gone.set()
        elif self.connected or self.error is None:
            self._down("the connection was lost; a second client with this client_id does that too")

    def _down(self, error: str) -> None:
        if error != self.error:
            log.warning("feed %s at %s: %s", self._feed, self._config.url, error)
        self.connected, self.error = False, error
        CONNECTED.labels(self._feed).set(0)


def new_client(owner: str, config: BrokerConfig, client_id: str, persistent: bool) -> Client:
    """A client that has yet to connect. `owner` names it in errors."""
    url = config.address
    client = Client(
        CallbackAPIVersion.VERSION2,
        client_id,
        clean_session=not persistent,
        manual_ack=persistent,
        transport="websockets" if url.scheme.startswith("ws") else "tcp",
    )
    if config.username is not None:
        password = config.password.get_secret_value() if config.password else None
        client.username_pw_set(config.username, password)
    elif url.username is not None:
        client.username_pw_set(unquote(url.username), url.password and unquote(url.password))
    if config.uses_tls:
        client.tls_set_context(tls_context(owner, config))
    client.ws_set_options((url.path or "/mqtt") + (url.query and f"?{url.query}"))
    client.reconnect_delay_set(1, 10)
    return client


def tls_context(owner: str, config: BrokerConfig) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=config.tls_ca)
        if config.tls_cert:
            context.load_cert_chain(config.tls_cert, config.tls_key, password="")
    except OSError as error:
        raise SettingsError(f"{owner}: cannot use its TLS files: {error}") from None
    return context
