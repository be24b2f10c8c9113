"""One connection to an MQTT broker, for publishing. It is not reused once it has failed.

paho would keep what is unconfirmed and send it again itself. Here the log is the only queue.
"""

import asyncio
import socket
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from paho.mqtt.client import Client

from service.feeds.broker import new_client
from service.outputs.receivers.receiver import Unreachable
from service.settings.outputs import MqttOutputConfig
from service.timeouts import time_limit

_IN_FLIGHT = 100
_AT_ONCE = 1000


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


class Connection:
    """The broker publishes `will` when it ends, and `lost` is called on the event loop."""

    def __init__(
        self,
        name: str,
        config: MqttOutputConfig,
        client_id: str,
        will: Message | None,
        lost: Callable[[], None],
    ) -> None:
        self.failure: str | None = None
        self._timeout, self._lost = config.timeout, lost
        self._loop = asyncio.get_running_loop()
        # CONNECT is the first that is asked. paho's thread counts the answers.
        self._asked, self._answers = 1, 0
        self._answered = asyncio.Event()
        self._client = client = new_client(f"output {name}", config, client_id, persistent=False)
        client.max_inflight_messages = _IN_FLIGHT
        if will:
            client.will_set(will.topic, will.payload, 1, will.retain)
        client.on_connect = self._on_connect
        client.on_connect_fail = lambda *_: self._give_up(f"cannot connect: {sys.exception()}")
        client.on_disconnect = lambda *_: self._give_up("the connection was lost")
        client.on_publish = lambda *_: self._count_answer()
        client.connect_async(*config.host_and_port, keepalive=30)
        client.loop_start()

    async def publish(self, messages: Sequence[Message]) -> None:
        """Returns once the broker has acknowledged the connection, and each message."""
        await self._settle()
        for start in range(0, len(messages), _AT_ONCE):
            some = messages[start : start + _AT_ONCE]
            self._asked += len(some)
            for topic, payload, retain in some:
                self._client.publish(topic, payload, 1, retain)
            await self._settle()

    def close(self) -> None:
        """With no DISCONNECT, so that the broker publishes the will."""
        self.failure = self.failure or "the connection was closed"
        if wrapped := self._client.socket():
            # A duplicate of the descriptor gets beneath TLS and WebSocket framing.
            with (
                suppress(OSError),
                socket.fromfd(wrapped.fileno(), socket.AF_INET, socket.SOCK_STREAM) as raw,
            ):
                raw.shutdown(socket.SHUT_RDWR)

    async def _settle(self) -> None:
        while (before := self._answers) < self._asked and not self.failure:
            self._answered.clear()
            try:
                async with time_limit(self._timeout):
                    await self._answered.wait()
            except TimeoutError:
                if self._answers == before:  # else it is only slow
                    self.failure = self.failure or f"no answer in {self._timeout:g} s"
                    self.close()
        if self.failure:
            raise Unreachable(self.failure)

    def _fail(self, reason: str) -> None:
        if not self.failure:
            self.failure = reason
            self._answered.set()
            self._lost()

    # The rest runs on paho's thread.

    def _on_connect(self, _client: Client, _data: Any, _flags: Any, reason: Any, _: Any) -> None:
        if reason.is_failure or self.failure:
            self._give_up(f"the broker refused the connection: {reason}")
        else:
            self._count_answer()

    def _count_answer(self) -> None:
        self._answers += 1
        if self._answers == self._asked:
            self._from_thread(self._answered.set)

    def _give_up(self, reason: str) -> None:
        """This ends paho's thread, which would otherwise connect again."""
        self._from_thread(self._fail, reason)
        # paho closes its last sockets when it is freed, which a cycle would put off.
        client = self._client
        client.on_connect = client.on_connect_fail = client.on_disconnect = client.on_publish = None
        client.disconnect()
        client.loop_stop()

    def _from_thread(self, callback: Callable[..., None], *arguments: str) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(callback, *arguments)
