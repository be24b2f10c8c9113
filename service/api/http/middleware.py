"""The ASGI layer in front of FastAPI: authentication, bodies, and a fast path for observations."""

import asyncio
import re
from contextlib import suppress

from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service.api.http import json_limits
from service.api.http.auth import Auth
from service.api.http.bodies import SECONDS_A_BYTE, SMALL_BODY
from service.api.http.connections import send_json
from service.api.http.responses import problem_response
from service.api.http.uploads import Uploads
from service.api.routes.observations import observe, stream_posted_to
from service.refusal import Refusal, shutting_down
from service.streams import Streams
from service.streams.compute import in_thread

OPEN_PATHS = {"/", "/docs", "/favicon.ico", "/healthz", "/openapi.json", "/ping", "/readyz"}
OPEN_PATHS |= {"/dashboard/session", "/health"}
OPEN_PREFIXES = ("/static/", "/static-offline-docs/")

_is_import = re.compile("/v1/streams/[^/]+/import").fullmatch


class Middleware:
    """Every path needs a token unless it is listed as open, so a new route is closed by default."""

    def __init__(self, app: ASGIApp, streams: Streams, auth: Auth, ready: asyncio.Event) -> None:
        self._app = app
        self._streams = streams
        self._auth = auth
        self._ready = ready
        self._uploads = Uploads(streams.limits)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope["path"].removeprefix(scope["root_path"])
        method = scope.get("method")
        if method in ("GET", "HEAD") and (path in OPEN_PATHS or path.startswith(OPEN_PREFIXES)):
            return await self._app(scope, receive, send)
        try:
            headers = dict(scope["headers"])
            scope["principal"] = self._auth.admit(scope, path, headers)
            if not self._ready.is_set():
                await self._ready.wait()
            if method not in ("POST", "PUT", "PATCH"):
                return await self._app(scope, receive, send)
            stream_id = stream_posted_to(path) if method == "POST" else None
            is_import = stream_id is None and method == "POST" and _is_import(path)
            limit = "import_bytes" if is_import else "body_bytes"
            body = await self._uploads.receive(headers, receive, limit)
            try:
                if stream_id is not None:
                    # FastAPI's routing and injection would cost more than the step and the commit.
                    answer = await observe(self._streams, scope, stream_id, headers, body)
                    await send_json(scope, send, answer)
                else:
                    if len(body) > SMALL_BODY:
                        bounds = json_limits.of_route(path, self._streams.limits)
                        await _hold_to(bounds, body)
                    await self._app(scope, _replay(body, receive), send)
            finally:
                self._uploads.release(body)
        except Refusal as refusal:
            await problem_response(refusal)(scope, receive, send)
        except ClientDisconnect:
            pass
        except asyncio.CancelledError:  # the server's time to drain has run out
            self._streams.ingest_queue.abandon()
            with suppress(RuntimeError):  # the answer may have begun
                await problem_response(shutting_down())(scope, receive, send)


async def _hold_to(bounds: list[json_limits.Bound], body: bytes) -> None:
    if bounds:
        await in_thread(lambda: json_limits.check(body, bounds), len(body) * SECONDS_A_BYTE)


def _replay(body: bytes, receive: Receive) -> Receive:
    unread = [body]

    async def replayed() -> Message:
        return {"type": "http.request", "body": unread.pop()} if unread else await receive()

    return replayed
