"""Streams on real stores, in process: eviction, trimming, damage and overload."""

import asyncio
import json
import sqlite3
from contextlib import closing

import pytest

from service.access import OWNER
from service.refusal import Refusal
from service.settings.server import Settings
from service.storage.memory import MemoryStore
from service.storage.sqlite import SqliteStore
from service.storage.store import StoreUnavailable
from service.streams import Streams
from smc_core import Filter
from tests.support.server import LEARNED_LEVEL

pytestmark = pytest.mark.anyio

CONFIG = {"source": LEARNED_LEVEL, "particles": 200, "learning": "storvik", "seed": 1}


async def post(streams, name, *observations):
    outcome = await streams.ingest(OWNER, name, list(observations))
    return [json.loads(estimate) for estimate in outcome.estimates]


def alone(name, observations):
    estimates = Filter(**CONFIG).update_many(list(observations)).estimates
    return [{"stream": name} | estimate.to_dict() for estimate in estimates]


async def test_idle_streams_leave_memory_and_come_back_unchanged(tmp_path):
    settings = Settings(snapshot_every=7, limits={"memory_bytes": 300_000})
    streams = Streams(SqliteStore(tmp_path), settings)
    answered = {f"s{n}": [] for n in range(10)}
    for name in answered:
        await streams.create(OWNER, name, CONFIG)
    for n in range(12):
        for name, estimates in answered.items():
            estimates += await post(streams, name, {"y": n, "id": n})
            assert streams.cache.nbytes <= 300_000
    assert streams.cache.peek("s0") is None
    for name, estimates in answered.items():
        assert estimates == alone(name, range(12))
        assert await post(streams, name, {"y": 2, "id": 2}) == [estimates[2] | {"duplicate": True}]
    await streams.close()


async def test_a_model_counts_once_against_the_budget_and_deleting_frees_it_all():
    streams = Streams(MemoryStore(), Settings())
    sizes = [0]
    for name, q in {"first": 1, "twin": 1, "other": 2}.items():
        await streams.create(OWNER, name, CONFIG | {"params": {"q": q}})
        sizes.append(streams.cache.nbytes - sum(sizes))
    assert sizes[2] < sizes[1] == pytest.approx(sizes[3], abs=100)
    for name in ("first", "twin", "other"):
        await streams.delete(OWNER, name)
    assert streams.cache.nbytes == 0


async def test_the_log_stays_bounded_and_a_restart_replays_only_its_tail(tmp_path, monkeypatch):
    streams = Streams(SqliteStore(tmp_path), Settings(snapshot_every=10))
    await streams.create(OWNER, "s", CONFIG | {"history": 25})
    for n in range(203):
        await post(streams, "s", {"y": n % 5, "id": n})
        # The history, what follows the last snapshot, and what leads from a checkpoint to both.
        assert len(await streams.store.read("s", 0, 1000)) <= 25 + 10 + 10 + 1
    (checkpoints,) = await streams.store.annexes("s")
    assert len(await streams.store.read(checkpoints, 0, 1000)) == 4
    await streams.close()

    replayed, restore = [], Filter.restore
    monkeypatch.setattr(
        Filter, "restore", lambda data: replayed.append(restore(data).seq) or restore(data)
    )
    streams = Streams(SqliteStore(tmp_path), Settings())
    log_head = await streams.describe(OWNER, "s")
    assert (log_head.seq, log_head.last_id) == (203, 202)
    assert len(await streams.sparkline("s", log_head, 30)) == 25
    assert replayed == []
    assert await post(streams, "s", 3) == alone("s", (n % 5 for n in range(204)))[-1:]
    assert 193 <= replayed[0] <= 203
    await streams.close()


TRIM = "DELETE FROM log WHERE stream = 'a' AND seq < 9"


@pytest.mark.parametrize(
    ("history", "damage", "survives"),
    [
        (
            99,
            "UPDATE log SET data = replace(data, '3', '4') WHERE stream = 'a' AND seq = 12",
            False,
        ),
        (99, "UPDATE log SET seq = 14 WHERE stream = 'a' AND seq = 13", False),
        (99, "DELETE FROM log WHERE stream = 'a' AND seq = 12", False),
        (2, f"{TRIM}; UPDATE snapshots SET data = substr(data, 2) WHERE stream = 'a'", False),
        (99, "DELETE FROM log WHERE stream = 'a' AND seq > 8", False),
        (2, f"{TRIM}; DELETE FROM snapshots WHERE stream = 'a'", False),
        (99, "UPDATE snapshots SET data = substr(data, 2) WHERE stream = 'a'", True),
    ],
)
async def test_a_damaged_stream_says_so_and_stops_no_other(tmp_path, history, damage, survives):
    streams = Streams(SqliteStore(tmp_path), Settings(snapshot_every=10))
    for name in "ab":
        await streams.create(OWNER, name, CONFIG | {"history": history})
        for n in range(13):
            await post(streams, name, n)
    await streams.close()
    with closing(sqlite3.connect(tmp_path / "motes.db")) as connection:
        connection.executescript(damage)

    streams = Streams(SqliteStore(tmp_path), Settings())
    assert await post(streams, "b", 13) == alone("b", range(14))[-1:]
    if survives:  # its log still reaches back to its creation
        assert await post(streams, "a", 13) == alone("a", range(14))[-1:]
    else:
        with pytest.raises(Refusal) as refusal:
            await post(streams, "a", 13)
        assert refusal.value.code == "stream_damaged"
    await streams.delete(OWNER, "a")
    await streams.create(OWNER, "a", CONFIG)
    assert await post(streams, "a", 1) == alone("a", [1])
    await streams.close()


async def test_history_read_across_a_reset_is_neither_damage_nor_the_new_epochs():
    streams = Streams(MemoryStore(), Settings())
    await streams.create(OWNER, "s", CONFIG)
    await post(streams, "s", 1, 2, 3)
    before = await streams.describe(OWNER, "s")
    await streams.reset(OWNER, "s", keep_params=False)
    for _ in range(4):
        assert (await streams.estimates("s", before, 1, 10))[1] == []
        await post(streams, "s", 9)


@pytest.mark.parametrize("limit", [{"queued_requests": 3}, {"queued_readings": 7}])
async def test_overload_is_refused_at_once_and_passes(limit):
    streams = Streams(MemoryStore(), Settings(limits=limit))
    await streams.create(OWNER, "s", CONFIG)
    queued = [streams.submit(OWNER, "s", [1, 2]) for _ in range(3)]
    with pytest.raises(Refusal, match=next(iter(limit))) as refusal:
        streams.submit(OWNER, "s", [1, 2])
    assert refusal.value.status == 503
    queued[1].cancel()  # a caller that stops waiting does not stop its request
    await asyncio.wait(queued)
    assert await post(streams, "s", 3) == alone("s", [1, 2, 1, 2, 1, 2, 3])[-1:]
    assert len(await streams.store.read("s", 0, 10)) == 3  # the three requests shared a record


async def test_a_write_of_unknown_outcome_is_settled_by_the_log():
    class Forgetful(MemoryStore):
        async def append(self, stream, expected, kind, seq, head, data):
            position = await super().append(stream, expected, kind, seq, head, data)
            if seq == 1:
                raise StoreUnavailable("timed out")
            return position

    streams = Streams(Forgetful(), Settings())
    await streams.create(OWNER, "s", CONFIG)
    with await streams.subscribe(OWNER, "s") as subscription:
        with pytest.raises(Refusal, match="timed out"):
            await post(streams, "s", {"y": 1, "id": "a"})
        first, second = alone("s", [1, 2])
        retried = await post(streams, "s", {"y": 1, "id": "a"}, 2)
        assert retried == [first | {"duplicate": True}, second]
        heard = [(await subscription.next_frames())[0].text for _ in range(3)]
        assert [json.loads(text)["seq"] for text in heard] == [0, 1, 2]


async def test_a_subscriber_that_never_reads_holds_bounded_memory():
    streams = Streams(MemoryStore(), Settings(limits={"subscriber_bytes": 5000}))
    with await streams.subscribe_prefix(OWNER, "") as subscription:
        for name in "ab":
            await streams.create(OWNER, name, CONFIG | {"history": 20})
        for _ in range(300):
            await asyncio.gather(post(streams, "a", 1), post(streams, "b", 1))
        assert len(subscription._queue) < 30
        seqs = {"a": [], "b": []}
        while sum(map(len, seqs.values())) < 600:
            for frame in (json.loads(text) for text, _ in await subscription.next_frames()):
                if frame["type"] == "gap":
                    assert frame["to"] == 280
                    seqs[frame["stream"]] += range(frame["from"], frame["to"] + 1)
                elif frame["type"] == "estimate":
                    seqs[frame["stream"]].append(frame["seq"])
        assert seqs == {"a": list(range(1, 301)), "b": list(range(1, 301))}


async def test_a_feed_creates_streams_on_the_arrival_clock_unless_its_template_says():
    templates = {"plain": CONFIG, "counted": CONFIG | {"clock": "count"}}
    streams = Streams(MemoryStore(), Settings(templates=templates))
    for name, clock in {"plain": "arrival", "counted": "count", "local_level": "arrival"}.items():
        await streams.ingest(OWNER, name, [1], create=name, arrival=True)
        assert (await streams.describe(OWNER, name)).definition.config["clock"] == clock
