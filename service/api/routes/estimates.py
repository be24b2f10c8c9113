"""What a stream knows: its history, its particles and its forecast."""

import io
import math
import re
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import aclosing
from functools import partial
from typing import Annotated, Any, Literal

import orjson
from fastapi import APIRouter, Query, Request, Response

from service.access import Principal
from service.api.http.bodies import read_json
from service.api.http.context import Caller, StreamId, StreamsOf
from service.api.http.responses import json_response
from service.api.openapi import schemas
from service.api.routes.downloads import download
from service.estimate_table import Table
from service.refusal import Refusal
from service.storage.store import Store
from service.streams import Streams, sizes
from service.streams.compute import in_thread
from service.streams.failures import explain
from service.streams.log.head import LogHead
from service.streams.log.history import read_answered
from service.streams.log.outline import Row
from service.streams.log.selection import Selected, Selection
from smc_core import Filter
from smc_core.readings import datetimes
from smc_core.readings.reader import MAX_FORECAST_STEPS

router = APIRouter(tags=["estimates"])

_PAGE, _LARGEST_PAGE, _PAGE_BYTES = 1000, 10_000, 8 << 20
_CSV_ROW_SECONDS = 30e-6
_SECONDS_A_BYTE = 5e-9
_ATTEMPTS = 3
_is_number = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII).fullmatch


@router.get(
    "/v1/streams/{id}/estimates",
    responses={200: {"model": schemas.History, "content": {"text/csv": {}}}},
)
async def get_estimates(
    stream_id: StreamId,
    request: Request,
    streams: StreamsOf,
    caller: Caller,
    after: Annotated[int, Query(ge=0, description="Start after this seq.")] = 0,
    limit: Annotated[
        int | None, Query(ge=1, description="JSON: 1,000, and at most 10,000. CSV: all.")
    ] = None,
    format: Annotated[Literal["json", "csv"] | None, Query(description="Or by `Accept`.")] = None,
    start: Annotated[str | None, Query(alias="from", description="A `t`, included.")] = None,
    end: Annotated[str | None, Query(alias="to", description="A `t`, included.")] = None,
    order: Annotated[Literal["asc", "desc"], Query(description="`desc`: newest first.")] = "asc",
    last: Annotated[int | None, Query(ge=1, description="Only the latest so many.")] = None,
    points: Annotated[
        int | None, Query(ge=1, description="Thin to at most so many, keeping the extremes.")
    ] = None,
) -> Response:
    """The estimates that were answered, oldest first, as far back as `history` reaches."""
    points = points and min(points, _LARGEST_PAGE)
    query = Selected(_time("from", start), _time("to", end), order == "desc", last, points, after)
    if format == "csv" or (format is None and "text/csv" in request.headers.get("accept", "")):
        return await _steadily(streams, caller, stream_id, partial(_as_csv, query, limit))
    if query != Selected(after=after):
        size = min(limit or points or last or _PAGE, _LARGEST_PAGE)
        return await _steadily(streams, caller, stream_id, partial(_as_json, query, size))
    log_head = await streams.describe(caller, stream_id)
    after = min(after, log_head.seq)
    size = min(limit or _PAGE, _LARGEST_PAGE)
    first, estimates = await streams.estimates(stream_id, log_head, after, size)
    # An empty page short of the end means that those estimates have just been trimmed.
    reached = first + len(estimates) - 1 if estimates else min(first + size - 1, log_head.seq)
    return _history(log_head, estimates, reached if after < log_head.seq else None)


@router.get("/v1/streams/{id}/particles", responses={200: {"model": schemas.Particles}})
async def get_particles(stream_id: StreamId, streams: StreamsOf, caller: Caller) -> Response:
    """The weighted particles behind the latest estimate."""

    def particles(filter: Filter) -> bytes:
        return orjson.dumps(filter.particles(), _as_list, orjson.OPT_SERIALIZE_NUMPY)

    log_head = await streams.describe(caller, stream_id)
    latest = orjson.loads(log_head.estimate or b'{"state": {}, "params": {}}')
    names = len(latest["state"]) + len(log_head.definition.plan["parameters"])
    nbytes = sizes.of_particles(log_head.definition.config["particles"], names, streams.limits)
    needs = nbytes, nbytes * _SECONDS_A_BYTE
    return json_response(await streams.consult(caller, stream_id, particles, lambda _: needs))


@router.post(
    "/v1/streams/{id}/forecast",
    responses={200: {"model": schemas.Forecast}},
    openapi_extra=schemas.FORECAST_BODY,
)
async def post_forecast(
    stream_id: StreamId, request: Request, streams: StreamsOf, caller: Caller
) -> Response:
    """Predict the states and readings some steps ahead. The stream is unchanged."""
    asked = read_json(await request.body(), {})
    if not isinstance(asked, dict) or asked.keys() - schemas.FORECAST_KEYS:
        detail = "a forecast's body is an object with any of the keys steps, dt and inputs"
        raise Refusal(422, "invalid_request", detail, pointer="")

    def forecast(filter: Filter) -> bytes:
        steps = filter.iter_forecast(**asked, max_work=streams.limits.work_seconds)
        answer = io.BytesIO()
        answer.write(b'{"forecast":[')
        for number, step in enumerate(steps):
            answer.write(b"," * bool(number) + orjson.dumps(step))
        answer.write(b"]}")
        return answer.getvalue()

    def needs(filter: Filter) -> tuple[int, float]:
        steps = asked.get("steps", 1)
        if type(steps) is not int or not 1 <= steps <= MAX_FORECAST_STEPS:
            return 0, 0.0  # the filter says what is wrong with it
        nbytes = sizes.of_forecast(filter, steps, streams.limits)
        return nbytes, steps * filter.cost + nbytes * _SECONDS_A_BYTE

    return json_response(await streams.consult(caller, stream_id, forecast, needs))


def _as_list(array: Any) -> Any:
    return array.tolist()


def _time(name: str, text: str | None) -> float | str | None:
    if text is None:
        return None
    if _is_number(text) and math.isfinite(number := float(text)):
        return number
    # The + of an offset, if it was not escaped, has become a space.
    if datetimes.parse(dated := re.sub(r"(?<=:\d\d)(\.\d+)? ", r"\1+", text)) is not None:
        return dated
    detail = (
        f"query '{name}' must be a number, or an RFC 3339 date-time such as 2026-03-01T12:00:00Z;"
        f" found {text[:40]!r}"
    )
    raise Refusal(422, "invalid_request", detail, pointer=f"/{name}")


async def _steadily(
    streams: Streams,
    caller: Principal,
    stream_id: str,
    answer: Callable[[Store, str, LogHead], Awaitable[Response]],
) -> Response:
    """Answer from a log head; from a later one if its rows are trimmed or replaced meanwhile."""
    for _ in range(_ATTEMPTS):
        try:
            return await answer(streams.store, stream_id, await streams.describe(caller, stream_id))
        except Exception as error:
            if (refusal := explain(error, stream_id)).code != "overloaded":
                break
    raise refusal


def _history(log_head: LogHead, estimates: list[bytes], following: int | None) -> Response:
    rows = orjson.Fragment(b"[%b]" % b",".join(estimates))
    return json_response({"epoch": log_head.definition.epoch, "estimates": rows, "next": following})


async def _as_json(
    query: Selected, size: int, store: Store, stream_id: str, log_head: LogHead
) -> Response:
    rows: list[Row] = []
    nbytes = 0
    # One more than is wanted shows whether there is another page.
    wanted = size if query.points else size + 1
    async with aclosing(Selection(store, stream_id, log_head, query).rows(wanted)) as pages:
        async for page in pages:
            if nbytes > _PAGE_BYTES and not query.points:
                size = len(rows)
            rows += page
            nbytes += sum(len(text) for _, text in page)
            if len(rows) > size:
                break
    following = rows[size - 1][0] if len(rows) > size else None
    return _history(log_head, [text for _, text in rows[:size]], following)


async def _as_csv(
    query: Selected, limit: int | None, store: Store, stream_id: str, log_head: LogHead
) -> Response:
    """A stream with a retracted reading has the column `retracted`, which is 0 or 1."""
    latest = (await read_answered(store, stream_id, log_head, log_head.seq - 1, 1))[1]
    retracted = {seq for seq in log_head.retracted if seq > log_head.forgotten}

    def flagged(seq: int, text: bytes) -> bytes:
        return b'%b,"retracted":%d}' % (text[:-1], seq in retracted) if retracted else text

    has_merged = any(old["late"] == "merge" for _, old in log_head.definition.earlier)
    alarms = log_head.ledger and [*log_head.definition.config.get("alarms", ())]
    merges = log_head.definition.merges or has_merged
    table = Table(flagged(0, latest[0]) if latest else None, merges, alarms)

    async def chunks() -> AsyncIterator[str]:
        opening = table.header()
        async for page in Selection(store, stream_id, log_head, query).rows(limit or log_head.seq):
            lines = partial(table.rows, [flagged(*row) for row in page])
            yield opening + await in_thread(lines, len(page) * _CSV_ROW_SECONDS)
            opening = ""
        yield opening

    return await download(stream_id, "csv", "text/csv", chunks())
