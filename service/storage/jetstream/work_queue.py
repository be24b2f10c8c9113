"""A JetStream work queue of ids. An id whose heartbeats stop goes to another node."""

import asyncio
import time
from contextlib import suppress
from functools import partial
from typing import Any

import orjson
from nats.aio.msg import Msg

from service.storage.jetstream.link import ApiError, Unanswered
from service.storage.jetstream.shard import Shard
from service.storage.store import StoreRefused
from service.timeouts import time_limit

_NOT_FOUND, _ALREADY_QUEUED = 10059, 10077
_PULL_SECONDS = 2
_NANOSECONDS = 10**9


class WorkQueue:
    """`shard` lends its connection, its retries and its number of replicas.

    The queue is the JetStream stream `NAME-KIND`. With `only`, it is that one id's part of it.
    """

    def __init__(
        self, shard: Shard, name: str, kind: str, description: str, only: str | None = None
    ) -> None:
        self._shard = shard
        self._link = shard.link
        self._stream = f"{name}-{kind}"
        self._prefix = f"{name}.{kind}."
        self._description = description
        self._only = only
        self._consumer = only or "workers"

    async def open(self, lease_seconds: float, patience: float) -> None:
        deadline = time.monotonic() + patience
        while True:
            try:
                return await self._make(lease_seconds)
            except Unanswered as error:
                if time.monotonic() > deadline:
                    raise StoreRefused(f"cannot make the queue {self._stream}: {error}") from None
            await asyncio.sleep(0.1)

    async def put(self, item: str) -> None:
        """Harmless if the id is in the queue already, held or not."""

        async def attempt() -> None:
            try:
                await self._link.call(self._prefix + item)
            except ApiError as error:
                if error.code != _ALREADY_QUEUED or "per subject" not in str(error):
                    raise

        await self._shard.insist(attempt)

    async def claim(self) -> "Lease":
        # One subscription for each wait: JetStream delivers nothing to a pull that nobody hears.
        while True:
            inbox, heard = self._link.client.new_inbox(), asyncio.Queue[Msg]()
            with suppress(Unanswered):
                await self._link.subscribe(inbox, heard.put)
                try:
                    while True:
                        if message := await self._pull(inbox, heard):
                            return Lease(self._shard, f"{self._stream}.{self._consumer}", message)
                finally:
                    await self._link.unsubscribe(inbox)
            await asyncio.sleep(0.25)

    async def _pull(self, inbox: str, heard: asyncio.Queue[Msg]) -> Msg | None:
        if heard.empty():
            request = orjson.dumps({"batch": 1, "expires": _PULL_SECONDS * _NANOSECONDS})
            api = f"$JS.API.CONSUMER.MSG.NEXT.{self._stream}.{self._consumer}"
            await self._link.send(api, request, None, inbox)
        with suppress(TimeoutError):
            async with time_limit(_PULL_SECONDS + 1):
                message = await heard.get()
            if message.reply:
                return message
            if (message.headers or {}).get("Status") != "408":  # as while there is no leader
                await asyncio.sleep(0.25)
        return None

    async def _make(self, lease_seconds: float) -> None:
        call = partial(self._api, name=self._stream)
        try:
            await call("STREAM.INFO")
        except ApiError as error:
            if error.code != _NOT_FOUND:
                raise
            like = (await self._api("STREAM.INFO", name=self._shard.stream))["config"]
            stream = {
                "name": self._stream,
                "description": self._description,
                "subjects": [f"{self._prefix}*"],
                "retention": "workqueue",
                "storage": "file",
                "num_replicas": like["num_replicas"],
                "max_msgs_per_subject": 1,
                "discard": "new",
                "discard_new_per_subject": True,
            }
            await call("STREAM.CREATE", stream)
        consumer = {
            "durable_name": self._consumer,
            "ack_policy": "explicit",
            "ack_wait": int(lease_seconds * _NANOSECONDS),
            "max_ack_pending": -1,
            "max_waiting": 10_000,
        }
        if self._only:
            consumer["filter_subject"] = self._prefix + self._only
        request = {"stream_name": self._stream, "config": consumer}
        await self._api("CONSUMER.CREATE", request, name=f"{self._stream}.{self._consumer}")

    async def _api(self, action: str, request: Any = None, *, name: str) -> dict[str, Any]:
        payload = b"" if request is None else orjson.dumps(request)
        return await self._link.call(f"$JS.API.{action}.{name}", payload)


class Lease:
    """A claim that expires. If an acknowledgement is lost, JetStream delivers the id again."""

    def __init__(self, shard: Shard, consumer: str, message: Msg) -> None:
        self.item = message.subject.rpartition(".")[2]
        self._consumer = consumer
        self._delivery = message.metadata.sequence.consumer
        self._link = shard.link
        self._reply = message.reply

    async def is_latest(self) -> bool:
        """Whether the consumer has delivered nothing since."""
        info = await self._link.call(f"$JS.API.CONSUMER.INFO.{self._consumer}")
        return bool(info["delivered"]["consumer_seq"] == self._delivery)

    async def heartbeat(self) -> None:
        await self._say(b"+WPI")

    async def finish(self) -> None:
        await self._say(b"+ACK")

    async def release(self) -> None:
        await self._say(b"-NAK")

    async def _say(self, word: bytes) -> None:
        with suppress(Unanswered):
            await self._link.send(self._reply, word, None)
