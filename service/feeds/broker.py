"""One connection to an MQTT broker, on paho's thread, with messages acknowledged by hand."""

import logging
import ssl
import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from service.metrics import gauge
from service.settings.feeds import MQTT_PORTS, MqttConfig
from service.settings.server import SettingsError

CONNECTED = gauge("feed_connected", "1 while an MQTT feed is connected and subscribed.", "feed")

log = logging.getLogger("motes")


class Receipt(NamedTuple):
    connection: int
    mid: int
    qos: int


class Broker:
    """The session is persistent, so the broker keeps what is not acknowledged, and resends it."""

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
        self._connection = 0
        self._lock = threading.Lock()
        self._leaving = False
        self._gone = threading.Event()
        url = urlsplit(config.url)
        self._client = client = Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=False,
            manual_ack=True,
            transport="websockets" if url.scheme.startswith("ws") else "tcp",
        )
        if config.username is not None:
            password = config.password.get_secret_value() if config.password else None
            client.username_pw_set(config.username, password)
        if config.uses_tls:
            client.tls_set_context(_tls(feed, config))
        client.ws_set_options(url.path or "/mqtt")
        client.reconnect_delay_set(1, 10)
        client.on_connect = self._on_connect
        client.on_connect_fail = lambda *_: self._down(f"cannot connect: {sys.exception()}")
        client.on_subscribe = self._on_subscribe
        client.on_disconnect = self._on_disconnect
        client.on_message = lambda _client, _data, message: on_message(
            message, Receipt(self._connection, message.mid, message.qos)
        )
        client.connect_async(url.hostname or "", url.port or MQTT_PORTS[url.scheme], keepalive=30)
        CONNECTED.labels(feed).set(0)

    def start(self) -> None:
        self._client.loop_start()

    def acknowledge(self, receipts: list[Receipt]) -> None:
        with self._lock:
            for connection, mid, qos in receipts:
                # On a later connection the same number may belong to another message.
                if connection == self._connection:
                    self._client.ack(mid, qos)

    def publish(self, topic: str, payload: bytes) -> None:
        self._client.publish(topic, payload, retain=self._config.retain)

    def stop(self, seconds: float) -> None:
        """Disconnect, allowing `seconds` for the last acknowledgements to leave."""
        self._leaving = True
        if not self._client.disconnect():
            self._gone.wait(seconds)

    def _on_connect(
        self, client: Client, _data: Any, _flags: Any, reason: Any, _props: Any
    ) -> None:
        if reason.is_failure:
            self._down(f"the broker refused the connection: {reason}")
        else:
            client.subscribe([(topic, 1) for topic in self._config.topic])

    def _on_subscribe(self, _client: Client, _data: Any, _mid: int, reasons: Any, _p: Any) -> None:
        topics = zip(self._config.topic, reasons, strict=False)
        if refused := [topic for topic, reason in topics if reason.is_failure]:
            self._down(f"the broker refused the subscription to {', '.join(refused)}")
        else:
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


def _tls(feed: str, config: MqttConfig) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=config.tls_ca)
        if config.tls_cert:
            context.load_cert_chain(config.tls_cert, config.tls_key, password="")
    except OSError as error:
        raise SettingsError(f"feed {feed}: cannot use its TLS files: {error}") from None
    return context
