"""How far an output has sent each stream's alarms and estimates, and what it has missed.

Both are numbered with no holes, so what is missed can be counted exactly.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

from service.metrics import counter, start_at_zero
from service.outputs.note_table import NoteTable
from service.storage.store import Store
from service.streams.log.ledger import AlarmFrame

Kind = Literal["alarms", "estimates"]
KINDS: tuple[Kind, ...] = ("alarms", "estimates")
REASONS = ("trimmed", "deleted", "refused", "damaged")

DELIVERED = counter("output_delivered", "What an output's receiver has taken.", "output", "what")
MISSED = counter("output_missed", "What an output will never deliver.", "output", "what", "reason")


@dataclass(slots=True, eq=False)
class Cursor:
    """A place in one series: an epoch's estimates by seq, or a ledger's events by number."""

    stream: str
    kind: Kind
    #: The epoch, or the ledger's origin.
    series: str
    #: The last that has been dealt with, and the last that is known to exist.
    done: int
    known: int
    #: Whether the series is over, and gone from the log but for `ahead`.
    ended: bool = False
    #: The next events, already read.
    ahead: list[AlarmFrame] = field(default_factory=list)
    #: The last that can no longer be read, and why; None if it was not wanted.
    gone: int = 0
    reason: str | None = "deleted"
    #: While it is, what leaves the log may yet be delivered, and is not counted as missed.
    is_sending: bool = False

    def stored(self) -> list[Any]:
        return [self.kind, self.series, self.done, self.known, self.ended and self.ahead]

    @classmethod
    def read(cls, stream: str, stored: list[Any]) -> "Cursor":
        kind, series, done, known, ahead = stored
        if ahead is False:
            return cls(stream, kind, series, done, known)
        return cls(stream, kind, series, done, known, True, ahead, known)


class Cursors:
    """A stream has one for each kind, after any of a deleted namesake that still hold events."""

    def __init__(self, store: Store, name: str) -> None:
        self._name = name
        self.table: NoteTable[list[Cursor]] = NoteTable(
            store,
            "output-cursors",
            name,
            lambda cursors: [each.stored() for each in cursors],
            lambda stream, stored: [Cursor.read(stream, each) for each in stored],
        )
        #: Those that are behind, longest waiting first.
        self.due: dict[Kind, dict[Cursor, None]] = {kind: {} for kind in KINDS}
        #: How many have ended and are still due.
        self.lingering = 0

    async def load(self) -> None:
        await self.table.load()
        for cursor in list(self):
            self.lingering += cursor.ended
            self.update(cursor)

    def __iter__(self) -> Iterator[Cursor]:
        return (cursor for _, cursors in self.table.items() for cursor in cursors)

    def of(self, stream: str) -> list[Cursor]:
        return self.table.get(stream) or []

    def live(self, stream: str, kind: Kind) -> Cursor | None:
        return next((c for c in self.of(stream) if c.kind == kind and not c.ended), None)

    def is_first(self, cursor: Cursor) -> bool:
        """Whether no earlier series of its stream is still to be sent."""
        return next(c for c in self.of(cursor.stream) if c.kind == cursor.kind) is cursor

    def add(self, stream: str, kind: Kind, series: str, done: int) -> Cursor:
        cursor = Cursor(stream, kind, series, done, done)
        self.table.set(stream, [*self.of(stream), cursor])
        return cursor

    def end(self, cursor: Cursor, reason: str | None = "deleted") -> None:
        """With no `reason`, what is left of it does not count as missed."""
        self.lingering += not cursor.ended
        cursor.ended, cursor.gone, cursor.reason = True, cursor.known, reason
        self.table.touch(cursor.stream)
        self.update(cursor)

    def advance(self, cursor: Cursor, done: int, sent: int) -> None:
        """`sent` items have been delivered, and the rest up to `done` were not wanted."""
        cursor.done, cursor.known = done, max(cursor.known, done)
        cursor.ahead = [frame for frame in cursor.ahead if frame["number"] > done]
        self.due[cursor.kind].pop(cursor, None)  # so that it goes to the back
        self.table.count(cursor.stream, f"delivered {cursor.kind}", sent)
        DELIVERED.labels(self._name, cursor.kind).inc(sent)

    def miss(self, cursor: Cursor, reason: str, count: int) -> None:
        self.table.count(cursor.stream, f"missed {cursor.kind} {reason}", count)
        MISSED.labels(self._name, cursor.kind, reason).inc(count)

    def update(self, cursor: Cursor) -> None:
        """After any change to a cursor: pass over what is gone, and see whether it is due."""
        if cursor.is_sending:
            return
        gone = cursor.ahead[0]["number"] - 1 if cursor.ahead else cursor.gone
        if gone > cursor.done:
            if cursor.reason:
                self.miss(cursor, cursor.reason, gone - cursor.done)
            cursor.done = gone
            self.table.touch(cursor.stream)
        if cursor.done < cursor.known:
            self.due[cursor.kind][cursor] = None
            return
        self.due[cursor.kind].pop(cursor, None)
        if cursor.ended and cursor in (cursors := self.of(cursor.stream)):
            self.lingering -= 1
            self.table.set(cursor.stream, [each for each in cursors if each is not cursor] or None)

    def pending(self, kind: Kind) -> int:
        return sum(cursor.known - cursor.done for cursor in self.due[kind])


def start_counters(name: str) -> None:
    start_at_zero(DELIVERED, [name], KINDS)
    start_at_zero(MISSED, [name], KINDS, REASONS)
