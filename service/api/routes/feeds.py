"""Feeds that arrive over HTTP, and the status of every feed."""

import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, Query, Request, Response

from service.access import Principal
from service.api.http.bodies import read_json
from service.api.http.context import Caller, SettingsOf
from service.api.http.responses import json_response
from service.feeds.feed import Delivery, Feed
from service.feeds.line_protocol import AUTO, PRECISIONS, read_lines
from service.feeds.parsed import Drop, Parsed
from service.feeds.registry import FeedRegistry
from service.feeds.senml import read_pack
from service.refusal import Refusal
from service.release import VERSION
from service.settings.server import Settings
from service.streams.compute import in_thread

router = APIRouter(tags=["feeds"])

_INLINE_BYTES = 2000
_INFLUX_HEADERS = {"X-Influxdb-Version": f"motes-{VERSION}"}


@asynccontextmanager
async def run_feeds(app: FastAPI) -> AsyncIterator[None]:
    app.state.feeds = FeedRegistry(app.state.streams)
    async with app.state.feeds.running():
        yield


async def _registry(request: Request) -> FeedRegistry:
    registry: FeedRegistry = request.app.state.feeds
    return registry


Feeds = Annotated[FeedRegistry, Depends(_registry)]
Precision = Annotated[str, Query(description="Of the timestamps: ns, us, ms or s.")]


def _body(media_type: str, kind: str, example: Any) -> dict[str, Any]:
    content = {media_type: {"schema": {"type": kind}, "example": example}}
    return {"requestBody": {"required": True, "content": content}}


_LINES = _body("text/plain", "string", "weather,site=roof temperature=20.5")
_PACK = _body("application/json", "array", [{"n": "roof:temperature", "u": "Cel", "v": 20.5}])
_MESSAGE = _body("application/json", "object", {"temperature": 20.5})


@router.get("/v1/feeds")
async def get_feeds(feeds: Feeds, caller: Caller) -> Response:
    """What each feed has taken and dropped since the server started, and why.

    It names any stream, so a token with a prefix is refused.
    """
    caller.require("read", "")
    return json_response({"feeds": [feed.status() for feed in feeds.feeds]})


@router.head("/ping", include_in_schema=False)
@router.get("/ping", status_code=204)
async def ping() -> Response:
    """What InfluxDB clients probe."""
    return Response(status_code=204, headers=_INFLUX_HEADERS)


@router.post("/api/v2/write", status_code=204, openapi_extra=_LINES)
async def write_lines(
    request: Request,
    feeds: Feeds,
    caller: Caller,
    settings: SettingsOf,
    bucket: Annotated[str, Query(description="Starts the streams' ids.")] = "",
    precision: Precision = "ns",
) -> Response:
    """InfluxDB 2 line protocol. Good lines are kept even when bad ones make the answer 400."""
    return await _write(request, feeds, caller, settings, bucket, precision or "ns")


@router.post("/write", status_code=204, openapi_extra=_LINES)
async def write_lines_v1(
    request: Request,
    feeds: Feeds,
    caller: Caller,
    settings: SettingsOf,
    db: Annotated[str, Query(description="Starts the streams' ids.")] = "",
    rp: Annotated[str, Query(description="A retention policy, which joins `db`.")] = "",
    precision: Precision = "ns",
) -> Response:
    """InfluxDB 1 line protocol. The token is the password."""
    bucket = db if rp in ("", "autogen") else f"{db}/{rp}"
    return await _write(request, feeds, caller, settings, bucket, precision or "ns")


@router.post("/api/v3/write_lp", status_code=204, openapi_extra=_LINES)
async def write_lines_v3(
    request: Request,
    feeds: Feeds,
    caller: Caller,
    settings: SettingsOf,
    db: Annotated[str, Query(description="Starts the streams' ids.")] = "",
    precision: Annotated[
        str, Query(description="auto, second, millisecond, microsecond or nanosecond.")
    ] = AUTO,
    accept_partial: Annotated[
        bool, Query(description="If false, one unreadable line refuses them all.")
    ] = True,
) -> Response:
    """InfluxDB 3 line protocol. The answer waits for the disk, whatever `no_sync` says."""
    return await _write(request, feeds, caller, settings, db, precision or AUTO, accept_partial)


async def _write(
    request: Request,
    feeds: FeedRegistry,
    caller: Principal,
    settings: Settings,
    bucket: str,
    precision: str,
    accept_partial: bool = True,
) -> Response:
    def read(body: bytes) -> Parsed:
        if precision not in (AUTO, *PRECISIONS):
            detail = f"precision is one of {', '.join(PRECISIONS)} and {AUTO}"
            raise Refusal(400, "invalid_request", detail)
        config, most = settings.feeds.influx, settings.limits.batch
        parsed = read_lines(body, bucket or "influx", precision, config, most)
        unread = Delivery(drops=parsed.drops)
        if not accept_partial and (faults := unread.faults):
            detail = f"nothing was applied: {faults[0].where}: {faults[0].detail}"
            raise Refusal(400, "nothing_applied", detail, **_summary(unread))
        return parsed

    try:
        delivery = await _take(feeds.influx, caller, request, read)
        if faults := delivery.faults:
            detail = f"partial write: {faults[0].where}: {faults[0].detail} dropped={len(faults)}"
            raise Refusal(400, "partial_write", detail, **_summary(delivery))
    except Refusal as refusal:
        refusal.facts |= {"message": refusal.detail, "error": refusal.detail}  # what clients show
        raise
    return Response(status_code=204, headers=_INFLUX_HEADERS)


@router.post("/v1/senml", openapi_extra=_PACK)
async def post_senml(
    request: Request,
    feeds: Feeds,
    caller: Caller,
    settings: SettingsOf,
    device: Annotated[str, Query(description="Starts the streams' ids; for LwM2M.")] = "",
) -> Response:
    """A SenML pack (RFC 8428) in JSON: one stream for each name and unit."""

    def read(body: bytes) -> Parsed:
        if any(kind in request.headers.get("content-type", "") for kind in ("cbor", "xml", "exi")):
            raise Refusal(415, "unsupported_media_type", "send SenML as application/senml+json")
        prefix, most = settings.feeds.senml.prefix, settings.limits.batch
        return read_pack(read_json(body), prefix, time.time(), most, device)

    return _answer(await _take(feeds.senml, caller, request, read))


@router.post("/v1/hooks/{feed}", openapi_extra=_MESSAGE)
async def post_hook(
    feed: str, request: Request, feeds: Feeds, caller: Caller, settings: SettingsOf
) -> Response:
    """A JSON message, or an array of them, read as `[feeds.hooks.NAME]` of the config file says."""
    if feed not in feeds.hooks:
        detail = f"there is no webhook {feed[:64]!r}; each is a [feeds.hooks.NAME] in the config"
        raise Refusal(404, "feed_not_found", detail)
    hook, reader = feeds.hooks[feed]

    def read(body: bytes) -> Parsed:
        return reader.read(body, "the body", {}, time.time(), settings.limits.batch)

    return _answer(await _take(hook, caller, request, read))


async def _take(
    feed: Feed, caller: Principal, request: Request, read: Callable[[bytes], Parsed]
) -> Delivery:
    caller.require("write", caller.prefix)
    feed.received()
    body = await request.body()
    try:
        parsed = read(body) if len(body) < _INLINE_BYTES else await in_thread(lambda: read(body))
        delivery = await feed.deliver(caller, parsed)
    except Refusal as refusal:
        feed.dropped([Drop.of(refusal.code, "a whole request", refusal.detail)])
        raise
    if busy := delivery.busy:
        raise Refusal(503, busy.code, busy.detail, **_summary(delivery))
    return delivery


def _summary(delivery: Delivery) -> dict[str, Any]:
    shown = (delivery.faults or delivery.drops)[:100]
    return {
        "accepted": delivery.accepted,
        "duplicates": delivery.duplicates,
        "dropped": sum(drop.values for drop in delivery.drops),
        "drops": [drop._asdict() for drop in shown],
    }


def _answer(delivery: Delivery) -> Response:
    if (faults := delivery.faults) and not (delivery.accepted or delivery.duplicates):
        detail = f"nothing was applied: {faults[0].where}: {faults[0].detail}"
        raise Refusal(422, "nothing_applied", detail, **_summary(delivery))
    streams = list(dict.fromkeys(stream for stream, _ in delivery.estimates))
    return json_response(_summary(delivery) | {"streams": streams})
