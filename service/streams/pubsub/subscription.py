"""One subscriber's place in the streams that it follows.

Its queue holds a bounded amount of estimates. Past that it holds only how far each stream has
gone, and the estimates are read from the log when their turn comes. Resuming with `after`, and
hearing of another node's writes, work the same way. What has left the history becomes a gap.
Alarm events are woven in among the estimates, and read from the log in the same way.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import NamedTuple

from service import metrics
from service.refusal import Refusal
from service.settings.server import Limits
from service.streams.log.ledger import EVENT_BYTES, Ledger
from service.streams.pubsub.alarm_cursor import AlarmCursor, ReadAlarms
from service.streams.pubsub.frames import Event, Frame, estimate_frames, frame

ReadHistory = Callable[[str, str, int, int], Awaitable[tuple[int, list[bytes]]]]
"""(stream, epoch, after, limit) -> (the first's seq, estimates)"""

_ESTIMATES_A_READ = 2000


class _Entry(NamedTuple):
    event: Event | None
    answers: list[Frame] | None
    nbytes: int


class Subscription:
    """Follows the stream `key`, or with `many` every stream whose id starts with `key`."""

    def __init__(
        self,
        key: str,
        many: bool,
        limits: Limits,
        read_history: ReadHistory,
        read_alarms: ReadAlarms,
        only_alarms: bool = False,
    ) -> None:
        self.only_alarms = only_alarms
        self._alarms = AlarmCursor(read_alarms)
        self.key = key
        self.many = many
        self._limits = limits
        self._read_history = read_history
        self._queue: deque[_Entry] = deque()
        self._nbytes = 0
        self._unread: dict[str, Event] = {}
        self._sent: dict[str, tuple[str, int]] = {}
        self._filled = asyncio.Event()
        self._drained = asyncio.Event()
        self._ended = False
        self._failure: Refusal | None = None

    def greet(self, epoch: str, seq: int, after: int, ledger: Ledger | None, told: int) -> None:
        """Start following one stream, which is at `seq`, from `after` and alarm event `told`."""
        resume, alarms = f"{epoch}:{after}", {}
        if ledger:
            self._alarms.start(self.key, ledger.origin, told)
            alarms = {"last_alarm": ledger.id_of(told)}
            resume += f":{ledger.id_of(told)}" if ledger.total else ""
        self.answer([frame("hello", resume, stream=self.key, epoch=epoch, seq=seq, **alarms)])
        self._sent[self.key] = epoch, after
        event = Event(self.key, epoch, after + 1, seq).with_alarms(ledger, told)
        if after < seq or event.ledger:
            self.offer(event)

    def offer(self, event: Event) -> None:
        """Queue an event for the subscriber. It never blocks, however slow the subscriber is."""
        room = self._limits.subscriber_bytes - self._nbytes
        if self.only_alarms:
            if event.ledger is None:
                return
            event = replace(event, estimates=None)
        if event.estimates and (event.nbytes <= room or not self._nbytes):
            self._push(_Entry(event, None, event.nbytes))
        elif event.epoch is None and event.ledger and room > 0:
            # Apart from the rest: a new stream of that id would take the place of its events.
            self._push(_Entry(event, None, EVENT_BYTES * len(event.ledger.events)))
        elif unread := self._unread.get(event.stream):
            if unread.epoch != event.epoch:
                unread.epoch, unread.first, unread.last = event.epoch, 1, 0
            unread.last = max(unread.last, event.last)
            if event.ledger:
                if not (unread.ledger and unread.ledger.origin == event.ledger.origin):
                    unread.told = event.told
                unread.ledger = event.ledger
        elif len(self._unread) > 2 * self._limits.streams:
            self.end(Refusal(503, "overloaded", "this subscriber is too many streams behind"))
        else:
            unread = replace(event, estimates=None)
            self._push(_Entry(unread, None, 0))
            self._unread[event.stream] = unread

    def answer(self, frames: list[Frame], event: Event | None = None) -> None:
        """Queue frames that are never skipped, in place of `event`'s own. See `room`."""
        self._push(_Entry(event, frames, sum(len(text) for text, _ in frames)))

    async def room(self) -> None:
        """Wait until the queue is within its bound. A sender does, before its next frame."""
        while self._nbytes > self._limits.subscriber_bytes and not self._ended:
            self._drained.clear()
            await self._drained.wait()

    def end(self, failure: Refusal | None = None) -> None:
        self._ended, self._failure = True, failure
        self._queue.clear()
        self._filled.set()
        self._drained.set()

    async def next_frames(self) -> list[Frame]:
        """The next frames, in order; none once it has ended. Cancelling it loses nothing."""
        frames: list[Frame] = []
        while not frames and not self._ended:
            if self._queue:
                frames = await self._advance(self._queue[0])
            else:
                self._filled.clear()
                await self._filled.wait()
        if self._failure:
            raise self._failure
        return frames

    def _push(self, entry: _Entry) -> None:
        if not self._ended:
            if entry.event and self._unread:
                self._unread.pop(entry.event.stream, None)
            self._queue.append(entry)
            self._nbytes += entry.nbytes
            self._filled.set()

    def _pop(self) -> None:
        self._nbytes -= self._queue.popleft().nbytes
        self._alarms.release()
        self._drained.set()

    async def _advance(self, entry: _Entry) -> list[Frame]:
        """Some frames toward the queue's first entry, which is popped when it is reached."""
        event, answers, _ = entry
        if event is None:
            self._pop()
            return answers or []
        stream = event.stream
        if self._unread.get(stream) is event:
            del self._unread[stream]  # it grows no more, or a busy stream would starve the rest
        alarms = self._alarms
        if event.ledger:
            await alarms.load(event)
            if self._ended:
                return []
        if self.only_alarms or event.epoch is None:
            frames = alarms.rest()
            self._pop()
            if event.epoch is None:
                self._sent.pop(stream, None)
                alarms.forget(stream)
                frames += [] if self.only_alarms else [frame("deleted", stream=stream)]
                if not self.many:
                    self.end()
            return frames
        # A stream that is new to this subscriber starts here, with no greeting unless it was reset.
        epoch, seq = self._sent.get(stream, (event.epoch if event.last else None, event.first - 1))
        if event.ledger and (frames := alarms.through(event, epoch, seq)):
            return frames
        if epoch != event.epoch:
            self._sent[stream] = event.epoch, 0
            return [frame("hello", f"{event.epoch}:0", stream=stream, epoch=event.epoch, seq=0)]
        until = event.first - 1 if event.estimates else event.last
        if seq < until:
            self._sent[stream] = event.epoch, seq
            frames = await self._catch_up(stream, event.epoch, seq, until)
            return alarms.woven(event, frames, self._sent[stream][1])
        frames = answers or (event.frames[seq - until :] if event.estimates else [])
        if event.ledger and answers:
            frames = frames + alarms.through(event, epoch, event.last)
        elif event.ledger:
            frames = alarms.woven(event, frames, event.last)
        self._pop()
        self._sent[stream] = event.epoch, max(seq, event.last)
        return frames

    async def _catch_up(self, stream: str, epoch: str, seq: int, until: int) -> list[Frame]:
        limit = min(_ESTIMATES_A_READ, until - seq)
        first, estimates = await self._read_history(stream, epoch, seq, limit)
        first = min(first, until + 1) if estimates else until + 1
        frames = estimate_frames(epoch, first, estimates[: until - first + 1])
        self._sent[stream] = epoch, first + len(frames) - 1
        if first > seq + 1:
            metrics.GAPS.inc()
            missed = {"stream": stream, "from": seq + 1, "to": first - 1}
            frames.insert(0, frame("gap", f"{epoch}:{first - 1}", **missed))
        return frames
