"""The parts of a store that only time, other programs or another store put there.

They are late readings, replay after its renewals, a moved stream, an outline, jobs that can be
resumed, and the notes of outputs and feeds. make_fixture.py writes them, with Mosquitto.
"""

import asyncio
import json
import sqlite3
import time
from contextlib import AsyncExitStack, closing, contextmanager
from unittest.mock import patch

import numpy as np
import pandas as pd

from service.settings.server import load_settings
from service.storage import open_store
from service.storage.sqlite_file import back_up
from service.streams.log import migration, outline
from service.streams.log.head import load_log_head
from smc_core import Filter
from tests.service.outputs.rig import SWITCH, counts, events, status, status_with, table
from tests.support.jobs import READINGS, adopt, done, start
from tests.support.mosquitto import Mosquitto
from tests.support.server import LEARNED_LEVEL, LEVEL, Server, free_port, wait_until

SMALL = {"particles": 48, "seed": 1, "history": 3}
TREND = """
init x[3] ~ normal(0, 1); state x ~ normal(roll(prev(x), 1), 0.1)
observe y ~ normal(x[0], 1)
"""
COUNTS = """
param s ~ uniform(0.05, 1)
init h ~ normal(0, 1); state h ~ normal(0.8 * prev(h), s)
observe y ~ poisson(exp(h))
"""
#: The readings of the stream with an outline, which covers its first block, and their extremes.
OUTLINED = outline.BLOCK + 6
PEAKS = {300: 50, 700: -50}
SMC2 = {"kind": "smc2", "chains": 2, "draws": 50}
#: Release 0.1.0 gave these two series one id.
ONE_BACKSLASH, TWO_BACKSLASHES = rb"disk,path=a\b used=1 1", rb"disk,path=a\\b used=2 2"


def outputs(hook_url, broker_url, topic):
    """The tables of a webhook, and of an MQTT output that retains its estimates."""
    hook = table("webhook.ops", url=hook_url, prefix="pending.")
    return hook + table("mqtt.home", url=broker_url, prefix="retained.", retain=True, topic=topic)


def feed(broker_url, topic):
    return f'[feeds.mqtt.home]\nurl = "{broker_url}"\nclient_id = "stored"\ntopic = "{topic}"\n'


def move_in(scratch, data_dir):
    """Start a store with a stream that is migrated from another, and give that an outline."""
    with Server(scratch, durable=True) as origin:
        origin.create("moved", source=LEVEL, history=2 * OUTLINED, alarms=SWITCH["alarms"])
        origin.post("moved", [PEAKS.get(seq, 0) for seq in range(1, OUTLINED + 1)])
        origin.stop()
    asyncio.run(_migrate(origin.data_dir, data_dir))
    # The command copies only into a cluster, which lists any log. SQLite lists those created in it.
    with closing(sqlite3.connect(data_dir / "motes.db")) as database, database:
        database.execute("INSERT INTO streams VALUES ('moved')")


async def _migrate(source_dir, target_dir):
    async with AsyncExitStack() as stack:
        stores = [
            await open_store(load_settings(None, data_dir=d)) for d in (source_dir, target_dir)
        ]
        for store in stores:
            stack.push_async_callback(store.close)
        await migration.migrate(*stores, print)
        _, log_head = await load_log_head(stores[1], "moved")
        # A server makes one only for a history of many megabytes, but reads any that is there.
        with patch.object(outline, "LONGEST_WITHOUT", 0):
            await outline.extend(stores[1], "moved", log_head, OUTLINED)


def _learning(server):
    """Replay after many renewals, over each filter and with merging; and a plan with matrices."""
    random = np.random.default_rng(1)
    walk = (random.normal(size=150).cumsum() + random.normal(size=150)).round(2).tolist()
    server.create("replay.kalman", source=LEARNED_LEVEL, **SMALL)
    server.post("replay.kalman", walk)
    server.create("replay.grid", source=COUNTS, **SMALL)
    server.post("replay.grid", random.poisson(2, 40).tolist())
    server.create("replay.merging", source=LEARNED_LEVEL, late="merge", **SMALL)
    server.post("replay.merging", [{"t": t, "y": walk[t]} for t in [*range(18), 19, 18]])
    server.create("matrices", source=TREND, **SMALL)
    server.post("matrices", walk[:6])
    server.post("matrices", walk[6])


def _late(server):
    """Logs that end, after their snapshot, in a merged reading and in a retracted stamp."""
    minutes = [f"2020-01-01T00:{minute:02}:00Z" for minute in range(8)]
    ahead = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + 3600))
    endings = {"merged": [minutes[6], minutes[5]], "ahead": [ahead, *minutes[5:]]}
    for name, ending in endings.items():
        server.create(f"late.{name}", source=LEVEL, late="merge", history=20)
        server.post(f"late.{name}", [{"t": t, "y": 1} for t in minutes[:5]])
        for n, t in enumerate(ending):
            server.post(f"late.{name}", {"t": t, "y": n})


def _held(server):
    """A sensor that sends only changes, so that a missing reading holds its last value."""
    server.create("held", model="sensor", sends="changes", history=3)
    server.post("held", [1, 2, None, 2, 3])


def _notes(server):
    """A webhook that is behind, also on a deleted stream; retained topics; a series' own id.

    Returns the events of the stream that is kept, and how many of the other's will never be sent.
    """
    for name in ("pending.kept", "pending.deleted", "retained.tank"):
        server.create(name, **SWITCH)
        server.post(name, [1, -1, 1])
    status_with(server, "webhook.ops", pending=counts(alarms=6))
    server.http.delete("/v1/streams/pending.deleted").raise_for_status()

    def has_seen_the_delete():
        now = status(server, "webhook.ops")
        return now["pending"]["alarms"] + now["missed"]["alarms"] == 7 and now

    missed = wait_until(has_seen_the_delete)["missed"]["alarms"]
    status_with(server, "mqtt.home", delivered=counts(3, 3))
    server.http.post("/write?db=pi", content=ONE_BACKSLASH).raise_for_status()
    return {"pending": events(server, "pending.kept"), "missed": missed}


def _jobs(server):
    """An adoption at the cadence of date-times, and an `smc2` job with its checkpoint."""
    server.create("adopted.cadence", model="local_level", **SMALL | {"history": 20})
    dated = [{"t": f"2020-01-01T{hour:02}:00:00Z", "value": y} for hour, y in enumerate(READINGS)]
    server.post("adopted.cadence", dated)
    fitted = done(server, start(server, "adopted.cadence", kind="optimize"))
    adopt(server, "adopted.cadence", fitted).raise_for_status()
    server.create("resumed", source=LEARNED_LEVEL, **SMALL | {"history": 20})
    server.post("resumed", READINGS[:7])
    early = done(server, start(server, "resumed", **SMC2))
    server.post("resumed", READINGS[7:])
    return [fitted, early]


def months(first, count):
    """Readings by period, which only `Filter.run` takes."""
    return pd.Series(1.0, pd.period_range(first, periods=count, freq="M"), name="y")


@contextmanager
def filled(scratch, target):
    """Copy the store into `target`, and give its server and the jobs that are done.

    Beside the store go a snapshot of a filter that has read periods, and `more.json`. That has the
    broker's URL, the events that the webhook is behind by, and how the unfinished job ended.
    """
    move_in(scratch / "origin", scratch / "data")
    with Mosquitto(scratch) as broker:
        nowhere = f"http://127.0.0.1:{free_port()}"
        config = "snapshot_every = 5\n" + outputs(nowhere, broker.url, "former/{stream}")
        with Server(scratch, durable=True, config=config + feed(broker.url, "old/#")) as server:
            for part in (_learning, _late, _held):
                part(server)
            behind, jobs = _notes(server), _jobs(server)
            unfinished = start(server, "resumed", **SMC2, resume=jobs[-1]["id"])
            back_up(server.data_dir, target)
            more = behind | {"broker": broker.url, "resumed": done(server, unfinished)}
            (target / "more.json").write_text(json.dumps(more) + "\n")
            by_period = Filter(source=LEVEL)
            by_period.run(months("2020-01", 3))
            (target / "periods.snapshot").write_bytes(by_period.snapshot())
            yield server, jobs
