"""A request to ingest observations, and its outcome."""

import asyncio
from dataclasses import dataclass, field
from typing import Any, Literal

import orjson

from service.refusal import Refusal
from service.streams.ingest.duplicates import id_of
from service.streams.pubsub.frames import Frame, error_frame
from service.streams.pubsub.subscription import Subscription

OnError = Literal["abort", "skip"]


@dataclass(slots=True)
class Outcome:
    """For each observation in order, its estimate as JSON or why it was skipped.

    An estimate that was not made, because nobody wanted it and it is not kept, is empty.
    """

    answers: list[bytes | Refusal]
    accepted: int = 0
    duplicates: int = 0
    rejected: list[tuple[int, Refusal]] = field(default_factory=list)

    @property
    def estimates(self) -> list[bytes]:
        return [answer for answer in self.answers if answer and isinstance(answer, bytes)]


@dataclass(slots=True)
class Request:
    """A `Refusal` among `observations` stands for one that its transport could not read."""

    observations: list[Any]
    on_error: OnError
    create: dict[str, Any] | None
    now: float
    sender: Subscription | None
    future: asyncio.Future[Outcome]
    wants_all: bool = True


def answer_frames(observations: list[Any], answers: list[bytes | Refusal]) -> list[Frame]:
    """What a socket's sender is told: each answer, with its observation's id."""
    frames = []
    for observation, answer in zip(observations, answers, strict=True):
        key = id_of(observation)
        if isinstance(answer, Refusal):
            frames.append(error_frame(answer, id=key))
        else:
            label = "" if key is None else f'"id":{orjson.dumps(key).decode()},'
            frames.append(Frame(f'{{"type":"estimate",{label}{answer[1:].decode()}'))
    return frames
