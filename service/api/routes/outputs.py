"""The outputs' status, the streams' metrics, and the guard against an output's own requests."""

import gzip
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Annotated

from fastapi import APIRouter, FastAPI, Query, Request, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from service.api.http.context import Caller, StreamsOf
from service.api.http.responses import json_response, problem_response
from service.api.openapi.output_schemas import OutputList
from service.outputs import exposition
from service.outputs.receivers.receiver import HEADER
from service.outputs.registry import OutputRegistry
from service.refusal import Refusal
from service.storage.store import StoreError
from service.streams.compute import in_thread
from service.streams.failures import explain

router = APIRouter(tags=["outputs"])

_HEADER = HEADER.lower().encode()
_COMPRESSED_FROM = 64 << 10


@asynccontextmanager
async def run_outputs(app: FastAPI) -> AsyncIterator[None]:
    async with app.state.outputs.running():
        yield


@router.get("/v1/outputs", responses={200: {"model": OutputList}})
async def get_outputs(request: Request, caller: Caller) -> Response:
    """What each output has delivered, has yet to, and has missed for good.

    It covers every stream, so a token with a prefix is refused.
    """
    caller.require("read", "")
    return json_response({"outputs": await request.app.state.outputs.status()})


@router.get(
    "/metrics/streams", response_class=Response, responses={200: {"content": {"text/plain": {}}}}
)
async def get_stream_metrics(
    request: Request,
    streams: StreamsOf,
    caller: Caller,
    prefix: Annotated[str, Query(description="Only the streams whose ids start so.")] = "",
) -> Response:
    """Prometheus metrics of each stream: its states, its alarms and its last reading's time."""
    text = await exposition.stream_metrics(streams, caller, prefix)
    headers = {"Vary": "Accept-Encoding"}
    if len(text) > _COMPRESSED_FROM and "gzip" in request.headers.get("accept-encoding", ""):
        text = await in_thread(partial(gzip.compress, text, 1))
        headers["Content-Encoding"] = "gzip"
    return Response(text, headers=headers, media_type=exposition.CONTENT_TYPE)


class RefuseOwn:
    """Refuses the requests of this store's own outputs, by whatever name or proxy they come."""

    def __init__(self, app: ASGIApp, outputs: OutputRegistry) -> None:
        self._app, self._outputs = app, outputs

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        for name, value in scope["headers"]:
            if name == _HEADER and (refusal := await self._refusal(value.decode("latin-1"))):
                return await problem_response(refusal)(scope, receive, send)
        await self._app(scope, receive, send)

    async def _refusal(self, mark: str) -> Refusal | None:
        try:
            is_own = await self._outputs.has_sent(mark)
        except StoreError as error:
            return explain(error)
        detail = "the output points at its own server, and would feed its own input"
        return Refusal(403, "forbidden", detail) if is_own else None
