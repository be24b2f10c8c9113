"""Receiving request bodies, within the limits on each and on all of them together."""

import gzip
import io
import zlib
from functools import partial

from starlette.requests import ClientDisconnect
from starlette.types import Receive

from service.refusal import Refusal, overloaded
from service.settings.server import Limits
from service.streams.compute import in_thread
from service.timeouts import time_limit


class Uploads:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._held = 0
        self._most = {"body_bytes": limits.body_bytes, "import_bytes": limits.import_bytes}

    async def receive(self, headers: dict[bytes, bytes], receive: Receive, limit: str) -> bytes:
        """The whole body, decompressed. It counts as held until `release`.

        `limit` is the key of `[limits]` that bounds its size.
        """
        length = headers.get(b"content-length", b"")
        if length.isdigit():
            self._check(int(length), 0, limit)
        message = await receive()
        body: bytes = message.get("body", b"")
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        if message.get("more_body"):
            body = await self._receive_rest(body, receive, limit)
        encoding = headers.get(b"content-encoding", b"identity").lower()
        if encoding == b"gzip":
            self._held += (packed := len(body))
            try:
                body = await in_thread(partial(self._unzip, body, limit))
            finally:
                self._held -= packed
        elif encoding != b"identity":
            raise Refusal(415, "unsupported_encoding", "Content-Encoding may only be gzip")
        self._check(len(body), 0, limit)
        self._held += len(body)
        return body

    def release(self, body: bytes) -> None:
        self._held -= len(body)

    async def _receive_rest(self, start: bytes, receive: Receive, limit: str) -> bytes:
        body = bytearray(start)
        self._held += len(body)
        try:
            async with time_limit(self._limits.body_seconds):
                while True:
                    message = await receive()
                    if message["type"] == "http.disconnect":
                        raise ClientDisconnect
                    body += message["body"]
                    self._held += len(message["body"])
                    self._check(len(body), len(body), limit)
                    if not message.get("more_body"):
                        return bytes(body)
        except TimeoutError:
            detail = f"the body took over {self._limits.body_seconds:g} s (limits.body_seconds)"
            raise Refusal(408, "body_timeout", detail) from None
        finally:
            self._held -= len(body)

    def _check(self, size: int, counted: int, limit: str) -> None:
        if size > (most := self._most[limit]):
            detail = f"the body is over {most:,} bytes (limits.{limit})"
            detail += "; send it in parts" * (limit == "body_bytes")
            raise Refusal(413, "body_too_large", detail)
        others = self._held - counted
        if others and others + size > self._limits.queued_bytes:
            raise overloaded("bytes of requests waiting", "queued_bytes")

    def _unzip(self, body: bytes, limit: str) -> bytes:
        try:
            with gzip.GzipFile(fileobj=io.BytesIO(body)) as packed:
                return packed.read(self._most[limit] + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise Refusal(400, "invalid_gzip", f"the body is not gzip: {error}") from None
