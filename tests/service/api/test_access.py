import json
import re

import httpx
import pytest
from websockets import ConnectionClosed, InvalidStatus

from tests.support.server import LEVEL, Server, problem, receive

CONFIG = """
origins = ["https://plant.example"]
log_level = "debug"
log_format = "json"
tokens = [
    {token = "secret-read", right = "read"},
    {token = "secret-north-read", right = "read", prefix = "north."},
    {token = "secret-north-write", right = "write", prefix = "north."},
    {token = "secret-north-admin", right = "admin", prefix = "north."},
]
"""


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    directory, env = tmp_path_factory.mktemp("guarded"), {"MOTES_TOKEN": "secret-all"}
    with Server(directory, config=CONFIG, env=env, token="secret-all") as server:
        server.create("north.a")
        server.create("south.a")
        yield server
        assert "secret" not in server.log
        assert all(json.loads(line)["level"] == "info" for line in server.log.splitlines())


def bearer(name):
    return {"Authorization": f"Bearer secret-{name}"}


def test_every_route_but_health_and_docs_needs_a_token(guarded):
    with httpx.Client(base_url=guarded.url, trust_env=False) as anyone:
        for path, operations in anyone.get("/openapi.json").json()["paths"].items():
            is_open = path in ("/health", "/healthz", "/readyz", "/ping", "/")
            for method in () if is_open else operations:
                for headers in ({}, bearer("wrong"), {"Authorization": "Basic !"}):
                    url = re.sub(r"{\w+}", "north.a", path)
                    response = anyone.request(method, url, headers=headers)
                    problem(response, 401, "unauthorized")
                    assert response.headers["www-authenticate"] == "Bearer"
        assert [anyone.get(p).status_code for p in ("/healthz", "/readyz", "/docs")] == [200] * 3
        assert anyone.get("/v1/models", auth=("anyone", "secret-read")).status_code == 200


@pytest.mark.parametrize(
    ("method", "path", "body", "right"),
    [
        ("GET", "", None, "read"),
        ("GET", "/estimates", None, "read"),
        ("GET", "/particles", None, "read"),
        ("POST", "/forecast", {}, "read"),
        ("PUT", "", {"source": LEVEL}, "write"),
        ("POST", "/observations", 1, "write"),
        ("GET", "/export", None, "read"),
        ("PATCH", "", {"title": "T"}, "admin"),
        ("DELETE", "/observations/1", None, "admin"),
        ("POST", "/reset", None, "admin"),
        ("DELETE", "", None, "admin"),
    ],
)
def test_a_token_holds_its_right_within_its_prefix(guarded, stream_id, method, path, body, right):
    rights = ["read", "write", "admin"]
    guarded.create(f"north.{stream_id}")
    guarded.post(f"north.{stream_id}", 1)
    for held in rights:
        for name in ("south.a", "south.missing", f"north.{stream_id}"):
            url = f"/v1/streams/{name}{path}"
            response = guarded.http.request(method, url, json=body, headers=bearer(f"north-{held}"))
            if name.startswith("north") and rights.index(held) >= rights.index(right):
                assert response.is_success, response.text
            else:
                problem(response, 403, "forbidden")
    guarded.http.delete(f"/v1/streams/north.{stream_id}")


def test_listings_events_metrics_and_new_ids_keep_to_the_prefix(guarded):
    north = bearer("north-write")
    for prefix in ("", "no", "north.a"):
        listed = guarded.http.get("/v1/streams", params={"prefix": prefix}, headers=north).json()
        assert [entry["id"] for entry in listed["streams"]] == ["north.a"]
    for path in ("/v1/streams?prefix=south", "/v1/streams/south.a/events", "/metrics"):
        problem(guarded.http.get(path, headers=north), 403, "forbidden")
    assert "motes_streams" in guarded.http.get("/metrics", headers=bearer("read")).text
    created = guarded.http.post("/v1/streams", json={"source": LEVEL}, headers=north).json()["id"]
    assert created.startswith("north.")
    guarded.http.delete(f"/v1/streams/{created}")


def test_sockets_keep_to_the_token(guarded):
    with guarded.socket("/v1/ws", additional_headers=bearer("north-read")) as socket:
        receive(socket)
        guarded.post("south.a", 1)
        guarded.post("north.a", 1)
        assert receive(socket)["stream"] == "north.a"
    with guarded.socket(
        "/v1/streams/south.a/ws", additional_headers=bearer("north-read")
    ) as socket:
        assert receive(socket)["code"] == "forbidden"
    with guarded.socket("/v1/streams/north.a/ws", additional_headers={}) as socket:
        socket.send('{"type": "auth", "token": "secret-north-read"}')
        assert receive(socket)["type"] == "hello"
        socket.send("1")
        assert receive(socket)["code"] == "forbidden"
    with pytest.raises(InvalidStatus, match="401"):
        guarded.socket("/v1/ws", additional_headers=bearer("wrong")).__enter__()


@pytest.mark.parametrize("frame", ['{"type": "auth", "token": "secret-wrong"}', "1", "{", None])
def test_a_socket_with_no_valid_token_hears_nothing(guarded, frame):
    with guarded.socket("/v1/streams/north.a/ws", additional_headers={}) as socket:
        if frame:
            socket.send(frame)
        with pytest.raises(ConnectionClosed) as closed:
            socket.recv(timeout=60)
    assert closed.value.rcvd.code == 1008


def test_a_foreign_page_cannot_write_or_listen(server, stream_id):
    server.create(stream_id)
    url = f"/v1/streams/{stream_id}/observations"
    for origin in ("https://other.example", "null", "http://127.0.0.1:1"):
        problem(server.http.post(url, json=1, headers={"Origin": origin}), 403, "foreign_origin")
        with pytest.raises(InvalidStatus, match="403"):
            server.socket("/v1/ws", origin=origin).__enter__()
    assert server.http.post(url, json=1, headers={"Origin": server.url}).json()["seq"] == 1


def test_a_configured_origin_may(guarded):
    url, origin = "/v1/streams/south.a/observations", {"Origin": "https://plant.example"}
    asking = {"Access-Control-Request-Method": "POST", "Authorization": ""}
    for response in (
        guarded.http.options(url, headers=origin | asking),
        guarded.http.post(url, json=1, headers=origin),
    ):
        assert response.status_code == 200
        assert response.headers["access-control-allow-origin"] == origin["Origin"]


def test_host_is_checked_when_there_is_no_token(server, guarded):
    foreign = {"Host": "localhost.other.example:8000"}
    problem(server.http.get("/v1/streams", headers=foreign), 403, "foreign_host")
    for host in ("localhost:8000", "[::1]:8000", "127.0.0.1"):
        assert server.http.get("/v1/models", headers={"Host": host}).status_code == 200
    assert guarded.http.get("/v1/streams", headers=foreign).status_code == 200


def test_an_import_and_a_bulk_delete_stay_within_the_tokens_prefix(guarded, stream_id):
    def ask(method, path, token):
        return guarded.http.request(method, f"/v1/streams{path}", json={}, headers=bearer(token))

    problem(ask("POST", f"/north.{stream_id}/import", "north-read"), 403, "forbidden")
    problem(ask("POST", f"/south.{stream_id}/import", "north-admin"), 403, "forbidden")
    assert ask("POST", f"/north.{stream_id}/import", "north-write").status_code == 201
    guarded.create(f"nowhere.{stream_id}")
    for query, token in [("south.", "north-admin"), ("north.", "north-write"), ("n", "read")]:
        problem(ask("DELETE", f"?prefix={query}&dry_run=true", token), 403, "forbidden")
    own = guarded.http.get("/v1/streams?prefix=north.").json()["streams"]
    assert ask("DELETE", "?prefix=n&dry_run=true", "north-admin").json() == {"deleted": len(own)}
    assert ask("DELETE", f"?prefix=north.{stream_id}", "north-admin").json() == {"deleted": 1}
    guarded.http.delete(f"/v1/streams/nowhere.{stream_id}").raise_for_status()
