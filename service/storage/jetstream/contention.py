"""Fairness between nodes that write to one stream at once.

The node that won the last append is ready for the next, while the loser must first catch up; so it
could lose for ever. A node that has lost twice therefore asks the others to pause. That is advice
only: the conditional append alone decides what is stored.
"""

import asyncio
import os
import time
from contextlib import suppress

from nats.aio.msg import Msg

from service.storage.jetstream.link import Link, Unanswered

_LONGEST_PAUSE = 1.0
_MOST_LOSSES = 10_000


class Contention:
    """This node's lost appends, and the pauses that other nodes have asked it for."""

    def __init__(self, link: Link, name: str) -> None:
        self._link = link
        self._subject = f"{name}.pause"
        self._node = os.urandom(8).hex()
        self._lost_at: dict[str, float] = {}
        self._asked: set[str] = set()
        self._pauses: dict[str, asyncio.Event] = {}

    async def start(self) -> None:
        await self._link.subscribe(self._subject, self._receive)

    async def wait(self, stream: str) -> None:
        """Called before an append: wait while another node has asked for a pause on this stream."""
        if (pause := self._pauses.get(stream)) and stream not in self._asked:
            await pause.wait()

    async def lost(self, stream: str) -> None:
        if len(self._lost_at) > _MOST_LOSSES:
            self._lost_at.clear()
            self._asked.clear()
        now, earlier = time.monotonic(), self._lost_at.get(stream)
        self._lost_at[stream] = now
        if earlier is not None:
            self._asked.add(stream)
            # Room for an attempt like the last, and for one more if a write is already under way.
            await self._tell(stream, min(3 * (now - earlier), _LONGEST_PAUSE))

    async def won(self, stream: str) -> None:
        if self._lost_at.pop(stream, None) and stream in self._asked:
            self._asked.remove(stream)
            await self._tell(stream, 0)

    async def _tell(self, stream: str, seconds: float) -> None:
        with suppress(Unanswered):
            await self._link.send(self._subject, f"{self._node} {stream} {seconds}".encode(), None)

    async def _receive(self, message: Msg) -> None:
        node, stream, seconds = message.data.decode().split()
        if node == self._node:
            return
        if float(seconds):
            pause = self._pauses.setdefault(stream, asyncio.Event())
            asyncio.get_running_loop().call_later(float(seconds), self._resume, stream, pause)
        elif stream in self._pauses:
            self._resume(stream, self._pauses[stream])

    def _resume(self, stream: str, pause: asyncio.Event) -> None:
        pause.set()
        if self._pauses.get(stream) is pause:
            del self._pauses[stream]
