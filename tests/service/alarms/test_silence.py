"""`silent`: its default patience, the server's downtime, and the watch itself."""

import asyncio
import json
import random
import time
from itertools import accumulate

import pytest

from service import metrics
from service.access import OWNER
from service.settings.server import Settings
from service.storage.memory import MemoryStore
from service.streams import Streams, listing
from service.streams.alarms import uptime
from service.streams.alarms.silence import watching
from service.streams.changes.patching import patch
from service.streams.log.arrivals import Arrivals
from service.streams.log.migration import migrate
from smc_core.readings.datetimes import parse
from tests.service.alarms.gauge import HIGH, brief, events_of, gauge, until
from tests.service.streams.test_shared_log import SharedStore

HOUR, DAY = 3600, 86_400
SOON = {"when": "silent", "for": "100ms"}


def lived(gaps, is_steady=True):
    """Which of the gaps raise the default alarm, and the patience after them."""
    arrivals, alarms = Arrivals(0).after(0, 0, is_steady), []
    for at, (gap, now) in enumerate(zip(gaps, accumulate(gaps), strict=True)):
        alarms += [at] * (gap > arrivals.patience)
        arrivals = arrivals.after(now, 0, is_steady)
    return alarms, arrivals.patience


@pytest.mark.parametrize(
    ("gap", "patience"), [(1, 300), (60, 600), (HOUR, 10 * HOUR), (DAY, 10 * DAY)]
)
def test_the_default_patience_is_ten_gaps_and_at_least_five_minutes(gap, patience):
    assert lived([gap] * 50) == ([], pytest.approx(patience, rel=0.06))


def test_random_arrivals_raise_nothing():
    noise = random.Random(1)
    alarms, patience = lived([noise.expovariate(1 / HOUR) for _ in range(20_000)])
    assert alarms == []
    assert patience < 80 * HOUR


def test_an_outage_is_not_taken_for_the_rule_but_a_habit_is():
    assert lived([60] * 50 + [DAY] + [60] * 50) == ([50], pytest.approx(600, rel=0.06))
    assert lived(([0.01] * 500 + [HOUR]) * 20)[0] == [500, 1001]
    assert lived(([60] * 720 + [12 * HOUR]) * 20)[0] == [720, 1441]


def test_a_sender_of_changes_and_a_backlog_of_slow_readings_get_longer():
    assert lived([60] * 50, is_steady=False)[1] == 2 * DAY
    arrivals = Arrivals(0)
    for now in range(50):
        arrivals = arrivals.after(now, HOUR, True)
    assert arrivals.patience == 10 * HOUR


class Clock:
    now = 1_000_000.0

    def time(self):
        return self.now

    async def serve(self, seconds, *nodes):
        for _ in range(seconds // 2):
            self.now += 2
            for node in nodes:
                node.tick()
                await node.keep()


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(uptime, "time", clock := Clock())
    return clock


@pytest.mark.anyio
@pytest.mark.parametrize("sleeps", [False, True], ids=["restart", "sleep"])
async def test_only_time_in_which_the_server_was_up_counts(clock, sleeps):
    server = uptime.Uptime(store := MemoryStore())
    await clock.serve(10, server)
    heard = clock.now
    for _ in range(2):
        await clock.serve(HOUR, server)
        clock.now += DAY
        server = server if sleeps else uptime.Uptime(store)
    await clock.serve(2, server)
    # The note is written once a minute, so up to that much of each run is not counted.
    assert 0 <= server.due(heard, 3 * HOUR, 0) - (heard + 3 * HOUR + 2 * DAY) <= 125
    # What was all but due gets time to reconnect: five minutes, two gaps, or all its patience.
    for patience, gap, grace in ((HOUR, 0, 300), (HOUR, 600, 1200), (20, 0, 20)):
        assert server.due(heard, patience, gap) == pytest.approx(clock.now + grace, abs=2)


@pytest.mark.anyio
async def test_a_cluster_is_down_only_while_every_node_is(clock):
    store = SharedStore()
    one, other = uptime.Uptime(store), uptime.Uptime(store)
    await clock.serve(10, one, other)
    heard = clock.now
    await clock.serve(600, other)
    await clock.serve(20, one := uptime.Uptime(store), other)
    assert one.due(heard, HOUR, 0) == other.due(heard, HOUR, 0) == heard + HOUR
    clock.now += 1000
    await clock.serve(20, one := uptime.Uptime(store), other := uptime.Uptime(store))
    assert one.due(heard, HOUR, 0) == other.due(heard, HOUR, 0)
    assert 0 <= one.due(heard, HOUR, 0) - (heard + HOUR + 1000) <= 20


async def health(streams):
    return (await listing.entry_of(streams, "s", await streams.describe(OWNER, "s"))).health.status


def filters_loaded():
    return metrics.LOADS.collect()[0].samples[0].value


async def raised(streams, count):
    ledgers = (await streams.ledgers(OWNER, "")).values()
    return sum(len(ledger.silent) for ledger in ledgers) == count


@pytest.mark.anyio
async def test_only_a_valid_reading_ends_a_silence():
    streams = Streams(MemoryStore(), Settings())
    config = gauge(high=HIGH, quiet=SOON) | {"valid": {"codes": [-127]}, "title": "Tank"}
    await streams.ingest(OWNER, "s", [{"y": 10, "id": 1}], create=config)
    assert await health(streams) == "alarm"
    async with watching(streams):
        await until(lambda: raised(streams, 1))
    await streams.ingest(OWNER, "s", [None, -127, {"y": 10, "id": 1}])
    assert await health(streams) == "silent"
    answers = await asyncio.gather(
        *(streams.ingest(OWNER, "s", each) for each in ([None], [-127, 0], [None]))
    )
    estimates = [json.loads(each) for answer in answers for each in answer.estimates]
    assert [each["alarms"] for each in estimates] == [["high", "quiet"]] * 2 + [[]] * 2
    events = await events_of(streams)
    assert brief(events)[1:3] == [
        ("quiet", "raised", 1, "clock"),
        ("quiet", "cleared", 6, "reading"),
    ]
    assert events[1]["message"].startswith("Tank: no valid reading has arrived for ")
    assert await health(streams) not in ("silent", "alarm")


@pytest.mark.anyio
async def test_a_patch_keeps_a_silence_unless_it_grants_more_time():
    streams = Streams(MemoryStore(), Settings())
    await streams.create(OWNER, "s", gauge(quiet={"when": "silent", "for": "1h"}))
    async with watching(streams):
        await patch(streams, OWNER, "s", {"alarms": {"quiet": SOON}})
        await until(lambda: raised(streams, 1))
        for body in ({"alarms": {"quiet": {"for": "50ms"}}}, {"seed": 1}):
            await patch(streams, OWNER, "s", body)
        await streams.reset(OWNER, "s", keep_params=False)
        await patch(streams, OWNER, "s", {"alarms": {"quiet": {"for": "1h"}}})
    events = await events_of(streams)
    assert brief(events) == [("quiet", "raised", 0, "clock"), ("quiet", "cleared", 0, "patch")]
    assert events[0]["t"] is None


@pytest.mark.anyio
async def test_old_readings_that_have_just_arrived_are_not_silent_nor_healthy():
    streams = Streams(MemoryStore(), Settings())
    old = [{"t": f"2014-01-01T00:0{minute}:00Z", "y": 0} for minute in range(5)]
    await streams.ingest(OWNER, "s", old, create=gauge())
    assert await health(streams) == "silent"
    await patch(streams, OWNER, "s", {"alarms": {"quiet": {"when": "silent"}}})
    assert await health(streams) == "warning"


@pytest.mark.anyio
async def test_a_move_to_another_store_is_no_silence():
    source, target = Streams(MemoryStore(), Settings()), Streams(MemoryStore(), Settings())
    await source.ingest(OWNER, "s", [0], create=gauge(quiet=SOON))
    moved = time.time()
    await migrate(source.store, target.store, lambda *_: None)
    assert (await target.describe(OWNER, "s")).ledger.arrivals.heard >= moved


@pytest.mark.anyio
async def test_nodes_that_never_saw_the_streams_raise_each_once_and_load_no_filter():
    store, count = SharedStore(), 40
    writer = Streams(store, Settings())
    for number in range(count):
        await writer.ingest(OWNER, f"s{number}", [0], create=gauge(quiet=SOON))
    nodes, loads = [Streams(store, Settings()) for _ in range(2)], filters_loaded()
    started = time.time()
    async with watching(nodes[0]), watching(nodes[1]):
        await until(lambda: raised(nodes[0], count))
    for node in nodes:
        await node.ingest_queue.drain()
    assert filters_loaded() == loads
    for number in range(count):
        (event,) = await events_of(writer, f"s{number}")
        assert parse(event["at"]) / 1e9 >= started + 0.099
