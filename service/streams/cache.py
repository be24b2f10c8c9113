"""The streams in memory. Past the memory budget, those idle longest are dropped."""

from collections import Counter, OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

from service import metrics
from service.streams.stream import Stream

# What a compiled model of a few lines takes, with its text. Streams that run the same one share it.
_MODEL_BYTES = 100_000


@dataclass(slots=True)
class _Slot:
    stream: Stream
    users: int = 0
    nbytes: int = 0
    model: int | None = None


class Cache:
    def __init__(self, budget: int, make: Callable[[str], Stream]) -> None:
        self.nbytes = 0
        self._budget = budget
        self._make = make
        self._slots: OrderedDict[str, _Slot] = OrderedDict()
        self._models: Counter[int] = Counter()

    def peek(self, stream_id: str) -> Stream | None:
        slot = self._slots.get(stream_id)
        return slot.stream if slot else None

    def hold(self, stream_id: str) -> Stream:
        """The one `Stream` for an id, whether or not it exists. It stays until `release`."""
        slot = self._slots.get(stream_id)
        if slot is None:
            slot = self._slots[stream_id] = _Slot(self._make(stream_id))
        slot.users += 1
        return slot.stream

    def release(self, stream: Stream) -> None:
        slot = self._slots[stream.id]
        slot.users -= 1
        nbytes = stream.nbytes
        self.nbytes += nbytes - slot.nbytes
        slot.nbytes = nbytes
        if slot.model is None and stream.log_head:
            config = stream.log_head.definition.config
            slot.model = hash((config["source"], str(config["params"])))
            self._models[slot.model] += 1
            self.nbytes += _MODEL_BYTES * (self._models[slot.model] == 1)
        self._slots.move_to_end(stream.id)
        if stream.log_head is None and not slot.users:
            self._drop(slot)
        while self.nbytes > self._budget:
            idle = (old for old in self._slots.values() if not old.users and old is not slot)
            if (oldest := next(idle, None)) is None:
                break
            self._drop(oldest)
            metrics.EVICTIONS.inc()

    def _drop(self, slot: _Slot) -> None:
        del self._slots[slot.stream.id]
        self.nbytes -= slot.nbytes
        if slot.model is not None:
            self._models[slot.model] -= 1
            if not self._models[slot.model]:
                del self._models[slot.model]
                self.nbytes -= _MODEL_BYTES
