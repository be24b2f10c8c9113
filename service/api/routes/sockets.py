"""The WebSockets: estimates and alarms out and, on one stream's socket, observations in."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, suppress
from typing import Any

from fastapi import APIRouter, WebSocket, WebSocketDisconnect

from service import metrics
from service.access import Principal
from service.api.http.bodies import read_frame
from service.api.http.context import StreamsOf
from service.api.http.race import until_either_ends
from service.api.http.resume import resume_point
from service.refusal import Refusal
from service.streams import Outcome, Streams
from service.streams.ingest.request import answer_frames
from service.streams.pubsub.frames import error_frame
from service.streams.pubsub.subscription import Subscription
from service.timeouts import time_limit

router = APIRouter()

_AUTH_SECONDS = 5
_FRAMES_BETWEEN_YIELDS = 100
_UNANSWERED = 128
_NORMAL, _POLICY, _RESTART, _TRY_LATER = 1000, 1008, 1012, 1013


@router.websocket("/v1/streams/{stream_id}/ws")
async def follow_stream(socket: WebSocket, stream_id: str, streams: StreamsOf) -> None:
    async def subscribe(caller: Principal) -> AbstractContextManager[Subscription]:
        place = resume_point(*map(socket.query_params.get, ("after", "epoch", "last_alarm")))
        return await streams.subscribe(caller, stream_id, *place)

    await _converse(socket, streams, subscribe)


@router.websocket("/v1/ws")
async def follow_prefix(
    socket: WebSocket, streams: StreamsOf, prefix: str = "", only: str = ""
) -> None:
    async def subscribe(caller: Principal) -> AbstractContextManager[Subscription]:
        if only not in ("", "alarms"):
            detail = f"query 'only' can be 'alarms'; found {only[:40]!r}"
            raise Refusal(422, "invalid_request", detail, pointer="/only")
        return await streams.subscribe_prefix(caller, prefix, only_alarms=bool(only))

    await _converse(socket, streams, subscribe)


async def _converse(
    socket: WebSocket,
    streams: Streams,
    subscribe: Callable[[Principal], Awaitable[AbstractContextManager[Subscription]]],
) -> None:
    with suppress(WebSocketDisconnect):
        await socket.accept()
        caller = socket.scope["principal"] or await _authenticate(socket)
        if caller is None:
            metrics.REFUSALS.labels("unauthorized").inc()
            return await socket.close(_POLICY, "a valid auth frame is needed")
        try:
            with await subscribe(caller) as subscription:
                listening = _listen(socket, streams, caller, subscription)
                await until_either_ends(listening, _speak(socket, subscription))
        except Refusal as refusal:
            metrics.REFUSALS.labels(refusal.code).inc()
            await _send(socket, error_frame(refusal).text)
            await socket.close(_TRY_LATER if refusal.status == 503 else _POLICY, refusal.code)
        else:
            with suppress(RuntimeError):  # the server's shutdown may have closed it already
                await socket.close(_RESTART if streams.ingest_queue.closing else _NORMAL)


async def _authenticate(socket: WebSocket) -> Principal | None:
    with suppress(TimeoutError, Refusal):
        async with time_limit(_AUTH_SECONDS):
            message = await read_frame(await _receive(socket), socket.app.state.settings.limits)
        if _is_auth(message) and isinstance(message.get("token"), str):
            caller: Principal = socket.app.state.tokens.identify(message["token"])
            return caller
    return None


async def _speak(socket: WebSocket, subscription: Subscription) -> None:
    while frames := await subscription.next_frames():
        for count, frame in enumerate(frames, 1):
            await _send(socket, frame.text)
            if count % _FRAMES_BETWEEN_YIELDS == 0:
                await asyncio.sleep(0)  # sending yields to others only once the buffer is full


async def _listen(
    socket: WebSocket, streams: Streams, caller: Principal, subscription: Subscription
) -> None:
    """Frames are queued without waiting for their answers, so that they can share a commit."""
    unanswered: deque[tuple[asyncio.Future[Outcome], int]] = deque()
    count = 0
    while True:
        observations: list[Any] = [None]
        try:
            message = await read_frame(await _receive(socket), streams.limits)
            if _is_auth(message):
                continue
            observations = message if type(message) is list else [message]
            if subscription.many:
                detail = "this socket only listens; send observations to /v1/streams/{id}/ws"
                raise Refusal(422, "invalid_request", detail)
            future = streams.submit(
                caller, subscription.key, observations, on_error="skip", sender=subscription
            )
            future.add_done_callback(_count_refusal)
            unanswered.append((future, len(observations) + 1))
            count += len(observations) + 1
        except Refusal as refusal:
            metrics.REFUSALS.labels(refusal.code).inc()
            if unanswered:  # answers keep the order of the frames
                await asyncio.wait([unanswered[-1][0]])
            if len(observations) > streams.limits.batch:
                observations = [None]
            subscription.answer(answer_frames(observations, [refusal] * len(observations)))
        while count > _UNANSWERED:
            future, size = unanswered.popleft()
            count -= size
            if not future.done():
                await asyncio.wait([future])
        await subscription.room()


def _count_refusal(future: asyncio.Future[Outcome]) -> None:
    if isinstance(refusal := future.exception(), Refusal):
        metrics.REFUSALS.labels(refusal.code).inc()


def _is_auth(message: Any) -> bool:
    return type(message) is dict and message.get("type") == "auth"


async def _receive(socket: WebSocket) -> bytes:
    message = await socket.receive()
    if message["type"] == "websocket.disconnect":
        raise WebSocketDisconnect
    data: bytes = message.get("bytes") or (message.get("text") or "").encode()
    return data


async def _send(socket: WebSocket, text: str) -> None:
    try:
        await socket.send({"type": "websocket.send", "text": text})
    except RuntimeError:  # how uvicorn says that it has closed the socket itself
        raise WebSocketDisconnect from None
