"""Patches, retractions and imports on each store, through crashes and from several nodes."""

import asyncio
import json
import math
import random
from dataclasses import replace

import pytest

from service.access import OWNER
from service.refusal import Refusal
from service.settings.server import Settings
from service.storage import open_store
from service.storage.memory import MemoryStore
from service.storage.sqlite import SqliteStore
from service.storage.store import StoreUnavailable
from service.streams import Streams
from service.streams.changes.correction import retract
from service.streams.changes.importing import import_stream
from service.streams.changes.patching import patch
from service.streams.log import annexes
from service.streams.log.migration import migrate
from smc_core import Filter
from tests.service.streams.lives import SETTINGS, MisstampedLife, figures, kalman, live, rows
from tests.service.streams.test_shared_log import SharedStore, heard
from tests.support.server import LEARNED_LEVEL, LEVEL

pytestmark = pytest.mark.anyio


async def imported(streams, config, observations):
    async def parts():
        yield observations, list(range(2, len(observations) + 2))

    return await import_stream(streams, OWNER, "s", config, len(observations), parts())


@pytest.fixture(params=["memory", "sqlite", "jetstream"])
async def store(request, tmp_path):
    if request.param == "jetstream":
        opened = await open_store(request.getfixturevalue("nats").settings())
    else:
        opened = MemoryStore() if request.param == "memory" else SqliteStore(tmp_path)
    yield opened
    await opened.close()


async def test_a_random_life_ends_where_its_readings_lead(store):
    life = await live(store, 0, 60)
    copy = MemoryStore()
    verdicts = []
    await migrate(store, copy, lambda *report: verdicts.append(report))
    assert verdicts == [("s", "copied", "")]
    life.store = copy
    for act in (life.restart, life.send):
        await act()
        await life.check()
    await Streams(store, SETTINGS).delete(OWNER, "s")
    assert await store.annexes(None) == []


@pytest.mark.parametrize("seed", range(1, 3))
async def test_more_random_lives(seed):
    await live(MemoryStore(), seed, 120)


@pytest.mark.parametrize("seed", range(8))
async def test_random_lives_with_wrong_stamps(seed):
    await live(MemoryStore(), seed, 40, MisstampedLife)


@pytest.mark.parametrize(
    "config",
    [
        {"model": "sensor", "late": "merge"},
        {"model": "counter"},
        {"source": LEARNED_LEVEL, "learning": "liu_west", "particles": 50, "lag": 2},
    ],
)
async def test_a_retraction_keeps_what_was_learned_before_the_history(config):
    streams, config = Streams(MemoryStore(), SETTINGS), config | {"seed": 1, "history": 16}
    readings = [{"t": t, "value": t % 40 + math.sin(t)} for t in range(2, 100)]
    await streams.create(OWNER, "s", config)
    for reading in readings[:90]:
        await streams.ingest(OWNER, "s", [reading])
    changed = await retract(streams, OWNER, "s", 75)
    outcome = await Streams(streams.store, SETTINGS).ingest(OWNER, "s", readings[90:])
    twin = Filter(**config).update_many(readings[:74] + readings[75:]).estimates
    for found, expected in [(changed.log_head.estimate, twin[88]), (outcome.answers[-1], twin[-1])]:
        for key in ("t", "state", "params", "loglik"):
            assert json.loads(found)[key] == expected.to_dict()[key]


async def test_a_log_with_no_checkpoint_is_filtered_from_its_start_and_says_so():
    streams = Streams(MemoryStore(), SETTINGS)
    await streams.create(OWNER, "s", {"source": LEVEL, "history": 10})
    for t in range(1, 31):
        await streams.ingest(OWNER, "s", [t])
    copy = Streams(MemoryStore(), SETTINGS)
    await migrate(streams.store, copy.store, lambda *_: None)
    changed = await retract(copy, OWNER, "s", 25)
    assert (changed.refiltered["readings"], changed.refiltered["whole"]) == (9, False)
    assert figures(changed.log_head.estimate) == kalman((t, t) for t in range(21, 31) if t != 25)


@pytest.mark.parametrize("params", [{"q": 2.0, "r": 1.0}, {"q": [2.0] * 50, "r": [1.0] * 50}])
async def test_a_retraction_from_before_an_adoption_keeps_the_adopted_parameters(params):
    streams = Streams(MemoryStore(), Settings())
    await streams.create(OWNER, "s", {"source": LEARNED_LEVEL, "learning": "ibis", "particles": 50})
    readings = [{"t": t, "y": math.sin(t)} for t in range(1, 21)]
    await streams.ingest(OWNER, "s", readings[:10])

    async def adopt(stream):
        filter = await stream.take_filter()
        filter.adopt(params, readings[:10])
        plan = filter.plan | {"adopted": {"job": "j", "seq": 10}}
        definition = replace(stream.existing().definition, plan=plan)
        await stream.append_state("adopt", definition, filter.snapshot())

    await streams.exclusively(OWNER, "admin", "s", adopt)
    await streams.ingest(OWNER, "s", readings[10:])
    log_head = (await retract(streams, OWNER, "s", 9)).log_head
    expected = kalman([(each["t"], each["y"]) for each in readings if each["t"] != 9], q=2)
    assert figures(log_head.estimate)[:2] == pytest.approx(expected.expected[:2])
    assert log_head.definition.adopted["job"] == "j"


async def test_no_reading_is_lost_to_changes_made_through_other_nodes_meanwhile(nats):
    settings = nats.settings()
    nodes = [Streams(await open_store(settings), Settings(snapshot_every=9)) for _ in range(3)]
    (writer, patcher, retracter), store = nodes, nodes[0].store
    await writer.create(OWNER, "s", {"source": LEVEL})
    await writer.ingest(OWNER, "s", [{"t": t, "y": 0, "id": t} for t in range(1, 1500)])
    sent = [(t, 0) for t in range(1, 1500)]

    async def change():
        await retract(retracter, OWNER, "s", 1499)
        await asyncio.gather(
            patch(patcher, OWNER, "s", {"params": {"q": 2}}),
            patch(retracter, OWNER, "s", {"labels": {"a": "b"}}),
            patch(writer, OWNER, "s", {"tail_probability": True}),
        )

    changing = asyncio.create_task(change())
    while not changing.done():
        sent.append((len(sent) + 1, len(sent) % 7))
        await writer.ingest(OWNER, "s", [{"t": sent[-1][0], "y": sent[-1][1], "id": len(sent)}])
    await changing
    log_head = await patcher.describe(OWNER, "s")
    config = log_head.definition.config
    assert (config["labels"], config["tail_probability"]) == ({"a": "b"}, True)
    assert log_head.seq == len(sent) - 1 > 1499
    assert figures(log_head.estimate) == kalman(sent[:1498] + sent[1499:], q=2)
    assert (await writer.ingest(OWNER, "s", [{"t": 7, "y": 0, "id": 7}])).duplicates == 1
    assert {key.partition("_")[0] for key in await store.annexes("s")} == {
        f"~s~{log_head.definition.annex}"
    }
    for node in nodes:
        await node.close()


async def test_another_nodes_subscribers_hear_of_changes_and_of_nothing_twice():
    store = SharedStore()
    one, other = Streams(store, Settings()), Streams(store, Settings())
    await one.create(OWNER, "s", {"source": LEVEL})
    await one.ingest(OWNER, "s", [1, 2, 3])
    with await other.subscribe(OWNER, "s") as near:
        await patch(one, OWNER, "s", {"title": "T"})
        await retract(one, OWNER, "s", 2)
        await one.ingest(OWNER, "s", [4])
        frames = await heard(near, 3)
        assert [(each["type"], each["seq"]) for each in frames] == [
            ("hello", 3),
            ("retracted", 2),
            ("estimate", 4),
        ]
        await patch(one, OWNER, "s", {"params": {"q": 2}})
        assert [each["seq"] for each in await heard(near, 4)] == [0, 1, 2, 3]


@pytest.mark.parametrize("retracts", [False, True])
async def test_a_node_that_first_hears_of_a_stream_by_a_change_replays_nothing(retracts):
    store = SharedStore()
    one = Streams(store, Settings())
    await one.ingest(OWNER, "s", [1, 2, 3], create={"source": LEVEL})
    other = Streams(store, Settings())
    with await other.subscribe_prefix(OWNER, "") as far:
        await (retract(one, OWNER, "s", 2) if retracts else patch(one, OWNER, "s", {"title": "T"}))
        before = await heard(far, 1 + retracts)
        await one.ingest(OWNER, "s", [4])
        frames = before[1:] + await heard(far, 1)
    expected = [("retracted", 2)] * retracts + [("estimate", 4)]
    assert [(each["type"], each["seq"]) for each in frames] == expected


class Crash(BaseException):
    pass


class Dying(MemoryStore):
    """After so many writes it fails, with or without having stored the last."""

    left, stores_it, failure = math.inf, False, Crash

    async def _write(self, write, *arguments):
        self.left -= 1
        if self.left >= 0 or (self.left == -1 and self.stores_it):
            result = await write(*arguments)
        if self.left < 0 and (self.failure is Crash or self.left == -1):
            raise self.failure("the store stopped")
        return result if self.left >= 0 else await write(*arguments)

    async def append(self, *arguments):
        return await self._write(super().append, *arguments)

    async def drop(self, key):
        return await self._write(super().drop, key)

    async def trim(self, *arguments):
        return await self._write(super().trim, *arguments)


@pytest.mark.parametrize("stores_it", [False, True])
@pytest.mark.parametrize("failure", [Crash, StoreUnavailable])
@pytest.mark.parametrize("kind", ["import", "patch", "retract"])
async def test_a_failure_at_any_write_leaves_the_stream_as_before_or_as_after(
    kind, failure, stores_it
):
    pairs = [(t, t % 5) for t in range(1, 301)]
    observations = [{"t": t, "y": y} for t, y in pairs]
    acts = {
        "import": lambda streams: imported(streams, {"source": LEVEL}, observations),
        "patch": lambda streams: patch(streams, OWNER, "s", {"params": {"q": 2}}),
        "retract": lambda streams: retract(streams, OWNER, "s", 299),
    }
    without = [pair for pair in pairs if pair[0] != 299]
    states = {
        "before": (1, pairs),
        "import": (1, pairs),
        "patch": (2, pairs),
        "retract": (1, without),
    }
    for writes in range(100):
        store = Dying()
        if kind != "import":
            await acts["import"](Streams(store, SETTINGS))
        before = await store.position("s")
        store.left, store.stores_it, store.failure = writes, stores_it, failure
        try:
            await acts[kind](Streams(store, SETTINGS))
            acknowledged = True
        except (Crash, Refusal):
            acknowledged = False
        was_hit, store.left = store.left < 0, math.inf

        await annexes.sweep(store, None, math.inf)
        streams, is_changed = Streams(store, SETTINGS), await store.position("s") > before
        assert is_changed or not acknowledged
        assert len(await store.annexes(None)) == (is_changed or kind != "import")
        if is_changed or kind != "import":
            q, counting = states[kind if is_changed else "before"]
            outcome = await streams.ingest(OWNER, "s", [{"t": 301, "y": 1}])
            assert figures(outcome.answers[0]) == kalman([*counting, (301, 1)], q)
            assert [row["t"] for row in await rows(streams)] == list(range(1, 302))
        if not was_hit:
            break
    assert 0 < writes < 99


async def test_a_long_history_is_searched_and_thinned_from_little_of_it(store, monkeypatch):
    monkeypatch.setattr("service.streams.log.outline.LONGEST_WITHOUT", 2000)
    streams, generator = Streams(store, Settings()), random.Random(1)
    values = [generator.gauss(0, 1) for _ in range(12_000)]
    await imported(streams, {"source": LEVEL, "history": 11_500}, values[:5000])
    for start in range(5000, len(values), 1000):
        await streams.ingest(OWNER, "s", values[start : start + 1000])
    await streams.ingest_queue.drain()
    history, read, fetch = await rows(streams), [], store.read

    async def counted(*arguments, data=True):
        records = await fetch(*arguments, data=data)
        read.extend(record for record in records if data and record.kind == "readings")
        return records

    monkeypatch.setattr(store, "read", counted)
    await rows(streams)
    # A search reads a record a probe. Thinning reads the ends, and up to a block beside each.
    probes, edges = math.log2(len(read)) + 2, 2 * (1024 * len(read) / len(history) + 2)
    assert edges < len(read)
    for query, points in [({}, 30), ({}, 400), ({"start": 777, "end": 11_111}, 10), ({}, 4)]:
        read.clear()
        thinned = await rows(streams, points=points, **query)
        assert len(read) <= edges + len(query) * probes
        within = [
            row for row in history if query.get("start", 0) <= row["t"] <= query.get("end", 1e9)
        ]
        assert points / 4 <= len(thinned) <= points
        seqs = {each["seq"] for each in thinned}
        assert thinned == [row for row in within if row["seq"] in seqs]
        for value in (
            lambda row: row["observed"]["y"]["value"],
            lambda row: row["state"]["level"]["mean"],
        ):
            assert min(within, key=value) in thinned
            assert max(within, key=value) in thinned
        assert points == 4 or (thinned[0], thinned[-1]) == (within[0], within[-1])
    read.clear()
    assert await rows(streams, start=3000, end=3010) == history[2499:2510]
    assert len(read) <= 2 * probes + 1
