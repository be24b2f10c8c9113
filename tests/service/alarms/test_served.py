"""Alarms as a real server's users meet them: routes, sockets, the client and the commands."""

import asyncio
import csv
import io
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing, closing
from itertools import islice

from motes import AsyncClient, Client
from service.streams.configs import DEFAULT_ALARMS
from tests.service.alarms.gauge import GAUGE, HIGH, alarms_in, brief, gauge
from tests.support.cli import motes
from tests.support.server import free_port, problem, receive, wait_until

SOON = {"when": "silent", "for": "200ms"}


def events(server, stream_id, **query):
    return server.http.get(f"/v1/streams/{stream_id}/alarms", params=query).json()["events"]


def raised(server, **query):
    found = server.http.get("/v1/alarms", params=query).json()["alarms"]
    return [(each["stream"], each["name"]) for each in found]


def test_the_routes_give_what_is_raised_and_what_has_happened(server, stream_id):
    plain, calm, high = (f"{stream_id}.{name}" for name in ("a", "b", "c"))
    server.create(plain)
    server.create(calm, **gauge(high=HIGH))
    server.create(high, **gauge(high=HIGH), title="Tank", unit="m")
    assert server.http.get(f"/v1/alarms?prefix={stream_id}").json() == {"alarms": []}
    assert server.http.get(f"/v1/streams/{plain}/alarms").json() == {"events": []}
    assert server.post(high, [10, 0, {"t": 7, "y": 10}])["estimates"][-1]["alarms"] == ["high"]

    first, second, last = events(server, high)
    assert last.items() >= {"type": "alarm", "stream": high, "when": "above", "t": 7}.items()
    assert brief([last]) == [("high", "raised", 3, "reading")]
    assert last["message"].startswith("Tank: level is 10 m")
    assert (
        events(server, high, limit=2) == events(server, high, after=first["id"]) == [second, last]
    )
    assert events(server, high, after=1, limit=1) == [second]
    shown = {key: last[key] for key in ("stream", "name", "when", "message", "at", "id")}
    answer = server.http.get(f"/v1/alarms?prefix={stream_id}&latest=true").json()
    assert answer == {"alarms": [shown | {"since": 7}], "latest": {high: last["id"]}}

    listed = server.http.get(f"/v1/streams?prefix={stream_id}&sort=health").json()["streams"]
    assert [(each["id"], each.get("alarms")) for each in listed] == [
        (high, answer["alarms"]),
        (plain, None),
        (calm, []),
    ]
    assert listed[0]["health"] == {"status": "alarm", "message": last["message"]}
    page = server.http.get(f"/v1/streams?prefix={stream_id}&sort=health&limit=1").json()
    query = {"prefix": stream_id, "sort": "health", "after": page["next"]}
    assert server.http.get("/v1/streams", params=query).json()["streams"] == listed[1:]

    server.post(calm, [0] * 50 + [10])
    newest = server.http.get(f"/v1/alarms?prefix={stream_id}&limit=1").json()
    assert (newest["total"], [each["stream"] for each in newest["alarms"]]) == (2, [calm])
    table = server.http.get(f"/v1/streams/{high}/estimates?format=csv").text
    rows = [(row["alarms"], row["alarms.high"]) for row in csv.DictReader(io.StringIO(table))]
    assert rows == [("high", "1"), ("", "0"), ("high", "1")]
    problem(server.http.get(f"/v1/streams/{high}/alarms?after=x"), 422, "invalid_request")
    problem(server.http.get(f"/v1/streams/{stream_id}/alarms"), 404, "stream_not_found")


def test_sockets_and_event_streams_carry_alarm_frames(server, stream_id):
    server.create(stream_id, **gauge(high=HIGH))
    url = f"/v1/streams/{stream_id}"
    with server.socket(f"{url}/ws") as sender, server.socket(f"/v1/ws?prefix={stream_id}") as many:
        receive(sender), receive(many)
        sender.send("[10, 0]")
        answers, heard = ([receive(each) for _ in range(4)] for each in (sender, many))
    assert [each["type"] for each in answers] == ["estimate", "estimate", "alarm", "alarm"]
    assert [each["type"] for each in heard] == ["estimate", "alarm", "estimate", "alarm"]
    assert alarms_in(answers) == alarms_in(heard) == events(server, stream_id)

    def read(count, **headers):
        with server.http.stream(
            "GET", f"{url}/events?after=0&last_alarm=0", headers=headers
        ) as got:
            lines = [line.partition(": ")[2] for line in islice(got.iter_lines(), 3 * count)]
        return lines[::3], [*map(json.loads, lines[1::3])]

    ids, frames = read(5)
    assert frames[1:] == heard
    assert read(4, **{"Last-Event-ID": ids[1]})[1][1:] == heard[1:]
    assert read(3, **{"Last-Event-ID": ids[2]})[1][1:] == heard[2:]
    with server.socket("/v1/ws?only=estimates") as refused:
        assert receive(refused)["code"] == "invalid_request"


def test_the_async_client_yields_alarms_only_when_asked(server, stream_id):
    async def main():
        async with AsyncClient(server.url) as client:
            await client.create(stream_id, **gauge(high=HIGH))
            await client.send(stream_id, [10, 0])
            for alarms, kinds in ((False, [None] * 2), (True, [None, "alarm"] * 2)):
                async with aclosing(client.subscribe(stream_id, after=0, alarms=alarms)) as frames:
                    assert [(await anext(frames)).get("type") for _ in kinds] == kinds
            async with aclosing(client.follow_alarms(stream_id)) as frames:
                hearing = asyncio.ensure_future(anext(frames))
                while not hearing.done():
                    await client.send(stream_id, [0, 10])
            past = await client.alarm_events(stream_id, after=2)
            assert hearing.result() in past
            assert f'motes_alarm{{stream="{stream_id}"' in await client.stream_metrics(stream_id)
            assert await client.outputs() == []
            assert [each["id"] for each in await client.alarms(stream_id)] == [past[-1]["id"]]

    asyncio.run(main())


def test_the_commands_list_follow_and_show_alarms(server, stream_id):
    where = "--url", server.url
    assert "no alarm is raised" in motes("alarms", "--prefix", stream_id, *where).stderr
    server.create(stream_id, **gauge(high=HIGH))
    server.post(stream_id, [10, 0, 10])
    past = events(server, stream_id)
    header, row = motes("alarms", "--prefix", stream_id, *where).stdout.splitlines()
    assert header.split() == ["STREAM", "ALARM", "WHEN", "RAISED", "MESSAGE"]
    assert row.split(None, 4) == [
        stream_id,
        "high",
        "above",
        past[2]["at"][:19] + "Z",
        past[2]["message"],
    ]
    assert [
        *map(json.loads, motes("alarms", stream_id, "--json", *where).stdout.splitlines())
    ] == past
    assert motes("watch", stream_id, "--count", 1, *where).stdout.endswith("[alarm high]\n")
    assert (
        len(motes("watch", stream_id, "--after", 0, "--count", 3, *where).stdout.splitlines()) == 3
    )
    with ThreadPoolExecutor(1) as pool:
        following = pool.submit(motes, "alarms", stream_id, "-f", "--count", 2, "--json", *where)
        wait_until(lambda: server.post(stream_id, [0, 10]) and following.done())
    printed = [*map(json.loads, following.result().stdout.splitlines())]
    assert (len(printed) >= 5, printed) == (True, events(server, stream_id)[: len(printed)])
    assert "no stream" in motes("alarms", f"{stream_id}.no", *where, status=1).stderr
    motes("alarms", stream_id, "--prefix", "a", *where, status=2)


def test_filter_shows_alarms_with_no_server(tmp_path):
    (model := tmp_path / "gauge.motes").write_text(GAUGE)
    alarms = json.dumps({"high": HIGH, "quiet": SOON})
    flags = "--model", model, "--set", f"alarms={alarms}"
    result = motes("filter", "-", *flags, stdin="t,y\n1,0\n2,10\n3,10\n4,0\n")
    assert [row["alarms.high"] for row in csv.DictReader(io.StringIO(result.stdout))] == [*"0110"]
    for said in ("at t = 2, alarm high raised", "at t = 4, alarm high cleared", "high 1, quiet 0"):
        assert said in result.stderr


CONFIG = """
token = "owner"
tokens = [{ token = "north", right = "read", prefix = "north." }]

[templates.bare]
alarms = {}

[feeds.hooks.plain]
model = "local_level"
stream = "fed.plain"

[feeds.hooks.own]
stream = "fed.own"
alarms = { high = { when = "above", value = 5 } }

[feeds.hooks.bare]
model = "bare"
stream = "fed.bare"

[templates.driven]
source = "input u; init x ~ normal(0, 1); state x ~ normal(prev(x) + u, 1); factor -x^2"

[feeds.hooks.driven]
model = "driven"
stream = "fed.driven"
channels = { u = "u" }

[outputs.webhook.ops]
url = "http://127.0.0.1:PORT/hook"
prefix = "none."
"""


def test_defaults_tokens_and_a_kill(start_server):
    server = start_server(
        durable=True, config=CONFIG.replace("PORT", str(free_port())), token="owner"
    )
    for name in ("sensor", "bare", "counter"):
        server.post(f"made.{name}", 1, create=name)
    for name in ("plain", "own", "bare"):
        server.http.post(f"/v1/hooks/{name}", json=1).raise_for_status()
    server.http.post("/v1/hooks/driven", json={"u": 1}).raise_for_status()
    server.create("made.put", model="sensor")
    found = {
        each["id"]: server.http.get(f"/v1/streams/{each['id']}").json()["config"].get("alarms")
        for each in server.http.get("/v1/streams").json()["streams"]
    }
    defaults = {"unusual": {"when": "unusual"}, "silent": {"when": "silent"}}
    assert found == dict.fromkeys(["fed.bare", "made.bare", "made.counter", "made.put"]) | {
        "fed.driven": {"silent": defaults["silent"]},
        "fed.own": {"high": HIGH},
        "fed.plain": defaults,
        "made.sensor": defaults,
    }
    same = {"model": "sensor", "clock": "arrival"}
    for more, status in (({}, 200), ({"alarms": DEFAULT_ALARMS}, 200), ({"alarms": {}}, 409)):
        assert server.http.put("/v1/streams/made.sensor", json=same | more).status_code == status

    server.create("north.high", **gauge(high=HIGH), history=2)
    server.create("south.quiet", **gauge())
    with (
        Client(server.url, "owner", retry_for=280) as client,
        closing(client.follow_alarms("north.")) as many,
        closing(client.subscribe("south.quiet", alarms=True)) as one,
    ):
        server.post("north.high", [10, 0, 10])
        assert 'stream="north.high"' in client.stream_metrics("north.")
        client.patch("south.quiet", alarms={"quiet": SOON})
        heard = [next(many), next(one)]
        server.kill()
        server.start()
        assert raised(server, prefix="south.q") == [("south.quiet", "quiet")]
        server.post("north.high", [10, 0, 10])
        server.post("south.quiet", 0)
        heard += [*islice(many, 4), *islice(one, 3)]
    assert [each for each in heard if each["stream"] == "north.high"] == events(
        server, "north.high"
    )
    quiet = [each for each in heard if each["stream"] == "south.quiet"]
    assert [each.get("cause") for each in quiet] == ["clock", None, "reading", "clock"]
    assert alarms_in(quiet) == events(server, "south.quiet")

    row = motes("outputs", "--url", server.url, "--token", "owner").stdout.splitlines()[1].split()
    assert (row[0], row[3:]) == ("webhook.ops", ["0", "0", "0"])
    north = {"Authorization": "Bearer north"}
    answer = server.http.get("/v1/alarms?latest=true", headers=north).json()
    assert [each["stream"] for each in answer["alarms"]] == [*answer["latest"]] == ["north.high"]
    for path in ("/v1/alarms?prefix=south", "/v1/streams/south.quiet/alarms"):
        problem(server.http.get(path, headers=north), 403, "forbidden")


def test_a_cluster_raises_one_silence_when_the_node_that_took_the_readings_dies(nats, start_server):
    options = nats.node()
    with ThreadPoolExecutor(2) as pool:
        taker, other = pool.map(lambda _: start_server(**options), range(2))
    names = [f"s{number}" for number in range(6)]
    with other.socket("/v1/ws?only=alarms") as socket:
        receive(socket)
        for name in names:
            taker.create(name, **gauge(high=HIGH, quiet={"when": "silent", "for": "1h"}))
            taker.post(name, 10)
        assert raised(other) == [(name, "high") for name in names]
        heard = [receive(socket) for _ in names]
    # With no subscriber, the other node has only its own scans to go by.
    for name in names:
        body = {"alarms": {"quiet": {"for": "200ms" if name < "s3" else "2s"}}}
        taker.http.patch(f"/v1/streams/{name}", json=body).raise_for_status()
    wait_until(lambda: len(events(taker, "s0")) == 2)
    taker.kill()
    wait_until(lambda: len(events(other, "s5")) == 2)
    wait_until(lambda: len(raised(other)) == 2 * len(names))
    assert sorted(each["id"] for each in heard) == sorted(events(other, n)[0]["id"] for n in names)
    for name in names:
        assert brief(events(other, name)) == [
            ("high", "raised", 1, "reading"),
            ("quiet", "raised", 1, "clock"),
        ]
