"""What is inside a log's records. docs/operations.md describes the format, which is kept for good.

A record of readings holds them as resolved, with the estimates that were answered. A delete is
empty. Every other record, and a snapshot, is a state: what the stream is, and its filter.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import orjson

from service.storage.store import Damaged, Record

#: A stream that merges late readings has format 2: its log need not be in time order. Any other
#: is still written as format 1.
FORMAT = 2

ObservationId = str | int


@dataclass(frozen=True, slots=True)
class Definition:
    """What a stream is. `request` is a digest of the config as it was sent."""

    epoch: str
    request: str
    config: dict[str, Any]
    plan: dict[str, Any]
    channels: list[str]
    inputs: list[str]

    @property
    def adopted(self) -> dict[str, Any]:
        """This epoch's latest adoption, with its `job` and `seq`; or empty."""
        adopted: dict[str, Any] = self.plan.get("adopted", {})
        return adopted

    @property
    def merges(self) -> bool:
        return self.config.get("late") == "merge"


class Revisions(NamedTuple):
    """How a record's readings changed the past."""

    #: The seqs of those that came late.
    merged: list[int]
    #: The seqs, in this record or an earlier one, that no longer count.
    retracted: list[int]

    @classmethod
    def joined(cls, parts: "Iterable[Revisions]") -> "Revisions":
        whole = cls([], [])
        for part in parts:
            whole.merged.extend(part.merged)
            whole.retracted.extend(part.retracted)
        return whole


def state_head(
    definition: Definition, last_id: ObservationId | None, estimate: bytes | None
) -> bytes:
    return orjson.dumps(
        {
            "format": FORMAT if definition.merges else 1,
            "definition": definition,
            "last_id": last_id,
            "estimate": estimate and estimate.decode(),
        }
    )


def read_state_head(record: Record) -> tuple[Definition, ObservationId | None, bytes | None]:
    try:
        head = orjson.loads(record.head)
        if head["format"] > FORMAT:
            raise Damaged(f"it has format {head['format']}, from a newer release of motes")
        estimate = head["estimate"]
        return Definition(**head["definition"]), head["last_id"], estimate and estimate.encode()
    except (ValueError, KeyError, TypeError):
        raise Damaged(f"the record at position {record.position} is not a state") from None


def encode_readings(
    base: int,
    last_id: ObservationId | None,
    readings: list[dict[str, Any]],
    identified: dict[int, dict[str, Any]],
    estimates: list[bytes],
    revisions: Revisions | None = None,
) -> tuple[bytes, bytes]:
    """A head and data. `identified` holds, by seq, the observations with ids as they were sent."""
    head: dict[str, Any] = {"base": base, "count": len(readings), "last_id": last_id}
    sent = b"[]"
    if identified:
        head["ids"] = [observation["id"] for observation in identified.values()]
        head["seqs"] = list(identified)
        sent = orjson.dumps(list(identified.values()))
    if revisions:
        head |= {key: seqs for key, seqs in revisions._asdict().items() if seqs}
    return orjson.dumps(head), b"\n".join([orjson.dumps(readings), sent, *estimates])


class Readings:
    """A record of readings, from seq `first` to `last`. Its parts are decoded when asked for."""

    def __init__(self, record: Record) -> None:
        self._data = record.data
        self.position = record.position
        self.last = record.seq
        try:
            head = orjson.loads(record.head)
            self.base: int = head["base"]
            self.first: int = record.seq - head["count"] + 1
            self.last_id: ObservationId | None = head["last_id"]
            self.ids: list[ObservationId] = head.get("ids", [])
            self.seqs: list[int] = head.get("seqs", [])
            self.revisions = Revisions(head.get("merged", []), head.get("retracted", []))
        except (ValueError, KeyError, TypeError):
            raise Damaged(f"the record at position {record.position} is unreadable") from None

    @cached_property
    def _lines(self) -> list[bytes]:
        return self._data.split(b"\n")

    @property
    def readings(self) -> list[dict[str, Any]]:
        readings: list[dict[str, Any]] = orjson.loads(self._data[: self._data.index(b"\n")])
        return readings

    @cached_property
    def sent(self) -> dict[int, dict[str, Any]]:
        """By seq, the observations that had ids."""
        return dict(zip(self.seqs, orjson.loads(self._lines[1]), strict=True))

    @cached_property
    def estimates(self) -> list[bytes]:
        return self._lines[2:]

    @property
    def last_estimate(self) -> bytes:
        return self._data[self._data.rindex(b"\n") + 1 :]
