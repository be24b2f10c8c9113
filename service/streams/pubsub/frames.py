"""What subscribers are sent, and the events that it is made from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import orjson

from service.refusal import Refusal
from service.streams.log.ledger import Ledger


class Frame(NamedTuple):
    """JSON text. `resume` is the `EPOCH:SEQ[:ALARM]` that a client has seen everything up to."""

    text: str
    resume: str | None = None


def frame(kind: str, resume: str | None = None, **fields: Any) -> Frame:
    return Frame(orjson.dumps({"type": kind, **fields}).decode(), resume)


def error_frame(refusal: Refusal, **fields: Any) -> Frame:
    problem = refusal.problem() | fields
    del problem["type"]
    return frame("error", **problem)


def estimate_frames(epoch: str, first: int, estimates: list[bytes]) -> list[Frame]:
    return [
        Frame(f'{{"type":"estimate",{estimate[1:].decode()}', f"{epoch}:{seq}")
        for seq, estimate in enumerate(estimates, first)
    ]


@dataclass
class Event:
    """A stream has gone from seq `first - 1` to `last`, or been deleted if it has no `epoch`.

    With no `estimates`, they are to be read from the log. If alarms were raised or cleared
    meanwhile, `ledger` is the stream's after that, and `told` its total before.
    """

    stream: str
    epoch: str | None
    first: int = 1
    last: int = 0
    estimates: list[bytes] | None = None
    ledger: Ledger | None = None
    told: int = 0

    def with_alarms(self, ledger: Ledger | None, told: int | None = None) -> "Event":
        """This event, with the ledger's events beyond the number `told`: by default, its own."""
        if ledger and (known := ledger.before if told is None else told) < ledger.total:
            self.ledger, self.told = ledger, known
        return self

    @cached_property
    def frames(self) -> list[Frame]:
        """Made once, however many subscribers there are."""
        return estimate_frames(self.epoch or "", self.first, self.estimates or [])

    @cached_property
    def nbytes(self) -> int:
        return sum(map(len, self.estimates or ()))
