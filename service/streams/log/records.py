"""What is inside a log's records. docs/operations.md describes the format, which is kept for good.

A record of readings holds them as resolved, with the estimates that were answered. An alarm
record holds only what the server's clock raised, and a delete only what it cleared. Every other
record, and a snapshot, is a state: what the stream is, and its filter. A patch is a state with no
filter, and a brief creation is one that leaves both to its blueprint.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import orjson

from service.storage.store import CREATE, Damaged, Record
from service.streams.log.ledger import AlarmFrame, Ledger
from service.streams.log.vitals import Vitals
from smc_core.config import shared_text

#: A stream has format 3 if it has a ledger of alarms, which a reader of format 2 would drop. It has
#: format 2 if it merges late readings, or has been patched, imported or had a reading retracted: a
#: reader of format 1 would replay its log wrongly. Any other is written as format 1.
#: Format 4 is that of a brief creation alone.
FORMAT, _WITH_LEDGER = 4, 3

#: The kinds of record that the server's clock writes, and that ends a copy from another store.
ALARM, MOVED = "alarm", "moved"

ObservationId = str | int

_FORMAT_1_FIELDS = ("epoch", "request", "config", "plan", "channels", "inputs")
_FORMAT_2_FIELDS = ("patched", "earlier", "dropped", "annex", "annex_seq")


@dataclass(frozen=True, slots=True)
class Definition:
    """What a stream is. `request` is a digest of the config as it was sent."""

    epoch: str
    request: str
    config: dict[str, Any]
    plan: dict[str, Any]
    channels: list[str]
    inputs: list[str]
    #: The keys of the config that have been patched.
    patched: list[str] = field(default_factory=list)
    #: For each patch of how readings are taken, oldest first: the seq then, and the old values.
    earlier: list[tuple[int, dict[str, Any]]] = field(default_factory=list)
    #: The last seq that had left the history when that was made longer.
    dropped: int = 0
    #: If the epoch began with a history, the stem of its annexes' names, and its last seq.
    annex: str = ""
    annex_seq: int = 0

    def stored(self) -> dict[str, Any]:
        """Its fields, less those of format 2 that are empty."""
        later = {name: value for name in _FORMAT_2_FIELDS if (value := getattr(self, name))}
        return {name: getattr(self, name) for name in _FORMAT_1_FIELDS} | later

    @property
    def nbytes(self) -> int:
        """Roughly its memory and that of a filter's config, less the text, which is shared."""
        return 4 * len(orjson.dumps(self.stored() | {"config": self.config | {"source": None}}))

    @property
    def adopted(self) -> dict[str, Any]:
        """This epoch's latest adoption, with its `job` and `seq`; or empty."""
        adopted: dict[str, Any] = self.plan.get("adopted", {})
        return adopted

    @property
    def merges(self) -> bool:
        return self.config.get("late") == "merge"


class Retraction(NamedTuple):
    """The reading `seq`, stamped `own_t`, counts in no estimate from seq `since` on.

    `t` is the stream's time just after it was retracted; None if no reading was left.
    """

    seq: int
    since: int
    own_t: Any
    t: Any


class State(NamedTuple):
    """The head of a state's record."""

    definition: Definition
    last_id: ObservationId | None = None
    estimate: bytes | None = None
    vitals: Vitals | None = None
    retractions: tuple[Retraction, ...] = ()
    #: In a patch and the snapshots after it, the position of the last state that has a filter.
    filter_base: int = 0
    ledger: Ledger | None = None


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


def state_head(state: State) -> bytes:
    definition = state.definition.stored()
    is_plain = len(definition) == len(_FORMAT_1_FIELDS) and not state.definition.merges
    version = _WITH_LEDGER if state.ledger else 1 if is_plain and not state.retractions else 2
    return orjson.dumps(
        {
            "format": version,
            "definition": definition,
            "last_id": state.last_id,
            "estimate": state.estimate and state.estimate.decode(),
        }
        | carried(state.vitals, state.retractions, state.ledger)
        | ({"filter_base": state.filter_base} if state.filter_base else {})
    )


def read_state_head(record: Record) -> State:
    try:
        head = orjson.loads(record.head)
        if head["format"] > FORMAT:
            raise Damaged(f"it has format {head['format']}, from a newer release of motes")
        definition, estimate = Definition(**head["definition"]), head["estimate"]
        definition.config["source"] = shared_text(definition.config["source"])
        latest, base = estimate and estimate.encode(), head.get("filter_base", 0)
        return State(definition, head["last_id"], latest, *read_carried(head), base, _ledger(head))
    except (ValueError, KeyError, TypeError):
        raise Damaged(f"the record at position {record.position} is not a state") from None


class Brief(NamedTuple):
    """The head of a brief creation, which has no data. `blueprint` is a digest."""

    blueprint: str
    epoch: str
    seed: int
    ledger: Ledger | None

    def encoded(self) -> bytes:
        head = {"format": 4, "blueprint": self.blueprint, "epoch": self.epoch, "seed": self.seed}
        return orjson.dumps(head | carried(None, (), self.ledger))

    @classmethod
    def read(cls, record: Record) -> "Brief | None":
        """None for any other record."""
        if record.kind != CREATE or not record.head.startswith(b'{"format":4,"blueprint":'):
            return None
        try:
            head = orjson.loads(record.head)
            return cls(head["blueprint"], head["epoch"], head["seed"], _ledger(head))
        except (ValueError, KeyError, TypeError):
            raise Damaged(f"the record at position {record.position} is not a state") from None


def carried(
    vitals: Vitals | None, retractions: Iterable[Retraction], ledger: Ledger | None = None
) -> dict[str, Any]:
    """The part of a head that each record hands on to the next."""
    part: dict[str, Any] = {"vitals": tuple(vitals)} if vitals else {}
    if ledger:
        part["ledger"] = ledger.stored()
    return part | {"retractions": [*map(tuple, retractions)]} if retractions else part


def read_carried(head: dict[str, Any]) -> tuple[Vitals | None, tuple[Retraction, ...]]:
    vitals = Vitals(*head["vitals"]) if "vitals" in head else None
    return vitals, tuple(Retraction(*each) for each in head.get("retractions", ()))


def _ledger(head: dict[str, Any]) -> Ledger | None:
    return Ledger.read(head["ledger"]) if "ledger" in head else None


def delete_head(ledger: Ledger | None) -> bytes:
    return orjson.dumps(carried(None, (), ledger)) if ledger else b""


def ledger_of(record: Record) -> Ledger | None:
    """The ledger in a record of any kind. Of several appended together, only the last has it."""
    if b'"ledger":' not in record.head:
        return None
    try:
        return _ledger(orjson.loads(record.head))
    except (ValueError, KeyError, TypeError):
        raise Damaged(f"the record at position {record.position} is unreadable") from None


def alarm_frames(record: Record) -> list[AlarmFrame]:
    """The events that a record of a stream's log announced."""
    ledger = ledger_of(record)
    return ledger.events if ledger else []


def encode_readings(
    base: int,
    last_id: ObservationId | None,
    readings: list[dict[str, Any]],
    identified: dict[int, dict[str, Any]],
    estimates: list[bytes],
    revisions: Revisions | None = None,
    more: dict[str, Any] | None = None,
) -> tuple[bytes, bytes]:
    """A head and data. `identified` holds, by seq, the observations with ids as they were sent.

    An estimate is empty if it left the history within its own batch. `more` is from `carried`.
    """
    head: dict[str, Any] = {"base": base, "count": len(readings), "last_id": last_id}
    sent = b"[]"
    if identified:
        head["ids"] = [observation["id"] for observation in identified.values()]
        head["seqs"] = list(identified)
        sent = orjson.dumps(list(identified.values()))
    if revisions:
        head |= {key: seqs for key, seqs in revisions._asdict().items() if seqs}
    if more:
        head |= more
    return orjson.dumps(head), b"\n".join([orjson.dumps(readings), sent, *estimates])


class Alarmed(NamedTuple):
    """An alarm record's head. But for the ledger, it repeats what the record before it left."""

    base: int
    last_id: ObservationId | None
    estimate: bytes | None
    vitals: Vitals | None
    retractions: tuple[Retraction, ...]
    ledger: Ledger | None

    def encoded(self) -> bytes:
        # With no `format`, an older release would call the record damaged, and not newer.
        head: dict[str, Any] = {"format": _WITH_LEDGER, "base": self.base, "last_id": self.last_id}
        head["estimate"] = self.estimate and self.estimate.decode()
        return orjson.dumps(head | carried(self.vitals, self.retractions, self.ledger))

    @classmethod
    def read(cls, record: Record) -> "Alarmed":
        try:
            head = orjson.loads(record.head)
            estimate = head["estimate"] and head["estimate"].encode()
            return cls(head["base"], head["last_id"], estimate, *read_carried(head), _ledger(head))
        except (ValueError, KeyError, TypeError):
            raise Damaged(f"the record at position {record.position} is unreadable") from None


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
        except (ValueError, KeyError, TypeError):
            raise self._unreadable() from None
        self._head: dict[str, Any] = head

    def _unreadable(self) -> Damaged:
        return Damaged(f"the record at position {self.position} is unreadable")

    @property
    def revisions(self) -> Revisions:
        return Revisions(self._head.get("merged", []), self._head.get("retracted", []))

    @property
    def vitals(self) -> Vitals | None:
        return self.handed_on[0]

    @property
    def handed_on(self) -> "tuple[Vitals | None, tuple[Retraction, ...], Ledger | None]":
        """What `carried` was given: only the retractions that the latest snapshot may lack."""
        try:
            return *read_carried(self._head), _ledger(self._head)
        except (ValueError, KeyError, TypeError):
            raise self._unreadable() from None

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
