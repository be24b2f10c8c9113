"""A real server, killed or with a failing disk, loses nothing that it acknowledged."""

import itertools
import random
import resource
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from smc_core import Filter
from tests.support.server import LEARNED_LEVEL, problem, receive, wait_until

pytestmark = pytest.mark.untraced

KILLS = 5


def reading(name, n):
    return {"y": random.Random(f"{name}{n}").gauss(0, 2), "id": n}


def uninterrupted(name, config, count):
    estimates = Filter(**config).update_many([reading(name, n) for n in range(count)]).estimates
    return [{"stream": name} | estimate.to_dict() for estimate in estimates]


def test_sigkill_under_writers_loses_nothing_and_changes_no_digit(start_server):
    # With a snapshot every few readings on six streams, one is nearly always under way.
    server = start_server(durable=True, config="snapshot_every = 4")
    configs = {}
    for n, learning in enumerate(["storvik", "liu_west"] * 3):
        config = {"source": LEARNED_LEVEL, "learning": learning, "history": [30, 10_000][n < 4]}
        configs[f"s{n}"] = server.create(f"s{n}", **config, particles=2000)["config"]
    acknowledged = {name: [] for name in configs}
    unanswered = dict.fromkeys(configs, 1)

    def write(name, once=False):
        """Send the batch that went unanswered again, and go on until the server dies."""
        while True:
            done = len(acknowledged[name])
            try:
                batch = [reading(name, done + n) for n in range(unanswered[name])]
                estimates = server.post(name, batch)["estimates"]
            except httpx.TransportError:
                return
            for estimate in estimates:
                estimate.pop("duplicate", None)
            acknowledged[name] += estimates
            unanswered[name] = 1 + done % 3
            if once:
                return

    moments = random.Random(1)
    for _ in range(KILLS):
        goal = {name: len(estimates) + 10 for name, estimates in acknowledged.items()}
        with ThreadPoolExecutor(len(configs)) as pool:
            writers = [pool.submit(write, name) for name in configs]
            try:
                wait_until(lambda goal=goal: all(len(acknowledged[s]) > goal[s] for s in goal))
                assert server.metric("motes_snapshots_total") > 0
                time.sleep(moments.uniform(0, 0.2))
            finally:
                server.kill()
        for writer in writers:
            writer.result()
        server.start()
        for name, estimates in acknowledged.items():
            stored = server.estimates(name)
            assert len(estimates) <= stored[-1]["seq"] <= len(estimates) + unanswered[name]
            kept = estimates[stored[0]["seq"] - 1 :]
            assert stored[: len(kept)] == kept

    for name, config in configs.items():
        write(name, once=True)
        write(name, once=True)
        expected = uninterrupted(name, config, len(acknowledged[name]))
        assert acknowledged[name] == expected
        assert server.estimates(name) == expected[-config["history"] :]


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_a_failing_disk_is_503_and_the_service_recovers_by_itself(start_server):
    server = start_server(durable=True)
    config = server.create("s", source=LEARNED_LEVEL, learning="storvik")["config"]
    answered = server.post("s", [reading("s", n) for n in range(5)])["estimates"]
    # The system now refuses this process any write past a file's first kilobytes.
    usual = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (4096, usual[1]))
    with server.socket("/v1/streams/s/ws") as socket:
        receive(socket)
        for method, path, body in [
            ("POST", "s/observations", {"y": 100, "id": 5}),
            ("POST", "s/observations", [100, 200]),
            ("POST", "new/observations?create=local_level", 1),
            ("POST", "s/reset", None),
            ("DELETE", "s", None),
        ]:
            response = server.http.request(method, f"/v1/streams/{path}", json=body)
            problem(response, 503, "storage_unavailable")
            assert response.headers["retry-after"] == "1"
        problem(server.http.get("/readyz"), 503, "storage_unavailable")
        assert server.estimates("s") == answered

        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, usual)
        assert server.http.get("/readyz").status_code == 200
        estimate = server.post("s", reading("s", 5))
        assert receive(socket) == {"type": "estimate"} | estimate
    assert [*answered, estimate] == uninterrupted("s", config, 6)
    assert [entry["id"] for entry in server.http.get("/v1/streams").json()["streams"]] == ["s"]


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_a_store_that_has_filled_up_is_not_ready_and_a_delete_makes_room(start_server):
    server = start_server(durable=True)
    usual = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (2_000_000, usual[1]))
    server.create("kept")
    answered = server.post("kept", [1, 2])["estimates"]
    for _ in range(2):
        server.create("large")
        for size in (500, 20, 1):
            while (
                response := server.http.post("/v1/streams/large/observations", json=[0] * size)
            ).is_success:
                pass
            problem(response, 503, "storage_unavailable")
            problem(server.http.get("/readyz"), 503, "storage_unavailable")
        assert server.http.get("/v1/streams/large").json()["seq"] > 3000
        assert server.http.delete("/v1/streams/large").status_code == 204
        assert server.http.get("/readyz").status_code == 200
        answered.append(server.post("kept", 3))
    assert server.estimates("kept") == answered


def test_resets_and_deletes_that_race_with_writes_leave_whole_epochs(start_server):
    server = start_server(durable=True, config="snapshot_every = 5")
    config = {"source": LEARNED_LEVEL, "particles": 50, "seed": 1}
    server.create("s", **config)
    stop, values, acknowledged = threading.Event(), itertools.count(), []

    def write():
        while not stop.is_set():
            response = server.http.post("/v1/streams/s/observations", json=next(values) / 1000)
            if response.is_success:
                acknowledged.append(response.json())
            else:
                problem(response, 404, "stream_not_found")

    with server.socket("/v1/ws", max_queue=None) as socket, ThreadPoolExecutor(6) as pool:
        receive(socket)
        writers = [pool.submit(write) for _ in range(6)]
        try:
            for round in range(13):
                goal = len(acknowledged) + 15
                wait_until(lambda goal=goal: len(acknowledged) > goal)
                if round % 2:
                    assert server.http.delete("/v1/streams/s").status_code == 204
                    server.create("s", **config)
                elif round < 12:
                    assert server.http.post("/v1/streams/s/reset").status_code == 200
        finally:
            stop.set()
        for writer in writers:
            writer.result()
        epochs = [[]]
        while sum(map(len, epochs)) < len(acknowledged):
            frame = receive(socket)
            if frame.pop("type") == "estimate":
                epochs[-1].append(frame)
            else:
                epochs.append([])

    def value(estimate):
        return estimate["observed"]["y"]["value"]

    assert len(epochs) == 13
    assert sorted(itertools.chain(*epochs), key=value) == sorted(acknowledged, key=value)
    for epoch in epochs:
        alone = Filter(**config).update_many([value(estimate) for estimate in epoch]).estimates
        assert epoch == [{"stream": "s"} | estimate.to_dict() for estimate in alone]
    assert server.estimates("s") == epochs[-1]
