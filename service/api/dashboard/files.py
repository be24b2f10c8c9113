"""A file that was dropped on the page: read it, ask what is unclear, then filter all or none."""

import asyncio
from dataclasses import fields
from functools import partial
from typing import Annotated, Any, NamedTuple

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, ConfigDict

from service.access import OWNER, Principal
from service.api.http.context import Caller, StreamId, StreamsOf
from service.api.http.responses import json_response
from service.files import FileError, Reading, Readings, ReadOptions
from service.files.resuming import RowIds, resume
from service.files.text import decompress
from service.refusal import Refusal
from service.settings.server import Limits
from service.streams import OnError, Streams
from service.streams.compute import in_thread
from service.streams.log.head import LogHead
from smc_core.config import Config

router = APIRouter()

_HEADING_LINES = 1000
_SAMPLE = 5
# A file's rows take many times its size, so one is read at a time.
_READER = asyncio.Lock()


class _Asked(BaseModel):
    """Beside `apply` and `create`, these are `ReadOptions`."""

    model_config = ConfigDict(extra="forbid")

    apply: bool = False
    create: bool = False
    value: tuple[str, ...] = ()
    time: tuple[str, ...] = ()
    time_format: str | None = None
    timezone: str | None = None
    where: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    decimal: str | None = None
    delimiter: str | None = None
    header: int | None = None
    encoding: str | None = None
    sheet: str | None = None
    events: bool = False
    sort: bool = False
    skip_bad: bool = False


class _Contents(NamedTuple):
    """`rows` and `observations` leave out the first `known` rows, which the stream has."""

    notes: list[str]
    known: int
    rows: list[Reading]
    observations: list[dict[str, Any]]


@router.post("/dashboard/streams/{id}/file")
async def upload(
    stream_id: StreamId,
    request: Request,
    streams: StreamsOf,
    caller: Caller,
    asked: Annotated[_Asked, Query()],
) -> Response:
    """Without `apply` nothing changes. With `create` the stream is a new one, of the default model.

    A file that cannot be read without guessing gives a `question`.
    """
    caller.require("write", stream_id)
    log_head = None if asked.create else await streams.describe(caller, stream_id)
    given = asked.model_dump(include={field.name for field in fields(ReadOptions)})
    options = ReadOptions(**given, max_bytes=streams.limits.body_bytes)
    try:
        async with _READER:
            data = await request.body()
            contents = await in_thread(partial(_read, data, options, log_head, streams.limits))
    except FileError as error:
        question = {"detail": str(error), "option": error.option, "choices": error.choices}
        return json_response({"question": question})
    observations = contents.observations
    answer: dict[str, Any] = {
        "notes": contents.notes,
        "known": contents.known,
        "count": len(observations),
        "first": observations[:_SAMPLE],
        "last": observations[_SAMPLE:][-1:],
    }
    if not (asked.apply and observations):
        return json_response(answer)
    if asked.create:
        await _create(streams, caller, stream_id, len(observations))
    try:
        return json_response(answer | await _apply(streams, caller, stream_id, contents, options))
    finally:
        if asked.create and not (await streams.describe(caller, stream_id)).seq:
            await streams.delete(OWNER, stream_id)


async def _apply(
    streams: Streams, caller: Principal, stream_id: str, contents: _Contents, options: ReadOptions
) -> dict[str, Any]:
    on_error: OnError = "skip" if options.skip_bad else "abort"
    try:
        outcome = await streams.ingest(caller, stream_id, contents.observations, on_error=on_error)
    except Refusal as refusal:
        if "index" not in refusal.facts:
            raise
        detail = _at_line(contents, refusal.facts["index"], refusal)
        return {"question": {"detail": detail, "option": "skip_bad"}}
    reasons = [_at_line(contents, *each) for each in outcome.rejected[:_SAMPLE]]
    if reasons and not outcome.accepted:
        return {"question": {"detail": f"{reasons[0]}. No row was accepted"}}
    return {"accepted": outcome.accepted, "refused": len(outcome.rejected), "reasons": reasons}


def _read(data: bytes, options: ReadOptions, log_head: LogHead | None, limits: Limits) -> _Contents:
    too_long = FileError(
        f"the file has more than {limits.batch:,} rows, which is the most that this server takes"
        " at once (limits.batch); `motes send` posts a file of any length"
    )
    data = decompress(data, options.max_bytes)
    if max(data.count(b"\n"), data.count(b"\r")) > limits.batch + _HEADING_LINES:
        raise too_long
    shape = (
        (log_head.definition.channels, log_head.definition.inputs) if log_head else (["value"], [])
    )
    readings = Readings(data, options, *shape)
    rows, names = readings.rows or [], list(readings.columns)
    if len(rows) > limits.batch:
        raise too_long
    place = resume(rows, names, log_head.last_id) if log_head else None
    known, ids = place or (0, RowIds(names, log_head.seq if log_head else 0))
    observations = [readings.observation(row) | {"id": ids.next(row)} for row in rows[known:]]
    return _Contents(readings.notes, known, rows[known:], observations)


async def _create(streams: Streams, caller: Principal, stream_id: str, rows: int) -> None:
    """Create a stream whose history is long enough to hold the whole file."""
    history = min(max(rows, Config.model_fields["history"].default), streams.limits.history)
    try:
        created = (await streams.create(caller, stream_id, {"history": history}))[1]
    except Refusal as refusal:
        if refusal.code != "stream_exists":
            raise
        created = False
    if not created:
        detail = f"there is already a stream '{stream_id}'; choose another name"
        raise Refusal(409, "stream_exists", f"{detail}, or drop the file on that stream's page")


def _at_line(contents: _Contents, index: int, refusal: Refusal) -> str:
    return f"line {contents.rows[index].line}: {refusal.detail}"
