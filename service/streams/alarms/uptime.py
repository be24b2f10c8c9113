"""When the server could not take readings, so that no sensor is blamed for that.

While any silence is awaited, the time is written to a note now and then. Whoever finds the note
stale adds an outage to it. On a cluster every node writes it, so an outage is one of them all.
"""

import math
import time

from service.storage.notes import read_note, write_note
from service.storage.store import Store, StoreError

#: Seconds between writes of the note: on a lone server, which knows of each start, and a cluster.
_BEAT, _SHARED_BEAT = 60.0, 15.0
#: The note is stale after so many of those.
_STALE_BEATS = 2.5
_MOST_OUTAGES = 100
#: A process or a shared store that stands still for so many seconds was down.
_STALL_SECONDS = 3.0
#: After any outage senders get this many seconds to reconnect, and at least two of their gaps.
_GRACE_SECONDS = 300.0


class Uptime:
    """Times are Unix seconds. Call `tick` several times a second, and `keep` about every two."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._every = _SHARED_BEAT if store.shared else _BEAT
        self._outages: list[tuple[float, float]] = []
        #: When this node last began to serve.
        self._resumed = self._ticked = time.time()
        self._beaten = -math.inf
        self._asked = math.inf

    @property
    def is_known(self) -> bool:
        """Whether the note has been read since this node last began to serve."""
        return self._beaten >= self._resumed

    def tick(self) -> float:
        """The time. It notices a sleeping machine, a clock that jumps and a store that hangs."""
        now = time.time()
        if abs(now - self._ticked) > _STALL_SECONDS or now - self._asked > _STALL_SECONDS:
            self.interrupt()
        self._ticked = now
        return now

    def interrupt(self) -> None:
        """Readings could not be taken until now."""
        self._resumed, self._beaten = time.time(), -math.inf

    async def keep(self) -> None:
        try:
            if self._store.shared:
                self._asked = time.time()
                await self._store.check()
                self.tick()
                self._asked = math.inf
            if time.time() - self._beaten >= self._every:
                await self._beat()
        except StoreError:
            self.interrupt()

    def due(self, heard: float, patience: float, usual_gap: float) -> float:
        """When the server will have been up for `patience` seconds since `heard`, and its grace
        after an outage is over. The grace is never longer than the patience.
        """
        moment = heard + patience
        for start, end in self._outages:
            if start < moment:
                moment += max(end - max(start, heard), 0)
        return max(moment, self._resumed + min(patience, max(_GRACE_SECONDS, 2 * usual_gap)))

    async def _beat(self) -> None:
        # With no note, as in a store that was copied, none of the past is known to count.
        note = await read_note(self._store, "uptime", "") or {"beat": 0, "outages": []}
        now, resumed = time.time(), self._resumed
        outages = [(start, end) for start, end in note["outages"]]
        is_alone = not (self._store.shared or self.is_known)
        if now > note["beat"] + (0 if is_alone else _STALE_BEATS * self._every):
            outages = [*outages, (note["beat"], now)][-_MOST_OUTAGES:]
        await write_note(self._store, "uptime", "", {"beat": now, "outages": outages})
        self._outages = outages
        if resumed == self._resumed:
            self._beaten = now
