"""Sending an answer's head and body in one system call and one packet, where uvicorn takes two."""

import asyncio
from typing import Any, cast

from starlette.types import Scope, Send
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

_JSON = (b"content-type", b"application/json")


class _Transport:
    """A transport that can be told to keep one write back until the next."""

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
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        wrapped = _Transport(transport)
        self.app_state = self.app_state | {"transport": wrapped}
        super().connection_made(cast(asyncio.Transport, wrapped))


async def send_json(scope: Scope, send: Send, body: bytes) -> None:
    """Answer 200."""
    if transport := scope["state"].get("transport"):
        transport.holding = True
    headers = [_JSON, (b"content-length", b"%d" % len(body))]
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    await send({"type": "http.response.body", "body": body})
