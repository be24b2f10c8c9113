"""What a stream knows: its history, its particles and its forecast."""

from collections.abc import AsyncIterator
from functools import partial
from typing import Annotated, Any, Literal

import orjson
from fastapi import APIRouter, Query, Request, Response
from starlette.responses import StreamingResponse

from service.api.http.bodies import read_json
from service.api.http.context import Caller, StreamId, StreamsOf
from service.api.http.responses import json_response
from service.api.openapi import schemas
from service.estimate_table import Table
from service.refusal import Refusal
from service.streams import Streams
from service.streams.compute import in_thread
from service.streams.log.head import LogHead
from smc_core import Filter

router = APIRouter(tags=["estimates"])

_PAGE, _LARGEST_PAGE = 1000, 10_000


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
) -> Response:
    """The estimates that were answered, oldest first, as far back as `history` reaches."""
    log_head = await streams.describe(caller, stream_id)
    after = min(after, log_head.seq)
    if format == "csv" or (format is None and "text/csv" in request.headers.get("accept", "")):
        return await _as_csv(streams, stream_id, log_head, after, limit or log_head.seq)
    size = min(limit or _PAGE, _LARGEST_PAGE)
    first, estimates = await streams.estimates(stream_id, log_head, after, size)
    # An empty page short of the end means that those estimates have just been trimmed.
    reached = first + len(estimates) - 1 if estimates else min(first + size - 1, log_head.seq)
    return json_response(
        {
            "epoch": log_head.definition.epoch,
            "estimates": orjson.Fragment(b"[%b]" % b",".join(estimates)),
            "next": reached if after < log_head.seq else None,
        }
    )


@router.get("/v1/streams/{id}/particles", responses={200: {"model": schemas.Particles}})
async def get_particles(stream_id: StreamId, streams: StreamsOf, caller: Caller) -> Response:
    """The weighted particles behind the latest estimate."""

    def particles(filter: Filter) -> bytes:
        return orjson.dumps(filter.particles(), _as_list, orjson.OPT_SERIALIZE_NUMPY)

    return json_response(await streams.consult(caller, stream_id, particles))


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
        steps = filter.forecast(**asked, max_work=streams.limits.work_seconds)
        return orjson.dumps({"forecast": steps})

    return json_response(await streams.consult(caller, stream_id, forecast))


def _as_list(array: Any) -> Any:
    return array.tolist()


async def _as_csv(
    streams: Streams, stream_id: str, log_head: LogHead, after: int, limit: int
) -> Response:
    # The first page is read before the status is sent, so that a failure is still a problem.
    first, page = await streams.estimates(stream_id, log_head, after, min(limit, _LARGEST_PAGE))
    table = Table(log_head.estimate, log_head.definition.merges)

    async def chunks(page: list[bytes]) -> AsyncIterator[str]:
        yield table.header()
        seq, end = first - 1, min(log_head.seq, first + limit - 1)
        while page:
            yield await in_thread(partial(table.rows, page))
            seq += len(page)
            start, page = await streams.estimates(
                stream_id, log_head, seq, min(end - seq, _LARGEST_PAGE)
            )
            if seq < end and (start != seq + 1 or not page):
                # Breaking the connection is the only way left to say that the file is not whole.
                raise RuntimeError(f"the history of '{stream_id}' was dropped during its download")

    name = stream_id.replace(":", "_")
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingResponse(chunks(page), headers=headers, media_type="text/csv")
