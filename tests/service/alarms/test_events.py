"""Alarm events through changes, crashes and other nodes, held to a plain list of what was sent."""

import asyncio
import json
import random
from contextlib import ExitStack, suppress
from itertools import takewhile
from types import SimpleNamespace

import pytest

from service.access import OWNER
from service.api.http.resume import resume_point
from service.jobs.adoption import Adoption
from service.refusal import Refusal
from service.settings.server import Limits, Settings
from service.storage import open_store
from service.storage.memory import MemoryStore
from service.storage.sqlite import SqliteStore
from service.storage.store import StoreUnavailable
from service.streams import Streams
from service.streams.alarms import announcing
from service.streams.changes.correction import retract
from service.streams.changes.patching import patch
from service.streams.ingest import write_batch
from service.streams.log import alarm_log, annexes
from service.streams.log.migration import migrate
from service.streams.log.records import alarm_frames
from tests.service.alarms.gauge import HIGH, alarms_in, brief, events_of, frames_until, gauge
from tests.service.streams.test_changes import imported
from tests.service.streams.test_shared_log import SharedStore
from tests.support.server import LEARNED_LEVEL

pytestmark = pytest.mark.anyio

SETTINGS = Settings(snapshot_every=7)
QUIET = {"when": "silent", "for": "1h"}


async def fall_silent(streams, now=2e9):
    """What the server's clock does, without the wait."""

    async def action(stream):
        if "quiet" not in (log_head := stream.existing()).ledger.raised:
            await stream.append_alarm(announcing.after_silence("s", log_head, ["quiet"], now))

    await streams.exclusively(OWNER, "write", "s", action)


class Life:
    """A stream that is changed at random through several nodes, and what it should announce."""

    def __init__(self, nodes, seed):
        self.nodes, self.random = nodes, random.Random(seed)
        self.values, self.retracted, self.forgotten = [], set(), 0
        #: The seq after which `high` has its present settings; None while there is no such alarm.
        self.since = 0
        self.raised, self.expected, self.changes = set(), [], 0

    @property
    def node(self):
        return self.random.choice(self.nodes)

    def announce(self, name, is_raised, cause):
        if is_raised != (name in self.raised):
            self.raised ^= {name}
            state = "raised" if is_raised else "cleared"
            self.expected.append((name, state, len(self.values), cause))

    def settle(self, cause):
        seqs = () if self.since is None else range(self.since + 1, len(self.values) + 1)
        counting = [self.values[seq - 1] for seq in seqs if seq not in self.retracted]
        self.announce("high", counting[-1:] == [10], cause)
        self.forgotten = max(self.forgotten, len(self.values) - 20)

    async def send(self):
        values = self.random.choices([0, 10], k=self.random.choice([1, 1, 3, 30]))
        await self.node.ingest(OWNER, "s", values, wants_all=False)
        for value in values:
            self.values.append(value)
            self.announce("quiet", False, "reading")
            self.settle("reading")

    async def wait(self):
        await fall_silent(self.node)
        self.announce("quiet", True, "clock")

    async def retract(self):
        """The oldest kept reading, or as many of the latest as it takes to change the level."""
        seqs = sorted({*range(self.forgotten + 1, len(self.values) + 1)} - self.retracted)
        latest = takewhile(
            lambda seq: self.values[seq - 1] == self.values[seqs[-1] - 1], seqs[::-1]
        )
        for seq in self.random.choice([seqs[:1], [*latest]]):
            await retract(self.node, OWNER, "s", seq)
            self.retracted.add(seq)
            self.settle("retraction")

    async def change_the_alarm(self):
        self.changes += 1
        alarm = self.random.choice([None, HIGH | {"value": 5 + self.changes / 100}])
        await patch(self.node, OWNER, "s", {"alarms": {"high": alarm}})
        self.since = alarm and len(self.values)
        self.settle("patch")

    async def change_the_rest(self):
        body = self.random.choice([{"title": "a"}, {"late": "merge"}, {"late": "refuse"}])
        await patch(self.node, OWNER, "s", body)

    async def filter_again(self):
        self.changes += 1
        await patch(self.node, OWNER, "s", {"seed": self.changes})
        kept = list(enumerate(self.values, 1))[self.forgotten :]
        self.start([value for seq, value in kept if seq not in self.retracted], "patch")

    async def reset(self):
        await self.node.reset(OWNER, "s", keep_params=False)
        self.start([], "reset")

    def start(self, values, cause):
        self.values, self.retracted, self.forgotten = values, set(), 0
        self.since = None if self.since is None else 0
        self.settle(cause)

    async def restart(self):
        self.nodes[0] = Streams(self.nodes[0].store, SETTINGS)

    async def run(self, steps, restarts):
        acts = [self.send, self.wait, self.retract, self.change_the_alarm, self.change_the_rest]
        acts += [self.filter_again, self.reset, self.restart]
        for act in self.random.choices(acts, [9, 3, 3, 2, 2, 1, 1, 2 * restarts], k=steps):
            await act()
            for node in self.nodes:
                await node.ingest_queue.drain()
                node.ingest_queue.closing = False
            assert set((await self.node.ledgers(OWNER, ""))["s"].raised) == self.raised
        events = await events_of(self.node)
        assert brief(events) == self.expected
        assert [each["number"] for each in events] == list(range(1, len(events) + 1))
        assert len({each["id"] for each in events}) == len(events)
        return events


async def begun(nodes, seed):
    await nodes[0].create(OWNER, "s", gauge(high=HIGH, quiet=QUIET) | {"history": 20})
    return Life(nodes, seed)


def without_resume(frames):
    return [{key: each for key, each in frame.items() if key != "resume"} for frame in frames]


@pytest.mark.untraced
@pytest.mark.parametrize("kind", ["sqlite", "jetstream"])
async def test_a_random_life_announces_what_its_readings_and_changes_call_for(
    kind, request, tmp_path
):
    if kind == "sqlite":
        store = SqliteStore(tmp_path)
    else:
        store = await open_store(request.getfixturevalue("nats").settings())
    try:
        life = await begun([Streams(store, SETTINGS)], kind)
        events = await life.run(70, restarts=True)
        assert {each["cause"] for each in events} >= {"reading", "clock", "patch", "retraction"}
        await annexes.sweep(store, None)
        await migrate(store, copy := MemoryStore(), lambda *_: None)
        life.nodes = [Streams(copy, SETTINGS)]
        assert alarm_frames(await copy.last("s")) == []
        assert await events_of(life.node) == events
        await life.reset()  # a copy has no checkpoints for a retraction
        await life.run(10, restarts=False)
    finally:
        await store.close()


@pytest.mark.untraced
@pytest.mark.parametrize("seed", range(2))
async def test_every_nodes_subscribers_hear_each_event_once_and_after_its_estimate(seed):
    store = SharedStore()
    nodes = [Streams(store, SETTINGS) for _ in range(2)]
    far = Streams(store, Settings(limits=Limits(subscriber_bytes=2000)))
    life = await begun(nodes, seed)

    def is_last(frame):
        return frame.get("state") == "raised" and frame["at"].startswith("2096")

    with ExitStack() as stack:
        subscriptions = []
        for node in (nodes[0], far, Streams(store, SETTINGS)):
            for only_alarms in (False, True):
                joined = await node.subscribe_prefix(OWNER, "", only_alarms)
                subscriptions.append(stack.enter_context(joined))
            if node in (nodes[0], far):  # the third has not loaded the stream
                subscriptions.append(stack.enter_context(await node.subscribe(OWNER, "s")))
        # Every other one reads nothing until the end, and so is served from the log.
        eager = [asyncio.create_task(frames_until(each, is_last)) for each in subscriptions[::2]]
        await life.run(50, restarts=False)
        await life.send()
        await fall_silent(life.node, 4e9)
        events = await events_of(life.node)
        idle = [frames_until(each, is_last) for each in subscriptions[1::2]]
        for frames in await asyncio.gather(*eager, *idle):
            assert without_resume(alarms_in(frames)) == events
            reached, announced = {}, {}
            for frame in frames:
                if frame["type"] == "estimate":
                    reached[frame["resume"].partition(":")[0]] = frame["seq"]
                    assert frame["seq"] > announced.get(frame["resume"].partition(":")[0], 0)
                elif frame["type"] == "alarm":
                    assert reached.get(frame["epoch"], 0) <= frame["seq"]
                    announced[frame["epoch"]] = frame["seq"]


async def test_a_node_lists_what_another_has_just_raised_cleared_or_deleted(nats):
    settings = nats.settings()
    writer, reader = [Streams(await open_store(settings), settings) for _ in range(2)]

    async def raised(prefix=""):
        return [name for name, each in (await reader.ledgers(OWNER, prefix)).items() if each.raised]

    try:
        await writer.ingest(OWNER, "a.1", [10], create=gauge(high=HIGH))
        await writer.ingest(OWNER, "b.1", [10], create=gauge(high=HIGH))
        assert (await raised("a"), await raised()) == (["a.1"], ["a.1", "b.1"])
        mark, _ = await reader.store.changes((), 0)
        await writer.ingest(OWNER, "a.2", [10], create=gauge(high=HIGH))
        await writer.ingest(OWNER, "a.1", [0])
        await writer.delete(OWNER, "b.1")
        assert (await raised("a"), await raised()) == (["a.2"], ["a.2"])
        assert (await reader.store.changes(mark, 500))[1].keys() == {"a.1", "a.2", "b.1"}
        assert (await reader.store.changes(mark, 3))[1] is None
    finally:
        await writer.close()
        await reader.close()


async def test_resuming_at_any_frame_gives_the_rest():
    streams = Streams(MemoryStore(), SETTINGS)
    life = await begun([streams], 3)
    with await streams.subscribe(OWNER, "s") as live:
        hearing = asyncio.create_task(frames_until(live, lambda each: "2096" in each.get("at", "")))
        await life.run(25, restarts=False)
        await life.send()
        await fall_silent(streams, 4e9)
        frames = await hearing
    assert len({frame["epoch"] for frame in alarms_in(frames)}) > 1
    last = frames[-1]["id"]
    for at, frame in enumerate(frames[:-1]):
        if frame["resume"]:
            place = resume_point(frame["resume"], None, None)
            with await streams.subscribe(OWNER, "s", *place) as resumed:
                rest = await frames_until(resumed, lambda each: each.get("id") == last)
            assert without_resume(alarms_in(rest)) == without_resume(alarms_in(frames[at + 1 :]))


async def test_a_bare_seq_stands_for_its_own_alarms_and_not_for_the_silence_after_it():
    streams = Streams(MemoryStore(), SETTINGS)
    await streams.create(OWNER, "s", gauge(high=HIGH, quiet=QUIET))
    await streams.ingest(OWNER, "s", [10, 0] * 150 + [10])
    await fall_silent(streams)
    for after, count in ((301, 1), (300, 2), (1, 301), (0, 302)):
        with await streams.subscribe(OWNER, "s", after) as resumed:
            frames = await frames_until(resumed, lambda each: each.get("name") == "quiet")
        assert [each["number"] for each in alarms_in(frames)] == list(range(303 - count, 303))


class FailingStore(MemoryStore):
    """Fails its append number `failing`, before or after it has been stored."""

    def __init__(self, failing, is_stored):
        super().__init__()
        self.left, self.is_stored = failing, is_stored

    async def append(self, *record):
        self.left -= 1
        if self.left or self.is_stored:
            position = await super().append(*record)
        if not self.left:
            raise StoreUnavailable("cut off")
        return position


@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.parametrize("restarts", [False, True])
async def test_a_failure_at_any_append_loses_and_repeats_nothing(is_stored, restarts):
    steps = [
        lambda streams: streams.ingest(OWNER, "s", [{"y": 10, "id": 1}]),
        fall_silent,
        lambda streams: streams.ingest(OWNER, "s", [{"y": 0, "id": 2}, {"y": 10, "id": 3}]),
        lambda streams: patch(streams, OWNER, "s", {"seed": 1}),
        lambda streams: retract(streams, OWNER, "s", 3),
    ]
    for failing in range(2, 11):
        streams = Streams(store := FailingStore(failing, is_stored), SETTINGS)
        await streams.create(OWNER, "s", gauge(high=HIGH, quiet=QUIET))
        for step in steps:
            with suppress(Refusal):
                await step(streams)
            streams = Streams(store, SETTINGS) if restarts else streams
            await step(streams)
        assert store.left <= 0
        assert brief(await events_of(streams)) == [
            ("high", "raised", 1, "reading"),
            ("quiet", "raised", 1, "clock"),
            ("quiet", "cleared", 2, "reading"),
            ("high", "cleared", 2, "reading"),
            ("high", "raised", 3, "reading"),
            ("high", "cleared", 3, "retraction"),
        ]


async def test_only_the_latest_events_are_kept_and_their_numbers_show_it(monkeypatch):
    monkeypatch.setattr(alarm_log, "KEPT", 150)
    streams = Streams(MemoryStore(), SETTINGS)
    await streams.create(OWNER, "s", gauge(high=HIGH) | {"history": 5})
    for _ in range(21):
        await streams.ingest(OWNER, "s", [10, 0] * 10)
    assert [each["number"] for each in await events_of(streams)] == list(range(241, 421))
    ledger = (await streams.describe(OWNER, "s")).ledger
    for after, limit in ((0, 3), (250, 15), (395, 10), (405, 99), (420, 5)):
        found = await streams.alarm_events("s", ledger, after, limit)
        assert [each["number"] for each in found] == list(range(max(after, 240) + 1, 421))[:limit]


async def test_a_batch_with_too_many_events_is_refused_whole(monkeypatch):
    monkeypatch.setattr(write_batch, "MOST_EVENTS", 4)
    streams = Streams(MemoryStore(), SETTINGS)
    for before in (0, 1):
        with pytest.raises(Refusal, match="6 times, and the limit is 4"):
            await streams.ingest(OWNER, "s", [10, 0] * 3, create=gauge(high=HIGH))
        assert await streams.store.count() == before
        await streams.ingest(OWNER, "s", [10, 0] * 2, create=gauge(high=HIGH))
    assert [each["seq"] for each in await events_of(streams)] == list(range(1, 9))


async def test_an_import_announces_only_what_it_ends_with_and_a_delete_clears_that():
    store = SharedStore()
    near, far = Streams(store, SETTINGS), Streams(store, SETTINGS)
    with (
        await near.subscribe_prefix(OWNER, "") as here,
        await far.subscribe_prefix(OWNER, "") as there,
    ):
        await imported(near, gauge(high=HIGH), [10, 0, 10, 10])
        before = [
            await frames_until(each, lambda frame: "cause" in frame) for each in (here, there)
        ]
        await near.ingest(OWNER, "s", [10])
        await Streams(store, SETTINGS).delete(OWNER, "s")
        for frames, each in zip(before, (here, there), strict=True):
            frames += await frames_until(each, lambda frame: frame["type"] == "deleted")
            assert brief(alarms_in(frames)) == [
                ("high", "raised", 4, "import"),
                ("high", "cleared", 5, "delete"),
            ]
            assert [frame["alarms"] for frame in frames[1:5]] == [["high"], [], ["high"], ["high"]]
    assert alarm_frames(await store.last("s")) == without_resume(alarms_in(frames)[1:])
    assert (await store.annexes(None), await far.ledgers(OWNER, "")) == ([], {})
    await near.ingest(OWNER, "s", [10], create=gauge(high=HIGH))
    (again,) = await events_of(far)
    assert (again["number"], again["id"] == alarms_in(frames)[0]["id"]) == (1, False)


async def test_an_alarm_that_is_removed_and_put_back_unseen_is_announced_again():
    streams = Streams(MemoryStore(), SETTINGS)
    await streams.ingest(OWNER, "s", [10], create=gauge(high=HIGH))
    for alarm in (None, HIGH):
        await patch(streams, OWNER, "s", {"alarms": {"high": alarm}})
    await streams.ingest(OWNER, "s", [10])
    assert [each[1:] for each in brief(await events_of(streams))] == [
        ("raised", 1, "reading"),
        ("cleared", 1, "patch"),
        ("raised", 2, "reading"),
    ]


async def test_an_adoption_leaves_a_raised_alarm_as_it_is():
    streams = Streams(MemoryStore(), SETTINGS)
    config = {"source": LEARNED_LEVEL, "alarms": {"high": HIGH}, "learning": "storvik", "seed": 1}
    await streams.ingest(OWNER, "s", [20, 21, 22], create=config)
    epoch = (await streams.describe(OWNER, "s")).definition.epoch
    job = SimpleNamespace(
        id="j", kind="em", stream="s", epoch=epoch, readings={"last_seq": 3}, warnings=[]
    )
    await Adoption(streams, job, {"q": 1, "r": 1}).apply(OWNER)
    await Streams(streams.store, SETTINGS).ingest(OWNER, "s", [21, -30])
    events = await events_of(Streams(streams.store, SETTINGS))
    assert brief(events) == [("high", "raised", 1, "reading"), ("high", "cleared", 5, "reading")]


async def test_an_alarm_on_nothing_in_the_model_is_refused_before_it_is_stored():
    streams = Streams(MemoryStore(), SETTINGS)
    await streams.ingest(OWNER, "s", [10], create=gauge())
    with pytest.raises(Refusal, match="levle") as refusal:
        await patch(streams, OWNER, "s", {"alarms": {"high": HIGH | {"of": "levle"}}})
    assert (refusal.value.status, refusal.value.pointer) == (422, "/alarms/high/of")
    assert (await streams.describe(OWNER, "s")).position == 2


async def test_only_a_stream_with_alarms_has_a_ledger_and_format_3():
    streams = Streams(store := MemoryStore(), SETTINGS)
    await streams.ingest(OWNER, "s", [10], create=gauge())
    await patch(streams, OWNER, "s", {"history": 50})
    assert not any(
        b"alarm" in each.head or b"ledger" in each.head for each in await store.read("s", 0, 9)
    )
    await patch(streams, OWNER, "s", {"alarms": {"quiet": QUIET}})
    await fall_silent(streams)
    heads = [json.loads(each.head) for each in await store.read("s", 0, 9)]
    assert [head.get("format") for head in heads] == [1, None, 2, 3, 3]
