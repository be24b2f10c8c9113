"""What the JetStream store must do beyond the contract: with other nodes, and through faults."""

import asyncio
import bisect
import json
import random

import pytest

from service.access import OWNER
from service.refusal import Refusal
from service.settings.server import Settings
from service.storage import open_store
from service.storage.jetstream.link import ApiError, Unanswered
from service.storage.store import Conflict, Damaged, Record, StoreRefused, StoreUnavailable
from service.streams import Streams
from service.timeouts import time_limit
from smc_core import Filter
from tests.support.server import LEARNED_LEVEL, LEVEL

pytestmark = pytest.mark.anyio

CONFIG = {"source": LEARNED_LEVEL, "particles": 100, "learning": "liu_west", "seed": 1}


@pytest.fixture
def settings(nats):
    return nats.settings(nats_shards=1, snapshot_every=10)


@pytest.fixture
async def stores(settings):
    opened = [await open_store(settings) for _ in range(2)]
    yield opened
    for store in opened:
        await store.close()


@pytest.fixture
async def nodes(stores, settings):
    nodes = [Streams(store, settings) for store in stores]
    yield nodes
    for node in nodes:
        await node.close()


async def api(store, verb, **request):
    subject = f"$JS.API.STREAM.{verb}.{store.shards[0].stream}"
    return await store.link.call(subject, json.dumps(request).encode() if request else b"")


def spoil_next_append(store, error, *, stored=True, meanwhile=None):
    """The next append to a log is answered with an error, whether or not it was stored."""
    call = store.link.call

    async def spoiled(subject, *rest):
        if not subject.endswith((".log.a", ".roster.a")):
            return await call(subject, *rest)
        store.link.call = call
        if stored:
            await call(subject, *rest)
        if meanwhile:
            await meanwhile()
        raise error

    store.link.call = spoiled


async def heard(subscription, count):
    frames = []
    async with time_limit(60):
        while len(frames) < count:
            frames += [json.loads(text) for text, _ in await subscription.next_frames()]
    return frames


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize(
    "error", [Unanswered("timeout"), *(ApiError(code, "") for code in (10071, 10158, 10164))]
)
async def test_an_append_in_doubt_is_stored_once(stores, error, stored):
    store, _ = stores
    spoil_next_append(store, error, stored=stored)
    first = await store.append("a", 0, "create", 0, b"", b"c")
    spoil_next_append(store, error, stored=stored)
    second = await store.append("a", first, "readings", 1, b"", b"r")
    assert [(r.position, r.data) for r in await store.read("a", 0, 9)] == [
        (first, b"c"),
        (second, b"r"),
    ]
    assert await store.ids("", "", 9) == ["a"]


@pytest.mark.parametrize(
    ("stored", "kind", "outcome"),
    [(True, "readings", None), (False, "readings", Conflict), (True, "reset", StoreUnavailable)],
)
async def test_an_append_in_doubt_is_settled_though_another_follows(stores, stored, kind, outcome):
    one, other = stores
    start = await one.append("a", 0, "create", 0, b"", b"")

    async def overtake():
        await other.append("a", await other.position("a"), kind, 1, b"", b"same")

    spoil_next_append(one, Unanswered("timeout"), stored=stored, meanwhile=overtake)
    appending = one.append("a", start, "readings", 1, b"", b"same")
    if outcome:
        with pytest.raises(outcome):
            await appending
    else:
        assert await appending == (await one.read("a", start, 1))[0].position


async def test_a_replica_that_lags_is_not_believed(stores):
    one, other = stores
    start = await one.append("a", 0, "create", 0, b"", b"")
    collect, answers = one.link.collect, []

    async def recording(*request):
        answers.append(await collect(*request))
        return answers[-1]

    async def lagging(*request):
        return answers.pop() if answers else await collect(*request)

    one.link.collect = recording
    assert await one.position("a") == start
    end = await other.append("a", start, "readings", 1, b"", b"")
    one.link.collect = lagging
    assert await one.position("a") == end
    answers.append([])
    assert [record.position for record in await one.read("a", start, 9)] == [end]
    assert not answers


async def test_seek_agrees_with_a_list_however_unevenly_a_log_grows(stores):
    store, cold = stores
    chance = random.Random(5)
    seqs, positions = [0], [await store.append("a", 0, "create", 0, b"", b"")]
    for _ in range(60):
        for _ in range(chance.choice([0, 0, 0, 1, 30])):
            await store.check()
        seqs.append(seqs[-1] + chance.choice([0, 1, 1, 2, 500]))
        positions.append(await store.append("a", positions[-1], "readings", seqs[-1], b"", b""))
    await store.trim("a", positions[10])
    for seq in {seq + nudge for seq in seqs for nudge in (-1, 0)}:
        wanted = positions[max(10, bisect.bisect_right(seqs, seq)) :][:1]
        for reader in (store, cold):
            found = await reader.read("a", await reader.seek("a", seq), 1)
            assert [record.position for record in found] == wanted


async def test_a_snapshot_from_before_a_reset_is_never_loaded(stores):
    one, other = stores
    start = await one.append("a", 0, "create", 0, b"", b"")
    await other.append("a", start, "reset", 0, b"", b"")
    await one.save_snapshot("a", Record(start, "snapshot", 0, b"", b"old"))
    assert await other.load_snapshot("a") is None


async def test_the_brokers_disk_is_bounded_and_a_delete_frees_it(nodes):
    # Both the snapshots and the batches need chunks.
    await nodes[0].create(OWNER, "s", {"source": LEVEL, "history": 1000})
    # A snapshot just after a resampling also holds the ancestors, so every step resamples.
    big = CONFIG | {"particles": 20_000, "history": 10, "ess_threshold": 1}
    await nodes[0].create(OWNER, "big", big)
    sizes = []
    for turn in range(10):
        # A node that is behind may lose its append, whose chunks then stay until the next trim.
        if turn in (2, 9):
            await nodes[turn % 2].describe(OWNER, "s")
        await nodes[turn % 2].ingest(OWNER, "s", [0.5, 1.5] * 750)
        await nodes[turn % 2].ingest(OWNER, "big", [0.5] * 10)
        for name in ("s", "big"):  # waits for the snapshot
            await nodes[turn % 2].consult(OWNER, name, lambda _: None)
        sizes.append((await api(nodes[0].store, "INFO"))["state"]["bytes"])
    assert sizes[-1] < 1.01 * sizes[2]
    assert sizes[-1] > 1_000_000
    for name in ("s", "big"):
        await nodes[0].delete(OWNER, name)
    for _ in range(400):
        await nodes[0].store.check()
    assert (await api(nodes[0].store, "INFO"))["state"]["bytes"] < 10_000


async def test_a_node_idle_for_longer_than_the_history_carries_on(nodes):
    config = CONFIG | {"history": 5}
    values = [n / 10 for n in range(62)]
    await nodes[0].create(OWNER, "s", config)
    for index, value in enumerate(values):
        outcome = await nodes[index not in (0, 3, 61)].ingest(OWNER, "s", [value])
    last = Filter(**config).update_many(values).estimates[-1]
    assert json.loads(outcome.estimates[0]) == {"stream": "s"} | last.to_dict()


async def test_a_writer_on_one_node_cannot_starve_another(nodes):
    await nodes[0].create(OWNER, "s", CONFIG)

    async def flat_out():
        while True:
            await nodes[0].ingest(OWNER, "s", [0])

    busy = asyncio.create_task(flat_out())
    try:
        seqs = [json.loads((await nodes[1].ingest(OWNER, "s", [1])).estimates[0])["seq"]]
        for _ in range(9):
            await asyncio.sleep(0.02)
            seqs.append(json.loads((await nodes[1].ingest(OWNER, "s", [1])).estimates[0])["seq"])
    finally:
        busy.cancel()
    assert seqs[-1] > 10


async def test_a_subscriber_misses_nothing_while_its_node_is_cut_off(nodes):
    one, other = nodes
    with await other.subscribe_prefix(OWNER, "") as subscription:
        await one.ingest(OWNER, "a", [1], create="local_level")
        assert (await heard(subscription, 2))[1]["seq"] == 1
        await other.store.link.client.close()  # as after a server's fatal error
        await one.ingest(OWNER, "a", [2, 3])
        for value in (1, 2):
            await one.ingest(OWNER, "b", [value], create="local_level")
        frames = await heard(subscription, 4)
        await one.ingest(OWNER, "a", [4])
        frames += await heard(subscription, 1)
    by_stream = {name: [f["seq"] for f in frames if f["stream"] == name] for name in "ab"}
    assert by_stream == {"a": [2, 3, 4], "b": [1, 2]}


async def test_a_damaged_stream_says_so_and_can_be_deleted(nodes):
    store = nodes[0].store
    await nodes[0].create(OWNER, "s", CONFIG)
    with await nodes[1].subscribe_prefix(OWNER, "") as subscription:
        await store.shards[0].publish("log.s", b"not a record")
        for seq in (1, 2):
            await nodes[0].ingest(OWNER, "sound", [seq], create="local_level")
        assert [frame["seq"] for frame in await heard(subscription, 3)] == [None, 1, 2]
    with pytest.raises(Damaged, match="checksum"):
        await store.last("s")
    for node in nodes:
        with pytest.raises(Refusal, match="checksum"):
            await node.ingest(OWNER, "s", [1])
    await nodes[1].delete(OWNER, "s")
    assert (await nodes[0].create(OWNER, "s", CONFIG))[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"metadata": {"motes_format": "2", "motes_shards": "1"}}, "newer release"),
        ({"metadata": {}}, "not motes's"),
        ({"max_age": 3600 * 10**9}, "max_age"),
        ({"discard": "old"}, "would drop records"),
    ],
)
async def test_a_store_that_cannot_be_trusted_is_refused_untouched(
    stores, settings, change, message
):
    before = await api(stores[0], "UPDATE", **(await api(stores[0], "INFO"))["config"] | change)
    with pytest.raises(StoreRefused, match=message):
        await open_store(settings)
    assert (await api(stores[0], "INFO"))["state"] == before["state"]


@pytest.mark.parametrize("lost", [0, 1])
async def test_a_missing_shard_is_not_quietly_made_again(nats, lost):
    settings = nats.settings()
    store = await open_store(settings)
    await store.link.call(f"$JS.API.STREAM.DELETE.{store.shards[lost].stream}")
    await store.close()
    with pytest.raises(StoreRefused, match=f"-{lost} is missing"):
        await open_store(settings)


async def test_a_node_stops_trusting_its_cache_when_the_store_is_replaced(nodes, settings):
    await nodes[0].create(OWNER, "s", CONFIG)
    await api(nodes[0].store, "DELETE")
    await (await open_store(settings)).close()
    for _ in range(20):
        with pytest.raises(Refusal, match="restart this node"):
            await nodes[0].describe(OWNER, "s")


async def test_the_number_of_shards_is_the_stores_own(stores, settings):
    late = await open_store(Settings(**settings.model_dump() | {"nats_shards": 5}))
    await late.close()
    assert len(late.shards) == 1
