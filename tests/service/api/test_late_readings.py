"""`late: "merge"` on real servers: crashes, retries, subscribers, CSV, jobs and the cluster."""

import csv
import io
import json
import sqlite3
import time
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from motes import Client
from service.access import OWNER
from service.refusal import Refusal
from service.settings.server import Settings
from service.storage import open_store
from service.storage.memory import MemoryStore
from service.streams import Streams
from service.streams.log.migration import migrate
from service.streams.log.past import read_past
from smc_core import Filter
from smc_core.offline import fit
from smc_core.readings.datetimes import spell
from tests.support import jobs
from tests.support.server import LEARNED_LEVEL, LEVEL, problem, receive

SAMPLED = {"source": LEARNED_LEVEL, "particles": 100, "seed": 1, "time_unit": "min"}
HOUR = 3600


def minutes(count):
    """Readings a minute apart, with ids, that end about now."""
    start, generator = int(time.time()) - 60 * count, np.random.default_rng(1)
    values = (np.cumsum(generator.normal(size=count)) + generator.normal(size=count)).tolist()
    return [{"t": spell((start + 60 * i) * 10**9), "y": y, "id": i} for i, y in enumerate(values)]


def ahead():
    return {"t": spell(int(time.time() + 3 * HOUR) * 10**9), "y": 50.0, "id": "wrong"}


def present(estimate):
    return {key: estimate[key] for key in ("t", "state", "params", "loglik")}


def in_order(readings, config=SAMPLED):
    return present(Filter(**config).update_many(readings).estimates[-1].to_dict())


def disordered(readings):
    """The first forty shuffled, and a wrong stamp before the last five."""
    order = np.random.default_rng(2).permutation(40).tolist()
    return [readings[i] for i in order] + readings[40:-5] + [ahead()] + readings[-5:]


@pytest.mark.untraced
def test_merging_holds_across_crashes_snapshots_and_retries(start_server):
    server = start_server(durable=True, config="snapshot_every = 7")
    server.create("s", **SAMPLED, late="merge")
    server.create("plain")
    readings = minutes(50)
    arrivals, answers = disordered(readings), []
    for count, reading in enumerate(arrivals):
        answers.append(server.post("s", reading))
        if count == 46:  # between a wrong stamp and its retraction
            server.kill()
            server.start()
    assert present(answers[-1]) == in_order(readings)
    warned = [(a["seq"], w["seq"]) for a in answers for w in a["warnings"] if "seq" in w]
    assert warned == [(49, 46)]
    assert server.metric('motes_warnings_total{code="time_outlier"}') == 1
    assert server.metric("motes_merged_total") == 1
    again = server.post("s", arrivals)
    assert (again["accepted"], again["duplicates"]) == (0, 51)
    assert again["estimates"] == [answer | {"duplicate": True} for answer in answers]
    answers[45]["retracted"] = True
    assert server.estimates("s") == answers

    server.stop()
    with closing(sqlite3.connect(server.data_dir / "motes.db")) as database:
        heads = database.execute("SELECT stream, head FROM log WHERE kind = 'create'").fetchall()
    assert {name: json.loads(head)["format"] for name, head in heads} == {"s": 2, "plain": 1}


@pytest.mark.anyio
async def test_a_stream_moves_to_a_cluster_whose_nodes_take_turns(nats):
    settings, readings = nats.settings(snapshot_every=7), minutes(50)
    single = Streams(MemoryStore(), settings)
    nodes = [Streams(await open_store(settings), settings) for _ in range(2)]
    arrivals = disordered(readings)
    try:
        await single.ingest(OWNER, "s", arrivals[:20], create=SAMPLED | {"late": "merge"})
        await migrate(single.store, nodes[0].store, lambda *_: None)
        moved = await read_past(nodes[0].store, "s", await nodes[0].describe(OWNER, "s"), 0)
        assert list(moved.in_time_order().seqs) == sorted(
            range(1, 21), key=lambda seq: arrivals[seq - 1]["t"]
        )
        for count, reading in enumerate(arrivals[20:]):
            outcome = await nodes[count % 2].ingest(OWNER, "s", [reading])
            assert (await nodes[1 - count % 2].ingest(OWNER, "s", [reading])).duplicates == 1
    finally:
        for node in (single, *nodes):
            await node.close()
    assert present(json.loads(outcome.estimates[0])) == in_order(readings)


def test_subscribers_the_client_and_csv_show_a_merged_reading(server, stream_id):
    server.create(stream_id, late="merge")
    first, late, last, following = minutes(4)
    with server.socket(f"/v1/streams/{stream_id}/ws") as socket, Client(server.url) as client:
        receive(socket)
        client.send(stream_id, [first, last])
        answer = client.send(stream_id, late)
        assert (answer["seq"], answer["t"], answer["merged"]) == (3, last["t"], {"t": late["t"]})
        assert [receive(socket) for _ in range(3)][-1] == answer | {"type": "estimate"}
        client.send(stream_id, following)
        frame = client.history(stream_id)
    assert frame["merged.t"].dropna().to_dict() == {3: pd.Timestamp(late["t"])}
    text = server.http.get(f"/v1/streams/{stream_id}/estimates?format=csv").text
    rows = list(csv.DictReader(io.StringIO(text)))
    assert [row["merged.t"] for row in rows] == ["", "", late["t"], ""]
    assert float(rows[2]["observed.y.value"]) == late["y"]


@pytest.mark.anyio
async def test_what_is_too_late_or_too_much_work_is_refused():
    config = SAMPLED | {"learning": "storvik", "late": "merge"}
    limits = {"work_seconds": 300 * Filter(**config).cost}
    streams = Streams(MemoryStore(), Settings(limits=limits))

    async def post(*times):
        readings = [{"t": t, "y": 0} for t in times]
        return await streams.ingest(OWNER, "s", readings, create=config)

    for start in range(0, 1200, 200):
        await post(*range(start, start + 200))
    for t, expected in ((199.5, (409, "late")), (200.5, (422, "too_much_work"))):
        with pytest.raises(Refusal) as refusal:
            await post(t)
        assert (refusal.value.status, refusal.value.code) == expected
    assert json.loads((await post(1190.5)).estimates[0])["seq"] == 1201
    await streams.close()


def test_a_job_and_its_adoption_see_the_readings_in_time_order(server, stream_id):
    server.create(stream_id, **SAMPLED, late="merge")
    readings = minutes(52)
    during, after = readings.pop(30), readings.pop(20)
    server.post(stream_id, disordered(readings))
    job = jobs.done(server, jobs.start(server, stream_id, kind="em", seed=1))
    assert job["readings"] == {"count": 50, "first_seq": 1, "last_seq": 51}
    fitted = fit("em", SAMPLED, readings, seed=1).adoption()
    before = server.post(stream_id, during)
    assert jobs.adopt(server, stream_id, job).status_code == 200
    answer = server.post(stream_id, after)
    whole = sorted([*readings, during, after], key=lambda reading: reading["id"])
    held = in_order(whole, SAMPLED | {"params": fitted})
    assert answer["state"]["level"] == pytest.approx(held["state"]["level"], rel=1e-9)
    assert answer["loglik"] == pytest.approx(before["loglik"] + answer["loglik_increment"])


def test_a_stream_that_does_not_merge_is_as_it_was(server, stream_id):
    assert server.create(stream_id, source=LEVEL)["config"]["late"] == "refuse"
    server.post(stream_id, {"t": 2, "y": 1})
    late = server.http.post(f"/v1/streams/{stream_id}/observations", json={"t": 1, "y": 1})
    problem(late, 409, "late")
    assert "merged" not in server.http.get(f"/v1/streams/{stream_id}/estimates?format=csv").text


@pytest.mark.anyio
async def test_the_checkpoints_count_against_the_memory_limit():
    config = SAMPLED | {"particles": 50_000, "learning": "storvik"}
    limits = {"memory_bytes": 3 * Filter(**config).nbytes}
    streams = Streams(MemoryStore(), Settings(limits=limits))
    await streams.check(config)
    with pytest.raises(Refusal, match="memory_bytes"):
        await streams.check(config | {"late": "merge"})
    await streams.close()
