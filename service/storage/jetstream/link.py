"""The connection to NATS, and requests over it."""

import asyncio
import itertools
import logging
import re
import ssl
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar
from urllib.parse import unquote

import orjson
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription
from nats.errors import Error as NatsError

from service.settings.server import Settings
from service.storage.store import StoreRefused
from service.timeouts import cancellations, time_limit

Receiver = Callable[[Msg], Awaitable[None]]
T = TypeVar("T")

ANSWER_SECONDS = 2.0

_OLDEST_SERVER = (2, 12, 8)  # 2.12.0 refuses some conditional appends in an atomic batch
_CREDENTIALS = re.compile(
    rb"BEGIN NATS USER JWT-+\n.+BEGIN USER NKEY SEED-+\nSU[A-Z2-7]{56}\n", re.S
)
# So that a timeout measures the servers, and not this node's own queue.
_MOST_REQUESTS = 512
# A read brings up to 1.25 MiB, and a server drops a client that has 64 MiB waiting for it.
_MOST_READS = 32

log = logging.getLogger("motes")


class Unanswered(Exception):
    """NATS did not do what was asked, or did not say so. Asking again may work."""


class ApiError(Unanswered):
    """JetStream's own refusal. `code` is its `err_code`."""

    def __init__(self, code: int, description: str) -> None:
        super().__init__(f"{description} (JetStream error {code})")
        self.code = code


class Link:
    """Reconnects for ever. `client` is replaced if a server closes the connection for good."""

    def __init__(self, settings: Settings) -> None:
        self.client = Client()
        self.place = ", ".join(re.sub(r"^(.*://)?(.*@)?", "", url) for url in settings.nats)
        self._options = _options(settings)
        self._patience = settings.nats_timeout
        self._inbox = ""
        self._numbers = itertools.count()
        self._waiting: dict[str, tuple[asyncio.Future[list[Msg]], list[Msg] | None]] = {}
        self._subscriptions: dict[str, tuple[Receiver, Subscription]] = {}
        self._room = asyncio.Semaphore(_MOST_REQUESTS)
        self._reads = asyncio.Semaphore(_MOST_READS)
        self._fault, self._is_refused = "no answer", False
        self._keeper: asyncio.Task[None] | None = None

    async def open(self) -> None:
        try:
            async with time_limit(self._patience):
                await self._connect()
        except (TimeoutError, NatsError, OSError) as error:
            await self.close()
            reason = str(error) or self._fault
            raise StoreRefused(f"cannot connect to NATS at {self.place}: {reason}") from None
        version = self.client.connected_server_version
        if (version.major, version.minor, version.patch) < _OLDEST_SERVER:
            await self.close()
            found = f"{version.major}.{version.minor}.{version.patch}"
            raise StoreRefused(f"NATS at {self.place} is {found}; motes needs 2.12.8 or later")
        self._keeper = asyncio.create_task(self._keep())

    async def close(self) -> None:
        if self._keeper:
            self._keeper.cancel()
        try:
            with suppress(NatsError, OSError):
                async with time_limit(1):
                    await self.client.close()
        finally:
            # nats-py leaves its socket open if a cancellation cuts its own closing short.
            if transport := self.client._transport:
                transport.close()  # type: ignore[no-untyped-call]

    async def call(
        self, subject: str, payload: bytes = b"", headers: dict[str, str] | None = None
    ) -> dict[str, Any]:
        """A request that JetStream answers in JSON: its API, or a publication to a stream."""
        (reply,) = await self._request(subject, payload, headers, None)
        if not reply.data:
            raise Unanswered("JetStream has no leader, or is not enabled")
        answer: dict[str, Any] = orjson.loads(reply.data)
        if error := answer.get("error"):
            raise ApiError(error.get("err_code", 0), error.get("description", ""))
        return answer

    async def collect(self, subject: str, request: dict[str, Any]) -> list[Msg]:
        """A request that is answered with messages, and then a status."""
        async with self._reads:
            *messages, end = await self._request(subject, orjson.dumps(request), None, [])
        status = end.headers or {}
        if status["Status"] != "204" and (status["Status"] != "404" or messages):
            raise Unanswered(status.get("Description") or "JetStream has no replica to read")
        return messages

    async def send(
        self, subject: str, payload: bytes, headers: dict[str, str] | None, reply: str = ""
    ) -> None:
        # Nothing is buffered while reconnecting: it could be sent long after its caller gave up.
        if not self.client.is_connected:
            raise Unanswered(f"not connected to NATS ({self._fault})")
        try:
            await _cancellable(self.client.publish(subject, payload, reply, headers))
        except NatsError as error:
            raise Unanswered(str(error)) from error

    async def subscribe(self, subject: str, receive: Receiver) -> None:
        """Lasts through reconnections, but misses what is published during them."""
        try:
            subscription = await _cancellable(self.client.subscribe(subject, cb=receive))
        except NatsError as error:
            raise Unanswered(str(error)) from error
        self._subscriptions[subject] = receive, subscription

    async def unsubscribe(self, subject: str) -> None:
        with suppress(NatsError):
            await _cancellable(self._subscriptions.pop(subject)[1].unsubscribe())

    async def _request(
        self, subject: str, payload: bytes, headers: dict[str, str] | None, parts: list[Msg] | None
    ) -> list[Msg]:
        # nats-py's own request takes one reply only, and its timeout costs more than a timer.
        async with self._room:
            loop = asyncio.get_running_loop()
            reply = f"{self._inbox}.{next(self._numbers)}"
            future: asyncio.Future[list[Msg]] = loop.create_future()
            self._waiting[reply] = future, parts
            timer = loop.call_later(ANSWER_SECONDS, _settle, future, [])
            try:
                await self.send(subject, payload, headers, reply)
                if replies := await future:
                    return replies
                raise Unanswered("JetStream did not answer; it may have no quorum")
            finally:
                timer.cancel()
                del self._waiting[reply]

    async def _receive(self, message: Msg) -> None:
        if waiting := self._waiting.get(message.subject):
            future, parts = waiting
            if parts is None or "Status" in (message.headers or ()):
                _settle(future, [*(parts or ()), message])
            else:
                parts.append(message)

    async def _connect(self) -> None:
        self.client = client = Client()
        await _cancellable(
            client.connect(
                **self._options, error_cb=self._complain, reconnected_cb=self._reconnected
            )
        )
        self._inbox = client.new_inbox()
        await _cancellable(client.subscribe(f"{self._inbox}.*", cb=self._receive))
        for subject, (receive, _) in list(self._subscriptions.items()):
            await self.subscribe(subject, receive)

    async def _keep(self) -> None:
        while True:
            await asyncio.sleep(0.5)
            if self.client.is_closed:
                await self._complain(self.client.last_error or NatsError("the connection closed"))
                with suppress(NatsError, OSError, Unanswered):
                    await self._connect()
                    await self._reconnected()

    async def _complain(self, error: Exception) -> None:
        # nats-py calls this between attempts, and after a lost cancellation would try for ever.
        if cancellations():
            raise asyncio.CancelledError
        # A server that refuses a client hangs up at once, and the reset may overtake its reason.
        if self._is_refused and isinstance(error, ConnectionResetError | BrokenPipeError):
            return
        self._is_refused = isinstance(error, ssl.SSLError) or "Violation" in str(error)
        fault = str(error).removeprefix("nats: ").partition(" (")[0] or type(error).__name__
        if isinstance(error, ssl.SSLError):
            fault = str(error)
        if fault != self._fault:
            log.warning("NATS at %s: %s", self.place, fault)
        self._fault = fault

    async def _reconnected(self) -> None:
        self._fault, self._is_refused = "no answer", False
        log.info("connected to NATS again")


async def _cancellable(call: Awaitable[T]) -> T:
    """Raise a cancellation that a call to nats-py has lost.

    It drops one that comes while it flushes. Python 3.11's `wait_for`, which it uses throughout,
    drops one that comes together with the answer.
    """
    before = cancellations()
    result = await call
    if cancellations() > before:
        raise asyncio.CancelledError
    return result


def _settle(future: asyncio.Future[list[Msg]], replies: list[Msg]) -> None:
    if not future.done():
        future.set_result(replies)


def _decoded_login(urls: list[str]) -> dict[str, str]:
    """The URLs' login as options, if it is percent-encoded: nats-py would send it as written."""
    logins = {url.rpartition("@")[0].rpartition("://")[2] for url in urls} - {""}
    if all(unquote(login) == login for login in logins):
        return {}
    decoded = {tuple(map(unquote, login.split(":", 1))) for login in logins}
    if len(decoded) > 1:
        raise StoreRefused("NATS URLs with a percent-encoded login must all have the same one")
    (login,) = decoded
    return {"user": login[0], "password": login[1]} if len(login) == 2 else {"token": login[0]}


def _options(settings: Settings) -> dict[str, Any]:
    password, token, credentials = settings.nats_password, settings.nats_token, settings.nats_creds
    options = {
        "servers": settings.nats,
        "name": "motes",
        "max_reconnect_attempts": -1,
        "reconnect_time_wait": 0.25,
        # A server that hangs is left for another within about six seconds.
        "ping_interval": 1.5,
        "max_outstanding_pings": 3,
        "user": settings.nats_user,
        "password": password and password.get_secret_value(),
        "token": token and token.get_secret_value(),
        "user_credentials": credentials,
    }
    if not (password or token or credentials):
        options |= _decoded_login(settings.nats)
    try:
        # nats-py reads for ever in a file that lacks these lines.
        if credentials and not _CREDENTIALS.search(credentials.read_bytes()):
            raise StoreRefused(f"{credentials} is not a NATS credentials file with LF line ends")
        if settings.nats_tls_ca or settings.nats_tls_cert:
            options["tls"] = context = ssl.create_default_context(cafile=settings.nats_tls_ca)
            if settings.nats_tls_cert:
                context.load_cert_chain(settings.nats_tls_cert, settings.nats_tls_key, password="")
    except OSError as error:
        raise StoreRefused(f"cannot use nats_creds or the nats_tls_* files: {error}") from None
    return options
