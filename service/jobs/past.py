"""The readings in a stream's history, taken from its log while it goes on taking more."""

from typing import Any, NamedTuple

import orjson

from service.storage.store import Conflict, Store
from service.streams.log.head import LogHead
from service.streams.log.history import pages


class Past(NamedTuple):
    """Consecutive readings from seq `first` on, as a JSON array: a tenth of the memory of dicts."""

    first: int
    last: int
    text: bytes

    @property
    def length(self) -> int:
        return self.last - self.first + 1

    def readings(self) -> list[dict[str, Any]]:
        readings: list[dict[str, Any]] = orjson.loads(self.text)
        return readings


async def read_past(store: Store, stream_id: str, log_head: LogHead, after: int) -> Past:
    """The readings from seq `after + 1` to `log_head.seq`.

    The result starts later if the first are trimmed meanwhile. Raises `Conflict` if none is left,
    as after a reset.
    """
    first, last = after + 1, after
    parts: list[bytes] = []
    async for page in pages(store, stream_id, log_head, after, log_head.seq):
        for record in page:
            if record.first > last + 1:
                first, last, parts = record.first, record.first - 1, []
            parts.append(orjson.dumps(record.readings[last + 1 - record.first :])[1:-1])
            last = record.last
    if last != log_head.seq:
        raise Conflict(stream_id)
    return Past(first, last, b"[%b]" % b",".join(parts))
