"""`/metrics/streams`, as promtool checks it and as a real Prometheus reads it."""

import subprocess
import time

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.service.outputs.rig import AWKWARD, SWITCH, running
from tests.support.programs import program
from tests.support.server import Server, free_port, problem, wait_until

TOKENS = 'tokens = [{token="all", right="admin"}, {token="some", right="read", prefix="a."}]\n'
SOME = {"Authorization": "Bearer some"}
LABELS = {"Room name": AWKWARD, "room-name": "second", "stream": "other", "é": "1"}


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    """After a restart, so that no filter is in memory."""
    directory = tmp_path_factory.mktemp("exposition")
    with Server(directory, durable=True, config=TOKENS, token="all") as server:
        server.create("a.tank", **SWITCH, title=AWKWARD, unit='"m"\\', labels=LABELS)
        before = time.time()
        latest = server.post("a.tank", [1, -1, 2])["estimates"][-1]
        server.create("a.empty", **SWITCH)
        server.post("b", 21.4, create="sensor")
        server.kill()
        yield server.start(), latest, (before, time.time())


def samples(response):
    families = text_string_to_metric_families(response.text)
    found = (sample for family in families for sample in family.samples)
    return {(s.name, s.labels["stream"], s.labels.get("name")): s.value for s in found}


def test_it_gives_each_streams_latest_and_loads_no_filter(rig):
    server, latest, (before, after) = rig
    found = samples(server.http.get("/metrics/streams"))
    assert found["motes_state_mean", "a.tank", "x"] == latest["state"]["x"]["mean"]
    assert found["motes_state_sd", "a.tank", "x"] == latest["state"]["x"]["sd"]
    assert before < found["motes_last_reading_timestamp_seconds", "a.tank", None] < after
    for stream, raised, total in ("a.tank", 1, 2), ("a.empty", 0, 0):
        assert found["motes_alarm", stream, "high"] == raised
        assert found["motes_alarms_total", stream, "high"] == total
    assert found["motes_state_mean", "b", "level"] == 21.4
    assert ("motes_state_sd", "b", "level") not in found
    assert server.metric("motes_loads_total") == 0


def test_it_obeys_the_prefix_of_the_query_and_of_the_token(rig):
    server = rig[0]

    def streams(prefix, headers=None):
        response = server.http.get("/metrics/streams", params={"prefix": prefix}, headers=headers)
        return {stream for _, stream, _ in samples(response)}

    assert streams("b") == {"b"} and streams("c") == set()
    assert streams("", SOME) == {"a.tank", "a.empty"} and streams("a.t", SOME) == {"a.tank"}
    problem(server.http.get("/metrics/streams?prefix=b", headers=SOME), 403, "forbidden")
    problem(httpx.get(f"{server.url}/metrics/streams", trust_env=False), 401, "unauthorized")


@pytest.mark.parametrize("path", ["/metrics/streams", "/metrics"])
def test_promtool_finds_no_fault(rig, path):
    text = rig[0].http.get(path).content
    done = subprocess.run(
        [program("promtool"), "check", "metrics"], input=text, capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, b"")


def test_prometheus_reads_titles_and_labels_as_text(rig, tmp_path):
    server, latest, _ = rig
    (tmp_path / "prometheus.yml").write_text(
        "scrape_configs: [{job_name: motes, metrics_path: /metrics/streams, scrape_interval: 1s,"
        " authorization: {credentials: some},"
        f" static_configs: [{{targets: ['127.0.0.1:{server.port}']}}]}}]"
    )
    place = f"127.0.0.1:{free_port()}"
    arguments = [program("prometheus"), f"--config.file={tmp_path}/prometheus.yml"]
    arguments += [f"--storage.tsdb.path={tmp_path}/data", f"--web.listen-address={place}"]
    query = (
        "motes_state_mean * on (stream) group_left (title, unit, label_room_name) motes_stream_info"
    )

    def found():
        url = f"http://{place}/api/v1/query"
        return httpx.get(url, params={"query": query}, trust_env=False).json()["data"]["result"]

    with running(arguments, tmp_path / "log", f"http://{place}/-/ready"):
        (series,) = wait_until(found, "a scrape")
    labels = series["metric"]
    assert (labels["stream"], labels["title"], labels["unit"]) == ("a.tank", AWKWARD, '"m"\\')
    assert labels["label_room_name"] == AWKWARD
    assert float(series["value"][1]) == latest["state"]["x"]["mean"]
