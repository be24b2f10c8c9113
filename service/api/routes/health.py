"""Liveness, readiness and metrics."""

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from service import metrics
from service.api.http.context import Caller, StreamsOf
from service.api.http.responses import json_response
from service.refusal import Refusal
from service.release import VERSION
from service.storage.store import StoreError
from service.streams.failures import explain

router = APIRouter(tags=["operations"])


@router.get("/healthz")
@router.head("/healthz", include_in_schema=False)
async def get_health() -> Response:
    """200 while the process is alive."""
    return json_response({"status": "ok", "version": VERSION})


@router.get("/readyz")
@router.head("/readyz", include_in_schema=False)
async def get_readiness(request: Request, streams: StreamsOf) -> Response:
    """200 when a reading would be taken; 503 while compiling, or while the store cannot write."""
    if not request.app.state.ready.is_set():
        raise Refusal(503, "starting", "the server is loading or compiling its kernels")
    try:
        await streams.store.check()
    except StoreError as error:
        raise explain(error) from None
    return json_response({"status": "ready"})


@router.get("/health")
@router.head("/health", include_in_schema=False)
async def get_influx_health(request: Request, streams: StreamsOf) -> Response:
    """`/readyz` in the form that InfluxDB clients probe."""
    answer = {"name": "motes", "version": VERSION, "checks": []}
    try:
        await get_readiness(request, streams)
    except Refusal as refusal:
        refusal.facts |= answer | {"message": refusal.detail}
        raise
    return json_response(answer | {"status": "pass", "message": "ready for writes"})


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def get_metrics(streams: StreamsOf, caller: Caller) -> Response:
    """Prometheus metrics. They cover every stream, so a token with a prefix is refused."""
    caller.require("read", "")
    try:
        metrics.STREAMS.set(await streams.store.count())
    except StoreError:  # the other figures matter most just then
        metrics.STORE_ERRORS.inc()
    metrics.CACHE_BYTES.set(streams.cache.nbytes)
    metrics.QUEUED_READINGS.set(streams.ingest_queue.readings)
    return Response(generate_latest(metrics.REGISTRY), media_type=CONTENT_TYPE_LATEST)
