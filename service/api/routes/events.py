"""A stream's frames as server-sent events."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, suppress
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Header, Query, Response
from starlette.types import Receive, Scope, Send

from service.api.http.context import Caller, StreamId, StreamsOf
from service.api.http.race import until_either_ends
from service.api.http.resume import resume_point
from service.refusal import Refusal
from service.streams.pubsub.frames import Frame, error_frame
from service.streams.pubsub.subscription import Subscription
from service.timeouts import time_limit

router = APIRouter(tags=["estimates"])

_KEEPALIVE_SECONDS = 15
_FRAMES_A_WRITE = 200
_HEADERS = [
    (b"content-type", b"text/event-stream; charset=utf-8"),
    (b"cache-control", b"no-cache"),
    (b"x-accel-buffering", b"no"),
]


class EventStream(Response):
    def __init__(
        self, subscribe: Callable[[], Awaitable[AbstractContextManager[Subscription]]]
    ) -> None:
        super().__init__()
        self._subscribe = subscribe

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with await self._subscribe() as subscription, suppress(OSError):
            await send({"type": "http.response.start", "status": 200, "headers": _HEADERS})
            await until_either_ends(_write(subscription, send), _await_disconnect(receive))


@router.get(
    "/v1/streams/{id}/events",
    response_class=Response,
    responses={200: {"content": {"text/event-stream": {}}}},
)
async def get_events(
    stream_id: StreamId,
    streams: StreamsOf,
    caller: Caller,
    after: Annotated[str | None, Query(description="First replay what follows this seq.")] = None,
    epoch: Annotated[str | None, Query(description="The epoch that `after` belongs to.")] = None,
    last_alarm: Annotated[
        str | None, Query(description="The id of the last alarm frame that was seen.")
    ] = None,
    last_event_id: Annotated[str | None, Header(description="Takes `after`'s place.")] = None,
) -> Response:
    """The frames of the WebSocket `/v1/streams/{id}/ws`. It does not end, so try it with curl."""
    # A browser reconnects to the same URL, whose `last_alarm` is then out of date.
    place = resume_point(last_event_id or after, epoch, None if last_event_id else last_alarm)
    return EventStream(partial(streams.subscribe, caller, stream_id, *place))


async def _write(subscription: Subscription, send: Send) -> None:
    async def write(text: str, more: bool = True) -> None:
        await send({"type": "http.response.body", "body": text.encode(), "more_body": more})

    while True:
        try:
            async with time_limit(_KEEPALIVE_SECONDS):
                frames = await subscription.next_frames()
        except TimeoutError:
            await write(": keepalive\n\n")
            continue
        except Refusal as refusal:
            return await write(_event(error_frame(refusal)), more=False)
        if not frames:
            return await write("", more=False)
        for start in range(0, len(frames), _FRAMES_A_WRITE):
            await write("".join(map(_event, frames[start : start + _FRAMES_A_WRITE])))


def _event(frame: Frame) -> str:
    return (f"id: {frame.resume}\n" if frame.resume else "") + f"data: {frame.text}\n\n"


async def _await_disconnect(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
