"""Raising `silent` by the server's clock.

The board says which streams may be due. Each is then judged again from its log's head, under its
lock, and the alarm is a conditional append: so of several nodes only one raises it, and a reading
that any of them has stored prevents it. No filter is loaded.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from service.access import OWNER
from service.refusal import Refusal
from service.storage.store import StoreError
from service.streams import Streams
from service.streams.alarms import announcing
from service.streams.alarms.uptime import Uptime
from service.streams.log.ledger import Ledger
from service.streams.stream import Stream

_TICK_SECONDS, _KEEP_SECONDS, _RETRY_SECONDS = 0.1, 2.0, 2.0
#: A node leaves this long for the one that took the last reading, which has the stream loaded.
_DEFERENCE_SECONDS = 1.0
#: Enough to share commits, and few enough to leave the queue to readings.
_AT_ONCE = 64
#: On a cluster, a node scans for what the others wrote during at most this share of its time.
_SCANNING_SHARE = 0.02
#: In seconds. A scan that waited for the store says nothing of its own cost.
_MOST_PAUSE_A_STREAM = 0.01

log = logging.getLogger("motes")


@asynccontextmanager
async def watching(streams: Streams) -> AsyncIterator[None]:
    """Raise the streams' `silent` alarms for the length of the block."""
    watch = _Watch(streams)
    tasks = [asyncio.create_task(work()) for work in (watch.scan, watch.keep, watch.tick)]
    for task in tasks:
        task.add_done_callback(_report)
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()


def _report(task: asyncio.Task[None]) -> None:
    if not task.cancelled() and (error := task.exception()):
        log.error("silent alarms are no longer raised; restart the server", exc_info=error)


class _Watch:
    def __init__(self, streams: Streams) -> None:
        self._streams, self._board = streams, streams.board
        self._uptime = Uptime(streams.store)
        self._room = asyncio.Semaphore(max(min(_AT_ONCE, streams.limits.queued_requests // 4), 1))
        self._raising: set[str] = set()

    async def scan(self) -> None:
        """Learn of the streams that this node has not touched, whose own node may have died."""
        while True:
            began = time.monotonic()
            try:
                await self._board.refresh("")
                count = await self._streams.store.count()
            except StoreError as error:
                log.debug("could not read the streams' alarms: %s", error)
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            if not self._streams.store.shared:
                return
            pause = (time.monotonic() - began) / _SCANNING_SHARE
            await asyncio.sleep(max(min(pause, count * _MOST_PAUSE_A_STREAM), _RETRY_SECONDS))

    async def keep(self) -> None:
        while True:
            if self._board.is_waiting or self._raising:
                await self._uptime.keep()
                await asyncio.sleep(_KEEP_SECONDS)
            else:
                await asyncio.sleep(_TICK_SECONDS)

    async def tick(self) -> None:
        board, queue = self._board, self._streams.ingest_queue
        while not queue.closing:
            now = self._uptime.tick()
            while self._uptime.is_known and (stream_id := board.awake(now)):
                if (entry := board[stream_id]) and (dues := self._dues(entry.ledger)):
                    due = min(dues.values())
                    if self._streams.store.shared and not entry.is_own:
                        due += _DEFERENCE_SECONDS
                    if due > now:
                        board.wake(stream_id, due)
                    elif stream_id not in self._raising:
                        self._raising.add(stream_id)
                        queue.spawn(self._raise(stream_id))
            await asyncio.sleep(_TICK_SECONDS)

    def _dues(self, ledger: Ledger | None) -> dict[str, float]:
        """When each `silent` alarm is to be raised."""
        if ledger is None or (arrivals := ledger.arrivals) is None:
            return {}
        return {
            name: self._uptime.due(arrivals.heard, patience, arrivals.usual)
            for name, patience in ledger.waits().items()
        }

    async def _raise(self, stream_id: str) -> None:
        async def action(stream: Stream) -> None:
            log_head, now = stream.existing(), self._uptime.tick()
            if names := [name for name, due in self._dues(log_head.ledger).items() if due <= now]:
                await stream.append_alarm(announcing.after_silence(stream_id, log_head, names, now))

        pause: float | None = 0.0
        try:
            async with self._room:
                if self._streams.store.shared:  # an append that loses asks other nodes to pause
                    await self._streams.describe(OWNER, stream_id)
                await self._streams.exclusively(OWNER, "write", stream_id, action)
        except Refusal as refusal:
            if refusal.code == "storage_unavailable":
                self._uptime.interrupt()
            # A stream that is missing or damaged is woken again by its next record.
            pause = _RETRY_SECONDS if refusal.status == 503 else None
        finally:
            self._raising.discard(stream_id)
        if pause is not None:
            self._board.wake(stream_id, time.time() + pause)
