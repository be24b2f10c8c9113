"""Earlier states of a stream's filter, from which it can be run again without a retracted reading.

About eight lie along the history, in an annex. The log is trimmed only up to one of them, so that
every kept reading has a checkpoint before it and an unbroken log from there.
"""

from typing import NamedTuple

import orjson

from service.storage.store import READINGS, Record, Store
from service.streams.log import annexes
from service.streams.log.blueprints import snapshot_of, state_of
from service.streams.log.head import LogHead, load_state
from service.streams.log.records import Readings, carried, read_carried
from service.streams.log.vitals import Vitals

_KIND = "checkpoint"
_IN_A_HISTORY = 8


class Checkpoint(NamedTuple):
    """The stream after `seq` readings. `state` is a filter's snapshot, or empty for a new one."""

    seq: int
    estimate: bytes | None = None
    vitals: Vitals | None = None
    #: The job whose result the filter had adopted.
    adopted: str | None = None
    #: The readings that it is known to be rid of.
    retracted: frozenset[int] = frozenset()
    state: bytes = b""

    def is_sound(self, log_head: LogHead) -> bool:
        """Whether it holds no reading that has been retracted since."""
        return not any(
            each.seq <= self.seq < each.since and each.seq not in self.retracted
            for each in log_head.retractions
        )


def is_due(log_head: LogHead, last: int) -> bool:
    """Whether the stream has gone far enough since a checkpoint at seq `last`."""
    history: int = log_head.definition.config["history"]
    return log_head.seq - last >= max(history // _IN_A_HISTORY, 1)


def head_of(log_head: LogHead) -> bytes:
    latest = [each for each in log_head.retractions if each.since > log_head.seq]
    estimate = log_head.estimate and log_head.estimate.decode()
    head = {"estimate": estimate, "adopted": log_head.definition.adopted.get("job")}
    return orjson.dumps(head | carried(log_head.vitals, latest))


async def save(store: Store, stream_id: str, log_head: LogHead, state: bytes) -> None:
    """Keep the filter's snapshot as of the log head, if a checkpoint is due."""
    key = annexes.key(stream_id, log_head.definition, annexes.CHECKPOINTS)
    if is_due(log_head, 0):
        position = await store.position(key)
        last = await store.read(key, position - 1, 1, data=False) if position else []
        if is_due(log_head, last[0].seq if last else 0):
            await store.append(key, position, _KIND, log_head.seq, head_of(log_head), state)


async def trim(store: Store, stream_id: str, log_head: LogHead) -> int:
    """Drop the log up to the last checkpoint before the history. Returns its seq, or 0 for none.

    The stream's snapshot must be as of `log_head`.
    """
    definition = log_head.definition
    key = annexes.key(stream_id, definition, annexes.CHECKPOINTS)
    old = [each for each in await _heads(store, key) if each.seq <= log_head.forgotten]
    # A run of checkpoints that retractions have spoilt is waited out for only so long.
    sound = [each for each in old[-_IN_A_HISTORY:] if _read(each).is_sound(log_head)]
    if not sound and len(old) < _IN_A_HISTORY:
        return 0
    edge = (sound or old)[-1]
    if edge.seq >= definition.annex_seq:
        position = await store.seek(stream_id, edge.seq)
        await store.trim(stream_id, min(position + 1, log_head.position))
    if definition.annex_seq:
        annex = annexes.key(stream_id, definition, annexes.HISTORY)
        await store.trim(annex, await store.seek(annex, edge.seq) + 1)
    await store.trim(key, edge.position)
    return edge.seq


async def latest(store: Store, stream_id: str, log_head: LogHead, most: int) -> Checkpoint | None:
    """The last sound one with a seq of at most `most`, from which the log is unbroken."""
    first = await _first_record(store, stream_id, log_head)
    floor = _before(first)

    def serves(checkpoint: Checkpoint) -> bool:
        return floor <= checkpoint.seq <= most and checkpoint.is_sound(log_head)

    head = await load_state(store, stream_id, log_head.filter_base, data=False)
    if serves(await of_state(store, head)):
        snapshot = await load_state(store, stream_id, log_head.filter_base, data=True)
        found = await of_state(store, snapshot)
        if snapshot.position <= log_head.position and serves(found):
            return found
    key = annexes.key(stream_id, log_head.definition, annexes.CHECKPOINTS)
    for record in reversed(await _heads(store, key)):
        if serves(_read(record)):
            for whole in await store.read(key, record.position - 1, 1):
                if whole.position == record.position:
                    return _read(whole)
    if floor:
        return None
    # After `reset?keep=params` an epoch's first filter is not a new one.
    starts = [] if first.kind == READINGS else await store.read(stream_id, first.position - 1, 1)
    is_there = starts and starts[0].position == first.position
    return await of_state(store, starts[0]) if is_there else Checkpoint(0)


async def floor_of(store: Store, stream_id: str, log_head: LogHead) -> int:
    """The last seq that has been trimmed from the log."""
    return _before(await _first_record(store, stream_id, log_head))


def _before(record: Record) -> int:
    return Readings(record).first - 1 if record.kind == READINGS else record.seq


async def _first_record(store: Store, stream_id: str, log_head: LogHead) -> Record:
    """The oldest that is stored of the epoch, without its data."""
    (first,) = await store.read(stream_id, 0, 1, data=False)
    if log_head.definition.annex_seq and first.kind != READINGS:
        annex = annexes.key(stream_id, log_head.definition, annexes.HISTORY)
        if first.seq == log_head.definition.annex_seq:
            return next(iter(await store.read(annex, 0, 1, data=False)), first)
    return first


async def _heads(store: Store, key: str) -> list[Record]:
    records: list[Record] = []
    while found := await store.read(key, records[-1].position if records else 0, 100, data=False):
        records += [record._replace(data=b"") for record in found]
    return records


def _read(record: Record) -> Checkpoint:
    head = orjson.loads(record.head)
    vitals, retractions = read_carried(head)
    estimate = head["estimate"] and head["estimate"].encode()
    retracted = frozenset(each.seq for each in retractions)
    return Checkpoint(record.seq, estimate, vitals, head["adopted"], retracted, record.data)


async def of_state(store: Store, record: Record) -> Checkpoint:
    state, data = await state_of(store, record), await snapshot_of(store, record)
    adopted = state.definition.adopted.get("job")
    retracted = frozenset(each.seq for each in state.retractions)
    return Checkpoint(record.seq, state.estimate, state.vitals, adopted, retracted, data)
