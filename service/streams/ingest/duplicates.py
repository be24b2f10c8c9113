"""Observation ids count once. The ids in a stream's history are an index built from its log."""

from collections.abc import Iterable
from typing import Any, Self

from service.refusal import Refusal
from service.storage.store import Damaged, Store
from service.streams.log.head import LogHead
from service.streams.log.history import pages
from service.streams.log.records import ObservationId, Readings
from smc_core.readings.elements import by_element

_BYTES_AN_ENTRY = 130


def id_of(observation: object) -> ObservationId | None:
    """Its id, if it has one of a valid type. The filter refuses any other."""
    if type(observation) is dict:
        found = observation.get("id")
        if type(found) is str or type(found) is int:
            return found
    return None


def id_conflict(observation_id: ObservationId, earlier: str) -> Refusal:
    detail = f"the id {observation_id!r} belongs to {earlier}, which has other content"
    return Refusal(409, "id_conflict", detail, pointer="/id")


def same_content(one: dict[str, Any], other: dict[str, Any], channels: list[str]) -> bool:
    """Whether two observations say the same thing.

    These make no difference: the order of keys, 1 for 1.0, `value` for the only channel's name,
    an array for its elements, and null for an absent key.
    """

    def plain(observation: dict[str, Any]) -> dict[str, Any]:
        fields = {key: value for key, value in by_element(observation).items() if value is not None}
        if len(channels) == 1 and "value" in fields and channels[0] not in fields:
            fields[channels[0]] = fields.pop("value")
        return fields

    return one == other or plain(one) == plain(other)


class IdIndex:
    """The seq of each id in one epoch's history."""

    def __init__(self, epoch: str) -> None:
        self.epoch = epoch
        self._seqs: dict[ObservationId, int] = {}
        self._known = 0
        self._longest = 0

    @property
    def nbytes(self) -> int:
        return len(self._seqs) * (_BYTES_AN_ENTRY + self._longest)

    @classmethod
    def of(cls, records: list[Readings], log_head: LogHead) -> Self:
        """From all the readings of a log."""
        index = cls(log_head.definition.epoch)
        for record in records:
            index._add(record.ids, record.seqs, log_head)
        index._known = log_head.seq
        return index

    def extend(
        self, ids: list[ObservationId], seqs: list[int], first: int, log_head: LogHead
    ) -> None:
        """Note the record that starts at seq `first` and ends the log, unless the index lags."""
        if self._known == first - 1:
            self._add(ids, seqs, log_head)
            self._known = log_head.seq

    def lacks(self, ids: Iterable[ObservationId], seq: int) -> bool:
        """Whether, with no need to read the log, none of `ids` is in a stream that is at `seq`."""
        return self._known == seq and self._seqs.keys().isdisjoint(ids)

    async def originals(
        self, store: Store, stream_id: str, log_head: LogHead, ids: list[ObservationId]
    ) -> dict[ObservationId, tuple[dict[str, Any], bytes]]:
        """For those of `ids` that are in the history: the observation as sent, and its estimate."""
        forgotten = log_head.forgotten
        if self._known < log_head.seq:
            start = max(self._known, forgotten)
            async for page in pages(store, stream_id, log_head, start, log_head.seq, data=False):
                for record in page:
                    self._add(record.ids, record.seqs, log_head)
            self._known = log_head.seq
        seqs = self._seqs
        wanted = sorted({seqs[key] for key in ids if seqs.get(key, 0) > forgotten}, reverse=True)
        found = {}
        while wanted:
            before = len(wanted)
            async for page in pages(store, stream_id, log_head, wanted[-1] - 1, wanted[0]):
                for record in page:
                    while wanted and record.first <= wanted[-1] <= record.last:
                        sent = record.sent[seq := wanted.pop()]
                        found[sent["id"]] = sent, record.estimates[seq - record.first]
                break  # seek again: the next one may be far along the log
            if len(wanted) == before:
                raise Damaged(f"its log lacks seq {wanted[-1]}")
        return found

    def _add(self, ids: list[ObservationId], seqs: list[int], log_head: LogHead) -> None:
        if ids:
            self._seqs.update(zip(ids, seqs, strict=True))
            self._longest = max(self._longest, len(str(ids[-1])))
            forgotten = log_head.forgotten
            if len(self._seqs) > 1.25 * (log_head.seq - forgotten):
                self._seqs = {key: seq for key, seq in self._seqs.items() if seq > forgotten}
