"""The alarms that are raised now, and a stream's past events."""

from contextlib import AbstractAsyncContextManager
from heapq import nlargest
from operator import itemgetter
from typing import Annotated, Any

from fastapi import APIRouter, FastAPI, Query, Response

from service.api.http.context import Caller, StreamId, StreamsOf
from service.api.http.responses import json_response
from service.api.http.resume import alarm_point
from service.api.openapi import schemas
from service.streams.alarms.silence import watching
from service.streams.log.alarm_log import KEPT

router = APIRouter(tags=["alarms"])


def watch_silences(app: FastAPI) -> AbstractAsyncContextManager[None]:
    return watching(app.state.streams)


@router.get("/v1/alarms", responses={200: {"model": schemas.AlarmList}})
async def list_alarms(
    streams: StreamsOf,
    caller: Caller,
    prefix: Annotated[str, Query(description="Of streams whose ids start with this.")] = "",
    limit: Annotated[
        int | None, Query(ge=1, description="Only the newest so many, newest first.")
    ] = None,
    latest: Annotated[bool, Query(description="Add the id of each stream's last event.")] = False,
) -> Response:
    """The alarms that are raised now, in order of their streams' ids."""
    ledgers = await streams.ledgers(caller, prefix)
    raised = [each for name, ledger in ledgers.items() for each in ledger.shown(name)]
    answer: dict[str, Any] = {"alarms": raised}
    if limit:
        answer = {"alarms": nlargest(limit, raised, itemgetter("at")), "total": len(raised)}
    if latest:
        answer["latest"] = {
            name: ledger.id_of(ledger.total) for name, ledger in ledgers.items() if ledger.total
        }
    return json_response(answer)


@router.get("/v1/streams/{id}/alarms", responses={200: {"model": schemas.AlarmEvents}})
async def get_alarm_events(
    stream_id: StreamId,
    streams: StreamsOf,
    caller: Caller,
    after: Annotated[
        str | None, Query(description="Start after this event's id or number.")
    ] = None,
    limit: Annotated[
        int, Query(ge=1, le=KEPT, description="With no `after`, the latest so many.")
    ] = KEPT,
) -> Response:
    """The times that a stream's alarms were raised and cleared, oldest first."""
    after = alarm_point(after, "after")
    if (ledger := (await streams.describe(caller, stream_id)).ledger) is None:
        return json_response({"events": []})
    start = max(ledger.total - limit, 0) if after is None else ledger.number_of(after)
    return json_response({"events": await streams.alarm_events(stream_id, ledger, start, limit)})
