"""Two nodes as the compose file runs them, on the files of deploy/ with loopback addresses."""

import getpass
import json
import subprocess
from contextlib import ExitStack, contextmanager

import httpx
import pytest
from websockets.sync.client import connect

from tests.support.mosquitto import Mosquitto
from tests.support.programs import program
from tests.support.server import (
    LEVEL,
    ROOT,
    Server,
    free_port,
    problem,
    receive,
    wait_for_port,
    wait_until,
)

TOKEN = "the-token"

# Messages that carry times, which every node takes: docs/scaling.md says why.
TIMED_FEED = """
[feeds.mqtt.timed]
url = "mqtt://mosquitto:1883"
topic = "timed/+"
stream = "{1}"
values = "v"
time = "at"
"""


def shipped(name, replacements, more=""):
    text = (ROOT / "deploy" / name).read_text() + more
    for old, new in replacements.items():
        assert old in text
        text = text.replace(old, new)
    return text


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Mosquitto.as_shipped(tmp_path_factory.mktemp("mosquitto")) as broker:
        yield broker


@pytest.fixture(scope="module")
def nodes(tmp_path_factory, nats_cluster, broker):
    options = nats_cluster.node(token=TOKEN)
    options["config"] += shipped(
        "mqtt-shared.toml", {"mqtt://mosquitto:1883": broker.url}, TIMED_FEED
    )
    with ExitStack() as stack:
        nodes = []
        for name in ("node1", "node2"):
            ids = {f"MOTES_FEEDS__MQTT__{f}__CLIENT_ID": name + f for f in ("SENSORS", "TIMED")}
            node = Server(tmp_path_factory.mktemp(name), **options, env=ids, token=TOKEN)
            nodes.append(stack.enter_context(node))
            wait_until(lambda node=node: node.log.count("is subscribed") == 2, "the feeds")
        yield nodes


@contextmanager
def nginx(directory, ports):
    port = free_port()
    places = {"listen 8080": f"listen 127.0.0.1:{port}", "/tmp/": f"{directory}/"}
    places |= {f"node{n}:8000": f"127.0.0.1:{each}" for n, each in enumerate(ports, 1)}
    (directory / "nginx.conf").write_text(shipped("nginx.conf", places))
    settings = f"daemon off; user {getpass.getuser()};"
    arguments = [program("nginx"), "-e", "stderr", "-c", directory / "nginx.conf", "-g", settings]
    headers = {"Authorization": f"Bearer {TOKEN}"}
    url = f"http://127.0.0.1:{port}"
    with (
        subprocess.Popen(arguments) as process,
        httpx.Client(base_url=url, headers=headers, timeout=60, trust_env=False) as http,
    ):
        try:
            wait_for_port(port)
            yield http
        finally:
            process.terminate()


def values(node, name):
    if node.http.get(f"/v1/streams/{name}").status_code == 404:
        return []
    return [next(iter(e["observed"].values()))["value"] for e in node.estimates(name)]


@pytest.mark.untraced
def test_what_one_node_acknowledges_the_other_shows_at_once(nodes, stream_id):
    one, other = nodes
    path = f"/v1/streams/{stream_id}"

    def listed(node):
        found = node.http.get("/v1/streams", params={"prefix": stream_id}).json()["streams"]
        return [(entry["id"], entry["seq"]) for entry in found]

    assert listed(other) == []
    created = one.create(stream_id)
    assert (other.http.get(path).json(), listed(other)) == (created, [(stream_id, 0)])
    with other.socket(f"{path}/ws") as near, one.socket(f"/v1/ws?prefix={stream_id}") as far:
        assert receive(near)["type"] == receive(far)["type"] == "hello"
        for seq in range(1, 13):
            writer, reader = nodes if seq % 3 else nodes[::-1]
            estimate = writer.post(stream_id, {"y": seq, "id": seq})
            assert reader.http.get(path).json()["estimate"] == estimate
            assert reader.post(stream_id, {"y": seq, "id": seq}) == estimate | {"duplicate": True}
            assert receive(near) == receive(far) == {"type": "estimate"} | estimate
        assert (
            one.http.get(f"{path}/particles").json() == other.http.get(f"{path}/particles").json()
        )

        reset = one.http.post(f"{path}/reset").json()
        assert (other.http.get(path).json(), other.estimates(stream_id)) == (reset, [])
        assert receive(near)["epoch"] == receive(far)["epoch"] == reset["epoch"]
        other.http.delete(path).raise_for_status()
        problem(one.http.get(path), 404, "stream_not_found")
        assert listed(one) == []
        assert receive(near) == receive(far) == {"type": "deleted", "stream": stream_id}


def test_nginx_keeps_all_of_a_streams_requests_on_one_node(nodes, stream_id, tmp_path):
    def counts(metric):
        return [node.metric(f"motes_{metric}") for node in nodes]

    homes = set()
    with nginx(tmp_path, [node.port for node in nodes]) as http:
        for number in range(40):
            wait_until(lambda: counts("subscribers") == [0, 0], "the sockets to close")
            path, before = f"/v1/streams/{stream_id}.{number}", counts("observations_total")
            http.put(path, json={"source": LEVEL}).raise_for_status()
            origin = str(http.base_url).rstrip("/")
            url = origin.replace("http", "ws") + f"{path}/ws"
            options = {"additional_headers": nodes[0].headers, "origin": origin, "proxy": None}
            with connect(url, **options) as socket, http.stream("GET", f"{path}/events") as events:
                lines = (line for line in events.iter_lines() if line.startswith("data:"))
                assert receive(socket)["type"] == json.loads(next(lines)[5:])["type"] == "hello"
                home = counts("subscribers").index(2)
                # Past nginx's default limit on a body.
                http.post(f"{path}/observations", content="1" + " " * 2**21).raise_for_status()
                socket.send("2")
                assert [receive(socket)["seq"] for _ in range(2)] == [1, 2]
                assert [json.loads(next(lines)[5:])["seq"] for _ in range(2)] == [1, 2]
            assert counts("observations_total")[home] == before[home] + 2
            homes.add(home)
            if len(homes) == 2:
                break
    assert homes == {0, 1}


def test_nginx_passes_over_a_node_that_is_down(nodes, stream_id, tmp_path):
    with nginx(tmp_path, [free_port(), nodes[1].port]) as http:
        for number in range(12):
            path = f"/v1/streams/{stream_id}.{number}/observations?create=local_level"
            assert http.post(path, json=1).json()["seq"] == 1


@pytest.mark.untraced
def test_nodes_share_a_feed_and_a_killed_one_loses_nothing(nodes, broker, stream_id):
    taken = 'motes_feed_readings_total{feed="mqtt.sensors"}'
    with broker.client() as client:
        for value in range(40):
            client.send(f"sensors/{stream_id}/a", str(value))
        wait_until(lambda: sum(node.metric(taken) for node in nodes) == 40, "the readings")
        assert sorted(values(nodes[0], f"{stream_id}.a")) == list(range(40))
        assert all(node.metric(taken) for node in nodes)
        for value in range(60):
            client.send(f"sensors/{stream_id}/b", str(value))
            if value == 20:
                nodes[1].kill()
    nodes[1].start()
    wait_until(lambda: set(values(nodes[0], f"{stream_id}.b")) == set(range(60)), "the backlog")


def test_timed_messages_that_every_node_takes_count_once_and_in_order(nodes, broker, stream_id):
    def settled(node):
        feeds = node.http.get("/v1/feeds").json()["feeds"]
        (feed,) = [feed for feed in feeds if feed["name"] == "mqtt.timed"]
        return feed["accepted"] + feed["duplicates"] == 50

    with broker.client() as client:
        for value in range(50):
            client.send(f"timed/{stream_id}", json.dumps({"v": value, "at": 1.7e9 + value}))
    wait_until(lambda: all(map(settled, nodes)), "both nodes to take every message")
    assert values(nodes[0], stream_id) == list(range(50))
