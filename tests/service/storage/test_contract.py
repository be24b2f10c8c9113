"""What every store must do. A new implementation adds a branch to the `store` fixture."""

import asyncio
import random

import pytest

from service.storage import open_store
from service.storage.memory import MemoryStore
from service.storage.notes import read_note, write_note
from service.storage.sqlite import SqliteStore
from service.storage.store import PAGE_BYTES, Conflict, Record, annex_key

pytestmark = pytest.mark.anyio


@pytest.fixture(params=["memory", "sqlite", "jetstream", "replicated jetstream"])
async def store(request, tmp_path):
    if "jetstream" in request.param:
        nats = request.getfixturevalue("nats" if request.param == "jetstream" else "nats_cluster")
        opened = await open_store(nats.settings())
    else:
        opened = MemoryStore() if request.param == "memory" else SqliteStore(tmp_path)
    yield opened
    await opened.close()


async def fill(store, stream, seqs):
    """A creation and then a record for each of `seqs`. Returns their positions."""
    positions = [await store.append(stream, await store.position(stream), "create", 0, b"c", b"C")]
    for seq in seqs:
        positions.append(await store.append(stream, positions[-1], "readings", seq, b"h", b"d"))
    return positions


async def everything(store, stream, after=0):
    records = []
    while found := await store.read(stream, records[-1].position if records else after, 7):
        assert len(found) <= 7
        records += found
    return records


async def test_several_logs_are_read_and_appended_to_together(store):
    end = (await fill(store, "a", [1]))[-1]
    assert await store.positions(["b", "a"]) == [0, end]
    if store.appends_several:
        create, readings = ("create", 0, b"c", b""), ("readings", 2, b"h", b"d")
        with pytest.raises(Conflict):
            await store.append_each([("a", end - 1, [readings]), ("b", 0, [create])])
        await store.append_each([("a", end, [readings]), ("b", 0, [create, readings])])
        assert await store.last("a") == Record(end + 1, *readings)
        assert await everything(store, "b") == [Record(1, *create), Record(2, *readings)]
        assert (await store.ids("", "", 9), await store.count()) == (["a", "b"], 2)


async def test_a_short_log_is_given_whole_or_not_at_all(store, monkeypatch):
    for name, seqs in (("a", [1, 2]), ("b", []), ("long", [1, 3]), ("saved", [1])):
        await fill(store, name, seqs)
    await store.save_snapshot("saved", Record(1, "snapshot", 0, b"h", b"d"))
    *short, long, saved, absent = await store.short_logs(["a", "b", "long", "saved", "c"], 3)
    assert long is saved is absent is None
    if isinstance(store, SqliteStore):
        assert short == [await everything(store, name) for name in "ab"]
        monkeypatch.setattr("service.storage.sqlite._SHORT_LOGS_BYTES", 5)
        assert await store.short_logs(["b", "a"], 3) == [short[1], None]
    else:
        assert short == [None, None]


async def test_an_unknown_stream_is_empty(store):
    assert await store.position("a") == 0
    assert await store.read("a", 0, 10) == []
    assert await store.last("a") is None
    assert await store.load_snapshot("a") is None
    assert await store.seek("a", 5) == 0
    await store.trim("a", 5)
    await store.check()
    assert await store.count() == 0


async def test_records_come_back_as_written(store):
    first = await store.append("a", 0, "create", 0, b"", bytes(range(256)))
    second = await store.append("a", first, "adopt", 3, b"\x00\r\n\xff", b"")
    assert 0 < first < second == await store.position("a")
    assert await store.read("a", 0, 10) == [
        Record(first, "create", 0, b"", bytes(range(256))),
        Record(second, "adopt", 3, b"\x00\r\n\xff", b""),
    ]
    assert [await store.last("a")] == await store.read("a", first, 10)
    assert [r.head for r in await store.read("a", 0, 10, data=False)] == [b"", b"\x00\r\n\xff"]


async def test_many_logs_last_heads_are_read_at_once(store):
    ends = [(await fill(store, f"s.{number}", range(1, number)))[-1] for number in range(1, 5)]
    large = await store.append("s.1", ends[0], "adopt", 0, b"h" * 300_000, b"d")
    heads = await store.last_heads(["s.4", "none", "s.1", "s.2"])
    assert [each and each[:4] for each in heads] == [
        (ends[3], "readings", 3, b"h"),
        None,
        (large, "adopt", 0, b"h" * 300_000),
        (ends[1], "readings", 1, b"h"),
    ]
    assert await store.last_heads([]) == []


async def test_an_append_at_another_position_writes_nothing(store):
    positions = await fill(store, "a", [1, 2])
    for wrong in (0, positions[1], positions[2] + 1):
        with pytest.raises(Conflict):
            await store.append("a", wrong, "readings", 3, b"h", b"d")
    assert [record.position for record in await everything(store, "a")] == positions


async def test_one_of_many_racing_appends_wins(store):
    (start,) = await fill(store, "a", [])
    racers = [store.append("a", start, "readings", 1, b"h", b"%d" % n) for n in range(20)]
    results = await asyncio.gather(*racers, return_exceptions=True)
    (winner,) = [n for n, result in enumerate(results) if not isinstance(result, Conflict)]
    assert [record.data for record in await everything(store, "a", start)] == [b"%d" % winner]


async def test_many_streams_at_once_stay_apart(store):
    names = [f"s{n:03}" for n in range(300)]
    await asyncio.gather(
        *(store.append(name, 0, "create", 0, b"", name.encode()) for name in names)
    )
    assert [(await store.last(name)).data.decode() for name in names] == names
    assert await store.count() == 300


async def test_large_records_are_whole_and_pages_are_bounded(store):
    bulk = random.Random(1).randbytes(PAGE_BYTES + 1)
    (position,) = await fill(store, "a", [])
    for seq in (1, 2):
        position = await store.append("a", position, "readings", seq, bulk[:2_000_000], bulk)
    assert len(await store.read("a", 0, 10)) < 3
    assert [record[3:] for record in await everything(store, "a")][1:] == 2 * [
        (bulk[:2_000_000], bulk)
    ]
    snapshot = Record(position, "snapshot", 2, b"head", bulk)
    await store.save_snapshot("a", snapshot)
    assert await store.load_snapshot("a") == snapshot


@pytest.mark.parametrize("trimmed", [0, 4])
async def test_seek_finds_the_first_record_beyond_a_seq(store, trimmed):
    seqs = [1, 2, 10, 10, 11, 30, 31, 32, 33]
    await fill(store, "other", range(1, 6))
    positions = await fill(store, "a", seqs)
    await store.trim("a", positions[trimmed])
    for seq in range(36):
        found = await everything(store, "a", await store.seek("a", seq))
        assert [r.seq for r in found] == [s for s in [0, *seqs][trimmed:] if s > seq]


async def test_trim_keeps_the_rest_and_always_the_last_record(store):
    positions = await fill(store, "a", [1, 2, 3])
    await store.trim("a", positions[2])
    assert [record.seq for record in await everything(store, "a")] == [2, 3]
    await store.trim("a", positions[3] + 100)
    assert [record.seq for record in await everything(store, "a")] == [3]
    assert await store.ids("", "", 10) == ["a"]
    assert await store.append("a", positions[3], "readings", 4, b"h", b"d") > positions[3]


async def test_a_note_is_kept_and_is_no_stream(store):
    assert await read_note(store, "kind", "subject") is None
    for value in (["first"], ["second"]):
        await write_note(store, "kind", "subject", value)
        assert await read_note(store, "kind", "subject") == value
    assert (await store.ids("", "", 9), await store.count()) == ([], 0)


async def test_the_latest_snapshot_is_kept(store):
    positions = await fill(store, "a", [1, 2, 3])
    for seq in (1, 3, 2):
        await store.save_snapshot("a", Record(positions[seq], "snapshot", seq, b"h", b"%d" % seq))
    assert await store.load_snapshot("a") == Record(positions[3], "snapshot", 3, b"h", b"3")
    assert (await store.load_snapshot("a", data=False))[:4] == (positions[3], "snapshot", 3, b"h")


@pytest.mark.parametrize("kind", ["reset", "delete"])
async def test_a_fresh_start_drops_what_came_before(store, kind):
    positions = await fill(store, "a", [1, 2])
    await store.save_snapshot("a", Record(positions[2], "snapshot", 2, b"h", b"d"))
    position = await store.append("a", positions[2], kind, 0, b"", b"")
    assert position > positions[2]
    assert await everything(store, "a") == [Record(position, kind, 0, b"", b"")]
    assert await store.load_snapshot("a") is None
    assert await store.ids("", "", 10) == (["a"] if kind == "reset" else [])
    assert await store.count() == (kind == "reset")


async def test_a_deleted_id_continues_its_log(store):
    positions = await fill(store, "a", [1])
    tombstone = await store.append("a", positions[1], "delete", 0, b"", b"")
    with pytest.raises(Conflict):
        await store.append("a", 0, "create", 0, b"", b"")
    assert await store.append("a", tombstone, "create", 0, b"", b"") > tombstone
    assert (await store.ids("", "", 10), await store.count()) == (["a"], 1)


async def test_ids_are_listed_in_order_by_prefix_and_page(store):
    names = ["A", "a", "a-1", "a.b", "a.b.c", "a:1", "a_1", "ab", "b"]
    for name in reversed(names):
        await fill(store, name, [])
    assert await store.ids("", "", 100) == names
    assert await store.ids("a", "", 3) == ["a", "a-1", "a.b"]
    assert await store.ids("a", "a.b", 100) == ["a.b.c", "a:1", "a_1", "ab"]
    assert await store.ids("a_", "", 100) == ["a_1"]
    assert await store.ids("%", "", 100) == await store.ids("*", "", 100) == []


async def test_one_of_many_racing_creations_wins(store):
    racers = [store.append("a", 0, "create", 0, b"", b"%d" % n) for n in range(10)]
    results = await asyncio.gather(*racers, return_exceptions=True)
    (winner,) = [n for n, result in enumerate(results) if not isinstance(result, Conflict)]
    assert await everything(store, "a") == [
        Record(results[winner], "create", 0, b"", b"%d" % winner)
    ]
    assert (await store.ids("", "", 10), await store.count()) == (["a"], 1)


async def test_an_annex_is_a_log_that_is_no_stream_and_lasts_until_it_is_dropped(store):
    await fill(store, "a.b", [1])
    keys = [annex_key("a.b", "x-1_one"), annex_key("a.b", "two"), annex_key("a.bc", "two")]
    for key in keys:
        position = 0
        for seq in range(1, 6):
            position = await store.append(key, position, "readings", seq, b"h", bytes(300_000))
    with pytest.raises(Conflict):
        await store.append(keys[0], 0, "readings", 1, b"", b"")
    assert (await store.ids("", "", 10), await store.count()) == (["a.b"], 1)
    assert sorted(await store.annexes("a.b")) == sorted(keys[:2])
    await store.trim(keys[0], await store.seek(keys[0], 2) + 1)
    await fill(store, "a.b", [])
    assert [record.seq for record in await everything(store, keys[0])] == [3, 4, 5]
    await store.drop(keys[0])
    await store.drop(keys[0])
    assert await store.read(keys[0], await store.seek(keys[0], 3), 10) == []
    assert sorted(await store.annexes(None)) == sorted(keys[1:])
    assert await store.annexes("a") == []


async def test_records_appended_together_are_stored_together(store):
    (start,) = await fill(store, "a", [])
    drafts = [
        ("readings", seq, b"h", b"d") for seq in range(1, 200 if store.appends_several else 2)
    ]
    end = await store.append_all("a", start, drafts)
    with pytest.raises(Conflict):
        await store.append_all("a", start, drafts)
    assert end == await store.position("a")
    assert [record[1:] for record in await everything(store, "a", start)] == drafts
