"""Patching, retracting, searching, listing, deleting and moving streams, over HTTP."""

import csv
import gzip
import io
import json
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.server import LEVEL, problem


def patched(server, stream_id, **body):
    response = server.http.patch(f"/v1/streams/{stream_id}", json=body)
    assert response.status_code == 200, response.text
    return response.json()


def seqs(server, stream_id, query):
    response = server.http.get(f"/v1/streams/{stream_id}/estimates?{query}")
    assert response.status_code == 200, response.text
    if "format=csv" in query:
        return [int(row["seq"]) for row in csv.DictReader(io.StringIO(response.text))]
    return [row["seq"] for row in response.json()["estimates"]]


def listed(server, **query):
    """Every page of a list, two streams at a time."""
    found, after = [], ""
    while after is not None:
        page = server.http.get("/v1/streams", params=query | {"after": after, "limit": 2}).json()
        found, after = found + page["streams"], page["next"]
    return found


def test_a_patch_for_people_changes_no_number_and_a_repeated_put_still_matches(server, stream_id):
    config = {"model": "local_level", "seed": 1, "labels": {"site": "north"}, "history": 50}
    before = server.create(stream_id, **config)
    server.create(f"{stream_id}-twin", **config)
    for name in (stream_id, f"{stream_id}-twin"):
        server.post(name, [1, 2, 3])
    after = patched(server, stream_id, title="<b>Cellar", unit="°C", labels={"room": "7"})
    assert (after["epoch"], after["seq"], "refiltered" in after) == (before["epoch"], 3, False)
    assert after["config"]["labels"] == {"site": "north", "room": "7"}
    assert server.post(stream_id, 4)["state"] == server.post(f"{stream_id}-twin", 4)["state"]
    patched(server, stream_id, quantiles=[0.5], valid={"max": 9})

    def put(**more):
        return server.http.put(f"/v1/streams/{stream_id}", json=config | more)

    assert put().json()["config"]["title"] == "<b>Cellar"
    assert put(particles=1000).status_code == put(unit="°C").status_code == 200
    assert "title" in problem(put(title="Attic"), 409, "stream_exists")["detail"]
    assert "title" not in patched(server, stream_id, title=None, history=60)["config"]
    assert "history" in problem(put(), 409, "stream_exists")["detail"]


def test_another_model_filters_the_kept_readings_as_a_new_stream_would(server, stream_id):
    before = server.create(stream_id, history=5, seed=1, title="Tank")
    server.post(stream_id, [{"y": n % 3, "id": n} for n in range(8)])
    after = patched(server, stream_id, model="sensor")
    assert after["epoch"] != before["epoch"]
    assert (after["seq"], after["last_id"], after["channels"]) == (5, 7, ["value"])
    assert (after["refiltered"]["readings"], after["refiltered"]["whole"]) == (5, False)
    twin = server.create(f"{stream_id}-twin", model="sensor", history=5, seed=1, title="Tank")
    server.post(twin["id"], [{"t": n + 1, "value": n % 3} for n in range(3, 8)])
    assert after["config"] == twin["config"]
    assert server.estimates(stream_id) == [
        row | {"stream": stream_id} for row in server.estimates(twin["id"])
    ]
    assert server.post(stream_id, {"value": 0, "id": 6})["duplicate"]
    assert patched(server, stream_id, model="sensor")["epoch"] == after["epoch"]
    assert not patched(server, stream_id, tail_probability=False)["config"]["tail_probability"]
    assert patched(server, stream_id, tail_probability=None)["config"] == twin["config"]
    assert not patched(server, stream_id, model="local_level")["config"]["tail_probability"]


@pytest.mark.parametrize(
    ("body", "code", "cause"),
    [
        ([], "invalid_config", "object"),
        ({"title": "x", "titel": None}, "invalid_config", "titel"),
        ({"title": 5}, "invalid_config", "title"),
        ({"valid": {"z": {"max": 1}}}, "invalid_config", "'z'"),
        ({"history": 10**7}, "limit_exceeded", "limits.history"),
        ({"title": "x", "source": "observe"}, "invalid_model", "line 1"),
        ({"model": "sensor", "source": LEVEL}, "invalid_config", "not both"),
        ({"title": "x", "model": "poisson_counts"}, "invalid_observation", "seq 2"),
        ({"model": "position"}, "invalid_observation", "seq 1"),
    ],
)
def test_a_refused_patch_changes_nothing(server, stream_id, body, code, cause):
    server.create(stream_id)
    server.post(stream_id, [1, 2.5])
    url = f"/v1/streams/{stream_id}"
    before = server.http.get(url).json()
    assert cause in problem(server.http.patch(url, json=body), 422, code)["detail"]
    assert server.http.get(url).json() == before


def test_a_stream_patched_to_merge_takes_a_reading_from_before_the_patch(server, stream_id):
    server.create(stream_id)
    server.post(stream_id, [1, 2, 3])
    patched(server, stream_id, late="merge")
    assert server.post(stream_id, {"t": 1.5, "y": 1})["merged"] == {"t": 1.5}
    patched(server, stream_id, late="refuse", clock="arrival")
    url = f"/v1/streams/{stream_id}/observations"
    problem(server.http.post(url, json={"t": 1.5, "y": 1}), 409, "late")
    assert (
        "t is missing"
        in problem(server.http.post(url, json=1), 422, "invalid_observation")["detail"]
    )


def test_retracting_a_wrong_time_lets_the_stream_go_on(server, stream_id):
    server.create(stream_id)
    url = f"/v1/streams/{stream_id}"
    sent = server.post(stream_id, [1, 2, {"t": 1e12, "y": 3, "id": "wrong"}])["estimates"]
    for _ in range(2):
        stream = server.http.delete(f"{url}/observations/3").json()
        assert (stream["seq"], stream["estimate"]) == (3, sent[1])
    assert server.post(stream_id, 4)["seq"] == 4
    assert [row["t"] for row in server.estimates(stream_id)] == [1, 2, 1e12, 3]
    assert server.estimates(stream_id)[2] == sent[2] | {"retracted": True}
    assert server.post(stream_id, {"t": 1e12, "y": 3, "id": "wrong"})["duplicate"]
    table = csv.DictReader(io.StringIO(server.http.get(f"{url}/estimates?format=csv").text))
    assert [row["retracted"] for row in table] == ["0", "0", "1", "0"]
    assert seqs(server, stream_id, "from=2&to=3") == [2, 4]
    assert seqs(server, stream_id, "from=1e11") == [3]
    for seq in (0, 5, -1, 10**30):
        problem(server.http.delete(f"{url}/observations/{seq}"), 404, "observation_not_found")
    for seq in (1, 4, 2):
        stream = server.http.delete(f"{url}/observations/{seq}").json()
    assert stream["estimate"] is None
    assert server.http.get(f"{url}/particles").status_code == 200
    assert server.post(stream_id, {"t": "2020-01-01", "y": 1})["seq"] == 5
    assert seqs(server, stream_id, "to=2021-01-01") == [5]


@pytest.mark.parametrize("form", ["json", "csv"])
def test_history_by_time(server, stream_id, form):
    server.create(stream_id, history=50, time_unit="h")
    start = datetime(2024, 3, 1, tzinfo=UTC)
    times = [(start + timedelta(hours=n // 2)).isoformat() for n in range(60)]
    server.post(stream_id, [{"t": t, "y": 99 * (n == 33)} for n, t in enumerate(times)])
    for query, expected in {
        "from=2024-03-01T10:00:00Z&to=2024-03-01T11:00:00Z": [21, 22, 23, 24],
        "from=2024-03-01T12:00:00+02:00&to=2024-03-01 10:30": [21, 22],
        "to=2024-03-01T05:00:00Z": [11, 12],
        "from=2025-01-01": [],
        "from=2024-03-02&to=2024-03-01": [],
        "last=3": [58, 59, 60],
        "last=3&order=desc&to=2024-03-01T11:00:00Z": [24, 23, 22],
        "last=999&after=57": [58, 59, 60],
        "order=desc&limit=2": [60, 59],
        "order=desc&after=13": [12, 11],
        "points=1": [34],
        "points=50": list(range(11, 61)),
    }.items():
        assert seqs(server, stream_id, f"{query}&format={form}") == expected, query
    thinned = seqs(server, stream_id, f"points=10&order=desc&format={form}")
    assert {60, 34, 11} <= {*thinned}
    assert thinned == sorted({*thinned}, reverse=True)[:10]
    for query in ("from=5", "to=soon", "from=nan", "last=0", "points=-1", "order=up"):
        response = server.http.get(f"/v1/streams/{stream_id}/estimates?{query}&format={form}")
        assert query.partition("=")[0] in problem(response, 422, "invalid_request")["detail"]


@pytest.mark.parametrize("order", ["asc", "desc"])
def test_pages_of_a_range_follow_one_another(server, stream_id, order):
    server.create(stream_id)
    server.post(stream_id, [0] * 20)
    found, query = [], {"from": 4, "to": 15, "limit": 4, "order": order, "after": 0}
    while query["after"] is not None:
        page = server.http.get(f"/v1/streams/{stream_id}/estimates", params=query).json()
        found, query["after"] = found + [row["t"] for row in page["estimates"]], page["next"]
    assert found == sorted(range(4, 16), reverse=order == "desc")


def test_streams_are_listed_by_label_age_and_health(server, stream_id):
    def minutes(end):
        return [{"t": (end - timedelta(minutes=n)).isoformat(), "y": 0} for n in range(30, 0, -1)]

    lives = {
        "healthy": minutes(datetime.now(UTC)),
        "silent": minutes(datetime(2019, 1, 1, tzinfo=UTC)),
        "missing": [0] * 10 + [None] * 150,
        "warning": [0, 99, 0],
        "poor_fit": [9, -9] * 20,
    }
    server.create(f"{stream_id}.waiting", title="New")
    for number, (name, readings) in enumerate(lives.items()):
        labels = {"odd": str(number % 2), "url": "a:b"}
        server.create(f"{stream_id}.{name}", labels=labels, valid={"max": 50})
        server.post(f"{stream_id}.{name}", readings)

    def names(**query):
        return [
            entry["id"].partition(".")[2] for entry in listed(server, prefix=stream_id, **query)
        ]

    worst_first = ["silent", "missing", "warning", "poor_fit", "waiting", "healthy"]
    entries = listed(server, prefix=stream_id, sort="health")
    assert [entry["health"]["status"] for entry in entries] == names(sort="health") == worst_first
    assert entries[0]["health"]["message"] == "No reading since 2018-12-31T23:59:00Z."
    assert (entries[4]["title"], entries[4]["updated"]) == ("New", None)
    assert (
        server.http.get(f"/v1/streams/{stream_id}.missing").json()["health"] == entries[1]["health"]
    )
    assert names(sort="updated") == [*reversed(lives), "waiting"]
    assert names(label="odd:1") == ["silent", "warning"]
    assert names(label=["odd:0", "url:a:b"], sort="health") == ["missing", "poor_fit", "healthy"]
    server.http.delete(f"/v1/streams/{stream_id}.warning/observations/2")
    server.post(f"{stream_id}.missing", 0)
    assert names(sort="health")[-3:] == ["healthy", "missing", "warning"]
    for query in ("label=odd", "sort=name", "sort=health&after=x"):
        problem(server.http.get(f"/v1/streams?{query}"), 422, "invalid_request")


def test_a_sparkline_says_that_it_is_of_an_angle(server, stream_id):
    server.create(f"{stream_id}.a", model="direction", unit="°")
    server.create(f"{stream_id}.b")
    for name in "ab":
        server.post(f"{stream_id}.{name}", [359, 1])
    angle, plain = listed(server, prefix=stream_id, sparkline=5)
    assert (angle["sparkline_circle"], angle["sparkline_unit"]) == ({"low": 0, "period": 360}, "°")
    assert not plain.keys() & {"sparkline_circle", "sparkline_unit"}


def test_a_bulk_delete_takes_a_prefix_and_nothing_that_it_does_not_know(server, stream_id):
    for name in [*(f"{stream_id}.{n}" for n in range(40)), f"{stream_id}x"]:
        server.create(name)
    prefix = f"prefix={stream_id}."
    for query in (
        "",
        "prefix=",
        f"{prefix}&dryrun=true",
        f"{prefix}&label=a:b",
        f"{prefix}&{prefix}",
    ):
        problem(server.http.delete(f"/v1/streams?{query}"), 422, "invalid_request")
    assert server.http.delete(f"/v1/streams?{prefix}&dry_run=true").json() == {"deleted": 40}
    assert server.http.delete(f"/v1/streams?{prefix}").json() == {"deleted": 40}
    assert [entry["id"] for entry in listed(server, prefix=stream_id)] == [f"{stream_id}x"]


def test_a_dry_run_that_is_turned_off_deletes_as_it_always_did(server, stream_id):
    server.post(stream_id, 1, create="sensor")
    assert server.http.delete(f"/v1/streams/{stream_id}?dry_run=False").status_code == 204
    assert server.http.get(f"/v1/streams/{stream_id}").status_code == 404


def test_a_route_with_no_dry_run_does_not_pass_over_one(server, stream_id):
    server.create(stream_id)
    path = f"/v1/streams/{stream_id}"
    for method, route in (("DELETE", path), ("DELETE", "/v1/jobs/j"), ("POST", f"{path}/adopt")):
        for query in ("dry_run=true", "dryRun"):
            response = server.http.request(method, f"{route}?{query}")
            assert "would really" in problem(response, 422, "invalid_request")["detail"]
    assert server.http.delete(f"{path}?_=1").status_code == 204


def test_an_export_is_imported_as_the_same_stream(server, stream_id):
    config = server.create(stream_id, model="local_level", late="merge", title="Tank")["config"]
    server.post(stream_id, [{"t": t, "value": t % 4, "id": f"n{t}"} for t in (1, 2, 5, 3, 6)])
    server.post(stream_id, [None])
    corrected = server.http.delete(f"/v1/streams/{stream_id}/observations/2").json()["estimate"]
    export = server.http.get(f"/v1/streams/{stream_id}/export")
    assert export.headers["content-type"] == "application/x-ndjson"
    readings = [{"t": t, "y": t % 4, "id": f"n{t}"} for t in (1, 3, 5, 6)]
    assert [*map(json.loads, export.text.splitlines())] == [
        config,
        *readings,
        {"t": 7, "y": None},
    ]

    body = export.content
    forms = [body, b"\xef\xbb\xbf\n" + body.replace(b"\n", b"\r\n\r\n"), body.replace(b"\n", b"\r")]
    for number, form in enumerate(forms):
        url, headers = f"/v1/streams/{stream_id}.{number}", {"Content-Encoding": "gzip"}
        made = server.http.post(f"{url}/import", content=gzip.compress(form), headers=headers)
        assert (made.status_code, made.headers["location"], made.json()["seq"]) == (201, url, 5)
        assert made.json()["estimate"]["state"] == corrected["state"]
        assert server.http.get(f"{url}/export").content == body
    assert server.post(f"{stream_id}.0", readings[1])["duplicate"]
    assert server.post(f"{stream_id}.0", {"y": 3, "id": "n3"})["duplicate"]
    problem(server.http.post(f"{url}/import", content=body), 409, "stream_exists")
    assert server.http.post(f"{url}.empty/import", content=b"{}").json()["seq"] == 0


@pytest.mark.parametrize(
    ("body", "status", "code", "cause"),
    [
        (b" \n", 400, "invalid_json", "empty"),
        (b'{\n"model": "sensor"}', 400, "invalid_json", "first line"),
        ("{}\n1".encode("utf-16"), 400, "invalid_json", "UTF-16"),
        (b'{"t": 1, "value": 2}\n', 422, "invalid_config", "no config"),
        (b'{"particles": 0}\n1', 422, "invalid_config", "particles"),
        (b"{}\n" + b"1\n" * 1500 + b'\n{"value": 1', 400, "invalid_json", "line 1503"),
        (b"{}\n" + b"1\n" * 1500 + b'{"t": 5}', 409, "late", "line 1502"),
        (b'{}\n{"id": 1}\n{"id": 1}', 409, "id_conflict", "line 3"),
        (b"{}\n1\n[1]", 422, "invalid_observation", "line 3"),
        (b"{}\nNaN", 422, "invalid_observation", "line 2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refused_import_leaves_nothing(server, stream_id, body, status, code, cause):
    response = server.http.post(f"/v1/streams/{stream_id}/import", content=body)
    assert cause in problem(response, status, code)["detail"]
    problem(server.http.get(f"/v1/streams/{stream_id}"), 404, "stream_not_found")


def test_a_read_names_the_queries_that_it_ignores(server, stream_id):
    server.create(stream_id)
    url = f"/v1/streams/{stream_id}"

    def ignored(path, method="GET"):
        response = server.http.request(method, path)
        assert response.status_code == 200
        return response.headers.get("Motes-Ignored-Query")

    assert (
        ignored(f"{url}/estimates?since=1&from=1&since=2&a%0D%0A%C3%A9") == "since, a%0D%0A%C3%A9"
    )
    assert ignored(f"{url}/estimates?format=csv&x") == ignored(f"{url}?x=1") == "x"
    assert ignored(f"{url}/forecast?steps=5", "POST") == "steps"
    assert ignored("/v1/streams?cursor=a&sort=id") is ignored(f"{url}/jobs?limit=1") is None
