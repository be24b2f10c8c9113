"""What a stream has announced of its alarms. Each append carries it, beside its own events.

The filter decides what is raised, but a filter can be replaced or run again. The ledger only moves
forward, so an alarm's events alternate between raised and cleared, and none is made twice.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self

from service.streams.log.arrivals import Arrivals
from service.streams.log.vitals import spelled

#: A frame of the type `alarm`, as JSON's types.
AlarmFrame = dict[str, Any]
#: About what one takes in memory.
EVENT_BYTES = 1000
Cause = Literal["reading", "clock", "patch", "reset", "retraction", "adoption", "import", "delete"]


class Ledger(NamedTuple):
    """Its dicts and lists are never changed in place."""

    #: Drawn when the stream first has alarms. It outlasts epochs, but not a delete.
    origin: str
    #: How many events there have been. They are numbered from 1.
    total: int
    #: By name, the `when`, `since`, `at`, `message` and `id` of the alarms that are raised.
    raised: dict[str, dict[str, Any]]
    #: By name, how often each of the config's alarms has been raised.
    counts: dict[str, int]
    #: The events of this record alone.
    events: list[AlarmFrame]
    #: The `for` of each `silent` alarm in seconds, or None for the default; and what they wait on.
    silences: dict[str, float | None]
    arrivals: Arrivals | None

    @classmethod
    def read(cls, stored: list[Any]) -> Self:
        ledger = cls(*stored)
        return ledger._replace(arrivals=Arrivals(*stored[-1])) if stored[-1] else ledger

    def stored(self) -> tuple[Any, ...]:
        return *self[:-1], self.arrivals and tuple(self.arrivals)

    @property
    def before(self) -> int:
        """How many events came before this record's."""
        return self.total - len(self.events)

    @property
    def silent(self) -> list[str]:
        """The names of the `silent` alarms that are raised."""
        return [name for name in self.silences if name in self.raised]

    def shown(self, stream_id: str) -> list[dict[str, Any]]:
        """The raised alarms as the API lists them, oldest first."""
        return [{"stream": stream_id, "name": name} | each for name, each in self.raised.items()]

    def id_of(self, number: int) -> str:
        return f"{self.origin}-{number}"

    def number_of(self, key: str | None) -> int:
        """The number in an event's id, or a bare number. With None it is the latest.

        An id from before the stream was deleted and made again comes before all of this one's.
        """
        if key is None:
            return self.total
        origin, _, number = key.rpartition("-")
        return min(int(number), self.total) if origin in ("", self.origin) else 0

    def carried(self) -> Self:
        """The ledger of a next record that has no events."""
        return self._replace(events=[]) if self.events else self

    def announcing(
        self,
        changes: Sequence[Mapping[str, Any]],
        stream_id: str,
        epoch: str,
        cause: Cause,
        now: float,
    ) -> Self:
        """With an event added for each of a filter's that changes what is announced as raised."""
        if not changes:
            return self
        raised, counts, events = dict(self.raised), dict(self.counts), list(self.events)
        total, at = self.total, spelled(now)
        for each in changes:
            if (each["state"] == "raised") == ((name := each["name"]) in raised):
                continue
            total += 1
            key = self.id_of(total)
            events.append(
                {"type": "alarm", "stream": stream_id, **each}
                | {"id": key, "number": total, "epoch": epoch, "at": at, "cause": cause}
            )
            if raised.pop(name, None) is None:
                since = at if each["t"] is None else each["t"]
                shown = {"when": each["when"], "since": since, "message": each["message"]}
                raised[name] = shown | {"at": at, "id": key}
                counts[name] = counts.get(name, 0) + 1
        return self._replace(total=total, raised=raised, counts=counts, events=events)

    def waits(self) -> dict[str, float]:
        """The patience, in seconds, of each `silent` alarm that is not raised."""
        default = self.arrivals.patience if self.arrivals else 0.0
        return {
            name: default if seconds is None else seconds
            for name, seconds in self.silences.items()
            if name not in self.raised
        }


def told_by(old: Ledger | None, new: Ledger | None) -> int:
    """How many of the events of `new` were known at `old`, an earlier ledger under the same id."""
    return old.total if old and new and old.origin == new.origin else 0
