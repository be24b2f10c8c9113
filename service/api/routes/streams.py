"""Creating, listing, resetting and deleting streams."""

import asyncio
import secrets
from functools import partial
from typing import Annotated, Any, Literal

import orjson
from fastapi import APIRouter, Query, Request, Response

from service.access import Principal
from service.api.http.bodies import read_json
from service.api.http.context import Caller, StreamId, StreamsOf
from service.api.http.outline import outline_of
from service.api.http.responses import json_response
from service.api.openapi import schemas
from service.api.routes.queries import refuse_dry_run, refuse_unknown
from service.refusal import Refusal
from service.streams import Streams, listing
from service.streams.compute import in_thread
from service.streams.listing import Entry, Sort
from service.streams.log.head import LogHead
from service.streams.log.vitals import spelled
from smc_core import descriptions

router = APIRouter(tags=["streams"])

_STREAM = {"model": schemas.Stream}
_MOST_OUTLINES = 1000
_outlines: dict[int, asyncio.Future[dict[str, Any]]] = {}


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
    label: Annotated[list[str] | None, Query(description="`KEY:VALUE`. All must match.")] = None,
    sort: Annotated[
        Sort,
        Query(description="`updated`: newest first. `health`: raised alarms, then worst first."),
    ] = "id",
) -> Response:
    """Streams, each with its health, plan and latest estimate."""

    async def listed(entry: Entry) -> dict[str, Any]:
        shown, log_head = _shown(entry), entry.log_head
        if log_head:
            config = shown.pop("config")
            shown |= {key: config[key] for key in descriptions.KEYS if key in config}
        if log_head and sparkline:
            try:
                shown["sparkline"] = await streams.sparkline(entry.id, log_head, sparkline)
            except Refusal as refusal:
                if refusal.status == 503:
                    raise
                return _shown(listing.damaged(entry.id, refusal))
            shown |= await _of_sparkline(log_head)
        return shown

    labels = [_key_and_value(each) for each in label or ()]
    entries, following = await listing.page(
        streams, caller, prefix, contains, labels, sort, after or cursor, limit
    )
    return json_response(
        {"streams": await asyncio.gather(*map(listed, entries)), "next": following}
    )


@router.delete("/v1/streams", responses={200: {"model": schemas.Deleted}})
async def delete_streams(
    request: Request,
    streams: StreamsOf,
    caller: Caller,
    prefix: Annotated[str, Query(min_length=1, description="Ids that start with this.")],
    dry_run: Annotated[bool, Query(description="Only count them.")] = False,
) -> Response:
    """Delete every stream whose id starts with a prefix."""
    refuse_unknown(request)
    if len(request.query_params.multi_items()) > len(request.query_params):
        raise Refusal(422, "invalid_request", "give `prefix` and `dry_run` once each", pointer="")
    return json_response({"deleted": await streams.delete_prefix(caller, prefix, dry_run)})


@router.get("/v1/streams/{id}", responses={200: _STREAM})
async def get_stream(stream_id: StreamId, streams: StreamsOf, caller: Caller) -> Response:
    """A stream's resolved config, its plan and its latest estimate."""
    log_head = await streams.describe(caller, stream_id)
    return json_response(await shown_stream(streams, stream_id, log_head))


@router.delete("/v1/streams/{id}", status_code=204)
async def delete_stream(
    stream_id: StreamId, request: Request, streams: StreamsOf, caller: Caller
) -> Response:
    """Delete a stream with its history."""
    refuse_dry_run(request)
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
    return json_response(await shown_stream(streams, stream_id, log_head))


async def _create(
    stream_id: str, request: Request, streams: Streams, caller: Principal
) -> Response:
    log_head, created = await streams.create(caller, stream_id, read_json(await request.body(), {}))
    shown = await shown_stream(streams, stream_id, log_head)
    response = json_response(shown, 201 if created else 200)
    if created:
        response.headers["Location"] = location(request, stream_id)
    return response


def location(request: Request, stream_id: str) -> str:
    return f"{request.scope['root_path']}/v1/streams/{stream_id}"


async def shown_stream(streams: Streams, stream_id: str, log_head: LogHead) -> dict[str, Any]:
    return _shown(await listing.entry_of(streams, stream_id, log_head))


def _shown(entry: Entry) -> dict[str, Any]:
    health = {"health": entry.health._asdict()}
    if (log_head := entry.log_head) is None:
        return {"id": entry.id, "error": entry.failure and entry.failure.problem()} | health
    definition, alarms = log_head.definition, {}
    if ledger := log_head.ledger:
        alarms = {"alarms": ledger.shown(entry.id), "last_alarm": ledger.id_of(ledger.total)}
    return {
        "id": entry.id,
        "epoch": definition.epoch,
        "seq": log_head.seq,
        "last_id": log_head.last_id,
        "channels": definition.channels,
        "inputs": definition.inputs,
        "config": definition.config,
        "plan": definition.plan,
        "estimate": log_head.estimate and orjson.Fragment(log_head.estimate),
        "updated": None if entry.updated is None else spelled(entry.updated),
        **alarms,
    } | health


def _key_and_value(label: str) -> tuple[str, str]:
    key, colon, value = label.partition(":")
    if not (key and colon):
        detail = f"query 'label' is KEY:VALUE, such as site:north; found {label[:40]!r}"
        raise Refusal(422, "invalid_request", detail, pointer="/label")
    return key, value


async def _of_sparkline(log_head: LogHead) -> dict[str, Any]:
    """The unit of the state that a sparkline draws, and its range if it is an angle."""
    config = log_head.definition.config
    if not (log_head.estimate and (states := orjson.loads(log_head.estimate)["state"])):
        return {}
    # One task for each model, however many streams of the page run it.
    key = hash((config["source"], str(config["params"]), str(config.get("unit"))))
    if key not in _outlines:
        if len(_outlines) >= _MOST_OUTLINES:
            _outlines.clear()
        _outlines[key] = asyncio.ensure_future(in_thread(partial(outline_of, config)))
    outline, name = await asyncio.shield(_outlines[key]), f"state.{next(iter(states))}"
    parts = {"sparkline_circle": outline["circles"], "sparkline_unit": outline["units"]}
    return {part: by_name[name] for part, by_name in parts.items() if name in by_name}
