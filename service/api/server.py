"""The server process: listen, compile, serve, drain."""

import asyncio
import gc
import logging
import os
import socket
import sys
import threading
from contextlib import AsyncExitStack, suppress
from types import FrameType

import uvicorn
from fastapi import FastAPI

from service.api.app import BACKGROUND, create_app
from service.api.http.connections import Connection
from service.logs import configure_logs
from service.refusal import Refusal
from service.settings.server import Settings, SettingsError
from service.storage import open_store
from service.storage.overlay import OverlayStore
from service.streams import Streams
from service.streams.compute import in_thread
from smc_core.alarms import unusual
from smc_core.engine import is_warm, warm_up

log = logging.getLogger("motes")

_DRAIN_SECONDS = 3
_EXIT_SECONDS = 4.5


def run(settings: Settings) -> None:
    """Serve until SIGTERM or Ctrl-C. A failed start raises `SettingsError` or `StoreRefused`."""
    configure_logs(settings)
    _allow_open_files(settings.limits.subscribers + settings.limits.queued_requests)
    # While a batch holds the GIL on a thread, each system call of the loop waits this long.
    sys.setswitchinterval(0.0005)
    with asyncio.Runner(
        loop_factory=uvicorn.Config("", log_config=None).get_loop_factory()
    ) as runner:
        runner.run(_serve(settings))


def _allow_open_files(wanted: int) -> None:
    """The usual soft limit, 1,024 or less, is far below the sockets that the settings allow."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < wanted:
            with suppress(ValueError, OSError):
                allowed = wanted if hard < 0 else min(wanted, hard)
                resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, app: FastAPI) -> None:
        super().__init__(config)
        self._state = app.state

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        self.force_exit = self.should_exit
        self.should_exit = True
        # A step cannot be interrupted. Leaving it is safe: what was acknowledged is stored.
        deadline = threading.Timer(_EXIT_SECONDS, os._exit, [0])
        deadline.daemon = True
        deadline.start()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        log.info("shutting down")
        if self._state.ready.is_set():
            await self._state.feeds.stop()  # first: a message of QoS 0 cannot be asked for again
        self._state.streams.ingest_queue.closing = True
        self._state.streams.hub.close()
        await super().shutdown(sockets)


async def _serve(settings: Settings) -> None:
    async with AsyncExitStack() as stack:
        listener = stack.enter_context(_listen(settings))
        store = await open_store(settings)
        streams = Streams(store if store.shared else OverlayStore(store), settings)
        stack.push_async_callback(streams.close)
        app, wrapped = create_app(streams)
        config = uvicorn.Config(
            wrapped,
            http=Connection,
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            root_path=settings.root_path,
            ws="websockets-sansio",
            ws_max_size=settings.limits.frame_bytes,
            ws_per_message_deflate=False,
            ws_ping_timeout=120,
            timeout_keep_alive=75,
            timeout_graceful_shutdown=_DRAIN_SECONDS,
            ssl_certfile=settings.tls_cert,
            ssl_keyfile=settings.tls_key,
        )
        try:
            config.load()
        except OSError as error:
            files = " and ".join(
                str(file) for file in (settings.tls_cert, settings.tls_key) if file
            )
            raise SettingsError(f"cannot use tls_cert and tls_key ({files}): {error}") from None
        server = _Server(config, app)
        serving = asyncio.create_task(server.serve([listener]))
        starting = asyncio.create_task(_start(app, stack, listener.getsockname()[1]))
        await asyncio.wait([serving, starting], return_when=asyncio.FIRST_COMPLETED)
        if starting.done() and starting.exception():
            server.should_exit = True
        await serving
        if not starting.cancel():
            starting.result()


def _listen(settings: Settings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        return socket.create_server((settings.host, settings.port), family=family, backlog=2048)
    except OSError as error:
        reason = (error.strerror or str(error)).partition(" (")[0]
        place = f"{settings.host} port {settings.port}"
        raise SettingsError(f"cannot listen on {place}: {reason}; try --port or --host") from None


async def _start(app: FastAPI, stack: AsyncExitStack, port: int) -> None:
    streams: Streams = app.state.streams
    settings = streams.settings
    if not is_warm():
        log.info("compiling the kernels; this takes up to a minute, on the first start only")
    await in_thread(warm_up)
    await in_thread(unusual.warm_up)
    for name in settings.templates:
        try:
            await streams.check(streams.template(name))
        except Refusal as refusal:
            raise SettingsError(f"template '{name}': {refusal.detail}") from None
    for background in BACKGROUND:
        await stack.enter_async_context(background(app))
    # What start-up made lives for good, and a batch makes many objects that are in no cycle.
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)
    app.state.ready.set()
    if settings.exposed:
        log.warning("no token is set: anyone who can reach this port can change or delete streams")
    host = f"[{settings.host}]" if ":" in settings.host else settings.host
    url = f"{'https' if settings.tls_cert else 'http'}://{host}:{port}"
    log.info("ready at %s (API at /docs), with streams kept in %s", url, streams.store.location)
