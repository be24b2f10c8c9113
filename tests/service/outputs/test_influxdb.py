"""The InfluxDB output: on a real InfluxDB 1, and the requests that versions 2 and 3 take."""

import json
import random
import sqlite3
import time
from contextlib import closing

import httpx
import pytest

from service.outputs.receivers.line_protocol import lines_of
from service.outputs.receivers.receiver import Row
from service.streams.log.records import Definition
from tests.service.outputs.rig import AWKWARD, SWITCH, Hook, counts, influxdb, status_with, table
from tests.support.server import Server


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    directory = tmp_path_factory.mktemp("influxdb")
    with influxdb(directory) as (url, query), Hook() as hook:
        query('CREATE RETENTION POLICY "day" ON motes DURATION 1d REPLICATION 1')
        config = table("influxdb.one", url=f"{url}/write?db=motes&precision=s", prefix="one.")
        config += table("influxdb.day", url=f"{url}/write?db=motes&rp=day", prefix="day.")
        two = f"{hook.url}/api/v2/write?org=o&bucket=b&precision=ms"
        config += table("influxdb.two", url=two, token="T2", prefix="new.")
        config += table("influxdb.three", url=f"{hook.url}/api/v3/write_lp?db=d", prefix="new.")
        config += table("influxdb.bad", url=f"{hook.url}/bad", prefix="bad.")
        variables = {"MOTES_OUTPUTS__INFLUXDB__THREE__TOKEN": "333"}
        with Server(directory, config=config, durable=True, env=variables) as server:
            yield server, query, hook, url


def test_estimates_become_points_at_their_own_times(rig):
    server, query, *_ = rig
    server.create("one.a", **SWITCH, title=AWKWARD, unit="°C", labels={"the room": "a,b=c"})
    readings = [{"t": f"2026-01-01T00:00:0{n}.000000001Z", "y": n - 1.5} for n in range(4)]
    answers = server.post("one.a", readings)["estimates"]
    # With no date-times, in one batch that is stored as three records.
    server.create("one.b")
    before = time.time()
    server.post("one.b", [1] * 600, estimates="none")
    after = time.time()
    status_with(server, "influxdb.one", delivered=counts(0, 604), missed=counts())

    points = query("SELECT * FROM motes WHERE stream = 'one.a'")
    assert [p["time"] for p in points] == [(1_767_225_600 + n) * 10**9 + 1 for n in range(4)]
    for point, answer in zip(points, answers, strict=True):
        assert point["state.x.mean"] == answer["state"]["x"]["mean"]
        assert point["state.x.sd"] == answer["state"]["x"]["sd"]
        assert point["observed.y.value"] == answer["observed"]["y"]["value"]
        assert (point["title"], point["unit"], point["label.the room"]) == (AWKWARD, "°C", "a,b=c")
    assert [point["alarms"] for point in points] == ["", "", "high", "high"]
    points = query("SELECT seq, t FROM motes WHERE stream = 'one.b'")
    assert [(point["seq"], point["t"]) for point in points] == [(n, n) for n in range(1, 601)]
    assert before - 0.01 < points[0]["time"] / 1e9 <= points[-1]["time"] / 1e9 < after + 0.01


def test_points_beyond_the_retention_are_counted_and_the_rest_are_kept(rig):
    server, query, *_ = rig
    server.create("day.a")
    now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
    stamps = ["2001-01-01T00:00:00Z", "2001-01-02T00:00:00Z", now]
    server.post("day.a", [{"t": t, "y": 1} for t in stamps])
    shown = status_with(server, "influxdb.day", delivered=counts(0, 1), missed=counts(0, 2))
    assert "retention" in shown["last_refusal"]
    assert [point["seq"] for point in query('SELECT seq FROM "day".motes')] == [3]


def test_versions_2_and_3_get_their_token_and_precision_and_a_bad_line_costs_only_itself(rig):
    server, _, hook, _ = rig
    hook.answer = lambda post: 400 if b"seq=4i" in post.body else 200
    server.create("new.a")
    server.post("new.a", list(range(9)))
    for name in "influxdb.two", "influxdb.three":
        status_with(server, name, delivered=counts(0, 8), missed=counts(0, 1))
    assert {
        (post.path, post.headers["Authorization"]) for post in hook.taken if "api" in post.path
    } == {
        ("/api/v2/write?org=o&bucket=b", "Token T2"),
        ("/api/v3/write_lp?db=d&precision=nanosecond", "Token 333"),
    }


def test_a_damaged_stream_is_counted_and_holds_up_no_other(rig):
    server, _, hook, _ = rig
    hook.answer = lambda post: 503
    for stream in "bad.a", "bad.b":
        server.create(stream)
        server.post(stream, [1, 2, 3])
    status_with(server, "influxdb.bad", state="retrying", pending=counts(0, 6))
    with closing(sqlite3.connect(server.data_dir / "motes.db", timeout=60)) as file, file:
        file.execute("UPDATE log SET data = x'00' WHERE stream = 'bad.a' AND kind = 'readings'")
    status_with(server, "influxdb.bad", missed=counts(0, 3))
    hook.answer = lambda post: 204
    shown = status_with(server, "influxdb.bad", delivered=counts(0, 3), pending=counts())
    assert shown["missed_by_reason"]["damaged"] == 3


def test_any_text_comes_back_as_it_was_but_for_a_doubtful_backslash_in_a_tag(rig):
    _, query, _, url = rig
    generator = random.Random(1)
    texts = [
        "".join(generator.choices('\\\\ ,="#né', k=generator.randint(1, 6))) for _ in range(300)
    ]
    estimate = {"t": 1, "state": {}, "params": {}, "observed": {}, "ess": 1, "loglik": None}
    rows = []
    for seq, text in enumerate(texts):
        config = {"title": text, "labels": {"value": text, f"key{text}": "k"}}
        definition = Definition("e", "", config, {}, [], [])
        rows.append(Row("s", definition, seq, json.dumps(estimate).encode(), 1.7e9))
    body = b"\n".join(lines_of("texts", rows))
    answer = httpx.post(f"{url}/write?db=motes", content=body, trust_env=False, timeout=60)
    assert answer.status_code == 204, answer.text

    def plain(text):
        return text.replace("\N{FULLWIDTH REVERSE SOLIDUS}", "\\")

    for point, text in zip(query("SELECT * FROM texts"), texts, strict=True):
        assert (point["title"], plain(point["label.value"]), point["stream"]) == (text, text, "s")
        assert [plain(key) for key, value in point.items() if value == "k"] == [f"label.key{text}"]
