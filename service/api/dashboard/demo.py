"""Starting and stopping the demo: with the server, or from the page."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from fastapi import APIRouter, FastAPI, Request, Response

from service.api.http.context import Caller
from service.api.http.responses import json_response
from service.demo import Demo
from service.demo.scenes import PREFIX
from service.refusal import Refusal
from service.settings.server import SettingsError

router = APIRouter()


@asynccontextmanager
async def run_demo(app: FastAPI) -> AsyncIterator[None]:
    with closing(Demo(app.state.streams)) as demo:
        app.state.demo = demo
        if app.state.settings.demo:
            try:
                await demo.start()
            except Refusal as refusal:
                raise SettingsError(f"cannot start the demo: {refusal.detail}") from None
        yield


@router.post("/dashboard/demo")
async def start_demo(request: Request, caller: Caller) -> Response:
    caller.require("write", PREFIX)
    await request.app.state.demo.start()
    return json_response({"streams": request.app.state.demo.ids})


@router.delete("/dashboard/demo")
async def stop_demo(request: Request, caller: Caller) -> Response:
    caller.require("admin", PREFIX)
    await request.app.state.demo.stop()
    return json_response({"streams": request.app.state.demo.ids})
