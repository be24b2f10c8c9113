"""POST /v1/streams/{id}/observations. The middleware calls `observe` itself, ahead of FastAPI."""

from functools import lru_cache, partial
from typing import Annotated, Any, Literal, get_args
from urllib.parse import parse_qsl

import orjson
from fastapi import APIRouter, Query, Request, Response
from starlette.types import Scope

from service.api.http.bodies import SECONDS_A_BYTE, SMALL_BODY, observations_in
from service.api.http.context import StreamId, StreamsOf
from service.api.http.responses import json_response
from service.api.openapi import schemas
from service.refusal import Refusal
from service.streams import OnError, Streams
from service.streams.compute import in_thread
from service.streams.ingest.duplicates import id_of

router = APIRouter(tags=["observations"])

Wanted = Literal["all", "last", "none", "warned"]
_NDJSON = (b"application/x-ndjson", b"application/ndjson", b"application/jsonl")


@router.post(
    "/v1/streams/{id}/observations",
    responses={200: {"model": schemas.Estimate | schemas.Batch}},
    openapi_extra=schemas.OBSERVATIONS_BODY,
)
async def post_observations(
    stream_id: StreamId,
    request: Request,
    streams: StreamsOf,
    estimates: Annotated[Wanted, Query(description="Which of a batch's to return.")] = "all",
    on_error: Annotated[OnError, Query(description="`abort` applies all or nothing.")] = "abort",
    create: Annotated[
        str | None, Query(description="A built-in model or template for a missing stream.")
    ] = None,
) -> Response:
    """One observation gives its estimate; an array or NDJSON gives a batch's outcome.

    The answer comes once the readings are stored. NDJSON is `application/x-ndjson`.
    """
    headers, body = dict(request.headers.raw), await request.body()
    return json_response(await observe(streams, request.scope, stream_id, headers, body))


def stream_posted_to(path: str) -> str | None:
    parts = path.split("/")
    if len(parts) == 5 and parts[4] == "observations" and path.startswith("/v1/streams/"):
        return parts[3]
    return None


async def observe(
    streams: Streams, scope: Scope, stream_id: str, headers: dict[bytes, bytes], body: bytes
) -> bytes:
    wanted, on_error, create = _options(scope["query_string"])
    lines = headers.get(b"content-type", b"").lower().startswith(_NDJSON)
    if len(body) <= SMALL_BODY:
        observations, batch = observations_in(body, lines, streams.limits)
    else:
        read = partial(observations_in, body, lines, streams.limits)
        observations, batch = await in_thread(read, len(body) * SECONDS_A_BYTE)
    try:
        outcome = await streams.ingest(
            scope["principal"],
            stream_id,
            observations,
            on_error=on_error if batch else "abort",
            create=create,
            wants_all=wanted in ("all", "warned"),
        )
    except Refusal as refusal:
        raise _located(refusal, observations, batch) from None
    if not batch:
        (answer,) = outcome.answers
        assert isinstance(answer, bytes)  # a refusal was raised
        return answer
    rejected = [
        refusal.problem() | {"index": index, "id": id_of(observations[index])}
        for index, refusal in outcome.rejected
    ]
    return b'{"accepted":%d,"duplicates":%d,"rejected":%b,"estimates":[%b]}' % (
        outcome.accepted,
        outcome.duplicates,
        orjson.dumps(rejected),
        b",".join(_chosen(outcome.estimates, wanted)),
    )


def _chosen(estimates: list[bytes], wanted: Wanted) -> list[bytes]:
    if wanted == "warned":
        # Only the estimate's own key can be spelled so: in a string, the quotes would be escaped.
        return [each for each in estimates[:-1] if b'"warnings":[]' not in each] + estimates[-1:]
    return [] if wanted == "none" else estimates[-1 if wanted == "last" else 0 :]


@lru_cache(maxsize=64)
def _options(query: bytes) -> tuple[Any, Any, str | None]:
    given = dict(parse_qsl(query.decode("latin-1"), keep_blank_values=True))
    # A reading's `t` or `id` put here would otherwise be lost without a word.
    for name in given.keys() - {"estimates", "on_error", "create"}:
        detail = (
            f"unknown query {name[:40]!r}; the queries are estimates, on_error and create, "
            "and an observation's fields go in the body"
        )
        raise Refusal(422, "invalid_request", detail, pointer="")
    options = {"estimates": "all", "on_error": "abort"} | given
    for name, choices in (("estimates", get_args(Wanted)), ("on_error", get_args(OnError))):
        if options[name] not in choices:
            detail = f"query '{name}' is one of {', '.join(choices)}; found {options[name][:40]!r}"
            raise Refusal(422, "invalid_request", detail, pointer=f"/{name}")
    return options["estimates"], options["on_error"], options.get("create")


def _located(refusal: Refusal, observations: list[Any], batch: bool) -> Refusal:
    """Point at the observation at fault within the body that was sent."""
    facts = dict(refusal.facts)
    index = facts.pop("index", None)
    if index is None:
        return refusal
    detail, pointer = refusal.detail, refusal.pointer
    if batch:
        facts |= {"index": index, "id": id_of(observations[index])}
        detail = f"at index {index}: {detail}. Nothing was applied; ?on_error=skip keeps the rest"
        pointer = f"/{index}{pointer or ''}"
    return Refusal(refusal.status, refusal.code, detail, pointer=pointer, **facts)
