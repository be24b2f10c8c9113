"""A stream as a file of NDJSON, out and in: its config, and then its readings."""

import re
from collections.abc import AsyncIterator
from functools import partial
from typing import Any

import orjson
from fastapi import APIRouter, Request, Response

from service.api.http import json_limits
from service.api.http.bodies import SECONDS_A_BYTE, read_json
from service.api.http.context import Caller, StreamId, StreamsOf
from service.api.http.json_shape import BLOCK
from service.api.http.responses import json_response
from service.api.openapi import schemas
from service.api.routes.downloads import download
from service.api.routes.queries import refuse_unknown
from service.api.routes.streams import location, shown_stream
from service.refusal import Refusal
from service.settings.server import Limits
from service.streams.changes.importing import Lines, import_stream
from service.streams.compute import in_thread
from service.streams.log.past import Kept, kept_readings
from smc_core.merging import unmarked

router = APIRouter(tags=["streams"])

NDJSON = "application/x-ndjson"
_CONTENT = re.compile(rb"\S[^\r\n]*")
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_PART_LINES, _PART_BYTES = 1000, 1 << 20


@router.get(
    "/v1/streams/{id}/export", response_class=Response, responses={200: {"content": {NDJSON: {}}}}
)
async def export_stream(stream_id: StreamId, streams: StreamsOf, caller: Caller) -> Response:
    """The config, and then each kept reading that is not retracted, in time order."""
    log_head = await streams.describe(caller, stream_id)

    async def chunks() -> AsyncIterator[bytes]:
        opening = orjson.dumps(log_head.definition.config, option=orjson.OPT_APPEND_NEWLINE)
        async for page in kept_readings(streams.store, stream_id, log_head, log_head.forgotten):
            yield opening + await in_thread(partial(_lines, page))
            opening = b""
        yield opening

    return await download(stream_id, "ndjson", NDJSON, chunks())


def _lines(page: list[Kept]) -> bytes:
    readings = (
        unmarked(each.reading) | {"id": each.sent["id"]} if each.sent else unmarked(each.reading)
        for each in page
    )
    return b"\n".join(map(orjson.dumps, readings)) + b"\n"


@router.post(
    "/v1/streams/{id}/import",
    status_code=201,
    responses={201: {"model": schemas.Stream}},
    openapi_extra=schemas.IMPORT_BODY,
)
async def post_import(
    stream_id: StreamId, request: Request, streams: StreamsOf, caller: Caller
) -> Response:
    """Create a stream from an export, by filtering its readings. It is whole or not at all."""
    refuse_unknown(request)
    caller.require("write", stream_id)
    body = await request.body()
    opening = partial(_opening, body, streams.limits)
    config, start, count = await in_thread(opening, len(body) * SECONDS_A_BYTE / 10)
    log_head = await import_stream(streams, caller, stream_id, config, count, _parts(body, start))
    response = json_response(await shown_stream(streams, stream_id, log_head), 201)
    response.headers["Location"] = location(request, stream_id)
    return response


def _opening(body: bytes, limits: Limits) -> tuple[Any, int, int]:
    """The config, where its line ends, and at most how many readings follow."""
    if body.startswith((b"\xff\xfe", b"\xfe\xff", b"\x1f\x8b")):
        cause = (
            "gzip; send it with Content-Encoding: gzip" if body[0] == 0x1F else "UTF-16, not UTF-8"
        )
        raise Refusal(400, "invalid_json", f"the body is {cause}")
    first = _CONTENT.search(body, len(_BYTE_ORDER_MARK) * body.startswith(_BYTE_ORDER_MARK))
    advice = "an import is NDJSON: a config on its first line, and then a reading on each line"
    if first is None:
        raise Refusal(400, "invalid_json", f"the body is empty; {advice}")
    if len(line := first[0]) > limits.body_bytes:
        detail = f"the config is over {limits.body_bytes:,} bytes (limits.body_bytes)"
        raise Refusal(413, "body_too_large", detail)
    json_limits.check(line, json_limits.of_route("/v1/streams", limits))
    try:
        config = read_json(line, first_line=_line_ends(body, 0, first.start()) + 1)
    except Refusal as refusal:
        raise Refusal(400, "invalid_json", f"{refusal.detail}; {advice}") from None
    if not isinstance(config, dict) or "t" in config or "value" in config:
        raise Refusal(422, "invalid_config", f"the first line is no config; {advice}", pointer="")
    return config, first.end(), _line_ends(body, first.end(), len(body))


def _line_ends(body: bytes, start: int, end: int) -> int:
    return body.count(b"\n", start, end) or body.count(b"\r", start, end)


async def _parts(body: bytes, start: int) -> AsyncIterator[Lines]:
    """The observations after an offset, so few at a time that they take little memory."""
    number = _line_ends(body, 0, start) + 1

    def part() -> Lines:
        nonlocal start, number
        observations, numbers, end = [], list[int](), start + _PART_BYTES
        while (
            len(numbers) < _PART_LINES and start < end and (found := _CONTENT.search(body, start))
        ):
            number, start = number + _line_ends(body, start, found.start()), found.end()
            numbers.append(number)
            observations.append(_observation(found[0], number))
        return observations, numbers

    while (lines := await in_thread(part))[0]:
        yield lines


def _observation(line: bytes, number: int) -> Any:
    try:
        if len(line) > BLOCK:
            json_limits.check(line, json_limits.of_observation())
        return read_json(line, first_line=number)
    except Refusal as refusal:
        return refusal.with_traceback(None)
