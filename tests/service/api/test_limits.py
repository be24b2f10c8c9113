import gzip
import socket
from contextlib import ExitStack

import pytest
from websockets import ConnectionClosed

from tests.support.server import LEVEL, Server, problem, receive, wait_until

CONFIG = """
[limits]
body_bytes = 10_000
body_seconds = 2
queued_bytes = 15_000
frame_bytes = 1000
batch = 100
particles = 5000
table_cells = 10
history = 500
transitions = 9000
work_seconds = 0.01
streams = 3
subscribers = 2
"""
URL = "/v1/streams/s/observations"


@pytest.fixture(scope="module")
def strict(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("strict"), config=CONFIG) as server:
        server.create("s", filter="bootstrap", particles=5000, step=1)
        server.post("s", 1)
        yield server
        assert len(server.estimates("s")) == 1


@pytest.mark.parametrize(
    "excess",
    [
        {"particles": 5001},
        {"history": 501},
        {"max_transitions": 9001},
        {"tables": {"a": [1] * 5, "b": [[1, 2, 3]] * 2}},
    ],
)
def test_a_config_past_a_limit_names_it(strict, excess):
    for method, url in (("PUT", "/v1/streams/big"), ("POST", "/v1/models/check")):
        response = strict.http.request(method, url, json={"source": LEVEL} | excess)
        assert problem(response, 422, "limit_exceeded")["errors"][0]["pointer"] == "/" + min(excess)


def test_a_default_gives_way_to_a_lower_limit(strict):
    config = strict.http.get("/v1/streams/s").json()["config"]
    assert (config["history"], config["max_transitions"]) == (500, 9000)


def test_bodies_are_bounded_however_they_come(strict):
    large = b"1" + b" " * 10_000
    problem(strict.http.post(URL, content=large), 413, "body_too_large")
    problem(
        strict.http.post(URL, content=iter([large[:5000], large[5000:]])), 413, "body_too_large"
    )
    packed = {"Content-Encoding": "gzip"}
    bomb = gzip.compress(b" " * 5_000_000)
    problem(strict.http.post(URL, content=bomb, headers=packed), 413, "body_too_large")
    problem(strict.http.post(URL, content=b"1", headers=packed), 400, "invalid_gzip")
    other = {"Content-Encoding": "br"}
    problem(strict.http.post(URL, content=b"1", headers=other), 415, "unsupported_encoding")


def test_stalled_uploads_are_overload_until_they_time_out(strict):
    def probe():
        return strict.http.post(URL, content=b"[]" + b" " * 9000)

    with socket.create_connection(("127.0.0.1", strict.port), timeout=60) as stalled:
        head = f"POST {URL} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9999\r\n"
        # It must be admitted before any probe is held, or it is the one that is refused.
        stalled.sendall(f"{head}Expect: 100-continue\r\n\r\n".encode())
        assert stalled.recv(100).startswith(b"HTTP/1.1 100")
        stalled.sendall(b" " * 9000)
        refused = wait_until(lambda: (response := probe()).status_code == 503 and response)
        assert refused.headers["retry-after"] == "1"
        assert stalled.recv(100).startswith(b"HTTP/1.1 408")
    assert probe().status_code == 200


def test_batches_and_work_are_bounded(strict):
    problem(strict.http.post(URL, json=[1] * 101), 413, "batch_too_long")
    problem(strict.http.post(URL, content="1\n" * 101), 413, "batch_too_long")
    problem(strict.http.post(URL, json={"t": 8000, "y": 1}), 422, "too_much_work")
    problem(strict.http.post("/v1/streams/s/forecast", json={"steps": 8000}), 422, "too_much_work")


def test_streams_are_bounded(strict):
    strict.create("a")
    strict.create("b")
    problem(strict.http.put("/v1/streams/c", json={}), 409, "too_many_streams")
    refused = strict.http.post("/v1/streams/c/observations?create=local_level", json=1)
    problem(refused, 409, "too_many_streams")
    strict.http.delete("/v1/streams/a")
    strict.create("c")


def test_subscribers_and_frames_are_bounded(strict):
    with ExitStack() as stack:
        first, second = (stack.enter_context(strict.socket("/v1/streams/s/ws")) for _ in range(2))
        assert receive(first) == receive(second)
        problem(strict.http.get("/v1/streams/s/events"), 503, "overloaded")
        assert receive(stack.enter_context(strict.socket("/v1/ws")))["code"] == "overloaded"
        first.send("1" + " " * 1000)
        with pytest.raises(ConnectionClosed, match="1009"):
            first.recv(timeout=60)
