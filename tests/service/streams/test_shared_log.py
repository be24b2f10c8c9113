"""Two nodes on one store: whichever is behind loses its append, catches up and tries again."""

import asyncio
import json
import random
from contextlib import nullcontext

import pytest

from service.access import OWNER
from service.refusal import Refusal
from service.settings.server import Settings
from service.storage.memory import MemoryStore
from service.storage.store import ANNEX
from service.streams import Streams
from smc_core import Filter
from tests.support.server import LEARNED_LEVEL

pytestmark = pytest.mark.anyio

CONFIG = {"source": LEARNED_LEVEL, "particles": 100, "learning": "liu_west", "seed": 1}


class SharedStore(MemoryStore):
    """Answers and announces late, as a store across a network does."""

    shared = True

    def __init__(self):
        super().__init__()
        self.watchers = []
        self.delays = random.Random(1)

    def watch(self, appended, needed):
        self.watchers.append(appended)

    async def append(self, stream, position, *draft):
        return await self.append_all(stream, position, [draft])

    async def append_all(self, stream, position, drafts):
        await asyncio.sleep(self.delays.uniform(0, 0.002))
        for draft in drafts:  # with no wait between them, or a reader could see half a batch
            position = await super().append(stream, position, *draft)
        for watcher in () if stream.startswith(ANNEX) else self.watchers:
            delay = self.delays.uniform(0, 0.004)
            asyncio.get_running_loop().call_later(delay, watcher, stream, position)
        await asyncio.sleep(self.delays.uniform(0, 0.002))
        return position

    async def read(self, *arguments, **options):
        await asyncio.sleep(0)
        return await super().read(*arguments, **options)


@pytest.fixture
async def nodes():
    store = SharedStore()
    nodes = [Streams(store, Settings(snapshot_every=9)) for _ in range(3)]
    yield nodes
    for node in nodes:
        await node.close()


async def heard(subscription, count):
    frames = []
    while len(frames) < count:
        frames += [json.loads(text) for text, _ in await subscription.next_frames()]
    return frames


async def test_writers_on_two_nodes_make_one_history_that_a_third_hears(nodes):
    await nodes[0].create(OWNER, "s", CONFIG)

    async def write(node, values):
        for value in values:
            await node.ingest(OWNER, "s", [{"y": value / 10, "id": value}])

    with (
        await nodes[1].subscribe(OWNER, "s") as near,
        await nodes[2].subscribe_prefix(OWNER, "") as far,
    ):
        await nodes[0].ingest(OWNER, "s", [{"y": 0, "id": 0}])
        opening = await heard(far, 2)
        # The middle values go through both nodes, and count once.
        await asyncio.gather(write(nodes[0], range(50)), write(nodes[1], range(25, 75)))
        frames = (await heard(near, 76))[1:]
        assert opening[1:] + await heard(far, 74) == frames
    values = [frame["observed"]["y"]["value"] for frame in frames]
    assert sorted(values) == [value / 10 for value in range(75)]
    alone = Filter(**CONFIG).update_many(values).estimates
    assert frames == [{"type": "estimate", "stream": "s"} | e.to_dict() for e in alone]


async def test_no_answer_comes_from_a_stale_cache(nodes):
    one, other, _ = nodes
    one.store.watchers.clear()
    await one.create(OWNER, "s", CONFIG)
    await other.ingest(OWNER, "s", [{"t": 100, "y": 1, "id": "a"}])
    assert (await one.describe(OWNER, "s")).seq == 1
    await one.reset(OWNER, "s", keep_params=False)
    assert (await other.ingest(OWNER, "s", [{"t": 5, "y": 1}])).accepted == 1  # not late
    await other.ingest(OWNER, "s", [{"t": 6, "y": 1, "id": "a"}])
    await one.reset(OWNER, "s", keep_params=False)
    assert (await other.ingest(OWNER, "s", [{"t": 6, "y": 1, "id": "a"}])).duplicates == 0
    await one.delete(OWNER, "s")
    with pytest.raises(Refusal, match="no stream"):
        await other.ingest(OWNER, "s", [1])


async def test_a_subscriber_hears_another_nodes_reset_and_delete(nodes):
    await nodes[0].create(OWNER, "s", CONFIG)
    with await nodes[1].subscribe(OWNER, "s") as subscription:
        epoch = (await nodes[0].reset(OWNER, "s", keep_params=False)).definition.epoch
        assert (await heard(subscription, 2))[1]["epoch"] == epoch
        await nodes[0].delete(OWNER, "s")
        assert await heard(subscription, 1) == [{"type": "deleted", "stream": "s"}]


@pytest.mark.parametrize("refusal", [None, Refusal(422, "invalid_query", "no")])
async def test_an_action_that_appends_nothing_ends_though_another_node_writes_during_each_try(
    nodes, refusal
):
    one, other, _ = nodes
    one.store.watchers.clear()
    await one.create(OWNER, "s", CONFIG)
    await other.ingest(OWNER, "s", [1, 2])
    seen = []

    async def slow(stream):
        seen.append(stream.existing().seq)
        await other.ingest(OWNER, "s", [3])
        if refusal:
            raise refusal

    with pytest.raises(Refusal, match=r"^no$") if refusal else nullcontext():
        await one.exclusively(OWNER, "read", "s", slow)
    # The second try has every reading that was acknowledged before the call.
    assert seen == [0, 3]
