import subprocess

import pytest
from influxdb_client import HealthService, InfluxDBClient, Point
from influxdb_client.client.write_api import SYNCHRONOUS
from influxdb_client.rest import ApiException

from tests.support.feeds import seq, status, values
from tests.support.server import Server, command, environment, problem

CONFIG = """
tokens = [
  { token = "all", right = "admin" },
  { token = "farm", right = "write", prefix = "farm:" },
  { token = "look", right = "read" },
]
limits = { batch = 50 }

[templates.track]
model = "constant_velocity"
particles = 50

[feeds.influx.buckets.switches]
sends = "changes"

[feeds.hooks.van]
model = "track"
stream = "van-{device}"
channels = { east = "gps.east", north = "gps.north" }
time = "at"
timezone = "Europe/Oslo"
"""
SECOND = 1767225600


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("feeds"), config=CONFIG, token="all") as running:
        yield running


def test_the_influx_client_needs_only_the_url(server, stream_id):
    batch = [
        Point("air").tag("site", "roof").field("t", n + 0.5).field("ok", True).time(SECOND + n, "s")
        for n in (2, 0, 1)
    ]
    with InfluxDBClient(server.url, "any", org="any", enable_gzip=True) as client:
        assert client.ping()
        writer = client.write_api(SYNCHRONOUS)
        writer.write(stream_id, record=batch)
        writer.write(stream_id, record=batch)
        with pytest.raises(ApiException) as caught:
            writer.write(stream_id, record=["nonsense", "air,site=roof t=4"])
    assert caught.value.status == 400 and "line 1" in caught.value.message
    stream = f"{stream_id}:air:site.roof:t"
    assert values(server, stream) == [0.5, 1.5, 2.5, 4]
    assert server.estimates(stream)[0]["t"] == "2026-01-01T00:00:00Z"


@pytest.mark.untraced
def test_influxdb_3_and_the_health_probe(guarded):
    def write(body, **query):
        return guarded.http.post("/api/v3/write_lp", params={"db": "three", **query}, content=body)

    assert write(f"m v=1 {SECOND}", no_sync="true").status_code == 204
    assert write(f"m v=2 {SECOND + 1}000", precision="millisecond").status_code == 204
    problem(write(f"m v=3 {SECOND + 2}\nnonsense", accept_partial="false"), 400, "nothing_applied")
    problem(write(f"m v=4 {SECOND + 3}\nnonsense"), 400, "partial_write")
    problem(write("m v=5", precision="days"), 400, "invalid_request")
    assert values(guarded, "three:m:v") == [1, 2, 4]
    assert [e["t"][14:] for e in guarded.estimates("three:m:v")] == ["00:00Z", "00:01Z", "00:03Z"]
    with InfluxDBClient(guarded.url, "no token") as client:
        assert HealthService(client.api_client).get_health().status == "pass"


def test_a_bucket_may_send_changes(guarded):
    for bucket, sends in (("switches", "changes"), ("meters", "samples")):
        guarded.http.post(f"/write?db={bucket}", content="m v=1")
        assert guarded.http.get(f"/v1/streams/{bucket}:m:v").json()["config"]["sends"] == sends


def test_lwm2m_devices_get_their_own_streams(guarded):
    for device, value in (("a", 1), ("b", 2)):
        pack = [{"bn": "/3303/0/", "n": "5700", "v": value}]
        assert guarded.http.post(f"/v1/senml?device={device}", json=pack).json()["accepted"] == 1
        assert values(guarded, f"{device}:3303.0.5700") == [value]


def test_a_late_point_is_dropped_and_shown(guarded):
    def write(second):
        return guarded.http.post("/write?db=late&precision=s", content=f"m v=1 {second}")

    guarded.create("late:m:v", model="sensor")  # a stream that exists keeps refusing
    assert write(SECOND).status_code == 204
    assert problem(write(SECOND - 1), 400, "partial_write")["drops"][0]["reason"] == "late"
    shown = status(guarded, "influx")
    assert shown["dropped"]["late"] == 1
    assert "late:m:v" in shown["latest_drops"][0]["detail"]


def test_tokens_and_limits_hold(guarded):
    def write(token, bucket, body="m v=1"):
        return guarded.http.post(f"/write?db={bucket}", content=body, auth=("user", token))

    assert write("farm", "farm").status_code == 204
    problem(write("farm", "town"), 403, "forbidden")
    problem(write("look", "town"), 403, "forbidden")
    problem(write("guess", "town"), 401, "unauthorized")
    problem(write("all", "town", "m v=1\n" * 51), 413, "batch_too_long")
    assert seq(guarded, "town:m:v") == 0
    farm = {"Authorization": "Bearer farm"}
    pack = [{"n": "farm:hen", "v": 1}, {"n": "town:cat", "v": 2}]
    problem(guarded.http.post("/v1/senml", json=pack, headers=farm), 403, "forbidden")
    assert seq(guarded, "farm:hen") == 0
    problem(guarded.http.get("/v1/feeds", headers=farm), 403, "forbidden")


def test_senml_counts_a_resent_pack_once(server, stream_id):
    pack = [{"bn": stream_id, "bt": SECOND, "t": 10, "v": 2}, {"t": 0, "v": 1}]
    first, second = (server.http.post("/v1/senml", json=pack).json() for _ in range(2))
    assert (first["accepted"], first["streams"]) == (2, [stream_id])
    assert (second["accepted"], second["duplicates"]) == (0, 2)
    assert values(server, stream_id) == [1, 2]


def test_a_webhook_fills_channels_through_the_autumn_hour(guarded):
    for east, clock in enumerate(["02:20", "02:50", "02:20", "03:00"]):
        body = {"device": 7, "at": f"2025-10-26 {clock}", "gps": {"east": east, "north": "nan"}}
        assert guarded.http.post("/v1/hooks/van", json=body).json()["accepted"] == 1
    estimates = guarded.estimates("van-7")
    assert [e["t"][11:16] for e in estimates] == ["00:20", "00:50", "01:20", "02:00"]
    assert [reading["value"] for reading in estimates[-1]["observed"].values()] == [3, None]
    assert guarded.http.post("/v1/hooks/van", json={"joined": True}).json()["dropped"] == 1
    problem(guarded.http.post("/v1/hooks/van", content="{"), 422, "nothing_applied")
    problem(guarded.http.post("/v1/hooks/bus", json={}), 404, "feed_not_found")


def test_a_feed_that_could_apply_nothing_stops_the_start(tmp_path):
    (config := tmp_path / "motes.toml").write_text('[feeds.senml]\nmodel = "constant_velocity"')
    arguments = command("serve", "--in-memory", "--port", 0, "--config", config)
    done = subprocess.run(arguments, env=environment(), capture_output=True, text=True, timeout=250)
    assert done.returncode == 1
    assert "feed senml: the model 'constant_velocity' takes" in done.stderr
