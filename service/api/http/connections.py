"""An HTTP connection: uvicorn's, with less work for a post of observations.

uvicorn's cycle of a request is a fifth of the event loop's work for a single reading. So a post
that comes whole, in one read on an idle connection, goes to the app without that cycle. It is the
same app, so tokens, limits and CORS hold. Everything else is left to uvicorn.
"""

import asyncio
import logging
from typing import Any, cast

from starlette.types import Message, Scope, Send
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

from service.api.http.whole_posts import WholePost, whole_post

log = logging.getLogger("motes")

_FAILED = STATUS_LINE[500] + b"content-length: 0\r\nconnection: close\r\n\r\n"
_JSON = (b"content-type", b"application/json")


class _Transport:
    """A transport that can be told to keep one write back until the next.

    uvicorn would send an answer's head and body in two system calls and two packets.
    """

    def __init__(self, transport: asyncio.Transport) -> None:
        self.holding = False
        self.is_closing = transport.is_closing
        self._transport = transport
        self._held = b""

    def write(self, data: bytes) -> None:
        if self.holding:
            self.holding, self._held = False, data
        else:
            held, self._held = self._held, b""
            self._transport.write(held + data)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)


class Connection(HttpToolsProtocol):
    """At any time either uvicorn has the connection, or this class has, with its own idle timer."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        wrapped = _Transport(transport)
        self.app_state = self.app_state | {"transport": wrapped}
        super().connection_made(cast(asyncio.Transport, wrapped))
        self._socket = transport
        self._scope: dict[str, Any] = {
            "type": "http",
            "asgi": {"version": "3.0", "spec_version": "2.3"},
            "http_version": "1.1",
            "method": "POST",
            "scheme": self.scheme,
            "server": self.server,
            "client": self.client,
            "root_path": self.root_path,
            "state": {},
        }
        self._root = self.root_path.encode("ascii")
        self._is_parsing = self._is_last = self._is_lost = False
        #: While a whole post is being answered: its task, and what has come since.
        self._answering: asyncio.Task[None] | None = None
        self._unread = b""
        self._body = self._head = b""
        self._idle_since = 0.0
        self._idle_timer: asyncio.TimerHandle | None = None

    def connection_lost(self, exc: Exception | None) -> None:
        self._is_lost = True
        self._stop_idle_timer()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._answering:
            self._unread += data
            self.flow.pause_reading()
        elif (
            not self._is_parsing
            and (self.cycle is None or self.cycle.response_complete)
            and not self.flow.write_paused
            and (post := whole_post(data))
        ):
            self._answering = self.loop.create_task(self._answer(post))
            self.tasks.add(self._answering)
            if self._idle_timer is None:
                self._unset_keepalive_if_required()
                self._close_if_idle()
        else:
            self._stop_idle_timer()
            super().data_received(data)

    def on_message_begin(self) -> None:
        self._is_parsing = True
        super().on_message_begin()

    def on_message_complete(self) -> None:
        self._is_parsing = False
        super().on_message_complete()

    def shutdown(self) -> None:
        self._is_last = True
        if not self._answering:
            super().shutdown()

    async def _answer(self, post: WholePost) -> None:
        path, query, headers, self._body = post
        scope = self._scope.copy()
        scope["raw_path"] = path = self._root + path
        scope["path"], scope["query_string"], scope["headers"] = path.decode(), query, headers
        try:
            await self.app(scope, self._receive, self._send)
        except BaseException:
            log.exception("a post to %s failed", scope["path"])
            self._write(_FAILED)
            self._is_last = True
        assert self._answering
        self.tasks.discard(self._answering)
        self._answering, self._body, self._idle_since = None, b"", self.loop.time()
        if self._is_last:
            self._socket.close()
        elif self._unread and not self._socket.is_closing():
            unread, self._unread = self._unread, b""
            self.flow.resume_reading()
            self.data_received(unread)

    async def _receive(self) -> Message:
        if self._is_lost:  # as while the server starts; its client may well send it again
            return {"type": "http.disconnect"}
        return {"type": "http.request", "body": self._body}

    async def _send(self, message: Message) -> None:
        """The app answers these posts with a stated length and a body in one piece."""
        if "status" in message:
            headers = self.server_state.default_headers + message["headers"]
            if self._is_last:
                headers.append((b"connection", b"close"))
            self._head = STATUS_LINE[message["status"]] + b"\r\n".join(map(b": ".join, headers))
        else:
            self._write(b"%b\r\n\r\n%b" % (self._head, message["body"]))

    def _write(self, data: bytes) -> None:
        if not self._socket.is_closing():
            self._socket.write(data)

    def _close_if_idle(self) -> None:
        """One timer serves many posts: when it is early, it is set again."""
        idle = 0 if self._answering else self.loop.time() - self._idle_since
        if (left := self.timeout_keep_alive - idle) > 0:
            self._idle_timer = self.loop.call_later(left, self._close_if_idle)
        else:
            self._socket.close()

    def _stop_idle_timer(self) -> None:
        if self._idle_timer:
            self._idle_timer.cancel()
            self._idle_timer = None


async def send_json(scope: Scope, send: Send, body: bytes) -> None:
    """Answer 200."""
    if transport := scope["state"].get("transport"):
        transport.holding = True
    headers = [_JSON, (b"content-length", b"%d" % len(body))]
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    await send({"type": "http.response.body", "body": body})
