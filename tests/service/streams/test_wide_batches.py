"""Many streams in one request: a shared blueprint, brief creations, and a joint commit."""

import asyncio
import json
import sqlite3
from contextlib import closing

import pytest

from service.access import OWNER, Principal
from service.refusal import Refusal
from service.settings.server import Settings
from service.storage import open_store
from service.storage.memory import MemoryStore
from service.storage.overlay import OverlayStore
from service.storage.sqlite import SqliteStore
from service.storage.store import StoreUnavailable
from service.streams import Streams
from service.streams.changes.correction import retract
from service.streams.changes.patching import patch
from service.streams.ingest.loading import load_together
from service.streams.log.migration import migrate
from service.streams.log.records import Brief, read_state_head
from service.timeouts import time_limit
from smc_core import Filter
from tests.service.alarms.gauge import HIGH, brief, events_of, frames_until, gauge
from tests.service.streams.lives import figures, kalman
from tests.support.server import LEARNED_LEVEL, LEVEL

pytestmark = pytest.mark.anyio

#: Its estimates depend on the seed, and its alarm makes its creation brief.
LEARNER = {"source": LEARNED_LEVEL, "particles": 20, "learning": "storvik", "late": "merge"}
LEARNER["alarms"] = {"high": HIGH}
NAMES = [f"s{n}" for n in range(6)]


class Commits(SqliteStore):
    """Notes the streams of each commit of appends. It can be made to fail."""

    def __init__(self, directory):
        self.commits, self.failure = [], None
        super().__init__(directory)

    def _insert(self, groups):
        if self.failure:
            raise self.failure
        super()._insert(groups)
        self.commits.append({stream for group in groups for stream, _ in group})


@pytest.fixture
async def streams(tmp_path):
    streams = Streams(OverlayStore(Commits(tmp_path)), Settings())
    yield streams
    await streams.close()


async def wide(streams, observations, config=LEARNER, names=NAMES, principal=OWNER):
    """The same observations for each stream. By name, its answers or its refusal's code."""
    futures = streams.submit_all(principal, [(name, observations, config) for name in names])
    results = await asyncio.gather(*futures, return_exceptions=True)
    return {
        name: each.code
        if isinstance(each, Refusal)
        else [json.loads(a) if isinstance(a, bytes) else a.code for a in each.answers]
        for name, each in zip(names, results, strict=True)
    }


async def alone(streams, name, observations):
    """What a filter made from the stream's config, with no blueprint, answers."""
    config = (await streams.describe(OWNER, name)).definition.config
    estimates = Filter(**config).update_many(observations).estimates
    return [{"stream": name} | estimate.to_dict() for estimate in estimates]


async def test_new_streams_share_a_commit_and_each_is_its_own_filter(streams, tmp_path):
    await wide(streams, [0], names=["first"])
    commits = streams.store.lasting.commits
    readings = [{"t": t, "y": t % 3, "id": t} for t in (1, 2, 4, 3, 5)]
    answered = {name: [] for name in NAMES}
    for reading in readings[:-1]:
        commits.clear()
        for name, answers in (await wide(streams, [reading])).items():
            answered[name] += answers
        assert commits == [set(NAMES)] or reading["t"] == 3  # a late one may take a thread
    assert await streams.store.count() == 7
    await streams.close()

    reopened = Streams(SqliteStore(tmp_path), Settings())
    for name, answers in (await wide(reopened, readings[-2:])).items():
        assert answers[0] == answered[name][-1] | {"duplicate": True}
        assert answered[name] + answers[1:] == await alone(reopened, name, readings)
    assert len({each[-1]["loglik"] for each in answered.values()}) == len(NAMES)
    await reopened.close()


async def test_a_creation_with_alarms_is_brief_and_any_other_is_whole(streams):
    sensor = streams.template("sensor")
    for config, name in ((sensor, "brief"), (sensor | {"alarms": None, "seed": 7}, "whole")):
        await wide(streams, [1], config, [f"{name}{n}" for n in range(2)])
    (short,), (whole,) = [await streams.store.read(name, 0, 1) for name in ("brief1", "whole1")]
    assert len(short.head + short.data) < 300
    assert json.loads(short.head)["format"] == 4
    assert Brief.read(whole) is None
    assert json.loads(whole.head)["format"] == 1
    assert Filter.restore(whole.data).config == read_state_head(whole).definition.config
    assert Filter.restore(whole.data).config["seed"] == 7
    assert not (await streams.create(OWNER, "brief1", sensor))[1]


async def test_a_retried_batch_counts_once_and_requests_keep_their_order(streams):
    await wide(streams, [0], names=["first"])
    first, second = [{"y": 1, "id": "a"}], [{"y": 2, "id": "b"}, {"y": 2, "id": "b"}]
    one, again, two = await asyncio.gather(*(wide(streams, x) for x in (first, first, second)))
    for name in NAMES:
        assert one[name] + two[name][:1] == await alone(streams, name, [1, 2])
        assert again[name] == [one[name][0] | {"duplicate": True}]
        assert two[name][1]["duplicate"]
    assert await wide(streams, first) == again
    twice = await wide(streams, [{"y": 3, "id": "c"}] * 2)
    assert {(a["seq"], b["seq"], b["duplicate"]) for a, b in twice.values()} == {(3, 3, True)}
    assert await wide(streams, [{"y": 9, "id": "a"}]) == {name: ["id_conflict"] for name in NAMES}


async def test_a_refused_observation_is_skipped_and_alone_creates_nothing(streams):
    await wide(streams, [0], names=["first"])
    assert await wide(streams, ["text"]) == {name: ["invalid_observation"] for name in NAMES}
    assert await streams.store.count() == 1
    for name, answers in (await wide(streams, ["text", 1])).items():
        assert answers == ["invalid_observation", *await alone(streams, name, [1])]


async def test_a_failed_commit_acknowledges_nothing_and_leaves_no_trace(streams):
    await wide(streams, [1], names=NAMES[:3])
    streams.store.lasting.failure = StoreUnavailable("the disk is full")
    assert await wide(streams, [9]) == dict.fromkeys(NAMES, "storage_unavailable")
    streams.store.lasting.failure = None
    assert await streams.store.count() == 3
    for name, answers in (await wide(streams, [2])).items():
        assert answers == (await alone(streams, name, [1, 2] if name < "s3" else [2]))[-1:]
    assert (streams.ingest_queue.requests, streams.ingest_queue.readings) == (0, 0)


async def test_each_part_meets_the_limits_and_the_token_alone():
    streams = Streams(MemoryStore(), Settings(limits={"streams": 4, "queued_requests": 5}))
    await wide(streams, [0], names=["first"])
    writer = Principal("write", "s")
    results = await wide(streams, [1], names=["other", *NAMES], principal=writer)
    codes = [each if isinstance(each, str) else each[0]["seq"] for each in results.values()]
    assert codes == ["forbidden", 1, 1, 1, *["too_many_streams"] * 2, "overloaded"]
    assert await streams.store.count() == 4


async def test_subscribers_followers_and_alarms_hear_of_a_joint_commit(streams):
    config, followed = gauge(high=HIGH), []
    await wide(streams, [0], config, ["first"])
    await streams.store.follow(lambda name, at, draft: followed.append((name, at, draft[0])))
    with await streams.subscribe_prefix(OWNER, "s1") as subscription:
        for value in (10, 0, 0, 10):
            await wide(streams, [value], config)
        frames = await frames_until(subscription, lambda frame: frame.get("number") == 3)
    assert [each["seq"] for each in frames if each["type"] == "estimate"] == [1, 2, 3, 4]
    kinds = ["create", *["readings"] * 4]
    assert [each[1:] for each in followed if each[0] == "s1"] == [*enumerate(kinds, 1)]
    changes = (("raised", 1), ("cleared", 2), ("raised", 4))
    for name in NAMES:
        assert brief(await events_of(streams, name)) == [("high", *x, "reading") for x in changes]
    ledgers = await streams.ledgers(OWNER, "s")
    assert len({ledgers[name].origin for name in NAMES}) == len(NAMES)


async def test_a_deleted_stream_is_made_again_in_a_wide_batch(streams):
    await wide(streams, [1])
    await streams.delete(OWNER, "s2")
    seqs = [answers[0]["seq"] for answers in (await wide(streams, [2])).values()]
    assert seqs == [2, 2, 1, 2, 2, 2]


async def test_a_retraction_goes_back_to_a_brief_creation(streams):
    readings = [{"t": t, "y": t % 3} for t in range(1, 5)]
    for reading in readings:
        await wide(streams, [reading], gauge(high=HIGH) | {"source": LEVEL})
    await patch(streams, OWNER, "s1", {"title": "Patched"})
    for name in ("s0", "s1"):
        changed = await retract(streams, OWNER, name, 1)
        assert figures(changed.log_head.estimate) == kalman((t, t % 3) for t in range(2, 5))


async def test_the_nodes_of_a_cluster_read_each_others_blueprints(nats):
    settings = nats.settings()
    one, other = [Streams(await open_store(settings), settings) for _ in range(2)]
    first, second = await wide(one, [1]), await wide(other, [2])
    for name in NAMES:
        assert first[name] + second[name] == await alone(one, name, [1, 2])
    await asyncio.gather(one.close(), other.close())


async def test_a_stream_moves_to_a_store_that_lacks_its_blueprint(streams):
    await wide(streams, [1])
    target = Streams(MemoryStore(), Settings())
    await migrate(streams.store, target.store, lambda *_: None)
    assert await wide(target, [2]) == await wide(streams, [2])


async def test_a_lost_blueprint_is_named_and_the_next_creation_restores_it(streams, tmp_path):
    await wide(streams, [1])
    await streams.close()
    with closing(sqlite3.connect(tmp_path / "motes.db")) as connection, connection:
        connection.execute("UPDATE snapshots SET head = x'00'")
    reopened = Streams(SqliteStore(tmp_path), Settings())
    with pytest.raises(Refusal, match="the note of its blueprint"):
        await reopened.describe(OWNER, "s0")
    await wide(reopened, [1], names=["new"])
    assert (await wide(reopened, [2]))["s0"] == (await alone(reopened, "s0", [1, 2]))[1:]
    await reopened.close()


async def singly(streams, observation, names=NAMES):
    """A request of its own for each stream, all at once. As `wide`, for its one answer."""
    posts = (streams.ingest(OWNER, name, [observation]) for name in names)
    results = await asyncio.gather(*posts, return_exceptions=True)
    return [x.code if isinstance(x, Refusal) else json.loads(x.answers[0]) for x in results]


async def test_requests_that_arrive_together_are_each_answered_as_if_alone(streams, monkeypatch):
    monkeypatch.setattr("service.streams.ingest.queue._MOST_GATHERED", 4)
    names = [f"s{n}" for n in range(10)]
    await wide(streams, [{"t": 1, "y": 1}], names=names[:1])
    await wide(streams, [{"t": 1, "y": 1}], names=names[1:])
    await streams.ingest(OWNER, "s1", [second := {"t": 2, "y": 2, "id": "b"}])
    await streams.ingest(OWNER, "s2", [second | {"y": 7}])
    answers = await singly(streams, second, [*names, "s3", "absent"])
    expected = [(await alone(streams, name, [{"t": 1, "y": 1}, second]))[1] for name in names]
    expected[1:3] = expected[1] | {"duplicate": True}, "id_conflict"
    assert answers == [*expected, expected[3] | {"duplicate": True}, "stream_not_found"]
    assert await singly(streams, "text") == ["invalid_observation"] * len(NAMES)

    streams.store.lasting.failure = StoreUnavailable("the disk is full")
    assert await singly(streams, 9, names) == ["storage_unavailable"] * len(names)
    streams.store.lasting.failure = None
    assert await singly(streams, 3, ["s4"]) == (await alone(streams, "s4", [1, 2, 3]))[2:]
    assert (streams.ingest_queue.requests, streams.ingest_queue.readings) == (0, 0)


async def test_a_stream_that_is_being_handed_to_long_work_holds_up_no_other(streams):
    await wide(streams, [1])
    stream, finished = streams.cache.peek("s0"), asyncio.Event()
    await stream.lock.acquire()
    work = asyncio.create_task(streams.exclusively(OWNER, "read", "s0", lambda _: finished.wait()))
    await asyncio.sleep(0)
    posts = [asyncio.create_task(singly(streams, 2, [name])) for name in NAMES[:2]]
    while streams.ingest_queue.requests < 3:
        await asyncio.sleep(0)
    stream.lock.release()  # the joint commit starts before the work wakes to take the lock
    async with time_limit(20):
        assert (await posts[1])[0]["seq"] == 2
    assert not posts[0].done()
    finished.set()
    assert (await asyncio.gather(work, posts[0]))[1][0]["seq"] == 2


async def test_a_stream_in_memory_leaves_the_others_their_one_commit(streams):
    streams.store.keep_in_memory("s2")
    await wide(streams, [1])
    (commits := streams.store.lasting.commits).clear()
    assert [answer["seq"] for answer in await singly(streams, 2)] == [2] * len(NAMES)
    assert commits == [set(NAMES) - {"s2"}]


async def test_short_logs_are_loaded_together_and_any_other_alone(streams, tmp_path):
    config = gauge(high=HIGH) | {"late": "merge"}
    names = ["plain", "listed", "patched", "long", "damaged", "silent"]
    readings = [{"t": t, "y": 10 * (t > 3), "id": t} for t in (1, 2, 4, 3, 5, 6)]
    for part in (readings[:1], readings[1:3], readings[3:4], readings[4:5]):
        await wide(streams, part, config, names)
    await wide(streams, readings[:3], config | {"step": 0.5}, ["stepped"])
    names.append("stepped")  # Its gaps could take long to cross, and hold up the others.
    await patch(streams, OWNER, "patched", {"title": "Patched"})
    await streams.ingest(OWNER, "long", [{"t": 5, "y": None}] * 50)
    await streams.exclusively(
        OWNER, "write", "silent", lambda stream: stream.append_alarm(stream.log_head.ledger)
    )
    heads = {name: await streams.describe(OWNER, name) for name in names}
    await streams.close()
    with closing(sqlite3.connect(tmp_path / "motes.db")) as connection, connection:
        connection.execute("UPDATE log SET data = x'00' WHERE stream = 'damaged' AND position = 3")

    reopened = Streams(OverlayStore(SqliteStore(tmp_path)), Settings())
    await reopened.describe(OWNER, "listed")
    held = [reopened.cache.hold(name) for name in names]
    await load_together(reopened.store, held)
    loaded = {stream.id: stream.log_head for stream in held if stream.has_filter}
    assert loaded == {name: heads[name] for name in ("plain", "listed", "silent")}
    answered = await wide(reopened, readings[5:], config, names)
    repeated = await wide(reopened, readings[1:2], config, names)
    assert answered["damaged"] == "stream_damaged"
    assert answered["long"][0]["seq"] == 56
    for name in ("plain", "listed", "patched", "silent"):
        expected = await alone(reopened, name, readings)
        assert answered[name] == expected[5:]
        assert repeated[name] == [expected[1] | {"duplicate": True}]
        assert brief(await events_of(reopened, name)) == [("high", "raised", 3, "reading")]
    await reopened.close()


async def test_ten_thousand_of_a_feeds_streams_fit_the_default_budget(streams):
    await wide(streams, [{"value": 1, "id": 1}], streams.template("sensor") | {"late": "merge"})
    before = streams.cache.nbytes
    await streams.delete(OWNER, "s0")
    assert 10_000 * (before - streams.cache.nbytes) < 0.6 * streams.limits.memory_bytes
