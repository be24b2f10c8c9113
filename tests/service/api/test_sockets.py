import json
import socket as sockets
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from websockets import ConnectionClosed

from tests.support.server import problem, receive, wait_until


def close_code(socket):
    with pytest.raises(ConnectionClosed) as closed:
        socket.recv(timeout=60)
    return closed.value.rcvd.code


def covered(socket, last):
    """Read up to seq `last`. Returns every seq that was sent or announced, and the gaps."""
    seqs, gaps = [], []
    while not seqs or seqs[-1] < last:
        frame = receive(socket)
        if frame["type"] == "gap":
            gaps.append(frame)
            seqs += range(frame["from"], frame["to"] + 1)
        else:
            seqs.append(frame["seq"])
    return seqs, gaps


@contextmanager
def events(server, path, **headers):
    """An iterator of (id, frame)."""

    def parsed(lines):
        event_id = None
        for line in lines:
            if line.startswith("id: "):
                event_id = line[4:]
            elif line.startswith("data: "):
                yield event_id, json.loads(line[6:])

    with server.http.stream("GET", path, headers=headers) as response:
        assert response.headers["content-type"].startswith("text/event-stream")
        yield parsed(response.iter_lines())


def test_a_subscriber_hears_every_estimate_a_reset_and_the_end(server, stream_id):
    epoch = server.create(stream_id)["epoch"]
    server.post(stream_id, 0)
    with server.socket(f"/v1/streams/{stream_id}/ws") as socket:
        assert receive(socket) == {"type": "hello", "stream": stream_id, "epoch": epoch, "seq": 1}
        answered = [server.post(stream_id, 1), *server.post(stream_id, [2, 3])["estimates"]]
        assert [receive(socket) for _ in answered] == [{"type": "estimate"} | e for e in answered]
        epoch = server.http.post(f"/v1/streams/{stream_id}/reset").json()["epoch"]
        server.post(stream_id, 4)
        server.http.delete(f"/v1/streams/{stream_id}")
        assert receive(socket) == {"type": "hello", "stream": stream_id, "epoch": epoch, "seq": 0}
        assert receive(socket)["seq"] == 1
        assert receive(socket) == {"type": "deleted", "stream": stream_id}
        assert close_code(socket) == 1000


def test_a_sender_is_answered_in_order_and_the_socket_stays_open(server, stream_id):
    server.create(stream_id)
    with server.socket(f"/v1/streams/{stream_id}/ws") as socket:
        receive(socket)
        for frame in [
            '{"type": "auth", "token": "ignored"}',
            '{"y": 1, "id": "a"}',
            "not json",
            '[{"z": 1, "id": 7}, 2, {"y": 1, "id": "a"}]',
            b"3",
        ]:
            socket.send(frame)
        answers = [receive(socket) for _ in range(6)]
    assert [(a.get("seq") or a["code"], a.get("id"), "duplicate" in a) for a in answers] == [
        (1, "a", False),
        ("invalid_json", None, False),
        ("invalid_observation", 7, False),
        (2, None, False),
        (1, "a", True),
        (3, None, False),
    ]
    assert answers[2]["type"] == "error"


def test_resuming_under_writes_has_no_hole_and_no_repeat(server, stream_id):
    server.create(stream_id)
    server.post(stream_id, [1] * 4500)
    with ThreadPoolExecutor() as pool:
        writing = pool.submit(lambda: [server.post(stream_id, [1, 2]) for _ in range(100)])
        with server.socket(f"/v1/streams/{stream_id}/ws?after=7") as socket:
            assert receive(socket)["seq"] >= 4500
            assert covered(socket, 4700) == (list(range(8, 4701)), [])
    writing.result()


def test_history_that_is_gone_is_a_gap(server, stream_id):
    server.create(stream_id, history=3)
    server.post(stream_id, [1] * 10)
    with server.socket(f"/v1/streams/{stream_id}/ws?after=2") as socket:
        receive(socket)
        gap = {"type": "gap", "stream": stream_id, "from": 3, "to": 7}
        assert covered(socket, 10) == (list(range(3, 11)), [gap])
        server.post(stream_id, [1] * 10)
        assert covered(socket, 20) == (list(range(11, 21)), [])


def test_a_subscriber_that_never_reads_holds_up_nobody_and_keeps_its_own_answers(server, stream_id):
    server.create(stream_id, history=100, particles=10)
    narrow = sockets.socket()
    narrow.setsockopt(sockets.SOL_SOCKET, sockets.SO_RCVBUF, 4096)
    narrow.connect(("127.0.0.1", server.port))
    with server.socket(f"/v1/streams/{stream_id}/ws", sock=narrow, max_queue=1) as socket:
        receive(socket)
        for batch in range(40):
            server.post(stream_id, [1.0] * 1000, estimates="none")
            if batch == 34:
                socket.send('{"y": 1, "id": "mine"}')
                wait_until(lambda: server.http.get(f"/v1/streams/{stream_id}").json()["last_id"])
        seqs, gaps = covered(socket, 40_001)
    assert seqs == list(range(1, 40_002))
    assert gaps[-1]["to"] == 39_901
    assert not any(gap["from"] <= 35_001 <= gap["to"] for gap in gaps)


def test_the_socket_of_many_streams_follows_a_prefix(server, stream_id):
    server.post(f"{stream_id}.old", 1, create="local_level")
    with server.socket(f"/v1/ws?prefix={stream_id}.") as socket:
        assert receive(socket)["type"] == "hello"
        for name in (f"{stream_id}.new", f"{stream_id}-other", f"{stream_id}.old"):
            server.post(name, 1, create="local_level")
        server.http.delete(f"/v1/streams/{stream_id}.new")
        socket.send("1")
        frames = [receive(socket) for _ in range(4)]
    assert [(frame["type"], frame.get("stream"), frame.get("seq")) for frame in frames] == [
        ("estimate", f"{stream_id}.new", 1),
        ("estimate", f"{stream_id}.old", 2),
        ("deleted", f"{stream_id}.new", None),
        ("error", None, None),
    ]


@pytest.mark.parametrize(
    ("query", "code"), [("", "stream_not_found"), ("?after=-1", "invalid_request")]
)
def test_a_refused_subscriber_is_told_why(server, stream_id, query, code):
    with server.socket(f"/v1/streams/{stream_id}/ws{query}") as socket:
        assert receive(socket)["code"] == code
        assert close_code(socket) == 1008
    refused = server.http.get(f"/v1/streams/{stream_id}/events{query}")
    problem(refused, 422 if query else 404, code)


def test_events_resume_from_the_last_id_even_across_a_reset(server, stream_id):
    path = f"/v1/streams/{stream_id}/events"
    server.create(stream_id)
    with events(server, path) as frames:
        assert next(frames)[1]["type"] == "hello"
        answered = server.post(stream_id, [1, 2, 3])["estimates"]
        last_id, frame = next(frames)
        assert frame == {"type": "estimate"} | answered[0]
    for resume in (last_id, "1"):
        with events(server, f"{path}?after=0", **{"Last-Event-ID": resume}) as frames:
            assert [next(frames)[1]["seq"] for _ in range(3)] == [3, 2, 3]
    server.http.post(f"/v1/streams/{stream_id}/reset")
    server.post(stream_id, [1, 2])
    with events(server, path, **{"Last-Event-ID": last_id}) as frames:
        assert [next(frames)[1]["seq"] for _ in range(3)] == [2, 1, 2]
    wait_until(lambda: server.metric("motes_subscribers") == 0, "subscribers to be forgotten")
