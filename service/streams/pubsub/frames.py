"""What subscribers are sent, and the events that it is made from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import orjson

from service.refusal import Refusal


class Frame(NamedTuple):
    """JSON text. `resume` is the `EPOCH:SEQ` that a client has seen everything up to."""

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

    With no `estimates`, they are to be read from the log.
    """

    stream: str
    epoch: str | None
    first: int = 1
    last: int = 0
    estimates: list[bytes] | None = None

    @cached_property
    def frames(self) -> list[Frame]:
        """Made once, however many subscribers there are."""
        return estimate_frames(self.epoch or "", self.first, self.estimates or [])

    @cached_property
    def nbytes(self) -> int:
        return sum(map(len, self.estimates or ()))
