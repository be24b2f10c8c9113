"""Creates the demo's streams in memory, and feeds them."""

import asyncio
import logging
import time
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from itertools import count
from random import Random
from typing import Any

from service.access import OWNER
from service.demo.scenes import INTERVAL, PREFIX, Scene, scenes
from service.refusal import Refusal
from service.storage.overlay import OverlayStore
from service.streams import Streams, configs
from service.streams.compute import in_thread
from service.streams.stream import Stream

log = logging.getLogger("motes")

_HEAD_START = 400
"""Readings that a stream opens with, so that its charts are never empty."""


class Demo:
    """A stream's feed ends when it is deleted. The user's own streams are never touched."""

    def __init__(self, streams: Streams) -> None:
        self._streams = streams
        self._feeds: dict[str, tuple[str, asyncio.Task[None]]] = {}
        self._lock = asyncio.Lock()

    @property
    def _store(self) -> OverlayStore:
        if not isinstance(store := self._streams.store, OverlayStore):
            detail = "the demo lives in one server's memory, so it does not run in a cluster"
            raise Refusal(409, "demo_unavailable", detail)
        return store

    @property
    def ids(self) -> list[str]:
        return [name for name, _ in self._feeds.values() if self._store.is_passing(name)]

    async def start(self) -> None:
        """Start whichever streams are not running. Raises `Refusal`."""
        async with self._lock:
            for scene in scenes():
                if running := self._feeds.get(scene.name):
                    if self._store.is_passing(running[0]):
                        continue
                    running[1].cancel()
                stream_id = await self._create(scene)
                opened = asyncio.Event()
                feed = asyncio.create_task(self._feed(stream_id, scene, opened))
                self._feeds[scene.name] = stream_id, feed
                await opened.wait()

    async def stop(self) -> None:
        """Delete the demo's streams."""
        async with self._lock:
            self.close()
            for stream_id in self.ids:
                with suppress(Refusal):  # someone else has just deleted it
                    await self._streams.delete(OWNER, stream_id)

    def close(self) -> None:
        for _, feed in self._feeds.values():
            feed.cancel()

    async def _create(self, scene: Scene) -> str:
        """Create a scene's stream under its name, with a number after it if that name is taken."""
        for number in count(1):
            stream_id = PREFIX + scene.name + (f"-{number}" if number > 1 else "")
            if await self._streams.exclusively(
                OWNER, "write", stream_id, partial(self._claim, scene)
            ):
                break
        return stream_id

    async def _claim(self, scene: Scene, stream: Stream) -> bool:
        if stream.position:
            return False
        definition, filter = await configs.build(scene.config, self._streams.limits)
        state = await in_thread(filter.snapshot)
        self._store.keep_in_memory(stream.id)
        try:
            await self._streams.ingest_queue.create(stream, definition, state)
        except BaseException:
            self._store.forget(stream.id)
            raise
        return True

    async def _feed(self, stream_id: str, scene: Scene, opened: asyncio.Event) -> None:
        signal = scene.signal(Random(1))
        due, clock = min(_HEAD_START, self._streams.limits.batch), time.time()
        while self._store.is_passing(stream_id):
            readings: list[dict[str, Any]] = [next(signal) for _ in range(due)]
            if scene.stamped:
                for ago, reading in enumerate(reversed(readings)):
                    moment = datetime.fromtimestamp(clock - ago * INTERVAL, UTC)
                    reading["t"] = moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
            try:
                await self._streams.ingest(OWNER, stream_id, readings, on_error="skip")
            except Refusal as refusal:
                log.debug("demo stream '%s' missed a reading: %s", stream_id, refusal.detail)
            finally:
                opened.set()
            await asyncio.sleep(INTERVAL)
            due, clock = 1, time.time()
        opened.set()
