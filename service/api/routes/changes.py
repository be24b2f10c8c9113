"""Changing a stream that is in use: patching its config, and retracting a reading."""

from typing import Annotated

from fastapi import APIRouter, Path, Request, Response

from service.api.http.bodies import read_json
from service.api.http.context import Caller, StreamId, StreamsOf
from service.api.http.responses import json_response
from service.api.openapi import schemas
from service.api.routes.queries import refuse_unknown
from service.api.routes.streams import shown_stream
from service.streams import Streams
from service.streams.changes.change import Changed
from service.streams.changes.correction import retract
from service.streams.changes.patching import patch

router = APIRouter(tags=["streams"])

_CHANGED = {"model": schemas.ChangedStream}


@router.patch("/v1/streams/{id}", responses={200: _CHANGED}, openapi_extra=schemas.PATCH_BODY)
async def patch_stream(
    stream_id: StreamId, request: Request, streams: StreamsOf, caller: Caller
) -> Response:
    """Change the config by a JSON merge patch.

    `title`, `unit`, `labels`, `alarms`, `valid`, `late`, `clock` and `history` apply from now on.
    Any other key filters the kept readings again, in a new epoch.
    """
    refuse_unknown(request)
    changed = await patch(streams, caller, stream_id, read_json(await request.body()))
    return await _answer(streams, stream_id, changed)


@router.delete("/v1/streams/{id}/observations/{seq}", responses={200: _CHANGED})
async def retract_observation(
    stream_id: StreamId,
    seq: Annotated[int, Path(description="The reading's seq.", examples=[1])],
    request: Request,
    streams: StreamsOf,
    caller: Caller,
) -> Response:
    """Go on as if a reading had never come. Its row stays in the history, marked `retracted`."""
    refuse_unknown(request)
    return await _answer(streams, stream_id, await retract(streams, caller, stream_id, seq))


async def _answer(streams: Streams, stream_id: str, changed: Changed) -> Response:
    shown = await shown_stream(streams, stream_id, changed.log_head)
    return json_response(
        shown | {"refiltered": changed.refiltered} if changed.refiltered else shown
    )
