"""What the page needs to know about a model, to edit it and to draw it."""

from fastapi import APIRouter, Request, Response

from service.api.dashboard.vocabulary import vocabulary
from service.api.http.bodies import read_json
from service.api.http.context import Caller, StreamId, StreamsOf
from service.api.http.outline import outline_of
from service.api.http.responses import json_response
from service.api.openapi import schemas
from service.refusal import Refusal
from service.streams.compute import in_thread

router = APIRouter()


@router.post("/dashboard/check", openapi_extra=schemas.CONFIG_BODY)
async def check(request: Request, streams: StreamsOf) -> Response:
    """As /v1/models/check, but a fault in half-typed text is an answer, not a failed request."""
    try:
        definition = await streams.check(read_json(await request.body(), {}))
    except Refusal as refusal:
        if refusal.status != 422:
            raise
        return json_response({"problem": refusal.problem()})
    return json_response({"plan": definition.plan, "channels": definition.channels})


@router.get("/dashboard/words")
async def words() -> Response:
    return json_response(vocabulary())


@router.get("/dashboard/streams/{id}")
async def outline(stream_id: StreamId, streams: StreamsOf, caller: Caller) -> Response:
    config = (await streams.describe(caller, stream_id)).definition.config
    return json_response(await in_thread(lambda: outline_of(config)))
