"""What the streams of one template share: all of their definition but its epoch and its seed.

It is resolved and compiled once, and stored once, as a note. The creation of such a stream can then
be *brief*: a record that names the note, and holds neither the model's text nor a filter.
"""

import asyncio
import hashlib
from dataclasses import replace
from functools import cached_property, lru_cache, partial

import orjson

from service.storage.notes import read_note, write_note
from service.storage.store import Damaged, Record, Store
from service.streams.compute import in_thread
from service.streams.log.records import Brief, Definition, State, read_state_head
from smc_core import Filter
from smc_core.amending import planned

_NOTE = "blueprint"
_MOST_LOADED = 32
#: A filter within these bytes, and these seconds a step, is made sooner than a thread is woken.
_SMALL_BYTES, _QUICK_SECONDS = 1 << 20, 200e-6


class Blueprint:
    def __init__(self, definition: Definition, unused: Filter | None = None) -> None:
        """From any one of its streams' definitions, and perhaps a new filter of it."""
        self._shared = replace(definition, epoch="", config=definition.config | {"seed": 0})
        self.digest = hashlib.sha256(orjson.dumps(self._shared.stored())).hexdigest()[:32]
        self._unused = unused
        self._compiling = asyncio.Lock()

    @cached_property
    def cost(self) -> float:
        """Its filters' `cost`. This is known once there has been a filter, or after `compile`."""
        assert self._unused
        return self._unused.cost

    @cached_property
    def is_quick(self) -> bool:
        """Whether `filter` waits for no thread. It is known when `cost` is."""
        assert self._unused
        return self._unused.nbytes <= _SMALL_BYTES and self.cost < _QUICK_SECONDS

    @property
    def fills_gaps(self) -> bool:
        """Whether a reading may take many transitions, and so many times `cost`."""
        return self._shared.config.get("step") is not None

    def definition(self, epoch: str, seed: int) -> Definition:
        shared = self._shared
        config = shared.config | {"seed": seed}
        return Definition(
            epoch, shared.request, config, shared.plan, shared.channels, shared.inputs
        )

    def state(self, brief: Brief) -> State:
        """What a brief creation of this blueprint stands for."""
        return State(self.definition(brief.epoch, brief.seed), ledger=brief.ledger)

    async def compile(self) -> None:
        if self._unused is None:
            make = partial(planned, self._shared.config, self._shared.plan)
            async with self._compiling:
                self._unused = self._unused or await in_thread(make)

    def new_filter(self, seed: int) -> Filter:
        """`filter`, on the caller's thread and after `compile`."""
        assert self._unused
        return self._unused._sibling(seed)

    async def filter(self, seed: int) -> Filter:
        """One that has seen nothing."""
        await self.compile()
        if self.is_quick:
            return self.new_filter(seed)
        return await in_thread(partial(self.new_filter, seed))

    async def save(self, store: Store) -> None:
        """This must return before a record names it."""
        await write_note(store, _NOTE, self.digest, self._shared.stored())


async def state_of(store: Store, record: Record) -> State:
    """The head of any state's record."""
    if (brief := Brief.read(record)) is None:
        return read_state_head(record)
    return (await load_blueprint(store, brief.blueprint)).state(brief)


async def filter_of(store: Store, record: Record) -> Filter:
    """The filter of a state's record, which was read with its data."""
    if (brief := Brief.read(record)) is None:
        return await in_thread(partial(Filter.restore, record.data))
    return await (await load_blueprint(store, brief.blueprint)).filter(brief.seed)


async def snapshot_of(store: Store, record: Record) -> bytes:
    """A state's data, or what a brief creation has in its place."""
    if Brief.read(record) is None:
        return record.data
    return await in_thread((await filter_of(store, record)).snapshot)


async def load_blueprint(store: Store, digest: str) -> Blueprint:
    loaded = _loaded(store)
    if digest not in loaded:
        if (stored := await read_note(store, _NOTE, digest)) is None:
            raise Damaged(f"the note of its blueprint, {digest}, is missing or damaged")
        if digest not in loaded:  # else it was read for another stream meanwhile
            if len(loaded) >= _MOST_LOADED:
                del loaded[next(iter(loaded))]
            loaded[digest] = Blueprint(Definition(**stored))
    return loaded[digest]


@lru_cache(maxsize=2)
def _loaded(store: Store) -> dict[str, Blueprint]:
    """By digest. A server has one store, and a migration two."""
    return {}
