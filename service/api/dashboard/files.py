"""A file that was dropped on the page: read it, ask what is unclear, then filter all or none."""

import asyncio
from collections.abc import Iterable, Iterator
from dataclasses import fields
from functools import partial
from typing import Annotated, Any, NamedTuple

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, ConfigDict

from service.access import OWNER, Principal
from service.api.dashboard.file_limits import ANY_LENGTH, check_size
from service.api.http.context import Caller, StreamId, StreamsOf
from service.api.http.responses import json_response
from service.files import FileError, Reading, Readings, ReadOptions
from service.files.advice import MANY_MORE, skipping_helps
from service.files.columns import SeveralColumnsError
from service.files.formats.sources import Opened, open_table
from service.files.parts import ReadingPart
from service.files.resuming import RowIds, resume
from service.files.sensors import SeveralSensorsError
from service.files.series import EachSeries
from service.files.tables import Row
from service.refusal import Refusal
from service.settings.server import Limits
from service.streams import OnError, Streams
from service.streams.compute import in_thread
from service.streams.log.head import LogHead
from smc_core import Filter
from smc_core.config import Config

router = APIRouter()

_FOOTER_ROWS = 1000
_MOST_NOTES = 100
_SAMPLE = 5
# A file's rows take many times its size, so one is read at a time.
_READER = asyncio.Lock()


class _Asked(BaseModel):
    """Beside `apply`, `create` and `each`, these are `ReadOptions`."""

    model_config = ConfigDict(extra="forbid")

    apply: bool = False
    create: bool = False
    each: bool = False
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
    """One stream's part of a file, less the first `known` rows, which the stream has."""

    stream: str
    known: int
    rows: list[Reading]
    observations: list[dict[str, Any]]


class _File(NamedTuple):
    notes: list[str]
    config: dict[str, Any]  # of the streams that it makes
    parts: list[_Contents]


@router.post("/dashboard/streams/{id}/file")
async def upload(
    stream_id: StreamId,
    request: Request,
    streams: StreamsOf,
    caller: Caller,
    asked: Annotated[_Asked, Query()],
) -> Response:
    """Without `apply` nothing changes. With `create` the stream is a new one, of the default model.

    With `each` too, there is a new stream for each series, whose id begins with this one. A file
    that cannot be read without guessing gives a `question`.
    """
    caller.require("write", stream_id)
    if asked.each and not asked.create:
        raise Refusal(422, "invalid_request", "`each` makes new streams, so it needs `create`")
    log_head = None if asked.create else await streams.describe(caller, stream_id)
    try:
        async with _READER:
            read = partial(_read, await request.body(), asked, stream_id, log_head, streams.limits)
            file = await in_thread(read)
    except FileError as error:
        question: dict[str, Any] = {
            "detail": str(error),
            "option": error.option,
            "choices": error.choices,
            "each": asked.create and isinstance(error, SeveralSensorsError | SeveralColumnsError),
        }
        return json_response({"question": question})
    observations = file.parts[0].observations
    answer: dict[str, Any] = {
        "notes": file.notes,
        "known": file.parts[0].known,
        "count": sum(len(part.observations) for part in file.parts),
        "first": observations[:_SAMPLE],
        "last": observations[_SAMPLE:][-1:],
    }
    if asked.each:
        answer["streams"] = [
            {"id": p.stream, "count": len(p.rows), "first": p.observations[0]} for p in file.parts
        ]
    if not (asked.apply and observations):
        return json_response(answer)
    made: list[str] = []
    try:
        for part in file.parts if asked.create else ():
            await _create(streams, caller, part, file.config, asked.each)
            made.append(part.stream)
        outcome = await _apply(streams, caller, file.parts, asked.skip_bad)
        if "question" not in outcome:
            made.clear()
        return json_response(answer | outcome)
    finally:
        for new in made:
            # Another sender may have reached a lone new stream meanwhile.
            if asked.each or not (await streams.describe(caller, new)).seq:
                await streams.delete(OWNER, new)


async def _apply(
    streams: Streams, caller: Principal, parts: list[_Contents], skip_bad: bool
) -> dict[str, Any]:
    on_error: OnError = "skip" if skip_bad else "abort"
    accepted, refused, reasons = 0, 0, []
    for part in parts:
        try:
            outcome = await streams.ingest(
                caller, part.stream, part.observations, on_error=on_error, wants_all=False
            )
        except Refusal as refusal:
            if "index" not in refusal.facts:
                raise
            index = refusal.facts["index"]
            config = (await streams.describe(caller, part.stream)).definition.config
            helps = await in_thread(partial(skipping_helps, config, part.observations, index))
            detail = _at_line(part, index, refusal) + MANY_MORE * (not helps and len(part.rows) > 1)
            return {"question": {"detail": detail, "option": "skip_bad" if helps else None}}
        found = [_at_line(part, *each) for each in outcome.rejected[:_SAMPLE]]
        if found and not outcome.accepted:
            return {"question": {"detail": f"{found[0]}. No row was accepted"}}
        accepted, refused = accepted + outcome.accepted, refused + len(outcome.rejected)
        reasons += found
    return {"accepted": accepted, "refused": refused, "reasons": reasons[:_SAMPLE]}


def _read(
    data: bytes, asked: _Asked, stream_id: str, log_head: LogHead | None, limits: Limits
) -> _File:
    too_long = FileError(
        f"the file has more than {limits.batch:,} rows, which is the most that this server takes"
        f" at once (limits.batch); {ANY_LENGTH}"
    )

    def bounded(rows: Iterable[Row]) -> Iterator[Row]:
        for count, row in enumerate(rows):
            if count == limits.batch + _FOOTER_ROWS:
                raise too_long
            yield row

    notes: list[str] = []
    given = asked.model_dump(include={field.name for field in fields(ReadOptions)})
    options = ReadOptions(**given, max_bytes=limits.body_bytes)
    check_size(data, options, limits)
    opened = Opened(open_table(data, options, notes.append).table.mapped(bounded))
    config = {} if log_head else opened.table.model_for(options.value)
    if config:
        notes.append(f"it holds GPS fixes, so the model is {config['model']}")
    shape = log_head.definition if log_head else Filter(**config)
    if asked.each:
        split = EachSeries(
            opened, options, shape.channels, shape.inputs, stream_id, notes.append, limits.batch
        )
        found = {series.stream: series.readings for series in split.series}
    else:
        found = {stream_id: Readings(opened, options, shape.channels, shape.inputs, notes.append)}
    if any(len(readings.rows or ()) > limits.batch for readings in found.values()):
        raise too_long
    return _File(
        notes[:_MOST_NOTES], config, [_contents(*each, log_head) for each in found.items()]
    )


def _contents(stream_id: str, readings: Readings, log_head: LogHead | None) -> _Contents:
    rows, names = list(readings.rows or ()), list(readings.columns)
    place = (
        resume(readings.rows.parts(), names, log_head.last_id)
        if log_head and readings.rows
        else None
    )
    known, ids = place or (0, RowIds(names, log_head.seq if log_head else 0))
    new = ReadingPart.of(rows[known:], len(names))
    return _Contents(stream_id, known, rows[known:], readings.observations_of(new, ids.of(new)))


async def _create(
    streams: Streams, caller: Principal, part: _Contents, config: dict[str, Any], each: bool
) -> None:
    """Create a stream whose history is long enough to hold the whole file."""
    usual = Config.model_fields["history"].default
    history = min(max(len(part.rows), usual), streams.limits.history)
    try:
        created = (await streams.create(caller, part.stream, config | {"history": history}))[1]
    except Refusal as refusal:
        if refusal.code != "stream_exists":
            raise
        created = False
    if not created:
        other = (
            "add to them with `motes send --each`"
            if each
            else "drop the file on that stream's page"
        )
        detail = f"there is already a stream '{part.stream}'; choose another name, or {other}"
        raise Refusal(409, "stream_exists", detail)


def _at_line(contents: _Contents, index: int, refusal: Refusal) -> str:
    return f"line {contents.rows[index].line}: {refusal.detail}"
