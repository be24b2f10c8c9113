"""What a stream has announced of its alarms. Each append carries it, beside its own events.

The filter decides what is raised, but a filter can be replaced or run again. The ledger only moves
forward, so an alarm's events alternate between raised and cleared, and none is made twice.
"""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, Self

from service.streams.log.arrivals import Arrivals
from service.streams.log.vitals import spelled

#: A frame of the type `alarm`, as JSON's types.
AlarmFrame = dict[str, Any]
Cause = Literal["reading", "clock", "patch", "reset", "retraction", "adoption", "import", "delete"]


class Transition(NamedTuple):
    """An alarm is raised or cleared, with the stream at `seq` and `t`."""

    name: str
    when: str
    state: str
    seq: int
    t: Any
    message: str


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

    def id_of(self, number: int) -> str:
        return f"{self.origin}-{number}"

    def carried(self) -> Self:
        """The ledger of a next record that has no events."""
        return self._replace(events=[]) if self.events else self

    def announcing(
        self,
        transitions: Iterable[Transition],
        stream_id: str,
        epoch: str,
        cause: Cause,
        now: float,
    ) -> Self:
        """With an event added for each transition that changes what is raised."""
        raised, counts, events = dict(self.raised), dict(self.counts), list(self.events)
        total, at = self.total, spelled(now)
        for each in transitions:
            if (each.state == "raised") == (each.name in raised):
                continue
            total += 1
            key = self.id_of(total)
            events.append(
                {"type": "alarm", "stream": stream_id, **each._asdict()}
                | {"id": key, "number": total, "epoch": epoch, "at": at, "cause": cause}
            )
            if raised.pop(each.name, None) is None:
                since = at if each.t is None else each.t
                shown = {"when": each.when, "since": since, "message": each.message}
                raised[each.name] = shown | {"at": at, "id": key}
                counts[each.name] = counts.get(each.name, 0) + 1
        return self._replace(total=total, raised=raised, counts=counts, events=events)

    def waits(self) -> dict[str, float]:
        """The patience, in seconds, of each `silent` alarm that is not raised."""
        default = self.arrivals.patience if self.arrivals else 0.0
        return {
            name: default if seconds is None else seconds
            for name, seconds in self.silences.items()
            if name not in self.raised
        }
