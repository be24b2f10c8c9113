"""Three NATS servers and two nodes, under writers, while processes are killed and frozen."""

import itertools
import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from smc_core import Filter
from tests.support.nats import Nats
from tests.support.server import LEARNED_LEVEL, problem, receive, wait_until

pytestmark = pytest.mark.untraced

COMMON = {"source": LEARNED_LEVEL, "particles": 100, "seed": 3, "history": 100_000}
CONFIGS = {
    "storvik": COMMON | {"learning": "storvik", "filter": "bootstrap"},
    "liu.west": COMMON | {"learning": "liu_west"},
    "no-ids": COMMON,
}


class Writers:
    """Two for each stream, one a node. Every reading has a value of its own, to be traced by."""

    def __init__(self, nodes):
        self.nodes = nodes
        self.stopping = threading.Event()
        self.acknowledged = {name: {} for name in CONFIGS}
        self.in_doubt = set()
        self.counts = dict.fromkeys(itertools.product(CONFIGS, range(2)), 0)
        self.numbers = itertools.count(1)

    def write(self, name, home):
        noise = random.Random(f"{name} {home}")
        with httpx.Client(timeout=120, trust_env=False) as http:
            while not self.stopping.wait(noise.uniform(0, 0.03)):
                value = round(noise.gauss(0, 1), 1) + (number := next(self.numbers)) * 1e-7
                reading = {"y": value} if name == "no-ids" else {"y": value, "id": number}
                for node in itertools.cycle([home, 1 - home]):
                    if estimate := self.send(http, node, name, reading):
                        estimate.pop("duplicate", None)
                        self.acknowledged[name][value] = estimate
                        self.counts[name, node] += 1
                    elif name == "no-ids":
                        self.in_doubt.add(value)
                    else:
                        time.sleep(0.02)
                        continue
                    break

    def send(self, http, node, name, reading):
        try:
            url = f"{self.nodes[node].url}/v1/streams/{name}/observations"
            response = http.post(url, json=reading)
        except httpx.TransportError:
            return None
        assert response.status_code in (200, 503), response.text
        return response.json() if response.status_code == 200 else None

    def progress(self, running, *nodes):
        """Wait until every stream has taken more readings through these nodes."""
        goal = {key: count + 8 for key, count in self.counts.items() if key[1] in nodes}

        def reached():
            for future in running:
                assert not future.done(), future.result()
            return all(self.counts[key] >= count for key, count in goal.items())

        wait_until(reached, f"writes through nodes {nodes}", 120)


@pytest.fixture
def own_nats(tmp_path):
    with Nats(tmp_path / "nats", 3) as nats:
        yield nats


def test_no_acknowledged_reading_is_lost_or_doubled(own_nats, start_server):
    options = own_nats.node(nats_name="chaos", nats_shards=1, snapshot_every=20)
    with ThreadPoolExecutor(2) as pool:  # both find no store, and make it together
        nodes = list(pool.map(lambda _: start_server(**options), range(2)))
    assert own_nats.streams()["chaos-0"]["config"]["num_replicas"] == 3
    for name, config in CONFIGS.items():
        nodes[0].create(name, **config)
    writers = Writers(nodes)
    listening = nodes[1].socket("/v1/streams/storvik/ws", ping_interval=None, max_queue=None)
    with listening as socket, ThreadPoolExecutor(6) as pool:
        running = [pool.submit(writers.write, *key) for key in writers.counts]
        try:
            writers.progress(running, 0, 1)
            nodes[0].kill()
            writers.progress(running, 1)
            nodes[0].start()
            writers.progress(running, 0, 1)

            leader = own_nats.leader("chaos-0")
            own_nats.kill(leader)
            writers.progress(running, 0, 1)
            own_nats.start(leader)

            nodes[1].process.send_signal(signal.SIGSTOP)
            thaw = time.monotonic() + 2.5  # past the node's wait for any answer from NATS
            while time.monotonic() < thaw:
                writers.progress(running, 0)
            nodes[1].process.send_signal(signal.SIGCONT)
            writers.progress(running, 0, 1)

            # A frozen leader wakes up believing that it still leads.
            frozen = own_nats.processes[own_nats.leader("chaos-0")]
            frozen.send_signal(signal.SIGSTOP)
            writers.progress(running, 0, 1)
            frozen.send_signal(signal.SIGCONT)
            writers.progress(running, 0, 1)
        finally:
            nodes[1].process.send_signal(signal.SIGCONT)
            writers.stopping.set()
        for future in running:
            future.result()
        stored = nodes[0].estimates("storvik")
        assert receive(socket)["type"] == "hello"
        assert [receive(socket) for _ in stored] == [{"type": "estimate"} | e for e in stored]

    for name, config in CONFIGS.items():
        estimates = nodes[0].estimates(name)
        assert estimates == nodes[1].estimates(name)
        assert [estimate["seq"] for estimate in estimates] == list(range(1, len(estimates) + 1))
        values = [estimate["observed"]["y"]["value"] for estimate in estimates]
        assert len(set(values)) == len(values)
        answered = writers.acknowledged[name]
        assert set(values) - writers.in_doubt == set(answered)
        assert all(estimate == estimates[estimate["seq"] - 1] for estimate in answered.values())
        alone = Filter(**config).update_many(values).estimates
        assert estimates == [{"stream": name} | estimate.to_dict() for estimate in alone]
    assert all(node.metric("motes_conflicts_total") > 0 for node in nodes)


def test_with_no_quorum_a_node_refuses_and_then_recovers(own_nats, start_server):
    node = start_server(**own_nats.node(nats_name="alone", nats_shards=1, nats_timeout=4))
    node.create("s")
    node.post("s", {"y": 1, "id": "a"})
    leader = own_nats.leader("alone-0")
    followers = [index for index in range(3) if index != leader]
    for index in followers:
        own_nats.kill(index)

    problem(node.http.get("/readyz"), 503, "storage_unavailable")
    response = node.http.post("/v1/streams/s/observations", json={"y": 2, "id": "b"})
    problem(response, 503, "storage_unavailable")
    assert "Retry-After" in response.headers
    # The leader that is left could answer, but cannot know that its answer is current.
    problem(node.http.get("/v1/streams/s"), 503, "storage_unavailable")
    assert node.http.get("/healthz").status_code == 200

    own_nats.start(followers[0])
    wait_until(lambda: node.http.get("/readyz").status_code == 200, "the node to be ready")
    assert node.post("s", {"y": 2, "id": "b"})["seq"] == 2
    assert [estimate["observed"]["y"]["value"] for estimate in node.estimates("s")] == [1, 2]
