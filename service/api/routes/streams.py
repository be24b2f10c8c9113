"""Creating, listing, resetting and deleting streams."""

import asyncio
import secrets
from typing import Annotated, Any, Literal

import orjson
from fastapi import APIRouter, Query, Request, Response

from service.access import Principal
from service.api.http.bodies import read_json
from service.api.http.context import Caller, StreamId, StreamsOf
from service.api.http.responses import json_response
from service.api.openapi import schemas
from service.refusal import Refusal
from service.streams import Streams
from service.streams.log.head import LogHead

router = APIRouter(tags=["streams"])

_STREAM = {"model": schemas.Stream}


@router.put(
    "/v1/streams/{id}",
    responses={200: _STREAM | {"description": "It exists with this config."}, 201: _STREAM},
    openapi_extra=schemas.CONFIG_BODY,
)
async def put_stream(
    stream_id: StreamId, request: Request, streams: StreamsOf, caller: Caller
) -> Response:
    """Create a stream. Sending the same config again is harmless; another is a 409."""
    return await _create(stream_id, request, streams, caller)


@router.post(
    "/v1/streams", status_code=201, responses={201: _STREAM}, openapi_extra=schemas.CONFIG_BODY
)
async def post_stream(request: Request, streams: StreamsOf, caller: Caller) -> Response:
    """Create a stream with a generated id, which starts with the token's prefix."""
    return await _create(caller.prefix + secrets.token_hex(8), request, streams, caller)


@router.get("/v1/streams", responses={200: {"model": schemas.StreamList}})
async def list_streams(
    streams: StreamsOf,
    caller: Caller,
    prefix: Annotated[str, Query(description="Ids that start with this.")] = "",
    contains: Annotated[str, Query(description="Ids that contain this, in any case.")] = "",
    after: Annotated[str, Query(description="The previous page's `next`.")] = "",
    cursor: Annotated[str, Query(include_in_schema=False)] = "",
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    sparkline: Annotated[int, Query(ge=0, le=100, description="Recent means to add.")] = 0,
) -> Response:
    """Streams in the order of their ids, each with its plan and latest estimate."""

    async def entry(stream_id: str) -> dict[str, Any] | None:
        try:
            log_head = await streams.describe(caller, stream_id)
            shown = shown_stream(stream_id, log_head)
            del shown["config"]
            if sparkline:
                shown["sparkline"] = await streams.sparkline(stream_id, log_head, sparkline)
        except Refusal as refusal:
            if refusal.status == 503:
                raise
            return None if refusal.status == 404 else {"id": stream_id, "error": refusal.problem()}
        return shown

    ids = await streams.ids(caller, prefix, contains, after or cursor, limit + 1)
    entries = [found for found in await asyncio.gather(*map(entry, ids[:limit])) if found]
    return json_response({"streams": entries, "next": ids[limit - 1] if ids[limit:] else None})


@router.get("/v1/streams/{id}", responses={200: _STREAM})
async def get_stream(stream_id: StreamId, streams: StreamsOf, caller: Caller) -> Response:
    """A stream's resolved config, its plan and its latest estimate."""
    return json_response(shown_stream(stream_id, await streams.describe(caller, stream_id)))


@router.delete("/v1/streams/{id}", status_code=204)
async def delete_stream(stream_id: StreamId, streams: StreamsOf, caller: Caller) -> Response:
    """Delete a stream with its history."""
    await streams.delete(caller, stream_id)
    return Response(status_code=204)


@router.post("/v1/streams/{id}/reset", responses={200: _STREAM})
async def reset_stream(
    stream_id: StreamId,
    request: Request,
    streams: StreamsOf,
    caller: Caller,
    keep: Annotated[Literal["params"] | None, Query(description="Keep what was learned.")] = None,
) -> Response:
    """Start over with the same config, in a new epoch and with an empty history."""
    # A `keep` that is misspelt or misplaced must not cost what the stream has learned.
    if set(request.query_params) - {"keep"} or read_json(await request.body(), None):
        raise Refusal(422, "invalid_request", "a reset takes ?keep=params, and nothing else")
    log_head = await streams.reset(caller, stream_id, keep_params=keep == "params")
    return json_response(shown_stream(stream_id, log_head))


async def _create(
    stream_id: str, request: Request, streams: Streams, caller: Principal
) -> Response:
    log_head, created = await streams.create(caller, stream_id, read_json(await request.body(), {}))
    response = json_response(shown_stream(stream_id, log_head), 201 if created else 200)
    if created:
        response.headers["Location"] = f"{request.scope['root_path']}/v1/streams/{stream_id}"
    return response


def shown_stream(stream_id: str, log_head: LogHead) -> dict[str, Any]:
    definition = log_head.definition
    return {
        "id": stream_id,
        "epoch": definition.epoch,
        "seq": log_head.seq,
        "last_id": log_head.last_id,
        "channels": definition.channels,
        "inputs": definition.inputs,
        "config": definition.config,
        "plan": definition.plan,
        "estimate": log_head.estimate and orjson.Fragment(log_head.estimate),
    }
