"""What a parser makes of messages: observations for streams, and what it had to drop."""

import hashlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from service.refusal import Refusal
from smc_core.readings.datetimes import spell

EXPECTED = frozenset({"retained", "not_numeric", "no_value", "filtered", "own_estimate"})
"""Reasons for a drop that are no fault of the sender's."""

FAULTS = frozenset(
    {"unparsable", "bad_value", "bad_time", "too_large", "no_id", "no_stream", "unknown_topic"}
)
"""The parsers' other reasons. A refusal's code is a reason too."""


class Naming(NamedTuple):
    """The ids under which a series of line protocol may have a stream."""

    wanted: str
    #: With no `stream` template.
    default: str
    #: As release 0.1.0 read its backslashes, if that differs.
    in_first_release: str | None
    has_backslash: bool


class Item(NamedTuple):
    stream: str
    observation: dict[str, Any]
    time: float | None  # for ordering: nanoseconds since 1970, or the number that `t` is
    where: str
    naming: Naming | None = None
    #: Whether it is reason enough to create its stream.
    creates: bool = True


class Drop(NamedTuple):
    reason: str
    where: str
    detail: str
    #: How many values it stands for.
    values: int = 1

    @classmethod
    def of(cls, reason: str, where: str, detail: str, values: int = 1) -> "Drop":
        """A drop with the sender's text cut short, and made safe for a log."""
        return cls(reason, _printable(where), _printable(detail), values)


@dataclass
class Parsed:
    items: list[Item] = field(default_factory=list)
    drops: list[Drop] = field(default_factory=list)
    #: Values that lay beside a message's readings. They do not count against `limits.batch`.
    passed_over: list[Drop] = field(default_factory=list)
    #: Keys of the config of any stream that these items create, over the feed's own.
    stream_keys: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.items) + len(self.drops) + len(self.passed_over)

    def extend(self, other: "Parsed") -> None:
        self.items += other.items
        self.drops += other.drops
        self.passed_over += other.passed_over

    def drop(self, reason: str, where: str, detail: str) -> None:
        self.drops.append(Drop.of(reason, where, detail))

    def pass_over(self, reason: str, where: str, detail: str, values: int = 1) -> None:
        self.passed_over.append(Drop.of(reason, where, detail, values))

    def hold_to(self, most: int) -> None:
        if len(self.items) + len(self.drops) > most:
            raise too_many(most)

    def add(
        self,
        stream: str,
        values: dict[str, Any],
        where: str,
        nanoseconds: int | None = None,
        number: float | None = None,
        key: str | None = None,
        *,
        naming: Naming | None = None,
        creates: bool = True,
    ) -> None:
        """Add an observation. One with a time or a `key` gets an id, and so counts once."""
        observation = dict(values)
        try:
            t = number if nanoseconds is None else spell(nanoseconds)
        except OverflowError:
            return self.drop("bad_time", where, "the time is outside the years 1 to 9999")
        if t is not None:
            observation["t"] = t
        if key is not None:
            # The time keeps a counter's ids apart when it starts again.
            key = key if 0 < len(key) <= 200 and key.isprintable() else _digest(key)
            observation["id"] = key if t is None else f"{key}@{t}"
        elif t is not None:
            # Another value at the same time is a second reading, not a repeat.
            observation["id"] = f"{t}/{_digest(repr(sorted(values.items())))[:12]}"
        time = nanoseconds if number is None else number
        self.items.append(Item(stream, observation, time, where, naming, creates))


def too_many(most: int) -> Refusal:
    detail = f"it holds over this server's {most:,} values (limits.batch)"
    return Refusal(413, "batch_too_long", detail)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _printable(text: str) -> str:
    text = text[:400]
    return text if text.isprintable() else "".join(c if c.isprintable() else "?" for c in text)
