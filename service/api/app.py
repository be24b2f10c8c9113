"""The application: its routes, its background work and its OpenAPI document."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp

from service.api import dashboard
from service.api.http.auth import Auth
from service.api.http.middleware import Middleware
from service.api.http.responses import answer_with_problems
from service.api.openapi import schemas
from service.api.routes import (
    alarms,
    changes,
    estimates,
    events,
    feeds,
    health,
    jobs,
    models,
    observations,
    outputs,
    queries,
    sockets,
    streams,
    transfer,
)
from service.outputs.registry import OutputRegistry
from service.release import VERSION
from service.streams import Streams
from service.streams.log import annexes

ROUTERS = [
    streams.router,
    observations.router,
    estimates.router,
    transfer.router,
    changes.router,
    alarms.router,
    events.router,
    sockets.router,
    jobs.router,
    models.router,
    feeds.router,
    outputs.router,
    health.router,
    dashboard.router,
]


@asynccontextmanager
async def _free_leftovers(app: FastAPI) -> AsyncIterator[None]:
    """Drop the annexes that a crash left behind, while the server serves."""
    store = app.state.streams.store
    # With no other node, whatever was begun before this start has been given up.
    task = asyncio.create_task(annexes.sweep(store, None, None if store.shared else time.time()))
    try:
        yield
    finally:
        task.cancel()


BACKGROUND: list[Callable[[FastAPI], AbstractAsyncContextManager[None]]] = [
    _free_leftovers,
    outputs.run_outputs,  # before whatever appends, so that a new output misses none of it
    alarms.watch_silences,
    jobs.run_jobs,
    feeds.run_feeds,
    dashboard.run_demo,
]
"""Each is entered once the kernels are ready, and left before the store closes."""

_DESCRIPTION = """
Create a stream from a model, post readings to it, and get filtered estimates.
Run the first example, which creates the stream `tank`; the others then work on it.

Estimates also arrive on the WebSockets `/v1/streams/{id}/ws?after=` and `/v1/ws?prefix=`.
"""


def create_app(registry: Streams) -> tuple[FastAPI, ASGIApp]:
    """The FastAPI app, and the same behind its middleware. Requests wait for `app.state.ready`."""
    app = FastAPIOffline(
        title="motes",
        version=VERSION,
        description=_DESCRIPTION,
        redoc_url=None,
        redirect_slashes=False,
        responses={"default": {"model": schemas.Problem, "description": "A problem."}},
        generate_unique_id_function=lambda route: route.name,
        swagger_ui_parameters={"tryItOutEnabled": True, "validatorUrl": None},
    )
    auth = Auth(registry.settings)
    app.state.streams = registry
    app.state.settings = registry.settings
    app.state.tokens = auth.tokens
    app.state.outputs = OutputRegistry(registry)
    app.state.ready = asyncio.Event()
    for router in ROUTERS:
        app.include_router(router)
    answer_with_problems(app)
    _complete_openapi(app)
    wrapped: ASGIApp = Middleware(queries.NameIgnored(app), registry, auth, app.state.ready)
    if registry.store.shared or registry.settings.outputs.by_name():
        wrapped = outputs.RefuseOwn(wrapped, app.state.outputs)
    if auth.origins:
        exposed = ["Location", "Retry-After", queries.HEADER]
        wrapped = CORSMiddleware(wrapped, auth.origins, ["*"], ["*"], expose_headers=exposed)
    return app, wrapped


def _complete_openapi(app: FastAPI) -> None:
    """Add what the middleware does, which FastAPI cannot see."""
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        document = generate()
        document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        document["security"] = [{"token": []}, {}]
        for operations in document["paths"].values():
            for operation in operations.values():
                content = operation["responses"].get("default", {}).get("content", {})
                if "application/json" in content:
                    content["application/problem+json"] = content.pop("application/json")
        return document

    app.openapi = openapi  # type: ignore[method-assign]
