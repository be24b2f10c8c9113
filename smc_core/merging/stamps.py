"""Which time stamps are wrong: those that lie ahead, and that later readings contradict."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from smc_core.errors import ObservationError
from smc_core.readings import START, Position
from smc_core.readings.fields import as_float
from smc_core.readings.timeline import DATE_TIME, NUMBER

#: In a resolved reading, its lead: the seconds by which it was ahead of the clock at its arrival.
#: Only a lead over `_TOLERANCE` is written. With it, a replay needs no clock.
AHEAD = "@ahead"

_TOLERANCE = 60.0
#: A number is ahead if it is further past the previous one than this many spans of the stream.
_SPANS = 1000
_CONTRADICTIONS = 3
#: So many stamps ahead in a row are the sender's clock, and not slips; fewer if they open a stream.
_RUN, _OPENING_RUN = 5, 2
#: A clock that is known to lead by L is doubted from this many times L. Buffering hides part of
#: a lead, so the greatest that has been seen may be short of the true one.
_LEAD_MARGIN = 1.5
#: After so many new stamps in a row that are not ahead, the sender's clock has been set right.
_PUNCTUAL_RUN = 100


class Suspect(NamedTuple):
    seq: int
    position: Position
    lead: float
    #: The latest believed time at its arrival. An older reading is late whoever is right.
    floor: Any
    #: A number that came while the stream had no span. It is measured once it is contradicted.
    unmeasured: bool
    contradictions: int = 0


@dataclass(slots=True)
class Stamps:
    """What is believed of a sender's clock. It depends only on the readings and their leads."""

    #: The earliest and the latest time that is believed.
    first: Any = None
    last: Position = START
    #: The greatest lead that is believed, and how many stamps since have had none.
    lead: float = 0.0
    punctual: int = 0
    suspects: list[Suspect] = field(default_factory=list)

    def copy(self) -> Self:
        return replace(self)  # `suspects` is replaced, and never changed in place

    def save(self) -> list[Any]:
        return [self.first, self.last, self.lead, self.punctual, self.suspects]

    @classmethod
    def loaded(cls, saved: list[Any]) -> Self:
        first, last, lead, punctual, suspects = saved
        doubted = [Suspect(seq, Position(*at), *rest) for seq, at, *rest in suspects]
        return cls(first, Position(*last), lead, punctual, doubted)

    def judge(self, seq: int, position: Position, lead: float) -> list[Suspect]:
        """Note an accepted reading. Returns the earlier ones that it shows to be wrong."""
        time, suspects = position.time, self.suspects
        if not (suspects or lead or self.lead) and self.last.kind == DATE_TIME:
            if time >= self.last.time:  # the usual case, in few steps
                self.last = position
                return []
        elif suspects and suspects[0].unmeasured:
            if time < suspects[0].position.time:
                self._believe(position, lead)
                return self._contradict(time)
            self._believe_suspects()
        if position.kind == NUMBER:
            unmeasured = self.first is None or self.first == self.last.time < time
            ahead = unmeasured or self._is_far(time)
        else:
            unmeasured, ahead = False, lead > _TOLERANCE + _LEAD_MARGIN * self.lead
        if not ahead:
            self._believe(position, lead)
            return self._contradict(time) if self.suspects else []
        floor = None if self.first is None else self.last.time
        self.suspects = [*self.suspects, Suspect(seq, position, lead, floor, unmeasured)]
        run = sum(not each.contradictions for each in self.suspects)
        if run >= (_OPENING_RUN if self.first is None else _RUN):
            self._believe_suspects()
        return []

    def _is_far(self, time: float) -> bool:
        return bool(time - self.last.time > _SPANS * (self.last.time - self.first))

    def _believe(self, position: Position, lead: float) -> None:
        if self.first is None:
            self.first, self.last = position.time, position
        elif position.time >= self.last.time:
            self.last = position
            if self.lead and not lead:
                self.punctual += 1
                self.lead *= self.punctual < _PUNCTUAL_RUN
        elif position.time < self.first:
            self.first = position.time
        if lead:
            self.lead, self.punctual = max(self.lead, lead), 0

    def _believe_suspects(self) -> None:
        for suspect in self.suspects:
            self._believe(suspect.position, suspect.lead)
        self.suspects = []

    def _contradict(self, time: Any) -> list[Suspect]:
        """Count a believed time against each suspect that it precedes, and clear the others."""
        wrong, left = [], []
        for suspect in self.suspects:
            if time >= suspect.position.time:
                continue
            count = suspect.contradictions + (suspect.floor is None or time >= suspect.floor)
            if count < _CONTRADICTIONS or (suspect.unmeasured and self.first == self.last.time):
                left.append(suspect._replace(contradictions=count))
            elif not suspect.unmeasured or self._is_far(suspect.position.time):
                wrong.append(suspect)
            else:
                self._believe(suspect.position, suspect.lead)
        self.suspects = left
        return wrong


def lead_of(position: Position, now: float | None) -> float:
    """The seconds by which a date-time is beyond the clock; 0 if that is within the tolerance."""
    if now is None or position.kind != DATE_TIME:
        return 0.0
    lead: float = position.time / 1e9 - now
    return lead if lead > _TOLERANCE else 0.0


def unmarked(reading: Any) -> Any:
    """A resolved reading as a plain observation."""
    if isinstance(reading, Mapping) and AHEAD in reading:
        return {key: value for key, value in reading.items() if key != AHEAD}
    return reading


def marked_lead(reading: Mapping[str, Any]) -> float:
    lead = as_float(reading[AHEAD])
    if lead is None or not 0 <= lead < math.inf:
        raise ObservationError(f"'{AHEAD}' must be a number of seconds", pointer=f"/{AHEAD}")
    return lead
