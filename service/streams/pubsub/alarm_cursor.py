"""A subscriber's place among the alarm events of the streams that it follows.

An event's frame comes after the estimate with its `seq`. An event stream's id then ends with the
last event that was sent, unless `EPOCH:SEQ` says as much: see `place_at`.
"""

from collections import deque
from collections.abc import Awaitable, Callable

import orjson

from service.streams.log.ledger import AlarmFrame, Ledger
from service.streams.pubsub.frames import Event, Frame

ReadAlarms = Callable[[str, Ledger, int, int], Awaitable[list[AlarmFrame]]]
"""(stream, ledger, after, limit) -> the events beyond the number `after`"""

_FIRST_LOOK = 100


class AlarmCursor:
    def __init__(self, read: ReadAlarms) -> None:
        self._read = read
        #: By stream, the origin and number of the last event that was sent.
        self._told: dict[str, tuple[str, int]] = {}
        self._event: Event | None = None
        self._waiting: deque[AlarmFrame] = deque()

    def start(self, stream: str, origin: str, number: int) -> None:
        self._told[stream] = origin, number

    def forget(self, stream: str) -> None:
        self._told.pop(stream, None)

    async def load(self, event: Event) -> None:
        """Fetch the events up to `event`'s ledger that have not been sent."""
        if event is self._event or (ledger := event.ledger) is None:
            return
        origin, told = self._told.get(event.stream, (ledger.origin, event.told))
        told = told if origin == ledger.origin else 0
        found = await self._read(event.stream, ledger, told, max(ledger.total - told, 0))
        self._told[event.stream] = ledger.origin, told
        self._event, self._waiting = event, deque(found)

    def release(self) -> None:
        """What is left waits for a later estimate, whose event brings it again."""
        self._event = None
        self._waiting.clear()

    def rest(self) -> list[Frame]:
        """All that are loaded."""
        return [self._next(None) for _ in range(len(self._waiting))]

    def through(self, event: Event, epoch: str | None, seq: int) -> list[Frame]:
        """Those that are due once a subscriber has the estimates up to `seq` of `epoch`."""
        frames = []
        while self._is_due(event, seq if epoch == event.epoch else -1):
            frames.append(self._next(f"{epoch}:{seq}"))
        return frames

    def woven(self, event: Event, frames: list[Frame], last: int) -> list[Frame]:
        """Frames for consecutive seqs up to `last`, each followed by its events."""
        if not self._waiting:
            return frames
        woven = []
        for seq, each in enumerate(frames, last - len(frames) + 1):
            if self._is_due(event, seq):
                origin, told = self._told[event.stream]
                woven.append(Frame(each.text, f"{each.resume}:{origin}-{told}"))
                woven += self.through(event, event.epoch, seq)
            else:
                woven.append(each)
        return woven

    def _is_due(self, event: Event, seq: int) -> bool:
        """An event of another epoch than `event`'s is of an earlier one."""
        waiting = self._waiting
        return bool(waiting) and (waiting[0]["epoch"] != event.epoch or waiting[0]["seq"] <= seq)

    def _next(self, place: str | None) -> Frame:
        alarm = self._waiting.popleft()
        stream = alarm["stream"]
        self._told[stream] = self._told[stream][0], alarm["number"]
        return Frame(orjson.dumps(alarm).decode(), place and f"{place}:{alarm['id']}")


async def place_at(
    read: ReadAlarms, stream: str, ledger: Ledger, epochs: tuple[str, str], seq: int
) -> int:
    """The number of the last event that came with the estimates up to `seq`.

    `epochs` are that of `seq`, and the stream's. What the clock or a change caused after that
    estimate is not counted, since nothing says that it was seen.
    """
    count = _FIRST_LOOK
    while True:
        events = await read(stream, ledger, max(ledger.total - count, 0), count)
        for each in reversed(events):
            if each["epoch"] == epochs[0] and each["seq"] + (each["cause"] != "reading") <= seq:
                return int(each["number"])
        if len(events) < count:
            unseen = (each["number"] for each in events if each["epoch"] in epochs)
            return int(next(unseen, ledger.total + 1)) - 1
        count *= 10
